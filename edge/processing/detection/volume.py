"""The continuous search of the site's volume, at the site's own time scale.

In each scan it proposes the best candidate, removes its arrivals from the characteristic function, and repeats.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.association.candidates import (
    Associator,
    Candidate,
    mask_around,
    mask_peaks,
    noise_threshold,
)
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.detection.classification.coda import EarlierEvent
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.detector import Proposal
from edge.processing.detection.picking.picker import Picker, PickSet
from edge.processing.detection.picking.station_qc import StationQC
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE
from edge.processing.detection.settings import VOLUME_SEARCH
from edge.processing.detection.swarm import SwarmMonitor
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, push, values_at
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_MIN_HISTORY = 2048  # network samples
_PEAK_HALF_WIDTH = 2  # network samples of the characteristic function, beyond the tolerance and the exclusion
_LAST_DEFERRAL = STRIDE + 256  # a position in the history; earlier arrivals would lack their noise by the next scan
_REMEMBERED_EVENTS = 16


def history(associator: Associator) -> int:
    """The network samples that must be kept for an associator."""
    longest_event = associator.span + associator.s_wait
    return max(_MIN_HISTORY, longest_event + 2 * STRIDE + LOOKAHEAD)


@dataclass(frozen=True)
class PhaseProbabilities:
    """The result of one scan, with the traces that it covers."""

    traces: Traces
    probability: np.ndarray  # (receivers, 2, samples), of P and S
    moved: int  # network samples since the scan before


@dataclass(frozen=True)
class ScanResult:
    """What the search finds in one scan."""

    detections: list[Detection]  # whose confidence reaches the threshold
    rejected: int  # candidates
    unassociated_ns: list[np.ndarray]  # the onsets (receivers,) of rejected clear waves from outside the volume
    awaited_end: float  # the end of the traces that would complete a candidate; infinite if none waits


class VolumeMemory:
    """What one scan's search leaves for the next. The masks (receivers, samples) cover the history.

    Args:
        receivers: how many there are.
        length: of the history, in network samples.
    """

    def __init__(self, receivers: int, length: int) -> None:
        self.length = length
        self.is_tried = np.zeros((receivers, length), bool)  # is not proposed again
        self.is_associated = np.zeros_like(self.is_tried)  # lies on a peak that belongs to an event
        self.is_picked = np.zeros_like(self.is_tried)  # is not picked again
        self.is_coda = np.zeros_like(self.is_tried)
        self.earlier_events: deque[EarlierEvent] = deque(maxlen=_REMEMBERED_EVENTS)
        self.station_qc = StationQC(receivers)
        self.swarm = SwarmMonitor()
        self.deferred = 0  # network samples before the last scan's final labels, back to which candidates wait

    def advance(self, scanned: PhaseProbabilities) -> None:
        """Line the masks up with a new scan's history."""
        for mask in (self.is_tried, self.is_associated, self.is_picked, self.is_coda):
            push(mask, np.zeros((len(mask), scanned.moved), bool))
        self.station_qc.forget_before(scanned.traces.end)
        self.swarm.update(scanned.traces.end, scanned.traces.rate_hz)

    def add_event(self, picks: PickSet, candidate: Candidate, characteristic: np.ndarray, traces: Traces) -> None:
        """Take an event's arrivals out of use.

        Args:
            picks: the event's.
            candidate: the one that they were picked from.
            characteristic: the characteristic function (receivers, 2, samples) of the history.
            traces: the history.
        """
        self.earlier_events.append(EarlierEvent.of(picks, traces))
        if not is_single_phase(picks.used):
            self.swarm.add(traces.start + picks.arrivals[S].mean())
        has_residual = picks.used & (picks.fit is not None)
        residual = np.where(has_residual, picks.at - picks.predicted, np.nan)
        self.station_qc.add_event(traces.end, picks.station_check, residual)

        exclusion = VOLUME_SEARCH.pick_exclusion
        picked_at = np.where(picks.used, picks.at, -self.length)
        self.is_picked |= mask_around(picked_at, exclusion, exclusion, self.length)
        self.is_associated |= mask_peaks(characteristic, picks.arrivals, exclusion)
        self.is_tried |= self.is_associated
        self.is_tried |= mask_around(candidate.arrivals, exclusion, exclusion, self.length)

        s_minus_p = picks.arrivals[S] - picks.arrivals[P]
        self.is_coda |= mask_around(picks.arrivals[S:], s_minus_p, VOLUME_SEARCH.coda_length, self.length)


