"""The ground velocity of strong motion, and the watch for the light's thresholds of it."""

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from edge.processing.strong_motion.transients import wave_amplitude
from edge.processing.strong_motion.trigger_settings import TriggerSettings
from edge.processing.waveforms.electrical.plane_wave import PlaneWaveTest
from edge.processing.waveforms.electrical.transients import ElectricalTransients
from edge.processing.waveforms.ground import across_gaps
from edge.processing.waveforms.peak_velocity import (
    LEAD_CYCLES,
    RecordedCounts,
    lowest_frequency_hz,
    most_m_s_per_count,
    peak_velocities,
    without_outliers,
)
from edge.processing.waveforms.samples import Recall, Samples
from edge.site import band
from edge.site.array import Array
from edge.site.instruments import SensorLog
from edge.site.orientation import tool_axes
from edge.site.sensors import Sensors
from edge.site.site import Site
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.alignment.render import render_all
from firmware_bridge.frames import NS

_RECEIVERS_AT_ONCE = 400  # that are measured together, which bounds the memory of a long window


@dataclass(frozen=True)
class Measured:
    """The ground's motion in a time window, without electrical transients."""

    start_ns: int
    end_ns: int
    pgv_m_s: np.ndarray  # (receivers,); NaN where nothing could be measured
    amplitude: np.ndarray  # (rows,) in counts; zero on one that has no wave above its noise
    is_clipped: bool
    has_transient: bool
    has_wave_under_mains: bool  # which gives no onset


