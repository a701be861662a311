"""A wave as one wavelet, with its own delay, amplitude and direction at each receiver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import TINY, median
from edge.processing.detection.semblance.neighbours import Neighbours
from edge.processing.detection.semblance.residual import HALVES, Residual
from edge.processing.detection.semblance.settings import SEMBLANCE

# In half samples:
_LEAD = 5  # from the start of a window to the expected arrival
_PULSE = 20  # of the window that holds the first cycles
_TAIL = 20  # after those, in which a strong wave is still coherent
_MAX_DELAY = 3  # by which the correlation moves one receiver's window; less than half of the shortest period
_NOISE_REACH = 12  # on either side of the first cycles, which give the noise with them

_NOISE_CORRELATION = 2.5  # half samples over which filtered noise is alike, which a matched filter cannot average
_ONSET_SHARE = 0.1  # of the wavelet's energy, by which time it has begun


@dataclass(frozen=True)
class Wave:
    """Its arrays are by receiver. Times are in network samples from 1970, and amplitudes in counts."""

    at: np.ndarray  # when a tenth of the wavelet's energy has arrived
    motion: np.ndarray  # (receivers, 3): east, north and up, at the wavelet's peak
    neighbours_motion: np.ndarray  # (receivers, 3): the mean of the neighbours', which holds less noise
    snr: np.ndarray  # of a matched filter, along the neighbours' direction
    period: float  # network samples
    is_recorded: np.ndarray  # on the receivers that have neighbours
    starts: np.ndarray  # half samples from 1970, at which `pulses` begin
    pulses: np.ndarray  # (receivers, 3, half samples): what is to be subtracted

    @cached_property
    def amplitude(self) -> float:
        """On a typical receiver."""
        return median(np.linalg.norm(self.neighbours_motion[self.is_recorded], axis=1)) + TINY

    @cached_property
    def direction(self) -> np.ndarray:
        """Unit vectors (receivers, 3) along `neighbours_motion`."""
        return _unit(self.neighbours_motion)

    def share_along(self, directions: np.ndarray) -> np.ndarray:
        """The mean squared cosine (...) between its direction and other unit vectors (receivers, ..., 3)."""
        cosines = np.einsum("rc,r...c->r...", self.direction[self.is_recorded], directions[self.is_recorded])
        return np.square(cosines).mean(axis=0)

    def delay_after(self, other: "Wave") -> float:
        """On a typical receiver."""
        return median((self.at - other.at)[self.is_recorded])

    def coincides_with(self, other: "Wave") -> bool:
        """Whether both come at once on most receivers."""
        is_together = np.abs(self.at - other.at) < SEMBLANCE.same_wave
        return bool(is_together[self.is_recorded].mean() > 1 / 2)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY)


def _shared_wavelet(balanced: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """The unit waveform that neighbours have most in common, from their motion (receivers, 3, half samples)."""
    with_neighbours = neighbours.is_pair @ balanced.reshape(len(balanced), -1) + balanced.reshape(len(balanced), -1)
    covariance = balanced.reshape(-1, _PULSE).T @ with_neighbours.reshape(-1, _PULSE)
    _, eigenvectors = np.linalg.eigh(covariance)  # ascending
    return eigenvectors[:, -1]


def _delays(balanced: np.ndarray, wavelet: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """Half samples (receivers,) to each receiver's best correlation with the wavelet, in its neighbours' direction.

    Args:
        balanced: the motion, with `_MAX_DELAY` more half samples at each end.
        wavelet: of the first cycles.
        neighbours: give the direction.
    """
    matched = sliding_window_view(balanced, _PULSE, axis=-1) @ wavelet  # (receivers, 3, delays)
    direction = neighbours.mean(matched[..., _MAX_DELAY])
    correlation = np.einsum("rc,rcd->rd", direction, matched)
    best = correlation[:, 1:-1].argmax(axis=1) + 1
    before, top, after = np.take_along_axis(correlation, best[:, None] + [-1, 0, 1], axis=1).T
    curvature = np.minimum(before - 2 * top + after, -TINY)
    to_vertex = np.clip((before - after) / (2 * curvature), -0.5, 0.5)  # of a parabola through the three
    return (best + to_vertex - _MAX_DELAY) * neighbours.is_paired


def _onset(wavelet: np.ndarray) -> float:
    """Half samples from a unit wavelet's start."""
    energy = np.cumsum(np.square(wavelet))
    return float(np.interp(_ONSET_SHARE, energy, np.arange(len(wavelet))))


def _period(wavelet: np.ndarray) -> float:
    """In network samples. A sine of period T has differences that are 2 sin(pi / T) times as large as itself."""
    return float(np.pi / np.arcsin(np.linalg.norm(np.diff(wavelet)) / 2 + TINY) / HALVES)


def _fitted_pulses(motion: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The part of the motion (receivers, 3, half samples) that is one waveform, however slightly delayed.

    Args:
        motion: the first cycles and the tail.
        weights: with which the components (receivers, 3) are stacked to that waveform.
    """
    waveform = np.einsum("rc,rct->t", weights, motion)
    basis, _ = np.linalg.qr(np.column_stack([waveform, np.gradient(waveform)]))
    return motion @ basis @ basis.T


def fit_wave(residual: Residual, arrivals: np.ndarray) -> Wave:
    """The wave that begins near some arrivals (receivers,)."""
    neighbours = residual.neighbours
    starts = np.rint(HALVES * arrivals).astype(int) - _LEAD
    around = residual.motion(starts - _NOISE_REACH, _PULSE + 2 * _NOISE_REACH).astype(float)
    rms = np.sqrt(np.square(around).mean(axis=(1, 2), keepdims=True)) + TINY
    balanced = around / rms
    wavelet = _shared_wavelet(balanced[..., _NOISE_REACH:-_NOISE_REACH], neighbours)
    margin = _NOISE_REACH - _MAX_DELAY
    delays = _delays(balanced[..., margin:-margin], wavelet, neighbours)

    moved_starts = starts + np.rint(delays).astype(int)
    motion = residual.motion(moved_starts, _PULSE + _TAIL).astype(float)
    matched = motion[..., :_PULSE] @ wavelet  # (receivers, 3)
    unexplained_energy = np.square(around).sum(axis=(1, 2)) - np.square(matched).sum(axis=1)
    noise_variance = _NOISE_CORRELATION * np.abs(unexplained_energy) / around[0].size + TINY
    direction = _unit(neighbours.mean(matched / rms[..., 0]))
    peak = np.abs(wavelet).max()
    return Wave(
        at=(starts + delays + _onset(wavelet)) / HALVES,
        motion=peak * matched,
        neighbours_motion=peak * neighbours.mean(matched),
        snr=(matched * direction).sum(axis=1) / np.sqrt(noise_variance),
        period=_period(wavelet),
        is_recorded=neighbours.is_paired,
        starts=moved_starts,
        pulses=_fitted_pulses(motion, matched / np.square(rms[..., 0])).astype(np.float32),
    )
