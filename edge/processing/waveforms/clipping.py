"""A cautious guess at the crests that a digitizer cut off."""

import numpy as np

from edge.numerics import TINY, median, padded


def _arches(samples: np.ndarray, at: np.ndarray) -> np.ndarray:
    """What to add to one channel's samples at the indices `at` that lie on a rail."""
    side = np.sign(samples[at] - median(np.where(np.isnan(samples), 0, samples)))
    begins = (np.diff(at, prepend=-2) > 1) | (np.diff(side, prepend=0) != 0)
    run = np.cumsum(begins) - 1  # the number of each sample's run
    first, length, outward = at[begins], np.bincount(run), side[begins]

    steps = padded(np.diff(samples), 2, 2)  # steps[i + 1] leads to sample i
    steps[np.isnan(steps)] = 0
    entering = np.maximum(outward * steps[first], outward * steps[first + 1])
    leaving = np.maximum(-outward * steps[first + length + 1], -outward * steps[first + length + 2])
    slope = np.maximum(np.minimum(entering, leaving), 0)
    along = at - first[run] + 0.5
    return side * slope[run] * along * (1 - along / length[run])


def with_restored_peaks(counts: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """Channels (..., samples) in which each run that is `clipped` is an arch.

    The arch is the parabola that leaves and meets the rail at the gentler of the slopes beside the run.
    """
    mended = counts.copy()
    for channel in zip(*np.nonzero(clipped.any(axis=-1)), strict=True):
        at = np.flatnonzero(clipped[channel])
        mended[channel][at] += _arches(counts[channel], at)
    return mended


def main_frequency(counts: np.ndarray) -> float:
    """In cycles per sample, of channels (channels, samples): the geometric mean, weighted by power."""
    offset = np.median(np.nan_to_num(counts), axis=-1, keepdims=True)
    waves = np.nan_to_num(counts - offset)
    power = np.square(np.abs(np.fft.rfft(waves))).sum(axis=0)[1:] + TINY
    frequency = np.fft.rfftfreq(waves.shape[-1])[1:]
    return float(np.exp(np.average(np.log(frequency), weights=power)))
