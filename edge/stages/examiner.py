"""A second look at a few seconds: in the whole region, and at slower time scales too.

Dividing the band by four slows everything that the networks see by four. A pulse or an S minus P that outlasts
their windows at the site's own band then fits, and the same bundle picks it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge.events import Event
from edge.inference.pickers import SCAN_LENGTH, Pickers
from edge.site import band
from edge.site.array import Array
from edge.site.channels import ChannelMap
from edge.site.velocity import P, S
from edge.stages.association.candidates import Candidate, around
from edge.stages.association.stacking import GridAssociator
from edge.stages.conditioning.conditioner import STEP, Conditioner, cut
from edge.stages.conditioning.excerpt import recalled_block
from edge.stages.describer import Describer
from edge.stages.judging.accounts import CLEAR_S
from edge.stages.location.locator import Locator
from edge.stages.picking.first_motion import first_motion
from edge.stages.picking.gather import filled
from edge.stages.picking.picker import Picked, Picker, lone
from edge.stages.picking.sources import Observations, Solution
from edge.stages.scanning.scanner import Scanner
from firmware_bridge.alignment.aligner import Aligner, Block
from firmware_bridge.frames import NS

_SLOWER = 4  # from one scale to the next
_SLOWEST_TOP_HZ = 25.0  # a scale whose band ends below this is the last
_LOWEST_TOP_HZ = 5.0
_MOST_SCALES = 3  # that are tried on one case
_BEST_PERIOD = 14  # network samples, in the middle of what the networks were taught
_LONGEST_LAG = 4000  # network samples of S minus P that are searched at one scale
_LEAD = 384  # network samples ahead of the earliest P, for the noise
_MOST_CANDIDATES = 3  # at one scale
_CLAIM = 7  # network samples on either side of another event's arrival
_EARLIER_FIRST = 0.2  # the share of their evidence that the last samples lose
_BLOCK = STEP * band.DECIMATION
_CLIPPED_WITHIN = 30  # grid samples of the scale, after a pick
_CONVINCING = 0.6  # of the working receivers, in the summed probability of each phase
_OTHER_PHASE = 0.2  # that each phase lends the other
_LEAST = 0.6  # evidence for each working receiver
_WAVE = (12, 60)  # network samples before and after an arrival, in which its wave may reach half of its peak
_SHORTEST_LAG = 12  # network samples
_MOST_S_OVER_P = 100.0


@dataclass(frozen=True)
class Case:
    """What is to be explained. Times are from 1970."""

    onsets_ns: np.ndarray  # (receivers,): of a wave that must be the event's; NaN where it was not seen
    end_ns: int
    period_s: float | None  # of the motion, where it was strong
    taken_ns: Sequence[np.ndarray]  # the arrivals (2, receivers) of events that are already known
    guesses_ns: Sequence[np.ndarray]  # likewise, of events that may be right


@dataclass(frozen=True)
class _Look:
    picked: Picked
    traces: Conditioner

    @property
    def s_growth(self) -> float:
        """The S wave's RMS over that of the P wave's coda just before it."""
        return float(np.median(self.picked.onsets.snr[S, self.picked.used[S]]))

    @property
    def score(self) -> float:
        """The summed probability of the phase that has less, marked down if the S wave hardly shows."""
        probability = (self.picked.peaks.probability * self.picked.used).sum(axis=1).min()
        return float(probability * min(self.s_growth / CLEAR_S, 1) ** 2)

    @property
    def plausible(self) -> bool:
        """Whether P and S are two waves of one source: apart in time, and not wildly apart in size."""
        picked, filtered = self.picked, self.traces.filtered
        lag = int(np.median(picked.arrivals[S] - picked.arrivals[P]))
        if lone(picked.used) or lag < _SHORTEST_LAG:
            return False
        starts = np.rint(picked.arrivals).astype(int)
        p_peak = np.abs(cut(filtered, starts[P], max(lag * 3 // 4, 1))).max(axis=(1, 2))
        s_peak = np.abs(cut(filtered, starts[S], _WAVE[1])).max(axis=(1, 2))
        return bool(np.median(s_peak) < _MOST_S_OVER_P * np.median(p_peak))


class _Scanned(NamedTuple):
    traces: Conditioner
    probability: np.ndarray  # (receivers, 2, samples)


class _Region:
    """A `SourceFinder` to which outside is as good as inside."""

    def __init__(self, locator: Locator) -> None:
        self._locator = locator

    def predict(self, seen: Observations, rim: bool = True) -> Solution:
        return replace(self._locator.anywhere(seen), edge=False)


def longest_lag_s(locator: Locator) -> float:
    """Of S minus P, from the furthest corner of the region."""
    corners = locator.site.region_m[np.indices((2, 2, 2)).reshape(3, -1).T, np.arange(3)]
    return float(np.diff(locator.tables.times(corners), axis=1).max())


def scales(array: Array) -> list[Array]:
    """The array at its own band, and at each slower one."""
    found = [array]
    while (high_hz := found[-1].band_hz[1]) >= _SLOWEST_TOP_HZ and high_hz / _SLOWER >= _LOWEST_TOP_HZ:
        found.append(replace(array, band_hz=(found[-1].band_hz[0] / _SLOWER, high_hz / _SLOWER)))
    return found


def lead_s(array: Array) -> float:
    """How far ahead of the earliest P that it might find a second look reads."""
    return _LEAD / scales(array)[-1].rate_hz


class _Associators(dict[int, GridAssociator]):
    """By scale. They never change, so copies of a pipeline share them."""

    def __deepcopy__(self, memo: object) -> "_Associators":
        return self


class Examiner:
    """Reads the frames that `aligner` remembers. `slack` is that of the site's own associator."""

    def __init__(
        self,
        array: Array,
        channels: ChannelMap,
        aligner: Aligner,
        locator: Locator,
        pickers: Pickers,
        slack: np.ndarray,
    ) -> None:
        self._scales, self._channels, self._aligner = scales(array), channels, aligner
        self._locator, self._pickers, self._slack = locator, pickers, slack + 1
        self._lag_s, self._associators = longest_lag_s(locator), _Associators()

    def examine(self, case: Case, describer: Describer, passes: int | None) -> Event | None:
        """The best event that has both phases, and has the case's wave for one of them."""
        fine, best = self._condition(0, case), None
        for scale in self._order(case):
            look = self._look(scale, case, fine if scale == 0 else self._condition(scale, case), passes)
            if look and (best is None or look.score > best.score):
                best = look
            if best and best.score > _CONVINCING * fine.traces.alive.sum():
                break
        clipped = fine.traces.clipped.any()
        if clipped and case.period_s and (best is None or best.s_growth < CLEAR_S):
            best = self._p_alone(case, fine, passes) or best
        if best is None:
            return None
        picked = self._unclipped(best, fine.traces)
        fit = self._locator.anywhere(picked.seen)
        sized_on = self._condition(0, case, scan=False).traces if clipped else fine.traces
        return describer.describe(replace(picked, fit=fit), best.traces, sized_on)

    def _p_alone(self, case: Case, fine: _Scanned, passes: int | None) -> _Look | None:
        """Where the rails hide the S wave, the first onset is all that can be believed."""
        traces = fine.traces
        onsets = filled(np.stack([_positions(traces, case.onsets_ns), np.full(len(case.onsets_ns), np.nan)]))
        for receiver, onset in enumerate(np.rint(onsets[P]).astype(int).tolist()):
            first = max(onset - _WAVE[1], 0)
            onsets[P, receiver] = first + fine.probability[receiver, :, first : onset + _WAVE[0]].sum(axis=0).argmax()
        ahead_of_s = around(onsets[:1], _WAVE[0], _WAVE[0], traces.present.shape[1])
        picker = Picker(self._pickers, traces, None, self._slack)
        picker.passes = passes
        picked = picker.pick(Candidate(onsets, 0.0), fine.probability, traces.present & ahead_of_s)
        if picked is None or not _holds(picked.arrivals[:1], _positions(traces, case.onsets_ns), self._slack[:1]):
            return None
        return _Look(picked, traces)

    def _order(self, case: Case) -> list[int]:
        """The scales that suit the motion, best first. The site's own gives the finest picks, so it goes first."""
        rates_hz = np.array([array.rate_hz for array in self._scales])
        unsuited = np.abs(np.log((case.period_s or 0) * rates_hz / _BEST_PERIOD + 1e-3))
        unsuited[:-1] += 10 * (self._lag_s * rates_hz[:-1] > _LONGEST_LAG)
        count = _MOST_SCALES if case.period_s else 2
        return sorted(np.argsort(unsuited, kind="stable")[:count].tolist())

    def _condition(self, scale: int, case: Case, scan: bool = True) -> _Scanned:
        """For the networks to `scan`, with arches in place of flat tops; or else as recorded."""
        array = self._scales[scale]
        grid_hz = band.grid_rate_hz(array.band_hz)
        last = case.end_ns * grid_hz // NS // band.DECIMATION * band.DECIMATION
        seconds = (case.end_ns - np.nanmin(case.onsets_ns)) / NS + min(self._lag_s, _LONGEST_LAG / array.rate_hz)
        blocks = int(np.ceil((seconds * array.rate_hz + _LEAD) / STEP))
        rows = 3 * len(array.receivers.names)
        whole = recalled_block(self._aligner.frames, rows, last - blocks * _BLOCK, blocks * _BLOCK, grid_hz, scan)
        traces = Conditioner(array, self._channels, max(blocks * STEP, SCAN_LENGTH))
        scanner = Scanner(self._pickers, traces)
        for first in range(0, blocks * _BLOCK, _BLOCK):
            part = slice(first, first + _BLOCK)
            traces.add(Block(whole.first + first, whole.samples[:, part], whole.clipped[:, part]))
            if scan:
                scanner.scan()
        return _Scanned(traces, scanner.probability)

    def _associator(self, scale: int) -> GridAssociator:
        if scale not in self._associators:
            locator, rate_hz = self._locator, self._scales[scale].rate_hz
            self._associators[scale] = GridAssociator(locator.tables, locator.site.region_m, rate_hz, self._slack)
        return self._associators[scale]

    def _look(self, scale: int, case: Case, scanned: _Scanned, passes: int | None) -> _Look | None:
        traces, probability = scanned
        length, onsets = probability.shape[-1], _positions(traces, case.onsets_ns)
        free = traces.present.copy()
        for arrivals_ns in case.taken_ns:
            free &= ~around(_positions(traces, arrivals_ns), _CLAIM, _CLAIM, length)
        picker = Picker(self._pickers, traces, _Region(self._locator), self._slack)
        picker.passes = passes
        # Of two events from one place, the first one's P fits the second one's S too. Earlier arrivals go first.
        fading = np.linspace(1, 1 - _EARLIER_FIRST, length, dtype=np.float32)
        evidence = np.sqrt(probability + _OTHER_PHASE * probability[:, ::-1]) * free[:, None] * fading
        guesses = [Candidate(_positions(traces, arrivals_ns), 0.0) for arrivals_ns in case.guesses_ns if scale == 0]
        for _ in range(len(guesses) + _MOST_CANDIDATES):
            candidate = (
                guesses.pop(0) if guesses else self._associator(scale).best(evidence, 0, _LEAST * traces.alive.sum())
            )
            if candidate is None:
                return None
            if _holds(candidate.arrivals, onsets, self._slack):
                picked = picker.pick(candidate, probability, free)
                if picked and _Look(picked, traces).plausible and _holds(picked.arrivals, onsets, self._slack):
                    return _Look(picked, traces)
            if candidate.score:
                # Its weaker phase gives way, since the stronger may well belong to the right event.
                at = np.clip(np.rint(candidate.arrivals).astype(int), 0, length - 1)
                weaker = int(
                    np.argmin([evidence[np.arange(len(evidence)), phase, at[phase]].sum() for phase in (P, S)])
                )
                wrong = [weaker] if _holds(candidate.arrivals, onsets, self._slack) else [P, S]
                evidence = evidence * ~around(candidate.arrivals[wrong], 2 * _CLAIM, 2 * _CLAIM, length)[:, None]
        return None

    def _unclipped(self, look: _Look, fine: Conditioner) -> Picked:
        """Clipping bends the direction of motion. Where it does, P's is taken from before it, and S's is dropped."""
        picked, traces = look.picked, look.traces
        starts = np.rint(traces.on_grid(picked.arrivals)).astype(int)
        clipped = np.stack([cut(traces.clipped, start, _CLIPPED_WITHIN).any(axis=(1, 2)) for start in starts])
        axis, spread = picked.seen.axis.copy(), np.where(clipped, np.inf, picked.seen.spread)
        for receiver in np.flatnonzero(clipped[P] & fine.oriented).tolist():
            at = picked.arrivals[P, receiver]
            span_ns = traces.time_ns(at - 40), traces.time_ns(min(at + 200, traces.present.shape[1]))
            if found := first_motion(self._aligner.frames, receiver, *span_ns):
                axis[P, receiver], spread[P, receiver] = fine.axes[receiver] @ found[0], found[1]
        return replace(picked, seen=replace(picked.seen, axis=axis, spread=spread))


def _positions(traces: Conditioner, times_ns: np.ndarray) -> np.ndarray:
    return (times_ns - traces.time_ns(0)) / NS * traces.rate_hz


def _holds(arrivals: np.ndarray, onsets: np.ndarray, slack: np.ndarray) -> bool:
    """Whether the onsets (receivers,) are mostly those of these P or S arrivals (2, receivers)."""
    late = (onsets - arrivals)[:, np.isfinite(onsets)]
    return bool(
        ((late > -_WAVE[0] - 2 * slack[:, None]) & (late < _WAVE[1] + 2 * slack[:, None])).any(axis=0).mean() >= 0.5
    )
