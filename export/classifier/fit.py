"""Boosted trees from labelled candidates, with probabilities calibrated on sites that they have not seen."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import lightgbm
import numpy as np
from scipy.optimize import minimize

from edge.inference.classifier import DEPTH, Classifier, Trees, as_vector
from export.classifier.candidates import LabelledCandidate
from export.classifier.tables import tabled
from export.training.machine import cores

# Real rock differs from any simulation. So where the sense of a measure is beyond doubt, the trees are held to it.
_FOR_REAL = (
    "share",
    "both_share",
    "probability",
    "summed_probability",
    "sureness",
    "scan",
    "snr",
    "picks",
    "swell",
    "rise",
    "risen",
    "abreast",
    "scan_margin",
    "both_scans",
)
_AGAINST_REAL = (
    "kink",
    "residual",
    "astray",
    "off_beat",
    "misfit",
    "off_line",
    "on_earlier",
    "earlier_louder",
    "coda_louder",
    "outside",
    "askew",
    "surely_askew",
    "outshone",
    "earlier_stronger",
)
_FOR_MISPLACED = ("stated_error", "edge", "residual", "misfit", "deviation", "disagreement")
_AGAINST_MISPLACED = ("share", "both_share", "probability", "sureness")
_OF_POSITION = ("stated_error", "distance", "edge")  # which are not known when a candidate is judged
_FOLDS, _TREES = 5, 2400  # the second is the most
_SIZES_TRIED, _AS_GOOD = 12, 1.002  # the fewest trees are kept whose held-out loss is within this factor of the least
_LEAST_RECORDED_SHARE = 0.03  # of the weight of all candidates, that goes to those of real recordings
_SETTINGS = {
    "objective": "binary",
    "learning_rate": 0.05,
    "max_depth": DEPTH,
    "num_leaves": 2**DEPTH,
    "max_bin": 63,  # thresholds for each measure; more are no better, and take more room
    "min_data_in_leaf": 20,
    "lambda_l2": 10.0,
    "feature_fraction": 0.4,
    "bagging_fraction": 0.7,
    "bagging_freq": 1,
    "num_threads": 1,
    "deterministic": True,
    "verbosity": -1,
}


class _Calibration(NamedTuple):
    """Platt's (1999) slope and offset, and the cross-entropy that is left."""

    slope: float
    offset: float
    loss: float


def _calibration(log_odds: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> _Calibration:
    signs = np.where(labels, 1, -1)

    def cross_entropy(line: np.ndarray) -> float:
        slope, offset = line
        return float(np.average(np.logaddexp(0, -signs * (slope * log_odds + offset)), weights=weights))

    best = minimize(cross_entropy, [1.0, 0.0], bounds=[(0.3, 2), (-3, 3)])
    return _Calibration(float(best.x[0]), float(best.x[1]), float(best.fun))


def _weights(cases: Sequence[LabelledCandidate]) -> np.ndarray:
    """Real recordings are few, and a long training would drown them in simulated sites."""
    recorded = np.array([case["scene"] < 0 for case in cases])
    wanted = _LEAST_RECORDED_SHARE / (1 - _LEAST_RECORDED_SHARE) * (~recorded).sum()
    return np.where(recorded, max(wanted / max(recorded.sum(), 1), 1.0), 1.0)


def _fit_trees(
    cases: Sequence[LabelledCandidate],
    labels: np.ndarray,
    names: Sequence[str],
    senses: tuple[Sequence[str], ...],
    seed: int,
) -> tuple[Trees, float]:
    """`senses` are the measures that speak for a label, and against it. Also gives the held-out cross-entropy."""
    values = np.array([as_vector(case["features"], names) for case in cases])
    weights = _weights(cases)
    kinds = [name.split(".")[-1] for name in names]
    settings = _SETTINGS | {"seed": seed, "monotone_constraints": [(k in senses[0]) - (k in senses[1]) for k in kinds]}

    def grown(rows: np.ndarray | slice, trees: int) -> lightgbm.Booster:
        return lightgbm.train(settings, lightgbm.Dataset(values[rows], labels[rows], weight=weights[rows]), trees)

    fold = np.unique([case["scene"] for case in cases], return_inverse=True)[1] % _FOLDS
    sizes = [_TREES * (1 + i) // _SIZES_TRIED for i in range(_SIZES_TRIED)]
    held_out = {size: np.zeros(len(cases)) for size in sizes}

    def predict_fold(one: int) -> None:
        booster, unseen = grown(fold != one, _TREES), values[fold == one]
        for size, log_odds in held_out.items():
            log_odds[fold == one] = booster.predict(unseen, num_iteration=size, raw_score=True, num_threads=1)

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(predict_fold, np.unique(fold)))
    calibrations = {size: _calibration(log_odds, labels, weights) for size, log_odds in held_out.items()}
    least_loss = min(its.loss for its in calibrations.values())
    size = min(size for size, its in calibrations.items() if its.loss <= _AS_GOOD * least_loss)
    slope, offset, loss = calibrations[size]
    return tabled(grown(slice(None), size), names, slope, offset), loss


def fit_classifier(cases: Sequence[LabelledCandidate], seed: int) -> tuple[Classifier, dict[str, float]]:
    """The judge, and its figures for the training record."""
    names = sorted({name for case in cases for name in case["features"]})
    before_locating = [name for name in names if name not in _OF_POSITION]
    is_real = np.array([case["real"] for case in cases])
    real, real_loss = _fit_trees(cases, is_real, before_locating, (_FOR_REAL, _AGAINST_REAL), seed)
    placed = [case for case in cases if case["misplaced"] is not None]
    is_misplaced = np.array([case["misplaced"] for case in placed])
    misplaced, misplaced_loss = _fit_trees(placed, is_misplaced, names, (_FOR_MISPLACED, _AGAINST_MISPLACED), seed)
    return Classifier(real, misplaced), {
        "candidates": len(cases),
        "false": int((~is_real).sum()),
        "misplaced": int(is_misplaced.sum()),
        "held_out_loss": round(real_loss, 4),
        "held_out_misplaced_loss": round(misplaced_loss, 4),
    }
