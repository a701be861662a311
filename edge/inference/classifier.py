"""A bundle's judge: two small sets of boosted trees that turn a candidate's evidence into probabilities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from edge.inference.bundle import Bundle, open_bundle, read_arrays
from edge.numerics import expit
from firmware_bridge.errors import ModelError

Features = Mapping[str, float]  # measures by name; NaN or absent where one cannot be taken
DEPTH = 4  # of every tree, at most
_MISSING = -99.0  # below any measure


def as_vector(features: Features, names: Sequence[str]) -> np.ndarray:
    """The measures in the order of `names`."""
    values = np.array([features.get(name, np.nan) for name in names], float)
    return np.where(np.isnan(values), _MISSING, values)


@dataclass(frozen=True)
class Trees:
    """The nodes of all trees in one table. A leaf is a node whose children are itself."""

    names: np.ndarray  # (measures,)
    roots: np.ndarray  # (trees,)
    measure: np.ndarray  # (nodes,): the index of the name that a node asks about
    threshold: np.ndarray  # (nodes,)
    children: np.ndarray  # (nodes, 2): for at most the threshold, and for above it
    log_odds: np.ndarray  # (nodes,): what a leaf adds

    def probability(self, features: Features) -> float:
        """The logistic function of the sum over the trees (Friedman 2001)."""
        values, nodes = as_vector(features, self.names.tolist()), self.roots
        for _ in range(DEPTH):
            above = values.take(self.measure.take(nodes)) > self.threshold.take(nodes)
            nodes = self.children.take(2 * nodes + above)
        return float(expit(self.log_odds.take(nodes).sum()))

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
    """How likely a candidate is a new event, and how likely an event lies far from where it was put."""

    real: Trees
    misplaced: Trees

    def arrays(self) -> dict[str, Any]:
        """As a bundle stores it."""
        return {f"{part}.{name}": table for part, trees in vars(self).items() for name, table in vars(trees).items()}


def load_classifier(bundle: Bundle) -> Classifier:
    """The bundle's own, or the default's if it has none. Raises ModelError."""
    if bundle.manifest.judge is None:
        bundle = open_bundle()
    assert bundle.manifest.judge
    path = bundle.folder / bundle.manifest.judge.arrays
    arrays = read_arrays(path)
    try:
        parts = [
            Trees(*(arrays[f"{part.name}.{table.name}"] for table in fields(Trees))) for part in fields(Classifier)
        ]
        for trees in parts:
            trees.check()
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"{path}: not a judge ({error}); copy the bundle again") from error
    return Classifier(*parts)
