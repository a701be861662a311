"""A site's instruments through time, from StationXML and the receiver table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from edge.site.channel_map import ChannelMap
from edge.site.channel_table import COMPONENTS, PRESSURE, VERTICAL
from edge.site.channels import is_accelerometer_code, is_seed_code
from edge.site.response import Response
from edge.site.sensors import Quantity, SensorChannel, Sensors
from edge.site.settings import Sensor
from firmware_bridge.frames import Channel

FOR_EVER_NS = 2**63 - 1
_FLAT_SHARE = 0.4  # of the sampling rate; above it, digitizers' filters begin to fall
_LEAST_DETERMINANT = 0.5  # of three unit directions that are far enough from one plane to be inverted


@dataclass(frozen=True)
class Epoch:
    """One channel of a StationXML file, for as long as it stayed the same."""

    location: str
    code: str
    component: int  # 0, 1 or 2 for 1, 2 or Z
    start_ns: int
    end_ns: int
    position_m: tuple[float, float, float]
    azimuth_deg: float | None  # from the site's north
    dip_deg: float | None  # down from level
    response: Response | str  # or why there is none

    def direction(self, tool_azimuth_deg: float) -> tuple[float, ...] | None:
        """The unit vector in a vertical tool whose component 1 has that azimuth; None if it is not stated."""
        if self.dip_deg is None:
            return None
        if self.azimuth_deg is None and abs(self.dip_deg) != 90:
            return None
        azimuth = np.radians((self.azimuth_deg or 0) - tool_azimuth_deg)
        dip = np.radians(self.dip_deg)
        horizontal = np.cos(dip)
        return horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), -np.sin(dip)


def _wiring(epochs: Sequence[Epoch | None], tool_azimuth_deg: float) -> np.ndarray:
    """The matrix from a receiver's channels to components 1, 2 and Z of a vertical tool; NaN if it is not known.

    Args:
        epochs: of its channels 1, 2 and Z.
        tool_azimuth_deg: of that tool's component 1.
    """
    if not any(epoch and epoch.dip_deg is not None for epoch in epochs):
        return np.full((3, 3), np.nan)
    directions = np.eye(3)
    for component, epoch in enumerate(epochs):
        if epoch and (direction := epoch.direction(tool_azimuth_deg)):
            directions[component] = direction
    if abs(np.linalg.det(directions)) < _LEAST_DETERMINANT:
        return np.full((3, 3), np.nan)
    return np.linalg.inv(directions)


@dataclass(frozen=True)
class Instruments:
    """What is known beyond the site file's [sensor], by the receiver's name."""

    epochs: Mapping[str, tuple[Epoch, ...]] = field(default_factory=dict)  # those of the better sensor first
    declared: Mapping[str, Response] = field(default_factory=dict)  # in the receiver table
    declared_vertical: frozenset[str] = frozenset()  # the receivers that have no horizontals, by that table

    @cached_property
    def has_responses(self) -> bool:
        """Whether any epoch has a response."""
        return any(isinstance(epoch.response, Response) for epoch in self._all_epochs())

    def vertical_only(self) -> frozenset[str]:
        """The receivers that have nothing but verticals, by the receiver table or by their responses' StationXML.

        A file with no responses does not count, since it may list one channel only to give a position.
        """
        if not self.has_responses:
            return self.declared_vertical
        components = {name: {epoch.component for epoch in epochs} for name, epochs in self.epochs.items()}
        verticals = frozenset(name for name in components if components[name] == {VERTICAL})
        return self.declared_vertical | verticals.difference(self.declared)

    def are_described(self, names: Sequence[str]) -> np.ndarray:
        """Which of these receivers have a response of their own, in the receiver table or in StationXML."""
        in_epochs = {name for name, its in self.epochs.items() if any(isinstance(e.response, Response) for e in its)}
        return np.array([name in self.declared or name in in_epochs for name in names], bool)

    def ranked_sensors(self) -> dict[str, list[str]]:
        """For each receiver that has several sensors, the starts of their channel codes, best first."""
        ranked = {}
        for receiver, epochs in self.epochs.items():
            sensors = dict.fromkeys((epoch.location, epoch.code[:-1]) for epoch in epochs)
            if len(sensors) > 1:
                ranked[receiver] = [code for _, code in sensors]
        return ranked

    def azimuth_deg(self, receiver: str) -> float:
        """The azimuth of a receiver's component 1 in its last epoch; NaN if that is not stated."""
        epochs = [epoch for epoch in self.epochs.get(receiver, ()) if epoch.component == 0]
        last = max(epochs, key=lambda epoch: epoch.end_ns, default=None)
        if last is None or last.azimuth_deg is None:
            return np.nan
        return last.azimuth_deg

    def wiring(self, names: Sequence[str], time_ns: int) -> np.ndarray:
        """The `Receivers.wiring` of these receivers' best sensors at a time."""
        return np.array([self._receiver_wiring(name, {}, time_ns) for name in names])

    def last_wiring(self, names: Sequence[str]) -> np.ndarray:
        """The `Receivers.wiring` of these receivers' best sensors, each in its last epoch."""
        matrices = []
        for name in names:
            end_ns = max((epoch.end_ns for epoch in self.epochs.get(name, ())), default=0)
            matrices.append(self._receiver_wiring(name, {}, end_ns - 1))
        return np.array(matrices)

    def at(self, time_ns: int, channels: ChannelMap, sensor: Sensor) -> Sensors:
        """Describe each row of the table of channels. A row whose channel has not been met has no response.

        Args:
            time_ns: selects the epochs.
            channels: the table, and the channel that fills each row.
            sensor: gives the response of receivers that have none of their own.
        """
        table = channels.table
        described = []
        unusable = {}
        for row in range(len(table)):
            channel, reason = self._describe(row, time_ns, channels, sensor)
            described.append(channel)
            if reason:
                unusable[table.label(row)] = reason

        wiring = []
        for receiver, name in enumerate(table.receiver_names):
            owners = {int(table.component[row]): channels.owners.get(row) for row in table.motion_rows(receiver)}
            wiring.append(self._receiver_wiring(name, owners, time_ns))
        return Sensors(table, tuple(described), np.array(wiring), unusable, self._unchanged_span_ns(time_ns))

    def _describe(
        self, row: int, time_ns: int, channels: ChannelMap, sensor: Sensor
    ) -> tuple[SensorChannel, str | None]:
        """One row at a time, and the reason if its channel has no response."""
        component = int(channels.table.component[row])
        if component == PRESSURE:
            return SensorChannel(Quantity.PRESSURE), None

        receiver = channels.names[channels.table.receiver[row]]
        channel = channels.owners.get(row)
        epoch = self._epoch(receiver, component, channel, time_ns)
        quantity = self._quantity(receiver, epoch if self.has_responses else channel)
        direction = epoch.direction(self._tool_azimuth_deg(receiver)) if epoch else None
        if channel is None:
            return SensorChannel(quantity, direction), None

        highest_hz = _FLAT_SHARE * channels.rates_hz.get(row, np.inf)
        response = self._response(receiver, quantity, epoch, sensor)
        if isinstance(response, Response):
            return SensorChannel(quantity, direction, response, highest_hz), None
        return SensorChannel(quantity, direction, None, highest_hz), response

    def _all_epochs(self) -> list[Epoch]:
        return [epoch for epochs in self.epochs.values() for epoch in epochs]

    def _unchanged_span_ns(self, time_ns: int) -> tuple[int, int]:
        """The span around a time in which no epoch starts or ends."""
        changes_ns = [when for epoch in self._all_epochs() for when in (epoch.start_ns, epoch.end_ns)]
        since_ns = max((when for when in changes_ns if when <= time_ns), default=-FOR_EVER_NS)
        until_ns = min((when for when in changes_ns if when > time_ns), default=FOR_EVER_NS)
        return since_ns, until_ns

    def _epoch(self, receiver: str, component: int, channel: Channel | None, time_ns: int) -> Epoch | None:
        """The epoch of one component at a time: that of `channel` if its code names a sensor, or else the best."""
        fitting = [
            epoch
            for epoch in self.epochs.get(receiver, ())
            if epoch.component == component and epoch.start_ns <= time_ns < epoch.end_ns
        ]
        if channel and is_seed_code(channel.code):
            fitting = [epoch for epoch in fitting if epoch.code == channel.code]
            fitting.sort(key=lambda epoch: epoch.location != channel.location)
        return fitting[0] if fitting else None

    def _quantity(self, receiver: str, coded: Epoch | Channel | None) -> Quantity:
        """What a channel of ground motion measures, by the receiver table or else by its code."""
        if receiver in self.declared:
            is_accelerometer = self.declared[receiver].is_flat_in_acceleration
        else:
            is_accelerometer = coded is not None and is_accelerometer_code(coded.code)
        return Quantity.ACCELERATION if is_accelerometer else Quantity.VELOCITY

    def _response(self, receiver: str, quantity: Quantity, epoch: Epoch | None, sensor: Sensor) -> Response | str:
        """A channel's response, or why it has none. The receiver table goes before StationXML, and [sensor] last."""
        if receiver in self.declared:
            return self.declared[receiver]
        if self.has_responses:
            return epoch.response if epoch else "the StationXML has no such channel at this time"
        if sensor.counts_per_m_s is None:
            return "no sensitivity is given"
        if quantity is Quantity.ACCELERATION:
            return "its code is an accelerometer's; give its sensor and sensitivity in the receiver table"
        return Response.of_velocity(sensor.counts_per_m_s, sensor.natural_frequency_hz, sensor.damping)

    def _tool_azimuth_deg(self, receiver: str) -> float:
        azimuth_deg = self.azimuth_deg(receiver)
        return 0.0 if math.isnan(azimuth_deg) else float(azimuth_deg)

    def _receiver_wiring(self, receiver: str, owners: Mapping[int, Channel | None], time_ns: int) -> np.ndarray:
        """One receiver's wiring, given the channel of each component where that is known."""
        components = range(len(COMPONENTS))
        epochs = [self._epoch(receiver, component, owners.get(component), time_ns) for component in components]
        return _wiring(epochs, self._tool_azimuth_deg(receiver))


class SensorLog:
    """The `Sensors` of a stream, worked out again only when a channel is new or an epoch ends.

    Args:
        instruments: the site's.
        channels: is told of each frame by whoever reads the stream.
        sensor: gives the response of receivers that have none of their own.
    """

    def __init__(self, instruments: Instruments, channels: ChannelMap, sensor: Sensor) -> None:
        self.table = channels.table
        self._instruments = instruments
        self.channels = channels
        self._sensor = sensor
        self._sensors: Sensors | None = None
        self._channel_counts = (0, 0)  # of the rows with a channel, and with a rate, when `_sensors` was made

    def at(self, time_ns: int) -> Sensors:
        """The channels as they were at a time."""
        channel_counts = (len(self.channels.owners), len(self.channels.rates_hz))
        if self._sensors and channel_counts == self._channel_counts:
            since_ns, until_ns = self._sensors.valid_ns
            if since_ns <= time_ns < until_ns:
                return self._sensors
        self._sensors = self._instruments.at(time_ns, self.channels, self._sensor)
        self._channel_counts = channel_counts
        return self._sensors