class VelocityMeter:
    """Measures ground velocity in the remembered frames.

    Args:
        site: gives the receivers and the band.
        recall: gives the raw frames of each row.
        sensors: the table of channels, and their responses.
        settings: say what is a wave.

    Attributes:
        transients: the electrical ones that `find_transients` has found.
        delay_ns: for so long it is not known whether a sample is of a transient, and it is not measured.
        quiet_noise: each row's noise amplitude with the ground at rest; zero if it has none.
    """

    def __init__(self, site: Site, recall: Recall, sensors: SensorLog, settings: TriggerSettings) -> None:
        self._site = site
        self._array = Array.of_site(site)
        self._recall = recall
        self._sensors = sensors
        self._settings = settings
        self._band_hz = site.settings.signal.band_hz
        self._lowest_hz = lowest_frequency_hz(self._band_hz)
        self._most_gain: tuple[Sensors, np.ndarray] | None = None
        self.grid_hz = band.grid_rate_hz(self._band_hz)
        self.transients = ElectricalTransients(sensors.table, self.grid_hz)
        self.delay_ns = self.transients.delay * NS // self.grid_hz
        self.quiet_noise = np.zeros(sensors.table.motion_count)

    def note_noise(self, noise: np.ndarray) -> None:
        """Take each row's noise amplitude in a tick. Long shaking raises that, but the quiet noise follows slowly."""
        risen = np.minimum(noise, self._settings.quiet_noise_growth * self.quiet_noise)
        self.quiet_noise = np.where(self.quiet_noise > 0, risen, noise)

    def find_transients(self, start_ns: int, end_ns: int) -> None:
        """Look for electrical transients in a time window. Windows must come in their order."""
        first = self._on_grid(start_ns) - self.transients.context
        rows = self._sensors.table.motion_count
        end = self._on_grid(end_ns)
        span_ns = first * NS // self.grid_hz, end * NS // self.grid_hz
        counts, is_clipped = self._rendered(slice(0, rows), span_ns, first, end - first)
        rates_hz = (frame.rate_hz for row in range(rows) for frame in self._recall(row, start_ns, end_ns))
        axes, is_oriented = tool_axes(self._array, self._sensors.channels, self._sensors.at(end_ns))
        plane_wave = PlaneWaveTest(self._site, self._sensors.table, self.grid_hz, axes, is_oriented)
        self.transients.examine(counts, is_clipped, first, next(rates_hz, self.grid_hz), plane_wave)

    def has_transient(self, row: int, samples: Samples) -> bool:
        """Whether an electrical transient lies among a row's samples."""
        first = self._on_grid(samples.start_ns)
        if not self.transients.has_any_from(first):
            return False
        end = self._on_grid(samples.time_ns(len(samples.counts)))
        return bool(self.transients.mask(first, end - first, slice(row, row + 1)).any())

    def without_transients(self, row: int, samples: Samples) -> Samples:
        """A row's samples, which hold their value through each electrical transient."""
        first = self._on_grid(samples.start_ns)
        positions = (np.arange(len(samples.counts)) * self.grid_hz / samples.rate_hz).astype(int)
        is_electrical = self.transients.mask(first, positions[-1] + 1, slice(row, row + 1))[0, positions]
        return replace(samples, counts=across_gaps(np.where(is_electrical, np.nan, samples.counts)))

    def stands_out(self, amplitude: np.ndarray) -> np.ndarray:
        """Which rows' amplitudes are clearly no noise. With its low frequencies restored, noise may seem large."""
        return amplitude > self._settings.least_strong_ratio * self.quiet_noise

    def most_m_s_per_count(self, time_ns: int) -> np.ndarray:
        """The most velocity that one count of each row can stand for; zero on one with no response."""
        sensors = self._sensors.at(time_ns)
        if self._most_gain is None or self._most_gain[0] is not sensors:
            responses = [channel.response for channel in sensors.channels[: sensors.table.motion_count]]
            gains = {one: most_m_s_per_count(one, self._lowest_hz, self._band_hz[1]) for one in set(responses) if one}
            self._most_gain = (sensors, np.array([gains[one] if one else 0 for one in responses]))
        return self._most_gain[1]

    def measure(self, start_ns: int, now_ns: int) -> Measured:
        """Every receiver, from a time until `delay_ns` ahead of the last sample."""
        table = self._sensors.table
        first_receivers = np.arange(_RECEIVERS_AT_ONCE, len(table.receiver_names), _RECEIVERS_AT_ONCE)
        first_rows = table.receiver[: table.motion_count].searchsorted(first_receivers)
        bounds = sorted({0, *first_rows.tolist(), table.motion_count})
        parts = [self._measure_rows(slice(*ends), start_ns, now_ns) for ends in pairwise(bounds)]
        return replace(
            parts[0],
            pgv_m_s=np.fmax.reduce([part.pgv_m_s for part in parts]),
            amplitude=np.concatenate([part.amplitude for part in parts]),
            is_clipped=any(part.is_clipped for part in parts),
            has_transient=any(part.has_transient for part in parts),
            has_wave_under_mains=any(part.has_wave_under_mains for part in parts),
        )

    def _rendered(self, rows: slice, span_ns: tuple[int, int], first: int, length: int) -> tuple[np.ndarray, ...]:
        """As `render_all`, from the samples that some rows have in a span of time."""
        frames = [self._recall(row, *span_ns) for row in range(rows.start, rows.stop)]
        return render_all(frames, first, length, self.grid_hz, span_ns)

    def _measure_rows(self, rows: slice, start_ns: int, now_ns: int) -> Measured:
        """As `measure`, for the rows of some receivers. The amplitudes are those of these rows alone."""
        end_ns = now_ns - self.delay_ns
        start_ns = min(start_ns, end_ns - TICK_NS)
        lead = round(LEAD_CYCLES / self._lowest_hz * self.grid_hz)
        first = self._on_grid(start_ns) - lead
        length = self._on_grid(end_ns) - first
        span_ns = first * NS // self.grid_hz - self.delay_ns, now_ns  # with a margin for the interpolation
        counts, is_clipped = self._rendered(rows, span_ns, first, length)
        is_electrical = self.transients.mask(first, length, rows)
        ground = self.transients.ground_counts(counts, first, rows)
        is_clipped &= ~is_electrical

        quiet_noise = self.quiet_noise[rows]
        noise = np.where(quiet_noise > 0, quiet_noise, np.inf)
        recorded = RecordedCounts(ground, is_clipped, self.grid_hz, self._sensors.at(now_ns), noise, rows.start)
        pgv_m_s = peak_velocities(recorded, np.arange(length) >= lead, self._band_hz, self._lowest_hz)
        amplitude = wave_amplitude(across_gaps(ground[:, lead:]), quiet_noise, self._settings)
        longest_clipping = np.count_nonzero(is_clipped[:, lead:], axis=1).max(initial=0)
        has_clipped = longest_clipping >= self._settings.transients.least_duration_samples
        return Measured(
            start_ns=start_ns,
            end_ns=end_ns,
            pgv_m_s=pgv_m_s,
            amplitude=amplitude,
            is_clipped=bool(has_clipped),
            has_transient=bool(is_electrical[:, lead:].any()),
            has_wave_under_mains=bool((is_electrical & ~np.isnan(ground))[:, lead:].any()),
        )

    def _on_grid(self, time_ns: int) -> int:
        """The grid sample of a time, counted from 1970."""
        return time_ns * self.grid_hz // NS


