"""When each frac stage ran, from what was stated, from the pump curves and from the events."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from calibration.sitefile.treatment import merged, stage_key
from edge.site.treatment import Stage
from firmware_bridge.frames import NS, from_iso, iso, natural_order
from reporting.pumps.curves import PumpRun, Pumps
from reporting.stages.cloud import Cloud

NEVER_NS = np.iinfo(np.int64).max
_HOUR_NS = 3600 * NS
_LONGEST_LEAD_NS = 3 * _HOUR_NS  # by which a stage's stated start may precede its pumping
_PAUSE_NS = _HOUR_NS  # a longer pause in the events may lie between two stages
_LONGEST_NAME = 100  # characters, which `Stage` allows

# Late events are taken for a stage's own aftershocks, unless they reach both this number and this share of the earlier.
_FEWEST_LATE_EVENTS = 10
_LEAST_LATE_SHARE = 0.1

_FIX = "If they are another stage's, load its pump file or give its start; if not, give this stage an end."

CheckedStage = tuple[Stage, str | None]  # with a warning, if it seems to run on into a stage that is missing


def _unstated_runs(runs: Sequence[PumpRun], stated: Sequence[Stage]) -> list[PumpRun]:
    """The runs of the pumps that belong to no stage with a stated start."""
    starts_ns = [from_iso(stage.start) for stage in stated if stage.start]
    started_keys = {stage_key(stage.name) for stage in stated if stage.start}
    unstated = []
    previous_end_ns = -NEVER_NS
    for run in runs:
        earliest_ns = max(previous_end_ns, run.start_ns - _LONGEST_LEAD_NS)
        has_stated_start = any(earliest_ns < start_ns <= run.pumped_until_ns for start_ns in starts_ns)
        has_stated_name = run.name and stage_key(run.name) in started_keys
        if not (has_stated_start or has_stated_name):
            unstated.append(run)
        previous_end_ns = run.pumped_until_ns
    return unstated


def _stages_from_pumps(pumps: Pumps, stated: Sequence[Stage]) -> list[Stage]:
    """Unnamed runs take the names of the stages that have no start, if they are as many. If not they are numbered."""
    runs = _unstated_runs(pumps.runs(), stated)
    named_keys = {stage_key(run.name) for run in runs if run.name}
    free_names = [stage.name for stage in stated if not stage.start and stage_key(stage.name) not in named_keys]
    unnamed_count = sum(run.name is None for run in runs)
    if len(free_names) == unnamed_count:
        names = iter(sorted(free_names, key=natural_order))
    else:
        names = (f"run {number}" for number in range(1, unnamed_count + 1))
    return [Stage(name=run.name or next(names), start=iso(run.start_ns)) for run in runs]


def _stages_from_events(cloud: Cloud) -> list[Stage]:
    """Another program's catalogue may name each event's stage. That then starts with its first event."""
    starts_ns: dict[str, int] = {}
    for event in cloud.events:
        if name := event.annotations.stage:
            starts_ns.setdefault(name.removesuffix(".0"), event.time_ns)
    return [Stage(name=name[:_LONGEST_NAME], start=iso(start_ns)) for name, start_ns in starts_ns.items()]


def _all_stages(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[Stage]:
    stages = merged(stated)
    stages = merged([*stages, *_stages_from_pumps(pumps, stages)])
    if not any(stage.start for stage in stages):
        stages = merged([*stages, *_stages_from_events(cloud)])
    return sorted(stages, key=lambda stage: (stage.start is None, stage.start or "", natural_order(stage.name)))


def spans_ns(stages: Sequence[Stage]) -> list[tuple[int, int]]:
    """The start and end of each stage that has a start. It ends at its own end or the next start, if sooner."""
    starts_ns = [from_iso(stage.start) for stage in stages if stage.start]
    stated_ends_ns = [from_iso(stage.end) if stage.end else NEVER_NS for stage in stages if stage.start]
    next_starts_ns = [*starts_ns[1:], NEVER_NS]
    ends_ns = map(min, stated_ends_ns, next_starts_ns)
    return list(zip(starts_ns, ends_ns, strict=True))


def _are_many(late_count: int, earlier_count: int) -> bool:
    return late_count >= max(_FEWEST_LATE_EVENTS, _LEAST_LATE_SHARE * earlier_count)


def _renewed_activity(events_ns: np.ndarray, after_ns: int) -> int | None:
    """The index of the first of many events that follow a pause, if there is one.

    Args:
        events_ns: the times of a stage's events.
        after_ns: the end of its pump data. Until then no other stage can have been pumped.
    """
    is_pause = np.diff(events_ns) > _PAUSE_NS
    after_pauses = (np.flatnonzero(is_pause) + 1).tolist()
    for first, end in pairwise([*after_pauses, len(events_ns)]):
        if events_ns[first] > after_ns and _are_many(end - first, first):
            return first
    return None


def _checked_without_pumps(stage: Stage, events_ns: np.ndarray) -> CheckedStage:
    """Only pump data can show that a stage was over, so this one is given no end."""
    first = _renewed_activity(events_ns, -NEVER_NS)
    if first is None or first < _FEWEST_LATE_EVENTS:
        return stage, None
    count = len(events_ns) - first
    pause_h = (events_ns[first] - events_ns[first - 1]) / _HOUR_NS
    return stage, f"Stage {stage.name} includes {count:,} events that follow a pause of {pause_h:.0f} h. {_FIX}"


def _checked_with_pumps(stage: Stage, events_ns: np.ndarray, pumped_until_ns: int) -> CheckedStage:
    """The stage is ended at a pause after its pump data, if many events follow that."""
    first = _renewed_activity(events_ns, pumped_until_ns)
    if first is not None:
        end_ns = max(pumped_until_ns, int(events_ns[first - 1])) + NS
        ended = stage.model_copy(update={"end": iso(end_ns)})
        count = len(events_ns) - first
        delay_h = (events_ns[first] - pumped_until_ns) / _HOUR_NS
        late = f"{count:,} events that begin {delay_h:.1f} h after the pump data of stage {stage.name}"
        return ended, f"{late} are counted in no stage. {_FIX}"
    count = int((events_ns > pumped_until_ns + _PAUSE_NS).sum())
    if _are_many(count, len(events_ns) - count):
        return stage, f"Stage {stage.name} includes {count:,} events from over an hour after its pump data ends. {_FIX}"
    return stage, None


def _checked_stages(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[CheckedStage]:
    """Only a stage with a start and no stated end is checked."""
    stages = _all_stages(stated, pumps, cloud)
    checked: list[CheckedStage] = [(stage, None) for stage in stages]
    for index, span_ns in enumerate(spans_ns(stages)):
        stage = stages[index]
        if stage.end:
            continue
        first, end = np.searchsorted(cloud.time_ns, span_ns)
        events_ns = cloud.time_ns[first:end]
        pumped_ns = pumps.between(*span_ns).time_ns
        if len(pumped_ns):
            checked[index] = _checked_with_pumps(stage, events_ns, int(pumped_ns[-1]))
        else:
            checked[index] = _checked_without_pumps(stage, events_ns)
    return checked


def timetable(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[Stage]:
    """All stages: those that have a start in time order, and then those that have only perforations.

    Args:
        stated: the stages of the site file, of tables and of the page. Later ones overrule earlier ones.
        pumps: the curves, which give the starts that are not stated.
        cloud: the events, which end a stage that runs on into a missing one.
    """
    return [stage for stage, _ in _checked_stages(stated, pumps, cloud)]


def timetable_warnings(stated: Sequence[Stage], pumps: Pumps, cloud: Cloud) -> list[str]:
    """Where a stage seems to be missing from the `timetable` of the same arguments."""
    return [warning for _, warning in _checked_stages(stated, pumps, cloud) if warning]
