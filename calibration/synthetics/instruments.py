"""What a tool and its digitizer do to ground motion. Frequencies are in cycles per sample."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from calibration.synthetics.wavetrains import LENGTH, frequencies

_PASSBAND = 0.7  # of the Nyquist frequency, where a digitizer's filter begins to cut
_CAUSAL_POLES = 6  # of the Butterworth filter that stands for a minimum-phase one


def geophone(natural: float, damping: float, length: int = LENGTH) -> np.ndarray:
    """The response of a moving-coil sensor to ground velocity: a damped oscillator (Havskov and Alguacil 2016).

    Args:
        natural: its natural frequency.
        damping: as a fraction of critical.
        length: the samples of the trace whose spectrum it multiplies.
    """
    s = 1j * frequencies(length) / np.float32(natural)
    return s**2 / (s**2 + 2 * damping * s + 1)


def resonance(centre: ArrayLike, quality: ArrayLike, gain: ArrayLike, length: int = LENGTH) -> np.ndarray:
    """The causal response (..., frequencies) of a coupling resonance, as of a badly clamped tool.

    Args:
        centre: its frequency.
        quality: its quality factor.
        gain: what it adds to a response of one, at its centre.
        length: the samples of the trace whose spectrum it multiplies.
    """
    centre = np.asarray(centre, np.float32)[..., None]
    quality = np.asarray(quality, np.float32)[..., None]
    gain = np.asarray(gain, np.float32)[..., None]
    s = 1j * frequencies(length) / centre
    damping_term = s / quality
    return 1 + gain * damping_term / (s * s + damping_term + 1)


def anti_alias(nyquist: float, length: int = LENGTH) -> np.ndarray:
    """The response of a digitizer's zero-phase filter, which rings a little ahead of a sharp onset."""
    transition_width = (1 - _PASSBAND) * nyquist
    below_nyquist = (nyquist - frequencies(length)) / transition_width
    return np.sin(np.pi / 2 * np.clip(below_nyquist, 0, 1)) ** 2


def causal_anti_alias(nyquist: float, length: int = LENGTH) -> np.ndarray:
    """The response of a digitizer's minimum-phase filter, which delays an onset a little."""
    sections = signal.butter(_CAUSAL_POLES, _PASSBAND * nyquist, fs=1, output="sos")
    _, response = signal.sosfreqz(sections, frequencies(length), fs=1)
    return response.astype(np.complex64)


def turn_tools(traces: np.ndarray, azimuth_rad: np.ndarray) -> np.ndarray:
    """Rotate ground motion into the components 1, 2 and Z of vertical tools.

    Args:
        traces: east, north and up, of shape (..., receivers, 3, samples).
        azimuth_rad: of each tool's component 1.
    """
    sine = np.sin(azimuth_rad).astype(np.float32)[:, None]
    cosine = np.cos(azimuth_rad).astype(np.float32)[:, None]
    east, north, up = np.moveaxis(traces, -2, 0)
    first = east * sine + north * cosine
    second = east * cosine - north * sine
    return np.stack([first, second, up], axis=-2)
