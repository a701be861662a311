"""Whether the rises of a motion's envelopes line up as the P and S waves of one source.

On a sparse network the waveforms are unlike each other, and a first break may be of any wave. So the envelopes' rises
are stacked along the traveltimes of trial sources, as in coalescence mapping (Drew et al. 2013).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import TINY, median, padded, running_max, running_mean
from edge.processing.strong_motion.kinds.moveout import TrialSources
from edge.processing.strong_motion.kinds.waves import Waves
from edge.processing.strong_motion.kinds.window import MotionWindow
from edge.site.velocity import P, S

_BINS_PER_CROSSING = 20  # at most; the trial sources resolve no more
_MOST_BINS = 160
_SHORT_BINS = 2  # after a time, whose mean amplitude is compared with that of
_LONG_BINS = 5  # so many before it
_LEAST_LEVEL = 0.003  # of a receiver's peak, under which nothing counts as a rise
_MOST_RISE = 2.0  # natural logarithm of that ratio
_DIRECT_WAVES = 1.3  # times the S traveltime, by which the direct waves have peaked


def _rises(envelope: np.ndarray) -> np.ndarray:
    """The logarithm of the ratio of short-term to long-term average (receivers, bins), where that is positive."""
    floor = _LEAST_LEVEL * envelope.max(axis=1, keepdims=True) + TINY
    after = running_mean(envelope, 0, _SHORT_BINS - 1)
    before = padded(running_mean(envelope, _LONG_BINS - 1, 0), 1, 0)[:, :-1]
    rises = np.log((after + floor) / (before + floor)).clip(0, _MOST_RISE)
    rises[:, :_LONG_BINS] = 0
    return running_max(rises.astype(np.float32), 1)


def _stack(rises: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The mean over the receivers (sources, bins) of their rises, each later by its shift (sources, receivers)."""
    bins = rises.shape[-1]
    shifted = sliding_window_view(padded(rises, 0, bins), bins, axis=1)
    total = np.zeros((len(shifts), bins), np.float32)
    for its_rises, its_shifts in zip(shifted, shifts.T, strict=True):
        total += its_rises[np.minimum(its_shifts, bins)]
    return total / len(rises)


def stack_features(window: MotionWindow, waves: Waves, sources: TrialSources) -> dict[str, float]:
    """How well the best source accounts for the rises, and for the times and sizes of the peaks.

    Args:
        window: the motion.
        waves: gives its period.
        sources: the trial sources.
    """
    samples = window.amplitude.shape[-1]
    by_array = window.crossing_s * window.rate_hz / _BINS_PER_CROSSING
    width = int(np.clip(max(by_array, waves.period / 2), samples // _MOST_BINS + 1, samples // (3 * _LONG_BINS) + 1))
    binned = window.amplitude[:, : samples // width * width].reshape(len(window.receivers), -1, width)
    envelope = np.sqrt(np.square(binned).mean(axis=-1))
    rises = _rises(envelope)

    time_s = sources.time_s(window.receivers)
    first_s = time_s.min(axis=-1, keepdims=True)
    bins_per_s = window.rate_hz / width
    shifts = np.rint((time_s - first_s[P]) * bins_per_s).astype(int)
    of_p = _stack(rises, shifts[P])
    of_s = _stack(rises, shifts[S])
    is_apart = np.median(shifts[S] - shifts[P], axis=1, keepdims=True) > _SHORT_BINS + 1
    of_both = of_p + of_s * is_apart
    source, origin = np.unravel_index(of_both.argmax(), of_both.shape)
    of_s_alone = _stack(rises, np.rint((time_s[S] - first_s[S]) * bins_per_s).astype(int))

    highest = rises.max(axis=1).mean() + TINY
    peak_at = envelope.argmax(axis=1) - origin
    latest = shifts[S, source] + (_DIRECT_WAVES - 1) * time_s[S, source] * bins_per_s + _SHORT_BINS
    log_distance = np.log(np.linalg.norm(window.position_m - sources.position_m[source], axis=1) + 1)
    return {
        "stack.highest_rise": highest,
        "stack.mean_rise": rises.mean() / highest,
        "stack.p_share": of_p.max() / highest,
        "stack.s_share": of_s_alone.max() / highest,
        "stack.both_share": of_both.max() / highest,
        "stack.both_contrast": of_both.max() - 2 * rises.mean(),
        "stack.weaker_phase": min(of_p[source, origin], of_s[source, origin] * is_apart[source, 0]),
        "stack.simultaneous_share": rises.mean(axis=0).max() / max(of_p.max(), of_s_alone.max(), TINY),
        "stack.peak_in_time_share": np.mean((peak_at >= shifts[P, source] - 1) & (peak_at <= latest)),
        "stack.peak_after_s": median(peak_at - shifts[S, source]) / (median(shifts[S, source] - shifts[P, source]) + 1),
        "stack.decay_misfit": np.std(np.log(waves.peak) + log_distance),
        "stack.source_depth": (sources.position_m[source, 2] - window.position_m[:, 2].min()) / window.aperture_m,
    }