class VolumeSearch:
    """The `Search` of one scan.

    Args:
        scanned: the scan.
        memory: of the earlier scans. The search moves it on to this one, and adds its own events.
        associator: proposes the candidates.
        picker: picks them.
        passes: the Monte Carlo passes of each MD-Net; None for as many as settle the result.
        least_confidence: from which a candidate is an event.
    """

    def __init__(
        self,
        scanned: PhaseProbabilities,
        memory: VolumeMemory,
        associator: Associator,
        picker: Picker,
        passes: int | None,
        least_confidence: float,
    ) -> None:
        self._traces = scanned.traces
        self._probability = scanned.probability
        self._memory = memory
        self._associator = associator
        self._picker = picker
        self._passes = passes
        self._least_confidence = least_confidence

        memory.advance(scanned)
        self._final_end = memory.length - LOOKAHEAD  # the scan's later labels are provisional
        self._since = self._final_end - scanned.moved - memory.deferred
        memory.deferred = 0

        self._characteristic = associator.characteristic_function(scanned.probability, scanned.traces.filtered)
        self._threshold = self._score_threshold()
        self._reach = (VOLUME_SEARCH.pick_exclusion + _PEAK_HALF_WIDTH + associator.tolerance)[:, None]
        self._is_reserved = np.zeros_like(memory.is_tried)  # for candidates that wait for the next scan
        self._is_set_aside = np.zeros_like(memory.is_tried)  # the S of a rejected pair, while its P is tried again

        self._detections: list[Detection] = []
        self._rejected = 0
        self._unassociated_ns: list[np.ndarray] = []
        self._awaited_end = np.inf

    def proposals(self) -> Iterator[Proposal]:
        """The complete candidates. An incomplete one keeps its arrivals from weaker ones until the next scan."""
        for _ in range(VOLUME_SEARCH.max_candidates):
            candidate = self._associator.best_candidate(self._unused_characteristic(), self._since, self._threshold)
            if candidate is None:
                break
            missing = self._samples_missing(candidate)
            if missing < 0:
                yield self._proposal(candidate)
                continue
            self._is_reserved |= self._around(candidate)
            self._awaited_end = min(self._awaited_end, self._traces.end + missing)
        self._memory.is_tried |= self._is_set_aside

    def skips(self, proposal: Proposal, picks: PickSet) -> bool:
        """Picks on the arrivals of a stronger, incomplete candidate wait for the next scan, if they can."""
        is_contested = values_at(self._is_reserved, picks.at) & picks.used
        allowed = VOLUME_SEARCH.max_contested_share * picks.used[picks.main_phase].sum()
        can_wait = picks.arrivals.min() > _LAST_DEFERRAL
        if not (can_wait and is_contested.sum(axis=1).max() > allowed):
            return False
        self._is_reserved |= self._around(proposal.candidate)
        complete_for = int(-self._samples_missing(proposal.candidate))
        self._memory.deferred = max(self._memory.deferred, complete_for + 1)
        return True

    def record(self, proposal: Proposal, detection: Detection | None) -> None:
        """Remove the arrivals of an event, or of a rejected candidate."""
        if detection is None or detection.confidence < self._least_confidence:
            self._reject(proposal.candidate, detection.picked if detection else None)
            return
        self._detections.append(detection)
        self._memory.add_event(detection.picked, proposal.candidate, self._characteristic, self._traces)
        self._is_set_aside[:] = False
        self._threshold = self._score_threshold()

    def result(self) -> ScanResult:
        """The events that this scan has completed."""
        return ScanResult(self._detections, self._rejected, self._unassociated_ns, self._awaited_end)

    def _score_threshold(self) -> float:
        """The score that the arrivals which belong to no event would hardly reach by chance."""
        receivers = max(int(self._traces.alive.sum()), 1)
        unassociated = self._characteristic * ~self._memory.is_associated[:, None]
        by_chance = noise_threshold(unassociated, self._associator)
        lowest = VOLUME_SEARCH.min_score_per_root_arrival * np.sqrt(2 * receivers)
        return float(np.clip(by_chance, lowest, receivers))

    def _unused_characteristic(self) -> np.ndarray:
        """The characteristic function without the arrivals that are used, and with less weight in a coda."""
        receivers = max(self._traces.alive.sum(), 1)
        coda_weight = min(1, np.sqrt(VOLUME_SEARCH.coda_receivers / receivers))
        weight = np.where(self._memory.is_coda, np.float32(coda_weight), np.float32(1))
        is_used = self._memory.is_tried | self._is_reserved | self._is_set_aside
        weight *= ~is_used
        return self._characteristic * weight[:, None]

    def _samples_missing(self, candidate: Candidate) -> float:
        """By how many network samples its last arrival lies beyond the final labels. Negative if it is complete."""
        latest_possible_s = candidate.arrivals[P].min() + self._associator.s_wait
        last_arrival = max(candidate.arrivals.max(), latest_possible_s)
        return float(last_arrival - self._final_end)

    def _around(self, candidate: Candidate) -> np.ndarray:
        return mask_around(candidate.arrivals, self._reach, self._reach, self._memory.length)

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
        )

    def _reject(self, candidate: Candidate, picks: PickSet | None) -> None:
        self._rejected += 1
        if picks and self._is_clear_and_outside(picks, candidate):
            self._unassociated_ns += _onsets_ns(picks, self._traces)

        has_both_phases = picks is not None and not is_single_phase(picks.used)
        if has_both_phases and not self._is_set_aside.any():
            # It may join one event's P to another's S. So its P gets another try, and then its S does.
            reach = self._reach[S]
            self._is_set_aside = mask_around(candidate.arrivals[S:], reach, reach, self._memory.length)
            return

        self._memory.is_tried |= self._around(candidate)
        if picks and not has_both_phases:
            # The flanks of its peak would propose the same wave again.
            wave = picks.arrivals[[picks.main_phase]]
            self._memory.is_tried |= mask_peaks(self._characteristic, wave, VOLUME_SEARCH.pick_exclusion)

    def _is_clear_and_outside(self, picks: PickSet, candidate: Candidate) -> bool:
        """Whether it is a clear wave from outside the volume, whose other phase no source inside could match."""
        is_outside = picks.fit is not None and picks.fit.is_edge
        clear_score = ASSOCIATION.clear_score_per_receiver * self._traces.alive.sum()
        return bool(is_outside and candidate.score > clear_score)


def _onsets_ns(picks: PickSet, traces: Traces) -> list[np.ndarray]:
    """The pick times (receivers,) of each phase that is well picked, from 1970; NaN where there is no pick."""
    positions = np.where(picks.used, picks.at, np.nan)
    onsets_ns = traces.time_ns(0) + positions / traces.rate_hz * NS
    if is_single_phase(picks.used):
        return [onsets_ns[picks.main_phase]]
    return list(onsets_ns)
