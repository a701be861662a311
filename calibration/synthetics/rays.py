"""Rays from one source to every receiver, and what a moment tensor sends along them."""

from dataclasses import dataclass

import numpy as np

from calibration.traveltimes.layered import first_arrivals
from edge.site.velocity import LayeredModel, P, S


@dataclass(frozen=True)
class Rays:
    """The first axis is the phase. Vectors are east, north, up."""

    time_s: np.ndarray  # (2, receivers)
    t_star_s: np.ndarray  # (2, receivers), traveltime over Q
    spreading: np.ndarray  # (2, receivers), 1 / (4 pi rho v^3 r)
    leaving: np.ndarray  # (2, receivers, 3), direction at the source
    arriving: np.ndarray  # (2, receivers, 3), direction at the receiver
    across: np.ndarray  # (receivers, 3), the SH direction


def trace_rays(model: LayeredModel, source_m: np.ndarray, receivers_m: np.ndarray) -> Rays:
    """Positions are east, north, depth: the source (3,) and the receivers (receivers, 3)."""
    apart = receivers_m - source_m
    bearing = np.arctan2(apart[:, 0], apart[:, 1])
    offset = np.hypot(apart[:, 0], apart[:, 1])[:, None]
    depth = np.full(len(apart), source_m[2])
    here, there = model.layer_at(depth), model.layer_at(receivers_m[:, 2])

    def direction(sine: np.ndarray, rising: np.ndarray) -> np.ndarray:
        sine = np.minimum(sine, 1.0)
        up = np.where(rising, 1, -1) * np.sqrt(1 - sine**2)
        return np.stack([sine * np.sin(bearing), sine * np.cos(bearing), up], axis=1)

    times, leaving, arriving = [], [], []
    for phase in (P, S):
        first = first_arrivals(model, phase, depth, receivers_m[:, 2], offset)
        p, turn, speed = first.slowness_s_m[:, 0], first.turn[:, 0], model.speed_m_s[phase]
        rises = (turn == 0) & (apart[:, 2] < 0)
        times.append(first.time_s[:, 0])
        leaving.append(direction(p * speed[here], rises | (turn < 0)))
        arriving.append(direction(p * speed[there], rises | (turn > 0)))
    distance = np.maximum(np.linalg.norm(apart, axis=1), 1.0)
    time = np.stack(times)
    return Rays(
        time_s=time,
        t_star_s=time * (1 / model.q[:, here] + 1 / model.q[:, there]) / 2,
        spreading=1 / (4 * np.pi * model.density_kg_m3[here] * model.speed_m_s[:, here] ** 3 * distance),
        leaving=np.stack(leaving),
        arriving=np.stack(arriving),
        across=np.stack([np.cos(bearing), -np.sin(bearing), np.zeros_like(bearing)], axis=1),
    )


def random_mechanism(rng: np.random.Generator) -> np.ndarray:
    """A moment tensor (3, 3) of unit moment: mostly shear, often opening, now and then a blast."""
    normal, slip, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    tensor = np.outer(normal, slip) + np.outer(slip, normal)
    kind = rng.random()
    if kind < 0.3:
        tensor += rng.uniform(-0.8, 0.8) * (np.eye(3) + 2 * np.outer(normal, normal))
    elif kind < 0.36:
        tensor = rng.uniform(0, 0.25) * tensor + np.eye(3)
    return tensor * np.sqrt(2) / np.linalg.norm(tensor)


def radiate(rays: Rays, tensor: np.ndarray) -> np.ndarray:
    """Far-field motion of P, SH and SV at the receivers, shape (3, receivers, 3)."""
    traction = rays.leaving @ tensor
    pairs = (
        (traction[P] * rays.leaving[P], rays.arriving[P]),
        (traction[S] * rays.across, rays.across),
        (traction[S] * np.cross(rays.across, rays.leaving[S]), np.cross(rays.across, rays.arriving[S])),
    )
    return np.stack([sent.sum(axis=1, keepdims=True) * motion for sent, motion in pairs])
