"""Typical traveltimes of a search volume, and how far true arrivals may miss them."""

import numpy as np

from edge.site.boxes import corners
from edge.site.tables import Tables
from edge.site.velocity import P, S

_SAMPLE_POINTS = 128  # random sources that stand for a whole box
_MIN_RELATIVE_TOLERANCE = 0.006  # of a traveltime, however well the velocities are known


def sample_points(box_m: np.ndarray) -> np.ndarray:
    """Sources (points, 3) drawn uniformly from a box (2, 3). They are the same at every call."""
    rng = np.random.default_rng(0)
    return rng.uniform(box_m[0], box_m[1], (_SAMPLE_POINTS, 3))


def traveltime_tolerance(tables: Tables, box_m: np.ndarray, rate_hz: float, model_error: float) -> np.ndarray:
    """By how many samples (2,) a true P or S arrival may miss the tables' time: two standard errors, and one sample.

    Args:
        tables: the traveltimes.
        box_m: the box (2, 3) in which the sources lie.
        rate_hz: the rate at which the samples are counted.
        model_error: the relative standard error of the velocities.
    """
    time_s = tables.times(sample_points(box_m))
    typical_samples = np.median(time_s, axis=(0, 2)) * rate_hz
    relative_tolerance = max(2 * model_error, _MIN_RELATIVE_TOLERANCE)
    return 1 + relative_tolerance * typical_samples


def longest_s_minus_p_s(tables: Tables, box_m: np.ndarray) -> float:
    """The longest S-P time at any receiver, from the corners of a box (2, 3) and from points within it."""
    time_s = tables.times(np.vstack([corners(box_m), sample_points(box_m)]))
    return float(np.max(time_s[:, S] - time_s[:, P]))
