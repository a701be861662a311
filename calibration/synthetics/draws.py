"""Named distributions, so that what a simulation varies, and how widely, stands at the top of its module."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

Value = TypeVar("Value")
Shape = int | tuple[int, ...]


@dataclass(frozen=True)
class Uniform:
    """Any value between two is as likely as another."""

    low: float
    high: float

    def __call__(self, rng: np.random.Generator) -> float:
        """One draw."""
        return rng.uniform(self.low, self.high)

    def many(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Independent draws."""
        return rng.uniform(self.low, self.high, shape)


@dataclass(frozen=True)
class LogUniform:
    """Any octave between two values is as likely as another."""

    low: float
    high: float

    def __call__(self, rng: np.random.Generator) -> float:
        """One draw."""
        return log_uniform(rng, self.low, self.high)


@dataclass(frozen=True)
class Chance:
    """Something happens with this probability."""

    probability: float

    def __call__(self, rng: np.random.Generator) -> bool:
        """Whether it does."""
        return rng.random() < self.probability

    def many(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Whether it does, for each of many."""
        return rng.random(shape) < self.probability


@dataclass(frozen=True)
class Choice(Generic[Value]):
    """One of some values, each with its probability."""

    probabilities: Mapping[Value, float]

    def __call__(self, rng: np.random.Generator) -> Value:
        """One draw."""
        values = list(self.probabilities)
        return values[rng.choice(len(values), p=list(self.probabilities.values()))]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A draw that is as likely in one octave as in another."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
