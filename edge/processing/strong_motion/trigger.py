"""Every tick, on every receiver's raw samples: has the ground begun to shake strongly, or harder than before?"""

from collections import deque
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from edge.numerics import median
from edge.processing.strong_motion.transients import LASTING, crawls, lasting, without_common_jumps
from edge.processing.waveforms.ground import GroundMotion, high_pass
from edge.processing.waveforms.samples import (
    Recall,
    Samples,
    recall_samples,
    recall_stretches,
    recall_swings,
    without_gaps,
)
from edge.site.instruments import SensorLog, Sensors
from edge.site.response import Response
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

FEWEST_RECEIVERS = 3  # a knock, or a tool that slips, shakes only one
_SHARE = 0.3  # of the working receivers, that a wave must reach strongly
# Swings are half of a tick's range. That of plain noise is about three times its RMS.
_STANDS_OUT = 2.0  # times the usual swing, for `LASTING` samples
_LEAST_STRONG, _STRONG_UNCALIBRATED = 6.0, 30.0  # times the usual swing
_RISE = 2.5  # times the swing just before
_QUIET_SHARE, _REMEMBERED_TICKS = 0.2, 120  # the usual swing is that quantile of so many ticks
_LULL_CYCLES, _LULL_TICKS = 3.0, 2  # of the bottom of the band, or ticks: a shorter lull does not end the shaking
_CONTEXT_CYCLES = 12  # of the top of the band, that are read ahead of a tick
_MOST_OVER_THIRD = 10.0  # a receiver counts as at most so many times the third loudest
_LOWEST_HZ = 1.0  # down to which ground velocity is restored
_MOST_BELOW_BAND = 30.0  # or to the bottom of the band over this, if that is higher
_RINGING_CYCLES = 2.0  # of that frequency, beyond the samples' own length
_LEAST_SNR = 3.0
_SETTLING_NS = 3 * NS // 2


@dataclass(frozen=True)
class TriggerOnset:
    """Strong motion on one receiver, well above what came just before it."""

    receiver: int
    time_ns: int  # when it reached half of its peak
    swing_m_s: float | None  # as the sensor gives it in the middle of the band; None with no response
    period_s: float


@dataclass(frozen=True)
class TriggerResult:
    """What the trigger found in one tick."""

    onsets: list[TriggerOnset]  # those that enough receivers now share to be a wave
    is_calm: bool  # whether most channels were near their noise


@dataclass(frozen=True)
class Peak:
    """The largest ground velocity on any receiver in a span of time."""

    receiver: int
    pgv_m_s: float | None
    clipped: bool


def crossing_s(site: Site) -> float:
    """The longest that a wave takes from the first receiver that it reaches to the last."""
    places_m = site.receivers.position_m
    shear_m_s = site.model.speed_m_s[S, site.model.layer_at(places_m[:, 2])]
    return float(np.linalg.norm(np.ptp(places_m, axis=0)) / np.median(shear_m_s))


