"""What a tool and its digitizer do to ground motion. Frequencies are in cycles per sample."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from calibration.synthetics.wavetrains import LENGTH, frequencies

_PASSED = 0.7  # of the Nyquist frequency, where a digitizer's filter begins to cut
_CAUSAL_POLES = 6


def geophone(natural: float, damping: float, length: int = LENGTH) -> np.ndarray:
    """Response of a moving-coil sensor to ground velocity: a damped oscillator (Havskov and Alguacil 2016)."""
    s = 1j * frequencies(length) / np.float32(natural)
    return s**2 / (s**2 + 2 * damping * s + 1)


def resonance(centre: ArrayLike, quality: ArrayLike, gain: ArrayLike, length: int = LENGTH) -> np.ndarray:
    """A causal peak of 1 + `gain` at `centre`, as of a badly clamped tool: (..., frequencies)."""
    centre, quality, gain = (np.asarray(a, np.float32)[..., None] for a in (centre, quality, gain))
    s = 1j * frequencies(length) / centre
    return 1 + gain * (s / quality) / (s * s + s / quality + 1)


def anti_alias(nyquist: float, length: int = LENGTH) -> np.ndarray:
    """A digitizer's zero-phase filter, which rings a little ahead of a sharp onset."""
    left = (nyquist - frequencies(length)) / ((1 - _PASSED) * nyquist)
    return np.sin(np.pi / 2 * np.clip(left, 0, 1)) ** 2


def causal_anti_alias(nyquist: float, length: int = LENGTH) -> np.ndarray:
    """A digitizer's minimum-phase filter, which delays an onset a little."""
    sections = signal.butter(_CAUSAL_POLES, _PASSED * nyquist, fs=1, output="sos")
    return signal.sosfreqz(sections, frequencies(length), fs=1)[1].astype(np.complex64)


def turn_tools(traces: np.ndarray, azimuth_rad: np.ndarray) -> np.ndarray:
    """East, north, up (..., receivers, 3, samples) as components 1, 2, Z of tools so turned."""
    sine, cosine = (f(azimuth_rad).astype(np.float32)[:, None] for f in (np.sin, np.cos))
    east, north, up = traces[..., 0, :], traces[..., 1, :], traces[..., 2, :]
    return np.stack([east * sine + north * cosine, east * cosine - north * sine, up], axis=-2)
