"""The strong-motion trigger. Every tick, it finds in the raw samples where strong shaking has begun or has grown.

An amplitude is half the peak-to-peak range of a channel's samples in one tick. `TriggerSettings` has the thresholds.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from edge.numerics import TINY, median
from edge.processing.strong_motion.peak_velocity import Measured, ThresholdWatch, VelocityMeter
from edge.processing.strong_motion.transients import is_tube_wave, wave_amplitude, without_common_jumps
from edge.processing.strong_motion.trigger_settings import TriggerSettings
from edge.processing.waveforms.electrical.transients import ONSET_DELAY
from edge.processing.waveforms.peak_velocity import without_outliers
from edge.processing.waveforms.samples import (
    Recall,
    Samples,
    by_length,
    recall_amplitudes,
    recall_samples,
    recall_stretches,
    recall_without_gaps,
)
from edge.site.instruments import SensorLog
from edge.site.sensors import Sensors
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

_SETTINGS = TriggerSettings()
FEWEST_RECEIVERS = _SETTINGS.fewest_receivers
_OVERLAP_CYCLES = 12  # of the top of the band, that are read ahead of a tick so that no pulse is cut in two
_BASELINE_PARTS = 8  # the first of so many parts of the samples gives the level from which an onset is measured


@dataclass(frozen=True)
class TriggerOnset:
    """Strong motion on one receiver, well above what came just before it."""

    receiver: int
    time_ns: int  # when it reached half of its peak
    swing_m_s: float | None  # its amplitude, by the gain in the middle of the band; None with no response
    period_s: float
    is_electrical: bool = False  # whether it is of an electrical transient, which is no ground motion
    is_slower_than_swarm: bool = False  # whether far more of it lies at long periods than of a swarm's own waves


@dataclass(frozen=True)
class TriggerResult:
    """What the trigger found in one tick."""

    onsets: list[TriggerOnset]  # those that enough receivers now share to be a wave
    is_calm: bool  # whether most channels were near their noise
    threshold_onsets: list[TriggerOnset]  # of the most shaken receivers, if a higher ground velocity is now reached


@dataclass(frozen=True)
class Peak:
    """The largest ground velocity on any receiver in a time window."""

    receiver: int
    pgv_m_s: float | None  # None if no channel has a response, or it is electrical
    clipped: bool
    is_electrical: bool = False  # whether all that was strong in the window is an electrical transient


def crossing_s(site: Site) -> float:
    """The longest that a wave takes from the first receiver that it reaches to the last."""
    aperture_m = np.linalg.norm(np.ptp(site.receivers.position_m, axis=0))
    return float(aperture_m / np.median(_shear_at_receivers_m_s(site)))


def _shear_at_receivers_m_s(site: Site) -> np.ndarray:
    layers = site.model.layer_at(site.receivers.position_m[:, 2])
    return site.model.speed_m_s[S, layers]


class _Amplitudes:
    """Each channel's amplitude in every tick, and its noise amplitude from the ticks before.

    Args:
        rows: the number of channels.
        recall: gives their raw frames.
        band_low_hz: the bottom of the site's band.
        settings: say how the noise is measured.
    """

    def __init__(self, rows: int, recall: Recall, band_low_hz: float, settings: TriggerSettings) -> None:
        self._recall = recall
        self._quantile = settings.noise_quantile
        self._cycles_per_tick = max(int(band_low_hz * TICK_NS / NS), 1)  # of the slowest noise in the band
        self._history = np.full((rows, settings.noise_ticks), np.inf)  # in counts; infinite where there is none

    def measure(self, start_ns: int, end_ns: int) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes in the next tick's window, and the noise amplitudes. Both are zero where there is none."""
        amplitude = recall_amplitudes(self._recall, len(self._history), start_ns, end_ns)
        measured = np.isfinite(self._history).sum(axis=1, keepdims=True)
        rank = (self._quantile * measured).astype(int)
        noise = np.take_along_axis(np.sort(self._history, axis=1), rank, axis=1)[:, 0]

        newest = np.where(amplitude > 0, amplitude, np.inf)
        is_new = np.isinf(noise) & (amplitude > 0)
        for row in np.flatnonzero(is_new).tolist():
            samples = recall_samples(self._recall, row, start_ns, end_ns)
            assert samples
            cycles = self._whole_cycles(samples)
            noise[row] = _quietest_range(samples, max(cycles, 1)) or amplitude[row]
            if not cycles:  # the channel began late in the tick, and less than a cycle would seem too quiet
                newest[row] = np.inf

        self._history = np.column_stack([self._history[:, 1:], newest])
        return amplitude, np.where(np.isfinite(noise), noise, 0)

    def usual(self, ticks: int) -> np.ndarray:
        """Each channel's median amplitude in so many ticks before the last; zero if it had none in half of them."""
        usual = np.median(self._history[:, -ticks - 1 : -1], axis=1)
        return np.where(np.isfinite(usual), usual, 0)

    def _whole_cycles(self, samples: Samples) -> int:
        share_of_tick = (len(samples.counts) + 1) / samples.rate_hz * NS / TICK_NS
        return min(int(share_of_tick * self._cycles_per_tick), self._cycles_per_tick)