class StrongMotionTrigger:
    """Motion is strong if it reaches `strong_m_s` and stands well out of the noise."""

    def __init__(self, site: Site, recall: Recall, sensors: SensorLog, strong_m_s: float) -> None:
        self._site, self._recall, self._sensors, self._strong_m_s = site, recall, sensors, strong_m_s
        (low_hz, high_hz), places_m = site.settings.signal.band_hz, site.receivers.position_m
        self._middle_hz = np.array([np.sqrt(low_hz * high_hz)])
        self._context_ns = round(_CONTEXT_CYCLES / high_hz * NS)
        self._parts = max(int(low_hz * TICK_NS / NS), 1)  # of a tick, that each hold a cycle of the slowest noise
        self._shear_m_s = site.model.speed_m_s[S, site.model.layer_at(places_m[:, 2])]
        self.crossing_ns = round(crossing_s(site) * NS) + TICK_NS
        self._swings = np.full((3 * len(places_m), _REMEMBERED_TICKS), np.inf)  # in counts
        lull_ticks = max(_LULL_TICKS, round(_LULL_CYCLES / low_hz * NS / TICK_NS))
        self._lately: deque[np.ndarray] = deque(maxlen=lull_ticks)  # each receiver's swing, over its strong level
        self._before = np.zeros(len(places_m))  # likewise: what a rise must exceed
        self._recent: dict[int, TriggerOnset] = {}  # by receiver, its last within the time that a wave takes to cross
        self._unconfirmed: list[TriggerOnset] = []
        self._gains: tuple[Sensors, np.ndarray] | None = None

    def look(self, end_ns: int) -> TriggerResult:
        """The rises that the tick which ends at `end_ns` shows to belong to a wave."""
        start_ns = end_ns - TICK_NS - self._context_ns
        swing, usual = self._note_swings(start_ns, end_ns)
        working = (usual > 0) & (swing > 0)
        is_calm = not working.any() or bool(median(swing[working] / usual[working]) < _STANDS_OUT)
        gain = self._gain(end_ns)
        strong = np.where(
            np.isfinite(gain), np.maximum(self._strong_m_s * gain, _LEAST_STRONG * usual), _STRONG_UNCALIBRATED * usual
        )
        strong[strong == 0] = np.inf
        loud = self._mended(np.flatnonzero(swing > strong).tolist(), start_ns, end_ns)
        level, found = np.minimum(swing / strong, 1), {}
        for row, samples in without_common_jumps(loud).items():
            motion = np.abs(samples.counts - np.median(samples.counts))
            is_wave = lasting(motion) > _STANDS_OUT * usual[row]
            level[row] = np.ptp(samples.counts) / 2 / strong[row] if is_wave else 0
            found[row] = samples
        level = level.reshape(-1, 3)
        onsets = []
        for receiver in self._risen(level.max(axis=1)).tolist():
            row = 3 * receiver + int(level[receiver].argmax())
            onsets.append(_onset(receiver, found[row], gain[row]))
        confirmed = self._confirmed(onsets, end_ns, int(working.reshape(-1, 3).any(axis=1).sum()))
        return TriggerResult(confirmed, is_calm)

    def _gain(self, time_ns: int) -> np.ndarray:
        """Each channel's counts per m/s in the middle of the band; infinite where that is not known."""
        sensors = self._sensors.at(time_ns)
        if self._gains is None or self._gains[0] is not sensors:
            self._gains = sensors, np.abs(sensors.gain(self._middle_hz)).reshape(-1)
        return self._gains[1]

    def _mended(self, rows: list[int], start_ns: int, end_ns: int) -> dict[int, Samples]:
        recalled = {row: its for row in rows if (its := recall_samples(self._recall, row, start_ns, end_ns))}
        return {row: mended for row, its in recalled.items() if (mended := without_gaps(its))}

    def _note_swings(self, start_ns: int, end_ns: int) -> tuple[np.ndarray, np.ndarray]:
        """This tick's swing on each channel, and the usual one before it; zero where there is none."""
        swing = recall_swings(self._recall, len(self._swings), start_ns, end_ns)
        counts = np.isfinite(self._swings).sum(axis=1, keepdims=True)
        usual = np.take_along_axis(np.sort(self._swings, axis=1), (_QUIET_SHARE * counts).astype(int), axis=1)[:, 0]
        self._swings = np.column_stack([self._swings[:, 1:], np.where(swing > 0, swing, np.inf)])
        for row in np.flatnonzero(np.isinf(usual) & (swing > 0)).tolist():  # with no past, its quietest part must do
            samples = recall_samples(self._recall, row, start_ns, end_ns)
            assert samples
            # A channel may begin late in the tick, and a part that holds less than a cycle would seem too quiet.
            share_of_tick = (len(samples.counts) + 1) / samples.rate_hz * NS / TICK_NS
            whole_parts = min(int(share_of_tick * self._parts), self._parts)
            if not whole_parts:
                self._swings[row, -1] = np.inf
            parts = np.array_split(np.nan_to_num(samples.counts), max(whole_parts, 1))
            usual[row] = min((np.ptp(part) for part in parts if part.size and np.ptp(part) > 0), default=swing[row])
        return swing, np.where(np.isfinite(usual), usual, 0)

    def _risen(self, level: np.ndarray) -> np.ndarray:
        """The receivers whose `level` is strong, and well above both their last rise and their recent past."""
        risen = (level > 1) & (level > _RISE * self._before)
        self._lately.append(level)
        self._before = np.where(risen, level, np.minimum(self._before, np.max(self._lately, axis=0)))
        return np.flatnonzero(risen)

    def _confirmed(self, onsets: list[TriggerOnset], end_ns: int, working: int) -> list[TriggerOnset]:
        """Rises wait until enough receivers share them, at a speed that rock allows."""
        since_ns = end_ns - TICK_NS - self.crossing_ns
        self._recent = {r: onset for r, onset in self._recent.items() if since_ns < onset.time_ns <= end_ns}
        self._recent |= {onset.receiver: onset for onset in onsets}
        self._unconfirmed = [onset for onset in self._unconfirmed if since_ns < onset.time_ns <= end_ns] + onsets
        reached = sorted(self._recent)
        swings = sorted(onset.swing_m_s or 0 for onset in self._recent.values())
        urgent = bool(swings) and swings[-1] > min(self._site.settings.traffic_light.pgv_limits_m_s, default=np.inf) / 2
        if not onsets or len(reached) < max(FEWEST_RECEIVERS, 0 if urgent else _SHARE * working):
            return []
        confirmed, self._unconfirmed = self._unconfirmed, []
        onset_s = np.array([(self._recent[receiver].time_ns - end_ns) / NS for receiver in reached])
        if crawls(self._site.receivers.position_m[reached], onset_s, self._shear_m_s[reached]):
            return []
        most = _MOST_OVER_THIRD * swings[-FEWEST_RECEIVERS] or np.inf
        return [replace(onset, swing_m_s=onset.swing_m_s and min(onset.swing_m_s, most)) for onset in confirmed]

    def interrupted(self, receivers: list[int], start_ns: int, end_ns: int, now_ns: int) -> bool:
        """Whether on a third or more of some receivers a gap begins in a span of time, and has ended by `now_ns`."""

        def has_gap(row: int) -> bool:
            stretches = recall_stretches(self._recall, row, start_ns, now_ns)
            return len(stretches) > 1 and stretches[0].time_ns(len(stretches[0].counts)) < end_ns

        cut = [any(has_gap(3 * receiver + component) for component in range(3)) for receiver in receivers]
        return bool(np.mean(cut) >= 1 / 3)

    def peak(self, receivers: list[int], start_ns: int, end_ns: int) -> Peak:
        """On some receivers, three or more, with each instrument's response taken out."""
        rows = [3 * receiver + component for receiver in receivers for component in range(3)]
        by_row = [recall_stretches(self._recall, row, start_ns - _SETTLING_NS, end_ns) for row in rows]
        peaks, clipped = np.zeros(len(receivers)), False
        for stretches in zip_longest(*by_row):  # each channel's first, then each one's second, and so on
            channels = without_common_jumps({row: its for row, its in zip(rows, stretches, strict=True) if its})
            peaks = np.maximum(peaks, self._peaks(receivers, channels, start_ns, end_ns))
            clipped |= any(np.count_nonzero(samples.clipped()) >= LASTING for samples in channels.values())
        peaks = np.minimum(peaks, _MOST_OVER_THIRD * np.sort(peaks)[-min(FEWEST_RECEIVERS, len(peaks))] or np.inf)
        return Peak(receivers[int(peaks.argmax())], float(peaks.max()) or None, clipped)

    def _peaks(self, receivers: list[int], channels: dict[int, Samples], start_ns: int, end_ns: int) -> list[float]:
        """Each receiver's, in one stretch without a gap of each of its `channels`, which are by row."""
        responses, gain = self._sensors.at(end_ns).responses, self._gain(end_ns)
        power: dict[int, list[np.ndarray]] = {receiver: [] for receiver in receivers}
        for row, samples in channels.items():
            if not (response := responses[row]):
                continue
            # Just after a gap the filters have not settled, and taking out the response would make a false peak.
            if samples.start_ns > start_ns - _SETTLING_NS // 2:
                velocity = _as_recorded(samples, start_ns) / gain[row]
            else:
                velocity = self._velocity(samples, response, start_ns)
            if velocity.size:
                power[row // 3].append(velocity**2)
        return [_vector_peak(power[receiver]) for receiver in receivers]

    def _velocity(self, samples: Samples, response: Response, start_ns: int) -> np.ndarray:
        """From `start_ns` on, down to the lowest frequency at which the restored noise stays well under it."""
        motion = GroundMotion(samples.counts, samples.rate_hz, _RINGING_CYCLES / _LOWEST_HZ)
        motion.remove(np.where(motion.frequency_hz >= response.lowest_hz, response.at(motion.frequency_hz), np.inf))
        first = samples.index(start_ns)
        band_low_hz = self._site.settings.signal.band_hz[0]
        for low_hz in np.geomspace(min(max(_LOWEST_HZ, band_low_hz / _MOST_BELOW_BAND), band_low_hz), band_low_hz, 3):
            velocity = motion.through(high_pass(motion.frequency_hz, low_hz))
            if np.abs(velocity[first:]).max(initial=0) > _LEAST_SNR * np.abs(velocity[: first // 2]).max(initial=0):
                break
        return velocity[first:]


def _as_recorded(samples: Samples, start_ns: int) -> np.ndarray:
    """The counts from `start_ns` on, about the middle of their swing. Their peak is the least that the wave had."""
    counts = samples.counts[samples.index(start_ns) :]
    return counts - (counts.max() + counts.min()) / 2 if counts.size else counts


def _vector_peak(powers: list[np.ndarray]) -> float:
    """Of a receiver's components, which end together."""
    if not powers:
        return 0.0
    length = min(map(len, powers))
    return float(np.sqrt(max(np.sum([power[-length:] for power in powers], axis=0).max(), *map(np.max, powers))))


def _onset(receiver: int, samples: Samples, counts_per_m_s: float) -> TriggerOnset:
    motion = samples.counts - np.median(samples.counts[: max(len(samples.counts) // 8, 1)])
    onset = int(np.argmax(np.abs(motion) >= np.abs(motion).max() / 2))
    radians_per_sample = np.sqrt(np.square(np.diff(motion)).sum() / np.square(motion).sum())
    swing_m_s = float(np.ptp(motion) / 2 / counts_per_m_s) or None
    return TriggerOnset(
        receiver, samples.time_ns(onset), swing_m_s, float(2 * np.pi / radians_per_sample / samples.rate_hz)
    )
