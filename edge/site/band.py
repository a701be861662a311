"""The band that the networks know, and the scaling of their input. Training shares both."""

import numpy as np
from scipy import signal

TOP_OF_BAND = 0.175  # cycles per sample of the pipeline's grid
DECIMATION = 2  # grid samples per network sample
LOWPASS_DELAY = 2  # grid samples: the low-pass filter's group delay, rounded
LARGEST_INPUT = 1e5  # times the noise level; anything louder saturates


def grid_rate_hz(band_hz: tuple[float, float]) -> int:
    """The rate at which the top of a site's band lands where the networks expect it."""
    return round(band_hz[1] / TOP_OF_BAND)


def highpass(band_hz: tuple[float, float]) -> np.ndarray:
    """Second-order sections on the grid. Causal and gentle, so that it leaves onsets in place."""
    return signal.butter(2, TOP_OF_BAND * band_hz[0] / band_hz[1], "highpass", fs=1, output="sos")


def lowpass() -> np.ndarray:
    """Second-order sections on the grid; also the anti-alias filter for `DECIMATION`."""
    return signal.butter(4, TOP_OF_BAND, fs=1, output="sos")


def compress(traces: np.ndarray) -> np.ndarray:
    """Squeeze (..., 3, samples), in units of the noise, to within 6.2, keeping its direction."""
    length = np.sqrt(np.square(traces).sum(axis=-2, keepdims=True)) + np.float32(1e-6)
    return traces * (np.arcsinh(np.minimum(length, np.float32(LARGEST_INPUT))) / (2 * length))
