"""An event's ground velocity, cut into noise, P and S windows of one length."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, median
from edge.processing.magnitude.spectral import MIN_CYCLES, Windows
from edge.processing.waveforms.clipping import with_restored_peaks
from edge.processing.waveforms.ground import (
    GroundMotion,
    across_gaps,
    demeaned_between_gaps,
    high_pass,
    with_start_at_rest,
)
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import P, S

LEAD_WINDOWS = 2  # that are read ahead of P
BELOW_BAND = 3.0  # peaks are read down to the signal's lowest frequency over this factor
_FAR_BELOW_BAND = 30.0  # and over this one at most, for a strong event
_RINGING_S = 4.0  # of the lowest frequencies that are restored, after a gap cuts a wave
_RINGING_CYCLES = 2.5  # of a high-pass corner, after which a step has died away
_NOISE_PEAK_TO_PEAK = 6.0  # over its RMS
_MAX_NOISE_SHARE = 0.1  # of a peak
_MIN_NOISE_RECORDED = 0.5  # of the noise window
_FAR_ABOVE_NOISE = 300.0  # an event's peak-to-peak amplitude over the noise's RMS, from which drift cannot matter


@dataclass(frozen=True)
class Located:
    """What magnitudes need of a located event. Arrays of shape (2, receivers) are for P and S."""

    position_m: np.ndarray
    covariance_m2: np.ndarray
    travel_s: np.ndarray  # (2, receivers)
    arrival_samples: np.ndarray  # (2, receivers), network samples in the traces
    is_picked: np.ndarray  # (2, receivers)
    is_edge: bool  # it may lie outside the search volume


def _raw_counts(traces: Traces, starts: np.ndarray, length: int) -> np.ndarray:
    """Raw samples (receivers, 3, length) from each receiver's own start, with NaN outside the traces."""
    index = starts[:, None] + np.arange(length)
    is_held = (index >= 0) & (index < traces.raw.shape[-1])
    return np.where(is_held[:, None], cut(traces.raw, starts, length), np.nan)


