"""Features that follow from others. A tree splits on one at a time, so it is slow to learn a sum or a difference."""

import math

Features = dict[str, float]
_LEAST_POLARIZATION_MISFIT = 1e-4  # keeps its logarithm finite


def derived_phase_features(phase: Features, tolerance: float | None) -> Features:
    """From the features of one phase. Most are logarithms, so a difference is a ratio.

    Args:
        phase: its features.
        tolerance: network samples by which the site's model lets an S wave miss. None with no site.
    """
    derived = {"scan_margin": phase["scan"] - phase["scan_other_phase"]}
    if "residual" in phase and tolerance:
        derived["residual_over_period"] = phase["residual"] - phase["period"]
        derived["residual_over_tolerance"] = phase["residual"] - math.log(tolerance)
    if "moveout" in phase:
        derived["moveout_cycles"] = phase["moveout"] - phase["period"]
    if "polarization_misfit" in phase:
        misfit = max(phase["polarization_misfit"], _LEAST_POLARIZATION_MISFIT)
        derived["polarization_misfit_over_variance"] = math.log(misfit) - 2 * phase["spread"]
    return derived


def derived_candidate_features(features: Features) -> Features:
    """From the features of both phases, and of the candidate as a whole."""
    other_arrival = max(features["before"], features["between"], features["after"])
    derived = {
        "both_scans": features["P.scan"] + features["S.scan"],
        "other_arrival_margin": other_arrival - features["main.scan"],
    }
    if "P.after_p" in features and "S.after_s" in features:
        derived["s_minus_p_difference"] = abs(features["P.after_p"] - features["S.after_s"])
    return derived
