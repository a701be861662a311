"""Take the best candidate, pick it, judge it, remove its arrivals, repeat."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.numerics import logit
from edge.processing.detection.association.candidates import (
    Associator,
    Candidate,
    mask_around,
    mask_peaks,
    noise_threshold,
)
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.detection.classification.coda import Earlier
from edge.processing.detection.classification.confidence import Classify, Detection
from edge.processing.detection.classification.features import measure_features
from edge.processing.detection.picking.picker import MANY_RECEIVERS, Picker, PickSet
from edge.processing.detection.picking.station_qc import StationQC
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, push, values_at
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_MOST_CANDIDATES = 24  # in one scan
_CLAIM = 7  # network samples on either side of a pick that no other event may use
_LEAST_SCORE = 0.5  # times the root of the number of arrivals, however quiet the traces are
# That root holds for noise, which differs from one receiver to the next. An event's coda lines up across them, so
# receivers beyond a usual string's add no proof there. The coda lasts so many network samples after S.
_USUAL_STRING, _CODA = 16, 200
_CONTESTED_SHARE = 1 / 3  # of a phase's picks
_LAST_CHANCE = STRIDE + 256  # a position in the history; what lies before it would lack its noise by the next scan
_REMEMBERED = 16  # events
_CLOSE_CALL, _CLOSE_CALL_PASSES = 0.5, 12  # in log odds from the threshold; and the passes that then settle it


@dataclass(frozen=True)
class PhaseProbabilities:
    """What one scan shows."""

    traces: Traces
    probability: np.ndarray  # (receivers, 2, samples)
    moved: int  # network samples since the scan before


@dataclass(frozen=True)
class ScanResult:
    """What the detector makes of one scan."""

    detections: list[Detection]
    rejected: int  # candidates
    unassociated_ns: list[np.ndarray]  # the onsets (receivers,) of rejected clear waves from outside the volume
    awaited_end: float  # the end of the traces that would complete a candidate; infinite if none waits


class Detector:
    """Remembers which arrivals have been explained.

    Args:
        receivers: how many there are.
        associator: proposes candidates.
        picker: picks each of them.
        least_confidence: the judge's word from which a candidate is an event.
    """

    def __init__(self, receivers: int, associator: Associator, picker: Picker, least_confidence: float) -> None:
        self._associator, self._picker, self._least_confidence = associator, picker, least_confidence
        shape = receivers, history(associator)
        self._spent = np.zeros(shape, bool)  # no longer proposed
        self._explained = np.zeros(shape, bool)  # by an event
        self._claimed = np.zeros(shape, bool)  # no longer picked
        self._in_coda = np.zeros(shape, bool)  # of an event
        self._earlier: deque[Earlier] = deque(maxlen=_REMEMBERED)
        self.station_qc = StationQC(receivers)
        self._reach = (_CLAIM + 2 + associator.tolerance)[:, None]
        self._put_off = 0  # network samples behind the last scan's frontier, back to which candidates still wait

    def detect(self, scanned: PhaseProbabilities, classify: Classify, passes: int | None) -> ScanResult:
        """The events that a scan completes. `passes` fixes the Monte Carlo passes per member."""
        detections, rejected, unassociated_ns, awaited_end = [], 0, [], np.inf
        for mask in (self._spent, self._explained, self._claimed, self._in_coda):
            push(mask, np.zeros((len(mask), scanned.moved), bool))
        traces, length = scanned.traces, self._spent.shape[1]
        self.station_qc.forget_before(traces.end)
        frontier = length - LOOKAHEAD
        since, self._put_off = frontier - scanned.moved - self._put_off, 0
        evidence = self._associator.characteristic_function(scanned.probability, traces.filtered)
        coda_weight = np.float32(min(1, np.sqrt(_USUAL_STRING / max(traces.alive.sum(), 1))))
        unfinished, set_aside = np.zeros_like(self._spent), np.zeros_like(self._spent)
        least = self._least_score(evidence, traces)
        for _ in range(_MOST_CANDIDATES):
            is_open = ~(self._spent | unfinished | set_aside)
            weight = np.where(self._in_coda, coda_weight, np.float32(1)) * is_open
            open_evidence = evidence * weight[:, None]
            candidate = self._associator.best_candidate(open_evidence, since, least)
            if candidate is None:
                break
            its_arrivals = mask_around(candidate.arrivals, self._reach, self._reach, length)
            last = max(candidate.arrivals.max(), candidate.arrivals[0].min() + self._associator.s_wait)
            if last >= frontier:
                unfinished |= its_arrivals  # it keeps its arrivals from weaker candidates until the next scan
                awaited_end = min(awaited_end, traces.end + last - frontier)
                continue
            picked = self._pick(candidate, scanned, passes)
            if picked and _contested(picked, unfinished):
                unfinished |= its_arrivals
                self._put_off = max(self._put_off, int(frontier - last) + 1)
                continue
            detection = self._judge(picked, candidate, scanned, classify, passes)
            if detection and (detection.confidence or 0) >= self._least_confidence:
                self._accept(detection.picked, candidate, evidence, traces)
                set_aside[:] = False
                least = self._least_score(evidence, traces)
                detections.append(detection)
                continue
            rejected += 1
            if detection and _is_stray(detection.picked, candidate, traces):
                unassociated_ns += _onsets_ns(detection.picked, traces)
            if detection and not is_single_phase(detection.picked.used) and not set_aside.any():
                # It may join one event's P to another's S. So its P gets another try, and then its S does.
                set_aside = mask_around(candidate.arrivals[S:], self._reach[S], self._reach[S], length)
                continue
            self._spent |= its_arrivals
            if detection and is_single_phase(
                detection.picked.used
            ):  # its flanks would bring the same wave before the judge again
                wave = detection.picked.arrivals[[detection.picked.main_phase]]
                self._spent |= mask_peaks(evidence, wave, _CLAIM)
        self._spent |= set_aside
        return ScanResult(detections, rejected, unassociated_ns, awaited_end)

    def _least_score(self, evidence: np.ndarray, traces: Traces) -> float:
        receivers = max(int(traces.alive.sum()), 1)
        by_chance = noise_threshold(evidence * ~self._explained[:, None], self._associator)
        lowest = _LEAST_SCORE * np.sqrt(2 * receivers)
        return float(np.clip(by_chance, lowest, receivers))

    def _pick(self, candidate: Candidate, scanned: PhaseProbabilities, passes: int | None) -> PickSet | None:
        # In an event's coda, only what lies on both sides of a wave can tell a new event from an echo.
        beside_gap = scanned.traces.near_gaps(after=BESIDE_GAP, before=BESIDE_GAP)
        free = scanned.traces.present & ~self._claimed & ~(self._in_coda & beside_gap)
        return self._picker.pick(
            scanned.traces, candidate, scanned.probability, free, passes, self.station_qc.silent_stations
        )

    def _judge(
        self,
        picked: PickSet | None,
        candidate: Candidate,
        scanned: PhaseProbabilities,
        classify: Classify,
        passes: int | None,
    ) -> Detection | None:
        """A close call is picked again with more passes, unless so many receivers leave them nothing to settle."""
        if picked is None:
            return None
        evidence = measure_features(
            picked, scanned.traces, scanned.probability, self._associator.tolerance, self._earlier
        )
        confidence = classify(evidence, picked, scanned.traces)
        is_close = abs(logit(confidence) - logit(self._least_confidence)) < _CLOSE_CALL
        if is_close and passes is None and evidence["receivers"] <= MANY_RECEIVERS:
            again = self._pick(candidate, scanned, _CLOSE_CALL_PASSES)
            return self._judge(again, candidate, scanned, classify, _CLOSE_CALL_PASSES)
        return Detection(picked, evidence, confidence)

    def _accept(self, picked: PickSet, candidate: Candidate, evidence: np.ndarray, traces: Traces) -> None:
        length = self._spent.shape[1]
        self._earlier.append(Earlier.of(picked, traces))
        residual = np.where(picked.used & (picked.fit is not None), picked.at - picked.predicted, np.nan)
        self.station_qc.add_event(traces.end, picked.station_check, residual)
        self._claimed |= mask_around(np.where(picked.used, picked.at, -length), _CLAIM, _CLAIM, length)
        self._explained |= mask_peaks(evidence, picked.arrivals, _CLAIM)
        self._spent |= self._explained | mask_around(candidate.arrivals, _CLAIM, _CLAIM, length)
        s_minus_p = picked.arrivals[S] - picked.arrivals[P]
        self._in_coda |= mask_around(picked.arrivals[S:], s_minus_p, _CODA, length)


def _is_stray(picked: PickSet, candidate: Candidate, traces: Traces) -> bool:
    """Whether it is a plain wave from outside the volume, whose other phase no source in the volume could match."""
    return bool(
        picked.fit
        and picked.fit.is_edge
        and candidate.score > ASSOCIATION.clear_score_per_receiver * traces.alive.sum()
    )


def _onsets_ns(picked: PickSet, traces: Traces) -> list[np.ndarray]:
    """Of each phase (receivers,) that counts, from 1970; NaN where it has no pick."""
    onsets_ns = traces.time_ns(0) + np.where(picked.used, picked.at, np.nan) / traces.rate_hz * NS
    return [onsets_ns[picked.main_phase]] if is_single_phase(picked.used) else list(onsets_ns)


def _contested(picked: PickSet, unfinished: np.ndarray) -> bool:
    """Whether these picks are of a wave that a stronger candidate, which is not yet complete, has the first right to.

    Args:
        picked: they are never called contested if they could not wait for another scan.
        unfinished: a mask (receivers, samples) of such candidates' arrivals.
    """
    taken = values_at(unfinished, picked.at) & picked.used
    shared = taken.sum(axis=1) > _CONTESTED_SHARE * picked.used[picked.main_phase].sum()
    return bool(shared.any() and picked.arrivals.min() > _LAST_CHANCE)


def history(associator: Associator) -> int:
    """The network samples that must be kept for an associator."""
    return max(2048, associator.span + associator.s_wait + 2 * STRIDE + LOOKAHEAD)
