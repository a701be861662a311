"""Layer velocities and receiver statics from the shots' arrivals, with firing times unknown.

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

# How far the answer may stray from the starting model: one sigma, as fractions of the velocity.
_BOTH_PHASES, _ONE_PHASE, _ONE_LAYER, _ONE_LAYER_AND_PHASE = 0.06, 0.025, 0.012, 0.008
_STATIC_CYCLES = {False: 0.12, True: 1.0}  # of the top of the band, in a well and on the surface
_STATIC_BY_PHASE = (1, 1.7)
_FIRING_SIGMA_S = 1000  # as good as unknown
_NUDGE, _STEPS = 2e-3, 7  # of a log velocity, for its derivative; of Gauss-Newton
_NEAR_M = 200  # layers further from every ray follow the others through the prior, so need no derivative
_TRIMMED = (0.1, 0.9)  # quantiles beyond which a residual does not move a firing time


def computed_times(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """Seconds (shots, 2, receivers), statics included."""
    if site.settings.model.grids:
        return read_grids(site).times(positions_m).astype(float)
    return traveltimes(site.model, positions_m, site.receivers.position_m) + site.receivers.static_s


def residuals(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]) -> np.ndarray:
    """Observed minus computed (shots, 2, receivers), with each firing time taken out; NaN where unpicked."""
    late = np.array([shot.time_s for shot in shots]) - computed_times(site, positions_m)
    low, high = np.nanquantile(late, _TRIMMED, axis=(1, 2), keepdims=True)
    firing = np.nanmean(np.clip(late, low, high), axis=(1, 2), keepdims=True)
    return late - firing


def _moved(site: Site, unknowns: np.ndarray) -> Site:
    layers, receivers = site.model.speed_m_s.size, site.receivers.static_s.size
    model = replace(site.model, speed_m_s=site.model.speed_m_s * np.exp(unknowns[:layers].reshape(2, -1)))
    statics = site.receivers.static_s + unknowns[layers : layers + receivers].reshape(2, -1)
    return replace(site, model=model, receivers=replace(site.receivers, static_s=statics))


def _prior_precision(site: Site, shots: int) -> np.ndarray:
    """The inverse of the unknowns' covariance before the shots."""
    layers, both, each = len(site.model.top_m), np.ones((2, 2)), np.eye(2)
    of_all_layers = _BOTH_PHASES**2 * both + _ONE_PHASE**2 * each
    of_one_layer = _ONE_LAYER**2 * both + _ONE_LAYER_AND_PHASE**2 * each
    speeds = np.kron(of_all_layers, np.ones((layers, layers))) + np.kron(of_one_layer, np.eye(layers))
    cycles = [_STATIC_CYCLES[bool(on_surface)] for on_surface in site.on_surface]
    static_s = np.outer(_STATIC_BY_PHASE, cycles).ravel() / site.settings.signal.band_hz[1]
    return block_diag(np.linalg.inv(speeds), np.diag(1 / static_s**2), np.eye(shots) / _FIRING_SIGMA_S**2)


def _speed_slopes(site: Site, unknowns: np.ndarray, positions_m: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The derivatives (arrivals, 2 * layers) of `times` by each log velocity."""
    layers = len(site.model.top_m)
    depths = np.append(positions_m[:, 2], site.receivers.position_m[:, 2])
    near = site.model.thickness_between(depths.min() - _NEAR_M, depths.max() + _NEAR_M) > 0
    slopes = np.zeros((*times.shape, 2, layers))
    for layer in np.flatnonzero(near):
        nudged = unknowns.copy()
        nudged[[layer, layers + layer]] += _NUDGE  # both at once, since neither moves the other's times
        change = (computed_times(_moved(site, nudged), positions_m) - times) / _NUDGE
        for phase in (P, S):
            slopes[:, phase, :, phase, layer] = change[:, phase]
    return slopes.reshape(times.size, -1)


def invert(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]) -> Site:
    """The site that fits the shots at `positions_m` (shots, 3) best, while staying near this one.

    This is Gauss-Newton with a Gaussian prior (Tarantola 2005, section 3.2), reweighted for Student's t.
    """
    observed = np.array([shot.time_s for shot in shots])
    used = np.isfinite(observed)
    sigma = np.array([shot.sigma_s for shot in shots])[used]
    count, statics = len(shots), site.receivers.static_s.size
    by_static = np.tile(np.eye(statics), (count, 1))
    by_firing = np.repeat(np.eye(count), statics, axis=0)

    precision = _prior_precision(site, count)
    unknowns = np.zeros(len(precision))
    unknowns[-count:] = np.nanmedian(observed - computed_times(site, positions_m), axis=(1, 2))
    for step in range(_STEPS):
        times = computed_times(_moved(site, unknowns), positions_m)
        by_speed = _speed_slopes(site, unknowns, positions_m, times)
        jacobian = np.hstack([by_speed, by_static, by_firing])[used.ravel()]
        miss = (observed - times - unknowns[-count:, None, None])[used]
        outlying = miss**2 if step else 0  # at first every arrival is far off
        weight = (FREEDOM + 1) / (FREEDOM * sigma**2 + outlying)
        normal = jacobian.T * weight @ jacobian + precision
        gradient = jacobian.T @ (weight * miss) - precision @ unknowns
        unknowns += np.linalg.solve(normal, gradient)
    return _moved(site, unknowns)
