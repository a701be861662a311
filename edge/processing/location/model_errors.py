"""The error of a hypocentre that comes from the velocity model, carried from the posterior of its calibration."""

from typing import NamedTuple

import numpy as np

from edge.processing.location.observations import Observations, OriginFit
from edge.site.posterior import ModelPosterior
from edge.site.tables import Tables
from edge.site.velocity import SH, SV, P, S

# Of the distance to the nearest shot. Flat layers cannot show how the rock changes sideways, so neither can their
# posterior; a velocity that is off by this share moves an event by as much of that distance.
_UNSAMPLED_ROCK = 0.015


class _Picks(NamedTuple):
    """All picks of an event, in one list."""

    wave: np.ndarray  # (picks,): P, SH or SV
    receiver: np.ndarray  # (picks,)
    covariance_s2: np.ndarray  # (picks, picks), of their times

    @classmethod
    def of(cls, observations: Observations, origin: OriginFit) -> "_Picks":
        is_picked = list(observations.is_picked)
        sigma_s = list(observations.sigma_s)
        offsets_s = [observations.offset_s] * 2
        is_sv = np.zeros_like(is_picked[S]) if origin.is_sv is None else origin.is_sv
        waves = np.stack([np.full(len(is_sv), P), np.where(is_sv, SV, SH), np.where(is_sv, SH, SV)])
        if other := observations.other_s:
            is_picked.append(other.is_picked)
            sigma_s.append(other.sigma_s)
            offsets_s.append(other.offset_s)
        phase, receiver = np.nonzero(is_picked)
        shared_s2 = (phase[:, None] == phase) * np.square(offsets_s)[phase] / 2
        return cls(waves[phase, receiver], receiver, np.diag(np.square(sigma_s)[phase, receiver]) + shared_s2)


class ModelErrors:
    """Finds how far each model of a posterior would move an origin.

    Args:
        posterior: of the layers from which the tables were built.
        tables: the site's traveltimes.
        step_m: the distance over which the traveltimes' gradients are taken.
    """

    def __init__(self, posterior: ModelPosterior, tables: Tables, step_m: float) -> None:
        self._posterior = posterior
        self._tables = tables
        self._step_m = step_m
        self._static_changes_s = posterior.static_changes_at_s(tables.receivers.names)

    def covariance_m2(self, observations: Observations, origin: OriginFit) -> np.ndarray:
        """The covariance (3, 3) that the model adds to an origin.

        Args:
            observations: the picks.
            origin: their location, with the covariance that the picks' errors alone give it.
        """
        picks = _Picks.of(observations, origin)
        gain_m_s = _gain_m_s(picks, self._gradients_s_m(picks, origin.position_m), origin.covariance_m2)
        shifts_m = self._time_changes_s(picks, origin.position_m) @ gain_m_s.T
        nearest_shot_m = np.linalg.norm(self._posterior.shots_m - origin.position_m, axis=1).min()
        return shifts_m.T @ shifts_m / len(shifts_m) + np.eye(3) * (_UNSAMPLED_ROCK * nearest_shot_m) ** 2

    def _gradients_s_m(self, picks: _Picks, position_m: np.ndarray) -> np.ndarray:
        """Of the traveltimes (picks, 3), by central differences."""
        points_m = position_m + self._step_m * np.vstack([np.eye(3), -np.eye(3)])
        p_s, sh_s = self._tables.rays(points_m).time_s.astype(float)
        time_s = np.stack([p_s, sh_s, sh_s + self._tables.sv_delay_s(points_m)])[picks.wave, picks.receiver]
        return (time_s[:, :3] - time_s[:, 3:]) / (2 * self._step_m)

    def _time_changes_s(self, picks: _Picks, position_m: np.ndarray) -> np.ndarray:
        """How much each model changes the traveltimes (draws, picks)."""
        changes_s = self._static_changes_s[:, np.minimum(picks.wave, S), picks.receiver]
        for wave in np.unique(picks.wave).tolist():
            is_of_wave = picks.wave == wave
            derivatives_s = self._tables.layer_derivatives_s(position_m, wave)[picks.receiver[is_of_wave]]
            changes_s[:, is_of_wave] += np.einsum("dpl,rpl->dr", self._posterior.layer_changes, derivatives_s)
        return changes_s


def _gain_m_s(picks: _Picks, gradients_s_m: np.ndarray, covariance_m2: np.ndarray) -> np.ndarray:
    """How far a location moves (3, picks) for a delay of each pick, by linearised least squares.

    Args:
        picks: with their errors.
        gradients_s_m: of their traveltimes (picks, 3).
        covariance_m2: of the location. Where it is smaller than the times alone allow, polarization or a prior holds
            the location, and the times move it less.
    """
    precision = np.linalg.inv(picks.covariance_s2)
    by_origin_time = precision.sum(axis=1)
    precision -= np.outer(by_origin_time, by_origin_time) / by_origin_time.sum()  # the origin time is free

    root_m = np.linalg.cholesky(covariance_m2)
    design = gradients_s_m @ root_m
    information, axes = np.linalg.eigh(design.T @ precision @ design)
    inverse = axes / np.maximum(information, 1) @ axes.T
    return root_m @ inverse @ design.T @ precision
