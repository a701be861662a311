"""How long each electrical transient lasts, and the samples without it.

A transient is followed in windows of one and a half cycles of the mains. It lasts while it has a sign of its own:
another discontinuity, the frequency of the mains, the same pulses on all channels, or power that the digitizer's
filter cannot have passed. Without any, a circuit can only ring down.
So where the signal grows again, or goes on oscillating, the ground has moved.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from edge.numerics import TINY_POWER
from edge.processing.waveforms.electrical.mains import detrended, mains_share
from edge.processing.waveforms.electrical.onsets import (
    AFTER,
    BEFORE,
    FEWEST_RECEIVERS,
    LEAST_PULSE_CURVATURE,
    PULSE_WAVEFORMS,
    Discontinuity,
    SharedPulses,
    common_discontinuities,
    first_cycles,
)
from edge.processing.waveforms.electrical.plane_wave import PlaneWaveTest
from edge.processing.waveforms.electrical.shapes import (
    LEAST_SHARPNESS,
    centred,
    common_share,
    is_unfiltered,
    level,
    second_difference,
    sharpness,
)
from edge.processing.waveforms.ground import across_gaps
from edge.site.channel_table import ChannelTable

_WINDOW_S = 0.032
_SHORTEST_WINDOW = 32  # samples
_PRECURSOR = 44  # samples ahead of a discontinuity, in which a linear-phase filter already rings
ONSET_DELAY = _PRECURSOR + AFTER  # samples, after which it is known whether one is of a transient with a sharp start
_LONGEST_S = 10.0  # of a transient; what lasts longer is noise
_REMEMBERED = 256  # transients
_ALL_ROWS = slice(None)

_LEAST_GROWTH = 2.0  # of the level at a discontinuity. A lesser transient hardly changes a peak.
_LEAST_CLIPPED_GROWTH = 50.0  # for one that clips to count as sharp, since clipping puts kinks into any wave
_RAISED = 2.0  # a receiver's level over that before the transient, from which the transient has reached it
_ENDED = 1.3  # the level over that before the transient, under which the transient has ended
_LEAST_JUMP_SHARE = 0.25  # of the level after a discontinuity, that it must reach at once. The rest came later.
_MOST_GROWTH = 1.5  # of the level over its least since the last sign; that of ringing or of random errors varies less
_MOST_OVER_HIGHEST = 2.0  # likewise for a stroke that the ringing of an earlier one hides, over the highest so far
_RINGING_DECAY = 0.6  # of the oscillation from one window to the next, at most. A coda decays more slowly.
_SMOOTH_SHARE = 0.1  # of the level that oscillates, under which an amplifier is recovering
_MOST_UNDECIDED = 2  # windows in a row with no sign and no decay: at the end of a burst, or while ringing clips
_COMMON_SHARE = 0.85  # of the power, that lies in one waveform or in the mains
_LEAST_MAINS_RISE = 4.0  # of the level, for mains that start with no discontinuity; hum is always there
_SWITCHED_ON_SHARE = 0.985  # of their power, in a sine and a cosine that start at one instant. A moveout leaves less.
_MAINS_PATTERNS = 8  # over the channels, that a fault's harmonics make with their sines and cosines
_CHANNELS_PER_PATTERN = 3  # at least, so that removing the patterns leaves most of a wave
_WAVE_OVER_LEFTOVER = 3.0  # by which what is left without the mains must grow, to be a wave


def _is_common_pulses(counts: np.ndarray) -> bool:
    """Whether some channels hold little but the same sharp pulses, as from a radio or from sparks."""
    curvature = second_difference(counts)
    if sharpness(curvature) <= LEAST_SHARPNESS or level(curvature) <= LEAST_PULSE_CURVATURE * level(counts):
        return False
    return min(common_share(curvature, PULSE_WAVEFORMS), common_share(counts, PULSE_WAVEFORMS)) > _COMMON_SHARE


@dataclass
class _Transient:
    """One transient. Samples are counted from 1970, and levels are those of its rows."""

    first: int
    end: int
    rows: np.ndarray  # a mask of those that it reached
    range_before: np.ndarray  # (all rows,): of the counts, with no transient
    least_level: float = np.inf  # since its last sign
    highest_level: float = 0.0
    oscillation: float = np.inf  # the detrended level of its last window
    undecided: int = 0  # windows in a row
    is_saturated: bool = False  # whether most channels spent its last window at the digitizer's limit
    mains_patterns: np.ndarray | None = None  # (its rows, patterns), while it is a steady mains fault
    leftover: float | None = None  # the level that those patterns leave
    waves: dict[int, np.ndarray] = field(default_factory=dict)  # what they left where a wave came, by its first sample

    @property
    def level_before(self) -> float:
        return float(np.linalg.norm(self.range_before[self.rows]))


@dataclass(frozen=True)
class _Shown:
    """The samples that are being examined."""

    first: int  # counted from 1970
    counts: np.ndarray  # (rows, samples), held through any gaps
    is_clipped: np.ndarray
    jumps: list[Discontinuity]
    plane_wave: PlaneWaveTest


class ElectricalTransients:
    """Finds the transients in samples that it is shown in their order, and remembers the recent ones.

    Args:
        table: gives each row's receiver and component.
        rate_hz: of the site's grid.

    Attributes:
        delay: the samples after which it is known whether one is of a transient, however that starts.
        context: the samples that must be shown again ahead of the new ones.
    """

    def __init__(self, table: ChannelTable, rate_hz: float) -> None:
        self._table = table
        self._rate_hz = rate_hz
        self._window = max(_SHORTEST_WINDOW, round(_WINDOW_S * rate_hz))
        self.delay = 2 * self._window + max(self._window, ONSET_DELAY)
        self.context = self.delay + self._window + BEFORE
        self._transients: deque[_Transient] = deque(maxlen=_REMEMBERED)
        self._examined = 0  # the end of the samples so far
        self._nyquist = 0.5  # of the digitizer, in cycles per sample
        self.is_open = False  # whether the last transient goes on

    def examine(
        self, counts: np.ndarray, is_clipped: np.ndarray, first: int, recorded_hz: float, plane_wave: PlaneWaveTest
    ) -> None:
        """Take more samples.

        Args:
            counts: shape (rows, samples), with NaN for gaps.
            is_clipped: which are at the digitizer's limit.
            first: the number of the first, counted from 1970.
            recorded_hz: the digitizer's sampling rate. If that is not known, the grid's finds fewer of its errors.
            plane_wave: knows the tools' directions at that time.
        """
        end = first + counts.shape[-1]
        if end < self._examined:  # the clock has gone back
            self._transients.clear()
            self.is_open = False
        self._examined = end
        self._nyquist = min(recorded_hz / self._rate_hz, 1) / 2
        if counts.shape[-1] < self.context:
            return
        bridged = across_gaps(counts)
        jumps = common_discontinuities(
            bridged, np.isnan(counts), is_clipped, self._table, self._nyquist, plane_wave.needs_distant_source
        )
        self.is_open = self.is_open and self._transients[-1].end - self._window >= first
        shown = _Shown(first, bridged, is_clipped, jumps, plane_wave)
        while self.is_open or self._open_next(shown):
            self._follow(self._transients[-1], shown)
            if self.is_open:
                return

    def mask(self, first: int, length: int, rows: slice = _ALL_ROWS) -> np.ndarray:
        """Which samples (rows, length) from a first one on are of a transient. One that goes on takes the rest."""
        is_electrical = np.zeros((len(range(self._table.motion_count)[rows]), length), bool)
        for transient in self._transients:
            goes_on = self.is_open and transient is self._transients[-1]
            end = first + length if goes_on else transient.end
            if end > first:
                is_electrical[transient.rows[rows], max(transient.first - first, 0) : end - first] = True
        return is_electrical

    def has_any_from(self, first: int) -> bool:
        """Whether any sample from this one on can be of a transient."""
        return self.is_open or any(transient.end > first for transient in self._transients)

    def ground_counts(self, counts: np.ndarray, first: int, rows: slice = _ALL_ROWS) -> np.ndarray:
        """The counts (rows, samples) of some rows from a first sample on, with a gap for each transient.

        Where a wave came during a mains fault, each window holds what is left of it, after a gap of one sample.
        """
        length = counts.shape[-1]
        ground = np.where(self.mask(first, length, rows), np.nan, counts)
        for transient in self._transients:
            for start, wave in transient.waves.items():
                if first <= start <= first + length - self._window:
                    is_reached = transient.rows[rows]
                    wave_rows = (np.cumsum(transient.rows) - 1)[rows][is_reached]
                    ground[is_reached, start - first + 1 : start - first + self._window] = wave[wave_rows, 1:]
        return ground

    def _open_next(self, shown: _Shown) -> bool:
        """Whether another transient starts in these samples, after the last one."""
        counts = shown.counts
        first = shown.first
        after = max(self._transients[-1].end - first, 0) if self._transients else 0
        sharp = (jump for jump in shown.jumps if jump.index >= after - AFTER and self._is_electrical(shown, jump))
        jump = next(sharp, None)
        mains_index = self._smooth_mains_index(shown, after, jump.index if jump else counts.shape[-1])
        if mains_index is not None:
            index = mains_index
            precursor = self._window
            counts_before = counts[:, : self._window]
            is_reached = self._raised_receivers(counts_before, counts[:, index : index + 2 * self._window])
        elif jump:
            index = jump.index
            precursor = _PRECURSOR
            counts_before = counts[:, max(index - precursor - self._window, 0) : index - BEFORE // 2]
            counts_before = counts_before[:, : self._window]
            is_reached = jump.is_reached | self._raised_receivers(counts_before, counts[:, index:][:, : self._window])
        else:
            return False

        start = first + index - precursor
        range_before = np.ptp(counts_before, axis=1)
        if self._transients and self._transients[-1].end > start - self._window:  # these samples hold the last one
            range_before = np.minimum(range_before, self._transients[-1].range_before)
        self._transients.append(_Transient(start, first + index, self._table.to_rows(is_reached), range_before))
        self.is_open = True
        return True

    def _is_electrical(self, shown: _Shown, jump: Discontinuity) -> bool:
        """Whether a discontinuity starts a transient."""
        rows = self._table.to_rows(jump.is_reached)
        if not (jump.growth > _LEAST_GROWTH and self._makes_level(shown.counts[rows], jump.index)):
            return False
        if jump.is_unfiltered:
            return True
        is_sharp = jump.growth > _LEAST_CLIPPED_GROWTH or not first_cycles(shown.is_clipped, jump.index).any()
        return not shown.plane_wave.could_be_wave(first_cycles(shown.counts, jump.index), jump.is_reached, is_sharp)

    def _makes_level(self, counts: np.ndarray, index: int) -> bool:
        """Whether a discontinuity accounts for the signal after it, and is not a small one on top of a wave."""
        window = counts[:, index - AFTER // 2 :][:, : self._window]
        return level(window[:, : 3 * AFTER // 2]) > _LEAST_JUMP_SHARE * level(window) or _is_common_pulses(window)

    def _raised_receivers(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        is_raised = np.ptp(after, axis=1) > _RAISED * np.ptp(before, axis=1)
        return self._table.receiver_maximum(is_raised)

    def _smooth_mains_index(self, shown: _Shown, start: int, stop: int) -> int | None:
        """Where, between two indices, the mains' frequency first rises with no moveout, and in no wave's pattern."""
        counts = shown.counts
        before = counts[:, : self._window]
        least_level = _LEAST_MAINS_RISE * level(before)
        for index in range(max(start, self._window), stop - 2 * self._window + 1, self._window // 2):
            window = counts[:, index : index + 2 * self._window]
            if level(window) <= least_level:
                continue
            if not (self._is_growing_mains(window) or self._is_switched_on(counts, index)):
                continue
            is_reached = self._raised_receivers(before, window)
            is_shared = is_reached.sum() >= FEWEST_RECEIVERS
            if is_shared and not shown.plane_wave.could_be_wave(window, is_reached, is_sharp=False):
                return index
        return None

    def _is_switched_on(self, counts: np.ndarray, index: int) -> bool:
        """Whether steady mains have started in the window before an index, at one instant but with any phases."""
        around = counts[:, index - self._window : index + self._window]
        after = counts[:, index : index + 2 * self._window]
        was_quiet = _LEAST_MAINS_RISE * level(around[:, : self._window // 4]) < level(after)
        if not (was_quiet and mains_share(after, self._rate_hz) > _COMMON_SHARE):
            return False
        return common_share(around, waveforms=2) > _SWITCHED_ON_SHARE

    def _is_growing_mains(self, counts: np.ndarray) -> bool:
        is_mains = mains_share(counts, self._rate_hz, is_growing=True) > _COMMON_SHARE
        return is_mains and common_share(counts) > _COMMON_SHARE

    def _follow(self, transient: _Transient, shown: _Shown) -> None:
        """Lengthen a transient window by window, until it ends or the samples do."""
        while (index := transient.end - shown.first) + self._window + ONSET_DELAY <= shown.counts.shape[-1]:
            two_windows = slice(max(index - self._window, 0), index + self._window)
            self._spread(transient, shown.counts[:, two_windows])
            counts = shown.counts[transient.rows]
            inside = [jump for jump in shown.jumps if index - AFTER <= jump.index < two_windows.stop]
            is_first = not transient.highest_level
            has_jump = (
                is_first or transient.is_saturated or any(self._makes_level(counts, jump.index) for jump in inside)
            )
            is_clipped = shown.is_clipped[transient.rows, two_windows]
            if not self._goes_on(transient, counts[:, two_windows], has_jump, is_clipped):
                self.is_open = False
                return
            transient.end += self._window

    def _spread(self, transient: _Transient, two_windows: np.ndarray) -> None:
        """Take in the receivers that only a later pulse reaches."""
        if transient.mains_patterns is not None or transient.waves:
            return
        is_raised = self._raised_receivers(two_windows[:, :BEFORE], two_windows)
        is_raised &= ~self._table.receiver_maximum(transient.rows)
        rows = self._table.to_rows(is_raised)
        if is_raised.sum() >= FEWEST_RECEIVERS and _is_common_pulses(two_windows[rows]):
            transient.rows |= rows
            return
        pulses = SharedPulses(two_windows[transient.rows])
        for receiver in np.flatnonzero(is_raised).tolist():
            its_rows = self._table.motion_rows(receiver)
            transient.rows[its_rows] = pulses.are_in(two_windows[its_rows])

    def _goes_on(self, transient: _Transient, two_windows: np.ndarray, has_jump: bool, is_clipped: np.ndarray) -> bool:
        """Whether the next window is of a transient too.

        Args:
            transient: it is brought up to date.
            two_windows: the samples of its rows in that window, and in the one before.
            has_jump: whether a discontinuity lies in it.
            is_clipped: which of these samples are at the digitizer's limit, which hides how the level changes.
        """
        window = two_windows[:, -self._window :]
        now = level(window)
        oscillation = level(detrended(window))
        is_too_long = transient.end - transient.first > _LONGEST_S * self._rate_hz
        is_still = now <= _ENDED * transient.level_before
        # No geophone holds an offset. The counts will come back from the limit with another jump.
        is_held = is_clipped[:, -self._window :].all(axis=1) | (np.ptp(window, axis=1) == 0)  # long runs become gaps
        transient.is_saturated = is_still and bool(is_held.mean() > 1 / 2)
        has_jump |= transient.is_saturated
        if is_too_long or (is_still and not has_jump):
            return False

        has_sign = has_jump or self._is_mains(transient, window, two_windows)
        has_sign = has_sign or is_unfiltered(window, self._nyquist) or _is_common_pulses(two_windows)
        least_oscillation = max(_SMOOTH_SHARE * now, _ENDED * transient.level_before)
        has_decayed = oscillation <= max(_RINGING_DECAY * transient.oscillation, least_oscillation)
        is_obscured = is_clipped.any() or sharpness(window) > LEAST_SHARPNESS  # so that growth need not be a wave's
        may_grow = is_obscured and now <= _MOST_OVER_HIGHEST * transient.highest_level
        has_grown = now > _MOST_GROWTH * transient.least_level

        transient.oscillation = oscillation
        transient.highest_level = max(transient.highest_level, now, TINY_POWER)
        transient.undecided = 0 if has_sign or has_decayed else transient.undecided + 1
        transient.least_level = now if has_sign or has_grown else min(now, transient.least_level)
        if has_jump:  # which may lie at the window's end, so that its peak is in the next
            transient.least_level = transient.highest_level
        is_wave = (has_grown and not may_grow) or transient.undecided > _MOST_UNDECIDED
        return has_sign or not is_wave

    def _is_mains(self, transient: _Transient, window: np.ndarray, two_windows: np.ndarray) -> bool:
        """Whether a mains fault goes on. Its pattern over the channels is steady, so a wave can be told from it."""
        patterns = transient.mains_patterns
        if patterns is not None and mains_share(patterns.T @ two_windows, self._rate_hz) > _COMMON_SHARE:
            left = centred(window - patterns @ (patterns.T @ window))
            if transient.leftover is not None and level(left) > _WAVE_OVER_LEFTOVER * transient.leftover:
                transient.waves[transient.end] = left
                return True
            transient.leftover = min(level(left), transient.leftover or np.inf)
        elif mains_share(two_windows, self._rate_hz) <= _COMMON_SHARE:
            transient.mains_patterns = None
            transient.leftover = None
            transient.waves.pop(transient.end - self._window, None)  # the fault's own end leaves something too
            return self._is_growing_mains(two_windows)

        patterns, _, _ = np.linalg.svd(centred(two_windows), full_matrices=False)
        transient.mains_patterns = patterns[:, : min(_MAINS_PATTERNS, len(window) // _CHANNELS_PER_PATTERN)]
        return True
