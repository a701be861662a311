"""A weak event whose S waves look like a strong one's, on every receiver at once, lies near it."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.site.tables import Rays
from edge.stages.conditioning.traces import Traces, cut
from edge.stages.picking.roll import MEMORY

_LEAD, _LENGTH, _SEARCH = 4, 24, 6  # network samples
_ALIKE = 0.5  # correlation
_ELSEWHERE = 0.15  # the chance that the likeness misleads
_MOST = 64
_SHIFTED = np.arange(2 * _SEARCH + 1)[:, None] + np.arange(_LENGTH)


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

    def __call__(self, rays: Rays, _origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        variance = self.radius_m**2 + blur_m**2
        near = np.exp(-np.square(rays.points_m[:, None] - self.positions_m).sum(axis=-1) / (2 * variance)) @ self.weight
        return -np.log(_ELSEWHERE + (1 - _ELSEWHERE) * near * self.volume_m3 / (2 * np.pi * variance) ** 1.5)


class Neighbours:
    """The S waves of recent, well located events."""

    def __init__(self, volume_m: np.ndarray) -> None:
        self._templates: deque[_Template] = deque(maxlen=_MOST)
        self._volume_m3 = float(np.ptp(volume_m, axis=0).prod())

    def remember(self, traces: Traces, s_at: np.ndarray, position_m: np.ndarray) -> None:
        """Keep a strong event, whose S arrivals (receivers,) lie at `s_at` in the history."""
        starts = np.rint(s_at).astype(int) - _LEAD
        waves = cut(traces.filtered, starts, _LENGTH) * traces.gain
        waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True) + 1e-12
        self._templates.append(_Template(position_m, traces.start + starts, waves))

    def near(self, traces: Traces, s_at: np.ndarray, radius_m: float) -> Nearness | None:
        """Where the events that this one resembles lie, if there are any."""
        alike = []
        for template in self._templates:
            lag = traces.start + s_at - _LEAD - template.starts
            delay = median(lag)
            if delay > MEMORY or median(np.abs(lag - delay)) > _SEARCH:
                continue
            starts = template.starts - traces.start + round(delay) - _SEARCH
            waves = cut(traces.filtered, starts, _LENGTH + 2 * _SEARCH) * traces.gain
            energy = np.square(waves).sum(axis=1)[:, _SHIFTED].sum(axis=-1)
            products = (waves[..., _SHIFTED] @ template.waves[..., None]).sum(axis=(1, 3))
            each = products / (np.sqrt(energy) + 1e-12)  # (receivers, shifts)
            correlation = float(np.abs(each.sum(axis=0)).max() / max(traces.alive.sum(), 1))
            if correlation > _ALIKE:
                alike.append((template.position_m, np.exp(8 * correlation)))
        if not alike:
            return None
        positions, weight = map(np.array, zip(*alike, strict=True))
        return Nearness(positions, weight / weight.sum(), radius_m, self._volume_m3)
