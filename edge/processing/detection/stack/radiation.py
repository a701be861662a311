"""The P wave that a moment tensor sends to a vertical geophone.

A tensor is held as a vector of six, in the order nn, ee, dd, ne, nd, ed, whose last three are multiplied by the root
of two. The vector's length is then the tensor's norm.
"""

from typing import NamedTuple

import numpy as np

from edge.numerics import TINY
from edge.site.tables import Tables
from edge.site.velocity import P

COMPONENTS = 6
OFF_DIAGONAL = np.array([1, 1, 1, np.sqrt(2), np.sqrt(2), np.sqrt(2)])  # from a tensor's elements to its vector
_GRADIENT_STEP = 0.01  # of the distance to the receivers: more than a table's cell, and less than a wavefront's curve
_MIN_DISTANCE_M = 1.0
_DAMPING = 1e-4  # of the mean eigenvalue; a part of the tensor that radiates less to the array is not fitted


class PRays(NamedTuple):
    """From some sources to the receivers."""

    time_s: np.ndarray  # (sources, receivers), with the statics
    gradient_s_m: np.ndarray  # (sources, receivers, 3): of that time, as a source moves east, north and down
    upward: np.ndarray  # (sources, receivers, 6): the upward motion for each component of the tensor, times distance
    distance_m: np.ndarray  # (sources, receivers)

    @property
    def amplitude(self) -> np.ndarray:
        """The upward motion (sources, receivers, 6) with the geometrical spreading, over that at the mean distance."""
        return self.upward * (self.distance_m.mean(axis=1, keepdims=True) / self.distance_m)[..., None]


def trace_p(tables: Tables, sources_m: np.ndarray) -> PRays:
    """The rays from sources (sources, 3). The far field of P is g.M.g, for a ray that leaves along g.

    That is equation 4.29 of Aki and Richards (2002). The direction is that in which the traveltime falls fastest.
    """
    distance_m = np.linalg.norm(tables.receivers.position_m - sources_m[:, None], axis=-1) + _MIN_DISTANCE_M
    step_m = _GRADIENT_STEP * distance_m.mean()
    points_m = sources_m + step_m * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])[:, None]
    rays = tables.rays(points_m.reshape(-1, 3))
    time_s = rays.time_s[P].T.reshape(len(points_m), len(sources_m), -1).astype(float)
    gradient_s_m = np.moveaxis(time_s[1:4] - time_s[4:], 0, -1) / (2 * step_m)

    slowness_s_m = np.linalg.norm(gradient_s_m, axis=-1, keepdims=True)
    east, north, down = np.moveaxis(gradient_s_m / np.where(slowness_s_m > 0, slowness_s_m, np.inf), -1, 0)
    products = np.stack([north**2, east**2, down**2, north * east, north * down, east * down], axis=-1)
    cos_incidence = rays.cos_incidence[P, :, : len(sources_m)].T
    return PRays(time_s[0], gradient_s_m, products * OFF_DIAGONAL * cos_incidence[..., None], distance_m)


def orthonormal(design: np.ndarray) -> np.ndarray:
    """A basis (..., traces, 6) for the amplitudes that any tensor can give.

    Args:
        design: the amplitudes (..., traces, 6) of each component, in units of each trace's noise.
    """
    transposed = np.swapaxes(design, -1, -2)
    normal = transposed @ design
    damping = _DAMPING * np.trace(normal, axis1=-2, axis2=-1) / COMPONENTS + np.finfo(np.float32).tiny
    root = np.linalg.cholesky(normal + damping[..., None, None] * np.eye(COMPONENTS))
    return np.swapaxes(np.linalg.inv(root) @ transposed, -1, -2)


def moveout_covariance_s2_m2(gradient_s_m: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix C (3, 3) such that a move d of the source changes the moveout by the root of d.C.d, in the RMS.

    Args:
        gradient_s_m: of the traveltimes (receivers, 3).
        basis: from `orthonormal`. It says how much each receiver counts, on average over all tensors.
    """
    leverage = np.square(basis).sum(axis=1) + TINY
    return np.cov(gradient_s_m, rowvar=False, aweights=leverage, bias=True)
