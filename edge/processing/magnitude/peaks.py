"""Measurements in the time domain: peak ground velocity, and the amplitudes that give local magnitude."""

import numpy as np

from edge.processing.magnitude.local import local_magnitude, wood_anderson
from edge.processing.magnitude.spectral import SourceSpectrum
from edge.processing.magnitude.waves import BELOW_BAND, Waves
from edge.processing.waveforms.clipping import main_frequency
from edge.processing.waveforms.ground import across_gaps, high_pass
from edge.processing.waveforms.peak_velocity import (
    LEAD_CYCLES,
    RecordedCounts,
    lowest_frequency_hz,
    peak_velocities,
    without_outliers,
)
from edge.processing.waveforms.traces import Traces
from edge.site.site import Site
from edge.site.velocity import P, S

_BELOW_CORNER = 20.0  # what lies so many times below the corner frequency adds only drift to a peak
_BELOW_DOMINANT = 30.0  # likewise, below the dominant frequency of the counts, which a geophone raises
MOST_NOISE = 10.0  # the amplitude of a channel's raw noise with its drift, over its RMS in the band
_MIN_SNR = 2.0  # of a Wood-Anderson peak, over the peak before the event
_PEAK_SHARE = 1 / 3  # of the S window, which holds the peak; asking for all of it would leave out the far stations
_COMPONENTS = {"horizontal": slice(0, 2), "vertical": slice(2, 3)}


def event_velocity_m_s(site: Site, traces: Traces, starts: np.ndarray, length: int) -> float:
    """An event's peak ground velocity at any receiver, measured as that of strong motion is.

    Args:
        site: gives the band and the receivers.
        traces: hold the event.
        starts: where the P and the S windows (2, receivers) begin in the raw samples.
        length: of the S window.
    """
    table = traces.sensors.table
    band_hz = site.settings.signal.band_hz
    first = max(int(starts.min()), 0)
    end = min(int(starts.max()) + length, traces.raw.shape[-1])
    if end <= first:
        return 0.0
    waves = across_gaps(traces.raw[..., first:end][traces.is_measuring])
    dominant_hz = main_frequency(waves) * traces.grid_hz
    lowest_hz = max(min(dominant_hz / _BELOW_DOMINANT, band_hz[0] / BELOW_BAND), lowest_frequency_hz(band_hz))

    window = slice(max(first - round(LEAD_CYCLES / lowest_hz * traces.grid_hz), 0), end)
    counts = np.where(traces.is_measuring[..., None], traces.raw[..., window], np.nan)
    is_clipped = traces.clipped[..., window]
    noise = MOST_NOISE * table.by_row(traces.noise)
    recorded = RecordedCounts(table.by_row(counts), table.by_row(is_clipped), traces.grid_hz, traces.sensors, noise)
    samples = np.arange(window.start, end)
    is_read = (samples >= starts[P, :, None]) & (samples < starts[S, :, None] + length)
    peaks_m_s = peak_velocities(recorded, is_read, band_hz, lowest_hz)
    return float(without_outliers(peaks_m_s, site.receivers.position_m).max())


def _high_pass_corner_hz(waves: Waves, spectrum: SourceSpectrum) -> float:
    """Well below the source's corner frequency, but not so far below the signal's band that noise makes the peak."""
    lowest_signal_hz = spectrum.band_hz[0]
    wanted_hz = spectrum.corner_hz / _BELOW_CORNER
    return float(np.clip(wanted_hz, lowest_signal_hz / waves.max_below_band, lowest_signal_hz / BELOW_BAND))


class WoodAndersonPeaks:
    """The local magnitude of one event.

    Args:
        waves: its ground motion.
        spectrum: its source spectrum, which says how low in frequency the peaks may be read.
        is_bound: whether to read clipped receivers too. They are read only down to the lower bound's own frequency.
        is_disturbed: the receivers on which a gap ahead of the S wave would make a false peak.
    """

    def __init__(self, waves: Waves, spectrum: SourceSpectrum, is_bound: bool, is_disturbed: np.ndarray) -> None:
        self._waves = waves
        if is_bound:
            low_hz = waves.low_hz
            self._is_usable = ~is_disturbed
        else:
            low_hz = _high_pass_corner_hz(waves, spectrum)
            is_clipped = (waves.is_clipped.any(axis=1) & waves.is_event).any(axis=1)
            self._is_usable = ~(is_disturbed | is_clipped)
        self._filter = high_pass(waves.motion.frequency_hz, low_hz)

    def local_magnitude(self, site: Site, axes: np.ndarray, position_m: np.ndarray) -> float | None:
        """None if no amplitude stands above the noise.

        Args:
            site: gives the scale and the receivers.
            axes: (receivers, 3, 3) turn each tool's components to east, north and up.
            position_m: the hypocentre.
        """
        waves = self._waves
        scale = site.settings.local_magnitude
        seismograph = wood_anderson(waves.motion.frequency_hz, scale.gain)
        record_mm = waves.motion.through(self._filter * seismograph)
        has_three = waves.is_measuring.all(axis=1)
        record_mm[has_three] = axes[has_three] @ record_mm[has_three]  # so that a tilted tool gives horizontal motion

        peak_mm = (np.abs(record_mm) * waves.is_event[:, None]).max(axis=-1)
        noise_mm = np.abs(record_mm[..., waves.noise_window]).max(axis=-1)
        is_recorded = self._is_usable & waves.is_complete(S, _PEAK_SHARE)
        is_above_noise = peak_mm > _MIN_SNR * noise_mm
        is_read = waves.is_measuring & is_recorded[:, None] & is_above_noise
        amplitude_mm = np.where(is_read, peak_mm, np.nan)[:, _COMPONENTS[scale.components]]
        return local_magnitude(scale, site.receivers.names, site.receivers.position_m - position_m, amplitude_mm)
