"""Layer velocities and receiver statics from the shots' arrivals, with firing times unknown."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.shots.finding import Recorded
from calibration.traveltimes.layered import traveltimes
from calibration.traveltimes.nonlinloc import read_grids
from edge.site.site import Site
from edge.stages.location.misfit import FREEDOM

# How far the answer may stray from the starting model: one sigma, as fractions of the velocity.
_BOTH_PHASES, _ONE_PHASE, _ONE_LAYER, _ONE_LAYER_AND_PHASE = 0.06, 0.025, 0.012, 0.008
_STATIC_CYCLES = {False: 0.12, True: 1.0}  # of the top of the band, in a well and on the surface
_NUDGE, _STEPS = 2e-3, 7


def computed_times(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """Seconds (shots, 2, receivers), statics included."""
    if site.settings.model.grids:
        return read_grids(site).times(positions_m).astype(float)
    return traveltimes(site.model, positions_m, site.receivers.position_m) + site.receivers.static_s


def residuals(site: Site, positions_m: np.ndarray, shots: Sequence[Recorded]) -> np.ndarray:
    """Observed minus computed (shots, 2, receivers), with each firing time taken out; NaN where unpicked."""
    late = np.array([shot.time_s for shot in shots]) - computed_times(site, positions_m)
    return late - np.nanmean(
        np.clip(late, *np.nanquantile(late, [0.1, 0.9], axis=(1, 2), keepdims=True)), axis=(1, 2), keepdims=True
    )


def _moved(site: Site, unknowns: np.ndarray) -> Site:
    layers, receivers = site.model.speed_m_s.size, site.receivers.static_s.size
    model = replace(site.model, speed_m_s=site.model.speed_m_s * np.exp(unknowns[:layers].reshape(2, -1)))
    statics = site.receivers.static_s + unknowns[layers : layers + receivers].reshape(2, -1)
    return replace(site, model=model, receivers=replace(site.receivers, static_s=statics))


def _prior_precision(site: Site, shots: int) -> np.ndarray:
    layers, one = len(site.model.top_m), np.ones((2, 2))
    speeds = np.kron(_BOTH_PHASES**2 * one + _ONE_PHASE**2 * np.eye(2), np.ones((layers, layers)))
    speeds += np.kron(_ONE_LAYER**2 * one + _ONE_LAYER_AND_PHASE**2 * np.eye(2), np.eye(layers))
    static = (
        np.outer([1, 1.7], [_STATIC_CYCLES[bool(s)] for s in site.on_surface]).ravel() / site.settings.signal.band_hz[1]
    )
    precision = np.diag(np.concatenate([np.zeros(2 * layers), static**-2.0, np.full(shots, 1e-6)]))
    precision[: 2 * layers, : 2 * layers] = np.linalg.inv(speeds)
    return precision


def invert(site: Site, positions_m: np.ndarray, shots: Sequence[Recorded]) -> Site:
    """The site that fits the shots best while staying near this one: Gauss-Newton, with heavy tails."""
    observed, sigma = np.array([shot.time_s for shot in shots]), np.array([shot.sigma_s for shot in shots])
    used, layers, rows = np.isfinite(observed), site.model.speed_m_s.size, site.receivers.static_s.size
    precision, model_now = _prior_precision(site, len(shots)), site
    unknowns = np.zeros(len(precision))
    unknowns[layers + rows :] = np.nanmedian(observed - computed_times(site, positions_m), axis=(1, 2))
    fixed = np.hstack([np.tile(np.eye(rows), (len(shots), 1)), np.repeat(np.eye(len(shots)), rows, axis=0)])
    depths = np.append(positions_m[:, 2], site.receivers.position_m[:, 2])
    # Layers far from every ray follow the others through the prior, so need no derivative.
    near = site.model.thickness_between(depths.min() - 200, depths.max() + 200) > 0
    for step in range(_STEPS):
        times, slopes = computed_times(model_now, positions_m), np.zeros((observed.size, layers))
        for layer in np.flatnonzero(near):
            nudged = unknowns.copy()
            nudged[[layer, layer + layers // 2]] += _NUDGE
            change = (computed_times(_moved(site, nudged), positions_m) - times) / _NUDGE
            slopes[:, layer], slopes[:, layer + layers // 2] = (
                (change * [[1], [0]]).ravel(),
                (change * [[0], [1]]).ravel(),
            )
        miss, jacobian = (
            (observed - times - unknowns[layers + rows :, None, None])[used],
            np.hstack([slopes, fixed])[used.ravel()],
        )
        weight = (FREEDOM + 1) / (FREEDOM * sigma[used] ** 2 + miss**2 * (step > 0))
        normal = jacobian.T * weight @ jacobian + precision
        unknowns += np.linalg.solve(normal, jacobian.T @ (weight * miss) - precision @ unknowns)
        model_now = _moved(site, unknowns)
    return model_now
