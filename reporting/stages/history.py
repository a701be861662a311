"""The history of the traffic light and of the data coverage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter

from edge.catalogue.rows import Row
from firmware_bridge.frames import NS, from_iso

# A box takes a note each minute. If two are further apart than this, nothing is known of the time between them.
_LONGEST_STEP_NS = 150 * NS


@dataclass(frozen=True)
class Period:
    """A span of time in which one box's light and coverage did not change."""

    start_ns: int
    end_ns: int
    light: str | None = None  # None where only recorded files were processed
    reason: str = ""  # for the light
    coverage: float | None = None  # the share of the samples that were usable
    detectable_mw: float | None = None  # throughout the search volume
    box: str = ""

    @property
    def seconds(self) -> float:
        """How long it lasted."""
        return (self.end_ns - self.start_ns) / NS


def periods_of(notes: Sequence[Row], box: str = "") -> list[Period]:
    """The periods between one box's notes. Each note holds until the next of the same run, if that comes soon.

    Args:
        notes: of the box's history, in the order taken.
        box: its name, where there are several.
    """
    periods = []
    for note, following in pairwise(notes):
        start_ns = from_iso(note["time"])
        end_ns = from_iso(following["time"])
        is_continuous = note["run"] == following["run"] and abs(end_ns - start_ns) < _LONGEST_STEP_NS
        if is_continuous:
            period = Period(
                start_ns=start_ns,
                end_ns=max(start_ns, end_ns),
                light=note["light"],
                reason=note["reason"],
                coverage=note["coverage"],
                detectable_mw=note["detectable_mw"],
                box=box,
            )
            periods.append(period)
    return periods


def within(periods: Iterable[Period], start_ns: int, end_ns: int) -> list[Period]:
    """The parts of the periods that lie between a start and an end."""
    return [
        replace(period, start_ns=max(period.start_ns, start_ns), end_ns=min(period.end_ns, end_ns))
        for period in periods
        if period.end_ns > start_ns and period.start_ns < end_ns
    ]


def _continues(last: Period, period: Period) -> bool:
    is_same_light = (last.box, last.light, last.reason) == (period.box, period.light, period.reason)
    return is_same_light and period.start_ns <= last.end_ns


def lights(periods: Iterable[Period]) -> list[Period]:
    """One period for each time that a box's light and its reason did not change, in time order."""
    with_a_light = (period for period in periods if period.light)
    joined: list[Period] = []
    for period in sorted(with_a_light, key=attrgetter("box", "start_ns")):
        if joined and _continues(joined[-1], period):
            end_ns = max(joined[-1].end_ns, period.end_ns)
            joined[-1] = replace(joined[-1], end_ns=end_ns)
        else:
            joined.append(period)
    return sorted(joined, key=attrgetter("start_ns"))


def coverage(periods: Sequence[Period], start_ns: int, end_ns: int) -> float | None:
    """The share of a span of time that had usable samples, at the box that had fewest.

    Time that no period covers had none. None if there are no periods at all, or the span is empty.
    """
    if not periods or end_ns <= start_ns:
        return None
    covered_s = {period.box: 0.0 for period in periods}
    for period in within(periods, start_ns, end_ns):
        covered_s[period.box] += period.seconds * (period.coverage or 0)
    share = min(covered_s.values()) * NS / (end_ns - start_ns)
    return min(share, 1.0)
