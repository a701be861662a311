"""Association with no site: P and S are followed together from receiver to receiver, joined by a Wadati line.

A *path* is one phase's arrival at each receiver. `cf` is the characteristic function, of shape (receivers, 2, samples).
"""

from typing import NamedTuple

import numpy as np

from edge.numerics import running_max
from edge.processing.detection.association.candidates import Associator, Candidate, mask_around
from edge.processing.detection.association.characteristic_function import from_probability
from edge.processing.detection.association.paths import along_path, best_path, sample_at, smoothed, widened
from edge.processing.detection.association.phase_identification import identify_phases, vertical_fraction
from edge.processing.detection.association.settings import ASSOCIATION
from edge.site.velocity import P, S

_MIN_S_MINUS_P = ASSOCIATION.min_s_minus_p_without_site
_MAX_S_MINUS_P = ASSOCIATION.max_s_minus_p_without_site
_TRIAL_S_MINUS_P = np.arange(_MIN_S_MINUS_P, _MAX_S_MINUS_P, 2)  # network samples
_TRIAL_VP_VS = np.linspace(1.3, 2.4, 23)
_USUAL_VP_VS = 1.73  # that of a Poisson solid
_VP_VS_COST = 0.15  # the fraction of the other phase's CF that is lost for each unit of Vp/Vs from the usual
_S_MINUS_P_COST = 0.4  # the fraction of it that is lost at the longest S-P time
_SHORT_S_MINUS_P = 100  # network samples, within which S-P times are about equally likely
_EARLY_QUANTILE = 0.1  # of a path: the arrival at which its S-P time is counted
_OFF_LINE_COST = 0.035  # CF for each network sample by which an arrival misses the Wadati line
_MAX_OFF_LINE = 14  # network samples by which it may miss
_UNPOOLED_WEIGHT = 0.2  # of the CF as it is, beside the widened one, so that the middle of a peak wins
_MIN_MEAN_CF = 0.15  # over the receivers, for the other phase to be followed by itself
_MIN_OWN_CF = 0.2  # on one receiver, for its own peak to be preferred to the Wadati line
_SAME_WAVE = 8  # network samples on either side of a path, which cannot be the other phase
_SCORE_HALF_WIDTH = 2  # network samples on either side of an arrival, whose highest CF is scored
_MAX_MOVEOUT = 400  # network samples by which an arrival is expected to lead or trail the others; it only sizes `span`


class _WadatiLine(NamedTuple):
    """Whatever the geometry, S times are linear in P times, with a slope of Vp/Vs (Wadati 1933)."""

    p_arrival: float  # with `s_arrival`, one point on the line
    s_arrival: float
    vp_vs: float

    def other_phase(self, arrivals: np.ndarray, phase: int) -> np.ndarray:
        """The arrivals of the other phase, given those of `phase`."""
        if phase == P:
            return self.s_arrival + (arrivals - self.p_arrival) * self.vp_vs
        return self.p_arrival + (arrivals - self.s_arrival) / self.vp_vs


def _towards_other_phase(phase: int) -> int:
    """The direction in time from this phase to the other."""
    return 1 if phase == P else -1


def _near(path: np.ndarray, half_width: int, length: int) -> np.ndarray:
    """A mask (receivers, length) of the samples near a path."""
    return mask_around(path[None], half_width, half_width, length)


def _s_minus_p_cost(s_minus_p: np.ndarray) -> np.ndarray:
    """The longer after a P wave, the more likely it is that an arrival is another event's."""
    log_time = np.log1p(np.maximum(s_minus_p, 0) / _SHORT_S_MINUS_P)
    log_longest = np.log1p(_MAX_S_MINUS_P / _SHORT_S_MINUS_P)
    return _S_MINUS_P_COST * log_time / log_longest


