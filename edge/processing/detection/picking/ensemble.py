"""The MD-Net ensemble's P and S probabilities for one candidate, with their Monte Carlo dropout uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.inference.bundle import PASSES
from edge.inference.pickers import PASS_BATCH, Pickers
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import P, S

_MARGIN = 42  # network samples that a gather must hold before P and after S
_MAX_AFTER_S = 110  # network samples; the rest of a longer gather goes before P
_GATHER_OF_PHASE = [0, -1]  # P is in the first gather and S in the last, which may be the same


@dataclass(frozen=True)
class EnsembleStatistics:
    """The ensemble's output at each pick. All are of shape (2, receivers)."""

    picked_phase: np.ndarray  # the mean probability of the phase that was picked
    other_phase: np.ndarray  # the mean probability of the other phase
    deviation: np.ndarray  # the largest of the members' standard deviations over their passes
    disagreement: np.ndarray  # the standard deviation of the members' means


def _gather_windows(arrivals: np.ndarray, lengths: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Each gather's start on each receiver, and the gathers' length. One gather holds both phases, if they fit.

    Args:
        arrivals: the predicted P and S (2, receivers).
        lengths: those that the networks take, from the shortest.
    """
    s_minus_p = float((arrivals[S] - arrivals[P]).max())
    for length in lengths:
        if s_minus_p + 2 * _MARGIN <= length:
            after_s = min((length - s_minus_p) / 2, _MAX_AFTER_S)
            ends = arrivals.mean(axis=0) + s_minus_p / 2 + after_s
            starts = np.rint(ends - length).astype(int)
            return [starts], length

    shortest = lengths[0]
    starts = np.rint(arrivals - shortest // 2).astype(int)
    return list(starts), shortest


def _picked_phase(values: np.ndarray) -> np.ndarray:
    """Each phase's output in its own gather, of shape (members, 2, receivers, samples)."""
    return values[:, _GATHER_OF_PHASE, [P, S]]


def _other_phase(values: np.ndarray) -> np.ndarray:
    """The S output in the gather for P, and the P output in that for S, in the same shape."""
    return values[:, _GATHER_OF_PHASE, [S, P]]


class Ensemble:
    """Monte Carlo dropout passes of the MD-Nets over one candidate.

    Args:
        pickers: the networks, and their cached dropout masks.
        traces: the history.
        arrivals: the predicted P and S (2, receivers), along which the gathers are cut.
    """

    def __init__(self, pickers: Pickers, traces: Traces, arrivals: np.ndarray) -> None:
        self._pickers = pickers
        starts, length = _gather_windows(arrivals, pickers.gather_lengths)
        self.starts = np.stack([starts[0], starts[-1]])  # (2, receivers), in the history

        self._gathers = []
        for start in starts:
            by_component = traces.window(start, length).transpose(1, 0, 2)
            self._gathers.append(by_component[None].copy())

        members = len(pickers.members)
        receivers = arrivals.shape[1]
        self._passes_made = np.zeros(members, int)
        self._sums = np.zeros((members, len(starts), 2, receivers, length), np.float32)  # over the passes
        self._squares = np.zeros_like(self._sums)

    def run(self, passes: int | Sequence[int]) -> None:
        """Run until the members have made so many passes in all: one number for all, or one for each.

        Raises:
            ModelError: a network failed.
        """
        wanted = np.clip(passes, self._passes_made, PASSES)
        calls = []
        destinations = []
        for member, gather in np.ndindex(self._sums.shape[:2]):
            for first in range(self._passes_made[member], wanted[member], PASS_BATCH):
                last = min(first + PASS_BATCH, wanted[member])
                inputs = {"gather": self._gathers[gather], "masks": self._pickers.masks[member][first:last]}
                calls.append((self._pickers.members[member], inputs))
                destinations.append((member, gather))

        outputs = self._pickers.executor.submit(calls, is_urgent=True).results()
        for destination, output in zip(destinations, outputs, strict=True):
            self._sums[destination] += output.sum(axis=0)
            self._squares[destination] += np.square(output).sum(axis=0)
        self._passes_made = wanted

    def mean(self) -> np.ndarray:
        """The probability (2, receivers, samples) of P and S, with the same weight for each member."""
        return self._ensemble_mean(_picked_phase(self._sums))

    def mean_of_other_phase(self) -> np.ndarray:
        """The probability (2, receivers, samples) of S where P is sought, and of P where S is."""
        return self._ensemble_mean(_other_phase(self._sums))

    def member_statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """Each member's mean and standard deviation, of shape (members, 2, receivers, samples)."""
        sums = _picked_phase(self._sums)
        squares = _picked_phase(self._squares)
        return sums / self._passes, self._deviation(sums, squares)

    def statistics_at(self, positions: np.ndarray) -> EnsembleStatistics:
        """The output at positions (2, receivers) in the history."""
        length = self._sums.shape[-1]
        in_gather = np.rint(positions - self.starts).astype(int)
        index = np.clip(in_gather, 0, length - 1)[None, ..., None]
        sums = np.take_along_axis(_picked_phase(self._sums), index, axis=-1)
        squares = np.take_along_axis(_picked_phase(self._squares), index, axis=-1)
        other_sums = np.take_along_axis(_other_phase(self._sums), index, axis=-1)

        means = (sums / self._passes)[..., 0]
        other_means = (other_sums / self._passes)[..., 0]
        deviations = self._deviation(sums, squares)[..., 0]
        return EnsembleStatistics(
            picked_phase=means.mean(axis=0),
            other_phase=other_means.mean(axis=0),
            deviation=deviations.max(axis=0),
            disagreement=means.std(axis=0),
        )

    @property
    def _passes(self) -> np.ndarray:
        """Each member's passes so far, of shape (members, 1, 1, 1)."""
        return self._passes_made.astype(np.float32)[:, None, None, None]

    def _ensemble_mean(self, sums: np.ndarray) -> np.ndarray:
        member_means = sums / self._passes
        return member_means.sum(axis=0) / len(member_means)

    def _deviation(self, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        squared_deviations = np.maximum(squares - sums**2 / self._passes, 0)
        degrees_of_freedom = np.maximum(self._passes - 1, 1)
        return np.sqrt(squared_deviations / degrees_of_freedom)
