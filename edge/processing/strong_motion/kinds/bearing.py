"""The back-azimuth of a plane wave from far away."""

import numpy as np

from edge.numerics import TINY
from edge.processing.strong_motion.kinds.moveout import fit_plane
from edge.processing.strong_motion.kinds.waves import Waves, principal_axes
from edge.processing.strong_motion.kinds.window import MotionWindow
from edge.processing.strong_motion.reconciliation_settings import IDENTIFICATION
from edge.processing.waveforms.traces import cut
from edge.site.velocity import P
from firmware_bridge.frames import NS

_LEAST_WIDTH_WAVELENGTHS = 0.1  # of the array's lesser horizontal extent, from which it resolves a slowness
_MOST_MISFIT_SHARE = 0.1  # of the time that the wave takes over that extent
_ALIGNING_PERIODS = 4  # after the first break, in which the receivers' waveforms are aligned
_P_PERIODS = 3.0  # after the first break, in which the direct P wave gives the polarization
_LEAST_LINEARITY = 0.75  # share of the energy along one axis, on all receivers together
_STEEPNESS_RANGE = (0.35, 0.985)  # sine of that axis's plunge. A flatter one is of S, and a steeper has no azimuth.


class Bearings:
    """Gives each distant wave its back-azimuth, in whole degrees, and remembers the last earthquake's."""

    def __init__(self) -> None:
        self._first_ns = 0  # the onset of that earthquake's first wave
        self._back_azimuth_deg: float | None = None

    def of(self, window: MotionWindow, onset_ns: int) -> float | None:
        """From the moveout if the array is wide enough, and else from the P polarization. None if neither is clear.

        Only the first wave is known to be P, so later ones keep its bearing. One that moves as if it came from
        elsewhere is a second earthquake's P, or an S wave. Those cannot be told apart, so from then on there is none.
        """
        waves = Waves.of(window)
        is_later_wave = 0 < onset_ns - self._first_ns - NS < IDENTIFICATION.distant_duration_s * NS
        if not is_later_wave:
            self._first_ns = onset_ns
        by_moveout_deg = _back_azimuth_deg(_by_moveout(window, waves))
        as_p_deg = _back_azimuth_deg(_by_polarization(window, waves))
        if by_moveout_deg is not None:
            self._back_azimuth_deg = by_moveout_deg
        elif not is_later_wave:
            self._back_azimuth_deg = as_p_deg
        elif _disagree(as_p_deg, self._back_azimuth_deg):
            self._back_azimuth_deg = None
        return self._back_azimuth_deg


def _back_azimuth_deg(travel: np.ndarray | None) -> float | None:
    if travel is None:
        return None
    east, north = travel
    return float(np.round(np.degrees(np.arctan2(-east, -north))) % 360)


def _disagree(first_deg: float | None, second_deg: float | None) -> bool:
    if first_deg is None or second_deg is None:
        return False
    return abs((first_deg - second_deg + 180) % 360 - 180) > IDENTIFICATION.same_bearing_deg


def _by_moveout(window: MotionWindow, waves: Waves) -> np.ndarray | None:
    """The direction (east, north) in which the wave travels."""
    position_m = window.position_m[waves.is_shaken]
    map_m = position_m[:, :2] - position_m[:, :2].mean(axis=0)
    lesser_axis = np.linalg.eigh(map_m.T @ map_m)[1][:, 0]
    width_m = np.ptp(map_m @ lesser_axis)
    wavelength_m = waves.period / window.rate_hz * window.speed_m_s[P]
    is_flat = np.ptp(position_m[:, 2]) < width_m  # a curved well is wide too, but mixes up azimuth and dip
    if width_m < _LEAST_WIDTH_WAVELENGTHS * wavelength_m or not is_flat:
        return None
    slowness, misfit_s = fit_plane(position_m, _aligned_onsets(window, waves) / window.rate_hz)
    is_clear = misfit_s < _MOST_MISFIT_SHARE * np.linalg.norm(slowness[:2]) * width_m
    return slowness[:2] if is_clear else None


def _aligned_onsets(window: MotionWindow, waves: Waves) -> np.ndarray:
    """The shaken receivers' first breaks, each moved to where its vertical is most like that of the clearest."""
    first_break = waves.first_break[waves.is_shaken]
    length = max(round(_ALIGNING_PERIODS * waves.period), 4)
    verticals = cut(window.velocity[waves.is_shaken], first_break - length // 4, length)[:, 2]
    clearest = (waves.peak / waves.background)[waves.is_shaken].argmax()
    spectra = np.fft.rfft(verticals, 2 * length)
    correlation = np.fft.irfft(spectra * spectra[clearest].conj())
    lag = (correlation.argmax(axis=-1) + length) % (2 * length) - length
    return first_break + lag


def _by_polarization(window: MotionWindow, waves: Waves) -> np.ndarray | None:
    """Likewise. A distant P wave comes from below, which settles the sign of its axis."""
    is_used = waves.is_shaken & window.is_oriented
    if not is_used.any():
        return None
    length = max(round(_P_PERIODS * waves.period), 4)
    pulses = cut(window.velocity, waves.first_break - length // 6, length)[is_used]
    pulses /= np.linalg.norm(pulses, axis=(1, 2), keepdims=True) + TINY
    (axis,), (linearity,) = principal_axes(np.concatenate(list(pulses), axis=-1)[None])
    least_steepness, most_steepness = _STEEPNESS_RANGE
    if linearity < _LEAST_LINEARITY or not least_steepness < abs(axis[2]) < most_steepness:
        return None
    return axis[:2] * np.sign(axis[2])
