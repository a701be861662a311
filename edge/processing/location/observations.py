"""The input and the output of a locator: arrival times and polarizations, and the source that fits them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from edge.numerics import median
from edge.processing.location.settings import SINGLE_PHASE
from edge.processing.waveforms.onsets import Onsets
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import P, S

# What the velocity model adds to a pick's standard error, as a share of the traveltime tolerance beyond one sample.
_MODEL_ERROR_SHARE = 0.2
_ANISOTROPY_ERROR = 0.02  # of the time between SH and SV, however well the velocities are said to be known
_LEAST_SPREAD = 0.1  # radians, that coupling and layering add to the error of an S wave's direction


@dataclass(frozen=True)
class OtherShear:
    """Picks of the other of SH and SV, on receivers that have an S pick too. Arrays are as those of `Observations`."""

    is_picked: np.ndarray  # (receivers,)
    time_s: np.ndarray
    sigma_s: np.ndarray
    offset_s: float  # the standard error of the time between the two waves that all receivers share
    axis: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True)
class Observations:
    """One event's arrival times and polarizations. Arrays have shape (2, receivers), for P and S."""

    is_picked: np.ndarray
    time_s: np.ndarray  # from any time zero near the event
    sigma_s: np.ndarray  # the standard error of each time
    offset_s: float  # the standard error of the S-P time that all receivers share
    axis: np.ndarray  # (2, receivers, 3): the direction of particle motion; east, north, up
    spread: np.ndarray  # the standard error of that direction in radians; infinite where it is not known
    other_s: OtherShear | None = None  # only in anisotropic rock

    @property
    def pick_count(self) -> int:
        """Of all waves."""
        return int(self.is_picked.sum() + (self.other_s.is_picked.sum() if self.other_s else 0))

    @property
    def has_two_waves(self) -> bool:
        """Whether the time between two waves gives a distance: between P and S, or between SH and SV."""
        return self.other_s is not None or not is_single_phase(self.is_picked)

    def with_clearer_s_axes(self) -> "Observations":
        """With the direction of whichever S wave says more of the ray's azimuth: that which moves more horizontally."""
        other = self.other_s
        if other is None:
            return self

        def weight(axis: np.ndarray, spread: np.ndarray) -> np.ndarray:
            return (1 - axis[:, 2] ** 2) / (spread**2 + _LEAST_SPREAD**2)

        is_clearer = other.is_picked & (weight(other.axis, other.spread) > weight(self.axis[S], self.spread[S]))
        axis = np.stack([self.axis[P], np.where(is_clearer[:, None], other.axis, self.axis[S])])
        spread = np.stack([self.spread[P], np.where(is_clearer, other.spread, self.spread[S])])
        return replace(self, axis=axis, spread=spread)

    def of_phase(self, phase: int) -> "Observations":
        """The picks of one phase alone."""
        is_picked = self.is_picked.copy()
        is_picked[1 - phase] = False
        return replace(self, is_picked=is_picked, other_s=self.other_s if phase == S else None)

    def exchanged(self) -> "Observations":
        """The same arrivals, with every P labelled S and every S labelled P. Those of the other S wave are left out."""
        return Observations(
            is_picked=self.is_picked[::-1],
            time_s=self.time_s[::-1],
            sigma_s=self.sigma_s[::-1],
            offset_s=self.offset_s,
            axis=self.axis[::-1],
            spread=self.spread[::-1],
        )


@dataclass(frozen=True)
class OriginFit:
    """A source fitted to observations. Its times have the observations' time zero."""

    position_m: np.ndarray  # east, north, depth
    origin_s: float
    arrivals_s: np.ndarray  # (2, receivers): the predicted arrival times
    arriving: np.ndarray  # (2, receivers, 3): the rays' unit vectors at the receivers; east, north, up
    covariance_m2: np.ndarray  # (3, 3), of the position
    misfit: float  # the negative log likelihood of the best grid cell
    is_edge: bool = False  # the source may lie outside the search volume
    sv_delay_s: np.ndarray | None = None  # (receivers,): SV's traveltime minus SH's; None in isotropic rock
    is_sv: np.ndarray | None = None  # (receivers,): whether the S in `arrivals_s` is SV; likewise

    @property
    def other_s_delay_s(self) -> np.ndarray | None:
        """From the S in `arrivals_s` to the other S wave (receivers,). None in isotropic rock."""
        if self.sv_delay_s is None or self.is_sv is None:
            return None
        return np.where(self.is_sv, -self.sv_delay_s, self.sv_delay_s)

    @property
    def longest_error_m(self) -> float:
        """The longest semi-axis of the standard error ellipsoid."""
        variances_m2 = np.linalg.eigvalsh(self.covariance_m2)
        return float(np.sqrt(variances_m2[-1]))