def _quietest_range(samples: Samples, parts: int) -> float:
    """The noise of a channel with no past: the least range above zero among so many parts of its samples, or zero."""
    pieces = np.array_split(np.nan_to_num(samples.counts), parts)
    ranges = [np.ptp(piece) for piece in pieces if piece.size]
    return float(min((value for value in ranges if value > 0), default=0))


class _Onsets:
    """The onsets of one kind of signal, from each receiver's level in every tick.

    A level is an amplitude over that which is strong on its channel. A receiver's is that of its largest.

    Args:
        site: gives the receivers, the band and the light's thresholds.
        crossing_ns: the time within which the onsets of one wave lie.
        settings: the thresholds.
    """

    def __init__(self, site: Site, crossing_ns: int, settings: TriggerSettings) -> None:
        self._site = site
        self._crossing_ns = crossing_ns
        self._settings = settings
        self._shear_m_s = _shear_at_receivers_m_s(site)
        quiet_ticks = round(settings.quiet_cycles / site.settings.signal.band_hz[0] * NS / TICK_NS)
        self._recent_levels: deque[np.ndarray] = deque(maxlen=max(settings.least_quiet_ticks, quiet_ticks))
        self._level_before = np.zeros(len(site.receivers.names))  # what a new onset must stand above
        self._last_onsets: dict[int, TriggerOnset] = {}  # by receiver, within the crossing time
        self._unconfirmed: list[TriggerOnset] = []

    def receivers_with_onsets(self, level: np.ndarray) -> list[int]:
        """The receivers whose level is strong, and well above both their last onset and their recent past."""
        has_onset = (level > 1) & (level > self._settings.onset_ratio * self._level_before)
        self._recent_levels.append(level)
        decayed = np.minimum(self._level_before, np.max(self._recent_levels, axis=0))
        self._level_before = np.where(has_onset, level, decayed)
        return np.flatnonzero(has_onset).tolist()

    def confirmed(self, onsets: list[TriggerOnset], end_ns: int, working_receivers: int) -> list[TriggerOnset]:
        """Hold onsets until enough receivers share them, at an apparent velocity that the rock allows."""
        self._forget_old_onsets(end_ns)
        self._last_onsets |= {onset.receiver: onset for onset in onsets}
        self._unconfirmed += onsets
        amplitudes_m_s = [onset.swing_m_s or 0 for onset in self._last_onsets.values()]
        if not onsets or len(self._last_onsets) < self._receivers_needed(max(amplitudes_m_s), working_receivers):
            return []

        confirmed = self._unconfirmed
        self._unconfirmed = []
        reached = sorted(self._last_onsets)
        onset_s = np.array([(self._last_onsets[receiver].time_ns - end_ns) / NS for receiver in reached])
        position_m = self._site.receivers.position_m[reached]
        if is_tube_wave(position_m, onset_s, self._shear_m_s[reached], self._settings.transients):
            return []

        limit_m_s = self._outlier_limit(amplitudes_m_s)
        return [replace(onset, swing_m_s=onset.swing_m_s and min(onset.swing_m_s, limit_m_s)) for onset in confirmed]

    def _forget_old_onsets(self, end_ns: int) -> None:
        """Keep those that can belong to the same wave as an onset of the tick that ends at this time."""
        since_ns = end_ns - TICK_NS - self._crossing_ns

        def is_recent(onset: TriggerOnset) -> bool:
            return since_ns < onset.time_ns <= end_ns

        self._last_onsets = {onset.receiver: onset for onset in self._last_onsets.values() if is_recent(onset)}
        self._unconfirmed = [onset for onset in self._unconfirmed if is_recent(onset)]

    def _receivers_needed(self, largest_m_s: float, working_receivers: int) -> float:
        """How many receivers make a wave. Fewer are enough for one that may reach a threshold of the light."""
        settings = self._settings
        lowest_limit_m_s = min(self._site.settings.traffic_light.pgv_limits_m_s, default=np.inf)
        if largest_m_s > settings.urgent_pgv_share * lowest_limit_m_s:
            return settings.fewest_receivers
        return max(settings.fewest_receivers, settings.least_receiver_share * working_receivers)

    def _outlier_limit(self, velocities_m_s: list[float]) -> float:
        """The most that one receiver's velocity may count as; no limit if too few receivers have a response."""
        largest = sorted(velocities_m_s)[-self._settings.fewest_receivers :]
        return self._settings.outlier_ratio * largest[0] or np.inf


