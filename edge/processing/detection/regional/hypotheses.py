"""One reading of a wave as an event's P or S, and how well it holds up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.numerics import TINY, running_max
from edge.processing.detection.picking.picker import PickSet
from edge.processing.detection.picking.settings import PICKING
from edge.processing.detection.regional.scales import Scanned
from edge.processing.location.observations import is_single_phase
from edge.processing.strong_motion.predicted import CLEAR_S
from edge.processing.waveforms.traces import cut
from edge.site.velocity import P, S

WAVE = (12, 60)  # network samples before and after an arrival, in which its wave may reach half of its peak
SHORTEST_LAG = 12  # network samples
_MOST_S_OVER_P = 100.0  # in amplitude
_GOOD_MISFIT = 1.5  # for each pick, with its polarization
_OWN_PHASE = 0.4  # of the scan's probability at a phase's picks, that must be of that phase
_NEAR = 4  # network samples on either side of a pick
_APART = 24  # network samples by which another arrival is apart from these, and may bend away from them
_FAR_LOUDER = 3.0  # in amplitude
_CLEARLY_BETTER = 1.2
_UNDECIDED = 0.1  # is added to the scan's probability of each phase, so that a scan which saw nothing is undecided
_P_SHARE = 0.75  # of S minus P, in which the P wave's peak is read


@dataclass(frozen=True)
class Hypothesis:
    """Picks in a few seconds at one scale."""

    picked: PickSet
    scanned: Scanned

    @property
    def s_growth(self) -> float:
        """The S wave's RMS over that of the P wave's coda just before it."""
        return float(np.median(self.picked.onsets.snr[S, self.picked.used[S]]))

    @property
    def misfit(self) -> float:
        """For each pick."""
        return self.picked.fit.misfit / self.picked.used.sum() if self.picked.fit else 0.0

    def _own_phase(self, phase: int) -> float:
        near = cut(self.scanned.probability, np.rint(self.picked.at[phase]).astype(int) - _NEAR, 2 * _NEAR + 1)
        both = near[self.picked.used[phase]].max(axis=-1).sum(axis=0)
        return float((both[phase] + _UNDECIDED) / (both.sum() + 2 * _UNDECIDED))

    @property
    def score(self) -> float:
        """From 0 to 1: the summed probability of the phase that has less, over the working receivers.

        It is marked down for what the waves of two unrelated events would show: an S that hardly rises out of the
        coda, picks that fit no one source, or a P that the scan takes for an S.
        """
        probability = (self.picked.peaks.probability * self.picked.used).sum(axis=1).min()
        s_rises = self.s_growth / CLEAR_S
        picks_fit = _GOOD_MISFIT / (self.misfit + TINY)
        p_is_p = self._own_phase(P) / _OWN_PHASE
        markdown = np.prod(np.minimum([s_rises, picks_fit, p_is_p], 1) ** 2)
        return float(probability / self.scanned.traces.alive.sum() * markdown)

    def plausible(self, pulse: float) -> bool:
        """Whether P and S are two waves of one source: a `pulse` or more apart, and not wildly apart in size."""
        picked, filtered = self.picked, self.scanned.traces.filtered
        lag = int(np.median(picked.arrivals[S] - picked.arrivals[P]))
        if is_single_phase(picked.used) or lag < pulse:
            return False
        starts = np.rint(picked.arrivals).astype(int)
        p_peak = np.abs(cut(filtered, starts[P], int(_P_SHARE * lag))).max(axis=(1, 2))
        s_peak = np.abs(cut(filtered, starts[S], WAVE[1])).max(axis=(1, 2))
        return bool(np.median(s_peak) < _MOST_S_OVER_P * np.median(p_peak))

    def too_sharp(self, shear_q: float) -> bool:
        """Whether its S wave's period is under its t*, which attenuation on so long a way would not have left."""
        picked = self.picked
        assert picked.fit
        t_star_s = np.median(picked.fit.arrivals_s[S] - picked.fit.origin_s) / shear_q
        return bool(np.median(picked.onsets.period[S, picked.used[S]]) / self.scanned.traces.rate_hz < t_star_s)

    @cached_property
    def outshone(self) -> bool:
        """Whether a far louder wave follows its S, which may then be a conversion that runs ahead of the true one."""
        filtered, starts = self.scanned.traces.filtered, np.rint(self.picked.arrivals[S]).astype(int)
        s_peak = np.abs(cut(filtered, starts, WAVE[1])).max(axis=(1, 2))
        later_peak = np.abs(cut(filtered, starts + WAVE[1], filtered.shape[-1])).max(axis=(1, 2))
        return bool(np.median(later_peak) > _FAR_LOUDER * np.median(s_peak))

    @property
    def interrupted(self) -> bool:
        """Whether a clear arrival lies between its P and its S, so that each may have a nearer partner."""
        arrivals = np.rint(self.picked.arrivals).astype(int)
        between = int(np.min(arrivals[S] - arrivals[P])) - 2 * _APART
        if between <= 0:
            return False
        either = cut(self.scanned.probability, arrivals[P] + _APART, between).max(axis=1)
        return bool(
            running_max(either, _APART // 2)[self.scanned.traces.alive].mean(axis=0).max()
            > PICKING.confident_probability
        )


def better(best: Hypothesis | None, look: Hypothesis | None) -> Hypothesis | None:
    """The earlier tried, which is the nearer or the finer, unless the other is clearly better.

    One that is outshone has no such right against one that is not.
    """
    if not (best and look):
        return best or look
    margin = 1 if best.outshone and not look.outshone else _CLEARLY_BETTER
    return look if look.score > margin * best.score else best


def holds(arrivals: np.ndarray, onsets: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """For P and for S (2,): the share of the onsets (receivers,) that are of these arrivals (2, receivers)."""
    late, margin = (onsets - arrivals)[:, np.isfinite(onsets)], 2 * tolerance[:, None]
    return np.mean((late > -WAVE[0] - margin) & (late < WAVE[1] + margin), axis=1)
