"""The distribution of magnitudes, and their moment."""

import math
from dataclasses import dataclass

import numpy as np

FEWEST_SIZED = 30
BIN = 0.1
_CURVATURE_CORRECTION = 0.2  # the fullest bin lies so far below the completeness (Woessner and Wiemer 2005)
_ROUNDINGS = (0.1, 0.01, 0.001)  # to which catalogues give magnitudes
_SLACK = 1e-6  # for sums of tenths in floating point


@dataclass(frozen=True)
class Law:
    """Gutenberg and Richter's: above `complete`, each unit of magnitude has 10^b times fewer events."""

    b_value: float
    b_error: float
    complete: float
    events: int  # from `complete` on


def binned(magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each bin that holds an event, and its count."""
    bins, counts = np.unique(np.floor(magnitude[np.isfinite(magnitude)] / BIN + 0.5 + _SLACK), return_counts=True)
    return (bins * BIN).round(1), counts


def _rounding(magnitude: np.ndarray) -> float:
    fits = (step for step in _ROUNDINGS if np.abs(magnitude / step - np.round(magnitude / step)).max() < 1e-3)
    return next(fits, 0.0)


def law_of(magnitude: np.ndarray) -> Law | None:
    """None with too few events above the completeness, or if they all have one size."""
    middles, counts = binned(magnitude)
    if not len(counts):
        return None
    complete = round(float(middles[counts.argmax()]) + _CURVATURE_CORRECTION, 1)
    above = magnitude[magnitude >= complete - _SLACK]
    if len(above) < FEWEST_SIZED or not np.ptp(above):
        return None
    # Aki's (1965) estimate and its error, with Utsu's correction for rounded magnitudes.
    lowest = complete - _rounding(above) / 2
    b_value = math.log10(math.e) / float(above.mean() - lowest)
    return Law(b_value, b_value / math.sqrt(len(above)), complete, len(above))


def moment_n_m(magnitude: np.ndarray) -> np.ndarray:
    """Of moment magnitudes (Hanks and Kanamori 1979, in IASPEI's form). Zero where there is none."""
    return np.nan_to_num(10 ** (1.5 * magnitude + 9.1))
