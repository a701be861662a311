"""Association with no site: P and S are followed together from receiver to receiver, joined by Wadati's line."""

from typing import NamedTuple

import numpy as np

from edge.numerics import padded, running_max
from edge.processing.detection.association.candidates import Associator, Candidate, mask_around, weigh
from edge.processing.detection.association.naming import named_by_polarization, vertical_share
from edge.site.velocity import P, S

_MOVEOUT = 400  # network samples by which a wave is expected to lead or trail the others; it only sizes `span`
_LONGEST_LAG, _SHORTEST_LAG = 1200, 12  # S minus P
_SLOPE_COST = 0.008  # evidence per sample of moveout between neighbours
_JUMP_COST, _FAR_COST = 0.3, 0.002  # or, where that is less: so much for any jump, and so much per sample of it
_VP_VS = np.linspace(1.3, 2.4, 23)
_USUAL_VP_VS, _RATIO_COST, _LAG_COST = 1.73, 0.15, 0.4  # the costs are shares of a partner's evidence
_OFF_LINE_COST = 0.035  # evidence per sample by which rocks bend an arrival away from Wadati's line
_SHORT_LAG = 100  # network samples of S minus P, within which lags are about equally likely
_NEAR_LINE = 14  # network samples
_LEAST_SUPPORT = 0.15  # evidence per receiver, for a phase to be followed by itself
_SUPPORTED = 0.2  # evidence on one receiver, for its own peak to be preferred to the line
_OWN_WAVE = 8  # network samples on either side of a path, which cannot be its partner
_SHARP_SHARE = 0.2  # of the evidence as it is, beside the spread, so that the middle of a peak wins
_LAG_STEP = 2  # network samples
_EARLY_QUANTILE = 0.1  # of a path: the arrival at which its S minus P is counted
# Along a string: the receivers that have this share of the best support, if there are so many, give a line through
# each one's so many nearest.
_SURE_SHARE, _FEWEST_SURE, _NEIGHBOURS = 0.4, 5, 7
_STRING_SCATTER, _STRAY = 3, 6  # network samples from that line: of the typical receiver, and of one that is put back


class _Line(NamedTuple):
    """Whatever the geometry, S times are linear in P times, with a slope of Vp/Vs (Wadati 1933)."""

    p_at: float
    s_at: float
    ratio: float

    def other(self, arrivals: np.ndarray, phase: int) -> np.ndarray:
        """The arrivals of the other phase, given those of `phase`."""
        if phase == P:
            return self.s_at + (arrivals - self.p_at) * self.ratio
        return self.p_at + (arrivals - self.s_at) / self.ratio


def _spread(values: np.ndarray, cost: float) -> np.ndarray:
    """The best value within reach of each sample (..., samples), less `cost` for every sample on the way."""
    ramp = cost * np.arange(values.shape[-1])
    earlier = np.maximum.accumulate(values + ramp, axis=-1) - ramp
    later = np.maximum.accumulate((values - ramp)[..., ::-1], axis=-1)[..., ::-1] + ramp
    return np.maximum(earlier, later)


