"""Association with no site: one phase is followed from receiver to receiver, the other by Wadati's line."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from edge.site.velocity import P, S
from edge.stages.association.candidates import Associator, Candidate, around

_MOVEOUT = 400  # network samples between neighbours, at most
_LONGEST_LAG, _SHORTEST_LAG = 1200, 12  # S minus P
_SLOPE_COST, _JUMP_COST = 0.008, 0.3  # evidence per sample of moveout, and its cap
_VP_VS = np.linspace(1.0, 2.4, 29)


def _follow(evidence: np.ndarray) -> np.ndarray:
    """The path (receivers,) through evidence (receivers, samples) that gathers most and bends least."""
    time = np.arange(evidence.shape[1])
    ramp, totals = _SLOPE_COST * time, [evidence[0].astype(float)]
    for row in evidence[1:]:
        last = totals[-1]
        earlier, later = (
            np.maximum.accumulate(last + ramp) - ramp,
            np.maximum.accumulate((last - ramp)[::-1])[::-1] + ramp,
        )
        totals.append(
            row + np.maximum(np.maximum(earlier, later), maximum_filter1d(last, 2 * _MOVEOUT + 1) - _JUMP_COST)
        )
    path = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        apart = np.abs(time - path[-1])
        path.append(
            int(np.where(apart <= _MOVEOUT, total - np.minimum(_SLOPE_COST * apart, _JUMP_COST), -np.inf).argmax())
        )
    return np.array(path[::-1])


def _smoothed(path: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Along a string, put stray and unsupported receivers back on their neighbours' line."""
    order = np.arange(len(path))
    sure = order[support > 0.4 * support.max()]
    if len(sure) < 5:
        return path.astype(float)
    line = np.empty(len(path))
    for receiver in order:
        near = sure[np.argsort(np.abs(sure - receiver), kind="stable")[:7]]
        a, b = np.triu_indices(len(near), 1)
        slope = np.median((path[near[a]] - path[near[b]]) / (near[a] - near[b]))
        line[receiver] = np.median(path[near] - slope * (near - receiver))
    miss = np.abs(path - line)
    if np.median(miss[sure]) > 3:  # not a string
        return path.astype(float)
    return np.where((miss <= 6) & np.isin(order, sure), path, line)


def _partner(evidence: np.ndarray, path: np.ndarray, phase: int) -> tuple[np.ndarray, float]:
    """The other phase's arrivals and their evidence. Whatever the geometry, S times are linear in P times."""
    length, lags = evidence.shape[1], np.arange(_SHORTEST_LAG, _LONGEST_LAG, 2)
    pooled = np.pad(0.8 * maximum_filter1d(evidence, 7) + 0.2 * evidence, ((0, 0), (1, 1)))
    moveout, sign = path - path.min(), 1 if phase == P else -1
    best, arrivals = -1.0, path + sign * 100.0
    for ratio in _VP_VS:
        trials = (path.min() + moveout * ratio**sign)[:, None] + sign * lags
        found = np.take_along_axis(pooled, np.clip(trials + 1.5, 0, length + 1).astype(int), axis=1).sum(axis=0)
        found *= (1 - 0.4 * lags / _LONGEST_LAG) * (1 - 0.15 * abs(ratio - 1.73))  # the nearer and likelier first
        if found.max() > best:
            best, arrivals = float(found.max()), trials[:, found.argmax()]
    return arrivals, best


class TrackAssociator(Associator):
    """For receivers in name order, at unknown places."""

    span = _LONGEST_LAG + 2 * _MOVEOUT
    slack = np.array([2.5, 4.0])
    log_trials = 16.0
    wait = _LONGEST_LAG

    def best(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        if evidence.max(axis=-1).sum() < least:
            return None
        order = np.arange(len(evidence))
        paths = [_follow(evidence[:, phase]) for phase in (P, S)]
        supports = [evidence[order, phase, paths[phase]] for phase in (P, S)]
        phase = P if supports[P].sum() >= supports[S].sum() else S
        path = _smoothed(paths[phase], supports[phase])
        rest = evidence[:, 1 - phase] * ~around(path[None], 8, 8, evidence.shape[-1])
        partner, support = _partner(rest, path, phase)
        # Ask only near the line, then follow what is there: rocks bend it.
        near = rest * around(partner[None], 14, 14, evidence.shape[-1])
        if support > 0.15 * len(order):
            found = _follow(near)
            partner = _smoothed(np.where(near[order, found] > 0.2, found, partner), near[order, found])
        score = float(evidence[order, phase, np.clip(np.rint(path), 0, evidence.shape[-1] - 1).astype(int)].sum())
        score = max(score, float(supports[phase].sum()) / 2) + support
        return (
            Candidate(np.stack([path, partner] if phase == P else [partner, path]), score) if score >= least else None
        )
