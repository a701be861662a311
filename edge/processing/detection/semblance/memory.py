"""What the semblance search keeps from one scan to the next."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.classification.derived import Features
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.semblance.candidates import KnownEvent, ScoredWave
from edge.processing.detection.semblance.echoes import echo_features
from edge.processing.detection.semblance.neighbours import Neighbours
from edge.processing.detection.semblance.residual import Residual
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.trial_sources import MasterEvent, TrialSources
from edge.processing.detection.semblance.waves import Wave, fit_wave
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import P, S

_SAME_PICK = 4.0  # network samples between a wave and the networks' pick of it, on a typical receiver
_CLEAR_P_SCORE = 6.0  # from which a candidate counts as having a P wave
_P_LIKE_MISFIT = 0.15  # the share of a wave's energy across the ray, under which it could be P
_S_LIKE_MISFIT = 0.03  # and the share along the ray, under which it could be S
_PRIOR_CANDIDATES = 2  # that are added to a count


@dataclass(frozen=True)
class _PickedEvent:
    """One of the continuous search, whose waves have yet to be fitted. Times are network samples from 1970."""

    arrivals: np.ndarray  # (2, receivers)
    position_m: np.ndarray
    origin_sample: float


@dataclass(frozen=True)
class _LoneWave:
    """An event of the continuous search that has S alone."""

    arrivals: np.ndarray  # (receivers,)
    confidence: float


@dataclass(frozen=True)
class _PickedWave:
    """What is usual in the swarm is taken from these."""

    wave: Wave
    phase: int
    onset_delay: float  # from the networks' picks to the wave's own time


@dataclass(frozen=True)
class _PastCandidate:
    wave: Wave
    has_p: bool
    is_like_p: bool
    is_like_s: bool


def _share(part: int, whole: int) -> float:
    """By Laplace's rule of succession, so that a share of few is no extreme."""
    return (part + _PRIOR_CANDIDATES / 2) / (whole + _PRIOR_CANDIDATES)


