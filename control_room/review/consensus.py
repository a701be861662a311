"""Merging the reviews of analysts who have not seen each other's."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from edge.catalogue.rows import Row
from edge.numerics import MAD_TO_SIGMA
from firmware_bridge.frames import NS, from_iso, iso


def consensus(reviews: Sequence[Row], quorum: int) -> Row | None:
    """The majority's decision; None short of the quorum or on a tie.

    A pick stands if most of those who accept made it. Its time is their median, and its error the
    larger of their scatter and their median error.
    """
    accepting = [review for review in reviews if review["accepted"]]
    if len(reviews) < quorum or 2 * len(accepting) == len(reviews):
        return None
    if 2 * len(accepting) < len(reviews):
        return {"accepted": False, "analysts": len(reviews), "picks": []}
    made = defaultdict(list)
    picks = []
    for review in accepting:
        for arrival, pick in {(p["station"], p["phase"]): p for p in review["picks"]}.items():
            made[arrival].append(pick)
    for (station, phase), its in made.items():
        if 2 * len(its) > len(accepting):
            times = [from_iso(pick["time"]) for pick in its]
            middle = times[0] + round(median(time - times[0] for time in times))
            sigma_s = max(
                MAD_TO_SIGMA * median(abs(time - middle) for time in times) / NS,
                median(pick["sigma_s"] for pick in its),
            )
            picks.append({"station": station, "phase": phase, "time": iso(middle), "sigma_s": sigma_s})
    return {"accepted": True, "analysts": len(reviews), "picks": picks}
