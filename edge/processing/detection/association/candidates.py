"""Candidate events, the interface of an associator, and masks of the samples that a candidate takes up."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.association.characteristic_function import from_probability, max_pooled
from edge.processing.detection.association.settings import ASSOCIATION

_NOISE_STEP = 4  # network samples between those that give the noise's statistics
_FIRST_CHERNOFF_T = 1.5  # the first value of the bound's free parameter, which is doubled for each further try
_CHERNOFF_TRIES = 4
_MAX_FLANK = 30  # network samples from a peak's top to its foot
_RIPPLE = 0.02  # a rise of the characteristic function that is too small to begin a new peak


@dataclass(frozen=True)
class Candidate:
    """A possible event."""

    arrivals: np.ndarray  # (2, receivers): predicted P and S, as positions in the history
    score: float  # the characteristic function, summed over the arrivals
    other_s: np.ndarray | None = None  # (receivers,): in anisotropic rock, the S wave that shows less

    @property
    def all_arrivals(self) -> np.ndarray:
        """Those (waves, receivers) of P and S, and of the other S wave if there is one."""
        return self.arrivals if self.other_s is None else np.vstack([self.arrivals, self.other_s])


class Associator(ABC):
    """Finds the arrivals that most likely belong to one event."""

    span: int  # network samples from an event's first arrival to its last, at most
    tolerance: np.ndarray  # (2,): network samples by which a true P or S may miss its prediction
    log_trials: float  # the natural log of how many distinct candidates about a minute of data offers
    s_wait = 0  # network samples after a P in which its S may yet come, where that cannot be predicted

    def characteristic_function(self, probability: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        """The function (receivers, 2, samples) that this associator stacks.

        Args:
            probability: of P and S, of shape (receivers, 2, samples).
            filtered: the traces (receivers, 3, samples).
        """
        return from_probability(probability)

    @abstractmethod
    def best_candidate(self, cf: np.ndarray, since: int, min_score: float) -> Candidate | None:
        """The candidate with the highest score, or None if none scores enough.

        Args:
            cf: the characteristic function (receivers, 2, samples). The caller removes used arrivals from it.
            since: a position in the history. Events that end before it have been proposed already, and may be
                skipped to save time.
            min_score: the lowest score that is accepted.
        """


def noise_threshold(cf: np.ndarray, associator: Associator) -> float:
    """The score that unrelated arrivals, as frequent as these, would hardly ever reach by lining up.

    It is Chernoff's bound on a sum of independent traces: P(sum > a) <= exp(-t a) times the product of each trace's
    mean of exp(t x), for any t > 0. The number of trials times that bound is set to the false candidates allowed, and
    the lowest a of a few t is returned. It is low on a quiet array, and rises where every station has transients.

    Args:
        cf: the characteristic function (receivers, 2, samples).
        associator: says how far an arrival may miss, and how many candidates there are to try.
    """
    half_width = np.rint(associator.tolerance) - 1
    pooled = max_pooled(cf, half_width, step=_NOISE_STEP)
    samples = pooled.shape[-1]
    averaging = np.full(samples, 1 / samples, np.float32)  # a product with it is quicker than numpy's mean

    t = _FIRST_CHERNOFF_T
    exponential = np.exp(np.float32(t) * pooled)
    thresholds = []
    for _ in range(_CHERNOFF_TRIES):
        log_product = np.log(exponential @ averaging).sum()
        log_excess = log_product + associator.log_trials - ASSOCIATION.log_false_candidates
        thresholds.append(log_excess / t)
        exponential *= exponential
        t *= 2
    return float(min(thresholds))


def mask_around(arrivals: np.ndarray, before: np.ndarray | float, after: np.ndarray | float, length: int) -> np.ndarray:
    """A mask (receivers, length) of the samples in a window around any arrival.

    Args:
        arrivals: positions (phases, receivers) in the history.
        before: network samples from each window's start to its arrival.
        after: network samples from the arrival to the window's end.
        length: the history's, in network samples.
    """
    starts = np.rint(arrivals - before)
    starts = np.clip(starts, 0, length).astype(int)
    ends = np.rint(arrivals + after + 1)
    ends = np.clip(ends, 0, length).astype(int)

    mask = np.zeros((arrivals.shape[1], length), bool)
    for phase_starts, phase_ends in zip(starts.tolist(), ends.tolist(), strict=True):
        for row, start, end in zip(mask, phase_starts, phase_ends, strict=True):
            row[start:end] = True
    return mask


def _flank_lengths(cf: np.ndarray, arrivals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For how many of the offsets from each arrival (phases, receivers) the CF (receivers, samples) keeps falling."""
    tops = np.rint(arrivals).astype(int)
    index = np.clip(tops[..., None] + offsets, 0, cf.shape[1] - 1)
    flank = np.take_along_axis(cf[None], index, axis=-1)
    is_falling = np.diff(flank) < _RIPPLE
    is_falling &= flank[..., 1:] > 0
    return np.logical_and.accumulate(is_falling, axis=-1).sum(axis=-1)


def mask_peaks(cf: np.ndarray, arrivals: np.ndarray, min_half_width: int) -> np.ndarray:
    """A mask (receivers, samples) of the characteristic function's peak at each arrival, down to its nearest minima.

    So it covers the whole of a broad peak, and leaves a second peak close behind it.

    Args:
        cf: the characteristic function (receivers, 2, samples).
        arrivals: positions (phases, receivers) in the history.
        min_half_width: network samples that are always covered on either side.
    """
    either_phase = cf.max(axis=1)
    offsets = np.arange(min_half_width, _MAX_FLANK)
    before = min_half_width + _flank_lengths(either_phase, arrivals, -offsets)
    after = min_half_width + _flank_lengths(either_phase, arrivals, offsets)
    return mask_around(arrivals, before, after, cf.shape[-1])
