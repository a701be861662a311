"""All that a report or the page is told of a job, gathered from a crew's files."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from calibration.sitefile.load import load_site
from calibration.sitefile.survey import read_survey
from calibration.sitefile.table import LENGTH, Column, Table
from calibration.sitefile.treatment import Bore, read_stages
from edge.catalogue.records import Event
from edge.catalogue.rows import Row, motion_row, unrounded_event_row
from edge.service.state import HISTORY
from edge.service.store.history import read_history
from edge.site.outline import outline
from edge.site.site import Site
from firmware_bridge.errors import SiteError
from reporting.exchange.reading import read_catalogue, read_motions
from reporting.pumps.clock import Clock, of_another_job
from reporting.pumps.curves import Pumps
from reporting.pumps.files import clock_doubts, read_pumps
from reporting.stages.cloud import Cloud
from reporting.stages.layout import Layout
from reporting.stages.record import Spell, spells_of
from reporting.stages.study import Dossier
from reporting.stages.timetable import timetable_warnings

log = logging.getLogger("fracbox")
_COVERAGE = {"start": Column("start"), "end": Column("end"), "coverage": Column("coverage", {})}


@dataclass(frozen=True)
class Papers:
    """The files that may go with a catalogue."""

    site: Path | None = None
    well: Path | None = None  # a survey
    wellhead: tuple[float, float, float] = (0.0, 0.0, 0.0)  # in metres
    perforations: Path | None = None
    stages: Path | None = None
    pumps: Sequence[Path] = ()
    clock: Clock = field(default_factory=Clock)


def _spells(folder: Path) -> list[Spell]:
    """A box keeps its history, and `process` writes when it had samples. Raises FracboxError."""
    if not (folder / "coverage.csv").is_file():
        return spells_of(read_history(folder / HISTORY))
    table = Table(folder / "coverage.csv", _COVERAGE, may_be_empty=True)
    rows = zip(table.times("start"), table.times("end"), table.numbers("coverage").tolist(), strict=True)
    return [Spell(start_ns or 0, end_ns or 0, coverage=share) for start_ns, end_ns, share in rows]


def _row(event: Event) -> Row:
    by = event.annotations.reviewers
    return unrounded_event_row(event) | asdict(event.annotations) | ({"review": {"by": by}} if by else {})


def read_dossier(catalogue: Path, with_picks: bool = True) -> Dossier:
    """From a results folder, a box's state folder or any program's table of events. Raises FracboxError."""
    folder = catalogue if catalogue.is_dir() else catalogue.parent
    with table_warnings() as warnings:
        events, motions, spells = (
            list(map(_row, read_catalogue(catalogue, with_picks))),
            list(map(motion_row, read_motions(catalogue))),
            _spells(folder),
        )
    usual_name = catalogue.is_dir() or catalogue.stem == "events"
    name = next(
        (row["site"] for row in events if row.get("site")), folder.resolve().name if usual_name else catalogue.stem
    )
    source = f"{catalogue.resolve().name}: {len(events):,} events."
    return Dossier(name, events, motions=motions, spells=spells, sources=[source], doubts=warnings)


def _bore(papers: Papers, site: Site | None, bare_m: float) -> Bore | None:
    """The well that the tables of stages are measured along. Raises SiteError."""
    if papers.well:
        survey = read_survey(papers.well, bare_m, anchor=site.settings.anchor if site else None)
        return Bore(papers.well.stem, survey, papers.wellhead)
    if papers.perforations:
        raise SiteError(f"{papers.perforations}: measured depths need the well's survey; give it with --well")
    return None


def _layout(papers: Papers, site: Site | None) -> Layout:
    """Raises SiteError."""
    bare_m = LENGTH[site.settings.length_unit] if site else 1.0
    bore = _bore(papers, site, bare_m)
    stages = [
        stage for path in (papers.perforations, papers.stages) if path for stage in read_stages(path, bore, bare_m)
    ]
    given = Layout({bore.name: bore.path()} if bore else {}, stages=tuple(stages))
    return Layout.of_outline(outline(site).model_dump()) | given if site else given


def _pump_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the tables in it."""
    tables = (".csv", ".txt", ".tsv", ".xlsx")
    listed = [
        sorted(p for p in path.iterdir() if p.suffix.lower() in tables) if path.is_dir() else [path] for path in paths
    ]
    return [path for its in listed for path in its]


@contextmanager
def table_warnings() -> Iterator[list[str]]:
    """Yields a list that takes, in place of the log, the warnings of the tables that this thread reads meanwhile."""
    warnings: list[str] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if record.thread != thread or record.levelno != logging.WARNING or not isinstance(record.args, tuple):
            return True
        names = tuple(value.name if isinstance(value, Path) else value for value in record.args)
        warnings.append(f"{record.msg % names}.")
        return False

    log.addFilter(divert)
    try:
        yield warnings
    finally:
        log.removeFilter(divert)


def _pumps(papers: Papers, events_ns: np.ndarray, about_ns: int | None) -> tuple[Pumps, list[str]]:
    """The curves of all pump files but those of another job, and how each was read. Raises SiteError."""
    kept, notes = [], []
    for path in _pump_files(papers.pumps):
        pumps, its_notes = read_pumps(path, papers.clock, events_ns if about_ns is None else np.array([about_ns]))
        if reason := of_another_job(pumps.time_ns, events_ns):
            log.warning("%s is left out: %s", path, reason)
        else:
            kept.append(pumps)
            notes += its_notes
    return Pumps.joined(kept), notes


def with_files(dossier: Dossier, papers: Papers, about_ns: int | None = None) -> Dossier:
    """With the site, the well, the stages and the pumps that the files add. Raises FracboxError.

    `about_ns` is a time of the job, which stands in for the events where there are none yet.
    """
    site = load_site(papers.site) if papers.site else None
    events_ns = Cloud.of(dossier.events).time_ns
    with table_warnings() as warnings:
        pumps, notes = _pumps(papers, events_ns, about_ns)
        layout = _layout(papers, site)
    files = {"site": papers.site, "survey": papers.well, "perforations": papers.perforations, "stages": papers.stages}
    sources = [f"{path.name}: the {what}." for what, path in files.items() if path]
    return replace(
        dossier,
        name=site.settings.name if site else dossier.name,
        layout=dossier.layout | layout,
        pumps=Pumps.joined([pumps, dossier.pumps]),
        thresholds=site.settings.traffic_light.model_dump() if site else dossier.thresholds,
        sources=[*dossier.sources, *sources, *notes],
        doubts=[*dossier.doubts, *warnings, *clock_doubts(pumps, papers.clock, events_ns)],
    )


def with_stage_warnings(dossier: Dossier) -> Dossier:
    """For a dossier to which no more stages, pumps or events will be added."""
    warnings = timetable_warnings(dossier.layout.stages, dossier.pumps, Cloud.of(dossier.events))
    return replace(dossier, doubts=[*dossier.doubts, *warnings])


def with_papers(dossier: Dossier, papers: Papers) -> Dossier:
    """Complete, for a report: with the files, and the warnings about the stages. Raises FracboxError."""
    return with_stage_warnings(with_files(dossier, papers))
