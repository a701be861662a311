"""Measures of a short window of many channels (channels, samples)."""

import numpy as np

from edge.numerics import TINY_POWER, padded

# Of a second difference over what it was taken of. It is sin^2(pi f) for a sine. For the curvature of a step or a kink
# that the digitizer has filtered it is 0.3, and after a few kilometres of rock under 0.1.
LEAST_SHARPNESS = 0.13
_LEAST_WHITENESS = 0.8  # of the sharpness of white noise. A digitizer's filter leaves such noise 0.6 of it.
_FREQUENCIES = 32  # over which that sharpness is averaged


def second_difference(counts: np.ndarray) -> np.ndarray:
    """Along the last axis, centred, and with a gain of one at the Nyquist frequency. The ends are zero."""
    return padded(np.diff(counts, 2) / 4, 1, 1)


def centred(counts: np.ndarray) -> np.ndarray:
    """Each channel less its mean."""
    return counts - counts.mean(axis=-1, keepdims=True)


def level(counts: np.ndarray) -> float:
    """The root of the summed squares of the channels' ranges."""
    return float(np.linalg.norm(np.ptp(counts, axis=-1)))


def common_share(counts: np.ndarray, waveforms: int = 1) -> float:
    """The share of the channels' power that lies in so many waveforms, which they all have with gains of their own."""
    power = np.square(np.linalg.svd(centred(counts), compute_uv=False))
    return float(power[:waveforms].sum() / (power.sum() + TINY_POWER))


def sharpness(counts: np.ndarray) -> float:
    """See `LEAST_SHARPNESS`."""
    return float(np.linalg.norm(second_difference(counts)) / (np.linalg.norm(centred(counts)) + TINY_POWER))


def is_unfiltered(counts: np.ndarray, nyquist: float) -> bool:
    """Whether the power reaches up to the digitizer's Nyquist frequency, which its own filter would have prevented.

    Args:
        counts: the window.
        nyquist: that frequency, in cycles per sample of the window; 0.5 at most.
    """
    gain = np.sin(np.pi * np.linspace(0, nyquist, _FREQUENCIES)) ** 2
    return bool(sharpness(counts) > _LEAST_WHITENESS * np.sqrt(np.square(gain).mean()))
