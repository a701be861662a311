"""Which instrument each channel is at a given time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from edge.site.channels import COMPONENTS, ChannelMap
from edge.site.response import Response
from edge.site.settings import Sensor
from firmware_bridge.frames import Channel

FOR_EVER_NS = 2**63 - 1
_ACCELEROMETER_CODE = re.compile(r"[A-Z]N[A-Z0-9]")  # SEED's band, instrument and orientation
_SEED_CODE = re.compile(r"[A-Z]{2}[A-Z0-9]")
_FLAT_SHARE = 0.4  # of the sampling rate; above it, digitizers' filters begin to fall
_LEAST_DETERMINANT = 0.5  # of three directions that can be told apart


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


@dataclass(frozen=True)
class Sensors:
    """All channels at one time, in rows of 3 x receiver + component."""

    responses: tuple[Response | None, ...]
    highest_hz: np.ndarray  # (receivers, 3): the top of each channel's flat band
    wiring: np.ndarray  # as that of `Receivers`
    unusable: dict[str, str]  # channels that deliver but have no response, with the reason
    valid_ns: tuple[int, int]  # all this holds from the first time up to the second

    @property
    def calibrated(self) -> np.ndarray:
        """Which channels (receivers, 3) have a response."""
        return np.array([response is not None for response in self.responses]).reshape(-1, 3)

    def gain(self, frequency_hz: np.ndarray) -> np.ndarray:
        """Complex counts per m/s (receivers, 3, frequencies); infinite where it is not known."""
        gains = {
            response: np.where(frequency_hz >= response.lowest_hz, response.at(frequency_hz), np.inf)
            for response in set(self.responses)
            if response
        }
        unknown = np.full(len(frequency_hz), np.inf, complex)
        rows = [gains[response] if response else unknown for response in self.responses]
        return np.reshape(rows, (-1, 3, len(frequency_hz)))


def _wiring(epochs: list[Epoch | None], turn_deg: float) -> np.ndarray:
    """From channels 1, 2 and Z to those of an upright tool whose component 1 points to `turn_deg`."""
    directions = np.eye(3)
    for component, epoch in enumerate(epochs):
        if epoch and epoch.dip_deg is not None and (epoch.azimuth_deg is not None or abs(epoch.dip_deg) == 90):
            turn, dip = np.radians([(epoch.azimuth_deg or 0) - turn_deg, epoch.dip_deg])
            directions[component] = np.cos(dip) * np.cos(turn), np.cos(dip) * np.sin(turn), -np.sin(dip)
    stated = any(epoch and epoch.dip_deg is not None for epoch in epochs)
    if not stated or abs(np.linalg.det(directions)) < _LEAST_DETERMINANT:
        return np.full((3, 3), np.nan)
    return np.linalg.inv(directions)


@dataclass(frozen=True)
class Instruments:
    """What is known beyond the site file's [sensor], by receiver. Epochs of the better sensor come first."""

    epochs: Mapping[str, tuple[Epoch, ...]] = field(default_factory=dict)
    declared: Mapping[str, Response] = field(default_factory=dict)  # in the receiver table

    @property
    def has_responses(self) -> bool:
        """Whether its epochs give any."""
        return any(isinstance(epoch.response, Response) for its in self.epochs.values() for epoch in its)

    def azimuth_deg(self, receiver: str) -> float:
        """Of component 1 in its last epoch; NaN if that is not stated."""
        firsts = [epoch for epoch in self.epochs.get(receiver, ()) if epoch.component == 0]
        last = max(firsts, key=lambda epoch: epoch.end_ns, default=None)
        return np.nan if last is None or last.azimuth_deg is None else last.azimuth_deg

    def _epoch(self, receiver: str, component: int, channel: Channel | None, time_ns: int) -> Epoch | None:
        fitting = [
            epoch
            for epoch in self.epochs.get(receiver, ())
            if epoch.component == component and epoch.start_ns <= time_ns < epoch.end_ns
        ]
        if channel and _SEED_CODE.fullmatch(channel.code):  # a digitizer's own names say nothing of the sensor
            fitting = [epoch for epoch in fitting if epoch.code == channel.code]
            fitting.sort(key=lambda epoch: epoch.location != channel.location)
        return fitting[0] if fitting else None

    def _response(self, receiver: str, channel: Channel, epoch: Epoch | None, sensor: Sensor) -> Response | str:
        if receiver in self.declared:
            return self.declared[receiver]
        if self.has_responses:
            return epoch.response if epoch else "the StationXML has no such channel at this time"
        if sensor.counts_per_m_s is None:
            return "no sensitivity is given"
        if _ACCELEROMETER_CODE.fullmatch(channel.code):
            return "its code is an accelerometer's; give its sensor and sensitivity in the receiver table"
        return Response.of_velocity(sensor.counts_per_m_s, sensor.natural_frequency_hz, sensor.damping)

    def wiring(self, names: tuple[str, ...], owners: Mapping[int, Channel], time_ns: int) -> np.ndarray:
        """As that of `Receivers`, given the channel in each row, where that is known."""
        matrices = []
        for receiver, name in enumerate(names):
            epochs = [self._epoch(name, slot, owners.get(3 * receiver + slot), time_ns) for slot in range(3)]
            matrices.append(_wiring(epochs, np.nan_to_num(self.azimuth_deg(name))))
        return np.array(matrices)

    def last_wiring(self, names: tuple[str, ...]) -> np.ndarray:
        """Likewise, in each receiver's last epoch."""
        ends_ns = [max((epoch.end_ns for epoch in self.epochs.get(name, ())), default=0) for name in names]
        return np.concatenate(
            [self.wiring((name,), {}, end_ns - 1) for name, end_ns in zip(names, ends_ns, strict=True)]
        )

    def at(self, time_ns: int, channels: ChannelMap, sensor: Sensor) -> Sensors:
        """The channels that have delivered so far, as they were at a time."""
        responses: list[Response | None] = [None] * (3 * len(channels.names))
        highest_hz, unusable = np.zeros(len(responses)), {}
        for row, channel in sorted(channels.owners.items()):
            name, component = channels.names[row // 3], row % 3
            found = self._response(name, channel, self._epoch(name, component, channel, time_ns), sensor)
            highest_hz[row] = _FLAT_SHARE * channels.rates_hz.get(row, np.inf)
            if isinstance(found, Response):
                responses[row] = found
            else:
                unusable[f"{name}.{COMPONENTS[component]}"] = found
        changes = [when for its in self.epochs.values() for epoch in its for when in (epoch.start_ns, epoch.end_ns)]
        since_ns = max((when for when in changes if when <= time_ns), default=-FOR_EVER_NS)
        until_ns = min((when for when in changes if when > time_ns), default=FOR_EVER_NS)
        wiring = self.wiring(channels.names, channels.owners, time_ns)
        return Sensors(tuple(responses), highest_hz.reshape(-1, 3), wiring, unusable, (since_ns, until_ns))


class SensorLog:
    """The `Sensors` of a stream, worked out again only when a channel is new or an epoch ends."""

    def __init__(self, instruments: Instruments, channels: ChannelMap, sensor: Sensor) -> None:
        self._instruments, self._channels, self._sensor = instruments, channels, sensor
        self._known: tuple[tuple[int, int], Sensors] | None = None

    def at(self, time_ns: int) -> Sensors:
        """As they were at a time."""
        heard = len(self._channels.owners), len(self._channels.rates_hz)
        if self._known:
            heard_then, sensors = self._known
            if heard == heard_then and sensors.valid_ns[0] <= time_ns < sensors.valid_ns[1]:
                return sensors
        self._known = heard, self._instruments.at(time_ns, self._channels, self._sensor)
        return self._known[1]
