"""Warnings about a site that loads, but that is probably not what its author meant, and about its recordings."""

import logging
from dataclasses import dataclass

import numpy as np

from edge.processing.waveforms.excerpt import read_traces
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.channel_table import COMPONENTS
from edge.site.channels import listed
from edge.site.site import Site
from edge.site.velocity import P, S
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

log = logging.getLogger("fracbox")
_MAX_NAMES = 8  # that a warning lists
_MAX_APERTURES = 8  # from the array to the volume; further away, directions are poorly resolved
_MIN_VP_VS = 1.4  # of nearly all rock
_MAX_VP_VS = 2.8
_LINE_ASPECT = 0.1  # an array's width over its length, below which it is a line
_SAME_POSITION_M = 0.01
_MAX_HEADER_ERROR_M = 2  # between a receiver's position in the trace headers and in the table
_CHECKED_CYCLES = 3500  # periods of the band's upper corner that are read from a recording: 10 s at 350 Hz
_MIN_RATE_RATIO = 2.2  # a sample rate over the band's upper corner: Nyquist's 2, and room for the anti-alias filter
_BITS_PER_BYTE = 10  # 8N1
_BYTES_PER_SAMPLE = {"miniseed": 4.6, "gcf": 3.12}  # of a signal too strong to compress, with headers
_UNCOMPRESSED_BYTES = 4  # per sample, in any other wire format
_FRAME_OVERHEAD_BYTES = 12  # allowed for a fixed frame's other fields


def _first_names(names: np.ndarray) -> str:
    shown = ", ".join(names[:_MAX_NAMES].tolist())
    rest = len(names) - _MAX_NAMES
    return f"{shown} and {rest} more" if rest > 0 else shown


def _geometry_warnings(site: Site) -> list[str]:
    """Receivers or a volume whose unit or coordinates are probably wrong."""
    position_m = site.receivers.position_m
    low_m, high_m = site.volume_m
    wavelength_m = site.model.speed_m_s[S].min() / site.settings.signal.band_hz[1]
    warnings = []

    aperture_m = np.linalg.norm(np.ptp(position_m, axis=0))
    if aperture_m < wavelength_m:
        warnings.append(f"the receivers span only {aperture_m:.2g} m: are they in kilometres or degrees?")
    side_m = (high_m - low_m).max()
    if side_m < wavelength_m:
        warnings.append(f"the volume spans only {side_m:.2g} m: is it in kilometres?")
    centre_m = (low_m + high_m) / 2
    distance_m = np.linalg.norm(centre_m - position_m.mean(axis=0))
    if distance_m > _MAX_APERTURES * aperture_m:
        warnings.append(
            f"the volume is {distance_m:.0f} m from a much smaller array, so positions will be poor: are both in the"
            " same coordinates?"
        )
    return warnings


def _velocity_warnings(site: Site) -> list[str]:
    """A velocity model whose unit or datum is probably wrong."""
    tops_m = site.model.top_m
    depths_m = site.receivers.position_m[:, 2]
    volume_top_m, volume_bottom_m = site.volume_m[:, 2]
    warnings = []

    above_model_m = tops_m[0] - depths_m.min()
    is_sonic_log = site.settings.velocity.lower().endswith(".las")
    if above_model_m > 1 and not is_sonic_log:
        warnings.append(
            f"receivers lie up to {above_model_m:.0f} m above the velocity model, whose first"
            " layer is carried upward: do both count depth from the same datum?"
        )
    below_model_m = volume_top_m - tops_m[-1]
    if len(tops_m) > 1 and below_model_m > min(1000, 20 * np.ptp(tops_m)):
        warnings.append(f"the volume lies {below_model_m:.0f} m below the last layer's top: are both in the same unit?")
    deepest_m = max(volume_bottom_m, depths_m.max(), 500)
    if len(tops_m) > 2 and tops_m[1] > 2 * deepest_m:
        warnings.append(
            "every boundary of the velocity model lies far below the receivers and the volume: are its tops in feet?"
        )
    vp_vs = site.model.speed_m_s[P] / site.model.speed_m_s[S]
    if vp_vs.min() < _MIN_VP_VS or vp_vs.max() > _MAX_VP_VS:
        warnings.append(
            f"Vp/Vs runs from {vp_vs.min():.2f} to {vp_vs.max():.2f},"
            f" and rock is seldom outside {_MIN_VP_VS} to {_MAX_VP_VS}"
        )
    return warnings


def _receiver_warnings(site: Site) -> list[str]:
    """Receivers that have no azimuth, share a position, or are listed out of order."""
    position_m = site.receivers.position_m
    names = np.array(site.receivers.names)
    _, extents_m, axes = np.linalg.svd(position_m - position_m.mean(axis=0))
    is_line = extents_m[1] < _LINE_ASPECT * extents_m[0]
    warnings = []

    is_unoriented = np.isnan(site.receivers.azimuth_deg)
    if is_line and is_unoriented.all():
        warnings.append(
            "the receivers lie in one line and have no azimuths, so unless their channels are named N and E, "
            "the direction to an event is unknown: run `fracbox calibrate` on some shots"
        )
    if is_unoriented.any() and not is_unoriented.all():
        warnings.append(f"no azimuth, so no polarization, for {_first_names(names[is_unoriented])}")
    separation_m = np.abs(position_m[:, None] - position_m).max(axis=-1)
    is_shared = (separation_m < _SAME_POSITION_M).sum(axis=1) > 1
    if is_shared.any():
        warnings.append(f"{_first_names(names[is_shared])} share a position with another receiver")
    steps_m = np.diff(position_m @ axes[0])
    if is_line and steps_m.min() < 0 < steps_m.max():
        warnings.append("the receivers are not listed in their order along the well; picking is better if they are")
    return warnings