class SemblanceMemory:
    """The swarm's last events and candidates. Times are network samples from 1970.

    Attributes:
        masters: oldest first.
        events: whose waves lie in the history.
        rejected: the waves in it that gave no event.
    """

    def __init__(self) -> None:
        self.masters: deque[MasterEvent] = deque(maxlen=SEMBLANCE.master_events)
        self.events: list[KnownEvent] = []
        self.rejected: list[Wave] = []
        self._unfitted: list[_PickedEvent] = []
        self._lone_waves: list[_LoneWave] = []
        self._picked_waves: list[_PickedWave] = []
        self._candidates: list[_PastCandidate] = []

    def add_detections(self, detections: Sequence[Detection], traces: Traces) -> None:
        """Take a scan's events of the continuous search, and forget what is too old.

        One with a single phase stays unknown. In a swarm many such are dropped as stray waves, for lack of their P.
        """
        for detection in detections:
            if not is_single_phase(detection.picked.used):
                self._add_picks(detection.picked, traces)
            elif detection.picked.main_phase == S:
                self._lone_waves.append(_LoneWave(traces.start + detection.picked.arrivals[S], detection.confidence))
        self._lone_waves = [wave for wave in self._lone_waves if wave.arrivals.max() > traces.start]
        self._unfitted = [event for event in self._unfitted if event.arrivals.min() > traces.start]
        self.events = [event for event in self.events if event.s_wave.at.max() > traces.start]
        self.rejected = [wave for wave in self.rejected if wave.at.max() > traces.start]
        oldest = traces.end - SEMBLANCE.master_samples
        while self.masters and self.masters[0].sample < oldest:
            self.masters.popleft()
        self._picked_waves = [picked for picked in self._picked_waves if picked.wave.at[0] > oldest]
        self._candidates = [candidate for candidate in self._candidates if candidate.wave.at[0] > oldest]

    def subtract_events(self, residual: Residual) -> None:
        """Take the known events' waves out of new traces. Those that are new are fitted, the strongest first."""
        for event in self.events:
            for wave in event.waves:
                residual.subtract(wave.starts, wave.pulses)

        new = [event for event in self._unfitted if event.arrivals.min() > residual.start]
        self._unfitted = []
        arrivals = {(index, phase): event.arrivals[phase] for index, event in enumerate(new) for phase in (P, S)}
        waves: dict[tuple[int, int], Wave] = {}
        for index, phase in sorted(arrivals, key=lambda key: -residual.peak(arrivals[key])):
            waves[index, phase] = self._subtracted(arrivals[index, phase], phase, residual)
        for index, picked in enumerate(new):
            self.events.append(KnownEvent(waves[index, P], waves[index, S], picked.position_m, picked.origin_sample))

    def add_event(self, event: KnownEvent) -> None:
        """Take an event of the semblance search. Its P wave may have been rejected as an S wave."""
        self.events.append(event)
        if event.p_wave:
            self.rejected = [wave for wave in self.rejected if not event.p_wave.coincides_with(wave)]

    def add_candidate(self, s_wave: Wave, sources: TrialSources, p_wave: ScoredWave | None) -> None:
        """Count a wave that was tried as S, whatever becomes of it."""
        is_clear_p = p_wave is not None and p_wave.score > _CLEAR_P_SCORE
        candidate = _PastCandidate(
            wave=s_wave,
            has_p=bool(p_wave and is_clear_p and p_wave.wave.share_along(s_wave.direction) < _P_LIKE_MISFIT),
            is_like_p=sources.polarization_misfits(s_wave, P).min() < _P_LIKE_MISFIT,
            is_like_s=sources.polarization_misfits(s_wave, S).min() < _S_LIKE_MISFIT,
        )
        self._candidates.append(candidate)

    @property
    def waves(self) -> list[Wave]:
        """Of the events."""
        return [wave for event in self.events for wave in event.waves]

    @property
    def onset_delay(self) -> np.ndarray:
        """Network samples (2,) by which a P and an S wave's own time usually follows the networks' picks."""
        delays = [[wave.onset_delay for wave in self._picked_waves if wave.phase == phase] for phase in (P, S)]
        return np.array([median(np.array(of_phase or [0.0])) for of_phase in delays])

    def network_confidence(self, s_wave: Wave) -> float:
        """With which the continuous search has made an event of this wave alone; zero if it has made none."""
        same = [lone for lone in self._lone_waves if median(np.abs(lone.arrivals - s_wave.at)) < _SAME_PICK]
        return max((lone.confidence for lone in same), default=0.0)

    def swarm_features(self, s_wave: Wave, neighbours: Neighbours) -> Features:
        """A wave against the swarm's usual ones, and how many of the earlier candidates looked like events.

        Those shares tell rock with many reflections, in which a lone wave is seldom an event, from rock with few.
        """
        direct = [picked.wave for picked in self._picked_waves if picked.phase == S]
        candidates = self._candidates
        like_s = [one for one in candidates if one.is_like_s]
        like_neither = [one for one in candidates if not (one.is_like_p or one.is_like_s)]
        features: Features = {
            "candidates_per_event": (len(candidates) + _PRIOR_CANDIDATES) / (len(direct) + _PRIOR_CANDIDATES),
            "share_with_p": _share(sum(one.has_p for one in candidates), len(candidates)),
            "share_like_neither": _share(len(like_neither), len(candidates)),
            "lone_s_share": _share(sum(not one.has_p for one in like_s), len(like_s)),
        }
        if not direct:
            return features
        log_amplitudes = np.log([wave.amplitude / s_wave.amplitude for wave in direct])
        features |= {
            "under_usual_amplitude": median(log_amplitudes),
            "under_least_amplitude": np.quantile(log_amplitudes, 1 / 10),
            "over_usual_period": np.log(s_wave.period / median(np.array([wave.period for wave in direct]))),
        }
        return features | echo_features(s_wave, direct, [one.wave for one in like_s + like_neither], neighbours)

    def _add_picks(self, picks: PickSet, traces: Traces) -> None:
        assert picks.fit
        arrivals = traces.start + picks.arrivals
        origin_sample = traces.start + picks.fit.origin_s * traces.rate_hz
        self._unfitted.append(_PickedEvent(arrivals, picks.fit.position_m, origin_sample))
        if not picks.fit.is_edge:
            residual = np.where(picks.used, picks.at - picks.predicted, np.nan)
            self.masters.append(MasterEvent(arrivals[S].mean(), picks.fit.position_m, residual))

    def _subtracted(self, arrivals: np.ndarray, phase: int, residual: Residual) -> Wave:
        wave = fit_wave(residual, arrivals)
        residual.subtract(wave.starts, wave.pulses)
        onset_delay = median((wave.at - arrivals)[wave.is_recorded])
        self._picked_waves.append(_PickedWave(wave, phase, onset_delay))
        return wave
