"""The networks' picks: peaks of the fused probability near the predicted arrivals."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import running_max
from edge.site.velocity import P, S
from edge.stages.conditioning.traces import cut
from edge.stages.picking.ensemble import Ensemble

_SCAN_SHARE = 0.25
_OTHER_PHASE = 0.7  # the moveout has named the phase; the ensemble is asked mainly whether there is an onset
_FURTHEST_SHIFT = 60  # network samples
_CLEAR_PAIR, _CLEARER = 0.4, 2.0  # the probability of both waves of a receiver out of step; and over that in step
_FEW_RECEIVERS = 0.25
_AROUND = np.arange(-9, 10)


@dataclass(frozen=True)
class Peaks:
    """The best peak for each phase and receiver; all of shape (2, receivers)."""

    at: np.ndarray  # position in the history
    probability: np.ndarray
    width: np.ndarray  # network samples


def fuse(ensemble: Ensemble, scanned: np.ndarray) -> np.ndarray:
    """Probability (2, receivers, samples) in the ensemble's windows."""
    onset = np.minimum(ensemble.mean() + _OTHER_PHASE * ensemble.mistaken(), 1)
    for phase, starts in enumerate(ensemble.starts):
        scan = cut(scanned, starts, onset.shape[-1])
        onset[phase] += _SCAN_SHARE * (np.sqrt(scan[:, phase] + _OTHER_PHASE * scan[:, 1 - phase]) - onset[phase])
    return np.minimum(onset, 1)


def find_peaks(
    fused: np.ndarray, starts: np.ndarray, free: np.ndarray, predicted: np.ndarray, tolerance: np.ndarray
) -> Peaks:
    """Peaks within three `tolerance` (2,) of the `predicted` arrivals, the nearer preferred.

    A peak's top must lie where the history (receivers, samples) is `free`, so the flank of another event's is none.
    """
    time = np.arange(fused.shape[-1]) + starts[..., None]
    miss = (time - predicted[..., None]) / tolerance[:, None, None]
    middle = predicted.mean(axis=0)[:, None]
    allowed = (np.abs(miss) < 3) & np.stack([time[0] < middle, time[1] > middle])
    allowed[..., 1:-1] &= (fused[..., 1:-1] >= fused[..., :-2]) & (fused[..., 1:-1] > fused[..., 2:])
    allowed[..., [0, -1]] = False
    allowed &= np.stack([cut(free, start, fused.shape[-1]) for start in starts])
    top = (fused * allowed / (1 + 0.25 * miss**2)).argmax(axis=-1)[..., None]
    height = np.take_along_axis(fused * allowed, top, axis=-1)
    shape = np.take_along_axis(fused, np.clip(top + _AROUND, 0, fused.shape[-1] - 1), axis=-1)
    crown = np.maximum(shape - 0.6 * height, 0) + 1e-9
    centre = (crown * _AROUND).sum(axis=-1) / crown.sum(axis=-1)
    return Peaks(starts + top[..., 0] + centre, height[..., 0], shape.sum(axis=-1) / (shape.max(axis=-1) + 1e-9))


def out_of_step(scanned: np.ndarray, free: np.ndarray, predicted: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Network samples (receivers,) by which both waves come late, where they clearly do; zero elsewhere.

    A wrong clock or deep soil moves P and S alike on one receiver. What many receivers show is another event.
    Only the scan (receivers, 2, samples) is asked, where it is `free`, since the MD-Nets go by the neighbours.
    """
    shifts = np.arange(-_FURTHEST_SHIFT, _FURTHEST_SHIFT + 1)
    firsts = np.rint(predicted).astype(int) - _FURTHEST_SHIFT
    p, s = (
        cut(scanned[:, phase], firsts[phase], len(shifts)) * cut(free, firsts[phase], len(shifts)) for phase in (P, S)
    )
    both = np.sqrt(p * running_max(s, round(tolerance[S])))
    best, in_step = both.max(axis=1), both[:, np.abs(shifts) <= tolerance[P]].max(axis=1)
    shifted = (best > _CLEAR_PAIR) & (best > in_step)
    if (shifted & (np.abs(shifts[both.argmax(axis=1)]) > 2 * tolerance[P])).mean() > _FEW_RECEIVERS:
        return np.zeros(len(both))
    return np.where(shifted & (best > _CLEARER * in_step), shifts[both.argmax(axis=1)], 0)
