"""Swarms, in rock whose reflections, split S waves and scattered waves are as coherent as a new event's.

Lengths of time are in network samples. An SNR is a peak over the noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.sites import Plan, random_plan
from edge.site.array import Array
from edge.site.site import Site
from edge.site.velocity import S
from export.classifier.gaps import add_gaps
from export.classifier.machines import add_machines
from export.classifier.scenes import (
    LEAD,
    USUAL_HUM,
    Scene,
    add_clutter,
    add_decoys,
    assumed_site,
    random_ground,
    random_soil,
    rough_site,
)

_LENGTH = 11_000.0
_HARD_ROCK = Chance(0.2)
_HARD_Q = LogUniform(250, 800)
_LONG_STRING = Chance(0.12)
_LONG_LEVELS = (20, 37)  # from the first up to, but not including, the second
_NO_ECHOES = Chance(0.2)
_MASSIVE_ROCK = Chance(0.3)  # in which S is not split either, and no point scatters it
_RINGING = Uniform(0, 0.7)

# The events
_EVENTS_PER_SAMPLE = LogUniform(2.5e-3, 14e-3)
_LEAST_SNR = LogUniform(2, 100)
_B_VALUE = Uniform(0.8, 1.8)
_MAGNITUDE_RANGE = 1.8
_CORNER = LogUniform(0.6, 2.5)  # of the smallest events, over the top of the band
_OWN_CORNER = LogUniform(0.75, 1.35)
_LEAST_CORNER = 0.25  # over the top of the band
_MOMENT_DECADES = 1.5  # for each unit of magnitude
_CORNER_DECADES = -0.5  # likewise, at a constant stress drop
_HALF_CLOUD = LogUniform(0.06, 0.4)  # of the volume's sides
_FURTHEST = 0.45  # of the volume's sides, from its middle
_ON_FRACTURE = Chance(0.5)
_FRACTURE_WIDTH = 0.05  # over its length
_SHARE_OF_ONE_MECHANISM = Choice({0.0: 0.5, 0.5: 0.2, 0.9: 0.3})

# Fixed points that scatter each event's S wave as P and S, much as if they were sources themselves
_SCATTERERS = Choice({0: 0.65, 1: 0.1, 2: 0.15, 4: 0.1})
_SCATTERED_SHARE = LogUniform(0.03, 0.3)  # of the direct wave's peak
_OWN_SHARE = LogUniform(0.5, 1.5)  # a factor on that, for each event
_LEAST_SCATTERED = 0.5  # of the smallest events' peak; a weaker wave is not simulated


@dataclass(frozen=True)
class _Scatterer:
    position_m: np.ndarray
    share: float
    tensor: np.ndarray

    def as_source(self, quake: Quake, site: Site, rng: np.random.Generator) -> Quake:
        """Its answer to an event."""
        assert quake.snr
        speed_m_s = site.model.speed_m_s[S, site.model.layer_at(self.position_m[2])]
        delay_s = float(np.linalg.norm(self.position_m - quake.position_m) / speed_m_s)
        snr = quake.snr * self.share * _OWN_SHARE(rng)
        return replace(quake, time_s=quake.time_s + delay_s, position_m=self.position_m, snr=snr, tensor=self.tensor)


def _plan(rng: np.random.Generator) -> Plan:
    plan = random_plan(rng)
    if _HARD_ROCK(rng):
        plan = replace(plan, q=_HARD_Q(rng))
    if _LONG_STRING(rng):
        plan = replace(plan, levels=int(rng.integers(*_LONG_LEVELS)))
    return plan


def _positions_m(site: Site, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of a swarm's events (count, 3): in a box, or on a vertical fracture."""
    half_cloud = _HALF_CLOUD(rng)
    offsets = rng.uniform(-half_cloud, half_cloud, (count, 3))
    if _ON_FRACTURE(rng):
        strike = rng.uniform(0, np.pi)
        across = np.array([np.cos(strike), -np.sin(strike), 0])
        offsets -= (1 - _FRACTURE_WIDTH) * np.outer(offsets @ across, across)
    centre = (_FURTHEST - half_cloud) * rng.uniform(-1, 1, 3)
    return site.volume_m.mean(axis=0) + np.ptp(site.volume_m, axis=0) * (centre + offsets)


def _quakes(site: Site, rate_hz: float, least_snr: float, rng: np.random.Generator) -> list[Quake]:
    """At random times, with magnitudes by the Gutenberg-Richter law. `rate_hz` is the networks'."""
    count = round(_EVENTS_PER_SAMPLE(rng) * _LENGTH)
    times_s = np.sort(rng.uniform(LEAD, LEAD + _LENGTH, count)) / rate_hz
    above_least = np.minimum(rng.exponential(1 / (_B_VALUE(rng) * np.log(10)), count), _MAGNITUDE_RANGE)
    least_corner = _CORNER(rng)
    is_usual_mechanism = Chance(_SHARE_OF_ONE_MECHANISM(rng))
    usual_tensor = random_mechanism(rng)
    quakes = []
    for time_s, position_m, mw in zip(times_s, _positions_m(site, count, rng), above_least, strict=True):
        corner = max(least_corner * 10 ** (_CORNER_DECADES * mw) * _OWN_CORNER(rng), _LEAST_CORNER)
        quake = Quake(
            time_s=time_s,
            position_m=position_m,
            snr=least_snr * 10 ** (_MOMENT_DECADES * mw) * min(corner, 1),
            tensor=usual_tensor if is_usual_mechanism(rng) else random_mechanism(rng),
            corner_hz=corner * site.settings.signal.band_hz[1],
        )
        quakes.append(quake)
    return quakes


def _add_scattered_waves(simulation: Simulation, quakes: list[Quake], least_snr: float) -> None:
    rng = simulation.rng
    events = len(simulation.truth)
    for _ in range(_SCATTERERS(rng)):
        scatterer = _Scatterer(rng.uniform(*simulation.site.volume_m), _SCATTERED_SHARE(rng), random_mechanism(rng))
        for quake in quakes:
            source = scatterer.as_source(quake, simulation.site, rng)
            if (source.snr or 0) > _LEAST_SCATTERED * least_snr:
                simulation.add(source)
    del simulation.truth[events:]


def flood_scene(seed: int) -> Scene:
    """One site, with a swarm from start to end."""
    rng = np.random.default_rng([seed, 21])
    plan = _plan(rng)
    site = rough_site(plan, seed, rng)
    rate_hz = Array.of_site(site).rate_hz
    ground = random_ground(plan, rng)
    if _NO_ECHOES(rng):
        ground = replace(ground, echoes=0)
    is_massive = _MASSIVE_ROCK(np.random.default_rng([seed, 22]))
    if is_massive:
        ground = replace(ground, echoes=0, splitting_s=0.0)
    simulation = Simulation(
        site,
        plan.rate_hz,
        seconds=(_LENGTH + 3 * LEAD) / rate_hz,
        seed=seed,
        ground=ground,
        hum=USUAL_HUM(rng),
        ringing=_RINGING(rng),
        soil=random_soil(plan, len(site.receivers.names), rng),
    )
    least_snr = _LEAST_SNR(rng)
    quakes = _quakes(site, rate_hz, least_snr, rng)
    for quake in quakes:
        simulation.add(quake)
    if not is_massive:
        _add_scattered_waves(simulation, quakes, least_snr)
    add_decoys(simulation, rate_hz, rng)
    add_clutter(simulation, rate_hz, rng)
    scene = Scene(simulation, assumed_site(site, seed, rng), located=True)
    add_machines(scene)
    add_gaps(scene)
    return scene
