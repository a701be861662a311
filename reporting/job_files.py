"""Reading a job's data from a catalogue and the crew's files: the site, the well, the stages and the pump curves."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from calibration.sitefile.load import load_site
from calibration.sitefile.survey import read_survey
from calibration.sitefile.table import LENGTH, Column, Table
from calibration.sitefile.treatment import Bore, read_stages
from edge.catalogue.records import Event
from edge.catalogue.rows import Row
from edge.service.operator.commands import ACTION_KEY
from edge.service.state import ACTIONS, HISTORY
from edge.service.store.coverage import COVERAGE_FILE
from edge.service.store.history import read_history
from edge.service.store.reading import newest_versions
from edge.site.outline import outline
from edge.site.site import Site
from firmware_bridge.errors import SiteError
from reporting.exchange.reading import read_catalogue, read_motions
from reporting.pumps.clock import Clock, of_another_job
from reporting.pumps.curves import Pumps
from reporting.pumps.files import clock_warnings, read_pumps
from reporting.stages.cloud import Cloud
from reporting.stages.history import Period, periods_of
from reporting.stages.job_data import JobData
from reporting.stages.layout import Layout
from reporting.stages.timetable import timetable_warnings
from reporting.table_warnings import table_warnings

log = logging.getLogger("fracbox")
_COVERAGE_COLUMNS = {"start": Column("start"), "end": Column("end"), "coverage": Column("coverage", {})}
_TABLE_SUFFIXES = (".csv", ".txt", ".tsv", ".xlsx")


@dataclass(frozen=True)
class JobFiles:
    """The files that may go with a catalogue."""

    site: Path | None = None
    well: Path | None = None  # the treatment well's deviation survey
    wellhead: tuple[float, float, float] = (0.0, 0.0, 0.0)  # where that survey begins, in metres
    perforations: Path | None = None
    stages: Path | None = None
    pumps: Sequence[Path] = ()  # files, or folders of them
    clock: Clock = field(default_factory=Clock)  # of the pump files


def _read_periods(folder: Path) -> list[Period]:
    """From a results folder's `coverage.csv`, or else from a box's history. Raises FracboxError."""
    if not (folder / COVERAGE_FILE).is_file():
        return periods_of(read_history(folder / HISTORY))
    table = Table(folder / COVERAGE_FILE, _COVERAGE_COLUMNS, may_be_empty=True)
    starts_ns = table.times("start")
    ends_ns = table.times("end")
    shares = table.numbers("coverage").tolist()
    return [
        Period(start_ns or 0, end_ns or 0, coverage=share)
        for start_ns, end_ns, share in zip(starts_ns, ends_ns, shares, strict=True)
    ]


def _read_actions(folder: Path) -> list[Row]:
    """Those of operators, which only a box's state folder has. Raises StateError."""
    path = folder / ACTIONS
    return list(newest_versions(path, key=ACTION_KEY)) if path.is_file() else []


def _job_name(catalogue: Path, events: Sequence[Event]) -> str:
    """The events' site, or else the name of the table or of its folder."""
    for event in events:
        if event.annotations.site:
            return event.annotations.site
    if catalogue.is_dir():
        return catalogue.resolve().name
    return catalogue.parent.resolve().name if catalogue.stem == "events" else catalogue.stem


def read_job_data(catalogue: Path, with_picks: bool = True) -> JobData:
    """A catalogue's events, with the strong motions, the history and the operators' actions that are kept beside it.

    Args:
        catalogue: a results folder, a box's state folder or any program's table of events.
        with_picks: whether the events get their picks.

    Raises:
        FracboxError: if a file cannot be read.
    """
    folder = catalogue if catalogue.is_dir() else catalogue.parent
    with table_warnings() as warnings:
        events = read_catalogue(catalogue, with_picks)
        motions = read_motions(catalogue)
        periods = _read_periods(folder)
    actions = _read_actions(folder)
    source = f"{catalogue.resolve().name}: {len(events):,} events."
    name = _job_name(catalogue, events)
    return JobData(name, events, motions=motions, periods=periods, actions=actions, sources=[source], warnings=warnings)


