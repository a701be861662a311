"""Strings that curve into shale beside their events, where S splits, fixed points scatter, and P is often at a node.

Lengths with no unit are over the distance from the string to the middle of the volume. Lengths of time are in network
samples. An SNR is a peak over the noise.
"""

from dataclasses import replace

import numpy as np

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.rays import random_mechanism, with_p_node
from calibration.synthetics.recordings import Quake, Simulation
from calibration.synthetics.scatterers import random_scatterers
from calibration.synthetics.shale import anisotropic
from calibration.synthetics.sites import Plan, as_surveyed, make_site, random_plan
from calibration.traveltimes.slowness import has_axial_cusp
from edge.site.array import Array
from edge.site.settings import Model
from edge.site.site import Site
from export.classifier.scenes import (
    LEAD,
    USUAL_HUM,
    Scene,
    add_clutter,
    add_decoys,
    random_ground,
    random_soil,
    without_sizes,
)

# The string
_LEVELS = LogUniform(8, 26)
_LENGTH = LogUniform(0.4, 2.2)
_NEARER = LogUniform(0.45, 1.4)  # a factor on the plan's distance
_IS_VERTICAL = Chance(0.3)
_INCLINATION_RAD = Uniform(0, np.pi / 2)  # at each end
_HEADING_RAD = Uniform(0, 2 * np.pi)
_ABOVE = Uniform(-0.15, 0.45)  # the deepest tool, above the middle of the volume
_STATIC = LogUniform(0.05, 0.8)  # the scatter of the P statics
_STATIC_BY_PHASE = np.array([[1], [1.7]])

# The rock
_ANISOTROPIC = Chance(0.82)
_HAS_SCATTERERS = Chance(0.85)
_Q = LogUniform(60, 600)
_CLEAN = Chance(0.65)  # that it has no echoes, and next to no coda but that of the points
_FAINT_CODA = LogUniform(0.003, 0.08)
_RINGING = Uniform(0, 0.7)

# What the pipeline is told
_NO_SITE = Chance(0.05)
_UNCALIBRATED = Chance(0.18)  # that its layers are isotropic, and a little faster to make up for that
_UNCALIBRATED_PERCENT = Uniform(1, 6)
_THOMSEN_ERROR = LogUniform(0.005, 0.12)  # relative
_STATES_ERROR = Chance(0.4)
_STATED_PERCENT = LogUniform(0.3, 2)

# The events, which come at random times
_EVENTS = 18
_MEAN_INTERVAL = LogUniform(450, 1100)
_OFF_CENTRE = Uniform(-0.35, 0.35)  # of the volume's sides
_SITE_CORNER = LogUniform(0.35, 2)  # over the top of the band
_OWN_CORNER = LogUniform(0.6, 1.6)  # an event's, over the site's
_AT_P_NODE = Chance(0.4)
_ONE_S_WAVE = Chance(0.4)  # that the fault is nearly vertical, and slips along its strike or its dip
_FAULT_SCATTER = 0.12  # of that fault's normal and slip, on each axis
_SNR = Choice({LogUniform(2, 12): 0.35, LogUniform(8, 80): 0.3, LogUniform(40, 1500): 0.35})
_UP = np.array([1, 1, -1])


def _plan(rng: np.random.Generator) -> Plan:
    while (plan := random_plan(rng)).layout == "surface":
        pass
    distance_m = plan.distance_m * _NEARER(rng)
    return replace(plan, layout="vertical", levels=round(_LEVELS(rng)), distance_m=distance_m, q=_Q(rng))


def _string_m(plan: Plan, middle_depth_m: float, rng: np.random.Generator) -> np.ndarray:
    """Positions (levels, 3) along an arc. The volume lies east of them."""
    top_rad, bottom_rad = (0.0, 0.0) if _IS_VERTICAL(rng) else np.sort(_INCLINATION_RAD.many(rng, 2))
    inclination = np.linspace(top_rad, bottom_rad, plan.levels)
    heading = _HEADING_RAD(rng)
    sideways = np.sin(inclination)
    steps = np.column_stack([sideways * np.sin(heading), sideways * np.cos(heading), np.cos(inclination)])
    path_m = np.cumsum(steps, axis=0) * _LENGTH(rng) * plan.distance_m / plan.levels
    deepest_m = middle_depth_m - _ABOVE(rng) * plan.distance_m
    return (path_m - [path_m[:, 0].max(), path_m[:, 1].mean(), path_m[-1, 2] - deepest_m]).round(1)


