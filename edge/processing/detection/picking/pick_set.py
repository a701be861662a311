"""What picking gives for one candidate."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from edge.processing.detection.picking.ensemble import EnsembleStatistics
from edge.processing.detection.picking.peaks import Peaks
from edge.processing.detection.picking.split_shear import OtherWave
from edge.processing.detection.picking.station_qc import StationCheck
from edge.processing.location.observations import (
    Observations,
    OriginFit,
)
from edge.processing.waveforms.onsets import Onsets
from edge.site.velocity import P, S

_ByPhase = TypeVar("_ByPhase", Peaks, Onsets, EnsembleStatistics)


def _exchanged(by_phase: _ByPhase) -> _ByPhase:
    """With the values of P and of S in each other's place."""
    return replace(by_phase, **{name: values[::-1] for name, values in vars(by_phase).items()})


@dataclass(frozen=True)
class PickSet:
    """One candidate's picks. Arrays have shape (2, receivers), for P and S."""

    used: np.ndarray  # whether each is a pick
    at: np.ndarray  # its position in the history
    sigma: np.ndarray  # its standard error, in network samples
    predicted: np.ndarray  # the predicted arrival's position in the history
    peaks: Peaks
    onsets: Onsets
    statistics: EnsembleStatistics
    observations: Observations
    fit: OriginFit | None  # the preliminary origin; None with no site
    station_check: StationCheck
    other_wave: OtherWave | None = None  # in anisotropic rock, the other of SH and SV, if it shows
    fit_as_p: OriginFit | None = None  # the origin, if the networks have picked a lone P wave as S

    def with_true_phase(self, rate_hz: float) -> "PickSet":
        """With a lone P wave that was picked as S in its right place, given the networks' rate."""
        fit = self.fit_as_p
        if fit is None:
            return self
        used = np.stack([self.used[S], np.zeros_like(self.used[S])])
        return PickSet(
            used=used,
            at=self.at[::-1],
            sigma=self.sigma[::-1],
            predicted=fit.arrivals_s * rate_hz,
            peaks=_exchanged(self.peaks),
            onsets=_exchanged(self.onsets),
            statistics=_exchanged(self.statistics),
            observations=self.observations.exchanged().of_phase(P),
            fit=fit,
            station_check=self.station_check,
        )

    @property
    def arrivals(self) -> np.ndarray:
        """The picks, and the predicted arrivals where there are none."""
        return np.where(self.used, self.at, self.predicted)

    @property
    def all_arrivals(self) -> np.ndarray:
        """Those (waves, receivers) of P and S, and of the other S wave if it shows."""
        return np.vstack([self.arrivals, self.other_wave.at]) if self.other_wave else self.arrivals

    @property
    def first_arrivals(self) -> np.ndarray:
        """Those (2, receivers) of P, and of the first S wave that shows."""
        arrivals = self.all_arrivals
        return np.stack([arrivals[P], arrivals[S:].min(axis=0)])

    @property
    def has_split_s(self) -> bool:
        """Whether both S waves are picked on most of the receivers that have one."""
        return self.other_wave is not None and bool(self.other_wave.used.sum() > self.used[S].sum() / 2)

    def lies_between_s_waves_of(self, other: "PickSet") -> bool:
        """Whether most of its S picks fall from the first to the second S wave of another candidate."""
        if not (other.has_split_s and self.used[S].any()):
            return False
        first, second = np.sort(other.all_arrivals[S:], axis=0)
        is_between = (first < self.at[S]) & (self.at[S] < second)
        return bool(is_between[self.used[S]].mean() > 1 / 2)

    @property
    def main_phase(self) -> int:
        """The phase with more picks."""
        return int(self.used.sum(axis=1).argmax())
