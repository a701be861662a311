"""A candidate against the events just before it, whose echoes and coda could pass for new events.

These are measures for the judge, in the units of `evidence.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge.numerics import TINY, median, medians
from edge.processing.detection.classification.derived import Measures
from edge.processing.detection.picking.picker import PickSet
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import P, S

PULSE = 16  # network samples of a wave's first cycles
ONE_WAVE = 15  # network samples between picks that could be of the same wave
_LONG_AGO = 2000  # network samples; an event that far back casts no shadow
_AHEAD = 40  # network samples before its P in which an event may cast one
_FADING = (30.0, 1.5)  # a coda falls with this power of the time after S, counted in so many network samples
_MOST_NEPERS = 10  # between two amplitudes, of which one may be nothing


@dataclass(frozen=True)
class Pulses:
    """The first cycles of some waves. The arrays are of one shape, whose last axis is the receivers."""

    peak: np.ndarray  # in counts
    excess: np.ndarray  # the power beyond the noise's, in counts squared; chance may make it negative
    period: np.ndarray  # network samples

    @classmethod
    def of(cls, picked: PickSet, traces: Traces) -> "Pulses":
        """Of both phases (2, receivers), picked or not."""
        motion = np.stack([cut(traces.filtered, start, PULSE) for start in np.rint(picked.arrivals).astype(int)])
        excess = np.square(motion, dtype=float).mean(axis=-1) - np.square(traces.noise, dtype=float)
        return cls(np.abs(motion).max(axis=(-2, -1)) + TINY, excess.sum(axis=-1), picked.onsets.period)

    def __getitem__(self, index: Any) -> "Pulses":
        return Pulses(self.peak[index], self.excess[index], self.period[index])

    @property
    def stronger(self) -> "Pulses":
        """Of the two phases, on each receiver."""
        return self[self.peak.argmax(axis=0), np.arange(self.peak.shape[1])]


@dataclass(frozen=True)
class Earlier:
    """An event that has been accepted, whose later waves could pass for new events."""

    arrivals: np.ndarray  # (2, receivers), network samples from 1970
    pulses: Pulses  # the stronger of its two on each receiver
    is_single_phase: bool

    @classmethod
    def of(cls, picked: PickSet, traces: Traces) -> "Earlier":
        """As it was picked."""
        return cls(traces.start + picked.arrivals, Pulses.of(picked, traces).stronger, is_single_phase(picked.used))


def scatter(values: np.ndarray) -> float:
    """The log of one more than their median absolute deviation."""
    return float(np.log1p(median(np.abs(values - median(values)))))


def _of_likeness(pulses: Pulses, earlier: Pulses) -> Measures:
    """An echo is its event's pulse again, and weaker by about the same factor on every receiver."""
    excess, earlier_excess = (max(its.excess.sum(), TINY) for its in (pulses, earlier))
    return {
        "earlier_stronger": np.clip(np.log(earlier_excess / excess) / 2, -_MOST_NEPERS, _MOST_NEPERS),
        "earlier_slower": np.log(median(earlier.period / pulses.period)),
        "uneven_gain": scatter(np.log(earlier.peak / pulses.peak)),
    }


def of_shadow(at: np.ndarray, pulses: Pulses, used: np.ndarray, earlier: Sequence[Earlier]) -> Measures:
    """One phase's picks, in network samples from 1970, against the event whose coda is loudest there."""
    earlier_at = np.reshape([event.arrivals for event in earlier], (-1, 2, len(used)))[..., used]
    delays = medians(at - earlier_at)
    casting = np.flatnonzero((delays[:, P] > -_AHEAD) & (delays[:, S] < _LONG_AGO)).tolist()
    if not casting:
        return {"after_p": _LONG_AGO, "after_s": _LONG_AGO, "on_earlier": 0.0}
    louder = np.array([np.log(median(earlier[i].pulses.peak[used] / pulses.peak)) for i in casting])
    faded = louder - _FADING[1] * np.log1p(np.maximum(delays[casting, S], 0) / _FADING[0])
    loudest = int(faded.argmax())
    event, (after_p, after_s) = earlier[casting[loudest]], delays[casting[loudest]]
    apart = np.abs(at - earlier_at[casting].reshape(-1, len(at)))
    return {
        "after_p": after_p,
        "after_s": after_s,
        "on_earlier": (apart.min(axis=0) < ONE_WAVE).mean(),
        "earlier_louder": louder[loudest],
        "coda_louder": faded[loudest],
        "unlike_earlier": min(scatter(at - arrivals) for arrivals in event.arrivals[:, used]),
        "earlier_lone": float(event.is_single_phase),
        **_of_likeness(pulses, event.pulses[used]),
    }
