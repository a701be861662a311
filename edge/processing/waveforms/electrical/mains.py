"""The frequencies of the power line."""

from functools import lru_cache

import numpy as np

from edge.numerics import TINY_POWER

_MAINS_HZ = (50.0, 60.0)
_HARMONICS = (1, 3, 5, 7)  # a fault's current has the odd ones
_HIGHEST = 0.45  # cycles per sample, of a harmonic that the digitizer can pass
_TREND_TERMS = 3  # a parabola, which stands for the decaying direct part of a fault's current


@lru_cache(maxsize=8)
def _trend_basis(length: int) -> np.ndarray:
    basis, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, length), _TREND_TERMS))
    return basis


def detrended(counts: np.ndarray) -> np.ndarray:
    """Channels (..., samples), each less the parabola that fits it best."""
    basis = _trend_basis(counts.shape[-1])
    return counts - counts @ basis @ basis.T


@lru_cache(maxsize=16)
def _line_basis(cycles_per_sample: float, length: int, is_growing: bool) -> np.ndarray:
    """Orthonormal columns that span a line's harmonics. There are none if the line is above the digitizer's band."""
    orders = np.array([order for order in _HARMONICS if order * cycles_per_sample < _HIGHEST])
    angle = 2 * np.pi * cycles_per_sample * np.outer(orders, np.arange(length))
    waves = [np.sin(angle), np.cos(angle)]
    if is_growing:
        ramp = np.linspace(-1, 1, length)
        waves += [ramp * np.sin(angle[:1]), ramp * np.cos(angle[:1])]
    basis, _ = np.linalg.qr(detrended(np.vstack(waves)).T)
    return basis


def mains_share(counts: np.ndarray, rate_hz: float, is_growing: bool = False) -> float:
    """The share of some channels' power that lies at 50 Hz or at 60 Hz, and at its odd harmonics.

    Args:
        counts: shape (channels, samples), three cycles long or more.
        rate_hz: their sampling rate.
        is_growing: whether the amplitude may change in the course of these samples.
    """
    waves = detrended(counts)
    bases = [_line_basis(mains_hz / rate_hz, waves.shape[-1], is_growing) for mains_hz in _MAINS_HZ]
    line_power = max(np.square(waves @ basis).sum() for basis in bases)
    return float(line_power / (np.square(waves).sum() + TINY_POWER))
