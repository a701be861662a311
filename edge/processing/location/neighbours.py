"""A weak event whose S waves look like a strong one's, on every receiver at once, lies near it."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.numerics import medians
from edge.processing.detection.picking.station_qc import MEMORY_SAMPLES
from edge.processing.waveforms.traces import Traces, cut
from edge.site.tables import Rays

_LEAD, _LENGTH, _SEARCH = 4, 24, 6  # network samples
_ALIKE = 0.5  # correlation
_ELSEWHERE = 0.15  # the chance that the likeness misleads
_SHARPNESS = 8  # a neighbour's weight is e to so many times its correlation
_MOST = 64
_SILENT = 1e-12
# For each shift, which samples of the searched span meet which of a template's. Sums by these are matrix products.
_MEETING = np.stack([np.eye(_LENGTH + 2 * _SEARCH, _LENGTH, -shift, np.float32) for shift in range(2 * _SEARCH + 1)], 2)
_IN_WINDOW, _ON_DIAGONAL = _MEETING.sum(axis=1), _MEETING.reshape(-1, 2 * _SEARCH + 1)


@dataclass(frozen=True)
class _Template:
    position_m: np.ndarray
    starts: np.ndarray  # (receivers,), network samples from 1970
    waves: np.ndarray  # (receivers, 3, _LENGTH), each receiver of unit energy

    def correlation(self, traces: Traces, delay: float) -> float:
        """With an event so many network samples later: the mean over the receivers, at the one shift that is best."""
        starts = self.starts - traces.start + round(delay) - _SEARCH
        waves = cut(traces.filtered, starts, _LENGTH + 2 * _SEARCH) * traces.gain
        energy = np.square(waves).sum(axis=1) @ _IN_WINDOW  # (receivers, shifts)
        sample_by_sample = waves.swapaxes(1, 2) @ self.waves  # (receivers, its samples, this one's)
        products = sample_by_sample.reshape(len(waves), -1) @ _ON_DIAGONAL
        summed = (products / (np.sqrt(energy) + _SILENT)).sum(axis=0)
        return float(np.abs(summed).max() / max(traces.alive.sum(), 1))


@dataclass(frozen=True)
class Nearness:
    """More misfit for the locator: a prior that is mostly near the neighbours, and partly anywhere."""

    positions_m: np.ndarray  # (neighbours, 3)
    weight: np.ndarray
    radius_m: float
    volume_m3: float

    def __call__(self, rays: Rays, _origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        variance = self.radius_m**2 + blur_m**2
        distance2 = np.square(rays.points_m[:, None] - self.positions_m).sum(axis=-1)  # (points, neighbours)
        bells = np.exp(-distance2 / (2 * variance)) @ self.weight
        bell_m3 = (2 * np.pi * variance) ** (3 / 2)
        return -np.log(_ELSEWHERE + (1 - _ELSEWHERE) * bells * self.volume_m3 / bell_m3)


class Neighbours:
    """The S waves of recent, well located events."""

    def __init__(self, volume_m: np.ndarray) -> None:
        self._templates: deque[_Template] = deque(maxlen=_MOST)
        self._volume_m3 = float(np.ptp(volume_m, axis=0).prod())

    def remember(self, traces: Traces, s_at: np.ndarray, position_m: np.ndarray) -> None:
        """Keep a strong event, whose S arrivals (receivers,) lie at `s_at` in the history."""
        starts = np.rint(s_at).astype(int) - _LEAD
        waves = cut(traces.filtered, starts, _LENGTH) * traces.gain
        waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True) + _SILENT
        self._templates.append(_Template(position_m, traces.start + starts, waves))

    def near(self, traces: Traces, s_at: np.ndarray, radius_m: float) -> Nearness | None:
        """Where the events that this one resembles lie, if there are any."""
        lags = traces.start + s_at - _LEAD - np.reshape([one.starts for one in self._templates], (-1, len(s_at)))
        delays = medians(lags)
        same_moveout = medians(np.abs(lags - delays[:, None])) <= _SEARCH
        correlation = np.zeros(len(delays))
        for index in np.flatnonzero(same_moveout & (delays <= MEMORY_SAMPLES)).tolist():
            correlation[index] = self._templates[index].correlation(traces, delays[index])
        alike = np.flatnonzero(correlation > _ALIKE)
        if not len(alike):
            return None
        positions_m = np.array([self._templates[index].position_m for index in alike])
        weight = np.exp(_SHARPNESS * correlation[alike])
        return Nearness(positions_m, weight / weight.sum(), radius_m, self._volume_m3)
