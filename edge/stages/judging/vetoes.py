"""Sets of good-looking picks that are no new event."""

from dataclasses import dataclass

import numpy as np

from edge.stages.conditioning.conditioner import Conditioner, cut
from edge.stages.judging.glitches import electrical
from edge.stages.picking.picker import DOUBTFUL, Picked, lone

_CODA = 130  # network samples after an event's S in which a lone phase is suspect
_LATE_ECHO = 0.2  # for as long again, so is one below this share of the event's loudness, or doubtful and weaker
_REMEMBERED = 16
_JAGGED = 3  # network samples of bend from one receiver to the next
_STANDS_OUT = 1.5  # times the noise
_SURE = 0.8  # mean probability of a phase's picks


@dataclass(frozen=True)
class _Shadow:
    first: np.ndarray  # (receivers,), network samples from 1970
    last: np.ndarray
    loudness: np.ndarray


def _unconvincing(picked: Picked, slack: np.ndarray) -> bool:
    """Picks that the ensemble is unsure of must at least fit a source in the volume. Sure ones need not."""
    phase = picked.main_phase
    used = picked.used[phase]
    sureness = picked.peaks.probability[phase, used].mean()
    if sureness > _SURE:
        return False
    if picked.fit is None:  # with no site, a smooth moveout is the only support that thin picks can have
        thin = lone(picked.used) or picked.snr < _STANDS_OUT
        bends = np.abs(np.diff(picked.at[phase, used], 2))
        return bool(thin and sureness < DOUBTFUL and bends.size and np.median(bends) > _JAGGED)
    astray = np.median(np.abs(picked.at - picked.predicted)[phase, used]) / (1 + 0.7 * slack[phase])
    if picked.fit.edge:
        return bool(astray > 1 or lone(picked.used) or sureness < DOUBTFUL)
    return bool(astray > (1 if lone(picked.used) else 2))  # two phases that agree excuse rougher rock


def _loudness(picked: Picked, traces: Conditioner) -> np.ndarray:
    """The peak (2, receivers) just after each pick or prediction, in counts."""
    starts = np.rint(picked.arrivals).astype(int)
    return np.stack([np.abs(cut(traces.filtered, start, 20)).max(axis=(1, 2)) for start in starts])


class Vetoes:
    """Remembers the last events, whose later arrivals could be taken for new ones."""

    def __init__(self, traces: Conditioner, slack: np.ndarray) -> None:
        self._traces, self._slack = traces, slack
        self._shadows: list[_Shadow] = []

    def forbid(self, picked: Picked) -> bool:
        """Whether to drop these picks. If not, they count as an event from now on."""
        if _unconvincing(picked, self._slack) or electrical(picked, self._traces):
            return True
        loudness = _loudness(picked, self._traces)
        if self._echo(picked, loudness):
            return True
        first, last = self._traces.start + picked.arrivals
        self._shadows = [*self._shadows[-_REMEMBERED:], _Shadow(first - 40, last + _CODA, loudness.max(axis=0))]
        return False

    def _echo(self, picked: Picked, loudness: np.ndarray) -> bool:
        """Reflections, conversions and the slow S wave: in an event's coda, and weaker than it."""
        at, used = (self._traces.start + picked.at), picked.used
        for shadow in self._shadows:
            ratio = loudness / (shadow.loudness + 1e-30)
            inside = used & (at > shadow.first) & (at < shadow.last)
            if inside.sum() > 0.7 * used.sum() and np.median(ratio[inside]) < 1.2:
                stands_out = min(
                    np.median(picked.onsets.snr[phase, used[phase]]) for phase in (0, 1) if used[phase].any()
                )
                if lone(used) or stands_out < _STANDS_OUT:
                    return True
            late = used & (at > shadow.first) & (at < shadow.last + _CODA)
            limit = 1 if picked.peaks.probability[used].mean() < DOUBTFUL else _LATE_ECHO
            if lone(used) and late.sum() > 0.7 * used.sum() and np.median(ratio[late]) < limit:
                return True
        return False