class ThresholdWatch:
    """Measures every tick whose counts could amount to a threshold of ground velocity.

    So a threshold needs no sudden onset, and holds for a wave of any speed, and for one that grows slowly.

    Args:
        site: gives the receivers and the thresholds.
        meter: measures the ticks.
        sensors: the table of channels.
        crossing_ns: the time in which an S wave crosses the array.
        settings: say what is a wave.

    Attributes:
        recent_m_s: the highest velocity in the recent ticks; zero if the last one was not measured.
    """

    def __init__(
        self, site: Site, meter: VelocityMeter, sensors: SensorLog, crossing_ns: int, settings: TriggerSettings
    ) -> None:
        self._position_m = site.receivers.position_m
        self._limits_m_s = site.settings.traffic_light.pgv_limits_m_s
        self._meter = meter
        self._table = sensors.table
        self._settings = settings
        self._memory_ns = round(settings.slowest_crossings * crossing_ns)
        self._last_amplitude = np.zeros(sensors.table.motion_count)
        self._ticks: deque[tuple[Measured, np.ndarray]] = deque()  # each with the peaks of its shaken receivers
        self._reported_m_s = 0.0  # the highest threshold that has been reached lately
        self._reported_ns = 0
        self.recent_m_s = 0.0

    def is_due(self, amplitude: np.ndarray, end_ns: int) -> bool:
        """Whether a tick must be measured, given each row's amplitude in it. Every tick must be asked about."""
        self.recent_m_s = 0.0
        if not self._limits_m_s:
            return False
        while self._ticks and not end_ns - self._memory_ns < self._ticks[0][0].end_ns < end_ns:
            self._ticks.popleft()
        if not 0 <= end_ns - self._reported_ns < self._settings.renewal_s * NS:
            self._reported_m_s = 0.0

        recent = np.maximum(amplitude, self._last_amplitude)  # a tick is measured a little late
        self._last_amplitude = amplitude
        most_m_s = self._settings.peak_over_amplitude * recent * self._meter.most_m_s_per_count(end_ns)
        could_reach = self._meter.stands_out(recent) & (most_m_s >= min(self._limits_m_s))
        awaits_others = self.peaks_m_s(0).max() >= self._next_limit_m_s
        return bool(could_reach.any() or awaits_others)

    def newly_reached(self, end_ns: int) -> list[tuple[int, Measured]]:
        """Measure a tick. Gives the most shaken receivers with their ticks, if a higher threshold is now reached."""
        measured = self._meter.measure(end_ns, end_ns)
        is_shaken = self._table.receiver_maximum(measured.amplitude > 0)
        self._ticks.append((measured, np.where(is_shaken, np.nan_to_num(measured.pgv_m_s), 0)))

        by_tick_m_s = np.array([peaks_m_s for _, peaks_m_s in self._ticks])
        peaks_m_s = without_outliers(by_tick_m_s.max(axis=0), self._position_m)
        amplitude = np.max([tick.amplitude for tick, _ in self._ticks], axis=0)
        stands_out = self._table.receiver_maximum(self._meter.stands_out(amplitude))
        self.recent_m_s = float(peaks_m_s.max(where=stands_out, initial=0))
        has_reached = stands_out & (peaks_m_s >= self._next_limit_m_s)
        if not has_reached.any():
            return []

        self._reported_m_s = max(limit for limit in self._limits_m_s if limit <= self.recent_m_s)
        self._reported_ns = end_ns
        count = max(self._settings.fewest_receivers, np.count_nonzero(has_reached))
        receivers = [receiver for receiver in np.argsort(-peaks_m_s)[:count].tolist() if peaks_m_s[receiver]]
        return [(receiver, self._ticks[int(by_tick_m_s[:, receiver].argmax())][0]) for receiver in receivers]

    def peaks_m_s(self, start_ns: int) -> np.ndarray:
        """Each receiver's peak in the recent ticks that were measured, and that end after a time; or else zero."""
        after = [peaks_m_s for tick, peaks_m_s in self._ticks if tick.end_ns > start_ns]
        return np.max([np.zeros(len(self._position_m)), *after], axis=0)

    @property
    def _next_limit_m_s(self) -> float:
        return min((limit for limit in self._limits_m_s if limit > self._reported_m_s), default=np.inf)
