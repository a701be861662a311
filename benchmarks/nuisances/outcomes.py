"""What the box made of each nuisance, and the tables of that."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.nuisances.cases import KINDS, Placed
from edge.catalogue.rows import Row, summary
from edge.service.light.rules import RANK, alert
from edge.site.site import Site

ALARMS = ("amber", "red")


@dataclass(frozen=True)
class Outcome:
    """Of one nuisance."""

    placed: Placed
    alert: Row  # its light and the reason
    events: list[Row]  # the last version of each
    motions: list[Row]  # likewise
    seconds: float  # of CPU from files; live, the most that the box was behind

    @property
    def named(self) -> str:
        """The kind of its first motion, or what there was in place of that."""
        if not self.motions:
            return "no motion"
        return self.motions[0]["kind"] or "unnamed"

    @property
    def bearing_error_deg(self) -> float | None:
        """Of the first motion that has a bearing; None if none has, or the nuisance has none."""
        true_deg = self.placed.back_azimuth_deg
        bearings_deg = [row["back_azimuth_deg"] for row in self.motions if row["back_azimuth_deg"] is not None]
        if true_deg is None or not bearings_deg:
            return None
        return abs((bearings_deg[0] - true_deg + 180) % 360 - 180)

    @property
    def pgv_ratio(self) -> float | None:
        """The measured ground velocity over the true one; None if it clipped, or either is lacking."""
        measured_m_s = max((row["pgv_m_s"] or 0 for row in self.motions), default=0)
        is_clipped = any(row["clipped"] for row in self.motions)
        if is_clipped or not (measured_m_s and self.placed.pgv_m_s > 0):
            return None
        return measured_m_s / self.placed.pgv_m_s


def outcome_of(placed: Placed, site: Site, events: list[Row], motions: list[Row], seconds: float) -> Outcome:
    """The light is that of the last versions, unless an earlier version was amber or red.

    Args:
        placed: the nuisance.
        site: gives the thresholds.
        events: every version of those that it caused, in the order in which they came.
        motions: likewise.
        seconds: see `Outcome`.
    """
    last_events = list({row["event_id"]: row for row in events}.values())
    last_motions = list({row["motion_id"]: row for row in motions}.values())
    shown = alert(events, site, placed.start_ns, None, motions)
    if shown["light"] not in ALARMS:
        shown = alert(last_events, site, placed.start_ns, None, last_motions)
    return Outcome(placed, shown, last_events, last_motions, seconds)


def describe(outcome: Outcome) -> str:
    """One nuisance, with the arguments that repeat it."""
    placed = outcome.placed
    lines = [
        f"{outcome.alert['light']}: {placed.case.arguments}",
        f"{outcome.alert['reason']}; {outcome.seconds:.1f} s; truly {1e3 * placed.pgv_m_s:.3g} mm/s",
    ]
    lines += [summary(row) for row in outcome.events]
    for row in outcome.motions:
        lines.append(f"{row['time']}  {row['state']} motion: {row['kind']}, {1e3 * (row['pgv_m_s'] or 0):.3g} mm/s")
    return "\n    ".join(lines)


def _spread(values: Sequence[float | None], digits: int) -> str:
    """The least, the median and the most of the values that there are."""
    known = [value for value in values if value is not None]
    if not known:
        return ""
    return ", ".join(f"{value:.{digits}f}" for value in np.quantile(known, [0, 0.5, 1]))


def _row(name: str, outcomes: Sequence[Outcome]) -> str:
    lights = Counter(outcome.alert["light"] for outcome in outcomes)
    with_motion = [outcome for outcome in outcomes if outcome.motions]
    rightly_named = sum(outcome.named in KINDS[outcome.placed.case.kind].causes for outcome in with_motion)
    names = Counter(outcome.named for outcome in outcomes)
    cells = [
        name,
        *(str(lights[light]) for light in RANK),
        str(sum(bool(outcome.events) for outcome in outcomes)),
        f"{rightly_named} of {len(with_motion)}",
        ", ".join(f"{count} {named}" for named, count in names.most_common()),
        _spread([outcome.bearing_error_deg for outcome in outcomes], 0),
        _spread([outcome.pgv_ratio for outcome in outcomes], 2),
        _spread([outcome.seconds for outcome in outcomes], 2),
    ]
    return f"| {' | '.join(cells)} |"


def table(outcomes: Sequence[Outcome], seconds_heading: str) -> str:
    """A row for each kind, and one for all. Three numbers in a cell are the least, the median and the most."""
    headings = ["Nuisance", *map(str.capitalize, RANK), "With an event", "Named rightly", "Named"]
    headings += ["Bearing's error, deg", "PGV over the truth", seconds_heading]
    lines = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
    for kind in KINDS:
        if of_kind := [outcome for outcome in outcomes if outcome.placed.case.kind == kind]:
            lines.append(_row(kind, of_kind))
    return "\n".join([*lines, _row("All", outcomes)])
