"""Random layouts and rocks, spread far wider than any one site."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics.noise import log_uniform
from calibration.synthetics.wavetrains import Scattering
from edge.site.site import Site
from edge.site.velocity import LayeredModel, gardner_density

LAYOUTS = {"vertical": 0.45, "deviated": 0.15, "two wells": 0.08, "surface": 0.24, "mine": 0.08}


@dataclass(frozen=True)
class World:
    """Receivers, one source and the rock between them."""

    layout: str
    receivers_m: np.ndarray  # (receivers, 3)
    source_m: np.ndarray  # (3,)
    model: LayeredModel

    @property
    def scattered(self) -> bool:
        """Whether neighbours in the table are far apart in the ground."""
        return self.layout in ("surface", "mine")


def _string(count: int, deviated: bool, rng: np.random.Generator) -> np.ndarray:
    top, bottom = np.sort(rng.uniform(0, np.pi / 2, 2)) if deviated else (0.0, 0.0)
    tilt = np.linspace(top, bottom, count)
    heading = rng.uniform(0, 2 * np.pi)
    steps = np.stack([np.sin(tilt) * np.sin(heading), np.sin(tilt) * np.cos(heading), np.cos(tilt)], 1)
    path = np.cumsum(steps, axis=0) * log_uniform(rng, 6, 50)
    return path - path.mean(axis=0)


def _around(distance_m: float, rng: np.random.Generator) -> np.ndarray:
    heading, dip = rng.uniform(0, 2 * np.pi), rng.uniform(-0.7, 1.3)
    flat = np.cos(dip)
    return distance_m * np.array([flat * np.sin(heading), flat * np.cos(heading), np.sin(dip)])


def _rock(top_m: float, bottom_m: float, weathered: bool, rng: np.random.Generator) -> LayeredModel:
    count = int(rng.integers(2, 6))
    tops = np.concatenate([[top_m], np.sort(rng.uniform(top_m + 30, bottom_m, count - 1))])
    vp = rng.uniform(2600, 6000) * np.exp(np.cumsum(rng.normal(0.03, rng.uniform(0, 0.1), count)))
    if weathered:
        tops[1], vp[0] = top_m + 25, vp[1] * rng.uniform(0.25, 0.8)
    vs = vp / (rng.uniform(1.5, 2.1) * rng.lognormal(0, 0.03, count))
    q = np.full((2, count), np.inf)
    return LayeredModel(tops, np.stack([vp, vs]), gardner_density(vp), q, np.zeros((3, count)))


def random_world(count: int, rng: np.random.Generator) -> World:
    """A world of `count` receivers, sized for 2 kHz. Its rock does not attenuate."""
    layout = str(rng.choice(list(LAYOUTS), p=list(LAYOUTS.values())))
    if layout == "surface":
        depth = log_uniform(rng, 250, 3500)
        receivers = rng.uniform(-1, 1, (count, 3)) * [1, 1, 0] * depth * rng.uniform(0.3, 1.8)
        source = np.array([*rng.normal(0, 0.4 * depth, 2), depth])
    elif layout == "mine":
        size = log_uniform(rng, 80, 1000)
        receivers, source = rng.normal(0, size, (count, 3)) * [1, 1, 0.4], _around(size * rng.random(), rng)
    else:
        receivers, source = _string(count, layout == "deviated", rng), _around(log_uniform(rng, 90, 2200), rng)
        if layout == "two wells":
            receivers[rng.integers(3, count - 2) :] += _around(log_uniform(rng, 100, 600), rng)
    depths = np.append(receivers[:, 2], source[2])
    top = -1.0 if layout == "surface" else depths.min() - 100
    return World(layout, receivers, source, _rock(top, depths.max() + 150, layout == "surface", rng))


def site_world(site: Site, count: int, rng: np.random.Generator) -> World:
    """A source in a site's volume and `count` neighbouring receivers, scaled so that its band is that of 2 kHz."""
    position, scale = site.receivers.position_m, site.settings.signal.band_hz[1] / 350
    there_and_back = np.concatenate([np.arange(len(position)), np.arange(len(position) - 2, 0, -1)])
    chosen = np.resize(np.roll(there_and_back, -rng.integers(max(len(position) - count, 0) + 1)), count)
    spacing = np.median(np.linalg.norm(np.diff(position, axis=0), axis=1)) * scale
    model = replace(site.model, top_m=site.model.top_m * scale, speed_m_s=site.model.speed_m_s * rng.lognormal(0, 0.03))
    return World(
        "mine" if spacing > 60 else "vertical", position[chosen] * scale, rng.uniform(*site.volume_m) * scale, model
    )


def random_scattering(rate_hz: float, rng: np.random.Generator) -> Scattering:
    """From nearly clean rock to a long, loud coda with split S waves."""
    return Scattering(
        coda_level=log_uniform(rng, 0.025, 0.8),
        coda_decay_s=log_uniform(rng, 25, 500) / rate_hz,
        echoes=int(rng.integers(0, 5)),
        echo_level=log_uniform(rng, 0.1, 1.1),
        splitting_s=(log_uniform(rng, 3, 80) if rng.random() < 0.4 else 0.0) / rate_hz,
        wobble=log_uniform(rng, 0.02, 0.25),
    )
