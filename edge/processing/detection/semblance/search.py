"""The search of a swarm, a stretch at a time. It follows the continuous search, which has by then had its chance.

1. Subtract the waves of the known events.
2. Scan the semblance along the S moveouts of sources in the swarm, and take its highest peak.
3. Look for that wave's P, pick both by correlation, and classify them.
4. Subtract them, and repeat.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.association.candidates import Associator
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.classification.derived import Features
from edge.processing.detection.picking.picker import MANY_RECEIVERS
from edge.processing.detection.scanning import LOOKAHEAD
from edge.processing.detection.semblance.candidates import Candidate, KnownEvent, ScoredWave, WavePicks, p_wave_of
from edge.processing.detection.semblance.features import candidate_features
from edge.processing.detection.semblance.memory import SemblanceMemory
from edge.processing.detection.semblance.neighbours import Neighbours
from edge.processing.detection.semblance.residual import Residual
from edge.processing.detection.semblance.scan import SemblanceScan
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.trial_sources import TrialSources
from edge.processing.detection.swarm import SwarmMonitor
from edge.processing.location.locator import Locator
from edge.processing.location.observations import OriginFit, fewest_of_one_phase
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, values_at
from edge.site.velocity import P, S

_MARGIN = 64  # network samples of traces ahead of the earliest P wave

# The probabilities that a candidate's S wave is of none of the known events but of a new one, and that its P wave is of
# the same. Training puts the truth in the classifier's place.
ClassifyWaves = Callable[[Features, Candidate, Sequence[KnownEvent]], tuple[float, float]]


@dataclass(frozen=True)
class SemblanceDetection:
    """An event that the semblance search has found."""

    picks: WavePicks
    origin: OriginFit  # preliminary
    confidence: float
    association_error: float  # of the distance: the standard error that another event's P may add
    peak_m_s: np.ndarray  # (receivers,): of its waves alone, in the band; zero where it is not measured


@dataclass(frozen=True)
class _Stretch:
    """What one search works on."""

    traces: Traces
    sources: TrialSources
    residual: Residual  # less the events' waves. A rejected wave stays in it, since it may be a later event's P.
    scan: SemblanceScan
    swarm: SwarmMonitor


class SemblanceSearch:
    """Takes the continuous search's scans in turn.

    Args:
        locator: gives the site, its tables, and preliminary origins.
        associator: says how long an event's waves take, and how far they may miss the tables' times.
        classify: gives each candidate's probabilities.
        least_confidence: from which a candidate is an event.

    Attributes:
        searched_until_ns: no later call finds an event with an earlier S wave. Infinite while there is no search.
    """

    def __init__(
        self, locator: Locator, associator: Associator, classify: ClassifyWaves, least_confidence: float
    ) -> None:
        self._locator = locator
        self._span = associator.span
        self._tolerance = associator.tolerance
        self._middle_hz = np.sqrt([np.prod(locator.site.settings.signal.band_hz)])
        self._classify = classify
        self._least_confidence = least_confidence
        self._memory = SemblanceMemory()
        self._searched_until = 0  # a mean S arrival, in network samples from 1970
        self.searched_until_ns = math.inf

    def detect(
        self, detections: Sequence[Detection], traces: Traces, swarm: SwarmMonitor, is_behind: bool
    ) -> list[SemblanceDetection]:
        """The events that the continuous search has missed since the last stretch.

        Args:
            detections: those that it has found in this scan.
            traces: the history.
            swarm: there is a search only during one.
            is_behind: whether a live box is shedding work. These events are the faintest, so they go first.
        """
        self._memory.add_detections(detections, traces)
        start = max(self._searched_until, traces.start + self._span + _MARGIN)
        end = traces.end - LOOKAHEAD - self._span  # the continuous search has seen every event with an earlier wave
        self.searched_until_ns = math.inf
        if not swarm.is_active or end <= start:
            return []
        self._searched_until = end
        stretch = None if is_behind else self._stretch(traces, start, end, swarm)
        if stretch is None:
            return []
        self.searched_until_ns = traces.time_ns(end - traces.start)
        return list(self._events(stretch))

    def _stretch(self, traces: Traces, start: int, end: int, swarm: SwarmMonitor) -> _Stretch | None:
        """Between two mean S arrivals. None if the array or the swarm does not suit the method."""
        masters = self._memory.masters
        receivers_m = self._locator.site.receivers.position_m
        if len(masters) < SEMBLANCE.min_master_events or len(receivers_m) > MANY_RECEIVERS:
            return None
        middle_m = np.median([master.position_m for master in masters], axis=0)
        neighbours = Neighbours.seen_from(middle_m, receivers_m, traces.oriented)
        if neighbours.count < SEMBLANCE.min_pairs:
            return None
        sources = TrialSources(masters, self._locator, neighbours, traces.rate_hz)
        residual = Residual(traces, start - self._span - _MARGIN, neighbours)
        self._memory.subtract_events(residual)
        scan = SemblanceScan(residual, sources, start, end, self._memory.rejected)
        return _Stretch(traces, sources, residual, scan, swarm)

    def _events(self, stretch: _Stretch) -> Iterator[SemblanceDetection]:
        for s_wave in stretch.scan.peaks():
            detection = None if self._is_spoilt(s_wave, stretch.traces) else self._tried_as_s(s_wave, stretch)
            if detection:
                yield detection
            else:
                self._memory.rejected.append(s_wave.wave)

    def _is_spoilt(self, s_wave: ScoredWave, traces: Traces) -> bool:
        """Whether a wave is what is left of a subtracted one, or lies beside a gap, which may hide its event."""
        wave = s_wave.wave
        if any(wave.coincides_with(known) for known in [*self._memory.waves, *self._memory.rejected]):
            return True
        is_beside_gap = values_at(traces.near_gaps(after=BESIDE_GAP, before=BESIDE_GAP), wave.at[None] - traces.start)
        return bool(is_beside_gap[0, wave.is_recorded].mean() > 1 / 2)

    def _tried_as_s(self, s_wave: ScoredWave, stretch: _Stretch) -> SemblanceDetection | None:
        """With its P wave, if it has one that no known event has."""
        if stretch.sources.polarization_misfits(s_wave.wave, S).min() > SEMBLANCE.max_share_along_ray:
            self._memory.add_candidate(s_wave.wave, stretch.sources, p_wave=None)
            return None
        p_wave = p_wave_of(s_wave.wave, stretch.residual, stretch.sources)
        if p_wave and any(p_wave.wave.coincides_with(known) for known in self._memory.waves):
            p_wave = None
        candidate = self._picked(p_wave, s_wave, stretch.traces)
        detection = self._classified(candidate, stretch) if candidate else None
        self._memory.add_candidate(s_wave.wave, stretch.sources, p_wave)
        return detection

    def _picked(self, p_wave: ScoredWave | None, s_wave: ScoredWave, traces: Traces) -> Candidate | None:
        """None if its S wave has too few picks for an event."""
        waves = (p_wave.wave if p_wave else None), s_wave.wave
        picks = WavePicks.of(*waves, traces, self._memory.onset_delay, self._tolerance)
        counts = picks.observations.is_picked.sum(axis=1)
        if counts[S] < fewest_of_one_phase(int(s_wave.wave.is_recorded.sum())):
            return None
        if p_wave and counts[P] < SEMBLANCE.min_p_picks:
            return self._picked(None, s_wave, traces)
        origin = self._locator.quick_fit(picks.observations)
        return Candidate(p_wave, s_wave, picks, origin, traces.start + origin.origin_s * traces.rate_hz)

    def _classified(self, candidate: Candidate, stretch: _Stretch) -> SemblanceDetection | None:
        """If it is an event, its waves are subtracted and remembered."""
        features = self._features(candidate, stretch)
        confidence, paired_confidence = self._classify(features, candidate, self._memory.events)
        if confidence < self._least_confidence:
            return None

        association_error = SEMBLANCE.wrong_p_error * math.sqrt(1 - paired_confidence)
        if candidate.p_wave and paired_confidence < SEMBLANCE.min_paired_confidence:
            candidate = self._picked(None, candidate.s_wave, stretch.traces) or candidate
        event = candidate.as_event()
        for wave in event.waves:
            stretch.residual.subtract(wave.starts, wave.pulses)
        if event.p_wave and not any(event.p_wave.coincides_with(wave) for wave in self._memory.rejected):
            stretch.scan.subtract(event.p_wave)
        self._memory.add_event(event)

        error = association_error if event.p_wave else 0.0
        peak_m_s = self._peak_m_s(event, stretch.traces)
        return SemblanceDetection(candidate.picks, candidate.origin, confidence, error, peak_m_s)

    def _features(self, candidate: Candidate, stretch: _Stretch) -> Features:
        slowness = self._locator.slowness_s_m * stretch.traces.rate_hz
        features = candidate_features(candidate, stretch.sources, self._memory.events, slowness)
        features |= self._memory.swarm_features(candidate.s_wave.wave, stretch.sources.neighbours)
        features["network_confidence"] = self._memory.network_confidence(candidate.s_wave.wave)
        features |= {"log_rate": stretch.swarm.log_excess_rate, "background": stretch.scan.background}
        return {name: float(value) for name, value in features.items()}

    def _peak_m_s(self, event: KnownEvent, traces: Traces) -> np.ndarray:
        counts = np.einsum("rji,wrj->wri", traces.axes, [wave.neighbours_motion for wave in event.waves])
        gain = np.abs(traces.sensors.gain(self._middle_hz))[..., 0]
        return np.linalg.norm(counts / gain, axis=-1).max(axis=0)
