"""The band that the networks know, and the scaling of their input. Training shares both."""

import numpy as np

TOP_OF_BAND = 0.175  # cycles per sample of the pipeline's grid
DECIMATION = 2  # grid samples per network sample
LOWPASS_DELAY = 2  # grid samples: the low-pass filter's group delay, rounded
LARGEST_INPUT = 1e5  # times the noise level; anything louder saturates
_STILL = 1e-6  # keeps a dead receiver's zeros finite


def grid_rate_hz(band_hz: tuple[float, float]) -> int:
    """The rate at which the top of a site's band lands where the networks expect it."""
    return round(band_hz[1] / TOP_OF_BAND)


def butterworth(order: int, corner: float, high: bool = False) -> np.ndarray:
    """Second-order sections (sections, 6) of a low-pass or a high-pass, with its corner in cycles per sample.

    They come from the analogue filter by the bilinear transform (Oppenheim and Schafer 2010, section 7.2).
    """
    warped, sections = np.tan(np.pi * corner), []
    for pair in range(order // 2):
        damping = 2 * np.sin(np.pi * (2 * pair + 1) / (2 * order))
        above = np.array([1, -2, 1]) if high else warped**2 * np.array([1, 2, 1])
        below = 1 + damping * warped + warped**2, 2 * (warped**2 - 1), 1 - damping * warped + warped**2
        sections.append(np.array([*above, *below]) / below[0])
    if order % 2:
        above = np.array([1, -1, 0]) if high else warped * np.array([1, 1, 0])
        sections.append(np.array([*above, warped + 1, warped - 1, 0]) / (warped + 1))
    return np.array(sections)


def highpass(band_hz: tuple[float, float]) -> np.ndarray:
    """Second-order sections on the grid. Causal and gentle, so that it leaves onsets in place."""
    return butterworth(2, TOP_OF_BAND * band_hz[0] / band_hz[1], high=True)


def lowpass() -> np.ndarray:
    """Second-order sections on the grid; also the anti-alias filter for `DECIMATION`."""
    return butterworth(4, TOP_OF_BAND)


def compress(traces: np.ndarray) -> np.ndarray:
    """Squeeze (..., 3, samples), in units of the noise, to within 6.2, keeping its direction.

    The motion's length becomes half its inverse hyperbolic sine, which is linear in the noise and logarithmic above.
    """
    length = np.sqrt(np.square(traces).sum(axis=-2, keepdims=True)) + np.float32(_STILL)
    bounded = np.minimum(length, np.float32(LARGEST_INPUT))
    arcsinh = np.log(bounded + np.sqrt(bounded * bounded + 1))  # numpy's own is several times slower
    return traces * (arcsinh / (2 * length))
