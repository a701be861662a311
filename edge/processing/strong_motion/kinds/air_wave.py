"""Whether a motion crosses a surface network as sound does: thunder, or a blast.

On a sparse network such a wave looks like an earthquake on each receiver. Only its moveout tells it.
"""

import numpy as np

from edge.numerics import TINY, median
from edge.processing.strong_motion.kinds.waves import Waves
from edge.processing.strong_motion.kinds.window import MotionWindow
from edge.site.velocity import S

_SOUND_M_S = (310.0, 370.0)  # from a hard frost to a hot day, with some wind
_FEWEST_RECEIVERS = 8  # since the fit has five unknowns
_FURTHEST = 3.0  # apertures from the middle of the array, within which a source is looked for
_STEPS = np.linspace(-1, 1, 9)  # of the grid along each axis, over its half width
_REFINEMENTS = 8  # of that grid, each about its best point and half as wide
_MOST_MISFIT = 0.1  # the mean residual, over the onsets' mean distance from their mean
_LEAST_SLOWNESS_RATIO = 1.5  # along the ground, over that of S. No wave from the rock exceeds 1, or 1.1 if Rayleigh's.


def _fit_sound(map_m: np.ndarray, onset_s: np.ndarray) -> tuple[float, float]:
    """The misfit of the best source on or above the ground, and its wave's slowness along it at a typical receiver.

    Args:
        map_m: east and north (receivers, 2).
        onset_s: their first breaks.
    """
    position_m = np.column_stack([map_m - map_m.mean(axis=0), np.zeros(len(map_m))])
    delay_s = onset_s - onset_s.mean()
    grid = np.stack(np.meshgrid(_STEPS, _STEPS, _STEPS), axis=-1).reshape(-1, 3)
    half_width_m = _FURTHEST * np.linalg.norm(np.ptp(map_m, axis=0))
    source_m = np.zeros(3)
    slowest_m_s, fastest_m_s = _SOUND_M_S
    for _ in range(_REFINEMENTS):
        trials_m = source_m + half_width_m * grid
        distance_m = np.linalg.norm(trials_m[:, None] - position_m, axis=-1)
        further_m = distance_m - distance_m.mean(axis=1, keepdims=True)
        slowness = further_m @ delay_s / (np.square(further_m).sum(axis=1) + TINY)
        slowness = slowness.clip(1 / fastest_m_s, 1 / slowest_m_s)
        residual_s = np.abs(delay_s - slowness[:, None] * further_m).mean(axis=1)
        best = int(residual_s.argmin())
        source_m = trials_m[best]
        half_width_m /= 2

    sine_of_incidence = np.linalg.norm((position_m - source_m)[:, :2], axis=1) / (distance_m[best] + TINY)
    misfit = residual_s[best] / (np.abs(delay_s).mean() + TINY)
    return float(misfit), float(slowness[best] * median(sine_of_incidence))


def is_air_wave(window: MotionWindow, waves: Waves) -> bool:
    """Whether the first breaks fit a source of sound, and are too slow for any source in the rock."""
    is_used = waves.is_shaken & window.site.on_surface[window.receivers]
    if is_used.sum() < _FEWEST_RECEIVERS:
        return False
    misfit, slowness = _fit_sound(window.position_m[is_used, :2], waves.first_break[is_used] / window.rate_hz)
    return misfit < _MOST_MISFIT and slowness * window.site.model.speed_m_s[S].min() > _LEAST_SLOWNESS_RATIO
