"""The frequency-magnitude distribution, and seismic moment."""

import math
from dataclasses import dataclass

import numpy as np

FEWEST_COMPLETE = 30  # events at or above the magnitude of completeness, for a b-value
BIN_WIDTH = 0.1  # in magnitude units
_MAXIMUM_CURVATURE_CORRECTION = 0.2  # the fullest bin lies so far below the completeness (Woessner and Wiemer 2005)
_ROUNDING_STEPS = (0.1, 0.01, 0.001)  # to which catalogues give magnitudes
_ROUNDING_TOLERANCE = 1e-3  # of a step
_EPSILON = 1e-6  # for sums of tenths in floating point


@dataclass(frozen=True)
class GutenbergRichterFit:
    """Above the magnitude of completeness, each unit of magnitude has 10^b times fewer events."""

    b_value: float
    b_error: float
    complete: float  # the magnitude of completeness
    events: int  # at or above it


def binned(magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each magnitude bin that holds an event, and its count."""
    known = magnitude[np.isfinite(magnitude)]
    bin_numbers = np.floor(known / BIN_WIDTH + 0.5 + _EPSILON)
    occupied, counts = np.unique(bin_numbers, return_counts=True)
    return (occupied * BIN_WIDTH).round(1), counts


def _rounding_step(magnitude: np.ndarray) -> float:
    """The step to which the magnitudes were rounded, or zero."""
    for step in _ROUNDING_STEPS:
        in_steps = magnitude / step
        if np.abs(in_steps - np.round(in_steps)).max() < _ROUNDING_TOLERANCE:
            return step
    return 0.0


def fit_gutenberg_richter(magnitude: np.ndarray) -> GutenbergRichterFit | None:
    """Aki's (1965) maximum-likelihood b-value and its error, with Utsu's correction for rounded magnitudes.

    None with too few events above the magnitude of completeness, or if they all have the same magnitude.
    """
    centres, counts = binned(magnitude)
    if not len(counts):
        return None
    fullest_bin = float(centres[counts.argmax()])
    completeness = round(fullest_bin + _MAXIMUM_CURVATURE_CORRECTION, 1)
    complete = magnitude[magnitude >= completeness - _EPSILON]
    if len(complete) < FEWEST_COMPLETE or np.ptp(complete) == 0:
        return None
    lower_edge = completeness - _rounding_step(complete) / 2
    b_value = math.log10(math.e) / float(complete.mean() - lower_edge)
    b_error = b_value / math.sqrt(len(complete))
    return GutenbergRichterFit(b_value, b_error, completeness, len(complete))


def moment_n_m(magnitude: np.ndarray) -> np.ndarray:
    """The seismic moment of moment magnitudes (Hanks and Kanamori 1979, in IASPEI's form). Zero for NaN."""
    return np.nan_to_num(10 ** (1.5 * magnitude + 9.1))
