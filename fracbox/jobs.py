"""A pipeline put to work on recorded files."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import ValidationError

from calibration.doubts import misplaced, uncalibrated
from calibration.sitefile.load import load_site
from calibration.sitefile.stationxml.stations import during
from calibration.traveltimes.cache import site_tables
from edge.events import Event
from edge.inference.bundle import Bundle, open_bundle
from edge.inference.forks import Forks
from edge.inference.pickers import Pickers, load_pickers
from edge.inference.workers import spare_cores
from edge.pipeline import Pipeline
from edge.rows import Row, motion_row
from edge.site.array import Array, default_band
from edge.site.channels import listed, receiver_names
from edge.site.settings import Signal
from edge.site.site import Receivers, Site
from edge.stages.association.tracking import TrackAssociator
from edge.stages.conditioning.excerpt import condition
from edge.stages.location.networks.panel import GRID, load_panel
from edge.stages.picking.gather import Gather, make_gather
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import MAX_CHANNELS, NS, Frame

log = logging.getLogger("fracbox")


@dataclass
class Job:
    """Raises RecordError if the recording does not fit the pipeline."""

    pipeline: Pipeline
    recording: Recording
    motions: dict[str, Row] = field(default_factory=dict)  # the last word on each strong motion, by its id
    _out_of_step: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.pipeline.on_motion = lambda motion: self.motions.update({motion.motion_id: motion_row(motion)})
        channels, (low, high) = self.pipeline.channels, self.pipeline.array.band_hz
        for warning in channels.check(self.recording.rates_hz):
            log.warning("%s", warning)
        rate = max(self.recording.rates_hz[channel] for channel in channels.owners.values())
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
        found, array = 0, self.pipeline.array
        for event in self._run(report):
            found += 1
            self._out_of_step |= self.pipeline.roll.faults(array.receivers.names, array.rate_hz)
            yield event
        health = self.pipeline.health
        delivered = [row in self.pipeline.channels.owners for row in range(len(health.samples))]
        for kind, mask in (("dead", (health.samples == 0) & delivered), ("clipped", health.ever_clipped)):
            if names := health.named(mask):
                log.warning("%s channels: %s", kind, ", ".join(names))
        if names := health.named((health.samples > 0) & ~health.ever_heard):
            log.warning("channels with only the noise of their converter, so perhaps unplugged: %s", listed(names))
        for name, fault in self._out_of_step.items():
            log.warning("receiver %s %s; check its clock, and its row in the receiver table", name, fault)
        if self.pipeline.locator:
            for warning in uncalibrated(self.pipeline.locator.site, health.unusable):
                log.warning("%s", warning)
        self.warn_of_motions()
        if not found:
            log.warning("no events: %s", self._why_none())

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

        return self.pipeline.process(batches())

    def _why_none(self) -> str:
        pipeline = self.pipeline
        working = int(pipeline.health.samples.reshape(-1, 3).any(axis=1).sum())
        if working < (3 if pipeline.locator else 1):
            return f"blind, with {working} working receivers"
        if pipeline.rejected:
            return (
                f"{pipeline.rejected} candidates did not hold up as events; if there are some, check the band"
                + ", velocities and volume" * bool(pipeline.locator)
            )
        return "nothing stood out of the noise between {:g} and {:g} Hz".format(*pipeline.array.band_hz)


def _pickers(bundle: Bundle, backend: str, receivers: int, forking: ExitStack | None) -> Pickers:
    pickers = load_pickers(bundle, backend, receivers)
    if forking is None or pickers.backend != "cpu" or not spare_cores():
        return pickers
    helpers = forking.enter_context(closing(Forks([pickers.scanner, *pickers.members], spare_cores())))
    return replace(pickers, helpers=helpers)


def site_pipeline(
    site: Site,
    models: Path | None,
    backend: str,
    passes: int | None = None,
    locator: str = GRID,
    forking: ExitStack | None = None,
) -> Pipeline:
    """For recorded files. With `forking`, processes help it until that is closed. Raises FracboxError."""
    bundle, tables = open_bundle(models), site_tables(site)
    pickers = _pickers(bundle, backend, len(site.receivers.names), forking)
    panel = load_panel(bundle, site, tables, pickers.backend, locator)
    return Pipeline.at_site(site, tables, pickers, passes=passes, panel=panel)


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
    recording = Recording(records, len(site.receivers.names))
    site = during(site, recording.start_ns, recording.end_ns)
    for warning in misplaced(site, recording):
        log.warning("%s", warning)
    return Job(site_pipeline(site, models, backend, passes, locator, forking), recording)


def checked_band(band_hz: tuple[float, float]) -> tuple[float, float]:
    """Raises RecordError unless a site file could have this band."""
    try:
        return Signal(band_hz=band_hz).band_hz
    except ValidationError as error:
        raise RecordError(f"--band: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from error


def array_without_site(recording: Recording, band_hz: tuple[float, float] | None) -> Array:
    """Receivers in name order. Raises RecordError."""
    band_hz = checked_band(band_hz or default_band(max(recording.rates_hz.values())))
    names = receiver_names(recording.rates_hz)
    if 3 * len(names) > MAX_CHANNELS:
        raise RecordError(f"the recording has {len(names)} receivers, and the limit is {MAX_CHANNELS // 3}")
    return Array(Receivers.upright(names), band_hz)


def picking_job(
    records: Sequence[Path],
    band_hz: tuple[float, float] | None,
    models: Path | None,
    backend: str,
    passes: int | None = None,
    forking: ExitStack | None = None,
) -> Job:
    """Raises FracboxError."""
    recording = Recording(records)
    array = array_without_site(recording, band_hz)
    pickers = _pickers(open_bundle(models), backend, len(array.receivers.names), forking)
    return Job(Pipeline(array, TrackAssociator(), None, pickers, passes=passes), recording)


def event_gather(
    row: Row, records: Sequence[Path], site: Site | None, band_hz: tuple[float, float] | None, models: Path | None
) -> tuple[tuple[str, ...], Gather]:
    """The receivers' names, and an event's gather. Raises FracboxError."""
    recording = Recording(records, len(site.receivers.names) if site else None)
    array = Array.of_site(site) if site else array_without_site(recording, band_hz)
    ((_, frames),) = recording.excerpts([array.span_ns(row["picks"])])
    names = array.receivers.names
    if not any(pick["station"] in names for pick in row["picks"]):
        raise RecordError(
            f"event {row['event_id']} has no pick on {', '.join(names[:5])} or the other receivers; give its --site"
        )
    return names, make_gather(row, names, condition(frames, array), load_pickers(open_bundle(models), "cpu"))
