"""Rays from one source to every receiver, and what a moment tensor sends along them."""

from dataclasses import dataclass

import numpy as np

from calibration.synthetics.draws import Uniform
from calibration.traveltimes.layered import first_arrivals
from edge.site.velocity import LayeredModel, P, S

_OPENS, _BLASTS = 0.3, 0.06  # shares of the sources; the rest are pure shear
_OPENING, _BLAST_SHEAR = Uniform(-0.8, 0.8), Uniform(0, 0.25)  # over the slip; over the explosion


@dataclass(frozen=True)
class Rays:
    """The first axis is the phase. Vectors are east, north, up."""

    time_s: np.ndarray  # (2, receivers)
    t_star_s: np.ndarray  # (2, receivers), traveltime over Q
    spreading: np.ndarray  # (2, receivers), 1 / (4 pi rho v^3 r) (Aki and Richards 2002, equation 4.29)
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

    receivers = np.arange(len(apart))
    times, leaving, arriving = [], [], []
    for phase in (P, S):
        first = first_arrivals(model, phase, depth, receivers_m[:, 2], offset)
        slowness, turn = first.slowness_s_m[:, 0], first.turn[:, 0]
        sines = slowness[:, None] * model.speed_m_s[phase]  # Snell's law, in each layer
        rises = (turn == 0) & (apart[:, 2] < 0)
        times.append(first.time_s[:, 0])
        leaving.append(direction(sines[receivers, here], rises | (turn < 0)))
        arriving.append(direction(sines[receivers, there], rises | (turn > 0)))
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


def random_fault(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A double couple (3, 3) of unit moment (Aki and Richards 2002, equation 3.23), and its fault's normal."""
    normal, slip, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return np.outer(normal, slip) + np.outer(slip, normal), normal


def random_mechanism(rng: np.random.Generator) -> np.ndarray:
    """A moment tensor (3, 3) of unit moment: mostly shear, often opening, now and then a blast."""
    tensor, normal = random_fault(rng)
    kind = rng.random()
    if kind < _OPENS:
        crack = np.eye(3) + 2 * np.outer(normal, normal)  # in a Poisson solid
        tensor += _OPENING(rng) * crack
    elif kind < _OPENS + _BLASTS:
        tensor = _BLAST_SHEAR(rng) * tensor + np.eye(3)
    return tensor * np.sqrt(2) / np.linalg.norm(tensor)


def radiate(rays: Rays, tensor: np.ndarray) -> np.ndarray:
    """Far-field motion (3, receivers, 3) of P, SH and SV at the receivers (Aki and Richards 2002, equation 4.29)."""
    traction = rays.leaving @ tensor

    def motion(phase: int, at_source: np.ndarray, at_receiver: np.ndarray) -> np.ndarray:
        return (traction[phase] * at_source).sum(axis=1, keepdims=True) * at_receiver

    p = motion(P, rays.leaving[P], rays.arriving[P])
    sh = motion(S, rays.across, rays.across)
    sv = motion(S, np.cross(rays.across, rays.leaving[S]), np.cross(rays.across, rays.arriving[S]))
    return np.stack([p, sh, sv])
