"""Warnings about a site that loads, but that is probably not what its author meant, and about its recordings."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from edge.processing.waveforms.receiver_groups import ReceiverFrames
from edge.site.array import Array
from edge.site.channel_table import COMPONENTS, VERTICAL
from edge.site.channels import listed
from edge.site.site import Site
from edge.site.stacking import FEWEST_STACKED, MOST_PICKED_WHOLE, SUBARRAY_RECEIVERS, has_subarray, is_stacked
from edge.site.velocity import P, S
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

log = logging.getLogger("fracbox")
_MAX_NAMES = 8  # that a warning lists
_MAX_APERTURES = 8  # from the array to the volume; further away, directions are poorly resolved
_MIN_VP_VS = 1.4  # of nearly all rock
_MAX_VP_VS = 2.8
_WEATHERED_M = 100  # below the ground at a surface array, where soil may have any higher ratio
_LINE_ASPECT = 0.1  # an array's width over its length, below which it is a line
_SAME_POSITION_M = 0.01
_MAX_HEADER_ERROR_M = 2  # between a receiver's position in the trace headers and in the table
_CHECKED_CYCLES = 3500  # periods of the band's upper corner that are read from a recording: 10 s at 350 Hz
_CHECKED_CYCLES_OF_LARGE_ARRAY = 700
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
    ground_m = depths_m[site.on_surface].max(initial=-np.inf)
    is_rock = np.append(tops_m[1:], np.inf) > ground_m + _WEATHERED_M
    if vp_vs.min() < _MIN_VP_VS or vp_vs[is_rock].max() > _MAX_VP_VS:
        warnings.append(
            f"Vp/Vs runs from {vp_vs.min():.2f} to {vp_vs.max():.2f},"
            f" and rock is seldom outside {_MIN_VP_VS} to {_MAX_VP_VS}"
        )
    return warnings


def _has_horizontals(site: Site) -> np.ndarray:
    """Which receivers do, by the recorded channels if they are known, and otherwise by the site's files.

    Where those are silent, the receivers of a stacked array are taken to have them only if they have an azimuth.
    """
    vertical_only = site.vertical_only | site.instruments.vertical_only()
    if is_stacked(site) and not (site.recorded_channels or vertical_only):
        return ~site.on_surface | np.isfinite(site.receivers.azimuth_deg)
    table = Array.of_site(replace(site, vertical_only=vertical_only)).channel_table
    return table.receiver_maximum(table.component[: table.motion_count] != VERTICAL)


def _azimuth_warnings(site: Site, is_line: bool) -> list[str]:
    """Horizontals whose direction is not known, and a line of receivers that cannot tell an event's side."""
    has_horizontals = _has_horizontals(site)
    is_unoriented = has_horizontals & np.isnan(site.receivers.azimuth_deg)
    is_oriented = has_horizontals & ~is_unoriented
    if is_oriented.any() and is_unoriented.any():
        return [f"no azimuth, so no polarization, for {_first_names(np.array(site.receivers.names)[is_unoriented])}"]
    if not is_line or is_oriented.any():
        return []
    if is_unoriented.any():
        return [
            "the receivers lie in one line and have no azimuths, so unless their channels are named N and E, "
            "the direction to an event is unknown: run `fracbox calibrate` on some shots or strong events"
        ]
    return ["the receivers lie in one line and have no horizontals, so the direction to an event is unknown"]


def _is_colocated(position_m: np.ndarray) -> np.ndarray:
    """Which receivers have the same position as another."""
    cells = np.rint(position_m / _SAME_POSITION_M).astype(np.int64)
    _, cell_of_receiver, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    return counts[cell_of_receiver.ravel()] > 1


def _receiver_warnings(site: Site) -> list[str]:
    """Receivers that have no azimuth, share a position, or are listed out of order.

    A stack takes receivers in any order, and several at one place.
    """
    position_m = site.receivers.position_m
    names = np.array(site.receivers.names)
    _, extents_m, axes = np.linalg.svd(position_m - position_m.mean(axis=0), full_matrices=False)
    is_line = extents_m[1] < _LINE_ASPECT * extents_m[0]
    warnings = _azimuth_warnings(site, is_line)
    if is_stacked(site):
        return warnings

    is_shared = _is_colocated(position_m)
    if is_shared.any():
        warnings.append(f"{_first_names(names[is_shared])} share a position with another receiver")
    steps_m = np.diff(position_m @ axes[0])
    if is_line and steps_m.min() < 0 < steps_m.max():
        warnings.append("the receivers are not listed in their order along the well; picking is better if they are")
    return warnings


def detection_summary(site: Site) -> str:
    """One line on how the site's events will be sought."""
    count = len(site.receivers.names)
    if has_subarray(site):
        return f"detection: all {count} receivers are stacked, and the picking networks see {SUBARRAY_RECEIVERS}"
    if is_stacked(site):
        return f"detection: all {count} receivers are stacked, and the picking networks see them too"
    is_turned_off = site.settings.stack.enabled is False
    reason = "[stack] turns it off" if is_turned_off else f"that needs {FEWEST_STACKED} receivers at the surface"
    return f"detection: by the picking networks, with no stack ({reason})"