class Waves:
    """Ground velocity on every receiver, from two windows ahead of its P to the end of its S window.

    The first of those two lets the filters settle, and the second measures the noise.

    Args:
        traces: hold the event.
        starts: where the P and the S windows (2, receivers) begin in the raw samples.
        length: of a window, in grid samples.
        low_hz: a high-pass corner, if one is wanted above that which the window's length sets.
        reads_gaps: whether waves that a gap cuts are to be read. They can give only a lower bound.
    """

    def __init__(
        self, traces: Traces, starts: np.ndarray, length: int, low_hz: float = 0.0, reads_gaps: bool = False
    ) -> None:
        self.length = length
        self.rate_hz = traces.grid_hz
        self.lead = LEAD_WINDOWS * length
        first_samples = starts[P] - self.lead
        self.starts = starts - first_samples
        span = int(self.starts.max()) + length

        self.is_measuring = traces.is_measuring  # (receivers, 3): the channels that are used
        counts = _raw_counts(traces, first_samples, span)
        self._is_missing = np.isnan(counts) & self.is_measuring[..., None]
        self.is_clipped = cut(traces.clipped, first_samples, span) & self.is_measuring[..., None]
        self.is_event = self._event_mask(span)
        self.counts = with_restored_peaks(counts, self.is_clipped)
        if reads_gaps:
            self.counts = demeaned_between_gaps(self.counts)

        peak_to_peak = np.nan_to_num(np.fmax.reduce(counts, axis=-1) - np.fmin.reduce(counts, axis=-1))
        channel_snr = peak_to_peak[self.is_measuring] / traces.noise[self.is_measuring]
        self._peak_to_peak_snr = float(median(channel_snr))
        self.low_hz = max(low_hz, MIN_CYCLES * traces.grid_hz / length)

        event_counts = cut(traces.raw, starts[P], span - self.lead)
        has_gap = np.isnan(event_counts)[self.is_measuring].any()
        tapered = with_start_at_rest(across_gaps(self.counts), self.lead)
        self.motion = GroundMotion(tapered, traces.grid_hz, _RINGING_S if has_gap else self._ringing_s(span))
        counts_per_m_s = traces.sensors.gain(self.motion.frequency_hz)
        self.motion.remove(np.where(self.is_measuring[..., None], counts_per_m_s, np.inf))

        self.highest_hz = float(median(traces.sensors.highest_hz[self.is_measuring]))
        self.velocity = self.motion.through(high_pass(self.motion.frequency_hz, self.low_hz))

    def _ringing_s(self, span: int) -> float:
        """For how much longer than `span` samples the lowest filter rings, if they end in a wave."""
        ringing_s = _RINGING_CYCLES * self.max_below_band / self.low_hz
        return float(np.clip(ringing_s - span / self.rate_hz, 0, _RINGING_S))

    def _event_mask(self, span: int) -> np.ndarray:
        """A mask (receivers, span) from the start of the P window to the end of the S window.

        It ends early where a gap cuts the S wave, since removing the response would make that step into a peak.
        """
        samples = np.arange(span)
        s_start = self.starts[S, :, None]
        is_in_windows = (samples >= self.lead) & (samples < s_start + self.length)
        is_gap_in_s = self._is_missing.any(axis=1) & (samples >= s_start)
        is_cut_off = np.logical_or.accumulate(is_gap_in_s, axis=1)
        return is_in_windows & ~is_cut_off

    @property
    def noise_window(self) -> slice:
        """The samples that measure the noise."""
        return slice(self.lead - self.length, self.lead)

    @property
    def max_below_band(self) -> float:
        """How many times below the signal's lowest frequency peaks may be read. It grows with the event's strength."""
        max_noise_gain = _MAX_NOISE_SHARE * self._peak_to_peak_snr / _NOISE_PEAK_TO_PEAK
        # Removing a geophone's response amplifies with the square of the period.
        return float(np.clip(np.sqrt(max_noise_gain), BELOW_BAND, _FAR_BELOW_BAND))

    @property
    def p_over_s(self) -> float:
        """The ratio of the peaks of P and S, on a typical receiver."""
        s_minus_p = int(median(self.starts[S] - self.starts[P]))
        length = min(max(s_minus_p, 1), self.length)
        p_peak = np.abs(cut(self.velocity, self.starts[P], length)).max(axis=(1, 2))
        s_peak = np.abs(cut(self.velocity, self.starts[S], length)).max(axis=(1, 2))
        return float(median(p_peak) / (median(s_peak) + TINY))

    def is_complete(self, phase: int, share: float = 1.0) -> np.ndarray:
        """The receivers that recorded all of a phase's window, or its first `share`."""
        is_missing = cut(self._is_missing, self.starts[phase], round(share * self.length))
        return np.any(self.is_measuring, axis=1) & ~is_missing.any(axis=(1, 2))

    def is_unclipped(self, phase: int) -> np.ndarray:
        """The receivers that recorded all of a phase's window with no clipping."""
        is_clipped = cut(self.is_clipped, self.starts[phase], self.length)
        return self.is_complete(phase) & ~is_clipped.any(axis=(1, 2))

    def windows(self, phase: int, is_usable: np.ndarray, band_hz: tuple[float, float]) -> Windows:
        """One phase's windows and the noise's.

        Args:
            phase: P or S.
            is_usable: the receivers to measure.
            band_hz: they are measured up to its top, or to that of the sensors' range if that is lower. The windows'
                length sets the lowest frequency, which may lie below it.
        """
        is_missing_noise = self._is_missing[..., self.noise_window][self.is_measuring]
        noise_recorded = 1 - float(is_missing_noise.mean())
        lowest_hz = MIN_CYCLES * self.rate_hz / self.length
        # A record that starts just ahead of the event shows little of the noise. Nothing is then measured below
        # the site's band, where drift could pass for a large event.
        if noise_recorded < _MIN_NOISE_RECORDED and self._peak_to_peak_snr < _FAR_ABOVE_NOISE:
            lowest_hz = max(lowest_hz, band_hz[0])
        noise_scale = np.sqrt(max(noise_recorded, _MIN_NOISE_RECORDED))
        return Windows(
            phase=phase,
            signal=cut(self.velocity, self.starts[phase], self.length),
            noise=self.velocity[..., self.noise_window] / noise_scale,
            is_usable=is_usable,
            is_measuring=self.is_measuring,
            rate_hz=self.rate_hz,
            low_hz=self.low_hz,
            band_hz=(lowest_hz, min(band_hz[1], self.highest_hz)),
        )
