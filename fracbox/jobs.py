"""A pipeline put to work on recorded files."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path

from pydantic import ValidationError

from calibration.checks import header_position_warnings, warn_of_implausible
from calibration.sitefile.load import load_site
from calibration.sitefile.stationxml.stations import during
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, motion_row
from edge.cpu import spare_cores
from edge.inference.bundle import open_bundle
from edge.inference.executor import Runner
from edge.inference.pickers import load_pickers
from edge.processing.context import ProcessingContext
from edge.processing.detection.picking.gather import Gather, make_gather
from edge.processing.location.estimates import GRID
from edge.processing.location.neural.locators import load_neural_locators
from edge.processing.waveforms.excerpt import read_traces
from edge.service.store.coverage import Coverage
from edge.site.array import Array, default_band
from edge.site.channel_map import SITE_FIX
from edge.site.channels import best_sensors, listed, receiver_names
from edge.site.settings import Sensor, Signal
from edge.site.site import Receivers, Site
from edge.streaming.process_pool import ProcessPool
from edge.streaming.results import ProcessedBlock
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Reading
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import MAX_CHANNELS, NS, Frame
from fracbox.job_summary import faults, why_empty

log = logging.getLogger("fracbox")
_PICK_MEND = "give the endings of components 1, 2 and Z with --components, or choose some with --channels"


@dataclass
class Job:
    """Raises RecordError if the recording does not fit the pipeline."""

    pipeline: StreamingPipeline
    recording: Recording
    motions: dict[str, Row] = field(default_factory=dict)  # the last word on each strong motion, by its id
    coverage: Coverage = field(default_factory=Coverage)

    def __post_init__(self) -> None:
        channels, (low, high) = self.pipeline.channels, self.pipeline.array.band_hz
        for warning in channels.check(self.recording.rates_hz, SITE_FIX if self.pipeline.locator else _PICK_MEND):
            log.warning("%s", warning)
        rate = max(self.recording.rates_hz.get(channel, 0) for channel in channels.owners.values())
        if rate < 3 * low:
            raise RecordError(
                f"a recording at {rate:g} Hz holds nothing of the band {low:g} to {high:g} Hz; lower the band"
            )
        if rate < 2 * high:
            log.warning(
                "the band reaches %g Hz, but a recording at %g Hz ends at %g Hz; a lower band would pick better",
                high,
                rate,
                rate / 2,
            )

    def events(self, report: Callable[[int], None] = lambda _: None) -> Iterator[Event]:
        """Run. `report` is told the time that has been reached."""
        found, outside, array, out_of_step = 0, 0, self.pipeline.array, dict[str, str]()
        for event in self._run(report):
            found, outside = found + 1, outside + ("edge" in event.flags)
            out_of_step |= self.pipeline.steps.detector.station_qc.faults(array.receivers.names, array.rate_hz)
            yield event
        for fault in faults(self.pipeline, found, outside):
            log.warning("%s", fault)
        for name, fault in out_of_step.items():
            log.warning("receiver %s %s; check its clock, and where it stands", name, fault)
        self.warn_of_motions()
        if not found:
            log.warning("no events: %s", why_empty(self.pipeline))

    def share_done(self, time_ns: int) -> float:
        """Of the recording's span, when a time has been reached."""
        return (time_ns - self.recording.start_ns) / max(self.recording.end_ns - self.recording.start_ns, 1)

    def warn_of_motions(self) -> None:
        """Name the strong motion that no event explains."""
        for motion in (row for row in self.motions.values() if row["state"] != "explained"):
            log.warning(
                "strong motion at %s, on %d receivers, that no event explains", motion["time"], motion["receivers"]
            )

    def _run(self, report: Callable[[int], None]) -> Iterator[Event]:
        def batches() -> Iterator[list[Frame]]:
            for frames in self.recording.batches(round(self.pipeline.block_s * NS)):
                yield frames
                report(frames[-1].start_ns)

        for result in self.pipeline.process(batches()):
            if isinstance(result, Event):
                yield result
            elif isinstance(result, Motion):
                self.motions[result.motion_id] = motion_row(result)
            elif isinstance(result, ProcessedBlock):
                self.coverage.add(result.start_ns, result.end_ns, result.coverage)


def _file_pipeline(context: ProcessingContext, passes: int | None, forking: ExitStack | None) -> StreamingPipeline:
    """With a process pool on the spare cores, if it may fork and has no GPU."""
    if forking is None or context.pickers.backend != "cpu" or not spare_cores():
        return StreamingPipeline(context, passes=passes)
    runners: list[Runner] = [context.pickers.scanner, *context.pickers.members, context.characteriser]
    pool = forking.enter_context(closing(ProcessPool(runners, spare_cores())))
    return StreamingPipeline(context, passes=passes, executor=pool)


