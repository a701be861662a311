"""Which receiver and component a channel in the data belongs to."""

import re
from collections.abc import Iterable, Mapping, Sequence

from edge.site.settings import Sensor
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import MAX_CHANNELS, NUMBERED, Channel

COMPONENTS = "12Z"
_ENDINGS = {"NORTH": 0, "EAST": 1, "VERTICAL": 2, "VERT": 2, "UP": 2, "NS": 0, "EW": 1, "UD": 2}
_ENDINGS |= {letter: slot for slot, letters in enumerate(("1NX", "2EY", "3ZV")) for letter in letters}
_GEOGRAPHIC = ("N", "E", "NS", "EW", "NORTH", "EAST")


def natural_order(name: str) -> list[str]:
    """A sort key that puts L2 before L10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def receiver_names(channels: Iterable[Channel]) -> tuple[str, ...]:
    """The receivers in a recording, in name order. Location codes count where they tell sensors apart."""
    places: dict[str, set[str]] = {}
    for channel in channels:
        places.setdefault(channel.station, set()).add(channel.location)
    names = [f"{s}.{place}" if len(all_) > 1 else s for s, all_ in places.items() for place in all_]
    return tuple(sorted(names, key=natural_order))


def _listed(names: Iterable[object]) -> str:
    texts = sorted(map(str, names), key=natural_order)
    return ", ".join(texts[:20]) + (f" and {len(texts) - 20} more" if len(texts) > 20 else "")


class ChannelMap:
    """Gives each channel a row, 3 x receiver + component, and remembers those that have none."""

    def __init__(self, names: Sequence[str], sensor: Sensor, aliases: Mapping[str, str]) -> None:
        self.names, self._aliases = tuple(names), aliases
        self._receiver = {name.upper(): i for i, name in enumerate(names)} | {name: i for i, name in enumerate(names)}
        self._endings = {e.upper(): i for i, e in enumerate(sensor.components)} if sensor.components else _ENDINGS
        self._rows: dict[Channel, int | None] = {}
        self.owners: dict[int, Channel] = {}
        self.geographic: set[int] = set()  # receivers whose components are named north and east
        self.strangers: set[str] = set()  # stations that the table lacks
        self.unreadable: set[Channel] = set()  # components with no known name
        self.doubles: set[Channel] = set()  # a second channel for one component

    def row(self, channel: Channel) -> int | None:
        """The channel's row, if it has one."""
        if channel not in self._rows:
            if len(self._rows) >= 4 * MAX_CHANNELS:  # a noisy line invents names without end
                self._rows = {known: row for row, known in self.owners.items()}
                self.strangers, self.unreadable, self.doubles = set(), set(), set()
            self._rows[channel] = self._find(channel)
        return self._rows[channel]

    def _find(self, channel: Channel) -> int | None:
        network, station, location, code = channel
        spellings = [f"{network}.{station}.{location}", f"{station}.{location}", f"{network}.{station}", station]
        endings = self._endings
        for key in (str(channel), f"{station}.{code}", station + code):
            if key in self._aliases:
                name, _, code = self._aliases[key].rpartition(".")
                spellings, endings = [name], _ENDINGS
        known = [
            self._receiver[s] for spelling in spellings for s in (spelling, spelling.upper()) if s in self._receiver
        ]
        if (
            not known
            and network == NUMBERED
            and re.fullmatch(r"T\d{3,4}", station)
            and 0 < int(station[1:]) <= len(self.names)
        ):
            known = [int(station[1:]) - 1]
        if not known:
            self.strangers.add(station)
            return None
        code = code.upper().replace("_", "").replace("-", "")
        ending = max((e for e in endings if code.endswith(e)), key=len, default=None)
        if ending is None:
            self.unreadable.add(channel)
            return None
        row = 3 * known[0] + endings[ending]
        if self.owners.setdefault(row, channel) != channel:
            self.doubles.add(channel)
            return None
        if ending in _GEOGRAPHIC:
            self.geographic.add(known[0])
        return row

    def check(self, channels: Iterable[Channel]) -> list[str]:
        """Warnings about a recording's channels. Raises RecordError if they cannot be used."""
        for channel in sorted(channels):
            self.row(channel)
        present = {row // 3 for row in self.owners}
        absent = [name for i, name in enumerate(self.names) if i not in present]
        mend = "name the endings of components 1, 2 and Z in the site file's [sensor] components"
        if self.doubles:
            rivals = self.doubles | {c for c in self.owners.values() if c.station in {d.station for d in self.doubles}}
            raise RecordError(f"two channels claim one component among {_listed(rivals)}; {mend}")
        if self.unreadable and (
            not present or any(r not in self.owners for r in range(3 * len(self.names)) if r // 3 in present)
        ):
            raise RecordError(f"the components of {_listed(self.unreadable)} have no known names; {mend}")
        lists = (
            f"in the data only: {_listed(self.strangers) or 'none'}; in the receiver table only:"
            f" {_listed(absent) or 'none'}"
        )
        if not present:
            raise RecordError(
                f"no station is in both the data and the receiver table ({lists}); rename them, or add [channels]"
            )
        warnings = [f"stations {lists}"] if self.strangers or absent else []
        return warnings + (
            [f"channels left out as no component: {_listed(self.unreadable)}"] if self.unreadable else []
        )
