"""The arrival times of all shots, as the arrays that the inversion takes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from calibration.shots.finding import ShotRecord
from edge.processing.location.misfit import student
from edge.processing.location.split_timing import sv_misfit_excess
from edge.site.site import Site
from edge.site.velocity import SH, SV, P, S

# The kinds of arrival are P and S, which the networks pick, and these two onsets on the rotated traces.
SH_ONSET = 2
SV_ONSET = 3
ONSETS = slice(SH_ONSET, SV_ONSET + 1)
PICKS = slice(P, S + 1)
_MIN_OFFSET_M = 1e-3  # keeps a direction finite straight above or below a receiver


def sh_directions(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """The unit vectors (shots, receivers, 3) along which SH from each position (shots, 3) moves: east, north, up."""
    to_receiver_m = site.receivers.position_m - positions_m[:, None]
    across_m = np.cross(to_receiver_m, [0, 0, 1])
    return across_m / (np.linalg.norm(across_m, axis=-1, keepdims=True) + _MIN_OFFSET_M)


@dataclass(frozen=True)
class ShotArrivals:
    """Each shot's times have their own zero, and are NaN where there is no arrival."""

    positions_m: np.ndarray  # (shots, 3)
    time_s: np.ndarray  # (shots, 4, receivers), by kind of arrival
    sigma_s: np.ndarray  # (shots, 4, receivers)
    sh_share: np.ndarray  # (shots, receivers): of the S pick's energy, that lies along SH's direction
    spread: np.ndarray  # (shots, receivers): the error of the S pick's direction in radians; infinite if it is unknown

    @classmethod
    def picked(cls, site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord]) -> "ShotArrivals":
        """The networks' picks, with no onsets.

        Args:
            site: gives the tools' orientations.
            positions_m: the shots' (shots, 3).
            records: their picks and polarizations.
        """
        no_onsets = [(0, 0), (0, 2), (0, 0)]
        axes, spread = zip(*(record.s_polarization(site) for record in records), strict=True)
        return cls(
            positions_m=positions_m,
            time_s=np.pad([record.time_s for record in records], no_onsets, constant_values=np.nan),
            sigma_s=np.pad([record.sigma_s for record in records], no_onsets, constant_values=1.0),
            sh_share=(np.array(axes) * sh_directions(site, positions_m)).sum(axis=-1) ** 2,
            spread=np.array(spread),
        )

    def with_onsets(self, onset_s: np.ndarray, sigma_s: float) -> "ShotArrivals":
        """With the times (shots, 2, receivers) of SH and SV on the rotated traces, which share one standard error."""
        return replace(
            self,
            time_s=np.concatenate([self.time_s[:, PICKS], onset_s], axis=1),
            sigma_s=np.concatenate([self.sigma_s[:, PICKS], np.full(onset_s.shape, sigma_s)], axis=1),
        )

    def of_shots(self, chosen: np.ndarray) -> "ShotArrivals":
        """Those of some shots, which a mask or indices choose."""
        return ShotArrivals(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def waves(self, computed_s: np.ndarray, s_sigma_s: np.ndarray, top_hz: float) -> np.ndarray:
        """Which of P, SH and SV each arrival (shots, 4, receivers) is. An S pick's time and polarization decide.

        Args:
            computed_s: the arrival times (shots, 3, receivers) of the three waves.
            s_sigma_s: how far an S pick (shots, receivers) is expected to miss its wave.
            top_hz: the upper corner of the band.
        """
        squared_scores = np.square((self.time_s[:, S, None] - computed_s) / s_sigma_s[:, None])
        excess = sv_misfit_excess(self.sh_share, self.spread, computed_s[:, SV] - computed_s[:, SH], top_hz)
        is_sv = student(squared_scores[:, SV]) + excess < student(squared_scores[:, SH])
        waves = np.broadcast_to([[P], [SH], [SH], [SV]], self.time_s.shape).copy()
        waves[:, S][is_sv] = SV
        return waves