def site_pipeline(
    site: Site,
    models: Path | None,
    backend: str,
    passes: int | None = None,
    locator: str = GRID,
    forking: ExitStack | None = None,
) -> StreamingPipeline:
    """For recorded files. With `forking`, processes help it until that is closed. Raises FracboxError."""
    bundle, tables = open_bundle(models), site_tables(site)
    pickers = load_pickers(bundle, backend, len(site.receivers.names))
    neural_locators = load_neural_locators(bundle, site, tables, pickers.backend, locator)
    return _file_pipeline(ProcessingContext.at_site(site, tables, pickers, neural_locators), passes, forking)


def locating_job(
    site_path: Path,
    records: Sequence[Path],
    models: Path | None,
    backend: str,
    passes: int | None = None,
    locator: str = GRID,
    forking: ExitStack | None = None,
) -> Job:
    """Raises FracboxError."""
    site = load_site(site_path)
    recording = Recording(records, site.reading)
    site = during(site, recording.start_ns, recording.end_ns)
    site = replace(site, recorded_channels=recording.channels)
    warn_of_implausible(site)
    for warning in header_position_warnings(site, recording):
        log.warning("%s", warning)
    return Job(site_pipeline(site, models, backend, passes, locator, forking), recording)


def checked_band(band_hz: tuple[float, float]) -> tuple[float, float]:
    """Raises RecordError unless a site file could have this band."""
    try:
        return Signal(band_hz=band_hz).band_hz
    except ValidationError as error:
        raise RecordError(f"--band: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from error


@dataclass(frozen=True)
class Choices:
    """What stands in for a site file when there is none."""

    band_hz: tuple[float, float] | None = None
    channels: str | None = None  # patterns, separated by commas
    sensor: Sensor = field(default_factory=Sensor)
    reading: Reading = field(default_factory=lambda: Reading(by_flags=True))


def _keep_one_sensor(recording: Recording, choices: Choices) -> None:
    if choices.channels:
        patterns = [pattern.strip() for pattern in choices.channels.split(",")]
        chosen = {c for c in recording.rates_hz if any(fnmatch(name, p) for p in patterns for name in (c.code, str(c)))}
        if not chosen:
            raise RecordError(f"--channels {choices.channels}: none of {listed(recording.rates_hz)} matches")
        recording.keep(chosen)
    best = best_sensors(recording.rates_hz, choices.sensor)
    if spare := {channel.code for channel in set(recording.rates_hz) - best}:
        example = min(spare)[:-1]
        log.warning(
            "channels of a second sensor are left out: %s; --channels '%s?' chooses them", listed(spare), example
        )
        recording.keep(best)


def array_without_site(recording: Recording, choices: Choices) -> Array:
    """Receivers in name order. The recording is left with one sensor for each. Raises RecordError."""
    _keep_one_sensor(recording, choices)
    band_hz = checked_band(choices.band_hz or default_band(max(recording.rates_hz.values())))
    names = receiver_names(recording.rates_hz)
    if 3 * len(names) > MAX_CHANNELS:
        raise RecordError(f"the recording has {len(names)} receivers, and the limit is {MAX_CHANNELS // 3}")
    return Array(Receivers.vertical(names), band_hz, choices.sensor, recorded_channels=recording.channels)


def picking_job(
    records: Sequence[Path],
    choices: Choices,
    models: Path | None,
    backend: str,
    passes: int | None = None,
    forking: ExitStack | None = None,
) -> Job:
    """Raises FracboxError."""
    recording = Recording(records, choices.reading)
    array = array_without_site(recording, choices)
    pickers = load_pickers(open_bundle(models), backend, len(array.receivers.names))
    return Job(_file_pipeline(ProcessingContext(array, pickers), passes, forking), recording)


def event_gather(
    event: Event, records: Sequence[Path], site: Site | None, band_hz: tuple[float, float] | None, models: Path | None
) -> tuple[tuple[str, ...], Gather]:
    """The receivers' names, and an event's gather. Raises FracboxError."""
    recording = Recording(records, site.reading if site else None)
    array = Array.of_site(site) if site else array_without_site(recording, Choices(band_hz))
    names = array.receivers.names
    if not any(pick.station in names for pick in event.picks):
        raise RecordError(
            f"event {event.event_id} has no pick on {', '.join(names[:5])} or the other receivers; give its --site"
        )
    traces = read_traces(recording, array, *array.span_ns(event.picks))
    return names, make_gather(event, names, traces, load_pickers(open_bundle(models), "cpu"))
