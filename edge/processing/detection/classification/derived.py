"""Measures that follow from others. A tree asks about one at a time, so it is slow to learn a sum or a difference."""

import math

Measures = dict[str, float]
_LEAST_ASKEW = 1e-4  # keeps its logarithm finite


def phase_contrasts(its: Measures, tolerance: float | None) -> Measures:
    """From the measures of one phase. Most are logarithms, so a difference is a ratio."""
    contrasts = {"scan_margin": its["scan"] - its["scan_mistaken"]}
    if "residual" in its and tolerance:  # against the wave's period, and against what the site's own model allows
        contrasts["off_beat"] = its["residual"] - its["period"]
        contrasts["astray"] = its["residual"] - math.log(tolerance)
    if "moveout" in its:
        contrasts["moveout_cycles"] = its["moveout"] - its["period"]
    if "askew" in its:  # against the variance of a direction
        contrasts["surely_askew"] = math.log(max(its["askew"], _LEAST_ASKEW)) - 2 * its["spread"]
    return contrasts


def candidate_contrasts(measures: Measures) -> Measures:
    """From the measures of both phases, and of the candidate as a whole."""
    contrasts = {
        "both_scans": measures["P.scan"] + measures["S.scan"],
        "outshone": max(measures["before"], measures["between"], measures["after"]) - measures["main.scan"],
    }
    if "P.after_p" in measures and "S.after_s" in measures:
        contrasts["lag_unlike_earlier"] = abs(measures["P.after_p"] - measures["S.after_s"])
    return contrasts
