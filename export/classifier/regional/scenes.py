"""Scenes that start regional searches: large and distant events, and strong motion that is no event."""

from dataclasses import replace

import numpy as np
from scipy import signal

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.large import large_quake
from calibration.synthetics.recordings import NOISE_COUNTS, Quake, Simulation
from calibration.synthetics.sites import Plan, random_plan
from calibration.synthetics.wavetrains import SCATTERER_LEVEL, Scattering, simple_scattering
from calibration.traveltimes.layered import traveltimes
from edge.site.array import Array
from edge.site.settings import Region, Sensor
from edge.site.site import Site
from edge.site.velocity import P, S
from export.classifier.scenes import USUAL_HUM, Scene, add_decoys, assumed_site, rough_site

# The site
_WIDE_NETWORK = Chance(0.15)
_WIDE_DEPTH_M = Uniform(1200, 3000)
_WIDE_SPACING = Uniform(0.2, 0.5)  # over the depth
_WIDE_TOP_HZ = LogUniform(50, 130)
OVERSAMPLING = 5  # the sample rate over the top of the band; more only costs time
_OUTER_M = LogUniform(2500, 6000)
_COUNTS_PER_M_S = LogUniform(5e8, 5e10)
_GEOPHONE = Uniform(0.3, 1.0)  # its natural frequency, over the bottom of the band

# The events
_LEAD_S = Uniform(2.0, 4.0)
_EVENTS = 2
_IS_INSIDE = Chance(0.25)
_DISTANCE = LogUniform(0.15, 0.95)  # from the middle of the volume, over the region's reach
_DOWNWARD = Uniform(-0.1, 1.0)  # the sine of the dip from there
_MW = {True: Uniform(-0.8, 2.8), False: Uniform(-0.3, 3.7)}  # by whether the event is inside
_IS_AFTERSHOCK = Chance(0.25)
_AFTERSHOCK_DELAY = LogUniform(0.3, 4.0)  # S traveltimes
_AFTERSHOCK_OFFSET_M = 80.0
_AFTERSHOCK_MW = Uniform(-1.2, 0.3)  # relative to the first event
_CODA_TRAVELTIMES = 2.5  # of S, from one event's S wave to the next origin
_SMALL_EVENTS = (0, 0, 3, 8)  # in the volume, at random times
_SMALL_SNR = LogUniform(4, 150)

# The ground
_CODA_ENERGY = LogUniform(0.03, 1.0)  # over that of the direct wave
_CODA_DECAY = LogUniform(0.1, 0.9)  # of the S traveltime
_MOST_ECHOES = 4  # reflected and converted waves for each phase
_ECHO_LEVEL = Uniform(0.1, 0.5)

# Ground that scatters strongly, as it does under a surface network
_SCATTERING_Q = LogUniform(25, 150)
_DIRECT_SHARE = Uniform(0.25, 0.9)  # that is left of the direct waves
_CODA_GAIN = LogUniform(1, 3)
_CODA_RISE = LogUniform(0.01, 0.15)  # of the S traveltime
_SCATTERED_SLOWNESS = 2.5  # as a `Scene` has it
_POLARIZATION_SCATTER = LogUniform(0.1, 0.8)

# Strong motion that is no event
_HAS_DECOYS = Chance(0.25)
_BURSTS = 4
_BURST_EVERY_S = 5.0
_BURST_SNR = LogUniform(60, 20_000)
_BURST_CENTRE = LogUniform(0.05, 0.9)  # over the top of the band
_BURST_QUALITY = LogUniform(0.7, 60)
_BURST_RISE_S = LogUniform(0.002, 0.5)
_BURST_DECAY_S = LogUniform(0.05, 1.0)
_BURST_SOURCE = Choice({"each channel": 0.5, "all channels": 0.25, "two pulses": 0.25})
_SECOND_PULSE_S = LogUniform(0.05, 1.2)
_BURST_JITTER_S = LogUniform(0.0005, 0.05)  # between receivers


def _plan(rng: np.random.Generator, is_wide: bool = False) -> Plan:
    plan = random_plan(rng)
    if is_wide or _WIDE_NETWORK(rng):
        depth_m = _WIDE_DEPTH_M(rng)
        top_hz = round(_WIDE_TOP_HZ(rng))
        spacing_m = depth_m * _WIDE_SPACING(rng)
        plan = replace(plan, layout="surface", distance_m=depth_m, spacing_m=spacing_m, band_hz=(top_hz / 12, top_hz))
    return replace(plan, rate_hz=min(plan.rate_hz, OVERSAMPLING * plan.band_hz[1]))


