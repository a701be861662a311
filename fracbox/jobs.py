"""A pipeline put to work on recorded files."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from calibration.checks import header_position_warnings, warn_of_implausible
from calibration.sitefile.load import load_site
from calibration.sitefile.stationxml.stations import during
from calibration.traveltimes.cache import site_tables
from edge.catalogue.causes import likely_cause
from edge.catalogue.records import BY_STACK, Event, Motion
from edge.catalogue.rows import Row, motion_row
from edge.cpu import spare_cores
from edge.inference.bundle import open_bundle
from edge.inference.executor import Runner
from edge.inference.pickers import load_pickers
from edge.processing.context import ProcessingContext, most_picked_receivers
from edge.processing.detection.neural.networks import DetectorChoice
from edge.processing.detection.picking.gather import Gather, make_gather, shown_receivers
from edge.processing.location.estimates import GRID
from edge.processing.location.neural.locators import load_neural_locators
from edge.processing.waveforms.receiver_groups import ReceiverFrames
from edge.processing.waveforms.record_section import ComputedArrivals, RecordSection, record_section
from edge.service.store.coverage import Coverage
from edge.site.array import Array
from edge.site.channel_map import SITE_FIX
from edge.site.site import Site
from edge.streaming.process_pool import ProcessPool
from edge.streaming.results import ProcessedBlock
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, Frame
from fracbox.job_summary import job_warnings, station_warnings, why_empty
from fracbox.no_site import Choices, array_without_site

log = logging.getLogger("fracbox")
_PICK_FIX = "give the endings of components 1, 2 and Z with --components, or choose some with --channels"
_LEAST_RATE = 3  # times the bottom of the band, below which a recording holds nothing of it
_RECEIVERS_NAMED = 5  # in a message


@dataclass
class Job:
    """A recording, and the pipeline that is to process it.

    Raises:
        RecordError: if the recording's channels or sample rate do not fit the pipeline.
    """

    pipeline: StreamingPipeline
    recording: Recording
    motions: dict[str, Row] = field(default_factory=dict)  # the last version of each strong motion, by its id
    coverage: Coverage = field(default_factory=Coverage)

    def __post_init__(self) -> None:
        channels = self.pipeline.channels
        fix = SITE_FIX if self.pipeline.locator else _PICK_FIX
        for warning in channels.check(self.recording.rates_hz, fix):
            log.warning("%s", warning)

        low_hz, high_hz = self.pipeline.array.band_hz
        rate_hz = max(self.recording.rates_hz.get(channel, 0) for channel in channels.owners.values())
        nyquist_hz = rate_hz / 2
        if rate_hz < _LEAST_RATE * low_hz:
            raise RecordError(
                f"a recording at {rate_hz:g} Hz holds nothing of the band {low_hz:g} to {high_hz:g} Hz; lower the band"
            )
        if nyquist_hz < high_hz:
            message = "the band reaches %g Hz, but a recording at %g Hz ends at %g Hz; a lower band would pick better"
            log.warning(message, high_hz, rate_hz, nyquist_hz)

    def events(self, report: Callable[[int], None] = lambda _: None) -> Iterator[Event]:
        """Process the recording, and then log its faults. `report` is told the time that has been reached."""
        found = 0
        outside = 0
        out_of_step: dict[str, str] = {}  # the fault of each such receiver
        for result in self.pipeline.process(self._batches(report)):
            if isinstance(result, Event):
                found += 1
                outside += "edge" in result.flags
                out_of_step |= self.pipeline.steps.station_faults()
                yield result
            elif isinstance(result, Motion):
                self.motions[result.motion_id] = motion_row(result)
            elif isinstance(result, ProcessedBlock):
                self.coverage.add(result.start_ns, result.end_ns, result.coverage)

        for warning in job_warnings(self.pipeline, found, outside):
            log.warning("%s", warning)
        for warning in station_warnings(out_of_step):
            log.warning("%s", warning)
        self.warn_of_motions()
        if not found:
            log.warning("no events: %s", why_empty(self.pipeline))

    def share_done(self, time_ns: int) -> float:
        """The share of the recording's span that lies before a time."""
        span_ns = max(self.recording.end_ns - self.recording.start_ns, 1)
        return (time_ns - self.recording.start_ns) / span_ns

    def warn_of_motions(self) -> None:
        """Log the strong motion that no event explains."""
        for row in self.motions.values():
            if row["state"] != "explained":
                message = "strong motion at %s, on %d receivers, that no event explains%s"
                log.warning(message, row["time"], row["receivers"], likely_cause(row))

    def _batches(self, report: Callable[[int], None]) -> Iterator[list[Frame]]:
        for frames in self.recording.batches(round(self.pipeline.block_s * NS)):
            yield frames
            report(frames[-1].start_ns)


