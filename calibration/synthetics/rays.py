"""Rays from one source to every receiver, and what a moment tensor sends along them."""

from dataclasses import dataclass

import numpy as np

from calibration.synthetics.draws import Uniform
from calibration.traveltimes.layered import first_arrivals
from calibration.traveltimes.slowness import has_axial_cusp, ray_sine
from edge.site.velocity import SV, LayeredModel, P, S

_TENSILE_FRACTION = 0.3  # of the sources, that open or close as they slip
_EXPLOSION_FRACTION = 0.06  # of the sources; all the rest are pure shear
_OPENING = Uniform(-0.8, 0.8)  # a tensile source's opening, over its slip
_EXPLOSION_SHEAR = Uniform(0, 0.25)  # an explosion's double couple, over its isotropic part


@dataclass(frozen=True)
class Rays:
    """The first arrivals' rays. The first axis is the phase. Vectors are east, north, up."""

    source_m: np.ndarray  # (3,): east, north, depth
    receivers_m: np.ndarray  # (receivers, 3)
    time_s: np.ndarray  # (2, receivers): of P and of the first S wave
    shear_delay_s: np.ndarray  # (2, receivers): of SH and of SV, after that
    t_star_s: np.ndarray  # (2, receivers), traveltime over Q
    spreading: np.ndarray  # (2, receivers), 1 / (4 pi rho v^3 r) (Aki and Richards 2002, equation 4.29)
    leaving: np.ndarray  # (2, receivers, 3), direction at the source
    arriving: np.ndarray  # (2, receivers, 3), direction at the receiver
    across: np.ndarray  # (receivers, 3), the SH direction


def trace_rays(model: LayeredModel, source_m: np.ndarray, receivers_m: np.ndarray) -> Rays:
    """Trace the first P and S arrivals.

    Args:
        model: the layers.
        source_m: east, north and depth (3,).
        receivers_m: the same for each receiver (receivers, 3).
    """
    east_m, north_m, deeper_m = (receivers_m - source_m).T
    azimuth = np.arctan2(east_m, north_m)
    offset_m = np.hypot(east_m, north_m)[:, None]
    source_depth_m = np.full(len(receivers_m), source_m[2])
    source_layer = model.layer_at(source_depth_m)
    receiver_layer = model.layer_at(receivers_m[:, 2])

    def direction(sine: np.ndarray, is_rising: np.ndarray) -> np.ndarray:
        up = np.where(is_rising, 1, -1) * np.sqrt(1 - sine**2)
        return np.stack([sine * np.sin(azimuth), sine * np.cos(azimuth), up], axis=1)

    receivers = np.arange(len(receivers_m))
    times_s = []
    leaving = []
    arriving = []
    for phase in (P, S):
        first = first_arrivals(model, phase, source_depth_m, receivers_m[:, 2], offset_m)
        turn = first.turn[:, 0]
        sines = ray_sine(model, phase, first.slowness_s_m[:, 0])
        is_direct_up = (turn == 0) & (deeper_m < 0)
        times_s.append(first.time_s[:, 0])
        leaving.append(direction(sines[receivers, source_layer], is_direct_up | (turn < 0)))
        arriving.append(direction(sines[receivers, receiver_layer], is_direct_up | (turn > 0)))

    time_s = np.stack(times_s)
    shear_s = time_s[[S, S]]
    if model.thomsen.any() and not has_axial_cusp(model).any():
        shear_s[1] = first_arrivals(model, SV, source_depth_m, receivers_m[:, 2], offset_m).time_s[:, 0]
    time_s[S] = shear_s.min(axis=0)

    summed_inverse_q = 1 / model.q[:, source_layer] + 1 / model.q[:, receiver_layer]
    distance_m = np.maximum(np.linalg.norm(receivers_m - source_m, axis=1), 1.0)
    density_kg_m3 = model.density_kg_m3[source_layer]
    speed_m_s = model.speed_m_s[:, source_layer]
    return Rays(
        source_m=source_m,
        receivers_m=receivers_m,
        time_s=time_s,
        shear_delay_s=shear_s - time_s[S],
        t_star_s=time_s * summed_inverse_q / 2,
        spreading=1 / (4 * np.pi * density_kg_m3 * speed_m_s**3 * distance_m),
        leaving=np.stack(leaving),
        arriving=np.stack(arriving),
        across=np.stack([np.cos(azimuth), -np.sin(azimuth), np.zeros_like(azimuth)], axis=1),
    )


def random_fault(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A double couple (3, 3) of unit moment (Aki and Richards 2002, equation 3.23), and its fault's normal."""
    normal, slip, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return np.outer(normal, slip) + np.outer(slip, normal), normal


def random_mechanism(rng: np.random.Generator) -> np.ndarray:
    """A moment tensor (3, 3) of unit moment: mostly shear, often tensile, and sometimes an explosion."""
    tensor, normal = random_fault(rng)
    kind = rng.random()
    if kind < _TENSILE_FRACTION:
        crack = np.eye(3) + 2 * np.outer(normal, normal)  # in a Poisson solid
        tensor += _OPENING(rng) * crack
    elif kind < _TENSILE_FRACTION + _EXPLOSION_FRACTION:
        tensor = _EXPLOSION_SHEAR(rng) * tensor + np.eye(3)
    return tensor * np.sqrt(2) / np.linalg.norm(tensor)


def with_p_node(direction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A double couple (3, 3) of unit moment whose fault holds a direction (3,), so that no P wave goes that way."""
    normal = np.cross(direction, rng.normal(size=3))
    normal /= np.linalg.norm(normal)
    slip = np.cross(normal, rng.normal(size=3))
    slip /= np.linalg.norm(slip)
    return np.outer(normal, slip) + np.outer(slip, normal)


def radiate(rays: Rays, tensor: np.ndarray) -> np.ndarray:
    """Far-field motion (3, receivers, 3) of P, SH and SV at the receivers (Aki and Richards 2002, equation 4.29)."""
    traction = rays.leaving @ tensor

    def motion(phase: int, at_source: np.ndarray, at_receiver: np.ndarray) -> np.ndarray:
        return (traction[phase] * at_source).sum(axis=1, keepdims=True) * at_receiver

    p = motion(P, rays.leaving[P], rays.arriving[P])
    sh = motion(S, rays.across, rays.across)
    sv = motion(S, np.cross(rays.across, rays.leaving[S]), np.cross(rays.across, rays.arriving[S]))
    return np.stack([p, sh, sv])
