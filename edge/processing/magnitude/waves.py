"""An event's ground motion, cut into windows of one length."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, median
from edge.processing.magnitude.spectral import LEAST_CYCLES, Windows
from edge.processing.waveforms.clipping import with_restored_peaks
from edge.processing.waveforms.ground import GroundMotion, demeaned_between_gaps, high_pass
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import P, S

BELOW_BAND, _FAR_BELOW_BAND = 3.0, 30.0  # peaks are read down to the lowest clear frequency over such a factor
LEAD_WINDOWS = 2  # ahead of P
_RINGING_S = 4.0  # of the lowest frequencies that are restored, after a gap cuts a wave
_PLAIN_NOISE_SWING = 6.0  # from trough to crest, over its RMS
_BEARABLE_NOISE = 0.1  # of a peak
_LEAST_NOISE_SEEN = 0.5  # of a window
_FAR_ABOVE_NOISE = 300.0  # times its RMS, from trough to crest


@dataclass(frozen=True)
class Located:
    """What sizing needs of an event. Arrays of shape (2, receivers) are for P and S."""

    position_m: np.ndarray
    covariance_m2: np.ndarray
    travel_s: np.ndarray
    at: np.ndarray  # the arrivals, as positions in the history
    picked: np.ndarray
    outside: bool  # of the site's volume


def _counts(traces: Traces, origins: np.ndarray, span: int) -> np.ndarray:
    """Raw samples (receivers, 3, span) from each receiver's own origin, with NaN outside the history."""
    index = origins[:, None] + np.arange(span)
    held = (index >= 0) & (index < traces.raw.shape[-1])
    return np.where(held[:, None], cut(traces.raw, origins, span), np.nan)


class Waves:
    """Ground velocity on every receiver, from two windows ahead of its P to one window after its S.

    The first of those two lets the filters settle, and the second measures the noise.

    Args:
        traces: the history that holds the event.
        starts: where the P and the S windows (2, receivers) begin in the raw samples.
        length: of a window, in grid samples.
        low_hz: a high-pass corner, if one is wanted above that which the window's length sets.
        across_gaps: whether waves that a gap cuts are to be read. They can give only a lower bound.
    """

    def __init__(
        self, traces: Traces, starts: np.ndarray, length: int, low_hz: float = 0.0, across_gaps: bool = False
    ) -> None:
        self.length = length
        self.rate_hz = traces.grid_hz
        self.before = LEAD_WINDOWS * length
        origins = starts[P] - self.before
        self.starts = starts - origins
        self.channels = traces.is_measuring  # (receivers, 3): those that are used
        span = int(self.starts.max()) + length
        counts = _counts(traces, origins, span)
        self._missing = np.isnan(counts) & self.channels[..., None]
        self.clipped = cut(traces.clipped, origins, span) & self.channels[..., None]

        self.counts = with_restored_peaks(counts, self.clipped)
        if across_gaps:
            self.counts = demeaned_between_gaps(self.counts)
        breaks_off = np.isnan(cut(traces.raw, starts[P], span - self.before))[self.channels].any()
        self.motion = GroundMotion(self.counts, traces.grid_hz, _RINGING_S if breaks_off else 0.0)
        counts_per_m_s = traces.sensors.gain(self.motion.frequency_hz)
        self.motion.remove(np.where(self.channels[..., None], counts_per_m_s, np.inf))
        self.highest_hz = float(median(traces.sensors.highest_hz[self.channels]))
        self.low_hz = max(low_hz, LEAST_CYCLES * traces.grid_hz / length)
        self.velocity = self.motion.through(high_pass(self.motion.frequency_hz, self.low_hz))

        swing = np.nan_to_num(np.fmax.reduce(counts, axis=-1) - np.fmin.reduce(counts, axis=-1))
        self._loudness = float(median(swing[self.channels] / traces.noise[self.channels]))
        self.during = self._while_shaking(span)

    def _while_shaking(self, span: int) -> np.ndarray:
        """A mask (receivers, span) from the start of the P window to the end of the S window.

        It ends early where the S wave is cut off, since taking out the response would make that step into a peak.
        """
        time = np.arange(span)
        s_start = self.starts[S, :, None]
        in_windows = (time >= self.before) & (time < s_start + self.length)
        cut_off = self._missing.any(axis=1) & (time >= s_start)
        return in_windows & ~np.logical_or.accumulate(cut_off, axis=1)

    @property
    def quiet(self) -> slice:
        """The window that measures the noise."""
        return slice(self.before - self.length, self.before)

    @property
    def room_below(self) -> float:
        """How many times below the lowest clear frequency peaks are read. The louder, the less drift matters."""
        bearable_gain = _BEARABLE_NOISE * self._loudness / _PLAIN_NOISE_SWING
        # Restoring a geophone amplifies with the square of the period.
        return float(np.clip(np.sqrt(bearable_gain), BELOW_BAND, _FAR_BELOW_BAND))

    @property
    def p_over_s(self) -> float:
        """The ratio of their peaks, on a typical receiver."""
        lag = max(int(median(self.starts[S] - self.starts[P])), 1)
        length = min(lag, self.length)
        p_peak = np.abs(cut(self.velocity, self.starts[P], length)).max(axis=(1, 2))
        s_peak = np.abs(cut(self.velocity, self.starts[S], length)).max(axis=(1, 2))
        return float(median(p_peak) / (median(s_peak) + TINY))

    def whole(self, phase: int, share: float = 1.0) -> np.ndarray:
        """The receivers that have all of a phase's window, or its first `share`."""
        missing = cut(self._missing, self.starts[phase], round(share * self.length))
        return np.any(self.channels, axis=1) & ~missing.any(axis=(1, 2))

    def unclipped(self, phase: int) -> np.ndarray:
        """Those of them on which nothing in it clipped."""
        clipped = cut(self.clipped, self.starts[phase], self.length)
        return self.whole(phase) & ~clipped.any(axis=(1, 2))

    def windows(self, phase: int, usable: np.ndarray, band_hz: tuple[float, float]) -> Windows:
        """One phase's windows and the noise's, of the `usable` receivers.

        They are measured up to the top of `band_hz`, or of the sensors' range if that is lower. Their length sets the
        lowest frequency, which may lie below `band_hz`.
        """
        noise_seen = 1 - float(self._missing[..., self.quiet][self.channels].mean())
        lowest_hz = LEAST_CYCLES * self.rate_hz / self.length
        # A record that starts just ahead of the event shows little of the noise. Nothing is then believed below
        # the site's band, where drift could pass for a large event.
        if noise_seen < _LEAST_NOISE_SEEN and self._loudness < _FAR_ABOVE_NOISE:
            lowest_hz = max(lowest_hz, band_hz[0])
        return Windows(
            phase=phase,
            loud=cut(self.velocity, self.starts[phase], self.length),
            quiet=self.velocity[..., self.quiet] / np.sqrt(max(noise_seen, _LEAST_NOISE_SEEN)),
            usable=usable,
            channels=self.channels.sum(axis=1),
            rate_hz=self.rate_hz,
            low_hz=self.low_hz,
            band_hz=(lowest_hz, min(band_hz[1], self.highest_hz)),
        )
