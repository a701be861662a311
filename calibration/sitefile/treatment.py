"""A treatment well's path, its perforations and the times of its stages."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from calibration.sitefile.survey import MEASURED_DEPTH, Survey, survey_of
from calibration.sitefile.table import LENGTH, Column, Table
from edge.site.settings import Settings
from edge.site.treatment import MAX_PERFORATIONS, MAX_STAGES, Stage
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import iso

_PATH_POINTS = 200
_NUMBERED = re.compile(r"(.*?\s)??(?:stage|stg\.?)?[\s_#-]*0*(\d+)(?:\.0|([a-z]))?", re.IGNORECASE)
Times = list[int | None]  # a column of a table, in nanoseconds from 1970; None where it is empty


def _depth_column(*words: str) -> Column:
    forms = ("{}", "{}md", "md{}", "{}depth", "{}perf", "perf{}", "{}perfmd", "perf{}md", "{}shot", "{}perforation")
    return Column(" ".join(form.format(word) for word in words for form in forms), LENGTH, large=True)


_COLUMNS = {
    "stage": Column("stage stagename stagenumber stageno stagenum stageid stg fracstage name"),
    "md": Column(f"{MEASURED_DEPTH.names} depth perfmd perfdepth clustermd clusterdepth", LENGTH, large=True),
    "top": _depth_column("top"),
    "bottom": _depth_column("bottom", "base", "btm", "bot"),
    "start": Column("start starttime startutc starttimeutc startdate startdatetime begin time"),
    "end": Column("end endtime endutc endtimeutc enddate enddatetime stop stoptime"),
}


@dataclass(frozen=True)
class Bore:
    """A well in the site's coordinates."""

    name: str
    survey: Survey
    head_m: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def at(self, md_m: np.ndarray) -> np.ndarray:
        """The positions (points, 3) of measured depths."""
        return self.survey.at(md_m)[0] + self.head_m

    def path(self) -> np.ndarray:
        """Positions (points, 3) from its head to its toe, for drawing."""
        return self.at(np.linspace(0, self.survey.md_m[-1], _PATH_POINTS))


@lru_cache(maxsize=MAX_STAGES)  # every live reading of the pumps names its stage
def stage_key(name: str) -> str:
    """What two names of one stage have in common: `Stage 09`, `9.0` and `9` are the same.

    So are `Stage 9A` and `9a`, and after a well's name, `3H Stage 9` and `3H 9`.
    """
    if not (found := _NUMBERED.fullmatch(name.strip())):
        return name
    well, number, letter = found.groups("")
    return f"{well.strip()} {number}{letter.lower()}".lstrip()


def merged(stages: Iterable[Stage]) -> list[Stage]:
    """One for each name, with the perforations of all its entries, and the times of the last that has any."""
    by_key: dict[str, Stage] = {}
    for stage in stages:
        known = by_key.get(stage_key(stage.name), stage)
        timed = stage if stage.start else known
        by_key[stage_key(stage.name)] = Stage(
            name=known.name,
            well=known.well or stage.well,
            perforations=tuple(dict.fromkeys(known.perforations + stage.perforations)),
            start=timed.start,
            end=timed.end,
        )
    return list(by_key.values())


def _stage_names(table: Table) -> list[str]:
    """A spreadsheet often names a stage only on its first row."""
    names: list[str] = []
    for line, cell in zip(table.lines, table.texts("stage", required=False), strict=True):
        if not (cell or names):
            raise table.error("the first row names no stage", line)
        names.append(re.sub(r"^(\d+)\.0$", r"\1", cell) or names[-1])
    return names


