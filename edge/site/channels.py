"""Which receiver and component a channel in the data belongs to."""

import re
from collections.abc import Iterable, Mapping, Sequence

from edge.site.settings import Sensor
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import MAX_CHANNELS, NUMBERED, Channel, Frame, natural_order

COMPONENTS = "12Z"
_ENDINGS = {"NORTH": 0, "EAST": 1, "VERTICAL": 2, "VERT": 2, "UP": 2, "NS": 0, "EW": 1, "UD": 2}
_ENDINGS |= {letter: slot for slot, letters in enumerate(("1NX", "2EY", "3ZV")) for letter in letters}
_SEED_CODE = re.compile(r"[A-Z]{2}[A-Z0-9]")  # band, instrument and orientation
SITE_MEND = "name the endings of components 1, 2 and Z in the site file's [sensor] components"
_GEOGRAPHIC = ("N", "E", "NS", "EW", "NORTH", "EAST")


def receiver_names(channels: Iterable[Channel]) -> tuple[str, ...]:
    """The receivers in a recording, in name order.

    A station is one receiver, unless one channel code comes twice: its locations or networks then tell them apart.
    """
    by_station: dict[str, list[Channel]] = {}
    for channel in channels:
        by_station.setdefault(channel.station, []).append(channel)
    names = set()
    for station, its in by_station.items():
        if len({channel.code for channel in its}) == len(its):
            names.add(station)
        elif len({(channel.location, channel.code) for channel in its}) == len(its):
            names |= {f"{station}.{channel.location}" for channel in its}
        else:
            names |= {f"{channel.network}.{station}.{channel.location}" for channel in its}
    return tuple(sorted(names, key=natural_order))


def best_sensors(rates_hz: Mapping[Channel, float], sensor: Sensor) -> set[Channel]:
    """Of each receiver's channels, those of one sensor: a seismometer before an accelerometer, then the fuller."""
    names, endings = receiver_names(rates_hz), endings_of(sensor)
    sensors: dict[str, dict[str, list[Channel]]] = {}
    for channel in rates_hz:
        name = next(name for name in _spellings(channel) if name in names)
        kind = channel.code[:-1] if _SEED_CODE.fullmatch(channel.code) else ""
        sensors.setdefault(name, {}).setdefault(kind, []).append(channel)

    def components(its: list[Channel]) -> list[int]:
        return [found[0] for channel in its if (found := component_of(channel.code, endings))]

    def merit(its: list[Channel]) -> tuple[bool, bool, int, float, str]:
        return bool(components(its)), its[0].code[1:2] != "N", len(components(its)), rates_hz[its[0]], its[0].code

    kept: set[Channel] = set()
    for kinds in sensors.values():
        every = [channel for its in kinds.values() for channel in its]
        rivals = len(set(components(every))) < len(components(every))
        kept.update(max(kinds.values(), key=merit) if rivals else every)
    return kept


def _spellings(channel: Channel) -> list[str]:
    """The names by which a table may know its receiver, the fullest first."""
    network, station, location, _ = channel
    return [f"{network}.{station}.{location}", f"{station}.{location}", f"{network}.{station}", station]


def component_of(code: str, endings: Mapping[str, int]) -> tuple[int, bool] | None:
    """The component that a channel code ends in, and whether it is named north or east."""
    code = code.upper().replace("_", "").replace("-", "")
    ending = max((e for e in endings if code.endswith(e)), key=len, default=None)
    return None if ending is None else (endings[ending], ending in _GEOGRAPHIC)


def endings_of(sensor: Sensor) -> Mapping[str, int]:
    """The endings of channel codes that a site knows, with the component of each."""
    return {e.upper(): i for i, e in enumerate(sensor.components)} if sensor.components else _ENDINGS


def listed(names: Iterable[object]) -> str:
    """For a message: the first twenty in name order."""
    texts = sorted(map(str, names), key=natural_order)
    return ", ".join(texts[:20]) + (f" and {len(texts) - 20} more" if len(texts) > 20 else "")


class ChannelMap:
    """Gives each channel a row, 3 x receiver + component, and remembers those that have none."""

    def __init__(
        self,
        names: Sequence[str],
        sensor: Sensor,
        aliases: Mapping[str, str],
        ranked: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """`ranked` gives, for a receiver with several sensors, the starts of their channel codes, best first."""
        self.names, self._aliases, self._ranked = tuple(names), aliases, ranked or {}
        self._receiver = {name.upper(): i for i, name in enumerate(names)} | {name: i for i, name in enumerate(names)}
        self._endings = endings_of(sensor)
        self._rows: dict[Channel, int | None] = {}
        self.owners: dict[int, Channel] = {}
        self.rates_hz: dict[int, float] = {}  # of the rows that have delivered
        self.spare: set[Channel] = set()  # of a second sensor at a receiver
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
                self.spare = set()
            self._rows[channel] = self._find(channel)
        return self._rows[channel]

    def take(self, frame: Frame) -> int | None:
        """The row of a frame's channel, whose rate is noted."""
        if (row := self.row(frame.channel)) is not None:
            self.rates_hz[row] = frame.rate_hz
        return row

    def _rank(self, channel: Channel) -> int:
        codes = self._ranked.get(channel.station) or self._ranked.get(f"{channel.station}.{channel.location}", ())
        return codes.index(channel.code[:-1]) if channel.code[:-1] in codes else len(codes)

    def _is_spare(self, channel: Channel, receiver: int) -> bool:
        """Whether another of the receiver's known sensors came first."""
        if self.names[receiver] not in self._ranked:
            return False
        others = (self.owners.get(3 * receiver + component, channel) for component in range(3))
        return any((other.location, other.code[:-1]) != (channel.location, channel.code[:-1]) for other in others)

    def _find(self, channel: Channel) -> int | None:
        network, station, _, code = channel
        spellings, endings = _spellings(channel), self._endings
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
        if (named := component_of(code, endings)) is None:
            self.unreadable.add(channel)
            return None
        if self._is_spare(channel, known[0]):
            self.spare.add(channel)
            return None
        component, geographic = named
        row = 3 * known[0] + component
        if self.owners.setdefault(row, channel) != channel:
            self.doubles.add(channel)
            return None
        if geographic:
            self.geographic.add(known[0])
        return row

    def check(self, channels: Iterable[Channel], mend: str = SITE_MEND) -> list[str]:
        """Warnings about a recording's channels. Raises RecordError if they cannot be used."""
        for channel in sorted(sorted(channels), key=self._rank):
            self.row(channel)
        present = {row // 3 for row in self.owners}
        absent = [name for i, name in enumerate(self.names) if i not in present]
        if self.doubles:
            rivals = self.doubles | {c for c in self.owners.values() if c.station in {d.station for d in self.doubles}}
            raise RecordError(f"two channels claim one component among {listed(rivals)}; {mend}")
        if self.unreadable and (
            not present or any(r not in self.owners for r in range(3 * len(self.names)) if r // 3 in present)
        ):
            raise RecordError(f"the components of {listed(self.unreadable)} have no known names; {mend}")
        lists = (
            f"in the data only: {listed(self.strangers) or 'none'}; in the receiver table only:"
            f" {listed(absent) or 'none'}"
        )
        if not present:
            raise RecordError(
                f"no station is in both the data and the receiver table ({lists}); rename them, or add [channels]"
            )
        warnings = [f"stations {lists}"] if self.strangers or absent else []
        if self.spare:
            warnings.append(f"channels left out, as their receivers have a better sensor: {listed(self.spare)}")
        return warnings + ([f"channels left out as no component: {listed(self.unreadable)}"] if self.unreadable else [])
