"""How first arrivals change with the velocities and Thomsen's parameters of each layer.

To first order a ray stays where it is (Fermat's principle). Its traveltime then changes by minus the time that it
spends in each layer, times the relative change of the phase velocity along its slowness (Cerveny and Jech 1982).
"""

import numpy as np

from calibration.traveltimes.layered import DIRECT, Arrivals, all_pairs, first_arrivals
from calibration.traveltimes.slowness import horizontal_speed, ray_sine, vertical_slowness
from edge.site.posterior import LAYER_PARAMETERS
from edge.site.velocity import SH, LayeredModel, P

_STEP = 1e-5  # of each parameter, for the finite difference of a phase velocity
_LEAST_COSINE = 1e-6  # of a ray's angle from the vertical, which keeps its length finite
_ROUNDING = 1e-9  # relative, between a head wave's slowness and its refractor's


def layer_parameters(model: LayeredModel) -> np.ndarray:
    """A model's `LAYER_PARAMETERS` (5, layers)."""
    return np.vstack([np.log(model.speed_m_s), model.thomsen])


def _log_phase_velocity(parameters: np.ndarray, phase: int, sine_squared: np.ndarray) -> np.ndarray:
    """The exact phase velocity (Thomsen 1986, equation 10), in the form of Tsvankin (1996).

    Args:
        parameters: `LAYER_PARAMETERS` (5, layers).
        phase: P, SH or SV.
        sine_squared: of the slowness's angle from the vertical (..., layers).
    """
    log_vp, log_vs, epsilon, delta, gamma = parameters
    if phase == SH:
        return log_vs + np.log1p(2 * gamma * sine_squared) / 2
    f = 1 - np.exp(2 * (log_vs - log_vp))
    double_angle_squared = 4 * sine_squared * (1 - sine_squared)
    radicand = (1 + 2 * epsilon * sine_squared / f) ** 2 - 2 * (epsilon - delta) * double_angle_squared / f
    root = np.sqrt(np.maximum(radicand, 0))
    sign = 1 if phase == P else -1
    return log_vp + np.log(1 + epsilon * sine_squared - f / 2 * (1 - sign * root)) / 2


def _legs_m(
    model: LayeredModel, phase: int, arrivals: Arrivals, source_depth_m: np.ndarray, receiver_depth_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The thickness (pairs, layers) that each ray crosses, and the layer (pairs,) in which it runs flattest."""
    speed_m_s = horizontal_speed(model, phase)
    direct_m = model.thickness_between(source_depth_m, receiver_depth_m)
    source_layer = model.layer_at(source_depth_m)
    fastest = np.where(direct_m.any(axis=1), ((direct_m > 0) * speed_m_s).argmax(axis=1), source_layer)

    # A head wave's refractor is the nearest layer beyond both ends that is as fast as the wave.
    is_below = arrivals.turn[:, 0] > 0
    bottom_m = np.append(model.top_m[1:], np.inf)
    top_m = np.append(-np.inf, model.top_m[1:])
    below_m = top_m - np.maximum(source_depth_m, receiver_depth_m)[:, None]
    above_m = np.minimum(source_depth_m, receiver_depth_m)[:, None] - bottom_m
    beyond_m = np.where(is_below[:, None], below_m, above_m)
    could_refract = (beyond_m >= 0) & (arrivals.slowness_s_m * speed_m_s > 1 - _ROUNDING)
    refractor = np.where(could_refract, beyond_m, np.inf).argmin(axis=1)
    interface_m = np.where(is_below, top_m[refractor], bottom_m[refractor])

    is_direct = arrivals.turn[:, 0] == DIRECT
    turning_m = np.where(is_direct, source_depth_m, interface_m)
    legs_m = model.thickness_between(source_depth_m, turning_m) + model.thickness_between(receiver_depth_m, turning_m)
    return legs_m, np.where(is_direct, fastest, refractor)


def times_and_derivatives(
    model: LayeredModel, phase: int, sources_m: np.ndarray, receivers_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Traveltimes (sources, receivers) with no statics, and their derivatives (sources, receivers, 5, layers).

    Args:
        model: the layers. The derivatives are by their `LAYER_PARAMETERS`, in seconds.
        phase: P, SH or SV.
        sources_m: east, north and depth (sources, 3).
        receivers_m: likewise (receivers, 3).

    Raises:
        SiteError: as `check_sv_is_traceable`.
    """
    source_depth_m, receiver_depth_m, offset_m = all_pairs(sources_m, receivers_m)
    arrivals = first_arrivals(model, phase, source_depth_m, receiver_depth_m, offset_m)
    legs_m, flattest = _legs_m(model, phase, arrivals, source_depth_m, receiver_depth_m)
    horizontal_s_m = arrivals.slowness_s_m
    vertical_s_m = vertical_slowness(model, phase, horizontal_s_m[:, 0])
    sine = ray_sine(model, phase, horizontal_s_m[:, 0])
    tangent = sine / np.maximum(np.sqrt(1 - sine**2), _LEAST_COSINE)
    layer_s = legs_m * (vertical_s_m + horizontal_s_m * tangent)

    # The length of a grazing ray is ill-conditioned, so the flattest leg takes the time that the others leave.
    pairs = np.arange(len(legs_m))
    layer_s[pairs, flattest] = 0
    layer_s *= arrivals.time_s / np.maximum(layer_s.sum(axis=1, keepdims=True), arrivals.time_s + _ROUNDING)
    layer_s[pairs, flattest] = arrivals.time_s[:, 0] - layer_s.sum(axis=1)

    sine_squared = horizontal_s_m**2 / (horizontal_s_m**2 + vertical_s_m**2)
    parameters = layer_parameters(model)
    log_velocity = _log_phase_velocity(parameters, phase, sine_squared)
    steps = _STEP * np.eye(len(LAYER_PARAMETERS))[..., None]
    changes = [_log_phase_velocity(parameters + step, phase, sine_squared) - log_velocity for step in steps]
    derivatives_s = -layer_s[:, None] * np.stack(changes, axis=1) / _STEP

    shape = (len(sources_m), len(receivers_m))
    return arrivals.time_s.reshape(shape), derivatives_s.reshape(*shape, *parameters.shape)
