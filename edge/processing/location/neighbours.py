"""A prior on location from waveform similarity.

A weak event whose S waves correlate with those of a well located one, on every receiver at once, lies near it.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.numerics import medians
from edge.processing.waveforms.traces import Traces, cut
from edge.site.tables import Rays

MEMORY_SAMPLES = 60_000  # network samples for which an event bears on later ones
_MAX_TEMPLATES = 64

# In network samples:
_PRE_PICK = 4  # from the start of a template to its S arrival
_TEMPLATE_LENGTH = 24
_MAX_SHIFT = 6  # by which the correlation moves a template, and by which two moveouts may differ

_MIN_CORRELATION = 0.5  # for a master event to count
_FALSE_MATCH_PROBABILITY = 0.15  # that an event lies elsewhere, though it correlates
_WEIGHT_EXPONENT = 8  # a master event's weight is exp(this times its correlation)
_TINY_AMPLITUDE = 1e-12  # keeps the correlation of a dead receiver finite

# Correlating by matrix products is quicker than sliding. `_OVERLAP` (searched samples, template samples, shifts) is one
# where a sample of the searched window meets a sample of the template.
_SHIFTS = 2 * _MAX_SHIFT + 1
_SEARCH_LENGTH = _TEMPLATE_LENGTH + 2 * _MAX_SHIFT
_OVERLAP = np.stack([np.eye(_SEARCH_LENGTH, _TEMPLATE_LENGTH, -shift, np.float32) for shift in range(_SHIFTS)], axis=2)
_SUM_OVER_WINDOW = _OVERLAP.sum(axis=1)
_SUM_OVER_DIAGONAL = _OVERLAP.reshape(-1, _SHIFTS)


@dataclass(frozen=True)
class _Template:
    """The S waves of one master event."""

    position_m: np.ndarray
    starts: np.ndarray  # (receivers,), network samples from 1970
    waves: np.ndarray  # (receivers, 3, _TEMPLATE_LENGTH), each receiver of unit energy

    def correlation(self, traces: Traces, delay: float) -> float:
        """The absolute correlation coefficient, averaged over the receivers, at the best shift common to all.

        Args:
            traces: hold the later event.
            delay: network samples from the master event to the later one.
        """
        starts = self.starts - traces.start + round(delay) - _MAX_SHIFT
        waves = cut(traces.filtered, starts, _SEARCH_LENGTH) * traces.gain
        energy = np.square(waves).sum(axis=1) @ _SUM_OVER_WINDOW  # (receivers, shifts)
        sample_products = waves.swapaxes(1, 2) @ self.waves  # (receivers, searched samples, template samples)
        products = sample_products.reshape(len(waves), -1) @ _SUM_OVER_DIAGONAL
        coefficients = products / (np.sqrt(energy) + _TINY_AMPLITUDE)
        stacked = coefficients.sum(axis=0)
        working_receivers = max(traces.alive.sum(), 1)
        return float(np.abs(stacked).max() / working_receivers)


@dataclass(frozen=True)
class NeighbourPrior:
    """A `Likelihood`: a mixture of Gaussians about similar master events, and a uniform density over the volume."""

    positions_m: np.ndarray  # (master events, 3)
    weight: np.ndarray  # (master events,); sums to one
    radius_m: float  # the standard deviation of each Gaussian
    volume_m3: float  # of the search volume

    def __call__(self, rays: Rays, _origin_s: np.ndarray, blur_m: float) -> np.ndarray:
        """The negative log of the prior at each point, relative to a uniform one."""
        variance_m2 = self.radius_m**2 + blur_m**2
        offsets_m = rays.points_m[:, None] - self.positions_m  # (points, master events, 3)
        distance_m2 = np.square(offsets_m).sum(axis=-1)
        mixture = np.exp(-distance_m2 / (2 * variance_m2)) @ self.weight
        gaussian_volume_m3 = (2 * np.pi * variance_m2) ** (3 / 2)
        near_masters = (1 - _FALSE_MATCH_PROBABILITY) * mixture * self.volume_m3 / gaussian_volume_m3
        return -np.log(_FALSE_MATCH_PROBABILITY + near_masters)


class Neighbours:
    """The S waveforms of recent master events, in a search volume (2, 3)."""

    def __init__(self, volume_m: np.ndarray) -> None:
        self._templates: deque[_Template] = deque(maxlen=_MAX_TEMPLATES)
        self._volume_m3 = float(np.ptp(volume_m, axis=0).prod())

    def remember(self, traces: Traces, s_samples: np.ndarray, position_m: np.ndarray) -> None:
        """Keep an event as a master event.

        Args:
            traces: hold the event.
            s_samples: its S arrivals (receivers,) in the traces.
            position_m: its location.
        """
        starts = np.rint(s_samples).astype(int) - _PRE_PICK
        waves = cut(traces.filtered, starts, _TEMPLATE_LENGTH) * traces.gain
        waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True) + _TINY_AMPLITUDE
        self._templates.append(_Template(position_m, traces.start + starts, waves))

    def prior(self, traces: Traces, s_samples: np.ndarray, radius_m: float) -> NeighbourPrior | None:
        """The prior from the master events that an event resembles. None if it resembles none.

        Args:
            traces: hold the event.
            s_samples: its S arrivals (receivers,) in the traces.
            radius_m: how near it is expected to lie to a master event that it resembles.
        """
        template_starts = np.reshape([template.starts for template in self._templates], (-1, len(s_samples)))
        receiver_delays = traces.start + s_samples - _PRE_PICK - template_starts  # (templates, receivers)
        delays = medians(receiver_delays)
        moveout_differences = medians(np.abs(receiver_delays - delays[:, None]))
        is_candidate = (moveout_differences <= _MAX_SHIFT) & (delays <= MEMORY_SAMPLES)

        correlation = np.zeros(len(delays))
        for index in np.flatnonzero(is_candidate).tolist():
            correlation[index] = self._templates[index].correlation(traces, delays[index])
        similar = np.flatnonzero(correlation > _MIN_CORRELATION)
        if not len(similar):
            return None

        positions_m = np.array([self._templates[index].position_m for index in similar])
        weight = np.exp(_WEIGHT_EXPONENT * correlation[similar])
        return NeighbourPrior(positions_m, weight / weight.sum(), radius_m, self._volume_m3)
