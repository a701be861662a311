"""Sets of good-looking picks that are no new event."""

from dataclasses import dataclass

import numpy as np

from edge.conditioning.conditioner import Conditioner, cut
from edge.picking.picker import DOUBTFUL, Picked, lone

_CODA = 130  # network samples after an event's S in which a lone phase is suspect
_LATE_ECHO = 0.2  # for as long again, so is one below this share of the event's loudness, or doubtful and weaker
_REMEMBERED = 16
_JAGGED = 3  # network samples of bend from one receiver to the next
_SURE = 0.8  # mean probability of a phase's picks
_FAINT = 2.5  # times the noise
_ONE_WAVE = 15  # network samples between P and S picks that belong to the same wave


@dataclass(frozen=True)
class _Shadow:
    first: np.ndarray  # (receivers,), network samples from 1970
    last: np.ndarray
    loudness: np.ndarray


def _at_once(at: np.ndarray) -> bool:
    return bool(np.ptp(np.quantile(at, [0.2, 0.8])) < 2)


def _electrical(picked: Picked, traces: Conditioner) -> bool:
    """Whether the arrivals peak on one and the same sample. Waves need time to cross an array."""
    phase = int(picked.used.sum(axis=1).argmax())
    used, start = picked.used[phase], round(np.median(traces.on_grid(picked.at[phase, picked.used[phase]]))) - 12
    steps = np.diff(cut(traces.broad, np.full(len(used), start), 28) * traces.gain)[used]
    energy = np.square(steps).sum(axis=1)
    sharp = energy >= 0.6 * energy.max(axis=1, keepdims=True)  # a square glitch has two edges, about equally sharp
    sharpest = np.where(sharp.sum(axis=1) <= 4, sharp.argmax(axis=1), energy.argmax(axis=1))
    together = np.abs(sharpest - np.median(sharpest)) <= 1
    # A distant source, broadside to a short string, also arrives nearly at once; but with two phases.
    return bool(together.mean() >= 0.7 and together.sum() >= 3 and _at_once(picked.at[phase, used]))


def _glitch(picked: Picked) -> bool:
    """A spike or step too faint for `_electrical`, which shows in the picks alone."""
    used = picked.used
    if np.median(picked.onsets.snr[used]) > _FAINT:
        return False
    if lone(used):
        return bool(picked.fit and picked.fit.edge and _at_once(picked.at[used]))
    # Called P on some receivers and S on the others, at the same time.
    p, s = (np.median(at[its]) for at, its in zip(picked.at, used, strict=True))
    return bool(used.all(axis=0).sum() < 0.4 * used.sum(axis=1).min() and s - p < _ONE_WAVE)


def _unconvincing(picked: Picked, slack: np.ndarray) -> bool:
    """Picks that the ensemble is unsure of must at least fit a source in the volume. Sure ones need not."""
    phase = int(picked.used.sum(axis=1).argmax())
    used = picked.used[phase]
    sureness = picked.peaks.probability[phase, used].mean()
    if sureness > _SURE:
        return False
    if picked.fit is None:  # with no site, a smooth moveout is the only support that a lone phase can have
        bends = np.abs(np.diff(picked.at[phase, used], 2))
        return bool(lone(picked.used) and sureness < DOUBTFUL and bends.size and np.median(bends) > _JAGGED)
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
        if _unconvincing(picked, self._slack) or _glitch(picked):
            return True
        loudness = _loudness(picked, self._traces)
        if (lone(picked.used) and _electrical(picked, self._traces)) or self._echo(picked, loudness):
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
                if lone(used) or stands_out < 1.5:
                    return True
            late = used & (at > shadow.first) & (at < shadow.last + _CODA)
            limit = 1 if picked.peaks.probability[used].mean() < DOUBTFUL else _LATE_ECHO
            if lone(used) and late.sum() > 0.7 * used.sum() and np.median(ratio[late]) < limit:
                return True
        return False
