"""How far a starting model is expected to be from the truth, before any shot is seen."""

import numpy as np
from scipy.linalg import block_diag

from edge.site.site import Site

# The standard deviations of four independent changes of the vertical velocities, as fractions of them.
_COMMON_SIGMA = 0.06  # of all layers and both phases together
_PHASE_SIGMA = 0.025  # of one phase in all layers
_LAYER_SIGMA = 0.012  # of both phases in one layer
_LAYER_PHASE_SIGMA = 0.008  # of one phase in one layer

# Likewise of Thomsen's parameters. In most measured shales epsilon and gamma lie between 0 and 0.4 and rise together,
# and delta is smaller and follows them loosely (Thomsen 1986; Wang 2002).
_SHALE_TREND = np.array([1.0, 0.4, 1.0])  # epsilon, delta and gamma, over the strength of the anisotropy
_STRENGTH_SIGMA = 0.15  # of that strength in all layers
_PARAMETER_SIGMAS = np.array([0.05, 0.07, 0.07])  # of each parameter alone, in all layers
_LAYER_STRENGTH_SIGMA = 0.04  # of the strength in one layer
_LAYER_PARAMETER_SIGMA = 0.02  # of one parameter in one layer

_BOREHOLE_STATIC_CYCLES = 0.12  # the standard deviation of a P static, in periods of the band's upper corner
_SURFACE_STATIC_CYCLES = 1.0  # larger, because of the weathered layer
_STATIC_FACTORS = (1, 1.7)  # for P and S: about the ratio of their slownesses


def prior_covariance(site: Site) -> np.ndarray:
    """Of the layers' `LAYER_PARAMETERS` (5, layers) and then the statics (2, receivers), as one flat vector."""
    both_phases = np.ones((2, 2))
    each_phase = np.eye(2)
    along_trend = np.outer(_SHALE_TREND, _SHALE_TREND)
    of_all_layers = block_diag(
        _COMMON_SIGMA**2 * both_phases + _PHASE_SIGMA**2 * each_phase,
        _STRENGTH_SIGMA**2 * along_trend + np.diag(_PARAMETER_SIGMAS**2),
    )
    of_one_layer = block_diag(
        _LAYER_SIGMA**2 * both_phases + _LAYER_PHASE_SIGMA**2 * each_phase,
        _LAYER_STRENGTH_SIGMA**2 * along_trend + _LAYER_PARAMETER_SIGMA**2 * np.eye(3),
    )
    layers = len(site.model.top_m)
    of_layers = np.kron(of_all_layers, np.ones((layers, layers))) + np.kron(of_one_layer, np.eye(layers))

    cycles = np.where(site.on_surface, _SURFACE_STATIC_CYCLES, _BOREHOLE_STATIC_CYCLES)
    static_sigma_s = np.outer(_STATIC_FACTORS, cycles).ravel() / site.settings.signal.band_hz[1]
    return block_diag(of_layers, np.diag(static_sigma_s**2))