def _fit_wadati_line(cf: np.ndarray, path: np.ndarray, phase: int) -> _WadatiLine:
    """A grid search for the line that maps a path of `phase` onto the highest CF of the other phase."""
    is_same_wave = _near(path, _SAME_WAVE, cf.shape[-1])
    other_cf = cf[:, 1 - phase] * ~is_same_wave
    blended = (1 - _UNPOOLED_WEIGHT) * widened(other_cf, _OFF_LINE_COST) + _UNPOOLED_WEIGHT * other_cf

    direction = _towards_other_phase(phase)
    early = np.quantile(path, _EARLY_QUANTILE)
    stretched = early + np.outer(path - early, _TRIAL_VP_VS**direction)  # (receivers, ratios)
    trial_paths = stretched[..., None] + direction * _TRIAL_S_MINUS_P
    on_paths = sample_at(blended, trial_paths.reshape(len(path), -1))
    stack = on_paths.sum(axis=0).reshape(len(_TRIAL_VP_VS), -1)

    vp_vs_prior = 1 - _VP_VS_COST * np.abs(_TRIAL_VP_VS - _USUAL_VP_VS)
    s_minus_p_prior = 1 - _s_minus_p_cost(_TRIAL_S_MINUS_P)
    weighted = stack * np.outer(vp_vs_prior, s_minus_p_prior)
    best_ratio, best_time = np.unravel_index(weighted.argmax(), stack.shape)

    other_arrival = early + direction * _TRIAL_S_MINUS_P[best_time]
    p_arrival, s_arrival = sorted([early, other_arrival])
    return _WadatiLine(p_arrival, s_arrival, float(_TRIAL_VP_VS[best_ratio]))


def _joint_path(cf: np.ndarray, line: _WadatiLine, phase: int) -> np.ndarray:
    """The best path of `phase`, with the other phase's CF on the line added. So it cannot jump to the other wave."""
    time = np.arange(cf.shape[-1])
    other_time = line.other_phase(time, phase)
    s_minus_p = (other_time - time) * _towards_other_phase(phase)
    is_in_order = s_minus_p >= _MIN_S_MINUS_P

    other_cf = widened(cf[:, 1 - phase], _OFF_LINE_COST)
    on_line = sample_at(other_cf, other_time[None]) * is_in_order
    return best_path(cf[:, phase] + on_line)


def _other_path(cf: np.ndarray, path: np.ndarray, phase: int) -> np.ndarray:
    """The other phase's arrivals. They are sought near the Wadati line, which changes of Vp/Vs may bend."""
    length = cf.shape[-1]
    line = _fit_wadati_line(cf, path, phase)
    predicted = line.other_phase(path, phase)
    is_allowed = _near(predicted, _MAX_OFF_LINE, length)
    is_allowed &= ~_near(path, _SAME_WAVE, length)

    other_cf = cf[:, 1 - phase] * is_allowed
    found = best_path(other_cf)
    cf_on_path = along_path(other_cf, found)
    if cf_on_path.mean() <= _MIN_MEAN_CF:
        return predicted
    arrivals = np.where(cf_on_path > _MIN_OWN_CF, found, predicted)
    return smoothed(arrivals, cf_on_path)


def _path_score(cf: np.ndarray, path: np.ndarray, phase: int) -> np.floating:
    pooled = running_max(cf[:, phase], _SCORE_HALF_WIDTH)
    return along_path(pooled, path).sum()


def _candidate(cf: np.ndarray, path: np.ndarray, phase: int) -> Candidate:
    """The event that a path belongs to, if it is of `phase`."""
    line = _fit_wadati_line(cf, path, phase)
    path = _joint_path(cf, line, phase)
    path = smoothed(path, along_path(cf[:, phase], path))
    other_path = _other_path(cf, path, phase)
    arrivals = np.stack([path, other_path] if phase == P else [other_path, path])

    score = _path_score(cf, path, phase)
    other_score = _path_score(cf, other_path, 1 - phase)
    s_minus_p = np.median(arrivals[S] - arrivals[P])
    penalty = min(score, other_score) * _s_minus_p_cost(s_minus_p)
    return Candidate(arrivals, float(score + other_score - penalty))


class TrackAssociator(Associator):
    """Associates arrivals on receivers at unknown positions, taking neighbours in name order as neighbours in space."""

    span = _MAX_S_MINUS_P + 2 * _MAX_MOVEOUT
    tolerance = np.array([2.5, 4.0])
    log_trials = 16.0
    s_wait = _MAX_S_MINUS_P

    def characteristic_function(self, probability: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        identified = identify_phases(probability, vertical_fraction(filtered))
        return from_probability(identified)

    def best_candidate(self, cf: np.ndarray, since: int, min_score: float) -> Candidate | None:
        if cf.max(axis=-1).sum() < min_score:
            return None
        paths = [best_path(cf[:, phase]) for phase in (P, S)]
        scores = [along_path(cf[:, phase], paths[phase]).sum() for phase in (P, S)]
        if sum(scores) < min_score:
            return None

        # One receiver often cannot tell P from S. So the clearer wave is also tried as the other phase.
        clearer = int(np.argmax(scores))
        candidates = [
            _candidate(cf, paths[P], P),
            _candidate(cf, paths[S], S),
            _candidate(cf, paths[clearer], 1 - clearer),
        ]
        best = max(candidates, key=lambda candidate: candidate.score)
        return best if best.score >= min_score else None
