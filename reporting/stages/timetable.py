"""When each stage ran, from what was stated and from the pumps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from calibration.sitefile.treatment import merged, stage_key
from edge.site.treatment import Stage
from firmware_bridge.frames import NS, from_iso, iso, natural_order
from reporting.pumps.curves import Pumps, Run
from reporting.stages.cloud import Cloud

NEVER_NS = np.iinfo(np.int64).max
_MARKED_AHEAD_NS = 3 * 3600 * NS  # by which a stage's stated start may precede its pumping
_QUIET_NS = 3600 * NS  # a pause in the events that is this long parts two stages
_FEWEST_LATE, _LATE_SHARE = 10, 0.1  # of a stage's earlier events; fewer are only its aftershocks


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


def _in_order(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[Stage]:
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


def _many(late: int, earlier: int) -> bool:
    return late >= max(_FEWEST_LATE, _LATE_SHARE * earlier)


def _renewed(events_ns: np.ndarray, known_until_ns: int) -> int | None:
    """The index of the event with which a stage's activity starts anew after a pause, if it does.

    `known_until_ns` is the end of the stage's pump data. Until then no other stage can have been pumped.
    """
    after_pauses = (np.flatnonzero(np.diff(events_ns) > _QUIET_NS) + 1).tolist()
    for first, following in pairwise([*after_pauses, len(events_ns)]):
        if events_ns[first] > known_until_ns and _many(following - first, first):
            return first
    return None


def _checked(stage: Stage, events_ns: np.ndarray, pumped_ns: np.ndarray) -> tuple[Stage, str | None]:
    """A stage with no stated end, and a warning if it seems to run on into one that is missing.

    `events_ns` and `pumped_ns` are the times of the events and the pump samples until the next stage starts.
    Pump data shows that the stage was over, so only with that is it given an end.
    """
    fix = "If they are another stage's, load its pump file or give its start; if not, give this stage an end."
    if not len(pumped_ns):
        first = _renewed(events_ns, -NEVER_NS)
        if first is None or first < _FEWEST_LATE:
            return stage, None
        pause_h = (events_ns[first] - events_ns[first - 1]) / (3600 * NS)
        late = f"{len(events_ns) - first:,} events that follow a pause of {pause_h:.0f} h"
        return stage, f"Stage {stage.name} includes {late}. {fix}"
    until_ns = int(pumped_ns[-1])
    if (first := _renewed(events_ns, until_ns)) is not None:
        after_h = (events_ns[first] - until_ns) / (3600 * NS)
        ended = stage.model_copy(update={"end": iso(max(until_ns, int(events_ns[first - 1])) + NS)})
        late = f"{len(events_ns) - first:,} events that begin {after_h:.1f} h after the pump data of stage {stage.name}"
        return ended, f"{late} are counted in no stage. {fix}"
    count = int((events_ns > until_ns + _QUIET_NS).sum())
    if _many(count, len(events_ns) - count):
        return stage, f"Stage {stage.name} includes {count:,} events from over an hour after its pump data ends. {fix}"
    return stage, None


def _timetable(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[tuple[Stage, str | None]]:
    """Each stage with its warning."""
    stages = _in_order(stated, pumps, cloud)
    checked: list[tuple[Stage, str | None]] = [(stage, None) for stage in stages]
    for index, span_ns in enumerate(spans_ns(stages)):
        if not stages[index].end:
            events_ns = cloud.time_ns[slice(*np.searchsorted(cloud.time_ns, span_ns))]
            checked[index] = _checked(stages[index], events_ns, pumps.between(*span_ns).time_ns)
    return checked


def timetable(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[Stage]:
    """All stages: those that have a start in time order, and then those that have only a place."""
    return [stage for stage, _ in _timetable(stated, pumps, cloud)]


def timetable_warnings(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[str]:
    """Where a stage seems to be missing from the `timetable` of the same arguments."""
    return [warning for _, warning in _timetable(stated, pumps, cloud) if warning]
