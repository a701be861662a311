"""The networks' picks: peaks of the fused probability near the predicted arrivals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.numerics import running_max
from edge.processing.detection.picking.ensemble import Ensemble
from edge.processing.waveforms.traces import cut
from edge.site.velocity import P, S

_SCAN_SHARE = 0.25  # of the fused probability; the rest is the ensemble's
_OTHER_PHASE = 0.7  # the moveout has named the phase; the ensemble is asked mainly whether there is an onset
_FURTHEST_SHIFT = 60  # network samples
_CLEAR_PAIR, _CLEARER = 0.4, 2.0  # the probability of both waves of a receiver out of step; and over that in step
_FEW_RECEIVERS = 0.25
_AROUND = np.arange(-9, 10)  # network samples about a peak's top, that make its shape
_REACH = 3  # tolerances from the predicted arrival
_MISS_COST = 0.25  # a peak's height is divided by one plus this times its squared miss, in tolerances
_CROWN = 0.6  # of its height: the part of a peak above this gives its centre
_FLAT = 1e-9


@dataclass(frozen=True)
class Peaks:
    """The best peak for each phase and receiver; all of shape (2, receivers)."""

    at: np.ndarray  # position in the history
    probability: np.ndarray
    width: np.ndarray  # network samples


def fuse(ensemble: Ensemble, scanned: np.ndarray) -> np.ndarray:
    """Probability (2, receivers, samples) in the ensemble's windows. `scanned` is SeisFormer's, in the history."""
    onset = np.minimum(ensemble.mean() + _OTHER_PHASE * ensemble.mistaken(), 1)
    for phase, starts in enumerate(ensemble.starts):
        scan = cut(scanned, starts, onset.shape[-1])
        # One receiver alone is less sure than the ensemble, which the root makes up for.
        by_scan = np.sqrt(scan[:, phase] + _OTHER_PHASE * scan[:, 1 - phase])
        onset[phase] += _SCAN_SHARE * (by_scan - onset[phase])
    return np.minimum(onset, 1)


def _tops(probability: np.ndarray) -> np.ndarray:
    """A mask of the local maxima along the last axis."""
    middle = probability[..., 1:-1]
    tops = np.zeros(probability.shape, bool)
    tops[..., 1:-1] = (middle >= probability[..., :-2]) & (middle > probability[..., 2:])
    return tops


def find_peaks(
    fused: np.ndarray, starts: np.ndarray, free: Sequence[np.ndarray], predicted: np.ndarray, tolerance: np.ndarray
) -> Peaks:
    """The best peak near each predicted arrival, the nearer preferred.

    Args:
        fused: the probability (2, receivers, samples), from `fuse`.
        starts: where its windows (2, receivers) begin in the history.
        free: a mask (receivers, samples) of the history for each phase. A peak's top must lie on it, so the flank
            of another event's peak is none.
        predicted: the arrivals (2, receivers), as positions in the history.
        tolerance: network samples (2,) by which a true P or S may miss them.
    """
    length = fused.shape[-1]
    time = np.arange(length) + starts[..., None]
    miss = (time - predicted[..., None]) / tolerance[:, None, None]
    midway = predicted.mean(axis=0)[:, None]
    on_its_side = np.stack([time[P] < midway, time[S] > midway])
    unclaimed = np.stack([cut(mask, start, length) for mask, start in zip(free, starts, strict=True)])
    heights = fused * (_tops(fused) & (np.abs(miss) < _REACH) & on_its_side & unclaimed)

    top = (heights / (1 + _MISS_COST * miss**2)).argmax(axis=-1)[..., None]
    height = np.take_along_axis(heights, top, axis=-1)
    shape = np.take_along_axis(fused, np.clip(top + _AROUND, 0, length - 1), axis=-1)
    crown = np.maximum(shape - _CROWN * height, 0) + _FLAT
    centre = (crown * _AROUND).sum(axis=-1) / crown.sum(axis=-1)
    width = shape.sum(axis=-1) / (shape.max(axis=-1) + _FLAT)
    return Peaks(starts + top[..., 0] + centre, height[..., 0], width)


def out_of_step(scanned: np.ndarray, free: np.ndarray, predicted: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Network samples (receivers,) by which both waves come late, where they clearly do; zero elsewhere.

    A wrong clock or deep soil moves P and S alike on one receiver. What many receivers show is another event.
    Only the scan (receivers, 2, samples) is asked, since the MD-Nets go by the neighbours. The other arguments are
    those of `find_peaks`, with one mask for both phases.
    """
    shifts = np.arange(-_FURTHEST_SHIFT, _FURTHEST_SHIFT + 1)
    firsts = np.rint(predicted).astype(int) - _FURTHEST_SHIFT
    of_p = cut(scanned[:, P], firsts[P], len(shifts)) * cut(free, firsts[P], len(shifts))
    of_s = cut(scanned[:, S], firsts[S], len(shifts)) * cut(free, firsts[S], len(shifts))
    both = np.sqrt(of_p * running_max(of_s, round(tolerance[S])))  # (receivers, shifts)

    best, best_shift = both.max(axis=1), shifts[both.argmax(axis=1)]
    in_step = both[:, np.abs(shifts) <= tolerance[P]].max(axis=1)
    shifted = (best > _CLEAR_PAIR) & (best > in_step)
    far_shifted = shifted & (np.abs(best_shift) > 2 * tolerance[P])
    if far_shifted.mean() > _FEW_RECEIVERS:
        return np.zeros(len(both))
    return np.where(shifted & (best > _CLEARER * in_step), best_shift, 0)
