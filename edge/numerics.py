"""Small numerical tools that all stages share.

scipy has each of them, and the tests hold them to it. But importing it takes as long as twenty seconds of data
do, and its calls, like numpy's median, cost several times the work on arrays as small as these.
"""

import numpy as np

from edge.kernels import calls

TINY, TINY_POWER = 1e-30, 1e-300  # are added to what may be zero: in single precision, and to a square in double
MAD_TO_SIGMA = 1.48  # a Gaussian's standard deviation, over its median absolute deviation


def median(values: np.ndarray) -> float:
    """Of all values, none of which may be NaN."""
    ordered = np.sort(values, axis=None)
    return (float(ordered[(ordered.size - 1) // 2]) + float(ordered[ordered.size // 2])) / 2


def medians(values: np.ndarray) -> np.ndarray:
    """Along the last axis. No value may be NaN."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def padded(values: np.ndarray, before: int, after: int, fill: float = 0.0) -> np.ndarray:
    """With so many more samples on either side of the last axis."""
    length = values.shape[-1]
    longer = np.full((*values.shape[:-1], before + length + after), fill, values.dtype)
    longer[..., before : before + length] = values
    return longer


def running_max(values: np.ndarray, reach: int) -> np.ndarray:
    """The largest of the floats within `reach` samples of each, along the last axis."""
    if values.dtype == np.float32 and (kernels := calls.compiled()):
        return kernels.running_max(values, np.array([reach]))
    width, largest = 2 * reach + 1, padded(values, reach, reach, -np.inf)
    covered = 1
    while covered < width:  # each round doubles the samples that a value stands for
        shift = min(covered, width - covered)
        largest = np.maximum(largest[..., :-shift], largest[..., shift:])
        covered += shift
    return largest


def running_mean(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """From `before` samples ahead of each to `after` behind it, along the last axis, with zeros beyond the ends."""
    width = before + after + 1
    sums = np.cumsum(padded(values, before + 1, after), axis=-1, dtype=float)
    return ((sums[..., width:] - sums[..., :-width]) / width).astype(values.dtype)


def expit(log_odds: np.ndarray) -> np.ndarray:
    """The logistic function."""
    return (1 + np.tanh(log_odds / 2)) / 2


def logit(probability: float) -> float:
    """The inverse of `expit`; infinite at 0 and 1."""
    with np.errstate(divide="ignore"):
        return float(np.log(probability) - np.log1p(-probability))


def spectra_of(values: np.ndarray, length: int) -> np.ndarray:
    """The real FFT along the last axis, padded with zeros to `length`, at the frequencies above zero.

    numpy takes several rows at once only if it does not have to pad them itself.
    """
    return np.fft.rfft(padded(values, 0, length - values.shape[-1]))[..., 1:]


def fast_length(least: int) -> int:
    """The first length from `least` on whose only factors are 2, 3 and 5, and which so has a quick FFT."""
    length = max(least, 1)
    while pow(2 * 3 * 5, length.bit_length(), length):
        length += 1
    return length
