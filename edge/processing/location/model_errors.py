"""The error of a hypocentre that comes from the velocity model, carried from the posterior of its calibration."""

import numpy as np

from edge.processing.location.observations import Observations, OriginFit
from edge.site.posterior import ModelPosterior
from edge.site.tables import Tables
from edge.site.velocity import SV, P, S

# Of the distance to the nearest shot. Flat layers cannot show how the rock changes sideways, so neither can their
# posterior; a velocity that is off by this share moves an event by as much of that distance.
_UNSAMPLED_ROCK = 0.015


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

    def covariance_m2(self, observations: Observations, origin: OriginFit, is_sv: np.ndarray) -> np.ndarray:
        """The covariance (3, 3) that the model adds to an origin.

        Args:
            observations: the picks.
            origin: their location, with the covariance that the picks' errors alone give it.
            is_sv: a mask (receivers,) of the S picks that are of SV.
        """
        gain_m_s = _gain_m_s(observations, self._gradients_s_m(origin.position_m, is_sv), origin.covariance_m2)
        changes_s = self._time_changes_s(observations.is_picked, origin.position_m, is_sv)
        shifts_m = changes_s[:, observations.is_picked] @ gain_m_s.T
        nearest_shot_m = np.linalg.norm(self._posterior.shots_m - origin.position_m, axis=1).min()
        return shifts_m.T @ shifts_m / len(shifts_m) + np.eye(3) * (_UNSAMPLED_ROCK * nearest_shot_m) ** 2

    def _gradients_s_m(self, position_m: np.ndarray, is_sv: np.ndarray) -> np.ndarray:
        """Of the traveltimes (2, receivers, 3), by central differences."""
        points_m = position_m + self._step_m * np.vstack([np.eye(3), -np.eye(3)])
        time_s = self._tables.rays(points_m).time_s.astype(float)
        time_s[S] += is_sv[:, None] * self._tables.sv_delay_s(points_m)
        return (time_s[..., :3] - time_s[..., 3:]) / (2 * self._step_m)

    def _time_changes_s(self, is_picked: np.ndarray, position_m: np.ndarray, is_sv: np.ndarray) -> np.ndarray:
        """How much each model changes the traveltimes (draws, 2, receivers) of the picked waves."""
        changes_s = self._static_changes_s.copy()
        waves = (P, P, is_picked[P]), (S, S, is_picked[S] & ~is_sv), (S, SV, is_picked[S] & is_sv)
        for phase, wave, is_of_wave in waves:
            if is_of_wave.any():
                derivatives_s = self._tables.layer_derivatives_s(position_m, wave)[is_of_wave]
                changes_s[:, phase, is_of_wave] += np.einsum(
                    "dpl,rpl->dr", self._posterior.layer_changes, derivatives_s
                )
        return changes_s


def _gain_m_s(observations: Observations, gradients_s_m: np.ndarray, covariance_m2: np.ndarray) -> np.ndarray:
    """How far a location moves (3, picks) for a delay of each pick, by linearised least squares.

    Args:
        observations: the picks and their errors.
        gradients_s_m: of the traveltimes (2, receivers, 3).
        covariance_m2: of the location. Where it is smaller than the times alone allow, polarization or a prior holds
            the location, and the times move it less.
    """
    is_picked = observations.is_picked
    phase, _ = np.nonzero(is_picked)
    shared_s2 = (phase[:, None] == phase) * observations.offset_s**2 / 2
    precision = np.linalg.inv(np.diag(observations.sigma_s[is_picked] ** 2) + shared_s2)
    by_origin_time = precision.sum(axis=1)
    precision -= np.outer(by_origin_time, by_origin_time) / by_origin_time.sum()  # the origin time is free

    root_m = np.linalg.cholesky(covariance_m2)
    design = gradients_s_m[is_picked] @ root_m
    information, axes = np.linalg.eigh(design.T @ precision @ design)
    inverse = axes / np.maximum(information, 1) @ axes.T
    return root_m @ inverse @ design.T @ precision
