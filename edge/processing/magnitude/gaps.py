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

_UNFINISHED = 16  # grid samples at the end of a history, which resampling may leave empty
_EDGE = 32  # grid samples on either side of a gap, which show whether it cut a wave
_SHAKING = 8.0  # times the noise's RMS
_AS_LOUD_AS_S = 0.25  # of the event's peak; a coda that is so loud beside a gap may be that of a hidden S wave
_CODA_TRAVELTIMES = 2.0  # after the S window, in which such a gap is looked for
_ONSET_GROWTH = 2.0  # in peak amplitude, by which a true S wave exceeds what lies between a gap and it


class Gaps:
    """The gaps around one event. Masks are by receiver, and times are in grid samples.

    Args:
        traces: the history that holds the event.
        event: its picks and traveltimes.
        starts: where the P and the S windows (2, receivers) begin.
        length: of the S window that holds the direct wave.
    """

    def __init__(self, traces: Traces, event: Located, starts: np.ndarray, length: int) -> None:
        self.starts = starts
        self.length = length
        self._traces = traces
        self._s_travel = event.travel_s[S] * traces.grid_hz
        self._lag = np.maximum(starts[S] - starts[P], 1)
        self._single_phase = is_single_phase(event.picked)
        self._outside = event.outside
        self._time = np.arange(traces.raw.shape[-1])
        self._missing = (np.isnan(traces.raw) & (traces.noise > 0)[..., None]).any(axis=1)  # (receivers, samples)
        self._missing[:, -_UNFINISHED:] = False
        self._lead = LEAD_WINDOWS * length

    def _between(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """A mask (receivers, samples) from each receiver's `first` sample up to its `last`."""
        return (self._time >= first[:, None]) & (self._time < last[:, None])

    @cached_property
    def _amplitude(self) -> np.ndarray:
        """Over the noise (receivers, samples), on the loudest channel."""
        in_band = np.abs(self._traces.filtered * self._traces.gain).max(axis=1)
        return np.repeat(in_band, band.DECIMATION, axis=1)

    def _peak(self, mask: np.ndarray) -> np.ndarray:
        return np.max(self._amplitude, axis=1, where=mask, initial=0)

    @cached_property
    def _event_peak(self) -> np.ndarray:
        return self._peak(self._between(self.starts[P], self.starts[S] + self.length))

    def _gaps_in(self, mask: np.ndarray) -> np.ndarray:
        """The missing samples in a mask. The start of a recording is no gap."""
        return self._missing & ~np.logical_and.accumulate(self._missing, axis=1) & mask

    def _beside_gaps(self, mask: np.ndarray) -> np.ndarray:
        """The peak beside those gaps that reach into a mask."""
        gaps = self._gaps_in(mask)
        if not gaps.any():
            return np.zeros(len(gaps))
        return self._peak(running_max(gaps.astype(np.float32), _EDGE) > 0)

    def disturbed(self, phase: int, lead: int) -> np.ndarray:
        """Where a gap lies between P and a phase's window, or cuts an earlier wave within `lead` samples of P."""
        if not self._missing.any():
            return np.zeros(len(self._missing), bool)
        p_start = self.starts[P]
        ahead_of_phase = (self._missing & self._between(p_start, self.starts[phase])).any(axis=1)
        return ahead_of_phase | (self._beside_gaps(self._between(p_start - lead, p_start)) > _SHAKING)

    @cached_property
    def _later_gaps(self) -> np.ndarray:
        """A mask (receivers, samples) of those in the S window, and of those after it that may hide the true S.

        These lie in a loud coda. Outside the volume, where a conversion may pass for S, any gap after a clear wave may.
        """
        s_end = self.starts[S] + self.length
        coda = self._between(s_end, s_end + _CODA_TRAVELTIMES * self._s_travel)
        is_loud = self._beside_gaps(coda) > np.maximum(_SHAKING, _AS_LOUD_AS_S * self._event_peak)
        suspect = self._between(self.starts[S], s_end) | (coda & is_loud[:, None])
        if self._outside:
            backwards = self._missing[:, ::-1].copy()
            backwards[:, :_UNFINISHED] = True
            in_data = ~np.logical_and.accumulate(backwards, axis=1)[:, ::-1]  # the end of a recording is no gap
            suspect |= (self._time >= s_end[:, None]) & in_data & (self._event_peak > _SHAKING)[:, None]
        return self._missing & suspect

    @cached_property
    def lost(self) -> np.ndarray:
        """Where a gap has cost some of the event's waves, or may have."""
        if not self._missing.any():
            return np.zeros(len(self._missing), bool)
        lost = self.disturbed(S, self._lead) | self._later_gaps.any(axis=1)
        if self._single_phase:  # a clear wave with no partner may be the S of a P in any earlier gap
            earlier_gaps = self._gaps_in(self._time < self.starts[P, :, None])
            lost |= earlier_gaps.any(axis=1) & (self._event_peak > _SHAKING)
        return lost

    @property
    def further_share(self) -> float:
        """By what share of its distance the source may lie beyond its location.

        Distance is in proportion to the S-P time. The true P may have come in a gap ahead of the picked one, and the
        true S in a gap after it. One phase alone sets no limit.
        """
        if self._single_phase:
            return np.inf
        p_start, s_start = self.starts
        earlier_gaps = self._missing & self._between(p_start - self._lead, p_start)
        earlier_p = np.where(earlier_gaps.any(axis=1), p_start - earlier_gaps.argmax(axis=1), 0)
        later_s = np.maximum(np.max(self._time * self._later_gaps, axis=1) - s_start, 0)
        return float(median(((earlier_p + later_s) / self._lag)[self.lost]))

    @property
    def nearest_share(self) -> float:
        """The least distance that the waves allow, over that of the location.

        The true S may have come as soon as the first gap after P began, unless the picked one rises well above what
        lies between the last gap and it.
        """
        if self._single_phase:
            return 0.0
        p_start, s_start = self.starts
        gaps = self._missing & self._between(p_start, s_start)
        first_missing = np.where(gaps.any(axis=1), gaps.argmax(axis=1), s_start)
        last_missing = np.max(self._time * gaps, axis=1)
        ahead_of_s = self._peak(self._between(last_missing, s_start))
        s_peak = self._peak(self._between(s_start, s_start + self.length))
        s_is_onset = (s_start - last_missing > _EDGE) & (s_peak > _ONSET_GROWTH * ahead_of_s)
        shares = np.where(s_is_onset, 1, (first_missing - p_start) / self._lag)
        return float(np.clip(median(shares[self.lost]), 0, 1))