def _sites(plan: Plan, seed: int, rng: np.random.Generator) -> tuple[Site, Site]:
    """The true site, and what the pipeline is told of it. Both have a sensor, since the trigger needs one."""
    site = rough_site(plan, seed, rng)
    low_hz = site.settings.signal.band_hz[0]
    sensor = Sensor(counts_per_m_s=_COUNTS_PER_M_S(rng), natural_frequency_hz=low_hz * _GEOPHONE(rng))
    update = {"sensor": sensor, "region": Region(outer_m=_OUTER_M(rng))}
    told = assumed_site(site, seed, rng)
    site = replace(site, settings=site.settings.model_copy(update=update))
    return site, replace(told, settings=told.settings.model_copy(update=update))


def random_sites(seed: int, is_scattered: bool, rng: np.random.Generator) -> tuple[Site, Site, Plan]:
    """The true site, what the pipeline is told of it, and its plan. `large_scene` describes the arguments."""
    plan = _plan(rng, is_wide=is_scattered)
    if is_scattered:
        plan = replace(plan, q=_SCATTERING_Q(rng))
    return *_sites(plan, seed, rng), plan


def random_location_m(site: Site, is_inside: bool, rng: np.random.Generator) -> np.ndarray:
    """In the volume, or else anywhere in the region."""
    if is_inside:
        return rng.uniform(*site.volume_m)
    azimuth = rng.uniform(0, 2 * np.pi)
    down = _DOWNWARD(rng)
    across = np.sqrt(1 - down**2)
    direction = np.array([across * np.sin(azimuth), across * np.cos(azimuth), down])
    distance_m = site.settings.region.outer_m * _DISTANCE(rng)
    return site.volume_m.mean(axis=0) + distance_m * direction


def _traveltimes_s(site: Site, location_m: np.ndarray) -> np.ndarray:
    """Of P and S (2,), to the furthest receiver."""
    return traveltimes(site.model, location_m[None], site.receivers.position_m)[0].max(axis=1)


def random_ground(s_traveltime_s: float, rate_hz: float, is_scattered: bool, rng: np.random.Generator) -> Scattering:
    """Rock whose coda lasts about as long as the waves have travelled. Strong scattering makes the onsets emergent."""
    decay_s = s_traveltime_s * _CODA_DECAY(rng)
    scatterers = 3 * decay_s * rate_hz / 2  # one for each sample and component; energy decays at twice the rate
    level = np.sqrt(_CODA_ENERGY(rng) / scatterers) / SCATTERER_LEVEL
    echoes = int(rng.integers(_MOST_ECHOES + 1))
    ground = simple_scattering(float(level), decay_s, echoes, _ECHO_LEVEL(rng))
    return _with_emergent_onsets(ground, s_traveltime_s, rng) if is_scattered else ground


def _large_quakes(site: Site, rng: np.random.Generator) -> list[Quake]:
    quakes: list[Quake] = []
    for _ in range(_EVENTS):
        is_inside = bool(_IS_INSIDE(rng))
        location_m = random_location_m(site, is_inside, rng)
        mw = _MW[is_inside](rng)
        time_s = _LEAD_S(rng)
        if quakes:
            first = quakes[-1]
            s_traveltime_s = _traveltimes_s(site, np.asarray(first.position_m))[S]
            time_s = first.time_s + (1 + _CODA_TRAVELTIMES) * s_traveltime_s + time_s / 2
            if _IS_AFTERSHOCK(rng):
                time_s = first.time_s + _AFTERSHOCK_DELAY(rng) * s_traveltime_s
                location_m = first.position_m + rng.normal(0, _AFTERSHOCK_OFFSET_M, 3)
                mw = (first.mw or 0) + _AFTERSHOCK_MW(rng)
        quakes.append(large_quake(site, time_s, location_m, mw, rng))
    return quakes


