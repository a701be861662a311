"""Simulated sites with the faults of real ones: heterogeneous rock, a wrong model, swarms, and transient noise.

Lengths of time are in network samples, since the classifier sees nothing else. An SNR is a peak over the noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from calibration.synthetics import noise
from calibration.synthetics.decoys import DECOYS
from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.random_sites import random_scattering
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.recordings import NOISE_COUNTS, Quake, Simulation
from calibration.synthetics.sites import Plan, as_surveyed, make_site, random_plan
from calibration.synthetics.wavetrains import Scattering
from calibration.traveltimes.layered import traveltimes
from edge.numerics import TINY
from edge.site import band
from edge.site.array import Array
from edge.site.settings import Model, Sensor, Signal
from edge.site.site import Site
from export.training.kinds import RECEIVERS, soil

NO_SITE = Chance(0.3)  # the pipeline is then told nothing of the geometry
SELDOM_NO_SITE = Chance(0.15)
LEAD = 600.0  # of noise, at a recording's start
USUAL_HUM = LogUniform(0.1, 1)

# The plan
_HARD_ROCK = Chance(0.25)  # or ice
_HARD_VP_M_S = Uniform(3600, 6200)
_HARD_Q = LogUniform(250, 1500)
_FAR = Chance(0.35)
_FURTHER = LogUniform(1.5, 6)
_SPARSE = Chance(0.25)
_SPARSE_SPACING = LogUniform(0.12, 0.5)  # over the distance
_USUAL_LEVELS = Chance(0.7)
_ANY_LEVELS = LogUniform(4, 36)
_REGIONAL = Chance(0.4)
_REGIONAL_STATIONS = (1, 1, 1, 2, 3)
_BAND_RATIO = Uniform(6, 25)
_WIDE_STATIONS = (6, 21)
_WIDE_Q = LogUniform(150, 900)
_WIDE_DEPTH_CYCLES = LogUniform(30.0, 130.0)  # of the top of the band, that P takes to come straight up
_WIDE_APERTURE = LogUniform(1.2, 4.0)  # over the depth
_SLOWNESS = LogUniform(1.6, 4.0)
_LEAST_OVERSAMPLING = 2.8  # the sample rate over the top of the band
_MOST_SLOW_LEVELS = 14  # since slow scenes are long

# The ground. Where two are given, the key is whether the receivers are at the surface.
_ROUGHNESS = {True: LogUniform(0.5, 6), False: LogUniform(0.05, 1.2)}  # the scatter of the P statics
_SHARED_STATIC = np.array([[1], [1.5]])  # of P and S, over that scatter: the part that both phases have
_OWN_STATIC = np.array([[0], [0.7]])  # and the part that each has alone
_PLAIN_GROUND = Chance(0.35)
_LOUDEST_CODA = 0.55
_EMERGENT = Chance(0.3)
_DIRECT = Uniform(0.4, 0.8)
_GAIN_SCATTER = {True: Uniform(0, 0.8), False: Uniform(0, 0.2)}
_WEATHERED = {True: Chance(0.7), False: Chance(0.15)}
_SOIL_CENTRE = LogUniform(0.15, 0.6)  # over the top of the band

# What the pipeline is told
_UNORIENTED = {True: Chance(0.4), False: Chance(0.04)}
_WRONG_SPEEDS = Chance(0.5)
_WRONG_PERCENT = Uniform(0.5, 5)
_ERROR_IS_STATED = Chance(0.8)

# The events
_EVENTS = 16  # at one site
_SWARMING = (0.05, 0.25, 0.5)  # shares of the events that closely follow another
_FOLLOWING = LogUniform(12.0, 400.0)  # from one event to the next, in a swarm
_QUIET = Uniform(250, 900)  # otherwise, after its waves have passed
_LONGEST_WAIT = 600.0  # for one event's waves to pass, before the quiet begins
_SAME_PATCH = Chance(0.6)
_PATCH = 0.03  # of the volume's sides
_MAY_BE_OUTSIDE = Chance(0.07)
_INSIDE = 0.4  # of the volume's sides, from its middle
_LEAST_SNR = 1.8
_SNR_RANGE = 600
_SMALL_BIAS = 1.7
_SITE_CORNER = LogUniform(0.25, 2.5)  # over the top of the band
_OWN_CORNER = LogUniform(0.6, 1.6)  # an event's, over the site's

# All else
_DECOY_COUNTS = (3, 8, 16)
_FIRST_DECOY_S = 0.1
_DECOY = Choice(dict(zip(DECOYS, (0.45, 0.05, 0.1, 0.25, 0.15), strict=True)))
_DECOY_SNR = LogUniform(4, 600)
_PAIRED = Chance(0.5)
_PAIR_APART = LogUniform(20, 250)
_PAIR_RATIO = LogUniform(0.3, 6)
_HUM_IS_USUAL = Chance(0.8)
_LOUD_HUM = LogUniform(1, 6)
_PUMPS = Chance(0.15)
_PUMP_LEVEL = LogUniform(0.3, 1.5)
_TRAFFIC = Chance(0.15)
_TRAFFIC_LEVEL = LogUniform(1, 6)
_CRACKLES = Chance(0.25)
_CRACKLE_EVERY = LogUniform(200, 2000)
_CRACKLE_SNR = LogUniform(10, 100)
_CRACKLE_CENTRE = LogUniform(0.05, 0.25)  # cycles per network sample
_CRACKLE_QUALITY = Uniform(1, 5)
_FEWEST_TO_LOSE_SOME = 5
_HAS_DEAD = Chance(0.3)
_DEAD = Chance(0.05)
_HAS_VERTICALS = Chance(0.2)
_VERTICAL_SHARES = (0.5, 1, 1)


@dataclass(frozen=True)
class Scene:
    """A recording with its truth, and what the pipeline is told of the site."""

    simulation: Simulation
    assumed: Site
    located: bool  # if not, only the receivers' names and the band are used
    slowness: float = 1.0  # how many times as long as usual its pulses are, in network samples

    @property
    def oversampling(self) -> float:
        """The recording's samples in one network sample."""
        return self.simulation.rate_hz / Array.of_site(self.assumed).rate_hz


