"""Single scattering from fixed points, whose waves line up across an array as a new event's would.

Each point is a small heterogeneity. The incident wave makes it act as a force, which radiates P along itself and S
across (Sato, Fehler and Maeda 2012, chapter 4). The rays to and from a point are straight.
"""

from dataclasses import dataclass

import numpy as np

from calibration.synthetics.draws import LogUniform, Uniform
from calibration.synthetics.rays import Rays
from edge.site.velocity import P, S

_UP = np.array([1, 1, -1])  # from east, north and depth to east, north and up

# Lengths are over the distance from the sources to the receivers.
_COUNT = LogUniform(6, 250)
_MARGIN = Uniform(0.1, 0.9)  # of the box that holds the points, around the sources and the receivers
_TYPICAL_LENGTH = LogUniform(0.006, 0.07)  # of a point's `response_m`
_LENGTH_SCATTER = Uniform(0, 0.8)  # of its logarithm, between points
_OBLIQUE = Uniform(0.2, 2)  # the part of the force that is not along the incident motion, over the part that is
_MOST_COMBINED = 0.45  # the typical length times the root of the count; more would take multiple scattering
_NEAREST = LogUniform(0.06, 0.25)  # a point's own size: no leg counts as shorter
_LOSS = Uniform(0.3, 2.5)  # nepers for each such length by which a path is longer than the direct one


@dataclass(frozen=True)
class ScatteredWaves:
    """P and S from each point, of each of the two incident waves."""

    time_s: np.ndarray  # (waves, receivers), from the origin time
    motion: np.ndarray  # (waves, receivers, 3): east, north, up; in the unit of `Rays.spreading` times the moment


@dataclass(frozen=True)
class Scatterers:
    """The points of one site."""

    position_m: np.ndarray  # (points, 3): east, north, depth
    response_m: np.ndarray  # (points, 3, 3): from the incident motion to that of the scattered S wave one metre away
    nearest_m: float
    loss_per_m: float  # nepers, by attenuation and further scattering

    def waves(self, rays: Rays, tensor: np.ndarray) -> ScatteredWaves:
        """What they add to the direct waves of a source with a moment tensor (3, 3)."""
        inward_m, inward = _legs((self.position_m - rays.source_m) * _UP)  # (points,)
        outward_m, outward = _legs((rays.receivers_m - self.position_m[:, None]) * _UP)  # (points, receivers)
        direct_m = np.maximum(np.linalg.norm(rays.receivers_m - rays.source_m, axis=1), 1.0)
        slowness_s_m = rays.time_s / direct_m  # (2, receivers); with it, no path is quicker than the direct one
        efficiency = (slowness_s_m / slowness_s_m[S]) ** 2  # with which a force radiates each phase, over S

        legs_m2 = np.maximum(inward_m, self.nearest_m)[:, None] * np.maximum(outward_m, self.nearest_m)
        detour_m = inward_m[:, None] + outward_m - direct_m
        decay = direct_m / legs_m2 * np.exp(-self.loss_per_m * detour_m)

        times_s = []
        motions = []
        for incident, radiated in enumerate(_along_and_across(inward @ tensor, inward)):
            force = np.einsum("pij,pj->pi", self.response_m, radiated)[:, None]
            for phase, motion in enumerate(_along_and_across(force, outward)):
                times_s.append(inward_m[:, None] * slowness_s_m[incident] + outward_m * slowness_s_m[phase])
                motions.append(motion * (decay * rays.spreading[incident] * efficiency[phase])[..., None])
        return ScatteredWaves(np.maximum(np.concatenate(times_s), rays.time_s[P]), np.concatenate(motions))


def _legs(vectors_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and the directions of vectors (..., 3)."""
    length_m = np.linalg.norm(vectors_m, axis=-1)
    return length_m, vectors_m / np.maximum(length_m, 1.0)[..., None]


def _along_and_across(vectors: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of vectors (..., 3) that P and that S carries in some directions."""
    along = (vectors * directions).sum(axis=-1, keepdims=True) * directions
    return along, vectors - along


def random_scatterers(sources_m: np.ndarray, receivers_m: np.ndarray, rng: np.random.Generator) -> Scatterers:
    """From a few points to hundreds, in the rock around some sources (sources, 3) and receivers (receivers, 3)."""
    distance_m = float(np.linalg.norm(receivers_m - sources_m.mean(axis=0), axis=1).mean())
    both_m = np.vstack([sources_m, receivers_m])
    margin_m = _MARGIN(rng) * distance_m
    count = round(_COUNT(rng))
    position_m = rng.uniform(both_m.min(axis=0) - margin_m, both_m.max(axis=0) + margin_m, (count, 3))

    typical_m = min(_TYPICAL_LENGTH(rng), _MOST_COMBINED / np.sqrt(count)) * distance_m
    length_m = typical_m * rng.lognormal(0, _LENGTH_SCATTER(rng), count) * rng.choice([-1, 1], count)
    oblique = _OBLIQUE(rng)
    turning = (np.eye(3) + oblique * rng.normal(size=(count, 3, 3)) / np.sqrt(3)) / np.hypot(1, oblique)
    response_m = length_m[:, None, None] * turning
    return Scatterers(position_m, response_m, _NEAREST(rng) * distance_m, _LOSS(rng) / distance_m)
