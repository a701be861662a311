"""Removal of the instrument response, from counts to ground motion."""

import numpy as np
from numpy import fft

from edge.numerics import fast_length, spectra_of

_TAPERED_PART = 3  # the first of so many parts of the samples ahead of a wave is tapered


def high_pass(frequency_hz: np.ndarray, corner_hz: float) -> np.ndarray:
    """The complex gain of a causal Butterworth high-pass of the third order.

    That is one order more than a geophone's own, so that drift is never amplified.

    Args:
        frequency_hz: at which it is wanted.
        corner_hz: the filter's corner.
    """
    s = 1j * frequency_hz / corner_hz
    return s**3 / ((s + 1) * (s * s + s + 1))


def across_gaps(counts: np.ndarray) -> np.ndarray:
    """Channels (..., samples) that start at zero, hold their value through each gap, and go on from it with no step."""
    differences = np.diff(counts, prepend=counts[..., :1]).astype(float)
    differences[np.isnan(differences)] = 0
    return np.cumsum(differences, axis=-1)


def demeaned_between_gaps(counts: np.ndarray) -> np.ndarray:
    """Channels (..., samples) in which each stretch between gaps has a mean of zero, and each gap is zero.

    That holds no more energy than the whole recording did, whatever the offsets on either side of a gap.
    """
    is_missing = np.isnan(counts)
    is_recorded = ~is_missing
    starts_stretch = is_missing.copy()
    starts_stretch[..., 0] = True
    stretch = np.cumsum(starts_stretch).reshape(counts.shape)[is_recorded]  # numbered over all channels

    recorded = counts[is_recorded]
    means = np.bincount(stretch, recorded) / np.maximum(np.bincount(stretch), 1)
    demeaned = np.zeros(counts.shape)
    demeaned[is_recorded] = recorded - means[stretch]
    return demeaned


def with_start_at_rest(counts: np.ndarray, lead: int) -> np.ndarray:
    """Channels that begin at their level at rest, which is zero.

    Removing a geophone's response integrates twice. Samples that begin in a wave would so make a large false pulse.

    Args:
        counts: the channels (..., samples), with no NaN.
        lead: the samples ahead of those that are measured. They give the level, and their first part is tapered.
    """
    length = lead // _TAPERED_PART
    if length <= 1:
        return counts
    weights = np.hanning(lead)
    at_rest = counts[..., :lead] @ weights / weights.sum()
    tapered = counts - at_rest[..., None]
    tapered[..., :length] *= np.hanning(2 * length)[:length]
    return tapered


class GroundMotion:
    """The spectra of some channels, from which their response is removed, and which are then filtered.

    Every filter is causal, so what has not yet arrived at the end of the samples spoils nothing before it.

    Args:
        counts: the channels (..., samples), with NaN for gaps.
        rate_hz: their sampling rate.
        ringing_s: for how long the filters ring after samples that end in a wave. The transform is padded by so much
            more, or that would wrap around onto their start.

    Attributes:
        frequency_hz: those of the spectra, without zero.
    """

    def __init__(self, counts: np.ndarray, rate_hz: float, ringing_s: float = 0.0) -> None:
        self._length = counts.shape[-1]
        self._padded_length = fast_length(2 * self._length + round(ringing_s * rate_hz))
        self.frequency_hz = fft.rfftfreq(self._padded_length, 1 / rate_hz)[1:]

        # In the differences between samples, a gap is a run of zeros and an offset makes no step.
        differences = np.diff(counts, prepend=counts[..., :1]).astype(np.float32)
        differences[~np.isfinite(differences)] = 0
        # One more returns to the first count. Samples that end in a wave would otherwise hold their last value, which
        # removing a geophone's response integrates twice, to many times the wave.
        differences = np.concatenate([differences, -differences.sum(axis=-1, keepdims=True)], axis=-1)
        one_sample_delay = np.exp(-2j * np.pi * self.frequency_hz / rate_hz)
        running_sum = 1 / (1 - one_sample_delay)
        self._spectra = spectra_of(differences, self._padded_length) * running_sum.astype(np.complex64)

    def remove(self, gain: np.ndarray) -> None:
        """Divide by the instruments' counts per m/s (..., frequencies), which are infinite where unknown."""
        self._spectra *= (1 / gain).astype(np.complex64)

    def through(self, response: np.ndarray) -> np.ndarray:
        """The samples after a filter whose complex gain is given at `frequency_hz`."""
        shape = (*self._spectra.shape[:-1], len(self.frequency_hz) + 1)
        spectra = np.zeros(shape, np.complex64)
        spectra[..., 1:] = self._spectra * response.astype(np.complex64)
        return fft.irfft(spectra, self._padded_length)[..., : self._length]
