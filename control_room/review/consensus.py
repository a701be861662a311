"""Merging the reviews of analysts who have not seen each other's."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from edge.catalogue.rows import Row
from edge.numerics import MAD_TO_SIGMA
from firmware_bridge.frames import NS, from_iso, iso


def _merged_pick(picks: Sequence[Row]) -> Row:
    """Several analysts' picks of one arrival: their median, with the larger of their scatter and their median error."""
    times_ns = [from_iso(pick["time"]) for pick in picks]
    first_ns = times_ns[0]  # a median of the differences loses no precision
    median_ns = first_ns + round(median(time_ns - first_ns for time_ns in times_ns))
    scatter_s = MAD_TO_SIGMA * median(abs(time_ns - median_ns) for time_ns in times_ns) / NS
    stated_s = median(pick["sigma_s"] for pick in picks)
    return {
        "station": picks[0]["station"],
        "phase": picks[0]["phase"],
        "time": iso(median_ns),
        "sigma_s": max(scatter_s, stated_s),
    }


def consensus(reviews: Sequence[Row], quorum: int) -> Row | None:
    """The majority's decision, or None on a tie. A pick is kept if most of those who accept the event made it.

    Args:
        reviews: one from each analyst.
        quorum: with fewer reviews there is no decision.
    """
    accepting = [review for review in reviews if review["accepted"]]
    rejecting = len(reviews) - len(accepting)
    if len(reviews) < quorum or len(accepting) == rejecting:
        return None
    if len(accepting) < rejecting:
        return {"accepted": False, "analysts": len(reviews), "picks": []}

    by_arrival = defaultdict(list)
    for review in accepting:
        own_picks = {(pick["station"], pick["phase"]): pick for pick in review["picks"]}
        for arrival, pick in own_picks.items():
            by_arrival[arrival].append(pick)
    picks = [_merged_pick(made) for made in by_arrival.values() if 2 * len(made) > len(accepting)]
    return {"accepted": True, "analysts": len(reviews), "picks": picks}