class StrongMotionTrigger:
    """Finds the onsets of motion that reaches a ground velocity and stands well out of the noise.

    Args:
        site: gives the receivers, the band and the light's thresholds.
        recall: gives the raw frames of each row.
        sensors: the table of channels, and their responses.
        strong_m_s: the ground velocity that is strong.
        settings: the thresholds.

    Attributes:
        crossing_ns: the time within which the onsets of one wave lie.
        delay_ns: by which the samples that it examines lag the end of a tick.
    """

    def __init__(
        self, site: Site, recall: Recall, sensors: SensorLog, strong_m_s: float, settings: TriggerSettings = _SETTINGS
    ) -> None:
        low_hz, high_hz = site.settings.signal.band_hz
        self.crossing_ns = round(crossing_s(site) * NS) + TICK_NS
        self._site = site
        self._recall = recall
        self._sensors = sensors
        self._table = sensors.table
        self._strong_m_s = strong_m_s
        self._settings = settings
        self._middle_hz = np.array([np.sqrt(low_hz * high_hz)])
        self._overlap_ns = round(_OVERLAP_CYCLES / high_hz * NS)
        self._amplitudes = _Amplitudes(self._table.motion_count, recall, low_hz, settings)
        self._gains: tuple[Sensors, np.ndarray] | None = None
        self._strong = np.full(self._table.motion_count, np.inf)  # the amplitude that is strong on each row
        self._last_strong_ns = np.zeros(len(site.receivers.names), np.int64)  # of each receiver's ground
        self._meter = VelocityMeter(site, recall, sensors, settings)
        self._watch = ThresholdWatch(site, self._meter, sensors, self.crossing_ns, settings)
        self.delay_ns = ONSET_DELAY * NS // self._meter.grid_hz
        self._ground_onsets = _Onsets(site, self.crossing_ns, settings)
        self._electrical_onsets = _Onsets(site, self.crossing_ns, settings)  # apart, so that they hide no wave's

    def look(self, end_ns: int) -> TriggerResult:
        """Examine the tick that ends at `end_ns`. Ticks must come in their order."""
        last_ns = end_ns - self.delay_ns  # of the later samples, it is not yet known whether they are electrical
        start_ns = last_ns - TICK_NS - self._overlap_ns
        amplitude, noise = self._amplitudes.measure(start_ns, last_ns)
        self._meter.note_noise(noise)
        is_working = (noise > 0) & (amplitude > 0)
        over_noise = amplitude[is_working] / noise[is_working]
        is_calm = not is_working.any() or bool(median(over_noise) < self._settings.above_noise_ratio)

        gain = self._mid_band_gain(end_ns)
        self._strong = self._strong_counts(gain, noise)
        may_reach_threshold = self._watch.is_due(amplitude, end_ns)
        if may_reach_threshold or self._meter.transients.is_open or self._is_unusual(amplitude):
            self._meter.find_transients(start_ns, end_ns)

        ground, electrical = self._strong_channels(np.flatnonzero(amplitude > self._strong).tolist(), start_ns, last_ns)
        weak_level = np.minimum(amplitude / self._strong, 1)
        working_receivers = int(np.count_nonzero(self._table.receiver_maximum(is_working)))
        onsets = []
        for tracker, channels in (self._electrical_onsets, electrical), (self._ground_onsets, ground):
            level = weak_level.copy()
            for rows, counts in by_length(channels):
                level[rows] = wave_amplitude(counts, noise[rows], self._settings) / self._strong[rows]
            receiver_level = self._table.receiver_maximum(level)
            if channels is ground:
                self._last_strong_ns[receiver_level > 1] = last_ns
            new_onsets = []
            for receiver in tracker.receivers_with_onsets(receiver_level):
                row = self._largest_row(receiver, level)
                onset = _measure_onset(receiver, channels[row], gain[row])
                new_onsets.append(replace(onset, is_electrical=channels is electrical))
            onsets += tracker.confirmed(new_onsets, last_ns, working_receivers)

        reached = self._watch.newly_reached(end_ns) if may_reach_threshold else []
        return TriggerResult(onsets, is_calm, [self._threshold_onset(receiver, tick) for receiver, tick in reached])

    @property
    def recent_pgv_m_s(self) -> float:
        """The peak ground velocity of the last seconds, if the last tick came near a threshold of it; or else zero."""
        return self._watch.recent_m_s

    def interrupted(self, receivers: list[int], start_ns: int, end_ns: int, now_ns: int) -> bool:
        """Whether a gap began in a time window, and has since ended, on a third or more of some receivers.

        Args:
            receivers: those that were shaken.
            start_ns: the window's start.
            end_ns: its end.
            now_ns: the end of the samples so far.
        """

        def has_gap(row: int) -> bool:
            stretches = recall_stretches(self._recall, row, start_ns, now_ns)
            if len(stretches) < 2:
                return False
            first = stretches[0]
            return first.time_ns(len(first.counts)) < end_ns

        is_cut = [any(map(has_gap, self._table.motion_rows(receiver))) for receiver in receivers]
        return bool(np.mean(is_cut) >= self._settings.interrupted_share)

    def peak(self, receivers: list[int], start_ns: int, end_ns: int) -> Peak:
        """The peak ground velocity at any receiver in a time window, with each instrument's response removed.

        Args:
            receivers: those that were shaken. The first is named if no velocity can be measured.
            start_ns: the window's start.
            end_ns: its end, which is that of the last tick.
        """
        measured = self._meter.measure(start_ns, end_ns)
        peaks_m_s = np.maximum(measured.pgv_m_s, self._watch.peaks_m_s(start_ns))
        peaks_m_s = without_outliers(peaks_m_s, self._site.receivers.position_m)
        stands_out = self._table.receiver_maximum(self._meter.stands_out(measured.amplitude))
        peaks_m_s = np.where(stands_out, peaks_m_s, 0)
        pgv_m_s = float(peaks_m_s.max())
        reaches_threshold = any(pgv_m_s >= limit for limit in self._site.settings.traffic_light.pgv_limits_m_s)
        was_strong = self._table.to_rows(self._last_strong_ns > start_ns) | measured.has_wave_under_mains
        shaken = np.count_nonzero(self._table.receiver_maximum(was_strong & (measured.amplitude > self._strong)))
        settings = self._settings
        has_strong_wave = shaken >= max(settings.fewest_receivers, settings.least_receiver_share * len(receivers))
        is_electrical = measured.has_transient and not (has_strong_wave or reaches_threshold)
        if is_electrical or not pgv_m_s:
            return Peak(receivers[0], None, measured.is_clipped, is_electrical)
        return Peak(int(peaks_m_s.argmax()), pgv_m_s, measured.is_clipped)

    def _is_unusual(self, amplitude: np.ndarray) -> bool:
        """Whether enough receivers are strongly shaken, and by far more than lately. In a swarm that is seldom so."""
        settings = self._settings
        if np.count_nonzero(amplitude > self._strong) < settings.fewest_receivers:
            return False
        usual = self._amplitudes.usual(settings.usual_ticks)
        is_unusual = amplitude > np.maximum(self._strong, settings.least_strong_ratio * usual)
        return bool(np.count_nonzero(self._table.receiver_maximum(is_unusual)) >= settings.fewest_receivers)

    def _largest_row(self, receiver: int, by_row: np.ndarray) -> int:
        rows = self._table.motion_rows(receiver)
        return rows[by_row[rows].argmax()]

    def _threshold_onset(self, receiver: int, tick: Measured) -> TriggerOnset:
        """The onset of a receiver in the tick of its peak. Its amplitude is the measured ground velocity."""
        row = self._largest_row(receiver, tick.amplitude)
        ground, _ = self._strong_channels([row], tick.start_ns, tick.end_ns)
        onset = _measure_onset(receiver, ground[row], np.inf)
        return replace(onset, swing_m_s=float(tick.pgv_m_s[receiver]))

    def _mid_band_gain(self, time_ns: int) -> np.ndarray:
        """Each row's counts per m/s in the middle of the band; infinite where that is not known."""
        sensors = self._sensors.at(time_ns)
        if self._gains is None or self._gains[0] is not sensors:
            gain = np.abs(sensors.gain_by_row(self._middle_hz))
            self._gains = (sensors, gain[:, 0])
        return self._gains[1]

    def _strong_counts(self, gain: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The amplitude that is strong on each row; infinite on one that has neither a response nor noise."""
        calibrated = np.maximum(self._strong_m_s * gain, self._settings.least_strong_ratio * noise)
        uncalibrated = self._settings.uncalibrated_strong_ratio * noise
        strong = np.where(np.isfinite(gain), calibrated, uncalibrated)
        strong[strong == 0] = np.inf
        return strong

    def _strong_channels(
        self, rows: list[int], start_ns: int, end_ns: int
    ) -> tuple[dict[int, Samples], dict[int, Samples]]:
        """The samples of some rows without electrical transients; and as they are, of the rows that have one.

        Gaps are interpolated. A lone spike or step is in neither, since it is no strong motion of any kind.
        """
        if not rows:
            return {}, {}
        recorded = recall_without_gaps(self._recall, rows, start_ns, end_ns)
        ground = without_common_jumps(recorded, self._table, self._settings.transients)
        electrical = {row: samples for row, samples in ground.items() if self._meter.has_transient(row, samples)}
        return ground | {row: self._meter.without_transients(row, recorded[row]) for row in electrical}, electrical


def _measure_onset(receiver: int, samples: Samples, counts_per_m_s: float) -> TriggerOnset:
    """The time, amplitude and RMS period of the motion on a receiver's largest channel."""
    baseline_length = max(len(samples.counts) // _BASELINE_PARTS, 1)
    motion = samples.counts - median(samples.counts[:baseline_length])
    size = np.abs(motion)
    half_peak_index = int(np.argmax(size >= size.max() / 2))

    difference_energy = np.square(np.diff(motion)).sum()
    radians_per_sample = np.sqrt((difference_energy + TINY) / (np.square(motion).sum() + TINY))
    period_s = float(2 * np.pi / radians_per_sample / samples.rate_hz)
    amplitude_m_s = float(np.ptp(motion) / 2 / counts_per_m_s)
    return TriggerOnset(receiver, samples.time_ns(half_peak_index), amplitude_m_s or None, period_s)