def without_sizes(site: Site) -> Site:
    """With no sensor: magnitudes are of no use to the classifier, and cost time."""
    return replace(site, settings=site.settings.model_copy(update={"sensor": Sensor()}))


def _plan(located: bool, rng: np.random.Generator) -> Plan:
    plan = random_plan(rng)
    if _HARD_ROCK(rng):  # in which waves stay sharp
        plan = replace(plan, vp_m_s=_HARD_VP_M_S(rng), q=_HARD_Q(rng))
    if _FAR(rng):  # so that the S-P time is long; with a Q that lets the waves get there
        further = _FURTHER(rng)
        plan = replace(plan, distance_m=further * plan.distance_m, q=further * plan.q)
    if plan.layout == "surface" or _SPARSE(rng):
        plan = replace(plan, layout="surface", spacing_m=plan.distance_m * _SPARSE_SPACING(rng))
    levels = plan.levels if _USUAL_LEVELS(rng) else round(_ANY_LEVELS(rng))
    if not located and _REGIONAL(rng):
        return replace(plan, layout="surface", levels=int(rng.choice(_REGIONAL_STATIONS)))
    return replace(plan, levels=levels)


def assumed_site(site: Site, seed: int, rng: np.random.Generator) -> Site:
    """With no statics, often a wrong velocity, and sometimes no azimuths."""
    site = as_surveyed(site, seed)
    receivers = replace(site.receivers, static_s=0 * site.receivers.static_s)
    if _UNORIENTED[bool(site.on_surface.any())](rng):
        receivers = replace(receivers, azimuth_deg=np.full(len(receivers.names), np.nan))
    site = replace(site, receivers=receivers)
    if _WRONG_SPEEDS(rng):
        percent = _WRONG_PERCENT(rng)  # the most that either phase is off
        share = percent / 200 * rng.normal(size=(2, 1)).clip(-2, 2)
        model = replace(site.model, speed_m_s=site.model.speed_m_s * (1 + share))
        stated = Model(error_percent=percent if _ERROR_IS_STATED(rng) else 0.0)
        site = replace(site, model=model, settings=site.settings.model_copy(update={"model": stated}))
    return without_sizes(site)