def site_pipeline(
    site: Site,
    models: Path | None,
    backend: str,
    passes: int | None = None,
    locator: str = GRID,
    forking: ExitStack | None = None,
    detector: str = BY_STACK,
) -> StreamingPipeline:
    """A pipeline that locates the events in recorded files.

    Args:
        site: the array, the velocities and the settings.
        models: a bundle's folder; None for the default.
        backend: what runs the networks.
        passes: the Monte Carlo passes of each MD-Net; None for as many as settle the result.
        locator: which gives an event's position.
        forking: if given, a process pool uses the spare cores until this is closed. Otherwise threads do.
        detector: which scans a surface array.

    Raises:
        FracboxError: if the bundle, the back end or the site's tables cannot be used.
    """
    bundle = open_bundle(models)
    tables = site_tables(site)
    pickers = load_pickers(bundle, backend, most_picked_receivers(site, bundle))
    neural_locators = load_neural_locators(bundle, site, tables, pickers.backend, locator)
    context = ProcessingContext.at_site(site, tables, pickers, neural_locators, DetectorChoice(detector, bundle))
    return _file_pipeline(context, passes, forking)


def locating_job(
    site_path: Path,
    records: Sequence[Path],
    models: Path | None,
    backend: str,
    passes: int | None = None,
    locator: str = GRID,
    forking: ExitStack | None = None,
    detector: str = BY_STACK,
) -> Job:
    """The job of `fracbox process`, on a site file and on recorded files or folders.

    Its other arguments are those of `site_pipeline`.

    Raises:
        FracboxError: if the site, the recordings or the models cannot be used.
    """
    site = load_site(site_path)
    recording = Recording(records, site.reading)
    site = during(site, recording.start_ns, recording.end_ns)
    site = replace(site, recorded_channels=recording.channels)
    warn_of_implausible(site)
    for warning in header_position_warnings(site, recording):
        log.warning("%s", warning)
    return Job(site_pipeline(site, models, backend, passes, locator, forking, detector), recording)


def picking_job(
    records: Sequence[Path],
    choices: Choices,
    models: Path | None,
    backend: str,
    passes: int | None = None,
    forking: ExitStack | None = None,
) -> Job:
    """The job of `fracbox pick`, on recorded files or folders, with `choices` in place of a site file.

    Its other arguments are those of `site_pipeline`.

    Raises:
        FracboxError: if the recordings, the choices or the models cannot be used.
    """
    recording = Recording(records, choices.reading)
    array = array_without_site(recording, choices)
    pickers = load_pickers(open_bundle(models), backend, len(array.receivers.names))
    pipeline = _file_pipeline(ProcessingContext(array, pickers), passes, forking)
    return Job(pipeline, recording)


def event_gather(
    event: Event, records: Sequence[Path], site: Site | None, band_hz: tuple[float, float] | None, models: Path | None
) -> tuple[tuple[str, ...], Gather]:
    """An event's gather, and the names of the receivers in it. Of a large array those are only some.

    Args:
        event: gives the picks.
        records: files or folders that hold its waveforms.
        site: gives the array; with none, the recording does.
        band_hz: of the filter, if there is no site.
        models: a bundle's folder; None for the default.

    Raises:
        FracboxError: if the recordings cannot be read, or hold none of the event's receivers.
    """
    recording = Recording(records, site.reading if site else None)
    array = Array.of_site(site) if site else array_without_site(recording, Choices(band_hz))
    names = array.receivers.names
    if set(names).isdisjoint(pick.station for pick in event.picks):
        some = ", ".join(names[:_RECEIVERS_NAMED])
        raise RecordError(f"event {event.event_id} has no pick on {some} or the other receivers; give its --site")
    chosen = shown_receivers(event, names)
    traces = ReceiverFrames(recording.window(*array.span_ns(event.picks)), array).traces(chosen)
    shown_names = tuple(names[receiver] for receiver in chosen)
    pickers = load_pickers(open_bundle(models), "cpu")
    return shown_names, make_gather(event, shown_names, traces, pickers)


def event_section(event: Event, records: Sequence[Path], site: Site) -> RecordSection:
    """An event's record section, which needs no picks and no network.

    Args:
        event: a located one.
        records: files or folders that hold its waveforms.
        site: gives the array and the traveltimes.

    Raises:
        FracboxError: if the recordings cannot be read, or hold none of the site's receivers at that time.
    """
    site = during(site, event.time_ns, event.time_ns + NS)
    array = Array.of_site(site)
    arrivals = ComputedArrivals.of(event, array, site_tables(site).trace)
    frames = Recording(records, site.reading).window(*arrivals.span_ns(array))
    return record_section(ReceiverFrames(frames, array), array, arrivals)


def _file_pipeline(context: ProcessingContext, passes: int | None, forking: ExitStack | None) -> StreamingPipeline:
    """With a process pool on the spare cores, if it may fork and has no GPU."""
    if forking is None or context.pickers.backend != "cpu" or not spare_cores():
        return StreamingPipeline(context, passes=passes)
    runners: list[Runner] = [context.pickers.scanner, *context.pickers.members, context.characteriser]
    pool = forking.enter_context(closing(ProcessPool(runners, spare_cores())))
    return StreamingPipeline(context, passes=passes, executor=pool)
