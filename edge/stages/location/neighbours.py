"""A weak event whose S waves look like a strong one's, on every receiver at once, lies near it."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.stages.conditioning.conditioner import Conditioner, cut

MEMORY = 60_000  # network samples for which a strong event is remembered
_LEAD, _LENGTH, _SEARCH = 4, 24, 6  # network samples
_ALIKE = 0.5  # correlation
_ELSEWHERE = 0.15  # the chance that the likeness misleads
_MOST = 64


@dataclass(frozen=True)
class _Template:
    position_m: np.ndarray
    starts: np.ndarray  # (receivers,), network samples from 1970
    waves: np.ndarray  # (receivers, 3, _LENGTH), each receiver of unit energy


@dataclass(frozen=True)
class Nearness:
    """More misfit for the locator: a prior that is mostly near the neighbours, and partly anywhere."""

    positions_m: np.ndarray  # (neighbours, 3)
    weight: np.ndarray
    radius_m: float
    volume_m3: float

    def __call__(self, points_m: np.ndarray, _arrivals_s: np.ndarray, blur_m: float) -> np.ndarray:
        variance = self.radius_m**2 + blur_m**2
        near = np.exp(-np.square(points_m[:, None] - self.positions_m).sum(axis=-1) / (2 * variance)) @ self.weight
        return -np.log(_ELSEWHERE + (1 - _ELSEWHERE) * near * self.volume_m3 / (2 * np.pi * variance) ** 1.5)


class Neighbours:
    """The S waves of recent, well located events."""

    def __init__(self, volume_m: np.ndarray) -> None:
        self._templates: deque[_Template] = deque(maxlen=_MOST)
        self._volume_m3 = float(np.ptp(volume_m, axis=0).prod())

    def remember(self, traces: Conditioner, s_at: np.ndarray, position_m: np.ndarray) -> None:
        """Keep a strong event, whose S arrivals (receivers,) lie at `s_at` in the history."""
        starts = np.rint(s_at).astype(int) - _LEAD
        waves = cut(traces.filtered, starts, _LENGTH) * traces.gain
        waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True) + 1e-12
        self._templates.append(_Template(position_m, traces.start + starts, waves))

    def near(self, traces: Conditioner, s_at: np.ndarray, radius_m: float) -> Nearness | None:
        """Where the events that this one resembles lie, if there are any."""
        alike = []
        for template in self._templates:
            lag = traces.start + s_at - _LEAD - template.starts
            if np.median(lag) > MEMORY or np.median(np.abs(lag - np.median(lag))) > _SEARCH:
                continue
            starts = template.starts - traces.start + round(np.median(lag)) - _SEARCH
            windows = sliding_window_view(
                cut(traces.filtered, starts, _LENGTH + 2 * _SEARCH) * traces.gain, _LENGTH, axis=-1
            )
            each = np.einsum("rcln,rcn->rl", windows, template.waves) / (
                np.sqrt(np.square(windows).sum(axis=(1, 3))) + 1e-12
            )
            correlation = float(np.abs(each.sum(axis=0)).max() / max(traces.alive.sum(), 1))
            if correlation > _ALIKE:
                alike.append((template.position_m, np.exp(8 * correlation)))
        if not alike:
            return None
        positions, weight = map(np.array, zip(*alike, strict=True))
        return Nearness(positions, weight / weight.sum(), radius_m, self._volume_m3)
