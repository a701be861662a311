"""Features of the waveforms around a candidate's arrivals, in the units of `features.py`."""

import numpy as np

from edge.numerics import TINY, median, medians
from edge.processing.detection.classification.coda import PULSE
from edge.processing.detection.classification.derived import Features
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.waveforms.traces import Traces, cut

_GUARD = 4  # network samples ahead of an arrival, which may already hold its wave
_TAIL = 32  # network samples that follow a wave's first cycles
_BEFORE_ARRIVAL = 48  # network samples that show the motion out of which a wave rises
_BEFORE_EVENT = 128  # likewise for a whole event
_RAISED_POWER = 2.0  # times that before the event, from which a receiver counts as showing it
_GAP_REACH = 512  # network samples before a pick in which a gap is looked for
_SPIKE_CONTEXT = 128  # grid samples on either side of the picks, which set the usual roughness
_SPIKE_REACH = 50  # grid samples on either side in which a spike is looked for
_SPIKE_EDGE = 4  # a spike is as wide as its samples that reach one in so many of its top
_SHARED_QUANTILE = 0.3  # over the receivers; it stands for what most of them show
# A trained classifier depends on these two.
_LEAST_POWER = 1e-6  # is added ahead of a logarithm
_QUIETEST = 0.5  # of the noise's power: the least that a span is taken to have


def pulse_features(picks: PickSet, phase: int, traces: Traces) -> Features:
    """The wave's amplitude, and whether it has a tail, as a spike has not."""
    starts = np.rint(picks.at[phase]).astype(int)
    motion = cut(traces.filtered, starts, PULSE + _TAIL) * traces.gain
    power = np.square(motion)[picks.used[phase]]
    pulse_power = power[..., :PULSE].mean(axis=(1, 2)) + _LEAST_POWER
    tail_power = power[..., PULSE:].mean(axis=(1, 2)) + _LEAST_POWER
    return {
        "amplitude": _log_rms(pulse_power),
        "tail_ratio": _log_rms(tail_power / pulse_power),
    }


class PowerProfile:
    """Each recording receiver's power over that of its noise, from before P until after S.

    Args:
        picks: the candidate's.
        traces: the history that holds it.
        is_recording: the receivers (receivers,) that count.
    """

    def __init__(self, picks: PickSet, traces: Traces, is_recording: np.ndarray) -> None:
        arrivals = np.rint(picks.arrivals).astype(int)
        starts = arrivals.min(axis=0) - _BEFORE_EVENT - _GUARD
        self._arrivals = (arrivals - starts)[:, is_recording]
        length = self._arrivals.max() + PULSE + _TAIL + 1
        motion = cut(traces.filtered, starts, length) * traces.gain
        channels = np.maximum((traces.gain > 0).sum(axis=1), 1)
        power = np.square(motion, dtype=float).sum(axis=1) / channels
        self._energy = np.cumsum(power, axis=1)[is_recording]

    def phase_features(self, phase: int) -> Features:
        """How the motion grows at a phase, picked or not. An onset may be emergent, or hidden in a coda."""
        at = self._arrivals[phase]
        before = self._mean(at - _GUARD - _BEFORE_ARRIVAL, at - _GUARD)
        after = self._mean(at, at + PULSE + _TAIL)
        return {"level_before": _log_rms(before), "onset_ratio": _log_rms(after / before)}

    def event_features(self) -> Features:
        """An event raises the motion from before P until after S, while a coda only decays."""
        first = self._arrivals.min(axis=0)
        last = self._arrivals.max(axis=0)
        before = self._mean(first - _GUARD - _BEFORE_EVENT, first - _GUARD)
        ratio = self._mean(first, last + PULSE + _TAIL) / before
        return {
            "level_before_event": _log_rms(before),
            "event_ratio": _log_rms(ratio),
            "raised_share": (ratio > _RAISED_POWER).mean(),
        }

    def _mean(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Between two samples (receivers,) of each. It is never far below the noise, not even in a gap."""
        rows = np.arange(len(first))
        energy = self._energy[rows, last] - self._energy[rows, first]
        samples = np.maximum(last - first, 1)
        return np.maximum(energy / samples, _QUIETEST)


def spike_features(picks: PickSet, phase: int, traces: Traces, is_recording: np.ndarray) -> Features:
    """A wave needs time to cross an array. An electrical spike or step is on the same sample of all traces."""
    picked_at = picks.at[phase, picks.used[phase]]
    middle = round(median(traces.on_grid(picked_at)))
    starts = np.full(len(is_recording), middle - _SPIKE_CONTEXT)
    motion = cut(traces.broad, starts, 2 * _SPIKE_CONTEXT + 2)[is_recording]
    curvature = np.abs(np.diff(motion, 2)).astype(float)  # it shows a spike even under strong hum
    usual_curvature = medians(curvature)[..., None] + TINY
    roughness = np.square(curvature / usual_curvature).sum(axis=1)  # (receivers, samples)

    rank = round(_SHARED_QUANTILE * (len(roughness) - 1))
    shared = np.sort(roughness, axis=0)[rank] + _LEAST_POWER
    near_picks = shared[_SPIKE_CONTEXT - _SPIKE_REACH : _SPIKE_CONTEXT + _SPIKE_REACH]
    top = near_picks.max()
    return {"spike": np.log(top / median(shared)), "spike_width": (near_picks > top / _SPIKE_EDGE).sum()}


def gap_features(picks: PickSet, phase: int, traces: Traces) -> Features:
    """A gap may have hidden a wave, whose reflection or coda this is. The start of a recording is no gap."""
    starts = np.rint(picks.at[phase]).astype(int) - _GAP_REACH
    is_present = cut(traces.present, starts, _GAP_REACH)[picks.used[phase]]
    has_begun = np.logical_or.accumulate(is_present, axis=1)
    is_lost = has_begun & ~is_present
    if not is_lost.any():
        return {}
    since_last_lost = is_lost[:, ::-1].argmax(axis=1)
    since_gap = np.where(is_lost.any(axis=1), since_last_lost, _GAP_REACH)
    return {"since_gap": median(since_gap), "gap_length": median(is_lost.sum(axis=1))}


def _log_rms(power: np.ndarray) -> float:
    """The logarithm of the amplitude that goes with the median power."""
    return np.log(median(power)) / 2
