"""Other partners for a candidate's waves. Where events overlap, the highest stack may join two events' P and S."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.association.candidates import Associator, Candidate, mask_around
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.waveforms.traces import values_at

_PARTNER_WEIGHT = 0.5  # of the partners' characteristic function, so that no other wave outscores the one that is kept
_SAME_WAVE = 4  # network samples by which the kept wave's arrivals may move with its new partner


def phase_score(cf: np.ndarray, candidate: Candidate, phase: int) -> float:
    """The part of a candidate's score that one phase gives.

    Args:
        cf: the characteristic function (receivers, 2, samples).
        candidate: gives the arrivals.
        phase: P or S.
    """
    positions = np.rint(candidate.arrivals[[phase]])
    return float(values_at(cf[:, phase], positions).sum())


@dataclass(frozen=True)
class Alternative:
    """A candidate that shares one wave with another."""

    candidate: Candidate
    has_partner: bool  # whether there is a wave at its other phase
    is_excluded: np.ndarray  # (receivers, samples): the partners that were tried before, to which no pick may return


@dataclass(frozen=True)
class PartnerSearch:
    """Keeps one wave of a candidate, and stacks again without the other."""

    associator: Associator
    cf: np.ndarray  # (receivers, 2, samples): the characteristic function, less the arrivals that are used
    since: int  # as `Associator.best_candidate` takes it
    reach: np.ndarray  # (2, 1): network samples on either side of a P and of an S that belong to it
    receivers: int  # that are working

    def alternatives(self, first: Candidate, kept: int) -> Iterator[Alternative]:
        """Those that share one phase with a candidate, best first. The last may have no wave as its other phase.

        Args:
            first: the candidate.
            kept: its phase that they share.
        """
        if not self.has_wave(first, kept):
            return
        other = 1 - kept
        is_kept = self.around(first, kept)
        cf = self.cf.copy()
        cf[:, kept] *= is_kept
        cf[:, other] *= _PARTNER_WEIGHT * ~is_kept
        least_score = _PARTNER_WEIGHT * ASSOCIATION.wave_score_per_receiver * self.receivers

        is_tried = self.around(first, other)
        for _ in range(ASSOCIATION.max_other_partners):
            cf[:, other] *= ~is_tried
            found = self.associator.best_candidate(cf, self.since, least_score)
            if found is None or np.median(np.abs(found.arrivals[kept] - first.arrivals[kept])) > _SAME_WAVE:
                return
            has_partner = self.has_wave(found, other)
            yield Alternative(found, has_partner, is_excluded=is_tried & ~is_kept)
            if not has_partner:
                return
            is_tried |= self.around(found, other)

    def has_wave(self, candidate: Candidate, phase: int) -> bool:
        """Whether the characteristic function shows a wave at one of a candidate's phases."""
        return phase_score(self.cf, candidate, phase) >= ASSOCIATION.wave_score_per_receiver * self.receivers

    def around(self, candidate: Candidate, phase: int) -> np.ndarray:
        """A mask (receivers, samples) of one of a candidate's phases."""
        reach = self.reach[phase]
        return mask_around(candidate.arrivals[[phase]], reach, reach, self.cf.shape[-1])