def warn_of_implausible(site: Site) -> None:
    """Log what is legal, but more likely a wrong unit, sign or datum. Every command that locates calls this."""
    for warning in _geometry_warnings(site) + _velocity_warnings(site):
        log.warning("%s: %s", site.path, warning)


def site_warnings(site: Site) -> list[str]:
    """All warnings about the site's own files."""
    warnings = _geometry_warnings(site) + _velocity_warnings(site) + _receiver_warnings(site)
    if not site.calibrated:
        warnings.append(
            "no counts_per_m_s under [sensor], and no sensitivity for any receiver, so there will be no magnitudes"
        )
    if not site.settings.model.error_percent:
        warnings.append("no error_percent under [model], so the errors of positions take the velocities as exact")
    if site.settings.anchor is None:
        warnings.append("no [anchor], so there can be no QuakeML")
    return warnings


def header_position_warnings(site: Site, recording: Recording) -> list[str]:
    """A warning if the positions in a recording's headers disagree with the site's by more than a common shift."""
    rows = Array.of_site(site).channel_map()
    channel_of = {channel.station: channel for channel in recording.rates_hz}
    receivers = []
    in_headers_m = []
    for station, position_m in recording.positions_m.items():
        row = rows.row(channel_of[station])
        if row is not None:
            receivers.append(rows.table.receiver[row])
            in_headers_m.append(position_m)
    if len(set(in_headers_m)) < 2:
        return []

    offsets_m = site.receivers.position_m[receivers] - in_headers_m
    errors_m = offsets_m - np.median(offsets_m, axis=0)
    worst_m = np.linalg.norm(errors_m, axis=1).max()
    if worst_m > _MAX_HEADER_ERROR_M:
        return [
            f"the traces' headers place receivers up to {worst_m:.0f} m from where the table does: are they in the same"
            " order?"
        ]
    return []


def missing_response_warnings(site: Site, unusable: dict[str, str]) -> list[str]:
    """Warnings about channels that have data but no instrument response, at a site where others have one.

    Args:
        site: with no response at all, it gets none of these warnings.
        unusable: the reason for each such channel, by its name.
    """
    if not site.calibrated:
        return []
    by_reason: dict[str, list[str]] = {}
    for channel, reason in unusable.items():
        by_reason.setdefault(reason, []).append(channel)
    return [f"left out of the magnitudes: {listed(names)} ({reason})" for reason, names in by_reason.items()]


def baud_needed(site: Site, channels: int, rate_hz: float) -> float:
    """The serial line's speed at which data still fit when no channel can be compressed.

    Args:
        site: gives the wire format.
        channels: how many share the line.
        rate_hz: their sample rate, unless a fixed frame states one.
    """
    frame = site.settings.frame
    wire = site.settings.link.wire
    if wire == "fixed" and frame:
        sync_bytes = len(frame.sync) // 2
        overhead_bytes = sync_bytes + frame.counter_bytes + frame.spare_bytes + _FRAME_OVERHEAD_BYTES
        bytes_per_instant = channels * frame.sample_bytes + overhead_bytes / frame.samples
        return _BITS_PER_BYTE * frame.rate_hz * bytes_per_instant
    return _BITS_PER_BYTE * rate_hz * channels * _BYTES_PER_SAMPLE.get(wire, _UNCOMPRESSED_BYTES)


@dataclass(frozen=True)
class RecordingCheck:
    """The first seconds of a recording, and the warnings about them."""

    traces: Traces
    warnings: list[str]


def _channel_warnings(site: Site, traces: Traces, is_delivered: np.ndarray) -> list[str]:
    """Dead, absent, clipped, noisy and weak components. `is_delivered` (receivers, 3) marks those with a channel."""
    labels = np.array([[f"{name}.{component}" for component in COMPONENTS] for name in site.receivers.names])
    noise = traces.noise
    is_alive = noise > 0
    usual = np.median(noise[is_alive]) if is_alive.any() else 0
    faults = {
        "dead": is_delivered & ~is_alive,
        "absent": ~is_delivered & is_delivered.any(axis=1, keepdims=True),
        "clipped": traces.clipped.any(axis=-1),
        "over three times as noisy as the rest": noise > 3 * usual,
        "under a fifth as noisy as the rest, so perhaps loose": is_alive & (noise < usual / 5),
    }
    return [f"{fault}: {_first_names(labels[mask])}" for fault, mask in faults.items() if mask.any()]


def check_recording(site: Site, recording: Recording) -> RecordingCheck:
    """Check the channels in the first seconds of a recording of a site.

    Raises:
        RecordError: its channels cannot be matched with the site's.
    """
    array = Array.of_site(site)
    rows = array.channel_map()
    warnings = rows.check(recording.rates_hz) + header_position_warnings(site, recording)

    top_hz = site.settings.signal.band_hz[1]
    end_ns = recording.start_ns + round(_CHECKED_CYCLES * NS / top_hz)
    traces = read_traces(recording, array, recording.start_ns, end_ns)
    has_channel = np.isin(np.arange(rows.table.motion_count), list(rows.owners))
    warnings += _channel_warnings(site, traces, rows.table.to_three_components(has_channel))
    warnings += missing_response_warnings(site, traces.sensors.unusable)

    rate_hz = min(recording.rates_hz[channel] for channel in rows.owners.values())
    if rate_hz < _MIN_RATE_RATIO * top_hz:
        warnings.append(f"the band reaches {top_hz:g} Hz, which is too high for channels at {rate_hz:g} Hz")
    return RecordingCheck(traces, warnings)
