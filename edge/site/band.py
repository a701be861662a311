"""The frequency band that the networks were trained on, and the scaling of their input. Training shares both.

Every site's samples are resampled onto a *grid* whose rate puts the top of its band at `TOP_OF_BAND`. The networks see
every second sample of that grid.
"""

import numpy as np

TOP_OF_BAND = 0.175  # cycles per grid sample
DECIMATION = 2  # grid samples per network sample
LOWPASS_DELAY = 2  # grid samples: the low-pass filter's group delay, rounded
LARGEST_INPUT = 1e5  # times the noise level; anything larger saturates
_LEAST_AMPLITUDE = 1e-6  # times the noise level; keeps a dead receiver's zeros finite
_HIGHPASS_ORDER = 2  # low, so that it leaves onsets in place
_LOWPASS_ORDER = 4  # enough to keep aliases out of the decimated traces


def grid_rate_hz(band_hz: tuple[float, float]) -> int:
    """The sampling rate at which the top of a site's band lands where the networks expect it."""
    return round(band_hz[1] / TOP_OF_BAND)


def butterworth(order: int, corner: float, high: bool = False) -> np.ndarray:
    """The second-order sections (sections, 6) of a Butterworth filter.

    They come from the analogue filter by the bilinear transform (Oppenheim and Schafer 2010, section 7.2).

    Args:
        order: the number of poles.
        corner: in cycles per sample.
        high: whether it is a high-pass, and not a low-pass.
    """
    warped = np.tan(np.pi * corner)
    sections = []
    for pair in range(order // 2):
        damping = 2 * np.sin(np.pi * (2 * pair + 1) / (2 * order))
        numerator = np.array([1, -2, 1]) if high else warped**2 * np.array([1, 2, 1])
        a0 = 1 + damping * warped + warped**2
        a1 = 2 * (warped**2 - 1)
        a2 = 1 - damping * warped + warped**2
        sections.append(np.array([*numerator, a0, a1, a2]) / a0)
    if order % 2:
        numerator = np.array([1, -1, 0]) if high else warped * np.array([1, 1, 0])
        a0 = warped + 1
        a1 = warped - 1
        sections.append(np.array([*numerator, a0, a1, 0]) / a0)
    return np.array(sections)


def highpass(band_hz: tuple[float, float]) -> np.ndarray:
    """The second-order sections of the causal high-pass at the bottom of a band, on the grid."""
    low_hz, high_hz = band_hz
    return butterworth(_HIGHPASS_ORDER, TOP_OF_BAND * low_hz / high_hz, high=True)


def lowpass() -> np.ndarray:
    """The second-order sections of the low-pass at the top of the band, which is also the anti-alias filter."""
    return butterworth(_LOWPASS_ORDER, TOP_OF_BAND)


def compress(traces: np.ndarray) -> np.ndarray:
    """Compress motion (..., 3, samples), in units of the noise, to within 6.2, keeping its direction.

    The vector amplitude becomes half its inverse hyperbolic sine, which is linear in the noise and logarithmic above.
    """
    power = np.square(traces).sum(axis=-2, keepdims=True)
    amplitude = np.sqrt(power) + np.float32(_LEAST_AMPLITUDE)
    bounded = np.minimum(amplitude, np.float32(LARGEST_INPUT))
    arcsinh = np.log(bounded + np.sqrt(bounded * bounded + 1))  # numpy's own is several times slower
    return traces * (arcsinh / (2 * amplitude))
