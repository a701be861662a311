"""The continuous search of the site's volume, at the site's own time scale.

In each scan it proposes the best candidate, removes its arrivals from the characteristic function, and repeats.
A doubtful pair of P and S first competes with the other pairs that its waves could belong to.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from edge.numerics import expit, logit
from edge.processing.detection.association.candidates import (
    Associator,
    Candidate,
    mask_around,
    mask_peaks,
    noise_threshold,
)
from edge.processing.detection.association.partners import Alternative, PartnerSearch
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.detector import Proposal
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.picking.picker import Picker
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE
from edge.processing.detection.settings import SWARM, VOLUME_SEARCH
from edge.processing.detection.shedding import CandidateShedder
from edge.processing.detection.volume_memory import PhaseProbabilities, StackedWaves, VolumeMemory
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, values_at
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_MIN_HISTORY = 2048  # network samples
_PEAK_HALF_WIDTH = 2  # network samples of the characteristic function, beyond the tolerance and the exclusion
_LAST_DEFERRAL = STRIDE + 256  # a position in the history; earlier arrivals would lack their noise by the next scan
_OTHER_PARTNER_PASSES = 2  # of each MD-Net, at most


def history(associator: Associator) -> int:
    """The network samples that must be kept for an associator."""
    longest_event = associator.span + associator.s_wait
    return max(_MIN_HISTORY, longest_event + 2 * STRIDE + LOOKAHEAD)


@dataclass(frozen=True)
class ScanResult:
    """What the search finds in one scan."""

    detections: list[Detection]  # whose confidence reaches the threshold
    rejected: int  # candidates
    unassociated_ns: list[np.ndarray]  # the onsets (receivers,) of rejected clear waves from outside the volume
    awaited_end: float  # the end of the traces that would complete a candidate; infinite if none waits
    left_out: int  # candidates that were shed


@dataclass(frozen=True)
class _Outcome:
    """A candidate that has been picked and classified."""

    candidate: Candidate
    detection: Detection | None  # None if it had too few picks

    @property
    def confidence(self) -> float:
        return self.detection.confidence if self.detection else 0.0

    @property
    def has_both_phases(self) -> bool:
        return self.detection is not None and not is_single_phase(self.detection.picked.used)


class VolumeSearch:
    """The `Search` of one scan.

    Args:
        scanned: the scan.
        memory: of the earlier scans. The search moves it on to this one, and adds its own events.
        associator: proposes the candidates.
        picker: picks them.
        passes: the Monte Carlo passes of each MD-Net; None for as many as settle the result.
        least_confidence: from which a candidate is an event.
        shedder: says which of a swarm's candidates are left out; None for none.
        stacked: the stack's events since the last scan.
    """

    def __init__(
        self,
        scanned: PhaseProbabilities,
        memory: VolumeMemory,
        associator: Associator,
        picker: Picker,
        passes: int | None,
        least_confidence: float,
        shedder: CandidateShedder | None,
        stacked: Iterable[StackedWaves] = (),
    ) -> None:
        self._traces = scanned.traces
        self._probability = scanned.probability
        self._memory = memory
        self._associator = associator
        self._picker = picker
        self._passes = passes
        self._least_confidence = least_confidence
        self._shedder = shedder
        self._is_behind = shedder is not None and shedder.share > 0
        self._receivers = max(int(scanned.traces.alive.sum()), 1)

        memory.advance(scanned, self._is_behind)
        for event in stacked:
            memory.add_stacked(event, scanned.traces)
        self._final_end = memory.length - LOOKAHEAD  # the scan's later labels are provisional
        self._since = self._final_end - scanned.moved - memory.deferred
        memory.deferred = 0

        self._characteristic = associator.characteristic_function(scanned.probability, scanned.traces.filtered)
        self._threshold = self._score_threshold()
        self._reach = (VOLUME_SEARCH.pick_exclusion + _PEAK_HALF_WIDTH + associator.tolerance)[:, None]
        self._is_reserved = np.zeros_like(memory.is_tried)  # for candidates that wait for the next scan
        self._budget = VOLUME_SEARCH.max_candidates
        self._outcomes: list[_Outcome] = []  # of the proposals for the waves in hand

        self._detections: list[Detection] = []
        self._rejected = 0
        self._left_out = 0
        self._unassociated_ns: list[np.ndarray] = []
        self._awaited_end = np.inf

    def proposals(self) -> Iterator[Proposal]:
        """The complete candidates. An incomplete one keeps its arrivals from weaker ones until the next scan."""
        while self._budget > 0:
            self._budget -= 1
            candidate = self._associator.best_candidate(self._unused_characteristic(), self._since, self._threshold)
            if candidate is None:
                return
            missing = self._samples_missing(candidate)
            if missing >= 0:
                self._reserve(candidate)
                self._awaited_end = min(self._awaited_end, self._traces.end + missing)
            elif self._shedder and self._memory.swarm.is_active and self._shedder.leaves_out(candidate, self._traces):
                self._leave_out(candidate)
            else:
                yield from self._hypotheses(candidate)

    def skips(self, proposal: Proposal, picks: PickSet) -> bool:
        """Picks on the arrivals of a stronger, incomplete candidate wait for the next scan, if they can."""
        is_contested = values_at(self._is_reserved, picks.at) & picks.used
        allowed = VOLUME_SEARCH.max_contested_share * picks.used[picks.main_phase].sum()
        can_wait = picks.arrivals.min() > _LAST_DEFERRAL
        if not (can_wait and is_contested.sum(axis=1).max() > allowed):
            return False
        self._reserve(proposal.candidate)
        complete_for = int(-self._samples_missing(proposal.candidate))
        self._memory.deferred = max(self._memory.deferred, complete_for + 1)
        return True

    def record(self, proposal: Proposal, detection: Detection | None) -> None:
        """Keep a proposal's outcome until it has been compared with the others for the same waves."""
        self._outcomes.append(_Outcome(proposal.candidate, detection and self._with_swarm_prior(detection)))

    def result(self) -> ScanResult:
        """The events that this scan has completed."""
        detections = [one for one in self._detections if not self._is_scattered_near_source(one)]
        return ScanResult(detections, self._rejected, self._unassociated_ns, self._awaited_end, self._left_out)

    @property
    def _best(self) -> _Outcome:
        """The most confident outcome. A pair that is an event goes before a single wave, which explains less."""
        pairs = [one for one in self._outcomes if one.has_both_phases and one.confidence >= self._least_confidence]
        return max(pairs or self._outcomes, key=lambda outcome: outcome.confidence)

    @property
    def _partners(self) -> PartnerSearch:
        return PartnerSearch(self._associator, self._unused_characteristic(), self._since, self._reach, self._receivers)

    def _hypotheses(self, candidate: Candidate) -> Iterator[Proposal]:
        """A candidate, and others for its waves if it is a doubtful pair. The best of them may be an event."""
        self._outcomes = []
        yield self._proposal(candidate)
        if not self._outcomes:  # it was skipped
            return
        first = self._outcomes[0]
        is_doubtful = first.has_both_phases and first.confidence < VOLUME_SEARCH.certain_confidence
        if is_doubtful and not self._is_behind:
            for proposal in self._other_partners(candidate):
                self._budget -= 1
                yield proposal
                if self._best.confidence >= VOLUME_SEARCH.certain_confidence:
                    break

        best = self._best
        if best.detection and best.confidence >= self._least_confidence:
            self._detections.append(best.detection)
            self._memory.add_event(best.detection.picked, best.candidate, self._characteristic, self._traces)
            self._threshold = self._score_threshold()
        else:
            self._reject(first)
            self._spend(len(self._outcomes))

    def _is_scattered_near_source(self, detection: Detection) -> bool:
        """Whether it lies between the two S waves of another event, which may have been found after it.

        There a point near the source scatters a strong SV ahead of itself, or behind a weak SH. Only in a swarm is a
        second event as likely.
        """
        others = (other.picked for other in self._detections if other is not detection)
        is_inside = any(
            detection.picked.lies_between_s_waves_of(other) and not other.lies_between_s_waves_of(detection.picked)
            for other in others
        )
        return is_inside and not self._memory.swarm.is_active

    def _spend(self, rejections: int) -> None:
        """End the scan if too many candidates have been picked in vain. A swarm's work is shed in another way."""
        if self._memory.swarm.is_active:
            return
        self._memory.rejections_left -= rejections
        if self._memory.rejections_left <= 0:
            self._budget = 0

    def _other_partners(self, first: Candidate) -> Iterator[Proposal]:
        """Its S with another P, and its P with another S. If none of them is an event, then its S alone."""
        partners = self._partners
        s_alone = None
        for kept in (S, P):
            for alternative in partners.alternatives(first, kept):
                if alternative.has_partner and self._samples_missing(alternative.candidate) < 0:
                    yield self._alternative_proposal(alternative)
                elif kept == S:
                    s_alone = alternative
        if s_alone and self._best.confidence < self._least_confidence:
            yield self._alternative_proposal(s_alone)

    def _alternative_proposal(self, alternative: Alternative) -> Proposal:
        proposal = self._proposal(alternative.candidate)
        passes = min(self._passes or _OTHER_PARTNER_PASSES, _OTHER_PARTNER_PASSES)
        return replace(proposal, passes=passes, is_free=proposal.is_free & ~alternative.is_excluded)

    def _with_swarm_prior(self, detection: Detection) -> Detection:
        """A lone S wave in a coda is a new event or a reflection. By Bayes' rule, its odds grow with the events' rate.

        A pair's odds do not, since pairs of two events' waves grow as common as true ones.
        """
        picks = detection.picked
        is_inside = picks.fit is not None and not picks.fit.is_edge
        is_lone_s = is_single_phase(picks.used) and picks.main_phase == S
        if not (self._memory.swarm.is_active and is_lone_s and is_inside):
            return detection
        log_odds = logit(detection.confidence) + self._memory.swarm.log_excess_rate
        return replace(detection, confidence=float(expit(np.array(log_odds))))

    def _score_threshold(self) -> float:
        """The score that the arrivals which belong to no event would hardly reach by chance."""
        unassociated = self._characteristic * ~self._memory.is_associated[:, None]
        by_chance = noise_threshold(unassociated, self._associator)
        lowest = VOLUME_SEARCH.min_score_per_root_arrival * np.sqrt(2 * self._receivers)
        highest_per_receiver = SWARM.max_score_threshold_per_receiver if self._memory.swarm.is_active else 1
        return float(max(min(by_chance, highest_per_receiver * self._receivers), lowest))

    def _unused_characteristic(self) -> np.ndarray:
        """The characteristic function without the arrivals that are used, and with less weight in a coda."""
        coda_weight = min(1, np.sqrt(VOLUME_SEARCH.coda_receivers / self._receivers))
        weight = np.where(self._memory.is_coda, np.float32(coda_weight), np.float32(1))
        is_used = self._memory.is_tried | self._is_reserved
        weight *= ~is_used
        return self._characteristic * weight[:, None] * ~self._memory.is_tried_as

    def _samples_missing(self, candidate: Candidate) -> float:
        """By how many network samples its last arrival lies beyond the final labels. Negative if it is complete."""
        latest_possible_s = candidate.arrivals[P].min() + self._associator.s_wait
        last_arrival = max(candidate.all_arrivals.max(), latest_possible_s)
        return float(last_arrival - self._final_end)

    def _around(self, candidate: Candidate) -> np.ndarray:
        return mask_around(candidate.arrivals, self._reach, self._reach, self._memory.length)

    def _reserve(self, candidate: Candidate) -> None:
        """Keep all its arrivals from other candidates until the next scan."""
        self._is_reserved |= self._around(candidate)
        if candidate.other_s is not None:
            self._is_reserved |= mask_around(
                candidate.other_s[None], self._reach[S], self._reach[S], self._memory.length
            )

    def _proposal(self, candidate: Candidate) -> Proposal:
        # In a coda, only the samples on both sides of a wave can tell a new event from a reflection.
        is_beside_gap = self._traces.near_gaps(after=BESIDE_GAP, before=BESIDE_GAP)
        is_excluded = self._memory.is_picked | (self._memory.is_coda & is_beside_gap)
        return Proposal(
            candidate,
            self._traces,
            self._probability,
            is_free=self._traces.present & ~is_excluded,
            picker=self._picker,
            passes=self._passes,
            silent_stations=self._memory.station_qc.silent_stations,
            earlier_events=self._memory.earlier_events,
            is_in_swarm=self._memory.swarm.is_active,
        )

    def _reject(self, outcome: _Outcome) -> None:
        candidate = outcome.candidate
        picks = outcome.detection.picked if outcome.detection else None
        self._rejected += 1
        if picks and self._is_clear_and_outside(picks, candidate):
            self._unassociated_ns += _onsets_ns(picks, self._traces)

        if outcome.has_both_phases:  # each of its waves may yet be the other phase of another event
            for phase in (P, S):
                self._memory.is_tried_as[:, phase] |= self._partners.around(candidate, phase)
            return
        self._memory.is_tried |= self._around(candidate)
        if picks:
            self._remove_peaks(picks.arrivals[[picks.main_phase]])

    def _leave_out(self, candidate: Candidate) -> None:
        """Take one wave of a shed candidate out of use. Its P may be that of a stronger event, so its S goes first."""
        self._left_out += 1
        phase = S if self._partners.has_wave(candidate, S) or not self._partners.has_wave(candidate, P) else P
        self._memory.is_tried |= self._partners.around(candidate, phase)
        self._remove_peaks(candidate.arrivals[[phase]])
        if self._is_clear(candidate):
            self._memory.swarm.add(self._traces.start + candidate.arrivals[S].mean())

    def _remove_peaks(self, wave: np.ndarray) -> None:
        """The flanks of the peaks at a wave's arrivals (1, receivers) would propose it again."""
        self._memory.is_tried |= mask_peaks(self._characteristic, wave, VOLUME_SEARCH.pick_exclusion)

    def _is_clear(self, candidate: Candidate) -> bool:
        return candidate.score > ASSOCIATION.clear_score_per_receiver * self._receivers

    def _is_clear_and_outside(self, picks: PickSet, candidate: Candidate) -> bool:
        """Whether it is a clear wave from outside the volume, whose other phase no source inside could match."""
        is_outside = picks.fit is not None and picks.fit.is_edge
        return is_outside and self._is_clear(candidate)


def _onsets_ns(picks: PickSet, traces: Traces) -> list[np.ndarray]:
    """The pick times (receivers,) of each phase that is well picked, from 1970; NaN where there is no pick."""
    positions = np.where(picks.used, picks.at, np.nan)
    onsets_ns = traces.time_ns(0) + positions / traces.rate_hz * NS
    if is_single_phase(picks.used):
        return [onsets_ns[picks.main_phase]]
    return list(onsets_ns)
