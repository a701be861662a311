"""The MD-Net ensemble's opinion of one candidate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.inference.bundle import PASSES
from edge.inference.pickers import PASS_BATCH, Pickers
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import P, S

_MARGIN, _MOST_AFTER = 42, 110  # network samples on either side of the predicted arrivals


@dataclass(frozen=True)
class EnsembleStatistics:
    """The ensemble's, at each pick. All are of shape (2, receivers)."""

    picked_phase: np.ndarray  # the mean probability of the phase that it was picked as
    other_phase: np.ndarray  # and of the other one
    deviation: np.ndarray  # the largest of the members' standard deviations over their passes
    disagreement: np.ndarray  # the standard deviation of the members' means


def _cuts(arrivals: np.ndarray, lengths: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Where each gather starts on each receiver, and their length. One holds both phases, if they fit."""
    lag = float((arrivals[S] - arrivals[P]).max())
    for length in lengths:
        if lag + 2 * _MARGIN <= length:
            after_s = min((length - lag) / 2, _MOST_AFTER)
            ends = arrivals.mean(axis=0) + lag / 2 + after_s
            return [np.rint(ends - length).astype(int)], length
    length = lengths[0]
    return list(np.rint(arrivals - length // 2).astype(int)), length


class Ensemble:
    """Monte Carlo passes of the MD-Nets over one candidate.

    Args:
        pickers: the networks, and their cached dropout masks.
        traces: the history.
        arrivals: the predicted P and S (2, receivers), along which the gathers are cut.
    """

    def __init__(self, pickers: Pickers, traces: Traces, arrivals: np.ndarray) -> None:
        self._pickers = pickers
        starts, length = _cuts(arrivals, pickers.gather_lengths)
        self.starts = np.stack([starts[0], starts[-1]])  # (2, receivers), in the history
        self._gathers = [traces.window(start, length).transpose(1, 0, 2)[None].copy() for start in starts]
        self._made = np.zeros(len(pickers.members), int)  # each member's passes
        # Member, gather, class, receiver, sample.
        self._sums = np.zeros((len(pickers.members), len(starts), 2, arrivals.shape[1], length), np.float32)
        self._squares = np.zeros_like(self._sums)

    def run(self, passes: int | Sequence[int]) -> None:
        """Go on until the members have made so many passes: one number for all, or one for each."""
        wanted, pickers = np.clip(passes, self._made, PASSES), self._pickers
        batches = [
            (member, which, pickers.masks[member][first : min(first + PASS_BATCH, wanted[member])])
            for member, which in np.ndindex(self._sums.shape[:2])
            for first in range(self._made[member], wanted[member], PASS_BATCH)
        ]
        calls = [
            (pickers.members[member], {"gather": self._gathers[which], "masks": masks})
            for member, which, masks in batches
        ]
        outputs = pickers.executor.submit(calls, is_urgent=True).results()
        for (member, which, _), answer in zip(batches, outputs, strict=True):
            self._sums[member, which] += answer.sum(axis=0)
            self._squares[member, which] += np.square(answer).sum(axis=0)
        self._made = wanted

    @property
    def _passes(self) -> np.ndarray:
        """Each member's, in a shape that divides what `_own` gives."""
        return self._made.astype(np.float32)[:, None, None, None]

    @staticmethod
    def _own(values: np.ndarray, swap: bool = False) -> np.ndarray:
        """Each phase's class in each phase's gather, shape (members, 2, receivers, samples)."""
        return values[:, [0, -1], [int(swap), int(not swap)]]

    def mean(self) -> np.ndarray:
        """Probability (2, receivers, samples) of P and S over the members, each of which counts alike."""
        return (self._own(self._sums) / self._passes).sum(axis=0) / len(self._sums)

    def mistaken(self) -> np.ndarray:
        """Likewise, of S where P is looked for and of P where S is."""
        return (self._own(self._sums, swap=True) / self._passes).sum(axis=0) / len(self._sums)

    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """Each member's mean and standard deviation, (members, 2, receivers, samples)."""
        sums = self._own(self._sums)
        return sums / self._passes, self._deviation(sums, self._own(self._squares))

    def _deviation(self, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(squares - sums**2 / self._passes, 0) / np.maximum(self._passes - 1, 1))

    def statistics_at(self, at: np.ndarray) -> EnsembleStatistics:
        """At positions (2, receivers) of the history."""
        index = np.clip(np.rint(at - self.starts).astype(int), 0, self._sums.shape[-1] - 1)[None, ..., None]
        sums, squares, others = (
            np.take_along_axis(values, index, axis=-1)
            for values in (self._own(self._sums), self._own(self._squares), self._own(self._sums, swap=True))
        )
        means = (sums / self._passes)[..., 0]
        return EnsembleStatistics(
            picked_phase=means.mean(axis=0),
            other_phase=(others / self._passes)[..., 0].mean(axis=0),
            deviation=self._deviation(sums, squares)[..., 0].max(axis=0),
            disagreement=means.std(axis=0),
        )
