"""The misfit of arrival times in anisotropic rock, where each S pick may be of SH or of SV.

Which of the two comes first, and which is strong enough to pick, changes along the array with the angle of the ray and
with the radiation pattern. So at each trial point, a receiver's only S pick is taken for the wave that its time and
its polarization fit better. Two picks on one receiver are of the two waves, in the order of their times.
`edge/kernels/split_timing.c` has the same loops in C.
"""

import numpy as np

from edge.kernels import calls
from edge.processing.location.misfit import FREEDOM, OriginTimes, PhaseTimes, Timing, student
from edge.processing.location.observations import Observations
from edge.site.tables import Rays
from edge.site.velocity import P, S

_MAX_POLARIZATION_MISFIT = 2.5  # of a pick that clearly moves as the other wave does
_HALF_WEIGHT_SPREAD = 0.35  # radians: the error of a direction of motion that counts half as much
_LATER_WAVE_MISFIT = 0.2  # of a pick on the second wave, which needs the first to be too weak to see
_OVERLAP_CYCLES = 3.0  # periods of the band's upper corner after a pick, in which its polarization is measured


def _polarization_weight(spread: np.ndarray) -> np.ndarray:
    return _MAX_POLARIZATION_MISFIT / (1 + np.square(spread / _HALF_WEIGHT_SPREAD))


def sv_misfit_excess(sh_share: np.ndarray, spread: np.ndarray, sv_delay_s: np.ndarray, top_hz: float) -> np.ndarray:
    """The negative log of the odds that a pick is of SV and not of SH, before its time is looked at.

    Args:
        sh_share: the share of its motion's energy that is horizontal and across the ray.
        spread: the standard error of its direction in radians; infinite if that is unknown.
        sv_delay_s: SV's traveltime minus SH's.
        top_hz: the upper corner of the band.
    """
    excess = _polarization_weight(spread) * (2 * sh_share - 1)
    # Motion like that of the second wave says nothing against the first, if the second follows within the window.
    is_masked = (excess * sv_delay_s < 0) & (np.abs(sv_delay_s) < _OVERLAP_CYCLES / top_hz)
    return excess * ~is_masked + _LATER_WAVE_MISFIT * np.sign(sv_delay_s)


class SplitTiming(Timing):
    """`Timing` for rays that have SV.

    Args:
        observations: the picks and their polarizations. They include S picks.
        top_hz: the upper corner of the band.
    """

    def __init__(self, observations: Observations, top_hz: float) -> None:
        super().__init__(observations)
        self._top_hz = top_hz
        self._is_picked = observations.is_picked[S, :, None]
        self._axis = observations.axis[S].T[..., None].astype(np.float32)
        self._spread = observations.spread[S, :, None].astype(np.float32)

        self._other: PhaseTimes | None = None
        self._order = np.zeros_like(self._spread)  # 1 where the other S pick is later, and -1 where it is earlier
        if other := observations.other_s:
            self._other = PhaseTimes(other.is_picked, other.time_s, other.sigma_s, other.offset_s)
            has_both = other.is_picked & observations.is_picked[S]
            self._order[has_both, 0] = np.sign(other.time_s - observations.time_s[S])[has_both]
        self._is_open = self._is_picked & (self._order == 0)  # which wave the pick is of
        columns = *self._axis[:2], _polarization_weight(self._spread), self._is_picked, self._order
        self._by_receiver = np.hstack(columns).T.copy()

    def __call__(self, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        origin_s, misfit, _ = self._best_fit(rays, blur_s)
        return origin_s, misfit

    def picked_as_sv(self, rays: Rays) -> np.ndarray:
        _, _, is_sv = self._best_fit(rays, np.zeros(2))
        return is_sv

    def _best_fit(self, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's origin time and misfit, and the mask (receivers, points) of the S picks that are SV."""
        delay_s = rays.sv_delay_s
        assert delay_s is not None
        p_times = self._of_phase[P].fit(rays.time_s[P], blur_s[P]) if P in self._of_phase else None

        def fit(travel_s: np.ndarray) -> tuple[OriginTimes, OriginTimes]:
            """The origin times by the S picks alone, and by P and S together."""
            s_times = self._of_phase[S].fit(travel_s, blur_s[S])
            return s_times, p_times.joined(s_times) if p_times else s_times

        # The origin time comes from the better of two guesses, and then each pick's time has its say.
        excess, guesses_s, guess_misfits = self._guesses(rays, delay_s)
        origin_s = np.zeros(len(rays.points_m))
        if self._is_open.any():
            (_, first_wave), (_, polarized) = map(fit, guesses_s)
            is_first_better = first_wave.misfit + guess_misfits[0] < polarized.misfit + guess_misfits[1]
            origin_s = np.where(is_first_better, first_wave.origin_s, polarized.origin_s)
        is_sv, travel_s, polarization_misfit = self._choice(origin_s, rays.time_s[S], delay_s, excess, blur_s[S])

        s_times, joint = fit(travel_s)
        misfit = joint.misfit + polarization_misfit
        if self._other:
            other_times = self._other.fit(2 * rays.time_s[S] + delay_s - travel_s, blur_s[S])
            misfit += other_times.misfit + s_times.difference_misfit(other_times)
        return joint.origin_s, misfit, is_sv

    def _guesses(self, rays: Rays, delay_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """That each pick is of the first wave, and that it is of the wave which its polarization suggests.

        Returns:
            `sv_misfit_excess` (receivers, points), each guess's traveltimes (2, receivers, points), and its sum
            (2, points) of that excess.
        """
        if kernels := calls.compiled():
            by_ray = rays.time_s[S], delay_s, rays.east_m, rays.north_m
            overlap_s = _OVERLAP_CYCLES / self._top_hz
            return kernels.guess_shear_waves(self._by_receiver, by_ray, overlap_s, _LATER_WAVE_MISFIT)
        east, north, _ = self._axis
        sh_share = np.square(rays.cos_azimuth * east - rays.sin_azimuth * north)
        excess = sv_misfit_excess(sh_share, self._spread, delay_s, self._top_hz) * self._is_picked
        is_sv = np.where(self._is_open, [delay_s < 0, excess < 0], self._order * delay_s < 0)
        return excess, rays.time_s[S] + delay_s * is_sv, (excess * is_sv).sum(axis=1)

    def _choice(
        self, origin_s: np.ndarray, sh_s: np.ndarray, delay_s: np.ndarray, excess: np.ndarray, blur_s: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mask (receivers, points) of the picks that are SV, their traveltimes, and their polarizations' misfit.

        Args:
            origin_s: of each point.
            sh_s: the traveltimes (receivers, points) of SH.
            delay_s: of SV.
            excess: `sv_misfit_excess`.
            blur_s: how far the traveltimes may be off.
        """
        picks = self._of_phase[S]
        variance = picks.variance + np.float32(blur_s) ** 2
        if kernels := calls.compiled():
            by_receiver = np.array([picks.time_s, FREEDOM * variance, self._order[:, 0]])
            return kernels.choose_shear_waves(by_receiver, origin_s, (sh_s, delay_s, excess), FREEDOM)
        sh_residual_s = picks.time_s[:, None] - origin_s - sh_s
        as_sh = student(sh_residual_s**2 / variance[:, None])
        as_sv = student((sh_residual_s - delay_s) ** 2 / variance[:, None]) + excess
        is_sv = np.where(self._is_open, as_sv < as_sh, self._order * delay_s < 0)
        return is_sv, sh_s + delay_s * is_sv, (excess * is_sv + np.maximum(-excess, 0)).sum(axis=0)
