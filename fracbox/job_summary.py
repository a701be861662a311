"""What a job has read, what it has left out, and why it found nothing."""

import numpy as np

from calibration.checks import missing_response_warnings
from edge.processing.waveforms.health import FEWEST_RECEIVERS
from edge.service.text import duration
from edge.site.channels import listed
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, iso

_MOST_OF_THE_TIME = 0.9
_FEWEST_EVENTS = 5


def _used(pipeline: StreamingPipeline) -> np.ndarray:
    """The receivers that had usable samples at the same time as the others."""
    return pipeline.channels.table.receiver_maximum(pipeline.health.simultaneous > 0)


def faults(pipeline: StreamingPipeline, found: int, outside: int) -> list[str]:
    """Of the channels and receivers, once all is processed. Of the events `found`, so many lay `outside`."""
    health, names = pipeline.health, np.array(pipeline.array.receivers.names)
    delivered = np.isin(np.arange(len(health.samples)), list(pipeline.channels.owners))
    channels = {
        "dead channels": delivered & (health.samples == 0),
        "clipped channels": health.has_clipped,
        "channels with only the noise of their converter, so perhaps unplugged": (health.samples > 0)
        & ~health.has_worked,
    }
    said = [f"{fault}: {listed(health.table.labels(mask))}" for fault, mask in channels.items() if mask.any()]
    samples, together = (health.table.receiver_maximum(counts) for counts in (health.samples, health.simultaneous))
    if together.any() and (apart := (samples > 0) & (together == 0)).any():
        said.append(
            f"receivers with no samples at the time of the others', so check their clocks: {listed(names[apart])}"
        )
    shares = {name: its / together.max() for name, its in zip(names, together, strict=True) if its}
    if patchy := [f"{name} ({share:.0%})" for name, share in shares.items() if share < _MOST_OF_THE_TIME]:
        said.append(f"receivers with samples for only part of the time: {listed(patchy)}")
    if found >= _FEWEST_EVENTS and 2 * outside > found:
        said.append(f"{outside} of {found} events lie outside the volume; check it, and the tables' units and datums")
    return said + (missing_response_warnings(pipeline.locator.site, health.unusable) if pipeline.locator else [])


def why_empty(pipeline: StreamingPipeline) -> str:
    """Of a catalogue with no event."""
    working = int(_used(pipeline).sum())
    if working < (FEWEST_RECEIVERS if pipeline.locator else 1):
        return f"blind, with {working} working receivers"
    if pipeline.rejected:
        return (
            f"{pipeline.rejected} candidates did not hold up as events; if there are some, check the band"
            + ", velocities and volume" * bool(pipeline.locator)
        )
    return "nothing stood out of the noise between {:g} and {:g} Hz".format(*pipeline.array.band_hz)


def account(recording: Recording, pipeline: StreamingPipeline) -> list[str]:
    """A few lines. A pipeline whose work was done by workers knows only which channels there were."""
    names, channels, files = np.array(pipeline.array.receivers.names), pipeline.channels, len(recording.paths)
    present = np.isin(np.arange(len(names)), channels.present_receivers)
    used = _used(pipeline) if pipeline.blocks else present
    span = f"{iso(recording.start_ns)} to {iso(recording.end_ns)}"
    if pipeline.blocks:
        span += f", with {duration(pipeline.health.simultaneous.max() / pipeline.aligner.grid_hz)} of samples"
    else:
        span += f", {duration((recording.end_ns - recording.start_ns) / NS)}"
    left_out = [f"files that are {why} ({len(paths)})" for why, paths in recording.left_out.items()]
    kinds = {
        "health channels": recording.health_channels,
        "pressure channels": recording.pressure_channels | channels.pressure,
        "stations that the table lacks": channels.unknown_stations,
        "channels of a second sensor": channels.second_sensors,
        "channels of no known component": channels.unknown_components,
        "receivers with no data": names[~present].tolist(),
        "receivers with no usable samples": names[present & ~used].tolist(),
    }
    left_out += [f"{kind} ({listed(its)})" for kind, its in kinds.items() if its]
    if recording.clashes:
        left_out.append(f"the later samples where {len(recording.clashes)} pairs of files overlap and differ")
    return [
        f"read {files} file{'s' * (files != 1)}: {span}",
        f"used {used.sum()} of {len(names)} receivers; left out: {'; '.join(left_out) or 'nothing'}",
    ]
