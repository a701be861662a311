"""What the report prints of one stage, or of the whole job."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, unrounded_event_row
from edge.service.light.rules import light_in_doubt
from edge.site.settings import TrafficLight
from reporting.report.pictures import Picture, group_colour, stage_picture
from reporting.report.timeline import Safety
from reporting.stages import history
from reporting.stages.analysis import EventGroup, StageAnalysis
from reporting.stages.cloud import Cloud, magnitudes_of
from reporting.stages.history import Period
from reporting.units import Style

_LARGEST_LISTED = 5  # events
_NO_SPAN_NS = (0, 0)


@dataclass(frozen=True)
class Section:
    """All that is printed of one group of events."""

    group: EventGroup
    figures: Row
    colour: str
    picture: Picture | None
    largest: Cloud
    safety: Safety
    light_s: dict[str, float]  # how long each light was shown
    coverage: float | None
    detectable_mw: tuple[float, float] | None  # the median, and the worst
    reached: dict[str, int]  # how many events lie at or above each threshold of magnitude
    in_doubt: list[tuple[Event, str]]  # the events that may have reached a threshold unseen, each with its light


def _monitored_span_ns(analysis: StageAnalysis, group: EventGroup) -> tuple[int, int]:
    """The time whose light and coverage are reported. The events in no stage have none of their own."""
    if group is not analysis.whole:
        return (group.span_ns if group.stage else None) or _NO_SPAN_NS
    times_ns = list(group.span_ns or ())
    for period in analysis.job.periods:
        times_ns += period.start_ns, period.end_ns
    return (min(times_ns), max(times_ns)) if times_ns else _NO_SPAN_NS


def _unexplained_motions(analysis: StageAnalysis, group: EventGroup) -> list[Motion]:
    if group.stage is None and group is not analysis.whole:
        return []
    start_ns, end_ns = group.limits_ns
    unexplained = (motion for motion in analysis.job.motions if motion.state != "explained")
    return [motion for motion in unexplained if start_ns <= motion.start_ns < end_ns]


def _seconds_by_light(lights: Sequence[Period]) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for period in lights:
        seconds[period.light or ""] += period.seconds
    return dict(seconds)


def _detectable_mw(periods: Sequence[Period]) -> tuple[float, float] | None:
    magnitudes = [period.detectable_mw for period in periods if period.detectable_mw is not None]
    return (float(np.median(magnitudes)), max(magnitudes)) if magnitudes else None


def _counts_at_thresholds(cloud: Cloud, thresholds: Row) -> dict[str, int]:
    counts = {}
    for light, magnitude_type in product(("amber", "red"), ("Mw", "ML")):
        threshold = thresholds.get(f"{light}_{magnitude_type.lower()}")
        magnitudes = magnitudes_of(cloud.events, magnitude_type)
        if threshold is not None and np.isfinite(magnitudes).any():
            counts[f"{light} ({magnitude_type} {threshold:g})"] = int((magnitudes >= threshold).sum())
    return counts


def _events_in_doubt(cloud: Cloud, rules: TrafficLight) -> list[tuple[Event, str]]:
    """Those whose size is only a lower bound, under a threshold, each with that threshold's light."""
    bounded = cloud.events[cloud.flagged("clipped") | cloud.flagged("lower_bound")]
    lights = [light_in_doubt(unrounded_event_row(event), rules) for event in bounded]
    return [(event, light) for event, light in zip(bounded, lights, strict=True) if light]


def section_of(analysis: StageAnalysis, group: EventGroup, style: Style, with_picture: bool = True) -> Section:
    """Gather a group's section.

    Args:
        analysis: of the whole job.
        group: one of its groups, or `analysis.whole`.
        style: the units and the time zone of the picture.
        with_picture: whether that is drawn.
    """
    job = analysis.job
    span_ns = _monitored_span_ns(analysis, group)
    periods = history.within(job.periods, *span_ns)
    safety = Safety(history.lights(periods), _unexplained_motions(analysis, group), job.thresholds)
    is_drawn = with_picture and group.span_ns is not None
    return Section(
        group=group,
        figures=group.figures(),
        colour="transparent" if group is analysis.whole else group_colour(analysis, group),
        picture=stage_picture(analysis, group, safety, style) if is_drawn else None,
        largest=group.cloud.largest(_LARGEST_LISTED),
        safety=safety,
        light_s=_seconds_by_light(safety.lights),
        coverage=history.coverage(job.periods, *span_ns),
        detectable_mw=_detectable_mw(periods),
        reached=_counts_at_thresholds(group.cloud, job.thresholds),
        in_doubt=_events_in_doubt(group.cloud, job.rules),
    )