def _at(evidence: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Evidence (receivers, samples) at positions (receivers or 1, any); none outside the history."""
    index = np.clip(positions + 1 + 0.5, 0, evidence.shape[1] + 1).astype(int)  # past the padding, and rounded
    return np.take_along_axis(padded(evidence, 1, 1), index, axis=1)


def _step_cost(moveout: np.ndarray) -> np.ndarray:
    return np.minimum(_SLOPE_COST * np.abs(moveout), _JUMP_COST + _FAR_COST * np.abs(moveout))


def _follow(evidence: np.ndarray) -> np.ndarray:
    """The path (receivers,) through evidence (receivers, samples) that gathers most and bends least.

    It is found by dynamic programming, as in Viterbi's algorithm.
    """
    time = np.arange(evidence.shape[1])
    totals = [evidence[0].astype(float)]
    for row in evidence[1:]:
        by_jump = _spread(totals[-1], _FAR_COST) - _JUMP_COST
        totals.append(row + np.maximum(_spread(totals[-1], _SLOPE_COST), by_jump))
    path = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        path.append(int((total - _step_cost(time - path[-1])).argmax()))
    return np.array(path[::-1])


def _robust_line_at(receiver: int, near: np.ndarray, path: np.ndarray) -> float:
    """The arrival at one receiver, on Theil and Sen's line through those of some `near` ones."""
    one, other = (near[index] for index in np.triu_indices(len(near), 1))
    slope = np.median((path[one] - path[other]) / (one - other))
    return float(np.median(path[near] - slope * (near - receiver)))


def _smoothed(path: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Along a string, put stray and unsupported receivers back on their neighbours' line."""
    order = np.arange(len(path))
    is_sure = support > _SURE_SHARE * support.max()
    sure = order[is_sure]
    if len(sure) < _FEWEST_SURE:
        return path.astype(float)
    line = np.empty(len(path))
    for receiver in order.tolist():
        nearest = np.argsort(np.abs(sure - receiver), kind="stable")[:_NEIGHBOURS]
        line[receiver] = _robust_line_at(receiver, sure[nearest], path)
    miss = np.abs(path - line)
    if np.median(miss[sure]) > _STRING_SCATTER:  # not a string
        return path.astype(float)
    return np.where(is_sure & (miss <= _STRAY), path, line)


def _near(path: np.ndarray, reach: int, length: int) -> np.ndarray:
    """A mask (receivers, length) of the samples within reach of a path."""
    return mask_around(path[None], reach, reach, length)


def _lag_cost(lag: np.ndarray) -> np.ndarray:
    """The longer after a P wave, the more likely it is that an arrival is another event's."""
    return _LAG_COST * np.log1p(np.maximum(lag, 0) / _SHORT_LAG) / np.log1p(_LONGEST_LAG / _SHORT_LAG)


def _line_through(evidence: np.ndarray, path: np.ndarray, phase: int) -> _Line:
    """The line that leads from a path of one phase to most evidence (receivers, 2, samples) of the other."""
    rest = evidence[:, 1 - phase] * ~_near(path, _OWN_WAVE, evidence.shape[-1])
    pooled = (1 - _SHARP_SHARE) * _spread(rest, _OFF_LINE_COST) + _SHARP_SHARE * rest
    direction = 1 if phase == P else -1  # in time, towards the other phase
    lags = np.arange(_SHORTEST_LAG, _LONGEST_LAG, _LAG_STEP)
    early = np.quantile(path, _EARLY_QUANTILE)
    stretched = early + np.outer(path - early, _VP_VS**direction)  # receivers, ratios
    partners = stretched[..., None] + direction * lags
    found = _at(pooled, partners.reshape(len(path), -1)).sum(axis=0).reshape(len(_VP_VS), len(lags))

    prior = np.outer(1 - _RATIO_COST * np.abs(_VP_VS - _USUAL_VP_VS), 1 - _lag_cost(lags))
    ratio, lag = np.unravel_index((found * prior).argmax(), found.shape)
    p_at, s_at = sorted([early, early + direction * lags[lag]])
    return _Line(p_at, s_at, float(_VP_VS[ratio]))


def _follow_both(evidence: np.ndarray, line: _Line, phase: int) -> np.ndarray:
    """A path of `phase` on which each receiver's partner counts too. It cannot hop to the other phase's wave."""
    time = np.arange(evidence.shape[-1])
    partner_at = line.other(time, phase)
    in_order = (partner_at - time) * (1 if phase == P else -1) >= _SHORTEST_LAG
    partner = _at(_spread(evidence[:, 1 - phase], _OFF_LINE_COST), partner_at[None]) * in_order
    return _follow(evidence[:, phase] + partner)


def _partner(evidence: np.ndarray, path: np.ndarray, phase: int) -> np.ndarray:
    """The other phase's arrivals. Only the samples near Wadati's line are asked, but rocks may bend it there."""
    length = evidence.shape[-1]
    on_line = _line_through(evidence, path, phase).other(path, phase)
    allowed = _near(on_line, _NEAR_LINE, length) & ~_near(path, _OWN_WAVE, length)
    asked = evidence[:, 1 - phase] * allowed
    found = _follow(asked)
    support = _at(asked, found[:, None])[:, 0]
    if support.mean() <= _LEAST_SUPPORT:
        return on_line
    return _smoothed(np.where(support > _SUPPORTED, found, on_line), support)


def _pair(evidence: np.ndarray, path: np.ndarray, phase: int) -> Candidate:
    """The event that a path belongs to, if it is of `phase`."""
    path = _follow_both(evidence, _line_through(evidence, path, phase), phase)
    path = _smoothed(path, _at(evidence[:, phase], path[:, None])[:, 0])
    partner = _partner(evidence, path, phase)
    arrivals = np.stack([path, partner] if phase == P else [partner, path])
    own = _at(running_max(evidence[:, phase], 2), path[:, None]).sum()
    other = _at(running_max(evidence[:, 1 - phase], 2), partner[:, None]).sum()
    lag = np.median(arrivals[S] - arrivals[P])
    return Candidate(arrivals, float(own + other - min(own, other) * _lag_cost(lag)))


class TrackAssociator(Associator):
    """For receivers in name order, at unknown places."""

    span = _LONGEST_LAG + 2 * _MOVEOUT
    tolerance = np.array([2.5, 4.0])
    log_trials = 16.0
    s_wait = _LONGEST_LAG

    def characteristic_function(self, probability: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        return weigh(named_by_polarization(probability, vertical_share(filtered)))

    def best_candidate(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        if evidence.max(axis=-1).sum() < least:
            return None
        paths = [_follow(evidence[:, phase]) for phase in (P, S)]
        supports = [_at(evidence[:, phase], paths[phase][:, None]).sum() for phase in (P, S)]
        if sum(supports) < least:
            return None
        # One receiver often cannot tell P from S. So the clearest wave is tried as each, and the array decides.
        clearer = int(np.argmax(supports))
        readings = (paths[P], P), (paths[S], S), (paths[clearer], 1 - clearer)
        best = max((_pair(evidence, *reading) for reading in readings), key=lambda candidate: candidate.score)
        return best if best.score >= least else None
