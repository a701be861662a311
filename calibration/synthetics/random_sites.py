"""Random layouts and rocks, spread far wider than any one site."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.shale import anisotropic
from calibration.synthetics.wavetrains import Scattering
from edge.site.site import Site
from edge.site.velocity import LayeredModel, gardner_density

TOP_HZ = 350  # the upper corner of the band that random sites are sized for
_LAYOUT = Choice({"vertical": 0.45, "deviated": 0.15, "two wells": 0.08, "surface": 0.24, "mine": 0.08})
_HEADING_RAD = Uniform(0, 2 * np.pi)  # from the receivers to the source
_DIP_RAD = Uniform(-0.7, 1.3)  # likewise, positive down

# Layouts
_LEVEL_SPACING_M = LogUniform(6, 50)  # along a well
_SOURCE_DISTANCE_M = LogUniform(90, 2200)  # from the middle of a string
_DEVIATED_IN_SHALE = Chance(0.6)
_DISTANCE_IN_SHALE_M = LogUniform(45, 1100)
_DIP_IN_SHALE_RAD = Uniform(-0.4, 0.8)
_WELLS_APART_M = LogUniform(100, 600)
_SOURCE_DEPTH_M = LogUniform(250, 3500)  # under a surface array
_HALF_APERTURE = Uniform(0.3, 1.8)  # of that array, over the source's depth
_OFF_CENTRE = 0.4  # the epicentre's standard deviation from its centre, over that depth
_MINE_SIZE_M = LogUniform(80, 1000)  # the standard deviation of the receivers' positions
_MINE_SHAPE = (1, 1, 0.4)  # factors on that: east, north, depth
_SCATTERED_SPACING_M = 60  # receivers that are further apart are not coherent with each other

# Rock
_ROCK_ABOVE_M = 100  # of the model, above the receivers and the source
_ROCK_BELOW_M = 150  # and below them
_LAYERS = (2, 6)  # from the first up to, but not including, the second
_THINNEST_TOP_M = 30  # of the first layer
_TOP_VP_M_S = Uniform(2600, 6000)
_VP_STEP = 0.03  # the mean rise of the logarithm of Vp from layer to layer
_VP_STEP_SCATTER = Uniform(0, 0.1)  # its standard deviation
_WEATHERED_M = 25  # the thickness of the weathered layer under a surface array
_WEATHERED_VP_SHARE = Uniform(0.25, 0.8)  # its Vp, over that of the layer below
_VP_OVER_VS = Uniform(1.5, 2.1)
_SPEED_SCATTER = 0.03  # of the logarithm of a velocity

# Scattering. Levels are over that of the direct wave.
_CODA_LEVEL = LogUniform(0.025, 0.8)
_CODA_DECAY = LogUniform(25, 500)  # samples
_MOST_ECHOES = 4  # for each phase
_ECHO_LEVEL = LogUniform(0.1, 1.1)
_SPLITS = Chance(0.4)  # that S is split
_SPLITTING = LogUniform(3, 80)  # samples by which the slow S wave trails
_WOBBLE = LogUniform(0.02, 0.25)  # the scatter of the polarization


@dataclass(frozen=True)
class RandomSite:
    """Receivers, one source and the rock between them."""

    layout: str
    receivers_m: np.ndarray  # (receivers, 3)
    source_m: np.ndarray  # (3,)
    model: LayeredModel

    @property
    def scattered(self) -> bool:
        """Whether neighbours in the table are far apart in the ground."""
        return self.layout in ("surface", "mine")


def _string(count: int, is_deviated: bool, rng: np.random.Generator) -> np.ndarray:
    """Positions (count, 3) along a well, about the origin."""
    top, bottom = np.sort(rng.uniform(0, np.pi / 2, 2)) if is_deviated else (0.0, 0.0)
    tilt = np.linspace(top, bottom, count)
    heading = _HEADING_RAD(rng)
    sideways = np.sin(tilt)
    steps = np.stack([sideways * np.sin(heading), sideways * np.cos(heading), np.cos(tilt)], axis=1)
    path = np.cumsum(steps, axis=0) * _LEVEL_SPACING_M(rng)
    return path - path.mean(axis=0)


def _around(distance_m: float, rng: np.random.Generator, dip_rad: Uniform = _DIP_RAD) -> np.ndarray:
    """A point so far from the origin, more often below it than above."""
    heading = _HEADING_RAD(rng)
    dip = dip_rad(rng)
    flat = np.cos(dip)
    return distance_m * np.array([flat * np.sin(heading), flat * np.cos(heading), np.sin(dip)])


def _rock(top_m: float, bottom_m: float, is_weathered: bool, rng: np.random.Generator) -> LayeredModel:
    count = int(rng.integers(*_LAYERS))
    deeper_m = np.sort(rng.uniform(top_m + _THINNEST_TOP_M, bottom_m, count - 1))
    tops_m = np.concatenate([[top_m], deeper_m])
    top_vp = _TOP_VP_M_S(rng)
    steps = rng.normal(_VP_STEP, _VP_STEP_SCATTER(rng), count)
    vp = top_vp * np.exp(np.cumsum(steps))
    if is_weathered:
        tops_m[1] = top_m + _WEATHERED_M
        vp[0] = vp[1] * _WEATHERED_VP_SHARE(rng)
    vs = vp / (_VP_OVER_VS(rng) * rng.lognormal(0, _SPEED_SCATTER, count))
    q = np.full((2, count), np.inf)
    return LayeredModel(tops_m, np.stack([vp, vs]), gardner_density(vp), q, np.zeros((3, count)))


def _geometry(layout: str, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The receivers (count, 3) and the source (3,)."""
    if layout == "surface":
        depth_m = _SOURCE_DEPTH_M(rng)
        in_unit_square = rng.uniform(-1, 1, (count, 3)) * [1, 1, 0]
        receivers_m = in_unit_square * depth_m * _HALF_APERTURE(rng)
        epicentre_m = rng.normal(0, _OFF_CENTRE * depth_m, 2)
        return receivers_m, np.append(epicentre_m, depth_m)
    if layout == "mine":
        size_m = _MINE_SIZE_M(rng)
        receivers_m = rng.normal(0, size_m, (count, 3)) * _MINE_SHAPE
        return receivers_m, _around(size_m * rng.random(), rng)
    receivers_m = _string(count, layout == "deviated", rng)
    source_m = _around(_SOURCE_DISTANCE_M(rng), rng)
    if layout == "two wells":
        first_in_second = rng.integers(3, count - 2)
        receivers_m[first_in_second:] += _around(_WELLS_APART_M(rng), rng)
    return receivers_m, source_m


