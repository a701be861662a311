"""Association of shots: stacking along their known moveouts, with velocities that may be several percent off."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from edge.processing.detection.association.candidates import Associator, Candidate
from edge.processing.waveforms.traces import cut
from edge.site.velocity import P, S

_SLOWNESS_SCALES = np.linspace(0.88, 1.12, 9)  # trial factors on all traveltimes
_S_SCALES = np.linspace(0.93, 1.07, 15)  # trial factors on the S times alone, for an error in Vp/Vs
_TOLERANCE_SAMPLES = 2  # network samples by which an arrival may miss its prediction
_TOLERANCE_FRACTION = 0.01  # of its traveltime, in addition
_EARLIEST_P = 0.9  # factor on the first P time, for a shot's longest duration
_DURATION_FACTOR = 1.25  # on that duration
_DURATION_MARGIN = 20  # network samples, in addition
_POOL_WIDTH = 5  # network samples over which the characteristic function's peaks are widened
_POOLED_WEIGHT = 0.7  # of the widened function; the rest is left as it is, so that the middle of a peak wins


def _best_p(cf: np.ndarray, times: np.ndarray, first: int) -> tuple[float, float]:
    """The origin time at which P stacks highest, and its score.

    Args:
        cf: P's characteristic function (receivers, samples).
        times: the P traveltimes (receivers,), in network samples.
        first: the earliest position of the first arrival.
    """
    moveout = np.rint(times - times.min()).astype(int)
    aligned = cut(cf, first + moveout, cf.shape[-1] - first)
    stack = aligned.sum(axis=0)
    return first + stack.argmax() - times.min(), float(stack.max())


def _best_s(cf: np.ndarray, origin: float, times: np.ndarray) -> tuple[np.ndarray, float]:
    """The S arrivals that stack highest as their traveltimes are scaled a little, and their score.

    Args:
        cf: S's characteristic function (receivers, samples).
        origin: the origin time, as a position in it.
        times: the S traveltimes (receivers,), in network samples.
    """
    trials = origin + _S_SCALES[:, None] * times
    is_inside = trials < cf.shape[-1] - 1
    index = np.rint(trials * is_inside).astype(int).clip(0)
    values = cf[np.arange(len(cf)), index] * is_inside
    scores = values.sum(axis=1) - np.abs(_S_SCALES - 1)  # of equals, the least scaled wins
    return trials[scores.argmax()], float(scores.max())


class ShotAssociator(Associator):
    """Stacks along each shot's moveout, with scaled velocities.

    Args:
        times: the traveltimes (shots, 2, receivers), in network samples.
    """

    log_trials = 12.0

    def __init__(self, times: np.ndarray) -> None:
        self._times = times
        self.tolerance = _TOLERANCE_SAMPLES + _TOLERANCE_FRACTION * np.median(times, axis=(0, 2))
        durations = times[:, S].max(axis=1) - _EARLIEST_P * times[:, P].min(axis=1)
        self.span = int(_DURATION_FACTOR * durations.max()) + _DURATION_MARGIN

    def best_candidate(self, cf: np.ndarray, since: int, min_score: float) -> Candidate | None:
        if cf.max(axis=-1).sum() < min_score:
            return None
        widened = maximum_filter1d(cf, _POOL_WIDTH)
        blended = _POOLED_WEIGHT * widened + (1 - _POOLED_WEIGHT) * cf
        first = max(since - self.span, 0)

        best = Candidate(self._times[0], 0.0)
        for times in self._times:
            for scale in _SLOWNESS_SCALES:
                p_times, s_times = scale * times
                origin, p_score = _best_p(blended[:, P], p_times, first)
                s_arrivals, s_score = _best_s(blended[:, S], origin, s_times)
                score = p_score + s_score
                if score > best.score and p_score > min_score / 2:
                    best = Candidate(np.stack([origin + p_times, s_arrivals]), score)
        return best if best.score >= min_score else None
