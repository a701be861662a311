"""When each stage ran, from what was stated and from the pumps."""

from collections.abc import Sequence

import numpy as np

from calibration.sitefile.treatment import merged, stage_key
from edge.site.treatment import Stage
from firmware_bridge.frames import NS, from_iso, iso, natural_order
from reporting.pumps.curves import Pumps, Run
from reporting.stages.cloud import Cloud

NEVER_NS = np.iinfo(np.int64).max
_MARKED_AHEAD_NS = 3 * 3600 * NS  # by which a stage's stated start may precede its pumping


def _unstated(runs: Sequence[Run], stated: Sequence[Stage]) -> list[Run]:
    """The runs that no stated start accounts for."""
    starts_ns = [from_iso(stage.start) for stage in stated if stage.start]
    names = {stage_key(stage.name) for stage in stated if stage.start}
    left, earlier_end_ns = [], -NEVER_NS
    for run in runs:
        earliest_ns = max(earlier_end_ns, run.start_ns - _MARKED_AHEAD_NS)
        accounted = any(earliest_ns < start_ns <= run.pumped_until_ns for start_ns in starts_ns)
        if not (accounted or (run.name and stage_key(run.name) in names)):
            left.append(run)
        earlier_end_ns = run.pumped_until_ns
    return left


def _from_pumps(pumps: Pumps, stated: Sequence[Stage]) -> list[Stage]:
    """Nameless runs take the names of the stages that have no time, if they are as many. Otherwise they are counted."""
    runs = _unstated(pumps.runs(), stated)
    named = {stage_key(run.name) for run in runs if run.name}
    waiting = [stage.name for stage in stated if not stage.start and stage_key(stage.name) not in named]
    waiting.sort(key=natural_order)
    nameless = sum(run.name is None for run in runs)
    names = iter(waiting if len(waiting) == nameless else [f"run {number + 1}" for number in range(nameless)])
    return [Stage(name=run.name or next(names), start=iso(run.start_ns)) for run in runs]


def _from_events(cloud: Cloud) -> list[Stage]:
    """Another program's catalogue may name each event's stage. That then starts with its first event."""
    starts = {row["stage"].removesuffix(".0"): row["time"] for row in cloud.rows[::-1] if row.get("stage")}
    return [Stage(name=name[:100], start=start) for name, start in starts.items()]


def timetable(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[Stage]:
    """All stages: those that have a start in time order, and then those that have only a place."""
    stages = merged(stated)
    stages = merged([*stages, *_from_pumps(pumps, stages)])
    if not any(stage.start for stage in stages):
        stages = merged([*stages, *_from_events(cloud)])
    return sorted(stages, key=lambda stage: (stage.start is None, stage.start or "", natural_order(stage.name)))


def spans_ns(stages: Sequence[Stage]) -> list[tuple[int, int]]:
    """Of those that have a start, in order. A stage ends at its own end or when the next starts, whichever is first."""
    timed = [(from_iso(stage.start), from_iso(stage.end) if stage.end else NEVER_NS) for stage in stages if stage.start]
    following_ns = [start_ns for start_ns, _ in timed[1:]] + [NEVER_NS]
    return [(start_ns, min(end_ns, next_ns)) for (start_ns, end_ns), next_ns in zip(timed, following_ns, strict=False)]
