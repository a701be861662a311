"""What an associator proposes, and the evidence that it works from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from edge.kernels import calls
from edge.numerics import medians, running_max

_FAINT = 0.03  # the probability at which evidence turns from linear to logarithmic
_BOUND_SLACK = 3.0  # Chernoff overstates a tail by about e to this power
_OTHER_PHASE = 0.2  # a lone arrival's phase is uncertain, so each lends the other this much
_WIDEST_FLANK, _RIPPLE = 30, 0.02  # network samples; and a rise in evidence that begins no new peak
_USUAL_EVERY, _CHANCE_EVERY = 16, 4  # network samples between those that are looked at for either statistic
_ABOVE_USUAL = 0.03  # less evidence than this over a trace's usual level is none
_FIRST_TILT, _TILTS = 1.5, 4  # Chernoff's parameter is tried at this, and doubled for each further try


@dataclass(frozen=True)
class Candidate:
    """A possible event."""

    arrivals: np.ndarray  # (2, receivers): predicted P and S, as positions in the history
    score: float  # summed evidence


class Associator(ABC):
    """Finds the arrivals that most likely belong together."""

    span: int  # network samples from an event's first arrival to its last, at most
    tolerance: np.ndarray  # (2,): network samples by which a true P or S may miss its prediction
    log_trials: float  # the natural log of how many distinct candidates a minute or so of data offers
    s_wait = 0  # network samples after a P in which its S may yet come, where that cannot be predicted

    def characteristic_function(self, probability: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        """What `best` works from, given the scan's probability (receivers, 2, samples) and the traces."""
        return weigh(probability)

    @abstractmethod
    def best_candidate(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        """The best candidate in `evidence` (receivers, 2, samples) that scores at least `least`, if there is one.

        Events that end before the position `since` have been offered already. An associator may skip them to save
        time, but need not: it is the caller that takes used arrivals out of the evidence.
        """


def weigh(probability: np.ndarray) -> np.ndarray:
    """Evidence from 0 to 1, above each trace's usual level.

    It is logarithmic like a likelihood, so that many faint arrivals outweigh one loud knock.
    """
    evidence = _OTHER_PHASE * probability[:, ::-1]  # the steps work in place, since the history is long
    evidence += probability
    evidence /= np.float32(_FAINT)
    evidence += 1
    np.log(evidence, out=evidence)
    evidence /= np.float32(np.log(1 + 1 / _FAINT))
    evidence -= medians(evidence[..., ::_USUAL_EVERY])[..., None]
    evidence -= np.float32(_ABOVE_USUAL)
    return np.maximum(evidence, 0, out=evidence)


def max_pooled(evidence: np.ndarray, reach: np.ndarray, first: int = 0, step: int = 1) -> np.ndarray:
    """The largest evidence (receivers, 2, samples) within each phase's `reach` (2,) of every `step`th sample."""
    whole_reach = np.rint(reach).astype(int)
    if evidence.dtype == np.float32 and (kernels := calls.compiled()):
        return kernels.running_max(evidence, whole_reach, first, step)
    by_phase = [running_max(evidence[:, phase], its) for phase, its in enumerate(whole_reach.tolist())]
    return np.stack(by_phase, axis=1)[..., first::step]


def noise_threshold(evidence: np.ndarray, associator: Associator) -> float:
    """The score that unrelated arrivals, as frequent as these, would hardly ever reach by lining up.

    It is Chernoff's bound on a sum of independent traces: P(sum > a) <= exp(-t a) times the product of each trace's
    mean of exp(t x), for any t > 0. The number of trials times that bound is set to exp(`_BOUND_SLACK`), and the lowest
    a of a few t is returned. On a quiet string it is low; where every station crackles, it rises.

    Args:
        evidence: of shape (receivers, 2, samples).
        associator: says how far an arrival may miss, and how many candidates there are to try.
    """
    tilt = _FIRST_TILT
    exponential = np.exp(np.float32(tilt) * max_pooled(evidence, np.rint(associator.tolerance) - 1, step=_CHANCE_EVERY))
    averaging = np.full(exponential.shape[-1], 1 / exponential.shape[-1], np.float32)  # quicker than numpy's mean
    bounds = []
    for _ in range(_TILTS):
        log_product = np.log(exponential @ averaging).sum()
        bounds.append((log_product + associator.log_trials - _BOUND_SLACK) / tilt)
        exponential *= exponential
        tilt *= 2
    return float(min(bounds))


def mask_around(arrivals: np.ndarray, before: np.ndarray | float, after: np.ndarray | float, length: int) -> np.ndarray:
    """A mask (receivers, length) of the samples near any of `arrivals` (2, receivers)."""
    mask = np.zeros((arrivals.shape[1], length), bool)
    first = np.clip(np.rint(arrivals - before), 0, length).astype(int)
    last = np.clip(np.rint(arrivals + after + 1), 0, length).astype(int)
    for its_first, its_last in zip(first.tolist(), last.tolist(), strict=True):
        for row, start, end in zip(mask, its_first, its_last, strict=True):
            row[start:end] = True
    return mask


def mask_peaks(evidence: np.ndarray, arrivals: np.ndarray, least: int) -> np.ndarray:
    """A mask like `mask_around`: `least` samples on either side, and then on for as long as the evidence falls.

    So the whole of a broad peak goes, and a second peak close behind it stays.
    """
    either, steps = evidence.max(axis=1), np.arange(least, _WIDEST_FLANK)
    reaches = []
    for side in (-1, 1):
        index = np.clip(np.rint(arrivals).astype(int)[..., None] + side * steps, 0, either.shape[1] - 1)
        flank = np.take_along_axis(either[None], index, axis=-1)
        falling = (np.diff(flank) < _RIPPLE) & (flank[..., 1:] > 0)
        reaches.append(least + np.logical_and.accumulate(falling, axis=-1).sum(axis=-1))
    return mask_around(arrivals, reaches[0], reaches[1], either.shape[1])