def random_ground(plan: Plan, rng: np.random.Generator) -> Scattering:
    """The plan's own coda and echoes, or any others."""
    if _PLAIN_GROUND(rng):
        return plan.ground
    ground = random_scattering(band.grid_rate_hz(plan.band_hz), rng)
    direct = _DIRECT(rng) if plan.layout == "surface" and _EMERGENT(rng) else 1.0
    return replace(ground, coda_level=min(ground.coda_level, _LOUDEST_CODA), direct=direct)


def random_soil(plan: Plan, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each receiver's own gain, and at the surface a weathered layer that rings."""
    on_surface = plan.layout == "surface"
    gain = rng.lognormal(0, _GAIN_SCATTER[on_surface](rng), (count, 1, 1))
    if not _WEATHERED[on_surface](rng):
        return gain
    centre = _SOIL_CENTRE(rng) * plan.band_hz[1] / plan.rate_hz
    responses = [soil(rng, centre) for _ in range(count // RECEIVERS + 1)]
    return gain * np.concatenate(responses)[:count]


def random_quakes(site: Site, rate_hz: float, rng: np.random.Generator) -> list[Quake]:
    """Mostly small; some in pairs from one patch, and some outside the volume. `rate_hz` is the networks'."""
    middle_m = site.volume_m.mean(axis=0)
    sides_m = np.ptp(site.volume_m, axis=0)
    passing_s = np.ptp(traveltimes(site.model, middle_m[None], site.receivers.position_m))
    passing_s = min(passing_s, _LONGEST_WAIT / rate_hz)
    swarming = Chance(rng.choice(_SWARMING))
    corner_hz = site.settings.signal.band_hz[1] * _SITE_CORNER(rng)
    quakes = []
    time_s = LEAD / rate_hz
    location_m = middle_m
    tensor = random_mechanism(rng)
    for _ in range(_EVENTS):
        follows = swarming(rng)
        time_s += _FOLLOWING(rng) / rate_hz if follows else passing_s + _QUIET(rng) / rate_hz
        if follows and _SAME_PATCH(rng):
            location_m = location_m + rng.normal(0, _PATCH * sides_m)
        else:
            away_m = sides_m * rng.uniform(-1, 1, 3)
            location_m = middle_m + away_m * (1.0 if _MAY_BE_OUTSIDE(rng) else _INSIDE)
            tensor = random_mechanism(rng)
        snr = _LEAST_SNR * _SNR_RANGE ** (rng.random() ** _SMALL_BIAS)
        quakes.append(Quake(time_s, location_m, snr, tensor=tensor, corner_hz=corner_hz * _OWN_CORNER(rng)))
    return quakes


def add_decoys(simulation: Simulation, rate_hz: float, rng: np.random.Generator) -> None:
    """Alone, and in pairs that are as far apart as P and S might be."""
    for time_s in rng.uniform(_FIRST_DECOY_S, simulation.seconds, rng.choice(_DECOY_COUNTS)):
        kind = _DECOY(rng)
        snr = _DECOY_SNR(rng)
        simulation.add_decoy(time_s, kind, snr)
        if _PAIRED(rng):
            simulation.add_decoy(time_s + _PAIR_APART(rng) / rate_hz, kind, snr * _PAIR_RATIO(rng))


def add_clutter(simulation: Simulation, rate_hz: float, rng: np.random.Generator) -> None:
    """Pumps, traffic, each receiver's own crackle, and dead channels."""
    count, _, samples = simulation.counts.shape
    if _PUMPS(rng):
        simulation.counts += NOISE_COUNTS * _PUMP_LEVEL(rng) * noise.strokes(count, samples, rng)
    if _TRAFFIC(rng):
        simulation.counts += NOISE_COUNTS * _TRAFFIC_LEVEL(rng) * noise.traffic(count, samples, rng)
    if _CRACKLES(rng):
        knock = Chance(rate_hz / simulation.rate_hz / _CRACKLE_EVERY(rng))
        knocks = knock.many(rng, (count, 1, samples)) * rng.normal(size=simulation.counts.shape)
        ring = signal.iirpeak(rate_hz * _CRACKLE_CENTRE(rng), _CRACKLE_QUALITY(rng), fs=simulation.rate_hz)
        crackle = signal.lfilter(*ring, knocks)
        simulation.counts += NOISE_COUNTS * _CRACKLE_SNR(rng) * crackle / np.abs(crackle).max(initial=TINY)
    if count >= _FEWEST_TO_LOSE_SOME and _HAS_DEAD(rng):
        simulation.counts[_DEAD.many(rng, (count, 3))] = 0


def drop_horizontals(scene: Scene) -> None:
    """At some sites on the surface, leave all receivers or half of them with a vertical alone."""
    simulation = scene.simulation
    rng = np.random.default_rng([simulation.seed, 13])
    if simulation.site.on_surface.all() and _HAS_VERTICALS(rng):
        is_vertical = rng.random(len(simulation.counts)) < rng.choice(_VERTICAL_SHARES)
        simulation.counts[is_vertical, :2] = 0


def rough_site(plan: Plan, seed: int, rng: np.random.Generator, slowness: float = 1.0) -> Site:
    """With statics, which grow with the `slowness` of its pulses, and a band of any width."""
    site = make_site(plan, seed)
    count = len(site.receivers.names)
    top_hz = plan.band_hz[1]
    roughness_s = slowness * _ROUGHNESS[plan.layout == "surface"](rng) / Array.of_site(site).rate_hz
    shared = rng.normal(size=count) * _SHARED_STATIC
    own = rng.normal(size=(2, count)) * _OWN_STATIC
    receivers = replace(site.receivers, static_s=roughness_s * (shared + own))
    settings = site.settings.model_copy(update={"signal": Signal(band_hz=(top_hz / _BAND_RATIO(rng), top_hz))})
    return replace(site, receivers=receivers, settings=settings)


def _rough_scene(plan: Plan, located: bool, seed: int, rng: np.random.Generator) -> Scene:
    site = rough_site(plan, seed, rng)
    count = len(site.receivers.names)
    rate_hz = Array.of_site(site).rate_hz
    quakes = random_quakes(site, rate_hz, rng)
    last_s = traveltimes(site.model, np.array([quakes[-1].position_m]), site.receivers.position_m).max()
    seconds = quakes[-1].time_s + last_s + LEAD / rate_hz
    hum = USUAL_HUM(rng) if _HUM_IS_USUAL(rng) else _LOUD_HUM(rng)
    simulation = Simulation(
        site, plan.rate_hz, seconds, seed, random_ground(plan, rng), hum, soil=random_soil(plan, count, rng)
    )
    for quake in quakes:
        simulation.add(quake)
    add_decoys(simulation, rate_hz, rng)
    add_clutter(simulation, rate_hz, rng)
    return Scene(simulation, assumed_site(site, seed, rng), located)


def random_scene(seed: int) -> Scene:
    """One site with a few events."""
    rng = np.random.default_rng([seed, 4])
    located = not NO_SITE(rng)
    return _rough_scene(_plan(located, rng), located, seed, rng)


def wide_scene(seed: int) -> Scene:
    """A sparse network that is wider than its events are deep, so that a wave takes long to cross it and fades."""
    rng = np.random.default_rng([seed, 8])
    plan = random_plan(rng)
    stations = int(rng.integers(*_WIDE_STATIONS))
    depth_m = plan.vp_m_s * _WIDE_DEPTH_CYCLES(rng) / plan.band_hz[1]
    spacing_m = depth_m * _WIDE_APERTURE(rng) / np.sqrt(stations)
    plan = replace(plan, layout="surface", levels=stations, distance_m=depth_m, spacing_m=spacing_m, q=_WIDE_Q(rng))
    return _rough_scene(plan, not SELDOM_NO_SITE(rng), seed, rng)


def slow_scene(seed: int) -> Scene:
    """A site whose band reaches far above its waves, so that they are slow and its statics large."""
    rng = np.random.default_rng([seed, 9])
    located = not NO_SITE(rng)
    slowness = _SLOWNESS(rng)
    plan = _plan(located, rng)
    top_hz = slowness * plan.band_hz[1]
    plan = replace(
        plan,
        rate_hz=max(plan.rate_hz, np.ceil(_LEAST_OVERSAMPLING * top_hz)),
        levels=min(plan.levels, _MOST_SLOW_LEVELS),
    )
    scene = _rough_scene(plan, located, seed, rng)
    settings = scene.assumed.settings
    told = settings.model_copy(update={"signal": Signal(band_hz=(settings.signal.band_hz[0], top_hz))})
    return replace(scene, assumed=replace(scene.assumed, settings=told), slowness=slowness)
