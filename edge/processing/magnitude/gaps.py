"""What gaps in the recording have taken from an event's waves.

A gap does harm in three ways. It hides energy, so the event seems smaller. It hides an onset, so a coda wave is picked
in its place, and the distance is wrong. And a wave that breaks off makes a step, which becomes a large pulse when the
sensor's response is taken out.
"""

from functools import cached_property

import numpy as np

from edge.numerics import median, running_max
from edge.processing.location.observations import is_single_phase
from edge.processing.magnitude.waves import LEAD_WINDOWS, Located
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.velocity import P, S

_RESAMPLING_TAIL = 16  # grid samples at the end of a history, which resampling may leave empty
_GAP_MARGIN = 32  # grid samples on either side of a gap, which show whether it cut a wave
_CLEAR_SNR = 8.0  # times the noise's RMS
_HIDDEN_S_SHARE = 0.25  # of the event's peak; a coda that is so strong beside a gap may be that of a hidden S wave
_CODA_TRAVELTIMES = 2.0  # after the S window, in which such a gap is looked for
_ONSET_GROWTH = 2.0  # in peak amplitude, by which a true S wave exceeds what lies between a gap and it


class Gaps:
    """The gaps around one event. Masks are by receiver, and times are in grid samples.

    Args:
        traces: hold the event.
        event: its picks and traveltimes.
        starts: where the P and the S windows (2, receivers) begin.
        length: of the S window that holds the direct wave.
    """

    def __init__(self, traces: Traces, event: Located, starts: np.ndarray, length: int) -> None:
        self.starts = starts
        self.length = length
        self._traces = traces
        self._s_travel = event.travel_s[S] * traces.grid_hz
        self._s_minus_p = np.maximum(starts[S] - starts[P], 1)
        self._is_single_phase = is_single_phase(event.is_picked)
        self._is_edge = event.is_edge
        self._samples = np.arange(traces.raw.shape[-1])
        # `Traces.present` will not do: it has half the rate, and shows only the gaps that all channels share.
        is_alive = traces.noise > 0
        self._is_missing = (np.isnan(traces.raw) & is_alive[..., None]).any(axis=1)  # (receivers, samples)
        self._is_missing[:, -_RESAMPLING_TAIL:] = False
        self._has_gaps = bool(self._is_missing.any())
        self._lead = LEAD_WINDOWS * length

    def _between(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """A mask (receivers, samples) from each receiver's `first` sample up to its `last`."""
        return (self._samples >= first[:, None]) & (self._samples < last[:, None])

    @cached_property
    def _amplitude(self) -> np.ndarray:
        """The amplitude over the noise (receivers, samples), on the strongest channel."""
        in_band = np.abs(self._traces.filtered * self._traces.gain).max(axis=1)
        return np.repeat(in_band, band.DECIMATION, axis=1)

    def _peak(self, mask: np.ndarray) -> np.ndarray:
        return np.max(self._amplitude, axis=1, where=mask, initial=0)

    @cached_property
    def _event_peak(self) -> np.ndarray:
        return self._peak(self._between(self.starts[P], self.starts[S] + self.length))

    def _gaps_in(self, mask: np.ndarray) -> np.ndarray:
        """The missing samples in a mask. The start of a recording is no gap."""
        is_before_recording = np.logical_and.accumulate(self._is_missing, axis=1)
        return self._is_missing & ~is_before_recording & mask

    def _beside_gaps(self, mask: np.ndarray) -> np.ndarray:
        """The peak beside those gaps that reach into a mask."""
        is_gap = self._gaps_in(mask)
        if not is_gap.any():
            return np.zeros(len(is_gap))
        is_beside_gap = running_max(is_gap.astype(np.float32), _GAP_MARGIN) > 0
        return self._peak(is_beside_gap)

    def is_disturbed(self, phase: int, lead: int) -> np.ndarray:
        """Where a gap lies between P and a phase's window, or cuts an earlier wave within `lead` samples of P."""
        if not self._has_gaps:
            return np.zeros(len(self._is_missing), bool)
        p_start = self.starts[P]
        is_ahead_of_phase = self._between(p_start, self.starts[phase])
        has_gap_ahead = (self._is_missing & is_ahead_of_phase).any(axis=1)
        is_ahead_of_p = self._between(p_start - lead, p_start)
        has_cut_wave = self._beside_gaps(is_ahead_of_p) > _CLEAR_SNR
        return has_gap_ahead | has_cut_wave

    @cached_property
    def _later_gaps(self) -> np.ndarray:
        """A mask (receivers, samples) of those in the S window, and of those after it that may hide the true S.

        These lie in a strong coda. Outside the volume a conversion may pass for S, so any gap after a clear wave may.
        """
        s_end = self.starts[S] + self.length
        is_coda = self._between(s_end, s_end + _CODA_TRAVELTIMES * self._s_travel)
        strong_amplitude = np.maximum(_CLEAR_SNR, _HIDDEN_S_SHARE * self._event_peak)
        is_strong = self._beside_gaps(is_coda) > strong_amplitude
        is_suspect = self._between(self.starts[S], s_end) | (is_coda & is_strong[:, None])
        if self._is_edge:
            is_missing_backwards = self._is_missing[:, ::-1].copy()
            is_missing_backwards[:, :_RESAMPLING_TAIL] = True
            is_after_recording = np.logical_and.accumulate(is_missing_backwards, axis=1)[:, ::-1]  # which is no gap
            is_after_s = self._samples >= s_end[:, None]
            has_clear_wave = self._event_peak > _CLEAR_SNR
            is_suspect |= is_after_s & ~is_after_recording & has_clear_wave[:, None]
        return self._is_missing & is_suspect

    @cached_property
    def is_lost(self) -> np.ndarray:
        """Where a gap has cost some of the event's waves, or may have."""
        if not self._has_gaps:
            return np.zeros(len(self._is_missing), bool)
        is_lost = self.is_disturbed(S, self._lead) | self._later_gaps.any(axis=1)
        if self._is_single_phase:  # a clear wave with no partner may be the S of a P in any earlier gap
            is_earlier_gap = self._gaps_in(self._samples < self.starts[P, :, None])
            is_lost |= is_earlier_gap.any(axis=1) & (self._event_peak > _CLEAR_SNR)
        return is_lost

    @property
    def further_share(self) -> float:
        """By what share of its distance the source may lie beyond its location.

        Distance is in proportion to the S-P time. The true P may have come in a gap ahead of the picked one, and the
        true S in a gap after it. One phase alone sets no limit.
        """
        if self._is_single_phase:
            return np.inf
        p_start, s_start = self.starts
        is_earlier_gap = self._is_missing & self._between(p_start - self._lead, p_start)
        earlier_p = np.where(is_earlier_gap.any(axis=1), p_start - is_earlier_gap.argmax(axis=1), 0)
        last_missing = np.max(self._samples * self._later_gaps, axis=1)
        later_s = np.maximum(last_missing - s_start, 0)
        shares = (earlier_p + later_s) / self._s_minus_p
        return float(median(shares[self.is_lost]))

    @property
    def nearest_share(self) -> float:
        """The least distance that the waves allow, over that of the location.

        The true S may have come as soon as the first gap after P began, unless the picked one rises well above what
        lies between the last gap and it.
        """
        if self._is_single_phase:
            return 0.0
        p_start, s_start = self.starts
        is_gap = self._is_missing & self._between(p_start, s_start)
        first_missing = np.where(is_gap.any(axis=1), is_gap.argmax(axis=1), s_start)
        last_missing = np.max(self._samples * is_gap, axis=1)
        peak_ahead_of_s = self._peak(self._between(last_missing, s_start))
        s_peak = self._peak(self._between(s_start, s_start + self.length))
        is_clear_of_gap = s_start - last_missing > _GAP_MARGIN
        is_s_onset = is_clear_of_gap & (s_peak > _ONSET_GROWTH * peak_ahead_of_s)
        shares = np.where(is_s_onset, 1, (first_missing - p_start) / self._s_minus_p)
        return float(np.clip(median(shares[self.is_lost]), 0, 1))
