"""Take the best candidate, pick it, remove its arrivals, repeat."""

from collections.abc import Iterator

import numpy as np

from edge.stages.association.candidates import Associator, Candidate, around, chance_level, weigh
from edge.stages.conditioning.conditioner import STEP, Conditioner, push
from edge.stages.judging.vetoes import Vetoes
from edge.stages.picking.picker import Picked, Picker
from edge.stages.scanning.scanner import LOOKAHEAD, Scanner

_MOST_CANDIDATES = 24  # in one block
_CLAIM = 7  # network samples on either side of a pick that no other event may use


class Detector:
    """Remembers which arrivals have been explained."""

    def __init__(self, traces: Conditioner, scanner: Scanner, associator: Associator, picker: Picker) -> None:
        self._traces, self._scanner, self._associator, self._picker = traces, scanner, associator, picker
        self._spent = np.zeros(traces.present.shape, bool)  # no longer proposed
        self._explained = np.zeros(traces.present.shape, bool)  # by an event
        self._claimed = np.zeros(traces.present.shape, bool)  # no longer picked
        self._vetoes = Vetoes(traces, associator.slack)
        self.rejected = 0  # candidates, in the last block

    def detect(self) -> Iterator[Picked]:
        """The events that the block just scanned completes."""
        self.rejected = 0
        for mask in (self._spent, self._explained, self._claimed):
            push(mask, np.zeros((len(mask), STEP), bool))
        associator, frontier, length = self._associator, self._scanner.frontier, self._spent.shape[1]
        evidence = weigh(self._scanner.probability)
        receivers = max(int(self._traces.alive.sum()), 1)
        reach, unfinished = (_CLAIM + 2 + associator.slack)[:, None], np.zeros_like(self._spent)
        for _ in range(_MOST_CANDIDATES):
            least = np.clip(
                chance_level(evidence * ~self._explained[:, None], associator), 0.5 * np.sqrt(2 * receivers), receivers
            )
            candidate = associator.best(evidence * ~(self._spent | unfinished)[:, None], frontier - STEP, least)
            if candidate is None:
                return
            its_arrivals = around(candidate.arrivals, reach, reach, length)
            if not self._complete(candidate, frontier):
                unfinished |= its_arrivals  # it keeps its arrivals from weaker candidates until the next block
                continue
            self._spent |= its_arrivals
            picked = self._picker.pick(candidate, self._scanner.probability, self._traces.present & ~self._claimed)
            if picked is None or self._vetoes.forbid(picked):
                self.rejected += 1
                continue
            self._claimed |= around(np.where(picked.used, picked.at, -length), _CLAIM, _CLAIM, length)
            self._explained |= its_arrivals | around(picked.arrivals, reach, 2 * reach, length)
            self._spent |= self._explained
            yield picked

    def _complete(self, candidate: Candidate, frontier: int) -> bool:
        return bool(max(candidate.arrivals.max(), candidate.arrivals[0].min() + self._associator.wait) < frontier)


def history(associator: Associator) -> int:
    """The network samples that must be kept for an associator."""
    return max(2048, associator.span + associator.wait + 2 * STEP + LOOKAHEAD)
