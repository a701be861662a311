"""What is read off the ground's motion in time: its peak velocity, and the amplitudes that give local magnitude."""

import numpy as np

from edge.processing.magnitude.local import local_magnitude, wood_anderson
from edge.processing.magnitude.spectral import Plateau
from edge.processing.magnitude.waves import BELOW_BAND, Waves
from edge.processing.waveforms.ground import high_pass
from edge.site.site import Site
from edge.site.velocity import S

_BELOW_CORNER = 20.0  # what lies so many times below the corner frequency adds little to a peak, but drift
_LEAST_SNR = 2.0  # of a Wood-Anderson peak, over the peak before the event
_PEAK_SHARE = 1 / 3  # of the S window, which holds the peak; asking for all would leave out the far stations
_COMPONENTS = {"horizontal": slice(0, 2), "vertical": slice(2, 3)}


def _lowest_useful_hz(waves: Waves, plateau: Plateau) -> float:
    """Well below the corner frequency, but not so far below the clear band that noise could make the peak."""
    clear_hz = plateau.band_hz[0]
    wanted_hz = plateau.corner_hz / _BELOW_CORNER
    return float(np.clip(wanted_hz, clear_hz / waves.room_below, clear_hz / BELOW_BAND))


class Peaks:
    """The peak velocity and the local magnitude of one event.

    Args:
        waves: its ground motion.
        plateau: its spectrum, which says how low in frequency the peaks may be read.
        as_bound: whether to read what clipped too. That is only believed down to the bound's own frequency.
        disturbed: the receivers on which a gap ahead of the S wave would make a false peak.
    """

    def __init__(self, waves: Waves, plateau: Plateau, as_bound: bool, disturbed: np.ndarray) -> None:
        self._waves = waves
        low_hz = waves.low_hz if as_bound else _lowest_useful_hz(waves, plateau)
        self._filter = high_pass(waves.motion.frequency_hz, low_hz)
        clipped = (waves.clipped.any(axis=1) & waves.during).any(axis=1)
        self._usable = ~disturbed if as_bound else ~(disturbed | clipped)

    def velocity_m_s(self, receivers: np.ndarray) -> float:
        """The greatest length of the velocity vector on some receivers. Those that clipped count only in a bound."""
        speed = np.linalg.norm(self._waves.motion.through(self._filter), axis=1)
        return float(speed[self._waves.during & (self._usable & receivers)[:, None]].max(initial=0))

    def local_magnitude(self, site: Site, axes: np.ndarray, position_m: np.ndarray) -> float | None:
        """Of an event at a position. `axes` (receivers, 3, 3) turn each tool to east, north and up."""
        waves, scale = self._waves, site.settings.local_magnitude
        seismograph = wood_anderson(waves.motion.frequency_hz, scale.gain)
        record_mm = waves.motion.through(self._filter * seismograph)
        whole = waves.channels.all(axis=1)
        record_mm[whole] = axes[whole] @ record_mm[whole]  # so that a tilted tool gives level motion

        peak_mm = (np.abs(record_mm) * waves.during[:, None]).max(axis=-1)
        noise_mm = np.abs(record_mm[..., waves.quiet]).max(axis=-1)
        recorded = self._usable & waves.whole(S, _PEAK_SHARE)
        clear = waves.channels & recorded[:, None] & (peak_mm > _LEAST_SNR * noise_mm)
        amplitude_mm = np.where(clear, peak_mm, np.nan)[:, _COMPONENTS[scale.components]]
        return local_magnitude(scale, site.receivers.names, site.receivers.position_m - position_m, amplitude_mm)