def expected_channels(site: Site) -> int:
    """How many channels of ground motion a site's files suggest."""
    return int(np.where(_has_horizontals(site), len(COMPONENTS), 1).sum())


def warn_of_implausible(site: Site) -> None:
    """Log what is legal, but more likely a wrong unit, sign or datum. Every command that locates calls this."""
    for warning in _geometry_warnings(site) + _velocity_warnings(site):
        log.warning("%s: %s", site.path, warning)


def site_warnings(site: Site) -> list[str]:
    """All warnings about the site's own files. Its `recorded_channels`, if any, say which have horizontals."""
    warnings = _geometry_warnings(site) + _velocity_warnings(site) + _receiver_warnings(site)
    if is_stacked(site) and not site.receivers.static_s.any():
        warnings.append(
            "no statics, so the stack will lose weak events: give static_p_ms and static_s_ms in the receiver table, or"
            " run `fracbox calibrate` on some shots"
        )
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
    """What the first seconds of a recording show."""

    noise: np.ndarray  # (receivers, 3): counts in the band; zero for a dead channel, and NaN where there is none
    warnings: list[str]


def _absent_components(site: Site, is_delivered: np.ndarray) -> np.ndarray:
    """Those (receivers, 3) that a receiver lacks although it has others, unless it is one with only a vertical."""
    has_only_vertical = is_delivered[:, VERTICAL] & (is_delivered.sum(axis=1) == 1)
    has_any = is_delivered.any(axis=1)
    declared = site.vertical_only | site.instruments.vertical_only()
    is_declared = np.array([name in declared for name in site.receivers.names])
    is_usual = 2 * has_only_vertical.sum() > has_any.sum()
    is_complete = has_only_vertical & (is_declared | site.on_surface | is_usual)
    return ~is_delivered & (has_any & ~is_complete)[:, None]


def _channel_warnings(site: Site, noise: np.ndarray, is_clipped: np.ndarray) -> list[str]:
    """Dead, absent, clipped, noisy and weak components. The arrays are as `RecordingCheck.noise`."""
    labels = np.array([[f"{name}.{component}" for component in COMPONENTS] for name in site.receivers.names])
    is_alive = noise > 0
    usual = np.median(noise[is_alive]) if is_alive.any() else 0
    faults = {"dead": noise == 0, "absent": _absent_components(site, np.isfinite(noise)), "clipped": is_clipped}
    if is_stacked(site):  # its noise differs widely from place to place, and the stack weights each channel by it
        faults["over ten times as noisy as the rest"] = noise > 10 * usual
        faults["under a tenth as noisy as the rest, so perhaps loose"] = is_alive & (noise < usual / 10)
    else:
        faults["over three times as noisy as the rest"] = noise > 3 * usual
        faults["under a fifth as noisy as the rest, so perhaps loose"] = is_alive & (noise < usual / 5)
    return [f"{fault}: {_first_names(labels[mask])}" for fault, mask in faults.items() if mask.any()]


def check_recording(site: Site, recording: Recording) -> RecordingCheck:
    """Check the channels in the first seconds of a recording of a site.

    Raises:
        RecordError: its channels cannot be matched with the site's.
    """
    array = Array.of_site(replace(site, recorded_channels=recording.channels))
    rows = array.channel_map()
    warnings = rows.check(recording.rates_hz) + header_position_warnings(site, recording)

    top_hz = site.settings.signal.band_hz[1]
    cycles = _CHECKED_CYCLES if len(site.receivers.names) <= MOST_PICKED_WHOLE else _CHECKED_CYCLES_OF_LARGE_ARRAY
    frames = recording.window(recording.start_ns, recording.start_ns + round(cycles * NS / top_hz))
    has_channel = rows.table.to_three_components(np.isin(np.arange(rows.table.motion_count), list(rows.owners)))
    noise = np.zeros(has_channel.shape)
    is_clipped = np.zeros(has_channel.shape, bool)
    unusable: dict[str, str] = {}
    for receivers, traces in ReceiverFrames(frames, array).groups():
        noise[receivers] = traces.noise
        is_clipped[receivers] = traces.clipped.any(axis=-1)
        unusable |= traces.sensors.unusable
    noise[~has_channel] = np.nan
    warnings += _channel_warnings(site, noise, is_clipped) + missing_response_warnings(site, unusable)

    rate_hz = min(recording.rates_hz[channel] for channel in rows.owners.values())
    if rate_hz < _MIN_RATE_RATIO * top_hz:
        warnings.append(f"the band reaches {top_hz:g} Hz, which is too high for channels at {rate_hz:g} Hz")
    return RecordingCheck(noise, warnings)