class QuickLocator(Protocol):
    """What picking needs of a locator: a preliminary origin, to tell good picks from bad."""

    def quick_fit(self, observations: Observations) -> OriginFit:
        """A coarse search of the volume in which events are expected."""
        ...

    def quick_fit_in_region(self, observations: Observations) -> OriginFit:
        """A coarse search of the whole region."""
        ...


def is_single_phase(is_picked: np.ndarray) -> bool:
    """Whether nearly all of an event's picks (2, receivers) are of one phase."""
    counts = is_picked.sum(axis=1)
    return bool(counts.min() < SINGLE_PHASE.max_other_phase_share * counts.max())


def fewest_of_one_phase(receivers: int) -> float:
    """How many picks of one phase make an event without the other phase, among so many working receivers."""
    wanted = min(SINGLE_PHASE.receiver_share * receivers, SINGLE_PHASE.max_picks)
    wanted = max(wanted, SINGLE_PHASE.min_picks)
    return min(wanted, receivers)


def typical_error(sigma: np.ndarray, is_picked: np.ndarray) -> float:
    """The standard error of the S-P time at a typical receiver, in the unit of `sigma`.

    Args:
        sigma: the standard errors (2, receivers) of the P and S picks.
        is_picked: which of them count.
    """
    phases = np.flatnonzero(is_picked.any(axis=1))
    median_sigmas = [median(sigma[phase, is_picked[phase]]) for phase in phases]
    return float(np.linalg.norm(median_sigmas))


def observed_times(
    rate_hz: float,
    is_picked: np.ndarray,
    pick_samples: np.ndarray,
    sigma_samples: np.ndarray,
    tolerance: np.ndarray,
    phase_offset: float,
) -> Observations:
    """Arrival times with no polarizations. The velocity model's error is added to that of each pick.

    Args:
        rate_hz: the rate at which the samples are counted.
        is_picked: which picks (2, receivers) count.
        pick_samples: their times, in samples from the time zero.
        sigma_samples: their standard errors.
        tolerance: the traveltime tolerance (2,) of P and S, in samples.
        phase_offset: the share of a typical pick's error that all picks of one phase have in common.
    """
    model_sigma = _MODEL_ERROR_SHARE * (tolerance - 1)
    total_sigma = np.hypot(sigma_samples, model_sigma[:, None])
    common_sigma = phase_offset * typical_error(sigma_samples, is_picked)
    offset_sigma = float(np.hypot(common_sigma, model_sigma[0]))
    return Observations(
        is_picked=is_picked,
        time_s=pick_samples / rate_hz,
        sigma_s=total_sigma / rate_hz,
        offset_s=offset_sigma / rate_hz,
        axis=np.zeros((*is_picked.shape, 3)),
        spread=np.full(is_picked.shape, np.inf),
    )


def with_other_s(
    observations: Observations,
    rate_hz: float,
    pick_samples: np.ndarray,
    sigma_samples: np.ndarray,
    tolerance: np.ndarray,
) -> Observations:
    """The observations with the times of the other S wave, on the receivers that have an S pick.

    Args:
        observations: those of P and S.
        rate_hz: the rate at which the samples are counted.
        pick_samples: the times (receivers,), in samples from the time zero; NaN where there is no pick.
        sigma_samples: their standard errors.
        tolerance: the traveltime tolerance (2,) of P and S, in samples.
    """
    is_picked = np.isfinite(pick_samples) & observations.is_picked[S]
    if not is_picked.any():
        return observations
    time_s = np.where(is_picked, pick_samples / rate_hz, 0)
    velocity_error_s = (tolerance[S] - 1) / rate_hz  # of each wave's traveltime: two standard errors
    splitting_s = median(np.abs(time_s - observations.time_s[S])[is_picked])
    other = OtherShear(
        is_picked=is_picked,
        time_s=time_s,
        sigma_s=np.hypot(sigma_samples / rate_hz, _MODEL_ERROR_SHARE * velocity_error_s),
        offset_s=float(np.hypot(velocity_error_s / 2, _ANISOTROPY_ERROR * splitting_s) * np.sqrt(2)),
        axis=np.zeros((len(is_picked), 3)),
        spread=np.full(len(is_picked), np.inf),
    )
    return replace(observations, other_s=other)


def with_polarizations(observations: Observations, traces: Traces, onsets: Onsets) -> Observations:
    """The observations with the direction of particle motion at each oriented three-component receiver.

    Args:
        observations: the arrival times.
        traces: give the orientation of each receiver.
        onsets: the directions at those times, in each receiver's own axes.
    """
    axis = np.einsum("rij,prj->pri", traces.axes, onsets.axis)
    spread = np.where(traces.oriented, onsets.spread, np.inf)
    return replace(observations, axis=axis, spread=spread)
