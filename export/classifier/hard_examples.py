"""Hard examples: each scene repeats one kind of candidate that is too rare in the others to be learnt.

Lengths of time are in network samples. An SNR is a peak over the noise.
"""

from dataclasses import replace

import numpy as np

from calibration.synthetics import noise
from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.recordings import NOISE_COUNTS, Quake, Simulation
from calibration.synthetics.sites import as_surveyed, make_site, random_plan
from edge.site.array import Array
from edge.site.site import Site
from export.classifier.scenes import LEAD, SELDOM_NO_SITE, USUAL_HUM, Scene, without_sizes

_SPACING_FACTOR = Uniform(0.6, 1.3)
_OFF_CENTRE = Uniform(-0.3, 0.3)  # of the volume's sides

_PAIRS = 9
_PAIR_EVERY = 650.0
_FIRST_SNR = LogUniform(8, 300)
_SECOND_AFTER = LogUniform(14, 220)
_SECOND_RATIO = LogUniform(0.4, 2.5)
_SECOND_ELSEWHERE = Chance(0.6)

_WEAK_EVENTS = 14
_WEAK_EVERY = 600.0
_WEAK_SNR = LogUniform(2, 25)
_LONG_STRING = Chance(0.3)
_LONG_LEVELS = (20, 56)

_SPIKES = 60
_SPIKE_SCENE_LENGTH = 7000.0
_EVENTS_AMONG_SPIKES = 4
_ELECTRICAL_HUM = LogUniform(1, 10)
_SECOND_HUM_BASE = LogUniform(0.005, 0.03)  # cycles per sample
_SPIKE_OVER_HUM = LogUniform(2, 120)
_EVENT_OVER_HUM = LogUniform(3, 30)

_DECOYS = 28
_DECOY_EVERY = 450.0
_DECOY_HUM = LogUniform(0.3, 4)
_IS_EVENT = Chance(0.12)
_EVENT_SNR = LogUniform(2, 8)
_DECOY_SNR = LogUniform(3, 60)
_DECOY = Choice({"burst": 0.7, "tube wave": 0.25, "tool slip": 0.05})


def _plain_scene(seed: int, length: float, hum: float, rng: np.random.Generator, levels: int | None = None) -> Scene:
    """An empty recording of so many network samples. Other `levels` than usual span the same length."""
    plan = random_plan(rng)
    if levels:
        closer = plan.levels / levels
        plan = replace(
            plan, levels=levels, spacing_m=plan.spacing_m * (np.sqrt(closer) if plan.layout == "surface" else closer)
        )
    plan = replace(plan, spacing_m=plan.spacing_m * _SPACING_FACTOR(rng))
    site = make_site(plan, seed)
    simulation = Simulation(site, plan.rate_hz, length / Array.of_site(site).rate_hz, seed, plan.ground, hum)
    return Scene(simulation, without_sizes(as_surveyed(site, seed)), not SELDOM_NO_SITE(rng))


def _random_location_m(site: Site, rng: np.random.Generator) -> np.ndarray:
    return site.volume_m.mean(axis=0) + np.ptp(site.volume_m, axis=0) * _OFF_CENTRE.many(rng, 3)


def swarm_scene(seed: int) -> Scene:
    """Pairs of events of like size, whose waves overlap."""
    rng = np.random.default_rng([seed, 5])
    scene = _plain_scene(seed, _PAIRS * _PAIR_EVERY + 2 * LEAD, USUAL_HUM(rng), rng)
    site = scene.assumed
    rate_hz = Array.of_site(scene.assumed).rate_hz
    for pair in range(_PAIRS):
        time_s = (LEAD + pair * _PAIR_EVERY) / rate_hz
        location_m = _random_location_m(site, rng)
        snr = _FIRST_SNR(rng)
        first = Quake(time_s, location_m, snr, tensor=random_mechanism(rng))
        second = replace(first, time_s=time_s + _SECOND_AFTER(rng) / rate_hz, snr=snr * _SECOND_RATIO(rng))
        if _SECOND_ELSEWHERE(rng):
            second = replace(second, position_m=_random_location_m(site, rng), tensor=None)
        scene.simulation.add(first)
        scene.simulation.add(second)
    return scene


def echo_scene(seed: int) -> Scene:
    """Weak events, whose echoes are hardly weaker, and which a long string lifts out of the noise."""
    rng = np.random.default_rng([seed, 10])
    levels = int(rng.integers(*_LONG_LEVELS)) if _LONG_STRING(rng) else None
    scene = _plain_scene(seed, _WEAK_EVENTS * _WEAK_EVERY + 2 * LEAD, USUAL_HUM(rng), rng, levels)
    for time_s in (LEAD + _WEAK_EVERY * np.arange(_WEAK_EVENTS)) / Array.of_site(scene.assumed).rate_hz:
        scene.simulation.add(Quake(time_s, _random_location_m(scene.assumed, rng), _WEAK_SNR(rng)))
    return scene


def electrical_scene(seed: int) -> Scene:
    """Many spikes on all channels, under hum so loud that the networks take some for waves; and a few faint events."""
    rng = np.random.default_rng([seed, 6])
    hum = _ELECTRICAL_HUM(rng)
    scene = _plain_scene(seed, _SPIKE_SCENE_LENGTH, hum, rng)
    simulation = scene.simulation
    lead_s = LEAD / Array.of_site(scene.assumed).rate_hz
    count, _, samples = simulation.counts.shape
    simulation.counts += hum * NOISE_COUNTS * noise.harmonics(count, samples, _SECOND_HUM_BASE(rng), rng)
    for time_s in rng.uniform(lead_s, simulation.seconds, _SPIKES):
        simulation.add_decoy(time_s, "spike", hum * _SPIKE_OVER_HUM(rng))
    for time_s in rng.uniform(lead_s, simulation.seconds - lead_s, _EVENTS_AMONG_SPIKES):
        simulation.add(Quake(time_s, _random_location_m(scene.assumed, rng), hum * _EVENT_OVER_HUM(rng)))
    return scene


def decoy_scene(seed: int) -> Scene:
    """Bursts of noise, tube waves and slipping tools, among events that are no clearer."""
    rng = np.random.default_rng([seed, 7])
    hum = _DECOY_HUM(rng)
    scene = _plain_scene(seed, _DECOYS * _DECOY_EVERY + 2 * LEAD, hum, rng)
    level = np.hypot(1, hum)
    rate_hz = Array.of_site(scene.assumed).rate_hz
    for time_s in (LEAD + _DECOY_EVERY * np.arange(_DECOYS)) / rate_hz:
        if _IS_EVENT(rng):
            scene.simulation.add(Quake(time_s, _random_location_m(scene.assumed, rng), level * _EVENT_SNR(rng)))
        else:
            scene.simulation.add_decoy(time_s, _DECOY(rng), level * _DECOY_SNR(rng))
    return scene
