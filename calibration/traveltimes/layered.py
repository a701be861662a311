"""First arrivals in flat layers: the direct ray and head waves, with VTI anisotropy.

The direct time is the Legendre transform of the delay time, T(x) = max over p of p x + tau(p)
(Shearer 2009, chapter 4). A fan of 256 rays gives it to five parts in a million, with no iteration that could fail.
"""

from dataclasses import dataclass

import numpy as np

from edge.site.velocity import LayeredModel, P, S

_FAN = np.sin(np.linspace(0.0, np.pi / 2, 256))  # the sines of the rays' angles in the fastest layer that they cross
_NUDGE = 1e-6  # of a slowness, for a derivative


@dataclass(frozen=True)
class Arrivals:
    """First arrivals, each array of shape (pairs, offsets)."""

    time_s: np.ndarray
    slowness_s_m: np.ndarray  # horizontal
    turn: np.ndarray  # 0 direct, +1 refracted below both ends, -1 above both


def horizontal_speed(model: LayeredModel, phase: int) -> np.ndarray:
    """Speed along each layer (Thomsen 1986)."""
    epsilon, _, gamma = model.thomsen
    return model.speed_m_s[phase] * np.sqrt(1 + 2 * (epsilon if phase == P else gamma))


def _vertical_slowness(model: LayeredModel, phase: int, p: np.ndarray) -> np.ndarray:
    """Shape (..., layers); zero where the wave is evanescent. In VTI, P is qP and S is SH.

    `p` is the horizontal slowness. For qP, the Christoffel equation is a quadratic in the vertical slowness squared,
    whose stiffnesses over the density follow from Thomsen's (1986) parameters.
    """
    epsilon, delta, gamma = model.thomsen
    p2 = p[..., None] ** 2
    c33, c44 = model.speed_m_s[P] ** 2, model.speed_m_s[S] ** 2
    if phase == S:
        q2 = 1 / c44 - (1 + 2 * gamma) * p2
    elif not (epsilon.any() or delta.any()):
        q2 = 1 / c33 - p2
    else:
        along, shear = c33 * (1 + 2 * epsilon) * p2 - 1, c44 * p2 - 1
        coupling = (c33 - c44) * (c33 * (1 + 2 * delta) - c44)  # (c13 + c44) squared
        b = c33 * along + c44 * shear - coupling * p2
        root = np.sqrt(np.maximum(b**2 - 4 * c33 * c44 * along * shear, 0))
        q2 = np.where(along < 0, (-b - root) / (2 * c33 * c44), 0.0)
    return np.sqrt(np.maximum(q2, 0))


def first_arrivals(
    model: LayeredModel,
    phase: int,
    source_depth_m: np.ndarray,
    receiver_depth_m: np.ndarray,
    offset_m: np.ndarray,
) -> Arrivals:
    """Depths have shape (pairs,) and offsets (pairs, offsets), ascending."""
    speed = horizontal_speed(model, phase)
    thickness = model.thickness_between(source_depth_m, receiver_depth_m)
    fastest = np.where(thickness > 0, speed, 0).max(axis=1)
    fastest = np.where(fastest > 0, fastest, speed[model.layer_at(source_depth_m)])
    speeds, fan_of = np.unique(fastest, return_inverse=True)
    fans = _FAN / speeds[:, None]
    vertical = _vertical_slowness(model, phase, fans)
    p, tau = fans[fan_of], np.empty((len(fan_of), len(_FAN)))  # (pairs, rays)
    for fan, its_vertical in enumerate(vertical):
        tau[fan_of == fan] = thickness[fan_of == fan] @ its_vertical.T
    reach_m = -np.diff(tau) / np.diff(p)  # x = -dtau/dp
    ray = np.array([its_m.searchsorted(wanted_m) for its_m, wanted_m in zip(reach_m, offset_m, strict=True)], np.intp)
    among_all = ray.reshape(offset_m.shape) + len(_FAN) * np.arange(len(fan_of))[:, None]
    slowness = p.take(among_all)
    time = slowness * offset_m + tau.take(among_all)
    arrivals = Arrivals(time, slowness, np.zeros(offset_m.shape, np.int8))
    _take_head_waves(arrivals, model, phase, source_depth_m, receiver_depth_m, offset_m)
    return arrivals


def _take_head_waves(
    arrivals: Arrivals,
    model: LayeredModel,
    phase: int,
    source_m: np.ndarray,
    receiver_m: np.ndarray,
    offset_m: np.ndarray,
) -> None:
    """Put each head wave into `arrivals` where it comes first. `source_m` and `receiver_m` are depths."""
    speed = horizontal_speed(model, phase)
    p = 1 / speed  # of the head wave along each layer
    q = _vertical_slowness(model, phase, p)
    tangent = (_vertical_slowness(model, phase, p * (1 - _NUDGE)) - q) / (p * _NUDGE)[:, None]  # -dq/dp
    for below, depth in enumerate(model.top_m[1:], start=1):
        edge = np.array(depth)
        legs = model.thickness_between(source_m, edge) + model.thickness_between(receiver_m, edge)
        sides = (
            (1, below, np.maximum(source_m, receiver_m) <= depth),
            (-1, below - 1, np.minimum(source_m, receiver_m) >= depth),
        )
        for turn, layer, beside in sides:
            crosses_a_faster_layer = ((legs > 0) & (speed >= speed[layer])).any(axis=1)
            possible = beside & ~crosses_a_faster_layer
            critical_m = legs @ tangent[layer]
            pairs = np.flatnonzero(possible & (critical_m <= offset_m[:, -1]))
            if not len(pairs):
                continue
            rows = slice(pairs[0], pairs[-1] + 1)
            time = p[layer] * offset_m[rows] + (legs[rows] @ q[layer])[:, None]
            first = possible[rows, None] & (offset_m[rows] >= critical_m[rows, None]) & (time < arrivals.time_s[rows])
            np.copyto(arrivals.time_s[rows], time, where=first)
            np.copyto(arrivals.slowness_s_m[rows], p[layer], where=first)
            np.copyto(arrivals.turn[rows], turn, where=first)


def traveltimes(model: LayeredModel, sources_m: np.ndarray, receivers_m: np.ndarray) -> np.ndarray:
    """Seconds (sources, 2, receivers), traced ray by ray with no table."""
    offset = np.linalg.norm(sources_m[:, None, :2] - receivers_m[:, :2], axis=-1)
    depths = np.repeat(sources_m[:, 2], len(receivers_m)), np.tile(receivers_m[:, 2], len(sources_m))
    times = [
        first_arrivals(model, phase, *depths, offset.reshape(-1, 1)).time_s.reshape(offset.shape) for phase in (P, S)
    ]
    return np.stack(times, axis=1)
