"""Boosted trees from labelled candidates, with probabilities calibrated on sites that they have not seen."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import lightgbm
import numpy as np
from scipy.optimize import minimize

from edge.catalogue.records import EARTHQUAKE, SHOT
from edge.inference.classifier import DEPTH, SEISMIC, Classifier, Trees, as_vector, is_for_shale_trees
from edge.processing.detection.classification.screening import PREFIX as SCREENING_PREFIX
from export.classifier.candidates import LabelledCandidate, is_picked
from export.classifier.tables import as_trees
from export.training.machine import cores


@dataclass(frozen=True)
class _Monotonic:
    """Real rock differs from any simulation. So where the sense of a feature is certain, the trees are held to it."""

    increasing: Collection[str]  # features, with their phase or for any, that can only raise the probability
    decreasing: Collection[str]

    def constraint(self, name: str) -> int:
        """As LightGBM takes it."""
        forms = {name, name.split(".")[-1]}
        return bool(forms & set(self.increasing)) - bool(forms & set(self.decreasing))


_OF_REAL = _Monotonic(
    increasing=(
        *("share", "both_share", "picks"),
        *("probability", "summed_probability", "pick_probability", "scan", "scan_margin", "both_scans"),
        *("snr", "onset_ratio", "event_ratio", "raised_share", "coherence"),
        *("weaker_phase_probability", "scan_agreement"),
    ),
    decreasing=(
        *("residual", "residual_over_tolerance", "residual_over_period", "misfit", "wadati_scatter", "outside"),
        *("polarization_misfit", "polarization_misfit_over_variance", "spike", "other_arrival_margin"),
        *("earlier_overlap", "earlier_peak_ratio", "earlier_rms_ratio", "coda_ratio"),
        *("earlier_over_p", "later_over_s"),
    ),
)
_OF_MISPLACED = _Monotonic(
    increasing=("stated_error", "edge", "residual", "misfit", "deviation", "disagreement"),
    decreasing=("share", "both_share", "probability", "pick_probability"),
)
_OF_SEISMIC = _Monotonic(
    increasing=(
        *("coherence", "vertical_coherence", "alike_on_ground_axes"),
        *("both_share", "both_contrast", "weaker_phase", "peak_in_time_share"),
    ),
    decreasing=(
        *("too_slow_share", "source_misfit_over_period", "source_misfit_over_crossing", "source_misfit_over_spread"),
        *("decay_misfit", "steepness_misfit", "steepness_roughness", "period_scatter"),
    ),
)
_OF_SEMBLANCE = _Monotonic(
    increasing=(
        "share_with_p",
        "scattered_s_misfit",
        "scattered_p_misfit",
        "log_rate",
        "score",
        "semblance",
        "snr",
        "twin_moveout_difference",
        "network_confidence",
    ),
    decreasing=(
        *("misfit", "outside", "residual", "polarization_misfit", "parallel", "background"),
        *("S.moveout_misfit_as_S", "S.moveout_rarity_as_S", "S.p_moveout_preference", "S.p_polarization_preference"),
        *("P.moveout_misfit_as_P", "P.moveout_rarity_as_P"),
        *("S.least_polarization_misfit_as_S", "S.usual_polarization_misfit_as_S"),
        *("P.least_polarization_misfit_as_P", "P.usual_polarization_misfit_as_P"),
        *("largest_ratio", "coda_ratio", "stronger_waves", "candidates_per_event", "share_like_neither"),
        *("echo_level", "under_echo_level", "lone_s_share", "split_frequency", "repeat_frequency", "delay_frequency"),
        *("scattering_frequency", "scattering_excess", "strong_scattering_frequency"),
    ),
)
_UNCONSTRAINED = _Monotonic(increasing=(), decreasing=())
_OF_LOCATION = ("stated_error", "distance", "edge")  # features that are not known when a candidate is classified
_FOLDS = 5
_TREES = 2400  # at most
_TREES_OF_KIND = 240  # a kind only names a motion
_TREES_OF_SEMBLANCE = 720  # its candidates have fewer features
_TREES_OF_SCREEN = 360
_FEWEST_TO_SCREEN = 500  # candidates of each kind; with fewer, a probability of a few percent cannot be trusted
_SIZES_TRIED = 12
_AS_GOOD = 1.002  # the fewest trees are kept whose held-out loss is within this factor of the least
_LEAST_RECORDED_SHARE = 0.03  # of the weight of all candidates, that goes to those of real recordings
_SLOPE_RANGE = (0.3, 2)  # of the calibration
_OFFSET_RANGE = (-3, 3)
_SETTINGS = {
    "objective": "binary",
    "learning_rate": 0.05,
    "max_depth": DEPTH,
    "num_leaves": 2**DEPTH,
    "max_bin": 63,  # thresholds for each feature; more are no better, and take more room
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


class _TrainingSet:
    """Labelled candidates as arrays.

    Args:
        candidates: give the features, and the sites by which the folds are divided.
        labels: of each candidate.
        names: the features that the trees may split on.
        after: earlier trees, to whose log odds the new ones add.
    """

    def __init__(
        self,
        candidates: Sequence[LabelledCandidate],
        labels: Sequence[bool | None],
        names: Sequence[str],
        after: Trees | None = None,
    ) -> None:
        self.names = names
        self.labels = np.array(labels)
        self.values = np.array([as_vector(candidate["features"], names) for candidate in candidates])
        self.earlier_log_odds = np.array([after.total(one["features"]) for one in candidates]) if after else None
        scenes = np.array([candidate["scene"] for candidate in candidates])
        self.weights = _weights(is_recorded=scenes < 0)
        _, scene_index = np.unique(scenes, return_inverse=True)
        self.fold = scene_index % _FOLDS

    def dataset(self, rows: np.ndarray | slice) -> lightgbm.Dataset:
        """Some of the candidates, for LightGBM."""
        init_score = None if self.earlier_log_odds is None else self.earlier_log_odds[rows]
        return lightgbm.Dataset(self.values[rows], self.labels[rows], weight=self.weights[rows], init_score=init_score)

    def calibration(self, log_odds: np.ndarray) -> _Calibration:
        """Of the new trees' held-out log odds."""
        signs = np.where(self.labels, 1, -1)
        earlier = 0 if self.earlier_log_odds is None else self.earlier_log_odds

        def cross_entropy(line: np.ndarray) -> float:
            slope, offset = line
            calibrated = earlier + slope * log_odds + offset
            return float(np.average(np.logaddexp(0, -signs * calibrated), weights=self.weights))

        best = minimize(cross_entropy, [1.0, 0.0], bounds=[_SLOPE_RANGE, _OFFSET_RANGE])
        slope, offset = best.x.tolist()
        return _Calibration(slope, offset, float(best.fun))