def _with_emergent_onsets(ground: Scattering, s_traveltime_s: float, rng: np.random.Generator) -> Scattering:
    return replace(
        ground,
        coda_level=ground.coda_level * _CODA_GAIN(rng),
        coda_rise_s=s_traveltime_s * _CODA_RISE(rng),
        direct=_DIRECT_SHARE(rng),
        wobble=_POLARIZATION_SCATTER(rng),
    )


def large_scene(seed: int, is_scattered: bool = False) -> Scene:
    """Two events of up to Mw 3.7, in the volume or anywhere in the region, often among small ones.

    Args:
        seed: decides all of the scene.
        is_scattered: whether it is a surface network, with slow pulses, emergent onsets and poor polarization.
    """
    rng = np.random.default_rng([seed, 14])
    site, told, plan = random_sites(seed, is_scattered, rng)
    quakes = _large_quakes(site, rng)
    traveltimes_s = [_traveltimes_s(site, np.asarray(quake.position_m)) for quake in quakes]

    # The recording lasts until no S wave from the region could follow the last P.
    latest_s_minus_p_s = site.settings.region.outer_m * np.ptp(1 / site.model.speed_m_s[:, -1]) * np.sqrt(3)
    last_p_s = max(quake.time_s + its[P] for quake, its in zip(quakes, traveltimes_s, strict=True))
    seconds = last_p_s + latest_s_minus_p_s + _LEAD_S.low
    train_length = 2 ** int(np.ceil(np.log2((1 + _CODA_TRAVELTIMES) * max(np.max(traveltimes_s), 1) * plan.rate_hz)))
    simulation = Simulation(
        site, plan.rate_hz, seconds, seed, hum=USUAL_HUM(rng), train_length=train_length, causal=True
    )

    for quake, its in zip(quakes, traveltimes_s, strict=True):
        simulation.ground = random_ground(its[S], plan.rate_hz, is_scattered, rng)
        simulation.add(quake)
    simulation.ground = plan.ground
    for time_s in rng.uniform(0, seconds - 1, rng.choice(_SMALL_EVENTS)):
        simulation.add(Quake(time_s, rng.uniform(*site.volume_m), _SMALL_SNR(rng)))
    if _HAS_DECOYS(rng):
        add_decoys(simulation, Array.of_site(site).rate_hz, rng)
    return Scene(simulation, told, located=True, slowness=_SCATTERED_SLOWNESS if is_scattered else 1.0)


def _burst(simulation: Simulation, rng: np.random.Generator) -> np.ndarray:
    """Counts (receivers, 3, samples) of band-limited noise that rises and decays."""
    rate_hz = simulation.rate_hz
    shape = *simulation.counts.shape[:2], round(_BURST_EVERY_S * rate_hz)
    source = _BURST_SOURCE(rng)
    noise = rng.normal(size=shape)
    if source == "all channels":
        noise = noise[0, 0] * rng.normal(size=(*shape[:2], 1))
    centre_hz = simulation.site.settings.signal.band_hz[1] * _BURST_CENTRE(rng)
    ringing = signal.lfilter(*signal.iirpeak(centre_hz, _BURST_QUALITY(rng), fs=rate_hz), noise)

    time_s = np.arange(shape[-1]) / rate_hz
    envelope = -np.expm1(-np.square(time_s / _BURST_RISE_S(rng))) * np.exp(-time_s / _BURST_DECAY_S(rng))
    if source == "two pulses":
        envelope += np.interp(time_s - _SECOND_PULSE_S(rng), time_s, envelope) * rng.lognormal()
    burst = ringing * envelope
    return burst * NOISE_COUNTS * _BURST_SNR(rng) / np.abs(burst).max()


def burst_scene(seed: int) -> Scene:
    """Strong bursts of vibration on all receivers, as machines and work in the well give."""
    rng = np.random.default_rng([seed, 15])
    plan = _plan(rng)
    site, told = _sites(plan, seed, rng)
    lead_s = _LEAD_S(rng)
    simulation = Simulation(site, plan.rate_hz, lead_s + _BURSTS * _BURST_EVERY_S, seed, hum=USUAL_HUM(rng))
    for time_s in lead_s + _BURST_EVERY_S * np.arange(_BURSTS):
        onsets_s = time_s + rng.normal(0, _BURST_JITTER_S(rng), len(site.receivers.names))
        simulation.mix(np.rint(onsets_s * plan.rate_hz).astype(int), _burst(simulation, rng))
    return Scene(simulation, told, located=True)
