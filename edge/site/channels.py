"""What the names of recorded channels say: their receiver, their component and their sensor."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from edge.site.channel_table import VERTICAL
from edge.site.settings import Sensor
from firmware_bridge.frames import Channel, is_pressure_code, natural_order

# The endings of channel codes that are known without a site file's help, with the component of each.
USUAL_ENDINGS = {
    **dict.fromkeys(("1", "N", "X", "NS", "NORTH"), 0),
    **dict.fromkeys(("2", "E", "Y", "EW", "EAST"), 1),
    **dict.fromkeys(("3", "Z", "V", "UD", "UP", "VERT", "VERTICAL"), VERTICAL),
}
_GEOGRAPHIC_ENDINGS = ("N", "E", "NS", "EW", "NORTH", "EAST")
_SEED_CODE = re.compile(r"[A-Z]{2}[A-Z0-9]")  # band, instrument and orientation
_ACCELEROMETER = "N"  # SEED's instrument code
_MOST_LISTED = 20  # names in one message


class NamedComponent(NamedTuple):
    """What the ending of a channel code says."""

    component: int  # 0, 1 or 2 for 1, 2 or Z
    is_geographic: bool  # whether it is called north or east


def is_seed_code(code: str) -> bool:
    """Whether a channel code has SEED's three letters, and so names its sensor as well as its component."""
    return _SEED_CODE.fullmatch(code) is not None


def is_accelerometer_code(code: str) -> bool:
    """Whether it is the SEED code of an accelerometer."""
    return is_seed_code(code) and code[1] == _ACCELEROMETER


def receiver_names(channels: Iterable[Channel]) -> tuple[str, ...]:
    """The receivers in a recording, in name order.

    A station is one receiver, unless one channel code comes twice: its locations or networks then tell them apart.
    """
    by_station: dict[str, list[Channel]] = {}
    for channel in channels:
        by_station.setdefault(channel.station, []).append(channel)

    names = set()
    for station, members in by_station.items():
        codes = {channel.code for channel in members}
        located_codes = {(channel.location, channel.code) for channel in members}
        if len(codes) == len(members):
            names.add(station)
        elif len(located_codes) == len(members):
            names |= {f"{station}.{channel.location}" for channel in members}
        else:
            names |= {f"{channel.network}.{station}.{channel.location}" for channel in members}
    return tuple(sorted(names, key=natural_order))


def possible_receiver_names(channel: Channel) -> list[str]:
    """The names by which a receiver table may know a channel's receiver, the fullest first."""
    network, station, location, _ = channel
    return [f"{network}.{station}.{location}", f"{station}.{location}", f"{network}.{station}", station]


def endings_of(sensor: Sensor) -> Mapping[str, int]:
    """The endings of channel codes that a site knows, with the component of each."""
    if not sensor.components:
        return USUAL_ENDINGS
    return {ending.upper(): component for component, ending in enumerate(sensor.components)}


def component_of(code: str, endings: Mapping[str, int]) -> NamedComponent | None:
    """The component of ground motion that a channel code ends in, if any.

    SEED's codes for pressure, such as HDZ, have none, unless the site names them by an ending of its own.

    Args:
        code: the channel code.
        endings: the known endings, with the component of each. The longest that fits is used.
    """
    letters = code.upper().replace("_", "").replace("-", "")
    fitting = [ending for ending in endings if letters.endswith(ending)]
    if not fitting:
        return None
    ending = max(fitting, key=len)
    if is_pressure_code(code) and ending in USUAL_ENDINGS:
        return None
    return NamedComponent(endings[ending], ending in _GEOGRAPHIC_ENDINGS)


def best_sensors(rates_hz: Mapping[Channel, float], sensor: Sensor) -> set[Channel]:
    """The channels of one sensor at each receiver.

    A seismometer is preferred to an accelerometer, then the sensor with more components, then the faster.

    Args:
        rates_hz: the recorded channels, with their sampling rates.
        sensor: gives the endings of the components' codes.
    """
    endings = endings_of(sensor)

    def components(channels: list[Channel]) -> list[int]:
        named = (component_of(channel.code, endings) for channel in channels)
        return [found.component for found in named if found]

    def preference(channels: list[Channel]) -> tuple[bool, bool, int, float, str]:
        first = channels[0]
        count = len(components(channels))
        is_seismometer = first.code[1:2] != _ACCELEROMETER
        return count > 0, is_seismometer, count, rates_hz[first], first.code

    kept: set[Channel] = set()
    for sensors in _sensors_by_receiver(rates_hz):
        all_channels = [channel for channels in sensors for channel in channels]
        all_components = components(all_channels)
        has_repeated_component = len(set(all_components)) < len(all_components)
        kept.update(max(sensors, key=preference) if has_repeated_component else all_channels)
    return kept


def _sensors_by_receiver(rates_hz: Mapping[Channel, float]) -> list[list[list[Channel]]]:
    """For each receiver, the channels of each of its sensors. Codes that are not SEED's count as one sensor."""
    names = set(receiver_names(rates_hz))
    receivers: dict[str, dict[str, list[Channel]]] = {}
    for channel in rates_hz:
        name = next(name for name in possible_receiver_names(channel) if name in names)
        sensor_code = channel.code[:-1] if is_seed_code(channel.code) else ""
        sensors = receivers.setdefault(name, {})
        sensors.setdefault(sensor_code, []).append(channel)
    return [list(sensors.values()) for sensors in receivers.values()]


def listed(names: Iterable[object]) -> str:
    """For a message: the first twenty in name order, and how many more there are."""
    texts = sorted(map(str, names), key=natural_order)
    shown = ", ".join(texts[:_MOST_LISTED])
    if len(texts) <= _MOST_LISTED:
        return shown
    return f"{shown} and {len(texts) - _MOST_LISTED} more"