def _weights(is_recorded: np.ndarray) -> np.ndarray:
    """Real recordings are few, so after a long training they would count for nothing among the simulated sites."""
    wanted = _LEAST_RECORDED_SHARE / (1 - _LEAST_RECORDED_SHARE) * (~is_recorded).sum()
    weight = wanted / max(is_recorded.sum(), 1)
    return np.where(is_recorded, max(weight, 1.0), 1.0)


def _fit_trees(data: _TrainingSet, monotonic: _Monotonic, seed: int, most: int) -> tuple[Trees, float]:
    """The trees, as many as cross-validation finds useful up to `most`, and their held-out cross-entropy."""
    constraints = [monotonic.constraint(name) for name in data.names]
    settings = _SETTINGS | {"seed": seed, "monotone_constraints": constraints}
    sizes = [most * (1 + i) // _SIZES_TRIED for i in range(_SIZES_TRIED)]
    held_out = {size: np.zeros(len(data.labels)) for size in sizes}

    def predict_fold(fold: int) -> None:
        is_held_out = data.fold == fold
        booster = lightgbm.train(settings, data.dataset(~is_held_out), most)
        unseen = data.values[is_held_out]
        for size, log_odds in held_out.items():
            log_odds[is_held_out] = booster.predict(unseen, num_iteration=size, raw_score=True, num_threads=1)

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(predict_fold, np.unique(data.fold)))
    calibrations = {size: data.calibration(log_odds) for size, log_odds in held_out.items()}
    least_loss = min(calibration.loss for calibration in calibrations.values())
    size = min(size for size, calibration in calibrations.items() if calibration.loss <= _AS_GOOD * least_loss)
    slope, offset, loss = calibrations[size]
    booster = lightgbm.train(settings, data.dataset(slice(None)), size)
    return as_trees(booster, data.names, slope, offset), loss