def _perforations(table: Table, bore: Bore | None, bare_m: float) -> list[np.ndarray]:
    """For each row, the positions (points, 3) of its measured depths."""
    table.warn_of_mixed_units(bare_m)
    md_m = np.column_stack([table.numbers(name, np.nan, bare_m) for name in ("md", "top", "bottom")])
    if bore is None:
        return [np.zeros((0, 3))] * len(md_m)
    toe_m = bore.survey.md_m[-1]
    for line, depths_m in zip(table.lines, md_m, strict=True):
        if len(beyond := depths_m[(depths_m < 0) | (depths_m > toe_m + 1e-3)]):
            fix = "if the depths are in feet, say so in the header, as in md_ft"
            raise table.error(f"measured depth {beyond[0]:g} m is outside the survey (0 to {toe_m:g} m); {fix}", line)
    return [bore.at(depths_m[np.isfinite(depths_m)]).round(1) for depths_m in md_m]


def _utc_times(table: Table) -> tuple[Times, Times]:
    return table.times("start", required=False), table.times("end", required=False)


def read_stages(
    path: Path, bore: Bore | None, bare_m: float = 1.0, read_times: Callable[[Table], tuple[Times, Times]] = _utc_times
) -> list[Stage]:
    """A table of stages with their perforations, their times or both. Raises SiteError.

    With no `bore`, only the times are read. `bare_m` is the unit of depths whose header names none.
    `read_times` gives the table's starts and ends.
    """
    table = Table(path, _COLUMNS)
    if len(table.lines) > MAX_PERFORATIONS:
        raise table.error(f"{len(table.lines)} rows, and the limit is {MAX_PERFORATIONS}")
    if bore is None and "start" not in table:
        raise table.error("it has no column 'start', and its depths cannot be placed without the well's survey")
    starts, ends = read_times(table)
    rows = zip(table.lines, _stage_names(table), _perforations(table, bore, bare_m), starts, ends, strict=True)
    stages: list[Stage] = []
    first_start: dict[str, int] = {}
    for line, name, positions_m, start_ns, end_ns in rows:
        if end_ns is not None and (start_ns is None or end_ns <= start_ns):
            raise table.error(f"stage {name!r} has an end, but no start before it", line)
        if start_ns is not None and first_start.setdefault(stage_key(name), start_ns) != start_ns:
            raise table.error(f"stage {name!r} has two different starts; give each run a name of its own", line)
        start, end = (None if time_ns is None else iso(time_ns) for time_ns in (start_ns, end_ns))
        try:
            stages.append(
                Stage(
                    name=name, well=bore.name if bore else None, perforations=positions_m.tolist(), start=start, end=end
                )
            )
        except ValidationError:
            raise table.error("a stage's name is too long, or its time is not between 1970 and 2199", line) from None
    return within_limit(merged(stages), path)


def within_limit(stages: list[Stage], path: Path) -> list[Stage]:
    """The same stages. Raises SiteError if there are too many."""
    if len(stages) > MAX_STAGES:
        raise SiteError(f"{path}: {len(stages)} stages, and the limit is {MAX_STAGES}")
    return stages


def _vertical_path(bore: Bore, stages: Sequence[Stage]) -> np.ndarray:
    """Of a well with no survey, which is drawn down to its deepest perforation."""
    positions_m = [bore.head_m, *(position for stage in stages for position in stage.perforations)]
    return np.array([bore.head_m, max(positions_m, key=lambda position: position[2])])


def read_wells(folder: Path, settings: Settings) -> tuple[dict[str, np.ndarray], tuple[Stage, ...]]:
    """The path (points, 3) of each well that is surveyed or treated, and the stages of all. Raises SiteError.

    Where several wells are treated, a stage's name begins with its well's.
    """
    several = sum(bool(well.perforations or well.stages) for well in settings.wells.values()) > 1
    paths = {}
    stages = list[Stage]()
    for name, well in settings.wells.items():
        bore = Bore(name, survey_of(well, settings, folder), (well.east_m, well.north_m, well.depth_m))
        tables = [folder / table for table in (well.perforations, well.stages) if table]
        its = merged(stage for path in tables for stage in read_stages(path, bore, LENGTH[settings.length_unit]))
        if well.survey or its:
            paths[name] = bore.path() if well.survey else _vertical_path(bore, its)
        stages += [stage.model_copy(update={"name": f"{name} {stage.name}"}) for stage in its] if several else its
    return paths, tuple(within_limit(stages, folder))
