"""Picks on something that struck all channels at once. Waves need time to cross an array."""

import numpy as np

from edge.stages.conditioning.conditioner import Conditioner, cut
from edge.stages.picking.picker import Picked, lone

_FAINT = 2.5  # times the noise
_ONE_WAVE = 15  # network samples between picks that belong to the same wave
_AROUND, _NEAR = 128, 50  # grid samples each side of the picks: that set the usual roughness, and that are searched
_ROUGH = 6  # times the usual roughness; faint events reach 4


def _spread(at: np.ndarray) -> float:
    return float(np.ptp(np.quantile(at, [0.2, 0.8])))


def _same_edge(at: np.ndarray, used: np.ndarray, traces: Conditioner) -> bool:
    """Whether the picked receivers are steepest on one and the same sample."""
    start = round(np.median(traces.on_grid(at))) - 12
    steps = np.diff(cut(traces.broad, np.full(len(used), start), 28) * traces.gain)[used]
    energy = np.square(steps).sum(axis=1)
    sharp = energy >= 0.6 * energy.max(axis=1, keepdims=True)  # a square glitch has two edges, about equally sharp
    sharpest = np.where(sharp.sum(axis=1) <= 4, sharp.argmax(axis=1), energy.argmax(axis=1))
    together = np.abs(sharpest - np.median(sharpest)) <= 1
    return bool(together.mean() >= 0.7 and together.sum() >= 3)


def _same_kink(at: np.ndarray, traces: Conditioner) -> bool:
    """Whether most receivers bend sharply on the same few samples. Second differences show that under loud hum."""
    starts = np.full(len(traces.alive), round(np.median(traces.on_grid(at))) - _AROUND)
    bends = np.abs(np.diff(cut(traces.broad, starts, 2 * _AROUND + 2)[traces.alive], 2)).astype(float)
    roughness = np.square(bends / (np.median(bends, axis=-1, keepdims=True) + 1e-30)).sum(axis=1)
    shared = np.quantile(roughness, 0.3, axis=0)
    near = shared[_AROUND - _NEAR : _AROUND + _NEAR]
    return bool(near.max() > _ROUGH * np.median(shared) and (near > 0.5 * near.max()).sum() <= 4)


def electrical(picked: Picked, traces: Conditioner) -> bool:
    """Whether these picks are of a spike or a step."""
    used, single = picked.used, lone(picked.used)
    # A distant source, broadside to a short string, also arrives nearly at once; but with two phases.
    if not single and used.all(axis=0).sum() >= 0.4 * used.sum(axis=1).min():
        return False
    phase, faint = picked.main_phase, picked.snr <= _FAINT
    at = picked.at[phase, used[phase]]
    if _spread(at) < 2 and (_same_edge(at, used[phase], traces) or (faint and picked.fit and picked.fit.edge)):
        return True
    # Called P on some receivers and S on the others.
    if faint and not single and abs(np.median(at) - np.median(picked.at[1 - phase, used[1 - phase]])) < _ONE_WAVE:
        return True
    return _spread(at) < _ONE_WAVE and _same_kink(at, traces)