def _feature_names(candidates: Sequence[LabelledCandidate]) -> list[str]:
    return sorted({name for candidate in candidates for name in candidate["features"]})


def _fit_screen(candidates: Sequence[LabelledCandidate], seed: int, base: Trees) -> Trees:
    """Of the candidates that lie in a coda. With too few of either kind, `base` is kept."""
    in_coda = [one for one in candidates if np.isfinite(one["features"].get(f"{SCREENING_PREFIX}score", np.nan))]
    labels = [candidate.get("has_new_wave", True) for candidate in in_coda]
    if min(labels.count(True), labels.count(False)) < _FEWEST_TO_SCREEN:
        return base
    names = [name for name in _feature_names(in_coda) if name.startswith(SCREENING_PREFIX)]
    screen, _ = _fit_trees(_TrainingSet(in_coda, labels, names), _OF_REAL, seed, _TREES_OF_SCREEN)
    return screen


def fit_classifier(
    candidates: Sequence[LabelledCandidate], seed: int, base: Classifier
) -> tuple[Classifier, dict[str, float]]:
    """A classifier, and its figures for the training record. It has learnt from shale too, so it has no shale trees.

    Args:
        candidates: of the continuous search.
        seed: of LightGBM's sampling.
        base: gives the other trees, which are kept as they are.
    """
    screen = _fit_screen(candidates, seed, base.screen)
    candidates = [candidate for candidate in candidates if is_picked(candidate["features"])]
    names = _feature_names(candidates)
    before_location = [name for name in names if name not in _OF_LOCATION]
    all_candidates = _TrainingSet(candidates, [candidate["real"] for candidate in candidates], before_location)
    real, real_loss = _fit_trees(all_candidates, _OF_REAL, seed, _TREES)

    located = [candidate for candidate in candidates if candidate["misplaced"] is not None]
    located_events = _TrainingSet(located, [candidate["misplaced"] for candidate in located], names)
    misplaced, misplaced_loss = _fit_trees(located_events, _OF_MISPLACED, seed, _TREES)
    figures = {
        "candidates": len(candidates),
        "false": int((~all_candidates.labels).sum()),
        "misplaced": int(located_events.labels.sum()),
        "held_out_loss": round(real_loss, 4),
        "held_out_misplaced_loss": round(misplaced_loss, 4),
    }
    return replace(base, real=real, shale=Trees.empty(), screen=screen, misplaced=misplaced), figures


def _fit_further_trees(
    candidates: Sequence[LabelledCandidate], names: Sequence[str], seed: int, after: Trees
) -> tuple[Trees, dict[str, float]]:
    """Trees of some features, whose boosting goes on from the log odds of `after`; and their figures."""
    labels = [candidate["real"] for candidate in candidates]
    data = _TrainingSet(candidates, labels, names, after)
    trees, loss = _fit_trees(data, _OF_REAL, seed, _TREES)
    figures = {
        "candidates": len(candidates),
        "false": int((~data.labels).sum()),
        "held_out_loss": round(loss, 4),
        "loss_without_them": round(data.calibration(np.zeros(len(labels))).loss, 4),
    }
    return trees, figures


