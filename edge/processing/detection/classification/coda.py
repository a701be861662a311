"""Coda features: a candidate against the events just before it, whose reflections could pass for new events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge.numerics import TINY, median, medians
from edge.processing.detection.classification.derived import Features
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import P, S

PULSE = 16  # network samples of a wave's first cycles
SAME_WAVE = 15  # network samples between picks that could be of one wave
_LONGEST_CODA = 2000  # network samples after S
_PRECURSOR = 40  # network samples ahead of an event's P, in which a candidate may be made of its waves
_DECAY_TIME = 30.0  # network samples
_DECAY_POWER = 1.5  # a coda falls as (1 + time after S / `_DECAY_TIME`) to minus this power
_MOST_NEPERS = 10  # between two amplitudes, of which one may be zero


@dataclass(frozen=True)
class Pulses:
    """The first cycles of some waves. The arrays are of one shape, whose last axis is the receivers."""

    peak: np.ndarray  # in counts
    excess_power: np.ndarray  # beyond that of the noise, in counts squared; chance may make it negative
    period: np.ndarray  # network samples

    @classmethod
    def of(cls, picks: PickSet, traces: Traces) -> "Pulses":
        """Of P, of S, and of the other S wave if it shows (waves, receivers), picked or not."""
        starts = np.rint(picks.all_arrivals).astype(int)
        motion = np.stack([cut(traces.filtered, start, PULSE) for start in starts])
        peak = np.abs(motion).max(axis=(-2, -1)) + TINY
        power = np.square(motion, dtype=float).mean(axis=-1)
        excess_power = power - np.square(traces.noise, dtype=float)
        return cls(peak, excess_power.sum(axis=-1), picks.onsets.period[[P, S, S][: len(starts)]])

    def __getitem__(self, index: Any) -> "Pulses":
        return Pulses(self.peak[index], self.excess_power[index], self.period[index])

    @property
    def stronger_phase(self) -> "Pulses":
        """On each receiver."""
        receivers = np.arange(self.peak.shape[1])
        return self[self.peak.argmax(axis=0), receivers]


@dataclass(frozen=True)
class EarlierEvent:
    """What the coda features need of an event that has been detected."""

    arrivals: np.ndarray  # (2, receivers), network samples from 1970
    pulses: Pulses  # of its stronger phase on each receiver
    is_single_phase: bool
    all_arrivals: np.ndarray  # (waves, receivers): `arrivals`, and in anisotropic rock those of the other S wave

    @classmethod
    def of(cls, picks: PickSet, traces: Traces) -> "EarlierEvent":
        """As it was picked."""
        pulses = Pulses.of(picks, traces).stronger_phase
        all_arrivals = picks.all_arrivals
        delay_s = picks.fit.other_s_delay_s if picks.fit else None
        if delay_s is not None and not picks.other_wave:
            all_arrivals = np.vstack([all_arrivals, all_arrivals[S] + delay_s * traces.rate_hz])
        return cls(traces.start + picks.arrivals, pulses, is_single_phase(picks.used), traces.start + all_arrivals)


def log_scatter(values: np.ndarray) -> float:
    """The logarithm of one plus their median absolute deviation."""
    deviations = np.abs(values - median(values))
    return float(np.log1p(median(deviations)))


@dataclass(frozen=True)
class StrongestCoda:
    """The earlier event whose coda is strongest at one wave of a candidate."""

    event: EarlierEvent
    features: Features

    @classmethod
    def at(
        cls, at: np.ndarray, peak: np.ndarray, used: np.ndarray, earlier: Sequence[EarlierEvent]
    ) -> "StrongestCoda | None":
        """None if the wave lies in no event's coda.

        Args:
            at: its arrivals, in network samples from 1970.
            peak: its amplitudes there, in counts.
            used: the receivers (receivers,) that those are of.
            earlier: the events just before it.
        """
        earlier_at = np.reshape([event.arrivals for event in earlier], (-1, 2, len(used)))[..., used]
        delays = medians(at - earlier_at)  # (events, 2): after each one's P and S
        is_recent = (delays[:, P] > -_PRECURSOR) & (delays[:, S] < _LONGEST_CODA)
        recent = np.flatnonzero(is_recent).tolist()
        if not recent:
            return None

        peak_ratios = np.array([np.log(median(earlier[i].pulses.peak[used] / peak)) for i in recent])
        coda_time = np.maximum(delays[recent, S], 0)
        coda_ratios = peak_ratios - _DECAY_POWER * np.log1p(coda_time / _DECAY_TIME)
        strongest = int(coda_ratios.argmax())
        event = earlier[recent[strongest]]
        after_p, after_s = delays[recent[strongest]]
        known_at = np.vstack([earlier[i].all_arrivals for i in recent])[:, used]
        features = {
            "after_p": after_p,
            "after_s": after_s,
            "earlier_overlap": (np.abs(at - known_at).min(axis=0) < SAME_WAVE).mean(),
            "earlier_peak_ratio": peak_ratios[strongest],
            "coda_ratio": coda_ratios[strongest],
            "moveout_difference": min(log_scatter(at - arrivals) for arrivals in event.arrivals[:, used]),
            "earlier_single_phase": float(event.is_single_phase),
        }
        return cls(event, features)


def coda_features(at: np.ndarray, pulses: Pulses, used: np.ndarray, earlier: Sequence[EarlierEvent]) -> Features:
    """One phase of a candidate, against the event whose coda is strongest there.

    Args:
        at: the phase's picks, in network samples from 1970.
        pulses: of those picks.
        used: the receivers (receivers,) that have them.
        earlier: the events just before the candidate.
    """
    coda = StrongestCoda.at(at, pulses.peak, used, earlier)
    if coda is None:
        return {"after_p": _LONGEST_CODA, "after_s": _LONGEST_CODA, "earlier_overlap": 0.0}
    return coda.features | _similarity(pulses, coda.event.pulses[used])


def _similarity(pulses: Pulses, earlier: Pulses) -> Features:
    """A reflection is its event's pulse again, and weaker by about the same factor on every receiver."""
    power = max(pulses.excess_power.sum(), TINY)
    earlier_power = max(earlier.excess_power.sum(), TINY)
    rms_ratio = np.log(earlier_power / power) / 2
    return {
        "earlier_rms_ratio": np.clip(rms_ratio, -_MOST_NEPERS, _MOST_NEPERS),
        "earlier_period_ratio": np.log(median(earlier.period / pulses.period)),
        "peak_ratio_scatter": log_scatter(np.log(earlier.peak / pulses.peak)),
    }
