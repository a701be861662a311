"""Evidence for a P wave too faint to pick: its energy, stacked along each trial moveout and ray direction."""

from collections.abc import Iterable

import numpy as np

from edge.numerics import medians, padded, running_mean
from edge.site.tables import Rays
from edge.site.velocity import P
from edge.stages.conditioning.traces import Traces, cut
from edge.stages.location.locator import Locator

_PULSE = 8  # network samples
_CODA = 130  # network samples after an S wave
_FREEDOM = 3.0  # independent samples in a pulse
_STRENGTHS = np.array([0.0, 0.5, 1.5], np.float32)  # pulse power over noise power
_PRIOR = np.log([0.5, 0.3, 0.2])
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


class FaintP:
    """More misfit for the locator. `s_at` (receivers,) are the S arrivals in the history; `lag` bounds S minus P.

    `others` are the arrivals (2, receivers) of other events, whose waves and coda say nothing of this one's P.
    """

    def __init__(
        self, traces: Traces, locator: Locator, s_at: np.ndarray, lag: int, others: Iterable[np.ndarray]
    ) -> None:
        self._locator, self._rate_hz = locator, traces.rate_hz
        self._starts = np.rint(s_at).astype(int) - lag - 2 * _PULSE
        motion = cut(traces.filtered, self._starts, lag + _PULSE) * traces.gain
        time = self._starts[:, None] + np.arange(motion.shape[-1])
        for p_at, other_s_at in others:
            motion *= ((time < p_at[:, None] - _PULSE) | (time > other_s_at[:, None] + _CODA))[:, None]
        # A bounded sample, so that one knock on one tool cannot outvote the string.
        level = np.maximum(1.48 * medians(np.abs(motion))[..., None], 0.7)
        motion = traces.axes @ np.clip(motion / level, -4, 4)
        # The excess over noise of each product of two components, (pairs, receivers, samples).
        excess = np.stack([motion[:, i] * motion[:, j] * (1 if i == j else 2) for i, j in _PAIRS])
        excess[:3] -= (motion != 0).any(axis=1)
        # A tool of unknown direction shows a third of its power along any ray.
        excess[:3, ~traces.oriented] = excess[:3, ~traces.oriented].mean(axis=0)
        excess[3:, ~traces.oriented] = 0
        self._excess = padded(excess, 1, 1)
        self._smoothed: dict[int, np.ndarray] = {}

    def __call__(self, rays: Rays, origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        """Minus the log likelihood ratio of a P wave at each point's arrivals, against noise alone."""
        width = _PULSE + round(1.5 * blur_m * np.diff(self._locator.slowness_s_m)[0] * self._rate_hz)
        if width not in self._smoothed:
            self._smoothed[width] = running_mean(self._excess, width // 2, (width - 1) // 2).reshape(len(_PAIRS), -1)
        _, receivers, length = self._excess.shape
        pulse_middle = (_PULSE / 2 + 1.5 - self._starts[:, None]).astype(np.float32)
        at = np.clip((rays.time_s[P] + origin_s) * self._rate_hz + pulse_middle, 0, length - 1).astype(np.intp)
        at += np.arange(receivers)[:, None] * length
        ee, nn, uu, en, eu, nu = self._smoothed[width].take(at, axis=1)
        east, north, up = rays.heading[0] * rays.run[P], rays.heading[1] * rays.run[P], rays.rise[P]
        along = east * (ee * east + en * north + eu * up) + north * (nn * north + nu * up) + uu * up**2
        power, strength = along.sum(axis=0) + receivers, _STRENGTHS[:, None] * (_PULSE / width)
        per_sample = power * strength / (1 + strength) - receivers * np.log1p(strength)
        log_ratio = _FREEDOM * width / _PULSE / 2 * per_sample + _PRIOR[:, None]
        likeliest = log_ratio.max(axis=0)
        return -likeliest - np.log(np.exp(log_ratio - likeliest).sum(axis=0))
