"""Clipped waveforms: a lower bound on the peaks that the digitizer cut off, and their dominant frequency."""

import numpy as np

from edge.numerics import TINY, median, padded

_SLOPE_SAMPLES = 2  # differences on either side of a clipped run, of which the steeper gives the slope there


def with_restored_peaks(counts: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """The channels with each run of clipped samples replaced by a parabola.

    The parabola leaves and meets the clip level at the gentler of the slopes beside the run, so it errs low.

    Args:
        counts: the channels, shape (..., samples).
        clipped: which samples are at the clip level.
    """
    restored = counts.copy()
    clipped_channels = zip(*np.nonzero(clipped.any(axis=-1)), strict=True)
    for channel in clipped_channels:
        indices = np.flatnonzero(clipped[channel])
        restored[channel][indices] += _parabolas(counts[channel], indices)
    return restored


def _parabolas(samples: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """What to add to one channel's samples at the indices that are clipped."""
    offset = median(np.where(np.isnan(samples), 0, samples))
    polarity = np.sign(samples[indices] - offset)
    follows_unclipped = np.diff(indices, prepend=-2) > 1
    changes_polarity = np.diff(polarity, prepend=0) != 0
    starts_run = follows_unclipped | changes_polarity

    run = np.cumsum(starts_run) - 1  # the number of each sample's run
    first = indices[starts_run]
    length = np.bincount(run)
    slope = _gentler_slope(samples, first, length, polarity[starts_run])

    along = indices - first[run] + 0.5
    return polarity * slope[run] * along * (1 - along / length[run])


def _gentler_slope(samples: np.ndarray, first: np.ndarray, length: np.ndarray, polarity: np.ndarray) -> np.ndarray:
    """For each run, the lesser of the slopes at which the wave enters and leaves it, in counts per sample."""
    differences = padded(np.diff(samples), _SLOPE_SAMPLES, _SLOPE_SAMPLES)  # entry i + 1 leads to sample i
    differences[np.isnan(differences)] = 0
    after = first + length
    entering = np.maximum(polarity * differences[first], polarity * differences[first + 1])
    leaving = np.maximum(-polarity * differences[after + 1], -polarity * differences[after + 2])
    return np.maximum(np.minimum(entering, leaving), 0)


def main_frequency(counts: np.ndarray) -> float:
    """The power-weighted geometric mean frequency of some channels (channels, samples), in cycles per sample."""
    offset = np.median(np.nan_to_num(counts), axis=-1, keepdims=True)
    waves = np.nan_to_num(counts - offset)
    amplitude = np.abs(np.fft.rfft(waves))
    power = np.square(amplitude).sum(axis=0)[1:] + TINY
    frequency = np.fft.rfftfreq(waves.shape[-1])[1:]
    return float(np.exp(np.average(np.log(frequency), weights=power)))
