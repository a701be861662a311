"""Evidence for a P wave too faint to pick: its energy, stacked along each trial moveout and ray direction."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import logsumexp

from edge.stages.conditioning.conditioner import Conditioner, cut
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
        self, traces: Conditioner, locator: Locator, s_at: np.ndarray, lag: int, others: Iterable[np.ndarray]
    ) -> None:
        self._locator, self._rate_hz, self._oriented = locator, traces.rate_hz, traces.oriented
        self._starts = np.rint(s_at).astype(int) - lag - 2 * _PULSE
        motion = cut(traces.filtered, self._starts, lag + _PULSE) * traces.gain
        time = self._starts[:, None] + np.arange(motion.shape[-1])
        for p_at, other_s_at in others:
            motion *= ((time < p_at[:, None] - _PULSE) | (time > other_s_at[:, None] + _CODA))[:, None]
        # A bounded sample, so that one knock on one tool cannot outvote the string.
        level = np.maximum(1.48 * np.median(np.abs(motion), axis=-1, keepdims=True), 0.7)
        motion = traces.axes @ np.clip(motion / level, -4, 4)
        products = np.stack([motion[:, i] * motion[:, j] * (1 if i == j else 2) for i, j in _PAIRS], axis=-1)
        products[..., :3] -= (motion != 0).any(axis=1)[..., None]
        self._excess = np.pad(products, ((0, 0), (1, 1), (0, 0)))
        self._smoothed: dict[int, np.ndarray] = {}

    def __call__(self, points_m: np.ndarray, arrivals_s: np.ndarray, blur_m: float) -> np.ndarray:
        """Minus the log likelihood ratio of a P wave at each point's arrivals, against noise alone."""
        width = _PULSE + round(1.5 * blur_m * np.diff(self._locator.slowness_s_m)[0] * self._rate_hz)
        if width not in self._smoothed:
            self._smoothed[width] = uniform_filter1d(self._excess, width, axis=1, mode="constant").reshape(
                -1, len(_PAIRS)
            )
        receivers, length, _ = self._excess.shape
        at = np.clip(arrivals_s[:, 0] * self._rate_hz - self._starts + _PULSE / 2 + 1.5, 0, length - 1).astype(np.intp)
        excess = self._smoothed[width].take(at + np.arange(receivers) * length, axis=0)
        tables = self._locator.tables
        rise, apart = (
            tables.rise(points_m)[:, 0],
            (tables.receivers.position_m[:, :2] - points_m[:, None, :2]).astype(np.float32),
        )
        run = np.sqrt(np.maximum(1 - rise**2, 0) / (np.square(apart).sum(axis=-1) + 1e-6))
        ray = (apart[..., 0] * run, apart[..., 1] * run, rise)
        along = sum(excess[..., k] * ray[i] * ray[j] for k, (i, j) in enumerate(_PAIRS))
        power = np.where(self._oriented, along, excess[..., :3].sum(axis=-1) / 3).sum(axis=1) + receivers
        strength = _STRENGTHS * (_PULSE / width)
        ratio = (
            _FREEDOM
            * width
            / _PULSE
            / 2
            * (power[:, None] * strength / (1 + strength) - receivers * np.log1p(strength))
        )
        return -logsumexp(ratio + _PRIOR, axis=1)
