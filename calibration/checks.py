"""What is doubtful about a site that loads, in plain words."""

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
from firmware_bridge.frames import NS, Channel

log = logging.getLogger("fracbox")
_BITS_PER_BYTE = 10  # 8N1
_BYTES_PER_SAMPLE = {"miniseed": 4.6, "gcf": 3.12}  # when loud, with headers
_SURVEYED_S = 10


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _senseless(site: Site) -> list[str]:
    """What is legal, but more likely a wrong unit, sign or datum than the truth."""
    position, model, (low, high) = site.receivers.position_m, site.model, site.volume_m
    aperture_m, ratio = np.linalg.norm(np.ptp(position, axis=0)), model.speed_m_s[P] / model.speed_m_s[S]
    distance_m = np.linalg.norm((low + high) / 2 - position.mean(axis=0))
    wavelength_m = model.speed_m_s[S].min() / site.settings.signal.band_hz[1]
    checks = [
        (aperture_m < wavelength_m, f"the receivers span only {aperture_m:.2g} m: are they in kilometres or degrees?"),
        ((high - low).max() < wavelength_m, f"the volume spans only {(high - low).max():.2g} m: is it in kilometres?"),
        (
            distance_m > 8 * aperture_m,
            f"the volume is {distance_m:.0f} m from a much smaller array, so positions will be poor: are both in the"
            " same coordinates?",
        ),
        (
            position[:, 2].min() < model.top_m[0] - 1 and not site.settings.velocity.lower().endswith(".las"),
            f"receivers lie up to {model.top_m[0] - position[:, 2].min():.0f} m above the velocity model, whose first"
            " layer is carried upward: do both count depth from the same datum?",
        ),
        (
            len(model.top_m) > 1 and low[2] > model.top_m[-1] + min(1000, 20 * np.ptp(model.top_m)),
            f"the volume lies {low[2] - model.top_m[-1]:.0f} m below the last layer's top: are both in the same unit?",
        ),
        (
            len(model.top_m) > 2 and model.top_m[1] > 2 * max(high[2], position[:, 2].max(), 500),
            "every boundary of the velocity model lies far below the receivers and the volume: are its tops in feet?",
        ),
        (
            ((ratio < 1.4) | (ratio > 2.8)).any(),
            f"Vp/Vs runs from {ratio.min():.2f} to {ratio.max():.2f}, and rock is seldom outside 1.4 to 2.8",
        ),
    ]
    return [text for doubtful, text in checks if doubtful]


def warn_of_implausible(site: Site) -> None:
    """For every command that locates."""
    for warning in _senseless(site):
        log.warning("%s: %s", site.path, warning)


def site_warnings(site: Site) -> list[str]:
    """About the site's own files."""
    position, names = site.receivers.position_m, np.array(site.receivers.names)
    extent = np.linalg.svd(position - position.mean(axis=0), compute_uv=False)
    unoriented, in_line = np.isnan(site.receivers.azimuth_deg), extent[1] < 0.1 * extent[0]
    twins = (np.abs(position[:, None] - position).max(axis=-1) < 0.01).sum(axis=1) > 1
    steps = np.diff(position @ np.linalg.svd(position - position.mean(axis=0))[2][0])
    checks = [
        (
            in_line and unoriented.all(),
            (
                "the receivers lie in one line and have no azimuths, so unless their channels are named N and E, "
                "the direction to an event is unknown: run `fracbox calibrate` on some shots"
            ),
        ),
        (
            unoriented.any() and not unoriented.all(),
            f"no azimuth, so no polarization, for {_some(names[unoriented].tolist())}",
        ),
        (twins.any(), f"{_some(names[twins].tolist())} share a place with another receiver"),
        (
            in_line and steps.min() < 0 < steps.max(),
            "the receivers are not listed in their order along the well; picking is better if they are",
        ),
        (
            not site.calibrated,
            "no counts_per_m_s under [sensor], and no sensitivity for any receiver, so there will be no magnitudes",
        ),
        (
            not site.settings.model.error_percent,
            "no error_percent under [model], so the errors of positions take the velocities as exact",
        ),
        (site.settings.anchor is None, "no [anchor], so there can be no QuakeML"),
    ]
    return _senseless(site) + [text for doubtful, text in checks if doubtful]


