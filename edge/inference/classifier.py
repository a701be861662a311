"""A bundle's classifier: boosted trees that turn a candidate's features into probabilities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from edge.inference.bundle import Bundle, open_bundle, read_arrays
from edge.inference.feature_names import current_name, stored_name
from edge.numerics import expit
from firmware_bridge.errors import ModelError

Features = Mapping[str, float]  # by name; NaN or absent where one cannot be measured
DEPTH = 4  # of every tree, at most
REGIONAL_MARK = "time_scale"  # a feature that every candidate of a regional search has, and no other
SEISMIC = "seismic"  # a motion's source is a local earthquake or a shot
_MOTION = "motion."  # begins the names of the arrays of the motions' trees
_FIRST_PARTS = ("real", "misplaced")  # the trees that every classifier has
_LATER_PARTS = ("regional", "semblance", "paired")  # those that an older one lacks
_OWN_PARTS = ("shale", "screen")  # likewise; but no other classifier's can stand in for these
_FAR_WEAKER = math.log(3)  # of a ratio of amplitudes
_EARLY_CODA = 500  # network samples after S
_MISSING = -99.0  # below any feature


def as_vector(features: Features, names: Sequence[str]) -> np.ndarray:
    """The features in the order of `names`."""
    values = np.array([features.get(name, np.nan) for name in names], float)
    return np.where(np.isnan(values), _MISSING, values)


def is_for_shale_trees(features: Features) -> bool:
    """Whether a candidate lies in anisotropic rock, or where the scattered waves of a far stronger event may."""
    is_far_weaker = features.get("main.earlier_peak_ratio", 0) > _FAR_WEAKER
    is_in_early_coda = features.get("main.after_s", math.inf) < _EARLY_CODA
    return math.isfinite(features.get("other_s.share", math.nan)) or (is_far_weaker and is_in_early_coda)


@dataclass(frozen=True)
class Trees:
    """The nodes of all trees in one table. A leaf is a node whose children are itself."""

    names: np.ndarray  # (features,)
    roots: np.ndarray  # (trees,)
    measure: np.ndarray  # (nodes,): the index of the feature on which a node splits
    threshold: np.ndarray  # (nodes,)
    children: np.ndarray  # (nodes, 2): for at most the threshold, and for above it
    log_odds: np.ndarray  # (nodes,): what a leaf adds

    @classmethod
    def empty(cls) -> "Trees":
        """One leaf, which adds nothing."""
        node = np.zeros(1, np.uint8)
        nothing = np.zeros(1, np.float32)
        return cls(np.array(["picks"]), node, node, nothing, np.zeros((1, 2), np.uint8), nothing)

    def total(self, features: Features) -> np.ndarray:
        """The sum of the log odds over the trees (Friedman 2001), as a numpy scalar."""
        values = as_vector(features, self.names.tolist())
        nodes = self.roots
        for _ in range(DEPTH):
            is_above = values.take(self.measure.take(nodes)) > self.threshold.take(nodes)
            nodes = self.children.take(2 * nodes + is_above)
        return self.log_odds.take(nodes).sum()

    def probability(self, features: Features) -> float:
        """The logistic function of `total`."""
        return float(expit(self.total(features)))

    def check(self) -> None:
        """Raises ValueError, IndexError or TypeError unless every path leads to a number."""
        if self.children.shape != (*self.measure.shape, 2) or self.names.dtype.kind != "U":
            raise ValueError("its tables do not fit each other")
        for reached in (self.roots, self.children):
            self.names.take(self.measure[reached])
            if not np.isfinite(self.log_odds[reached] + self.threshold[reached]).all():
                raise ValueError("it holds what is no number")


@dataclass(frozen=True)
class Classifier:
    """How likely a candidate is an event, an event lies far from its location, and a motion is of each kind."""

    real: Trees
    regional: Trees  # further boosting rounds after `real`, which split on the features of a regional search too
    misplaced: Trees
    motions: Mapping[str, Trees]  # of a strong motion's features: for `SEISMIC`, and for each kind against all others
    semblance: Trees  # that the S wave of a semblance search's candidate is a new event's
    paired: Trees  # that its P wave is of the same event
    shale: Trees  # further boosting rounds after `real`, for the candidates that `is_for_shale_trees` names
    screen: Trees  # that a candidate in a coda holds a wave of a new event, before it is picked

    def confidence(self, features: Features) -> float:
        """The probability that a candidate is a real event, whichever search proposed it."""
        log_odds = self.real.total(features)
        if REGIONAL_MARK in features:
            log_odds += self.regional.total(features)
        elif is_for_shale_trees(features):
            log_odds += self.shale.total(features)
        return float(expit(log_odds))

    def arrays(self) -> dict[str, Any]:
        """As a bundle stores it."""
        arrays: dict[str, Any] = {}
        parts = {part: getattr(self, part) for part in (*_FIRST_PARTS, *_LATER_PARTS, *_OWN_PARTS)}
        parts |= {_MOTION + kind: trees for kind, trees in self.motions.items()}
        for part, trees in parts.items():
            names = np.array([stored_name(name) for name in trees.names.tolist()])
            tables = vars(replace(trees, names=names))
            arrays |= {f"{part}.{table}": values for table, values in tables.items()}
        return arrays


def load_classifier(bundle: Bundle) -> Classifier:
    """The bundle's own. The default bundle's stands in for any trees that it lacks, or for all.

    Raises:
        ModelError: if the file is damaged.
    """
    if bundle.manifest.judge is None:
        return load_classifier(open_bundle())
    path = bundle.folder / bundle.manifest.judge.arrays
    arrays = read_arrays(path)
    own_parts = [*_FIRST_PARTS, *(part for part in _LATER_PARTS + _OWN_PARTS if f"{part}.names" in arrays)]
    parts: dict[str, Any] = dict.fromkeys(_OWN_PARTS, Trees.empty())
    try:
        parts |= {part: _trees(arrays, part) for part in own_parts}
        if motions := _motion_trees(arrays):
            parts["motions"] = motions
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"{path}: not a classifier ({error}); copy the bundle again") from error
    is_whole = len(parts) == len(fields(Classifier))
    return Classifier(**parts) if is_whole else replace(load_classifier(open_bundle()), **parts)


def _motion_trees(arrays: Mapping[str, np.ndarray]) -> dict[str, Trees]:
    """By kind; none if the bundle is older than they are."""
    kinds = {name.split(".")[1] for name in arrays if name.startswith(_MOTION)}
    return {kind: _trees(arrays, _MOTION + kind) for kind in sorted(kinds | {SEISMIC})} if kinds else {}


def _trees(arrays: Mapping[str, np.ndarray], part: str) -> Trees:
    trees = Trees(*(arrays[f"{part}.{table.name}"] for table in fields(Trees)))
    trees.check()
    names = np.array([current_name(name) for name in trees.names.tolist()])
    return replace(trees, names=names)