def random_site(count: int, rng: np.random.Generator) -> RandomSite:
    """A site of `count` receivers, sized for 2 kHz. Its rock does not attenuate."""
    layout = _LAYOUT(rng)
    receivers_m, source_m = _geometry(layout, count, rng)
    depths_m = np.append(receivers_m[:, 2], source_m[2])
    is_on_surface = layout == "surface"
    top_m = -1.0 if is_on_surface else depths_m.min() - _ROCK_ABOVE_M
    bottom_m = depths_m.max() + _ROCK_BELOW_M
    model = _rock(top_m, bottom_m, is_on_surface, rng)
    return RandomSite(layout, receivers_m, source_m, model)


def shale_site(count: int, rng: np.random.Generator) -> RandomSite:
    """As `random_site`, but a string in anisotropic rock, about level with the source and often close to it."""
    is_deviated = _DEVIATED_IN_SHALE(rng)
    receivers_m = _string(count, is_deviated, rng)
    source_m = _around(_DISTANCE_IN_SHALE_M(rng), rng, _DIP_IN_SHALE_RAD)
    depths_m = np.append(receivers_m[:, 2], source_m[2])
    model = _rock(depths_m.min() - _ROCK_ABOVE_M, depths_m.max() + _ROCK_BELOW_M, False, rng)
    return RandomSite("deviated" if is_deviated else "vertical", receivers_m, source_m, anisotropic(model, rng))


def perturbed_site(site: Site, count: int, rng: np.random.Generator) -> RandomSite:
    """A source in a site's volume and `count` neighbouring receivers, scaled so that its band is that of 2 kHz."""
    scale = site.settings.signal.band_hz[1] / TOP_HZ
    position_m = site.receivers.position_m * scale
    available = len(position_m)
    there_and_back = np.concatenate([np.arange(available), np.arange(available - 2, 0, -1)])
    first = rng.integers(max(available - count, 0) + 1)
    chosen = np.resize(np.roll(there_and_back, -first), count)

    spacing_m = np.median(np.linalg.norm(np.diff(position_m, axis=0), axis=1))
    layout = "mine" if spacing_m > _SCATTERED_SPACING_M else "vertical"
    speed_m_s = site.model.speed_m_s * rng.lognormal(0, _SPEED_SCATTER)
    model = replace(site.model, top_m=site.model.top_m * scale, speed_m_s=speed_m_s)
    return RandomSite(layout, position_m[chosen], rng.uniform(*site.volume_m) * scale, model)


def random_scattering(rate_hz: float, rng: np.random.Generator) -> Scattering:
    """From nearly clean rock to a long, strong coda with split S waves."""
    return Scattering(
        coda_level=_CODA_LEVEL(rng),
        coda_decay_s=_CODA_DECAY(rng) / rate_hz,
        echoes=int(rng.integers(0, _MOST_ECHOES + 1)),
        echo_level=_ECHO_LEVEL(rng),
        splitting_s=_SPLITTING(rng) / rate_hz if _SPLITS(rng) else 0.0,
        wobble=_WOBBLE(rng),
    )