def fit_shale_trees(
    candidates: Sequence[LabelledCandidate], seed: int, base: Classifier
) -> tuple[Classifier, dict[str, float]]:
    """A classifier with new shale trees and a new screen, and their figures for the training record.

    Args:
        candidates: of the continuous search.
        seed: of LightGBM's sampling.
        base: gives the other trees. Boosting goes on from its log odds.
    """
    screen = _fit_screen(candidates, seed, base.screen)
    candidates = [candidate for candidate in candidates if is_for_shale_trees(candidate["features"])]
    names = [name for name in _feature_names(candidates) if name not in _OF_LOCATION]
    shale, figures = _fit_further_trees(candidates, names, seed, base.real)
    return replace(base, shale=shale, screen=screen), figures


def _is_repicked(candidate: LabelledCandidate) -> bool:
    """Whether it is a chosen hypothesis, picked again with more passes.

    In training only real ones are chosen, so the trees would take the deviation between passes for a sign of that.
    Hypotheses are ranked with one pass, which has no deviation. P alone has more passes too, but no fit.
    """
    features = candidate["features"]
    return features["main.deviation"] > 0 and "misfit" in features


def fit_regional_trees(
    candidates: Sequence[LabelledCandidate], seed: int, base: Classifier
) -> tuple[Classifier, dict[str, float]]:
    """A classifier with new regional trees, and their figures for the training record.

    Args:
        candidates: of regional searches.
        seed: of LightGBM's sampling.
        base: gives the other trees. Boosting goes on from its log odds.
    """
    candidates = [candidate for candidate in candidates if not _is_repicked(candidate)]
    names = [name for name in _feature_names(candidates) if not name.endswith(".deviation")]
    regional, figures = _fit_further_trees(candidates, names, seed, base.real)
    return replace(base, regional=regional), figures


def fit_motion_trees(
    motions: Sequence[LabelledCandidate], seed: int, base: Classifier
) -> tuple[Classifier, dict[str, float]]:
    """A classifier with new trees for the kinds of strong motion, and their figures for the training record.

    Args:
        motions: each with its kind.
        seed: of LightGBM's sampling.
        base: gives the other trees.
    """
    names = _feature_names(motions)
    data = _TrainingSet(motions, [motion["real"] for motion in motions], names)
    seismic, loss = _fit_trees(data, _OF_SEISMIC, seed, _TREES)
    figures = {"motions": len(motions), "nuisances": int((~data.labels).sum()), "held_out_loss": round(loss, 4)}

    trees = {SEISMIC: seismic}
    for kind in sorted({motion["kind"] for motion in motions} - {EARTHQUAKE}):
        # A kind is told from the others on its own side of the seismic trees' decision.
        rivals = [motion for motion in motions if motion["real"] == (kind == SHOT)]
        data = _TrainingSet(rivals, [motion["kind"] == kind for motion in rivals], names)
        trees[kind], _ = _fit_trees(data, _UNCONSTRAINED, seed, _TREES_OF_KIND)
    return replace(base, motions=trees), figures


def fit_semblance_trees(
    candidates: Sequence[LabelledCandidate], seed: int, base: Classifier
) -> tuple[Classifier, dict[str, float]]:
    """A classifier with new trees for the semblance search, and their figures for the training record.

    Args:
        candidates: of that search.
        seed: of LightGBM's sampling.
        base: gives the other trees.
    """
    names = _feature_names(candidates)
    data = _TrainingSet(candidates, [candidate["real"] for candidate in candidates], names)
    semblance, loss = _fit_trees(data, _OF_SEMBLANCE, seed, _TREES_OF_SEMBLANCE)
    with_p = [candidate for candidate in candidates if "paired" in candidate]
    pairs = _TrainingSet(with_p, [candidate["paired"] for candidate in with_p], names)
    paired, paired_loss = _fit_trees(pairs, _OF_SEMBLANCE, seed, _TREES_OF_SEMBLANCE)
    figures = {
        "candidates": len(candidates),
        "false": int((~data.labels).sum()),
        "held_out_loss": round(loss, 4),
        "held_out_paired_loss": round(paired_loss, 4),
    }
    return replace(base, semblance=semblance, paired=paired), figures
