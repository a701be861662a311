"""The misfit of arrival times in anisotropic rock, where each S pick may be of SH or of SV.

The picker takes the first S wave that it sees. Which one that is changes along the array, with the angle of the ray and
with the radiation pattern. So at each trial point, each pick is taken for the wave that its time and its polarization
fit better.
"""

import numpy as np

from edge.processing.location.misfit import Timing, student
from edge.processing.location.observations import Observations
from edge.site.tables import Rays, Tables
from edge.site.velocity import P, S

_MAX_POLARIZATION_MISFIT = 2.5  # of a pick that clearly moves as the other wave does
_HALF_WEIGHT_SPREAD = 0.35  # radians: the error of a direction of motion that counts half as much
_LATER_WAVE_MISFIT = 0.2  # of a pick on the second wave, which needs the first to be too weak to see
_OVERLAP_CYCLES = 3.0  # periods of the band's upper corner after a pick, in which its polarization is measured


def sv_misfit_excess(sh_share: np.ndarray, spread: np.ndarray, sv_delay_s: np.ndarray, top_hz: float) -> np.ndarray:
    """The negative log of the odds that a pick is of SV and not of SH, before its time is looked at.

    Args:
        sh_share: the share of its motion's energy that is horizontal and across the ray.
        spread: the standard error of its direction in radians; infinite if that is unknown.
        sv_delay_s: SV's traveltime minus SH's.
        top_hz: the upper corner of the band.
    """
    weight = _MAX_POLARIZATION_MISFIT / (1 + np.square(spread / _HALF_WEIGHT_SPREAD))
    excess = weight * (2 * sh_share - 1)
    # Motion like that of the second wave says nothing against the first, if the second follows within the window.
    is_masked = (excess * sv_delay_s < 0) & (np.abs(sv_delay_s) < _OVERLAP_CYCLES / top_hz)
    return excess * ~is_masked + _LATER_WAVE_MISFIT * np.sign(sv_delay_s)


class SplitTiming(Timing):
    """`Timing` for tables that have SV.

    Args:
        observations: the picks and their polarizations.
        tables: give the delay of SV.
        top_hz: the upper corner of the band.
    """

    def __init__(self, observations: Observations, tables: Tables, top_hz: float) -> None:
        super().__init__(observations)
        self._tables = tables
        self._top_hz = top_hz
        self._is_picked = observations.is_picked[S, :, None]
        self._axis = observations.axis[S].T[..., None].astype(np.float32)
        self._spread = observations.spread[S, :, None].astype(np.float32)

    def __call__(self, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        origin_s, misfit, _ = self._best_fit(rays, blur_s)
        return origin_s, misfit

    def picked_as_sv(self, rays: Rays) -> np.ndarray:
        _, _, is_sv = self._best_fit(rays, np.zeros(2))
        return is_sv

    def _best_fit(self, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's origin time and misfit, and the mask (receivers, points) of the picks that are SV."""
        delay_s = self._tables.sv_delay_s(rays.points_m)
        east, north, _ = self._axis
        sh_share = np.square(rays.cos_azimuth * east - rays.sin_azimuth * north)
        excess = sv_misfit_excess(sh_share, self._spread, delay_s, self._top_hz) * self._is_picked
        all_sh_misfit = np.maximum(-excess, 0).sum(axis=0)

        def fit(is_sv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            origin_s, misfit = self._fit((rays.time_s[P], rays.time_s[S] + delay_s * is_sv), blur_s)
            return origin_s, misfit + all_sh_misfit + (excess * is_sv).sum(axis=0)

        # The origin time comes from the better of two guesses, and then each pick's time has its say.
        first_wave_origin_s, first_wave_misfit = fit(delay_s < 0)
        polarized_origin_s, polarized_misfit = fit(excess < 0)
        origin_s = np.where(first_wave_misfit < polarized_misfit, first_wave_origin_s, polarized_origin_s)

        variance = self._variance[S, :, None] + np.float32(blur_s[S]) ** 2
        sh_residual_s = self._pick_s[S, :, None] - origin_s - rays.time_s[S]
        as_sh = student(sh_residual_s**2 / variance)
        as_sv = student((sh_residual_s - delay_s) ** 2 / variance) + excess
        is_sv = as_sv < as_sh
        return *fit(is_sv), is_sv