def _read_bore(files: JobFiles, site: Site | None, default_unit_m: float) -> Bore | None:
    """The well along which the tables of stages are measured. Raises SiteError."""
    if files.well:
        anchor = site.settings.anchor if site else None
        survey = read_survey(files.well, default_unit_m, anchor=anchor)
        return Bore(files.well.stem, survey, files.wellhead)
    if files.perforations:
        raise SiteError(f"{files.perforations}: measured depths need the well's survey; give it with --well")
    return None


def _read_layout(files: JobFiles, site: Site | None) -> Layout:
    """That of the site file, with the well and the stages of the other files. Raises SiteError."""
    default_unit_m = LENGTH[site.settings.length_unit] if site else 1.0
    bore = _read_bore(files, site, default_unit_m)
    stages = []
    for path in filter(None, (files.perforations, files.stages)):
        stages += read_stages(path, bore, default_unit_m)
    wells = {bore.name: bore.path()} if bore else {}
    layout = Layout(wells, stages=tuple(stages))
    if site is None:
        return layout
    return Layout.of_outline(outline(site).model_dump()) | layout


def _pump_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the tables in it."""
    files = []
    for path in paths:
        if path.is_dir():
            files += sorted(file for file in path.iterdir() if file.suffix.lower() in _TABLE_SUFFIXES)
        else:
            files.append(path)
    return files


def _read_pumps(files: JobFiles, events_ns: np.ndarray, about_ns: int | None) -> tuple[Pumps, list[str]]:
    """The curves of all pump files but those of another job, and how each was read. Raises SiteError."""
    job_times_ns = events_ns if about_ns is None else np.array([about_ns])
    curves = []
    sources = []
    for path in _pump_files(files.pumps):
        pumps, notes = read_pumps(path, files.clock, job_times_ns)
        if reason := of_another_job(pumps.time_ns, events_ns):
            log.warning("%s is left out: %s", path, reason)
        else:
            curves.append(pumps)
            sources += notes
    return Pumps.joined(curves), sources


def with_files(job: JobData, files: JobFiles, about_ns: int | None = None) -> JobData:
    """A job's data with the site, the well, the stages and the pump curves of some files added.

    Args:
        job: what is known so far. Its events settle the order of day and month in the pump files.
        files: to read.
        about_ns: a time of the job, which settles that order where there are no events yet.

    Raises:
        FracboxError: if a file cannot be read.
    """
    site = load_site(files.site) if files.site else None
    events_ns = Cloud.of(job.events).time_ns
    with table_warnings() as warnings:
        pumps, pump_sources = _read_pumps(files, events_ns, about_ns)
        layout = _read_layout(files, site)
    paths = {"site": files.site, "survey": files.well, "perforations": files.perforations, "stages": files.stages}
    sources = [f"{path.name}: the {content}." for content, path in paths.items() if path]
    return replace(
        job,
        name=site.settings.name if site else job.name,
        layout=job.layout | layout,
        pumps=Pumps.joined([pumps, job.pumps]),
        thresholds=site.settings.traffic_light.model_dump() if site else job.thresholds,
        sources=[*job.sources, *sources, *pump_sources],
        warnings=[*job.warnings, *warnings, *clock_warnings(pumps, files.clock, events_ns)],
    )


def with_stage_warnings(job: JobData) -> JobData:
    """With warnings of stages that seem to be missing. No more stages, pumps or events may be added afterwards."""
    warnings = timetable_warnings(job.layout.stages, job.pumps, Cloud.of(job.events))
    return replace(job, warnings=[*job.warnings, *warnings])


def complete_job_data(job: JobData, files: JobFiles) -> JobData:
    """For a report: `with_files`, and then `with_stage_warnings`. Raises FracboxError."""
    return with_stage_warnings(with_files(job, files))
