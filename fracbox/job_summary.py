"""What a job has read, what it has left out, why it found nothing, and what light its findings call for."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from calibration.checks import missing_response_warnings
from edge.catalogue.rows import Row
from edge.processing.waveforms.health import FEWEST_RECEIVERS
from edge.service.light.rules import Assessment, light_for_event, light_for_motion, most_severe
from edge.service.text import duration
from edge.site.channels import listed
from edge.site.site import Site
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, iso

_LEAST_TIME_SHARE = 0.9  # of the fullest receiver's samples, below which a receiver is named
_MOST_NAMED_ALONE = 4  # receivers with one fault
_FEWEST_EVENTS = 5  # from which it is telling that most lie outside the volume


class LightSummary:
    """The most severe light that a job's events and motions call for. It never says green, which only a box can show.

    Args:
        site: gives the thresholds. With no site, or no thresholds, there is no light.
    """

    def __init__(self, site: Site | None) -> None:
        self._site = site if site and site.settings.traffic_light.has_thresholds else None
        self._of_events = Assessment()

    def add_event(self, row: Row) -> None:
        """Take an event's payload."""
        if self._site:
            self._of_events = most_severe([self._of_events, light_for_event(row, self._site)])

    def lines(self, motions: Iterable[Row]) -> list[str]:
        """One line, or none if neither the events nor these payloads of motions call for more than green."""
        of_motions = [light_for_motion(row, self._site) for row in motions] if self._site else []
        worst = most_severe([*of_motions, self._of_events])
        return [] if worst.light == "green" else [f"traffic light: {worst.light.upper()}, as {worst.full_reason}"]


def job_warnings(pipeline: StreamingPipeline, found: int, outside: int) -> Iterator[str]:
    """The faults of the channels, the receivers and the volume.

    Args:
        pipeline: one that has processed the whole recording.
        found: the number of its events.
        outside: the number of those that lie outside the volume.
    """
    yield from _channel_warnings(pipeline)
    yield from _receiver_warnings(pipeline)
    if found >= _FEWEST_EVENTS and 2 * outside > found:
        yield f"{outside} of {found} events lie outside the volume; check it, and the tables' units and datums"
    if pipeline.locator:
        yield from missing_response_warnings(pipeline.locator.site, pipeline.health.unusable)
        if pipeline.context.stack and not pipeline.locator.site.receivers.static_s.any():
            yield "the site has no statics, so its stack loses weak events; `fracbox calibrate` measures them"


def station_warnings(faults: Mapping[str, str]) -> Iterator[str]:
    """One for each receiver with a fault, given by its name; or one for all that have the same, if they are many."""
    for fault in dict.fromkeys(faults.values()):
        names = [name for name in faults if faults[name] == fault]
        if len(names) > _MOST_NAMED_ALONE:
            yield f"each of {listed(names)} {fault}; check their statics, their clocks, and where they stand"
        else:
            yield from (f"receiver {name} {fault}; check its clock, and where it stands" for name in names)


def why_empty(pipeline: StreamingPipeline) -> str:
    """The likely reason why a pipeline found no event."""
    working = int(_is_used(pipeline).sum())
    needed = FEWEST_RECEIVERS if pipeline.locator else 1
    if working < needed:
        return f"{working} receivers are working, and an event needs {needed}"
    if pipeline.rejected:
        settings = "band, velocities and volume" if pipeline.locator else "band"
        return f"{pipeline.rejected} candidates did not hold up as events; if there are some, check the {settings}"
    low_hz, high_hz = pipeline.array.band_hz
    return f"nothing stood out of the noise between {low_hz:g} and {high_hz:g} Hz"


def summary_lines(recording: Recording, pipeline: StreamingPipeline) -> list[str]:
    """What was read and used. A pipeline whose work was done by workers knows only which channels there were."""
    names = np.array(pipeline.array.receivers.names)
    channels = pipeline.channels
    is_present = np.isin(np.arange(len(names)), channels.present_receivers)
    if pipeline.blocks:
        is_used = _is_used(pipeline)
        sampled_s = pipeline.health.simultaneous.max() / pipeline.aligner.grid_hz
        length = f"with {duration(sampled_s)} of samples"
    else:
        is_used = is_present
        length = duration((recording.end_ns - recording.start_ns) / NS)

    unused = {
        "health channels": recording.health_channels,
        "pressure channels": recording.pressure_channels | channels.pressure,
        "stations that the table lacks": channels.unknown_stations,
        "channels of a second sensor": channels.second_sensors,
        "channels of no known component": channels.unknown_components,
        "receivers with no data": names[~is_present].tolist(),
        "receivers with no usable samples": names[is_present & ~is_used].tolist(),
    }
    left_out = [f"files that are {reason} ({len(paths)})" for reason, paths in recording.left_out.items()]
    left_out += [f"{kind} ({listed(members)})" for kind, members in unused.items() if members]
    if recording.clashes:
        left_out.append(f"the later samples where {len(recording.clashes)} pairs of files overlap and differ")

    files = "1 file" if len(recording.paths) == 1 else f"{len(recording.paths)} files"
    return [
        f"read {files}: {iso(recording.start_ns)} to {iso(recording.end_ns)}, {length}",
        f"used {is_used.sum()} of {len(names)} receivers; left out: {'; '.join(left_out) or 'nothing'}",
    ]


def _is_used(pipeline: StreamingPipeline) -> np.ndarray:
    """Which receivers had usable samples at the same time as the others."""
    return pipeline.channels.table.receiver_maximum(pipeline.health.simultaneous > 0)


def _channel_warnings(pipeline: StreamingPipeline) -> Iterator[str]:
    health = pipeline.health
    has_frames = np.isin(np.arange(len(health.samples)), list(pipeline.channels.owners))
    has_samples = health.samples > 0
    faults = {
        "dead channels": has_frames & ~has_samples,
        "clipped channels": health.has_clipped,
        "channels with only the noise of their converter, so perhaps unplugged": has_samples & ~health.has_worked,
    }
    for fault, has_fault in faults.items():
        if has_fault.any():
            yield f"{fault}: {listed(health.table.labels(has_fault))}"


def _receiver_warnings(pipeline: StreamingPipeline) -> Iterator[str]:
    health = pipeline.health
    names = np.array(pipeline.array.receivers.names)
    samples = health.table.receiver_maximum(health.samples)
    simultaneous = health.table.receiver_maximum(health.simultaneous)
    is_apart = (samples > 0) & (simultaneous == 0)
    if simultaneous.any() and is_apart.any():
        yield f"receivers with no samples at the time of the others', so check their clocks: {listed(names[is_apart])}"

    shares = {name: count / simultaneous.max() for name, count in zip(names, simultaneous, strict=True) if count}
    intermittent = [f"{name} ({share:.0%})" for name, share in shares.items() if share < _LEAST_TIME_SHARE]
    if intermittent:
        yield f"receivers with samples for only part of the time: {listed(intermittent)}"