def header_position_warnings(site: Site, recording: Recording) -> list[str]:
    """Whether positions in the recording's headers disagree with the table's, but for a common shift."""
    rows = Array.of_site(site).channel_map()
    channels: dict[str, Channel] = {channel.station: channel for channel in recording.rates_hz}
    pairs = [
        (rows.table.receiver[row], place)
        for name, place in recording.positions_m.items()
        if (row := rows.row(channels[name])) is not None
    ]
    if len({place for _, place in pairs}) < 2:
        return []
    apart = np.array([site.receivers.position_m[receiver] - place for receiver, place in pairs])
    worst = np.linalg.norm(apart - np.median(apart, axis=0), axis=1).max()
    return [
        f"the traces' headers place receivers up to {worst:.0f} m from where the table does: are they in the same"
        " order?"
    ] * bool(worst > 2)


def missing_response_warnings(site: Site, unusable: dict[str, str]) -> list[str]:
    """The channels that deliver but have no response, at a site where others have one."""
    by_reason: dict[str, list[str]] = {}
    for channel, reason in unusable.items():
        by_reason.setdefault(reason, []).append(channel)
    return [f"left out of the sizes: {listed(names)} ({why})" for why, names in by_reason.items() if site.calibrated]


def baud_needed(site: Site, channels: int, rate_hz: float) -> float:
    """For the site's wire format, when every channel is loud."""
    frame = site.settings.frame
    if site.settings.link.wire == "fixed" and frame:
        overhead = len(frame.sync) // 2 + frame.counter_bytes + frame.spare_bytes + 12
        return _BITS_PER_BYTE * frame.rate_hz * (channels * frame.sample_bytes + overhead / frame.samples)
    return _BITS_PER_BYTE * rate_hz * channels * _BYTES_PER_SAMPLE.get(site.settings.link.wire, 4)


@dataclass(frozen=True)
class Survey:
    """A look at the start of a recording."""

    traces: Traces
    warnings: list[str]


def check_recording(site: Site, recording: Recording) -> Survey:
    """Raises RecordError if its channels cannot be matched with the site's."""
    settings, names = site.settings, site.receivers.names
    rows = Array.of_site(site).channel_map()
    warnings = rows.check(recording.rates_hz) + header_position_warnings(site, recording)
    span_ns = round(_SURVEYED_S * NS * 350 / settings.signal.band_hz[1])
    traces = read_traces(recording, Array.of_site(site), recording.start_ns, recording.start_ns + span_ns)
    labels = np.array([[f"{name}.{component}" for component in COMPONENTS] for name in names])
    noise = traces.noise
    has_channel = np.isin(np.arange(rows.table.motion_count), list(rows.owners))
    delivered = rows.table.to_three_components(has_channel)
    usual = np.median(noise[noise > 0]) if noise.any() else 0
    faults = {
        "dead": delivered & (noise == 0),
        "absent": ~delivered & delivered.any(axis=1, keepdims=True),
        "clipped": traces.clipped.any(axis=-1),
        "over three times as noisy as the rest": noise > 3 * usual,
        "under a fifth as noisy as the rest, so perhaps loose": (noise > 0) & (noise < usual / 5),
    }
    warnings += [f"{fault}: {_some(labels[mask].tolist())}" for fault, mask in faults.items() if mask.any()]
    warnings += missing_response_warnings(site, traces.sensors.unusable)
    rate_hz = min(recording.rates_hz[channel] for channel in rows.owners.values())
    if rate_hz < 2.2 * settings.signal.band_hz[1]:
        warnings.append(
            f"the band reaches {settings.signal.band_hz[1]:g} Hz, which is too high for channels at {rate_hz:g} Hz"
        )
    return Survey(traces, warnings)
