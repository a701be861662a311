"""Evidence for a P wave too faint to pick: its energy, stacked along each trial moveout and ray direction."""

from collections.abc import Iterable

import numpy as np

from edge.numerics import MAD_TO_SIGMA, padded, running_mean
from edge.processing.location.locator import Locator
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, cut
from edge.site.tables import Rays
from edge.site.velocity import P

_PULSE = 8  # network samples
_CODA = 130  # network samples after an S wave
_FREEDOM = 3.0  # independent samples in a pulse
_STRENGTHS = np.array([0.0, 0.5, 1.5], np.float32)  # pulse power over noise power
_PRIOR = np.log([0.5, 0.3, 0.2])
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))  # of east, north and up
_LEAST_LEVEL = 0.7  # of the channel's usual noise
_LOUDEST = 4  # times the level: one knock on one tool must not outvote the string
_BLUR_WIDTH = 1.5  # times the blur of S minus P, by which a cell lengthens the pulse
_PULSE_MIDDLE = _PULSE / 2 + 1.5  # samples after the arrival, with one of padding and a half for the rounding


def _usual_size(motion: np.ndarray) -> np.ndarray:
    """The median size (..., 1) of the samples that are there. A blank says nothing of the noise."""
    ordered = np.sort(np.abs(motion), axis=-1)
    blanks = (ordered == 0).sum(axis=-1, keepdims=True)
    last = ordered.shape[-1] - 1
    middle = np.minimum(np.concatenate([blanks + last, blanks + last + 1], axis=-1) // 2, last)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1, keepdims=True)


def _excess_power(motion: np.ndarray, oriented: np.ndarray) -> np.ndarray:
    """The terms (pairs, receivers, samples) of the power along any direction, less what the noise gives.

    `motion` (receivers, 3, samples) is in units of the noise.
    """
    excess = np.stack([motion[:, i] * motion[:, j] * (1 if i == j else 2) for i, j in _PAIRS])
    excess[:3] -= (motion != 0).any(axis=1)
    # A tool of unknown direction shows a third of its power along any ray.
    excess[:3, ~oriented] = excess[:3, ~oriented].mean(axis=0)
    excess[3:, ~oriented] = 0
    return excess


class FaintP:
    """More misfit for the locator.

    Args:
        traces: the history that holds the event.
        locator: gives the speeds of P and S.
        s_at: the S arrivals (receivers,), as positions in the history.
        lag: the longest S minus P, in network samples.
        others: the arrivals (2, receivers) of other events, whose waves and coda say nothing of this one's P.
    """

    def __init__(
        self, traces: Traces, locator: Locator, s_at: np.ndarray, lag: int, others: Iterable[np.ndarray]
    ) -> None:
        self._locator, self._rate_hz = locator, traces.rate_hz
        self._starts = np.rint(s_at).astype(int) - lag - 2 * _PULSE
        motion = cut(traces.filtered, self._starts, lag + _PULSE) * traces.gain
        motion *= ~cut(traces.near_gaps(after=BESIDE_GAP), self._starts, lag + _PULSE)[:, None]
        time = self._starts[:, None] + np.arange(motion.shape[-1])
        for other_p_at, other_s_at in others:
            undisturbed = (time < other_p_at[:, None] - _PULSE) | (time > other_s_at[:, None] + _CODA)
            motion *= undisturbed[:, None]
        level = np.maximum(MAD_TO_SIGMA * _usual_size(motion), _LEAST_LEVEL)
        motion = traces.axes @ np.clip(motion / level, -_LOUDEST, _LOUDEST)
        self._excess = padded(_excess_power(motion, traces.oriented), 1, 1)
        self._smoothed: dict[int, np.ndarray] = {}

    def _along_rays(self, rays: Rays, origin_s: np.ndarray, width: int) -> np.ndarray:
        """The excess power (receivers, points) along each ray, over `width` samples at its P arrival."""
        if width not in self._smoothed:
            smoothed = running_mean(self._excess, width // 2, (width - 1) // 2)
            self._smoothed[width] = smoothed.reshape(len(_PAIRS), -1)
        _, receivers, length = self._excess.shape
        offset = (_PULSE_MIDDLE - self._starts[:, None]).astype(np.float32)
        at = np.clip((rays.time_s[P] + origin_s) * self._rate_hz + offset, 0, length - 1).astype(np.intp)
        at += np.arange(receivers)[:, None] * length
        ee, nn, uu, en, eu, nu = self._smoothed[width].take(at, axis=1)
        east = rays.heading[0] * rays.run[P]
        north = rays.heading[1] * rays.run[P]
        up = rays.rise[P]
        return east * (ee * east + en * north + eu * up) + north * (nn * north + nu * up) + uu * up**2

    def __call__(self, rays: Rays, origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        """Minus the log likelihood ratio of a P wave at each point's arrivals, against noise alone.

        This is the energy detector for a Gaussian signal in Gaussian noise, averaged over a few strengths. For a
        strength s, a sample x in units of the noise adds (x² s / (1 + s) - ln(1 + s)) / 2 to the log ratio.
        """
        lag_per_m = np.diff(self._locator.slowness_s_m)[0]
        width = _PULSE + round(_BLUR_WIDTH * blur_m * lag_per_m * self._rate_hz)
        receivers = self._excess.shape[1]
        power = self._along_rays(rays, origin_s, width).sum(axis=0) + receivers
        strength = _STRENGTHS[:, None] * (_PULSE / width)  # a longer window thins the same pulse
        per_sample = power * strength / (1 + strength) - receivers * np.log1p(strength)
        independent = _FREEDOM * width / _PULSE
        log_ratio = independent / 2 * per_sample + _PRIOR[:, None]  # (strengths, points)
        likeliest = log_ratio.max(axis=0)
        return -likeliest - np.log(np.exp(log_ratio - likeliest).sum(axis=0))