def _site(plan: Plan, seed: int, rng: np.random.Generator) -> Site:
    site = make_site(plan, seed)
    static_s = rng.normal(0, _STATIC(rng), plan.levels) * _STATIC_BY_PHASE / Array.of_site(site).rate_hz
    position_m = _string_m(plan, float(site.volume_m[:, 2].mean()), rng)
    receivers = replace(site.receivers, position_m=position_m, static_s=static_s)
    model = anisotropic(site.model, rng) if _ANISOTROPIC(rng) else site.model
    return replace(site, receivers=receivers, model=model)


def _assumed(site: Site, seed: int, rng: np.random.Generator) -> Site:
    """With no statics, and Thomsen's parameters a little wrong or not known at all."""
    site = as_surveyed(site, seed)
    model = site.model
    if _UNCALIBRATED(rng):
        epsilon, _, gamma = model.thomsen
        faster = 1 + np.array([epsilon, gamma]) * rng.random()
        model = replace(model, speed_m_s=model.speed_m_s * faster, thomsen=0 * model.thomsen)
        percent = _UNCALIBRATED_PERCENT(rng)
    else:
        wrong = replace(model, thomsen=model.thomsen * rng.normal(1, _THOMSEN_ERROR(rng), (3, 1)))
        model = model if has_axial_cusp(wrong).any() else wrong
        percent = _STATED_PERCENT(rng) * _STATES_ERROR(rng)
    receivers = replace(site.receivers, static_s=0 * site.receivers.static_s)
    settings = site.settings.model_copy(update={"model": Model(error_percent=percent)})
    return without_sizes(replace(site, receivers=receivers, model=model, settings=settings))


def _upright_fault(rng: np.random.Generator) -> np.ndarray:
    """A double couple (3, 3) that sends sideways either SH or SV, and little of the other."""
    strike = rng.uniform(0, np.pi)
    normal = np.array([np.cos(strike), np.sin(strike), 0]) + rng.normal(0, _FAULT_SCATTER, 3)
    along_strike = np.cross(normal, [0, 0, 1])
    slip = (along_strike if rng.integers(2) else np.cross(normal, along_strike)) + rng.normal(0, _FAULT_SCATTER, 3)
    slip -= normal * (slip @ normal) / (normal @ normal)
    couple = np.outer(normal, slip) + np.outer(slip, normal)
    return couple * np.sqrt(2) / np.linalg.norm(couple)


def _quake(time_s: float, site: Site, corner_hz: float, rng: np.random.Generator) -> Quake:
    position_m = site.volume_m.mean(axis=0) + np.ptp(site.volume_m, axis=0) * _OFF_CENTRE.many(rng, 3)
    if _ONE_S_WAVE(rng):
        tensor = _upright_fault(rng)
    elif _AT_P_NODE(rng):
        tensor = with_p_node((site.receivers.position_m.mean(axis=0) - position_m) * _UP, rng)
    else:
        tensor = random_mechanism(rng)
    snr_range = _SNR(rng)
    return Quake(time_s, position_m, snr_range(rng), tensor=tensor, corner_hz=corner_hz * _OWN_CORNER(rng))


def shale_scene(seed: int) -> Scene:
    """One string with a few events."""
    rng = np.random.default_rng([seed, 12])
    plan = _plan(rng)
    site = _site(plan, seed, rng)
    rate_hz = Array.of_site(site).rate_hz
    corner_hz = plan.band_hz[1] * _SITE_CORNER(rng)
    ground = replace(random_ground(plan, rng), splitting_s=0.0)
    if _CLEAN(rng):
        ground = replace(ground, echoes=0, coda_level=_FAINT_CODA(rng), wobble=ground.wobble / 2)
    if _HAS_SCATTERERS(rng):
        ground = replace(ground, scatterers=random_scatterers(site.volume_m, site.receivers.position_m, rng))

    times_s = (LEAD + np.cumsum(rng.exponential(_MEAN_INTERVAL(rng), _EVENTS))) / rate_hz
    quakes = [_quake(time_s, site, corner_hz, rng) for time_s in times_s]
    simulation = Simulation(
        site,
        plan.rate_hz,
        seconds=quakes[-1].time_s + 2 * LEAD / rate_hz,
        seed=seed,
        ground=ground,
        hum=USUAL_HUM(rng),
        ringing=_RINGING(rng),
        soil=random_soil(plan, plan.levels, rng),
    )
    for quake in quakes:
        simulation.add(quake)
    add_decoys(simulation, rate_hz, rng)
    add_clutter(simulation, rate_hz, rng)
    return Scene(simulation, _assumed(site, seed, rng), located=not _NO_SITE(rng))
