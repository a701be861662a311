"""From the names of channels in the data to the rows of the table of channels."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from edge.site.channel_table import COMPONENTS, PRESSURE, ChannelTable
from edge.site.channels import USUAL_ENDINGS, component_of, endings_of, listed, possible_receiver_names
from edge.site.settings import Sensor
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import MAX_CHANNELS, NUMBERED, Channel, Frame, is_pressure_code

SITE_FIX = "name the endings of components 1, 2 and Z in the site file's [sensor] components"
_NUMBERED_STATION = re.compile(r"T(\d{3,4})")  # of a file whose traces have no names
_MOST_REMEMBERED = 4 * MAX_CHANNELS  # names; bit errors on a line make new ones without end


class ChannelMap:
    """Finds the row of each channel that it meets, and remembers those that are left out.

    The first channel to claim a row keeps it.

    Args:
        table: the rows.
        sensor: gives the endings of the components' codes.
        aliases: RECEIVER.COMPONENT for channels whose own names do not say it.
        ranked: for each receiver that has several sensors, the starts of their channel codes, best first.

    Attributes:
        owners: the channel in each row of ground motion that has one.
        rates_hz: the sampling rate of each row that has delivered.
        geographic: the receivers whose components are named north and east.
        pressure: the pressure channels.
        second_sensors: the channels of a receiver whose rows another of its sensors fills.
        unknown_stations: the stations that the receiver table lacks.
        unknown_components: the channels whose code has no known ending, or whose receiver has no such component.
        duplicates: the channels whose row was already taken.
    """

    def __init__(
        self,
        table: ChannelTable,
        sensor: Sensor,
        aliases: Mapping[str, str],
        ranked: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.table = table
        self.names = table.receiver_names
        self._aliases = aliases
        self._ranked = ranked or {}
        self._endings = endings_of(sensor)
        self._receivers = {name.upper(): receiver for receiver, name in enumerate(self.names)}
        self._receivers |= {name: receiver for receiver, name in enumerate(self.names)}

        self.owners: dict[int, Channel] = {}
        self.rates_hz: dict[int, float] = {}
        self.geographic: set[int] = set()
        self._forget_unused()

    def _forget_unused(self) -> None:
        self._rows: dict[Channel, int | None] = {channel: row for row, channel in self.owners.items()}
        self.pressure: set[Channel] = set()
        self.second_sensors: set[Channel] = set()
        self.unknown_stations: set[str] = set()
        self.unknown_components: set[Channel] = set()
        self.duplicates: set[Channel] = set()

    def row(self, channel: Channel) -> int | None:
        """A channel's row in the table, or None if it has none. It may be a row of pressure."""
        if channel not in self._rows:
            if len(self._rows) >= _MOST_REMEMBERED:
                self._forget_unused()
            self._rows[channel] = self._find(channel)
        return self._rows[channel]

    def take(self, frame: Frame) -> int | None:
        """The row of a frame of ground motion, whose sampling rate is noted. None for any other frame."""
        row = self.row(frame.channel)
        if row not in self.owners:
            return None
        self.rates_hz[row] = frame.rate_hz
        return row

    def assign(self, channels: Iterable[Channel]) -> list[int]:
        """Give these channels their rows, each receiver's best sensor first. Returns the rows that they fill."""
        best_first = sorted(sorted(channels), key=self._rank)
        rows = [self.row(channel) for channel in best_first]
        return [row for row in rows if row is not None]

    @property
    def present_receivers(self) -> list[int]:
        """The receivers that have a channel of ground motion in the data."""
        return sorted(set(self.table.receiver[list(self.owners)].tolist()))

    def check(self, channels: Iterable[Channel], fix: str = SITE_FIX) -> list[str]:
        """Assign a recording's channels, and return warnings about those that are left out.

        Args:
            channels: all of the recording's.
            fix: tells the user how to name the components.

        Raises:
            RecordError: if two channels claim one component, if components cannot be told, or if none can be used.
        """
        self.assign(channels)
        self._check_components(fix)

        present = set(self.present_receivers)
        absent = [name for receiver, name in enumerate(self.names) if receiver not in present]
        unmatched = (
            f"in the data only: {listed(self.unknown_stations) or 'none'};"
            f" in the receiver table only: {listed(absent) or 'none'}"
        )
        if not present:
            raise RecordError(
                f"no station is in both the data and the receiver table ({unmatched}); rename them, or add [channels]"
            )

        warnings = []
        if self.unknown_stations or absent:
            warnings.append(f"stations {unmatched}")
        if self.second_sensors:
            warnings.append(
                f"channels left out, as their receivers have a better sensor: {listed(self.second_sensors)}"
            )
        if self.unknown_components:
            warnings.append(f"channels left out as no component: {listed(self.unknown_components)}")
        return warnings

    def _check_components(self, fix: str) -> None:
        """Raise RecordError unless it is clear which channel is which component."""
        if self.duplicates:
            stations = {channel.station for channel in self.duplicates}
            claimants = self.duplicates | {channel for channel in self.owners.values() if channel.station in stations}
            raise RecordError(f"two channels claim one component among {listed(claimants)}; {fix}")

        component_counts = Counter(self.table.receiver[list(self.owners)].tolist())
        is_incomplete = min(component_counts.values(), default=0) < len(COMPONENTS)
        if self.unknown_components and is_incomplete:
            raise RecordError(f"the components of {listed(self.unknown_components)} have no known names; {fix}")
        if self.pressure and not (self.owners or self.unknown_stations):
            raise RecordError(f"the codes of {listed(self.pressure)} say pressure; if they hold ground motion, {fix}")

    def _rank(self, channel: Channel) -> int:
        """The place of a channel's sensor among those of its receiver, from zero for the best."""
        codes = self._ranked.get(channel.station) or self._ranked.get(f"{channel.station}.{channel.location}", ())
        sensor_code = channel.code[:-1]
        return codes.index(sensor_code) if sensor_code in codes else len(codes)

    def _find(self, channel: Channel) -> int | None:
        """Work out a new channel's row, or note why it has none."""
        names = possible_receiver_names(channel)
        code = channel.code
        endings = self._endings
        if alias := self._alias(channel):
            name, _, code = alias.rpartition(".")
            names = [name]
            endings = USUAL_ENDINGS

        receiver = self._receiver(channel, names)
        named = component_of(code, endings)
        if named is None and is_pressure_code(code):
            self.pressure.add(channel)
            return None if receiver is None else self.table.row(receiver, PRESSURE)
        if receiver is None:
            self.unknown_stations.add(channel.station)
            return None
        if named and self._is_second_sensor(channel, receiver):
            self.second_sensors.add(channel)
            return None

        row = self.table.row(receiver, named.component) if named else None
        if named is None or row is None:
            self.unknown_components.add(channel)
            return None
        if self.owners.setdefault(row, channel) != channel:
            self.duplicates.add(channel)
            return None
        if named.is_geographic:
            self.geographic.add(receiver)
        return row

    def _alias(self, channel: Channel) -> str | None:
        """The RECEIVER.COMPONENT that the site file gives a channel, if any."""
        keys = (channel.station + channel.code, f"{channel.station}.{channel.code}", str(channel))
        return next((self._aliases[key] for key in keys if key in self._aliases), None)

    def _receiver(self, channel: Channel, names: list[str]) -> int | None:
        """The receiver of the first of these names that is known, or else that of a numbered trace."""
        for name in names:
            for spelling in (name, name.upper()):
                if spelling in self._receivers:
                    return self._receivers[spelling]

        numbered = _NUMBERED_STATION.fullmatch(channel.station)
        if channel.network != NUMBERED or not numbered:
            return None
        receiver = int(numbered[1]) - 1
        return receiver if 0 <= receiver < len(self.names) else None

    def _is_second_sensor(self, channel: Channel, receiver: int) -> bool:
        """Whether another of the receiver's known sensors has already filled one of its rows."""
        if self.names[receiver] not in self._ranked:
            return False
        others = [self.owners[row] for row in self.table.motion_rows(receiver) if row in self.owners]
        sensors = {(one.location, one.code[:-1]) for one in (channel, *others)}
        return len(sensors) > 1
