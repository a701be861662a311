"""The shape that a picked wave has on all receivers, and their relative times by correlation with it.

The networks pick a faint wave to a quarter of a period. Where the receivers' waveforms are alike, correlation gives
their relative times several times as well (VanDecar and Crosson 1990). Times are in network samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import TINY, median
from edge.processing.detection.picking.settings import PICKING
from edge.processing.waveforms.traces import Traces, cut, values_at

_LEAD = 1  # from the wavelet's start to its onset
_LENGTH = 12
PICK_REACH = 2  # by which a wave's best correlation may miss the networks' pick
_SIGMA_FLOOR = 0.45  # the rock delays each ray a little in its own way
_INDEPENDENT_SAMPLES = 3.0  # in a wavelet


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors (..., 3) at a length of one, or of zero."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY)


def peak_lags(energy: np.ndarray, centres: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The index (receivers,) of each row's peak near its centre, and the fraction that a parabola adds.

    Args:
        energy: a squared correlation (receivers, samples), scaled to be a log likelihood.
        centres: where each peak is expected.
        reach: how far from there it may lie, which is two standard errors. So a side lobe does not win by chance.
    """
    offsets = np.arange(-reach, reach + 1)
    log_prior = -np.square(2 * offsets / reach) / 2
    best = centres + offsets[(cut(energy, centres - reach, len(offsets)) + log_prior).argmax(axis=1)]
    before, top, after = np.sqrt(cut(energy, best - 1, 3)).T
    curvature = np.maximum(2 * top - before - after, TINY)
    return best, np.clip((after - before) / (2 * curvature), -0.5, 0.5)


def _principal_component(waves: np.ndarray) -> np.ndarray:
    """Of waves (picks, samples) of either sign, among which the strongest do not prevail."""
    balanced = waves / np.sqrt(np.linalg.norm(waves, axis=1, keepdims=True) + TINY)
    _, _, components = np.linalg.svd(balanced, full_matrices=False)
    return components[0].astype(np.float32)


@dataclass(frozen=True)
class Alignment:
    """A picked wave against its own wavelet. Arrays are of shape (receivers,)."""

    at: np.ndarray  # the onsets that the correlation gives. On the typical receiver, that is the pick.
    to_onset: float  # from a peak of `PickedWave.correlation` to the onset of its wave
    energy: np.ndarray  # the squared correlation, in units of the noise
    coefficient: np.ndarray  # the absolute correlation coefficient


@dataclass(frozen=True)
class PickedWave:
    """A wave that the networks have picked. Arrays are of shape (receivers,)."""

    traces: Traces
    at: np.ndarray  # its picks in the history, and its predicted arrivals where there are none
    used: np.ndarray
    axis: np.ndarray  # (receivers, 3): its direction of motion, in the tool's own axes

    @cached_property
    def direction(self) -> np.ndarray:
        """`axis`, once each channel has been brought to unit noise."""
        return unit(self.axis * self.traces.gain[..., 0])

    @cached_property
    def _shifted(self) -> np.ndarray:
        """The motion (receivers, shifts, samples) along that direction, around each pick."""
        margin = PICK_REACH + 1
        starts = np.rint(self.at).astype(int) - _LEAD - margin
        motion = cut(self.traces.filtered, starts, _LENGTH + 2 * margin) * self.traces.gain
        return sliding_window_view(np.einsum("rc,rct->rt", self.direction, motion), _LENGTH, axis=-1)

    @cached_property
    def wavelet(self) -> np.ndarray:
        """The picked waves' common shape, of unit energy, after each has been lined up with a first estimate."""
        shifted = self._shifted[self.used, 1:-1]
        best = np.abs(shifted @ _principal_component(shifted[:, PICK_REACH])).argmax(axis=1)
        return _principal_component(shifted[np.arange(len(best)), best])

    @cached_property
    def alignment(self) -> Alignment:
        """Where the wavelet fits best, near each pick."""
        energy = np.square(self._shifted @ self.wavelet)
        middle = PICK_REACH + 1
        lag, fraction = peak_lags(energy / 2, np.full(len(energy), middle), PICK_REACH)
        peak_at = np.rint(self.at) + lag - middle + fraction
        to_onset = median((self.at - peak_at)[self.used])
        peak_energy = values_at(energy, lag[None])[0]
        wave_energy = np.square(self._shifted[np.arange(len(lag)), lag]).sum(axis=1)
        return Alignment(peak_at + to_onset, to_onset, peak_energy, np.sqrt(peak_energy / (wave_energy + TINY)))

    def correlation(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Of the wavelet with each channel (receivers, 3, length), for onsets from `starts` (receivers,) on."""
        motion = cut(self.traces.filtered, starts - _LEAD, length + _LENGTH - 1) * self.traces.gain
        return sliding_window_view(motion, _LENGTH, axis=-1) @ self.wavelet


def correlated_picks(wave: PickedWave, sigma: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A wave's picks and their standard errors (receivers,), by correlation wherever that does better.

    The error of a delay is Quazi's (1981), with the signal-to-noise ratio that the correlation coefficient implies.

    Args:
        wave: with the networks' picks.
        sigma: their standard errors.
        period: of the wave on each receiver.
    """
    alignment = wave.alignment
    is_alike = wave.used & (alignment.coefficient > PICKING.min_wavelet_coefficient)
    if is_alike.sum() < max(PICKING.min_picks, PICKING.min_alike_share * wave.used.sum()):
        return wave.at, sigma
    noise_over_signal = 1 / np.maximum(alignment.coefficient, TINY**0.25) ** 2 - 1
    phase_error = np.sqrt(np.maximum(noise_over_signal, 0) / _INDEPENDENT_SAMPLES)
    correlated_sigma = np.hypot(_SIGMA_FLOOR, phase_error * period / (2 * np.pi))
    return np.where(is_alike, alignment.at, wave.at), np.where(is_alike, np.minimum(correlated_sigma, sigma), sigma)
