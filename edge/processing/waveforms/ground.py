"""Counts turned back into the motion of the ground."""

import numpy as np
from numpy import fft

from edge.numerics import fast_length, spectra_of

_ORDER = 3  # of the high-pass: one more than a geophone's own, so that drift is never amplified


def high_pass(frequency_hz: np.ndarray, corner_hz: float) -> np.ndarray:
    """The complex gain of a causal Butterworth filter of `_ORDER`."""
    s = 1j * frequency_hz / corner_hz
    return s**_ORDER / ((s + 1) * (s * s + s + 1))


def demeaned_between_gaps(counts: np.ndarray) -> np.ndarray:
    """Channels (..., samples) in which each stretch between gaps has a mean of zero, and each gap is zero.

    That holds no more energy than the whole recording did, whatever the offsets on either side of a gap.
    """
    missing = np.isnan(counts)
    begins = missing.copy()
    begins[..., 0] = True
    stretch = np.cumsum(begins).reshape(counts.shape)[~missing]  # a number for each, over all channels
    means = np.bincount(stretch, counts[~missing]) / np.maximum(np.bincount(stretch), 1)
    levelled = np.zeros(counts.shape)
    levelled[~missing] = counts[~missing] - means[stretch]
    return levelled


class GroundMotion:
    """Channels (..., samples) in counts, with NaN for gaps, to be seen through any causal filter.

    Every filter is causal, so what has not yet arrived at the end of the samples spoils nothing before it.

    Args:
        counts: the samples.
        rate_hz: theirs.
        ringing_s: for how long the filters ring after samples that end in a wave. The transform is padded by so much
            more, or that would wrap around onto their start.
    """

    def __init__(self, counts: np.ndarray, rate_hz: float, ringing_s: float = 0.0) -> None:
        self._length = counts.shape[-1]
        self._padded = fast_length(2 * self._length + round(ringing_s * rate_hz))
        self.frequency_hz = fft.rfftfreq(self._padded, 1 / rate_hz)[1:]
        # Differences, in which a gap is a run of zeros and an offset makes no step.
        steps = np.diff(counts, prepend=counts[..., :1]).astype(np.float32)
        steps[~np.isfinite(steps)] = 0
        summing = 1 / (1 - np.exp(-2j * np.pi * self.frequency_hz / rate_hz))
        self._spectra = spectra_of(steps, self._padded) * summing.astype(np.complex64)

    def remove(self, gain: np.ndarray) -> None:
        """Divide by the instruments' counts per m/s (..., frequencies), which are infinite where unknown."""
        self._spectra *= (1 / gain).astype(np.complex64)

    def through(self, response: np.ndarray) -> np.ndarray:
        """The samples after a filter, given at `frequency_hz`."""
        spectra = np.zeros((*self._spectra.shape[:-1], len(self.frequency_hz) + 1), np.complex64)
        spectra[..., 1:] = self._spectra * response.astype(np.complex64)
        return fft.irfft(spectra, self._padded)[..., : self._length]
