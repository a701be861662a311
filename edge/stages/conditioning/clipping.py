"""A cautious guess at the crests that a digitizer cut off."""

import numpy as np


def with_least_crests(counts: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """Channels (..., samples) in which each run on a rail is an arch.

    The arch is the parabola that leaves and meets the rail at the gentler of the slopes beside the run.
    """
    mended = counts.copy()
    for channel in zip(*np.nonzero(clipped.any(axis=-1)), strict=True):
        samples = counts[channel]
        at = np.flatnonzero(clipped[channel])
        side = np.sign(samples[at] - np.median(np.nan_to_num(samples)))
        begins = (np.diff(at, prepend=-2) > 1) | (np.diff(side, prepend=0) != 0)
        run = np.cumsum(begins) - 1
        first, length = at[begins], np.bincount(run)
        steps = np.nan_to_num(np.pad(np.diff(samples), 2))  # steps[i + 1] leads to sample i
        entering = np.maximum(side[begins] * steps[first], side[begins] * steps[first + 1])
        leaving = np.maximum(-side[begins] * steps[first + length + 1], -side[begins] * steps[first + length + 2])
        slope = np.maximum(np.minimum(entering, leaving), 0)
        along = at - first[run] + 0.5
        mended[channel][at] += side * slope[run] * along * (1 - along / length[run])
    return mended


def main_frequency(counts: np.ndarray) -> float:
    """In cycles per sample, of channels (channels, samples): the geometric mean, weighted by power."""
    waves = np.nan_to_num(counts - np.median(np.nan_to_num(counts), axis=-1, keepdims=True))
    power = np.square(np.abs(np.fft.rfft(waves))).sum(axis=0)[1:] + 1e-30
    return float(np.exp(np.average(np.log(np.fft.rfftfreq(waves.shape[-1])[1:]), weights=power)))
