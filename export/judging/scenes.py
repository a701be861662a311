"""Simulated sites that are as unkind as real ones: rough rock, a wrong model, swarms, and much that is no event.

Lengths of time are in network samples, since the judge sees nothing else.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from calibration.synthetics import noise
from calibration.synthetics.noise import log_uniform
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.recordings import NOISE_COUNTS, Quake, Simulation
from calibration.synthetics.sites import Plan, as_surveyed, make_site, random_plan
from calibration.synthetics.wavetrains import Scattering
from calibration.synthetics.worlds import random_scattering
from calibration.traveltimes.layered import traveltimes
from edge.site import band
from edge.site.array import Array
from edge.site.settings import Model, Sensor, Signal
from edge.site.site import Site
from export.training.kinds import RECEIVERS, soil

_EVENTS = 16  # at one site
_NO_SITE_SHARE = 0.3  # of the scenes, in which the pipeline is told nothing of the geometry
_FOLLOWING = (12.0, 400.0)  # from an event to one that follows hard on it
_LONGEST_WAIT = 600.0  # for one event's waves to pass, before the next begins
_LEAD = 600.0  # of noise, at a recording's start
_PAIRS, _PAIR_EVERY = 9, 650.0
_SPIKES, _SPIKED = 60, 7000.0  # so many, in so long
_DECOYS, _DECOY_EVERY = 28, 450.0
_LOUDEST_CODA = 0.55
_WIDE_DEPTH_CYCLES = (30.0, 130.0)  # of the top of the band, that P takes to come straight up
_WIDE_APERTURE = (1.2, 4.0)  # over the depth


@dataclass(frozen=True)
class Scene:
    """A recording with its truth, and what the pipeline is told of the site."""

    simulation: Simulation
    believed: Site
    located: bool  # if not, only the receivers' names and the band are used


def _plan(located: bool, rng: np.random.Generator) -> Plan:
    plan = random_plan(rng)
    if rng.random() < 0.25:  # hard rock or ice, in which waves stay sharp
        plan = replace(plan, vp_m_s=rng.uniform(3600, 6200), q=log_uniform(rng, 250, 1500))
    if rng.random() < 0.35:  # far away, so that S minus P is long; with a Q that lets the waves get there
        further = log_uniform(rng, 1.5, 6)
        plan = replace(plan, distance_m=further * plan.distance_m, q=further * plan.q)
    if plan.layout == "surface" or rng.random() < 0.25:  # a sparse network, wider than its events are deep or narrower
        plan = replace(plan, layout="surface", spacing_m=plan.distance_m * log_uniform(rng, 0.12, 0.5))
    levels = plan.levels if rng.random() < 0.7 else round(log_uniform(rng, 4, 36))
    if not located and rng.random() < 0.4:  # a station or two of a regional network
        return replace(plan, layout="surface", levels=int(rng.choice([1, 1, 1, 2, 3])))
    return replace(plan, levels=levels)


def _believed(site: Site, seed: int, rng: np.random.Generator) -> Site:
    """With no statics, often a wrong velocity, and sometimes no azimuths."""
    site, surface = as_surveyed(site, seed), site.on_surface.any()
    receivers, model, settings = (
        replace(site.receivers, static_s=0 * site.receivers.static_s),
        site.model,
        site.settings,
    )
    if rng.random() < (0.4 if surface else 0.04):
        receivers = replace(receivers, azimuth_deg=np.full(len(receivers.names), np.nan))
    if rng.random() < 0.5:
        percent = rng.uniform(0.5, 5)
        model = replace(model, speed_m_s=model.speed_m_s * (1 + percent / 200 * rng.normal(size=(2, 1)).clip(-2, 2)))
        settings = settings.model_copy(update={"model": Model(error_percent=percent * (rng.random() < 0.8))})
    # Sizes are of no use here, and cost time.
    return replace(site, receivers=receivers, model=model, settings=settings.model_copy(update={"sensor": Sensor()}))


def _ground(plan: Plan, rng: np.random.Generator) -> Scattering:
    if rng.random() < 0.35:
        return Scattering(plan.coda, 14 / plan.band_hz[1], 2, 2.5 * plan.coda, 0.0, 0.05)
    ground = random_scattering(band.grid_rate_hz(plan.band_hz), rng)
    direct = rng.uniform(0.4, 0.8) if plan.layout == "surface" and rng.random() < 0.3 else 1.0
    return replace(ground, coda_level=min(ground.coda_level, _LOUDEST_CODA), direct=direct)


def _soil(plan: Plan, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each receiver's own gain, and at the surface a weathered layer that rings."""
    surface = plan.layout == "surface"
    gain = rng.lognormal(0, rng.uniform(0, 0.8 if surface else 0.2), (count, 1, 1))
    if rng.random() > (0.7 if surface else 0.15):
        return gain
    centre = log_uniform(rng, 0.15, 0.6) * plan.band_hz[1] / plan.rate_hz
    return gain * np.concatenate([soil(rng, centre) for _ in range(count // RECEIVERS + 1)])[:count]


def _quakes(site: Site, rate_hz: float, rng: np.random.Generator) -> list[Quake]:
    """Mostly small; some in pairs from one patch, and some outside the volume. `rate_hz` is the networks'."""
    (low_m, high_m), top_hz = site.volume_m, site.settings.signal.band_hz[1]
    middle_m, sides_m = (low_m + high_m) / 2, high_m - low_m
    span_s = np.ptp(traveltimes(site.model, middle_m[None], site.receivers.position_m))
    span_s = min(span_s, _LONGEST_WAIT / rate_hz)
    swarming, sharpness = rng.choice([0.05, 0.25, 0.5]), log_uniform(rng, 0.25, 2.5)
    quakes, time_s, place_m, tensor = [], _LEAD / rate_hz, middle_m, random_mechanism(rng)
    for _ in range(_EVENTS):
        follows = rng.random() < swarming
        time_s += log_uniform(rng, *_FOLLOWING) / rate_hz if follows else span_s + rng.uniform(250, 900) / rate_hz
        if follows and rng.random() < 0.6:
            place_m = place_m + rng.normal(0, 0.03 * sides_m)
        else:
            place_m = middle_m + sides_m * rng.uniform(-1, 1, 3) * (1.0 if rng.random() < 0.07 else 0.4)
            tensor = random_mechanism(rng)
        snr = 1.8 * 600 ** (rng.random() ** 1.7)
        quakes.append(
            Quake(time_s, place_m, snr, tensor=tensor, corner_hz=top_hz * sharpness * log_uniform(rng, 0.6, 1.6))
        )
    return quakes


def _add_decoys(simulation: Simulation, rate_hz: float, rng: np.random.Generator) -> None:
    """Alone, and in pairs that are as far apart as P and S might be."""
    for time_s in rng.uniform(0.1, simulation.seconds, rng.choice([3, 8, 16])):
        kind = str(rng.choice(noise.DECOYS, p=[0.45, 0.05, 0.1, 0.25, 0.15]))
        snr = log_uniform(rng, 4, 600)
        simulation.add_decoy(time_s, kind, snr)
        if rng.random() < 0.5:
            simulation.add_decoy(time_s + log_uniform(rng, 20, 250) / rate_hz, kind, snr * log_uniform(rng, 0.3, 6))


def _add_clutter(simulation: Simulation, rate_hz: float, rng: np.random.Generator) -> None:
    """Pumps, traffic, each receiver's own crackle, and dead channels."""
    count, _, samples = simulation.counts.shape
    if rng.random() < 0.15:
        simulation.counts += NOISE_COUNTS * log_uniform(rng, 0.3, 1.5) * noise.strokes(count, samples, rng)
    if rng.random() < 0.15:
        simulation.counts += NOISE_COUNTS * log_uniform(rng, 1, 6) * noise.traffic(count, samples, rng)
    if rng.random() < 0.25:
        per_sample = rate_hz / simulation.rate_hz / log_uniform(rng, 200, 2000)
        knocks = (rng.random((count, 1, samples)) < per_sample) * rng.normal(size=simulation.counts.shape)
        ring = signal.iirpeak(rate_hz * log_uniform(rng, 0.05, 0.25), rng.uniform(1, 5), fs=simulation.rate_hz)
        crackle = signal.lfilter(*ring, knocks)
        simulation.counts += NOISE_COUNTS * log_uniform(rng, 10, 100) * crackle / np.abs(crackle).max(initial=1e-9)
    if count > 4 and rng.random() < 0.3:
        simulation.counts[rng.random((count, 3)) < 0.05] = 0


def random_scene(seed: int) -> Scene:
    """One site with a few events."""
    rng = np.random.default_rng([seed, 4])
    located = rng.random() > _NO_SITE_SHARE
    return _rough_scene(_plan(located, rng), located, seed, rng)


def wide_scene(seed: int) -> Scene:
    """A sparse network that is wider than its events are deep, so that a wave takes long to cross it and fades."""
    rng = np.random.default_rng([seed, 8])
    plan, stations = random_plan(rng), int(rng.integers(6, 21))
    depth_m = plan.vp_m_s * log_uniform(rng, *_WIDE_DEPTH_CYCLES) / plan.band_hz[1]
    spacing_m = depth_m * log_uniform(rng, *_WIDE_APERTURE) / np.sqrt(stations)
    plan = replace(plan, layout="surface", levels=stations, distance_m=depth_m, spacing_m=spacing_m)
    return _rough_scene(replace(plan, q=log_uniform(rng, 150, 900)), rng.random() > _NO_SITE_SHARE / 2, seed, rng)


def _rough_scene(plan: Plan, located: bool, seed: int, rng: np.random.Generator) -> Scene:
    site = make_site(plan, seed)
    count, rate_hz = len(site.receivers.names), Array.of_site(site).rate_hz
    roughness = log_uniform(rng, 0.5, 6) if plan.layout == "surface" else log_uniform(rng, 0.05, 1.2)
    statics_s = (
        roughness / rate_hz * (rng.normal(size=count) * [[1], [1.5]] + rng.normal(size=(2, count)) * [[0], [0.7]])
    )
    band_hz = Signal(band_hz=(plan.band_hz[1] / rng.uniform(6, 25), plan.band_hz[1]))
    site = replace(
        site,
        receivers=replace(site.receivers, static_s=statics_s),
        settings=site.settings.model_copy(update={"signal": band_hz}),
    )
    quakes = _quakes(site, rate_hz, rng)
    last_s = traveltimes(site.model, np.array([quakes[-1].position_m]), site.receivers.position_m).max()
    seconds = quakes[-1].time_s + last_s + _LEAD / rate_hz
    hum = log_uniform(rng, 0.1, 1) if rng.random() < 0.8 else log_uniform(rng, 1, 6)
    simulation = Simulation(site, plan.rate_hz, seconds, seed, _ground(plan, rng), hum, soil=_soil(plan, count, rng))
    for quake in quakes:
        simulation.add(quake)
    _add_decoys(simulation, rate_hz, rng)
    _add_clutter(simulation, rate_hz, rng)
    return Scene(simulation, _believed(site, seed, rng), located)


def _plain_scene(seed: int, length: float, hum: float, rng: np.random.Generator) -> Scene:
    """An empty recording of so many network samples, at a site that is known well."""
    plan = random_plan(rng)
    plan = replace(plan, spacing_m=plan.spacing_m * rng.uniform(0.6, 1.3))
    site = make_site(plan, seed)
    ground = Scattering(plan.coda, 14 / plan.band_hz[1], 2, 2.5 * plan.coda, 0.0, 0.05)
    simulation = Simulation(site, plan.rate_hz, length / Array.of_site(site).rate_hz, seed, ground, hum)
    believed = as_surveyed(site, seed)
    settings = believed.settings.model_copy(update={"sensor": Sensor()})
    return Scene(simulation, replace(believed, settings=settings), rng.random() > _NO_SITE_SHARE / 2)


def _somewhere(site: Site, rng: np.random.Generator) -> np.ndarray:
    return site.volume_m.mean(axis=0) + np.ptp(site.volume_m, axis=0) * rng.uniform(-0.3, 0.3, 3)


def swarm_scene(seed: int) -> Scene:
    """Pairs of events of like size, whose waves overlap. Among all candidates they are too rare to be learnt."""
    rng = np.random.default_rng([seed, 5])
    scene = _plain_scene(seed, _PAIRS * _PAIR_EVERY + 2 * _LEAD, log_uniform(rng, 0.1, 1), rng)
    site, rate_hz = scene.believed, Array.of_site(scene.believed).rate_hz
    for pair in range(_PAIRS):
        first = Quake(
            (_LEAD + pair * _PAIR_EVERY) / rate_hz,
            _somewhere(site, rng),
            log_uniform(rng, 8, 300),
            None,
            random_mechanism(rng),
        )
        second = replace(
            first,
            time_s=first.time_s + log_uniform(rng, 14, 220) / rate_hz,
            snr=(first.snr or 0) * log_uniform(rng, 0.4, 2.5),
        )
        if rng.random() < 0.6:
            second = replace(second, position_m=_somewhere(site, rng), tensor=None)
        scene.simulation.add(first)
        scene.simulation.add(second)
    return scene


def electrical_scene(seed: int) -> Scene:
    """Many spikes on all channels, under hum so loud that the networks take some for waves; and a few faint events."""
    rng = np.random.default_rng([seed, 6])
    hum = log_uniform(rng, 1, 10)
    scene = _plain_scene(seed, _SPIKED, hum, rng)
    simulation, rate_hz = scene.simulation, Array.of_site(scene.believed).rate_hz
    count, _, samples = simulation.counts.shape
    simulation.counts += hum * NOISE_COUNTS * noise.harmonics(count, samples, log_uniform(rng, 0.005, 0.03), rng)
    for time_s in rng.uniform(_LEAD / rate_hz, simulation.seconds, _SPIKES):
        simulation.add_decoy(time_s, "spike", hum * log_uniform(rng, 2, 120))
    for time_s in rng.uniform(_LEAD / rate_hz, simulation.seconds - _LEAD / rate_hz, 4):
        simulation.add(Quake(time_s, _somewhere(scene.believed, rng), hum * log_uniform(rng, 3, 30)))
    return scene


def decoy_scene(seed: int) -> Scene:
    """Bursts of noise, tube waves and slipping tools, among events that are no clearer."""
    rng = np.random.default_rng([seed, 7])
    hum = log_uniform(rng, 0.3, 4)
    scene = _plain_scene(seed, _DECOYS * _DECOY_EVERY + 2 * _LEAD, hum, rng)
    rate_hz = Array.of_site(scene.believed).rate_hz
    for time_s in (_LEAD + _DECOY_EVERY * np.arange(_DECOYS)) / rate_hz:
        if rng.random() < 0.12:
            scene.simulation.add(
                Quake(time_s, _somewhere(scene.believed, rng), np.hypot(1, hum) * log_uniform(rng, 2, 8))
            )
        else:
            kind = str(rng.choice(["burst", "tube wave", "tool slip"], p=[0.7, 0.25, 0.05]))
            scene.simulation.add_decoy(time_s, kind, np.hypot(1, hum) * log_uniform(rng, 3, 60))
    return scene
