"""The array of a recording that has no site file."""

import logging
from dataclasses import dataclass, field
from fnmatch import fnmatch

from pydantic import ValidationError

from edge.site.array import Array, default_band
from edge.site.channels import best_sensors, listed, receiver_names
from edge.site.settings import Sensor, Signal
from edge.site.site import Receivers
from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Reading
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import Channel

log = logging.getLogger("fracbox")

_MOST_RECEIVERS = 512  # with no geometry there is no stack, and the networks see every one


@dataclass(frozen=True)
class Choices:
    """The options that stand in for a site file."""

    band_hz: tuple[float, float] | None = None  # by default, one that suits the sample rate
    channels: str | None = None  # patterns, separated by commas
    sensor: Sensor = field(default_factory=Sensor)
    reading: Reading = field(default_factory=lambda: Reading(by_flags=True))


def checked_band(band_hz: tuple[float, float]) -> tuple[float, float]:
    """The band of `--band`.

    Raises:
        RecordError: unless a site file could have it.
    """
    try:
        return Signal(band_hz=band_hz).band_hz
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise RecordError(f"--band: {reason}") from error


def array_without_site(recording: Recording, choices: Choices) -> Array:
    """A vertical array of the recording's receivers, in the order of their names.

    Args:
        recording: is left with the chosen channels, and with one sensor for each receiver.
        choices: from the command line.

    Raises:
        RecordError: if the choices do not fit the recording, or it has too many receivers.
    """
    if choices.channels:
        _keep_matching(recording, choices.channels)
    _keep_best_sensors(recording, choices.sensor)
    highest_rate_hz = max(recording.rates_hz.values())
    band_hz = checked_band(choices.band_hz or default_band(highest_rate_hz))
    names = receiver_names(recording.rates_hz)
    if len(names) > _MOST_RECEIVERS:
        raise RecordError(
            f"the recording has {len(names)} receivers, and the limit is {_MOST_RECEIVERS} with no site file;"
            " give one to `fracbox process`, or choose some with --channels"
        )
    return Array(Receivers.vertical(names), band_hz, choices.sensor, recorded_channels=recording.channels)


def _matches(channel: Channel, pattern: str) -> bool:
    return fnmatch(channel.code, pattern) or fnmatch(str(channel), pattern)


def _keep_matching(recording: Recording, option: str) -> None:
    patterns = [pattern.strip() for pattern in option.split(",")]
    chosen = {channel for channel in recording.rates_hz for pattern in patterns if _matches(channel, pattern)}
    if not chosen:
        raise RecordError(f"--channels {option}: none of {listed(recording.rates_hz)} matches")
    recording.keep(chosen)


def _keep_best_sensors(recording: Recording, sensor: Sensor) -> None:
    best = best_sensors(recording.rates_hz, sensor)
    other_codes = {channel.code for channel in recording.rates_hz if channel not in best}
    if not other_codes:
        return
    example = min(other_codes)[:-1]
    log.warning(
        "channels of a second sensor are left out: %s; --channels '%s?' chooses them", listed(other_codes), example
    )
    recording.keep(best)
