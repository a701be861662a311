"""Magnitudes of small events whose waves overlap others', relative to those of the events just before them.

A spectrum needs a window of several cycles, and as much noise ahead of P. Another event in the noise window leaves no
magnitude, and a larger one in the signal's window lends its own. The first cycles suffer far less. Below the corner
frequency their amplitude grows with the moment, and falls with the distance.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import Event, Size
from edge.processing.detection.classification.coda import PULSE
from edge.processing.detection.swarm import small_mw
from edge.processing.location.observed_event import EventWaveforms
from edge.processing.magnitude.source import MW_PER_LN_MOMENT
from edge.processing.waveforms.traces import cut
from edge.site.site import Site
from firmware_bridge.frames import NS

_REFERENCES = 16  # events, at most
_LONGEST_AGE_NS = 10 * NS  # of a reference
_SIGMA_MW = 0.2  # the scatter of stress drops and of attenuation, as it bears on the first cycles
_CONTAMINATED_MW = 2 * _SIGMA_MW  # above the relative magnitude, from which a spectrum holds another event's waves
_CLEAR_SNR_DB = 12.0  # of the best pick; the amplitude of a fainter event is partly that of the noise
_UNFIT_FLAGS = {"clipped", "edge", "gap", "lower_bound"}


@dataclass(frozen=True)
class _Reference:
    """An event whose spectrum gave a magnitude."""

    time_ns: int
    offset_mw: float  # that magnitude, less the term of its amplitude and distance


def _with_magnitude(event: Event, relative_mw: float, peak_m_s: np.ndarray) -> Event:
    size = Size(relative_mw, corner_hz=None, pgv_m_s=float(peak_m_s.max()), sigma_mw=_SIGMA_MW)
    return replace(event, size=size, flags=tuple(sorted({*event.flags, "relative_mw"})))


class RelativeMagnitudes:
    """Takes the events of the continuous search in turn. It gives no magnitude that lies near a threshold."""

    def __init__(self, site: Site) -> None:
        self._receivers_m = site.receivers.position_m
        self._middle_hz = np.sqrt([np.prod(site.settings.signal.band_hz)])
        self._small_mw = small_mw(site)
        self._references: deque[_Reference] = deque(maxlen=_REFERENCES)

    def corrected(self, event: Event, waveforms: EventWaveforms, is_swarm: bool) -> Event:
        """An event, with a relative magnitude if other events' waves have spoilt its spectrum.

        Args:
            event: as it was characterised.
            waveforms: its traces and its arrivals.
            is_swarm: whether events come so fast that a later one may lie in its window.
        """
        is_clear = max(pick.snr_db or 0 for pick in event.picks) >= _CLEAR_SNR_DB
        if not is_clear or _UNFIT_FLAGS & set(event.flags) or not waveforms.traces.is_measuring.any():
            return event
        peak_m_s = self._peak_m_s(waveforms)
        relative_mw = self._relative_mw(event, peak_m_s)
        if event.size:
            self._references.append(_Reference(event.time_ns, event.size.mw - self._amplitude_mw(event, peak_m_s)))
        if relative_mw is None:
            return event

        if event.size:
            is_better = is_swarm and relative_mw + _CONTAMINATED_MW < event.size.mw < self._small_mw
        else:
            is_better = relative_mw < self._small_mw
        return _with_magnitude(event, relative_mw, peak_m_s) if is_better else event

    def from_peaks(self, event: Event, peak_m_s: np.ndarray) -> Event | None:
        """An event whose waves have been separated from others', with a relative magnitude if there are references.

        Args:
            event: as it was located.
            peak_m_s: each receiver's peak velocity in the band; zero where it is not measured.

        Returns:
            None if it may lie near a threshold. Its motion is then strong, and is left to the trigger.
        """
        relative_mw = self._relative_mw(event, peak_m_s) if peak_m_s.any() else None
        if relative_mw is None:
            return event
        return _with_magnitude(event, relative_mw, peak_m_s) if relative_mw < self._small_mw else None

    def _amplitude_mw(self, event: Event, peak_m_s: np.ndarray) -> float:
        """The term of a magnitude that depends on amplitude and distance."""
        distance_m = np.linalg.norm(self._receivers_m - np.array(event.position_m), axis=1)
        return float(MW_PER_LN_MOMENT * np.log(np.median((peak_m_s * distance_m)[peak_m_s > 0])))

    def _relative_mw(self, event: Event, peak_m_s: np.ndarray) -> float | None:
        """None with no recent reference."""
        offsets_mw = [one.offset_mw for one in self._references if event.time_ns - one.time_ns < _LONGEST_AGE_NS]
        return self._amplitude_mw(event, peak_m_s) + float(np.median(offsets_mw)) if offsets_mw else None

    def _peak_m_s(self, waveforms: EventWaveforms) -> np.ndarray:
        """Each receiver's peak velocity in the band, in the first cycles of either phase; zero with no response."""
        traces = waveforms.traces
        gain = np.abs(traces.sensors.gain(self._middle_hz))
        starts = np.rint(waveforms.arrival_samples).astype(int)
        velocity_m_s = np.stack([cut(traces.filtered, start, PULSE) / gain for start in starts])
        return np.linalg.norm(velocity_m_s, axis=2).max(axis=(0, -1))
