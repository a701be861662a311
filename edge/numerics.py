"""Small numerical tools that all steps of the processing share.

scipy has each of them, and the tests compare them with it. But importing it takes as long as processing twenty seconds
of data, and its calls, like numpy's median, cost several times the work on arrays as small as these.
"""

import numpy as np

from edge.kernels import calls

TINY = 1e-30  # added to a single-precision value that may be zero
TINY_POWER = 1e-300  # added to a double-precision square that may be zero
MAD_TO_SIGMA = 1.48  # a Gaussian's standard deviation, over its median absolute deviation


def median(values: np.ndarray) -> float:
    """The median of all values, none of which may be NaN."""
    ordered = np.sort(values, axis=None)
    lower = float(ordered[(ordered.size - 1) // 2])
    upper = float(ordered[ordered.size // 2])
    return (lower + upper) / 2


def medians(values: np.ndarray) -> np.ndarray:
    """The medians along the last axis. No value may be NaN."""
    ordered = np.sort(values)
    count = values.shape[-1]
    lower = ordered[..., (count - 1) // 2]
    upper = ordered[..., count // 2]
    return (lower + upper) / 2


def padded(values: np.ndarray, before: int, after: int, fill: float = 0.0) -> np.ndarray:
    """A copy that is extended along its last axis.

    Args:
        values: an array of any shape.
        before: the samples to add at the start.
        after: the samples to add at the end.
        fill: their value.
    """
    length = values.shape[-1]
    shape = (*values.shape[:-1], before + length + after)
    longer = np.full(shape, fill, values.dtype)
    longer[..., before : before + length] = values
    return longer


def running_max(values: np.ndarray, reach: int) -> np.ndarray:
    """The maximum in a centred sliding window, along the last axis.

    Args:
        values: floating-point samples.
        reach: the window's half width, in samples.
    """
    if values.dtype == np.float32 and (kernels := calls.compiled()):
        return kernels.running_max(values, np.array([reach]))
    width = 2 * reach + 1
    largest = padded(values, reach, reach, -np.inf)
    covered = 1
    while covered < width:  # each round doubles the samples that a value stands for
        shift = min(covered, width - covered)
        largest = np.maximum(largest[..., :-shift], largest[..., shift:])
        covered += shift
    return largest


def running_mean(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """The mean in a sliding window, along the last axis.

    Args:
        values: the samples, which are taken as zero beyond the ends.
        before: how many earlier samples the window holds.
        after: how many later samples it holds.
    """
    width = before + after + 1
    extended = padded(values, before + 1, after)
    cumulative = np.cumsum(extended, axis=-1, dtype=float)
    sums = cumulative[..., width:] - cumulative[..., :-width]
    return (sums / width).astype(values.dtype)


def expit(log_odds: np.ndarray) -> np.ndarray:
    """The logistic function."""
    return (1 + np.tanh(log_odds / 2)) / 2


def logit(probability: float) -> float:
    """The inverse of the logistic function; infinite at 0 and 1."""
    with np.errstate(divide="ignore"):
        return float(np.log(probability) - np.log1p(-probability))


def spectra_of(values: np.ndarray, length: int) -> np.ndarray:
    """The real FFT along the last axis, at the frequencies above zero.

    Args:
        values: the samples.
        length: the length to which they are padded with zeros.
    """
    # numpy transforms several rows at once only if it does not have to pad them itself.
    extended = padded(values, 0, length - values.shape[-1])
    return np.fft.rfft(extended)[..., 1:]


def fast_length(least: int) -> int:
    """The first length from `least` on whose only factors are 2, 3 and 5, and which so has a quick FFT."""
    length = max(least, 1)
    while pow(2 * 3 * 5, length.bit_length(), length):
        length += 1
    return length
