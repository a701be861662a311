"""Inversion of the shots' arrival times for layer velocities and receiver statics, with unknown firing times.

The unknowns are, in order: the change of each log velocity (2, layers), that of each static (2, receivers), and the
firing times.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from calibration.shots.finding import ShotRecord
from calibration.traveltimes.layered import traveltimes
from calibration.traveltimes.nonlinloc import read_grids
from edge.processing.location.misfit import FREEDOM
from edge.site.site import Site
from edge.site.velocity import P, S

# The prior: standard deviations of four independent changes of the starting model, as fractions of the velocity.
_COMMON_SIGMA = 0.06  # of all layers and both phases together
_PHASE_SIGMA = 0.025  # of one phase in all layers
_LAYER_SIGMA = 0.012  # of both phases in one layer
_LAYER_PHASE_SIGMA = 0.008  # of one phase in one layer
_BOREHOLE_STATIC_CYCLES = 0.12  # the standard deviation of a P static, in periods of the band's upper corner
_SURFACE_STATIC_CYCLES = 1.0  # larger, because of the weathered layer
_STATIC_FACTORS = (1, 1.7)  # for P and S: about the ratio of their slownesses
_FIRING_SIGMA_S = 1000  # as good as unknown

_ITERATIONS = 7  # of Gauss-Newton
_DERIVATIVE_STEP = 2e-3  # of a log velocity, for its finite difference
_RAY_MARGIN_M = 200  # layers further from every ray follow the others through the prior, so need no derivative
_CLIP_QUANTILES = (0.1, 0.9)  # beyond which a residual does not move a firing time


def computed_times(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """The traveltimes (shots, 2, receivers) in seconds from positions (shots, 3), with the site's statics."""
    if site.settings.model.grids:
        return read_grids(site).times(positions_m).astype(float)
    times_s = traveltimes(site.model, positions_m, site.receivers.position_m)
    return times_s + site.receivers.static_s


def residuals(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]) -> np.ndarray:
    """Observed minus computed times (shots, 2, receivers), less each firing time; NaN where there is no pick.

    Args:
        site: gives the velocities and statics.
        positions_m: the shots' (shots, 3).
        shots: their picks.
    """
    observed_s = np.array([shot.time_s for shot in shots])
    delay_s = observed_s - computed_times(site, positions_m)
    low_s, high_s = np.nanquantile(delay_s, _CLIP_QUANTILES, axis=(1, 2), keepdims=True)
    clipped_s = np.clip(delay_s, low_s, high_s)
    firing_s = np.nanmean(clipped_s, axis=(1, 2), keepdims=True)
    return delay_s - firing_s


def _updated(site: Site, unknowns: np.ndarray) -> Site:
    """The site with the unknowns' changes of velocity and static applied."""
    velocities = site.model.speed_m_s.size
    statics = site.receivers.static_s.size
    log_change = unknowns[:velocities].reshape(2, -1)
    static_change_s = unknowns[velocities : velocities + statics].reshape(2, -1)
    model = replace(site.model, speed_m_s=site.model.speed_m_s * np.exp(log_change))
    receivers = replace(site.receivers, static_s=site.receivers.static_s + static_change_s)
    return replace(site, model=model, receivers=receivers)


def _prior_precision(site: Site, shots: int) -> np.ndarray:
    """The inverse of the unknowns' prior covariance."""
    layers = len(site.model.top_m)
    both_phases = np.ones((2, 2))
    each_phase = np.eye(2)
    of_all_layers = _COMMON_SIGMA**2 * both_phases + _PHASE_SIGMA**2 * each_phase
    of_one_layer = _LAYER_SIGMA**2 * both_phases + _LAYER_PHASE_SIGMA**2 * each_phase
    velocity_covariance = np.kron(of_all_layers, np.ones((layers, layers)))
    velocity_covariance += np.kron(of_one_layer, np.eye(layers))

    cycles = np.where(site.on_surface, _SURFACE_STATIC_CYCLES, _BOREHOLE_STATIC_CYCLES)
    static_sigma_s = np.outer(_STATIC_FACTORS, cycles).ravel() / site.settings.signal.band_hz[1]
    return block_diag(
        np.linalg.inv(velocity_covariance),
        np.diag(1 / static_sigma_s**2),
        np.eye(shots) / _FIRING_SIGMA_S**2,
    )


def _velocity_derivatives(site: Site, unknowns: np.ndarray, positions_m: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The derivatives (arrivals, 2 * layers) of the traveltimes at these unknowns by each log velocity."""
    layers = len(site.model.top_m)
    depths_m = np.append(positions_m[:, 2], site.receivers.position_m[:, 2])
    top_m = depths_m.min() - _RAY_MARGIN_M
    bottom_m = depths_m.max() + _RAY_MARGIN_M
    is_near_rays = site.model.thickness_between(top_m, bottom_m) > 0

    derivatives = np.zeros((*times_s.shape, 2, layers))
    for layer in np.flatnonzero(is_near_rays):
        perturbed = unknowns.copy()
        perturbed[[layer, layers + layer]] += _DERIVATIVE_STEP  # Vp and Vs at once: neither moves the other's times
        perturbed_s = computed_times(_updated(site, perturbed), positions_m)
        derivative = (perturbed_s - times_s) / _DERIVATIVE_STEP
        for phase in (P, S):
            derivatives[:, phase, :, phase, layer] = derivative[:, phase]
    return derivatives.reshape(times_s.size, -1)


def invert(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]) -> Site:
    """The site whose velocities and statics fit the shots best, while staying near the starting model.

    This is Gauss-Newton with a Gaussian prior (Tarantola 2005, section 3.2), reweighted for Student's t.

    Args:
        site: the starting model.
        positions_m: the shots' (shots, 3).
        shots: their picks.
    """
    observed_s = np.array([shot.time_s for shot in shots])
    is_picked = np.isfinite(observed_s)
    sigma_s = np.array([shot.sigma_s for shot in shots])[is_picked]
    count = len(shots)
    statics = site.receivers.static_s.size
    by_static = np.tile(np.eye(statics), (count, 1))
    by_firing = np.repeat(np.eye(count), statics, axis=0)

    precision = _prior_precision(site, count)
    unknowns = np.zeros(len(precision))
    unknowns[-count:] = np.nanmedian(observed_s - computed_times(site, positions_m), axis=(1, 2))
    for iteration in range(_ITERATIONS):
        times_s = computed_times(_updated(site, unknowns), positions_m)
        by_velocity = _velocity_derivatives(site, unknowns, positions_m, times_s)
        jacobian = np.hstack([by_velocity, by_static, by_firing])[is_picked.ravel()]

        firing_s = unknowns[-count:, None, None]
        residual_s = (observed_s - times_s - firing_s)[is_picked]
        squared_s2 = residual_s**2 if iteration else 0  # at first every residual is large, and none is an outlier
        weight = (FREEDOM + 1) / (FREEDOM * sigma_s**2 + squared_s2)

        normal_matrix = jacobian.T * weight @ jacobian + precision
        gradient = jacobian.T @ (weight * residual_s) - precision @ unknowns
        unknowns += np.linalg.solve(normal_matrix, gradient)
    return _updated(site, unknowns)
