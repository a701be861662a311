"""Take the best candidate, pick it, judge it, remove its arrivals, repeat."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.special import logit

from edge.site.velocity import S
from edge.stages.association.candidates import Associator, Candidate, around, chance_level, down_to_valleys
from edge.stages.conditioning.conditioner import STEP, Conditioner, push
from edge.stages.judging.evidence import Earlier, gather_evidence
from edge.stages.judging.verdicts import Judged, Referee
from edge.stages.picking.picker import USUAL_PASSES, Picked, Picker, lone
from edge.stages.scanning.scanner import LOOKAHEAD, Scanner

_MOST_CANDIDATES = 24  # in one block
_CLAIM = 7  # network samples on either side of a pick that no other event may use
_REMEMBERED = 16  # events
_CLOSE_CALL, _CLOSE_CALL_PASSES = 0.5, 12  # in log odds from the threshold; and the passes that then settle it


class Detector:
    """Remembers which arrivals have been explained. A candidate is an event from `least_confidence` on."""

    def __init__(
        self, traces: Conditioner, scanner: Scanner, associator: Associator, picker: Picker, least_confidence: float
    ) -> None:
        self._traces, self._scanner, self._associator, self._picker = traces, scanner, associator, picker
        self._least_confidence = least_confidence
        self._spent = np.zeros(traces.present.shape, bool)  # no longer proposed
        self._explained = np.zeros(traces.present.shape, bool)  # by an event
        self._claimed = np.zeros(traces.present.shape, bool)  # no longer picked
        self._earlier: deque[Earlier] = deque(maxlen=_REMEMBERED)
        self._reach = (_CLAIM + 2 + associator.slack)[:, None]
        self.rejected = 0  # candidates, in the last block

    def detect(self, referee: Referee, passes: int | None) -> Iterator[Judged]:
        """The events that the block just scanned completes. `passes` fixes the Monte Carlo passes per member."""
        self.rejected = 0
        for mask in (self._spent, self._explained, self._claimed):
            push(mask, np.zeros((len(mask), STEP), bool))
        frontier, length = self._scanner.frontier, self._spent.shape[1]
        evidence = self._associator.evidence(self._scanner.probability, self._traces.filtered)
        unfinished, set_aside = np.zeros_like(self._spent), np.zeros_like(self._spent)
        for _ in range(_MOST_CANDIDATES):
            open_evidence = evidence * ~(self._spent | unfinished | set_aside)[:, None]
            candidate = self._associator.best(open_evidence, frontier - STEP, self._least_score(evidence))
            if candidate is None:
                break
            its_arrivals = around(candidate.arrivals, self._reach, self._reach, length)
            if not self._complete(candidate, frontier):
                unfinished |= its_arrivals  # it keeps its arrivals from weaker candidates until the next block
                continue
            judged = self._judge(candidate, referee, passes)
            if judged and (judged.confidence or 0) >= self._least_confidence:
                self._accept(judged.picked, candidate, evidence)
                set_aside[:] = False
                yield judged
                continue
            self.rejected += 1
            if judged and not lone(judged.picked.used) and not set_aside.any():
                # It may join one event's P to another's S. So its P gets another try, and then its S does.
                set_aside = around(candidate.arrivals[S:], self._reach[S], self._reach[S], length)
            else:
                self._spent |= its_arrivals
        self._spent |= set_aside

    def _least_score(self, evidence: np.ndarray) -> float:
        receivers = max(int(self._traces.alive.sum()), 1)
        by_chance = chance_level(evidence * ~self._explained[:, None], self._associator)
        return float(np.clip(by_chance, 0.5 * np.sqrt(2 * receivers), receivers))

    def _complete(self, candidate: Candidate, frontier: int) -> bool:
        return bool(max(candidate.arrivals.max(), candidate.arrivals[0].min() + self._associator.wait) < frontier)

    def _judge(self, candidate: Candidate, referee: Referee, passes: int | None) -> Judged | None:
        traces, scanned = self._traces, self._scanner.probability
        picked = self._picker.pick(candidate, scanned, traces.present & ~self._claimed, passes or USUAL_PASSES)
        if picked is None:
            return None
        evidence = gather_evidence(picked, traces, scanned, self._associator.slack, self._earlier)
        confidence = referee(evidence, picked, traces)
        if passes is None and abs(logit(confidence) - logit(self._least_confidence)) < _CLOSE_CALL:
            return self._judge(candidate, referee, _CLOSE_CALL_PASSES)
        return Judged(picked, evidence, confidence)

    def _accept(self, picked: Picked, candidate: Candidate, evidence: np.ndarray) -> None:
        length = self._spent.shape[1]
        self._earlier.append(Earlier.of(picked, self._traces))
        self._claimed |= around(np.where(picked.used, picked.at, -length), _CLAIM, _CLAIM, length)
        self._explained |= down_to_valleys(evidence, picked.arrivals, _CLAIM)
        self._spent |= self._explained | around(candidate.arrivals, _CLAIM, _CLAIM, length)


def history(associator: Associator) -> int:
    """The network samples that must be kept for an associator."""
    return max(2048, associator.span + associator.wait + 2 * STEP + LOOKAHEAD)
