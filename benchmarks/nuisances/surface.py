"""Sources on the ground and in the air."""

import numpy as np
from scipy import fft, signal

from benchmarks.nuisances.borehole import tube_wave
from benchmarks.nuisances.scene import Nuisance, Scene, envelope, summed
from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.rays import trace_rays
from edge.site.velocity import P, S

_UP = np.array([0.0, 0.0, 1.0])
_MOST_AT_SURFACE_M_S = 5e-3  # at the receiver that is nearest to a source
_MOST_AT_DEPTH_M_S = 3e-6  # in the rock, 2 km below a force of a few meganewtons
_MOST_IN_WELL_M_S = 2e-3  # of a tool, in tube waves from the pumps

# A vertical force on the ground
_WELLHEAD_OFFSET_M = LogUniform(50, 1500)  # of the source, from above a string
_BEYOND_NETWORK = 1.3  # the source lies within so many times a network's extent
_NEAREST_M = 30.0  # a receiver is never nearer to it
_RAYLEIGH_M_S = Uniform(700, 1900)  # the phase velocity at the reference frequency
_RAYLEIGH_REFERENCE_HZ = 10.0
_DISPERSION = Uniform(0.02, 0.15)  # the power of the frequency with which the slowness grows
_RAYLEIGH_Q = Uniform(25, 80)
_ELLIPTICITY = 0.7  # radial over vertical motion
_REFRACTION_LEVEL = 0.05  # of the P wave along the surface, over the Rayleigh wave at the nearest distance
_SLOWEST_GROUP = 1.8  # its traveltime, over that of the phase at the reference frequency
_CODA_LEVEL = Uniform(0.1, 0.5)  # the root of its energy over the direct wave's
_CODA_DECAY_S = Uniform(0.05, 0.2)
_CODA_S = 0.8

# Pumps
_PUMPING_S = Uniform(3, 5)
_RUN_UP_S = LogUniform(0.2, 2.5)
_PUMPS = (1, 5)  # from the first up to, but not including, the second
_PLUNGER_HZ = Uniform(4, 16)  # strokes a second, at full speed
_IDLING = 0.4  # of that speed
_PUMP_HARMONICS = 9
_FLOW_NOISE = Uniform(0.05, 0.6)  # its RMS, over a pump's fundamental
_FLOW_BAND_HZ = (10.0, 200.0)
_IS_PUMPED_WELL = Chance(0.6)  # whether the string's well shares the pumps' pressure

# A vibrator
_SWEEP_S = Uniform(3, 6)
_SWEEP_START_HZ = Uniform(6, 14)
_SWEEP_END_HZ = Uniform(60, 120)
_SWEEP_TAPER_S = Uniform(0.1, 0.5)
_SWEEP_DISTORTION = Uniform(0.05, 0.3)  # the second harmonic's share

# A lorry
_PASSING_S = Uniform(3, 5)
_RUMBLE_BAND_HZ = (4.0, 30.0)
_POTHOLES = (0, 4)
_POTHOLE_LEVEL = 6.0  # over the rumble's RMS
_AXLE_HZ = Uniform(8, 16)  # at which an axle hops
_AXLE_CYCLES = 2.0
_AXLES_APART_S = Uniform(0.1, 0.4)

# A dropped pipe
_BOUNCES = (1, 5)
_FIRST_FLIGHT_S = Uniform(0.15, 0.5)
_RESTITUTION = Uniform(0.3, 0.6)
_IMPACT_HZ = LogUniform(15, 90)
_IMPACT_CYCLES = Uniform(0.4, 1.5)
_IMPACT_TAIL_S = 0.5

# Air waves
_SOUND_M_S = Uniform(330, 350)
_SOUND_HEIGHT_M = LogUniform(1500, 6000)  # of a lightning channel; an explosion is on the ground
_IS_THUNDER = Chance(0.7)
_THUNDER_S = Uniform(1, 2.5)
_THUNDER_BAND_HZ = (8.0, 120.0)
_BLAST_HZ = LogUniform(5, 40)
_BLAST_CYCLES = 0.4
_MOST_FROM_AIR_M_S = 1e-3  # a few hundred pascals on soft ground
_SOIL_HZ = LogUniform(15, 70)  # at which the soil under a receiver rings
_SOIL_CYCLES = Uniform(0.3, 1.5)
_SOIL_SIDEWAYS = 0.3  # horizontal over vertical motion

# Weather
_WEATHER_S = Uniform(2, 4.5)
_HAILSTONES_PER_S = LogUniform(1, 30)  # on one receiver
_HAIL_HZ = LogUniform(50, 160)  # at which its case rings
_HAIL_CYCLES = 2.0
_HAIL_SCATTER = 0.8  # of the logarithm of a stone's momentum
_MOST_FROM_HAIL_M_S = 2e-2
_GUST_BAND_HZ = (3.0, 60.0)
_GUST_S = Uniform(0.3, 0.8)  # the standard deviation of its envelope
_GUST_AT = Uniform(0.3, 0.7)  # of the weather's length, at each receiver
_GUST_VERTICAL = 0.4  # over horizontal motion
_MOST_FROM_WIND_M_S = 1e-4


def _source_m(scene: Scene) -> np.ndarray:
    """A place on the ground: in or near a network, or not far from the head of a well."""
    rng = scene.rng
    map_m = scene.position_m[:, :2]
    if scene.site.on_surface.any():
        offset_m = _BEYOND_NETWORK * np.ptp(map_m, axis=0) * rng.uniform(-0.5, 0.5, 2)
    else:
        azimuth = rng.uniform(0, 2 * np.pi)
        offset_m = _WELLHEAD_OFFSET_M(rng) * np.array([np.sin(azimuth), np.cos(azimuth)])
    return np.append(map_m.mean(axis=0) + offset_m, 0.0)


def _along_surface(scene: Scene, force: np.ndarray) -> np.ndarray:
    """A dispersed Rayleigh wave with retrograde motion, and a weak P wave ahead of it."""
    rng = scene.rng
    rays_m = scene.position_m - _source_m(scene)
    distance_m = np.maximum(np.linalg.norm(rays_m, axis=1, keepdims=True), _NEAREST_M)
    radial = (rays_m / distance_m)[..., None]
    travel_s = distance_m / _RAYLEIGH_M_S(rng)
    length = len(force) + len(scene.times_s(_SLOWEST_GROUP * travel_s.max()))
    frequency_hz = fft.rfftfreq(length, 1 / scene.rate_hz)

    phase_s = travel_s * (frequency_hz / _RAYLEIGH_REFERENCE_HZ) ** _DISPERSION(rng)
    exponent = np.pi * frequency_hz * phase_s * (2j + 1 / _RAYLEIGH_Q(rng))
    rayleigh = np.exp(-exponent) * np.sqrt(_NEAREST_M / distance_m)
    p_s = distance_m / scene.site.model.speed_m_s[P, 0]
    p_exponent = np.pi * frequency_hz * p_s * (2j + 1 / scene.site.model.q[P, 0])
    p_wave = np.exp(-p_exponent) * _REFRACTION_LEVEL * _NEAREST_M / distance_m
    upward = _UP[:, None]
    response = rayleigh[:, None] * (upward + 1j * _ELLIPTICITY * radial) + p_wave[:, None] * (upward + radial)
    return fft.irfft(fft.rfft(force, length) * response, length)


def _downward(scene: Scene, force: np.ndarray) -> np.ndarray:
    """The far-field P and S waves of a vertical force (Aki and Richards 2002, equation 4.23)."""
    rays = trace_rays(scene.site.model, _source_m(scene), scene.position_m)
    speed_m_s = scene.site.model.speed_m_s[:, 0]
    along_ray = rays.arriving * rays.leaving[..., 2:]
    motion = [along_ray[P] / speed_m_s[P] ** 2, (_UP - along_ray[S]) / speed_m_s[S] ** 2]
    frequency_hz = fft.rfftfreq(len(force), 1 / scene.rate_hz)
    waves = []
    for phase in (P, S):
        attenuation = np.exp(-np.pi * frequency_hz * rays.t_star_s[phase].mean())
        attenuated = fft.irfft(fft.rfft(force) * attenuation, len(force))
        arrivals = scene.delayed(attenuated, rays.time_s[phase] - rays.time_s.min())
        waves.append(motion[phase][..., None] * arrivals[:, None])
    return summed(waves)


def _with_coda(scene: Scene, velocity: np.ndarray) -> np.ndarray:
    """Each component also gets scattered energy from all three."""
    rng = scene.rng
    time_s = scene.times_s(_CODA_S)
    scatterers = rng.normal(size=(scene.receivers, 3, len(time_s))) * np.exp(-time_s / _CODA_DECAY_S(rng))
    scatterers *= _CODA_LEVEL(rng) / np.linalg.norm(scatterers, axis=-1, keepdims=True)
    coda = signal.fftconvolve(velocity.sum(axis=1, keepdims=True), scatterers, axes=-1)
    return summed([velocity, coda])


def _from_force(scene: Scene, force: np.ndarray) -> Nuisance:
    """What a vertical force on the ground causes at any site."""
    force = np.pad(force, round(0.1 * scene.rate_hz))
    if scene.site.on_surface.any():
        return scene.shaken(_with_coda(scene, _along_surface(scene, force)), _MOST_AT_SURFACE_M_S)
    return scene.shaken(_with_coda(scene, _downward(scene, force)), _MOST_AT_DEPTH_M_S)


def pumps_starting(scene: Scene) -> Nuisance:
    """Plunger pumps run up to speed, and are stopped again."""
    rng = scene.rng
    seconds = _PUMPING_S(rng)
    time_s = scene.times_s(seconds)
    run_up_s = _RUN_UP_S(rng)
    speed = np.interp(time_s, [0, run_up_s], [_IDLING, 1])
    force = _FLOW_NOISE(rng) * scene.band_noise((), seconds, _FLOW_BAND_HZ)
    for _ in range(rng.integers(*_PUMPS)):
        angle = 2 * np.pi * _PLUNGER_HZ(rng) * np.cumsum(speed) / scene.rate_hz
        for order in range(1, _PUMP_HARMONICS + 1):
            force += rng.rayleigh() / np.sqrt(order) * np.sin(order * angle + rng.uniform(0, 2 * np.pi))
    force *= envelope(time_s, run_up_s, seconds / 5)
    if not scene.site.on_surface.any() and _IS_PUMPED_WELL(rng):
        return scene.shaken(tube_wave(scene, force), _MOST_IN_WELL_M_S)
    return _from_force(scene, force)


def vibrator_sweep(scene: Scene) -> Nuisance:
    """A linear upsweep, with harmonic distortion."""
    rng = scene.rng
    time_s = scene.times_s(_SWEEP_S(rng))
    sweep = signal.chirp(time_s, _SWEEP_START_HZ(rng), time_s[-1], _SWEEP_END_HZ(rng))
    second_harmonic = 2 * sweep**2 - 1
    taper_s = _SWEEP_TAPER_S(rng)
    force = (sweep + _SWEEP_DISTORTION(rng) * second_harmonic) * envelope(time_s, taper_s, taper_s)
    return _from_force(scene, force)


def lorry(scene: Scene) -> Nuisance:
    """It crosses a rough stretch of road, and two axles drop into each pothole."""
    rng = scene.rng
    seconds = _PASSING_S(rng)
    time_s = scene.times_s(seconds)
    front_s = rng.uniform(0, seconds, rng.integers(*_POTHOLES))
    drops_s = np.append(front_s, front_s + _AXLES_APART_S(rng))
    hop = scene.damped_sine(_AXLE_HZ(rng), _AXLE_CYCLES)
    force = scene.blows(seconds, drops_s, np.full(len(drops_s), _POTHOLE_LEVEL), hop)
    force += scene.band_noise((), seconds, _RUMBLE_BAND_HZ)
    return _from_force(scene, force * envelope(time_s, seconds / 2, seconds / 2))


def dropped_pipe(scene: Scene) -> Nuisance:
    """An impact, and bounces that grow weaker and closer."""
    rng = scene.rng
    strengths = _RESTITUTION(rng) ** np.arange(rng.integers(*_BOUNCES))
    times_s = _FIRST_FLIGHT_S(rng) * (np.cumsum(strengths) - strengths)
    impact = scene.damped_sine(_IMPACT_HZ(rng), _IMPACT_CYCLES(rng))
    return _from_force(scene, scene.blows(times_s[-1] + _IMPACT_TAIL_S, times_s, strengths, impact))


def air_wave(scene: Scene) -> Nuisance:
    """Thunder or an air blast presses on the soil under each receiver as it passes."""
    rng = scene.rng
    source_m = _source_m(scene)
    if _IS_THUNDER(rng):
        source_m[2] = -_SOUND_HEIGHT_M(rng)
        seconds = _THUNDER_S(rng)
        fading = envelope(scene.times_s(seconds), 1 / scene.rate_hz, seconds) ** 2
        pressure = scene.band_noise((), seconds, _THUNDER_BAND_HZ) * fading
    else:
        pressure = scene.damped_sine(_BLAST_HZ(rng), _BLAST_CYCLES)
    distance_m = np.maximum(np.linalg.norm(scene.position_m - source_m, axis=1), _NEAREST_M)
    arrivals = scene.delayed(pressure, (distance_m - distance_m.min()) / _SOUND_M_S(rng)) / distance_m[:, None]

    velocity = np.zeros((scene.receivers, 3, arrivals.shape[-1]))
    for receiver, arrival in enumerate(arrivals):
        soil = scene.damped_sine(_SOIL_HZ(rng), _SOIL_CYCLES(rng))
        direction = _UP + rng.normal(0, _SOIL_SIDEWAYS, 3)
        velocity[receiver] = np.outer(direction, signal.fftconvolve(arrival, soil / soil.std())[: len(arrival)])
    return scene.shaken(velocity, _MOST_FROM_AIR_M_S)


def hail(scene: Scene) -> Nuisance:
    """Stones strike each receiver's case at times of its own."""
    rng = scene.rng
    seconds = _WEATHER_S(rng)
    time_s = scene.times_s(seconds)
    expected = _HAILSTONES_PER_S(rng) * seconds
    velocity = np.zeros((scene.receivers, 3, len(time_s)))
    for receiver in range(scene.receivers):
        stones = rng.poisson(expected)
        times_s = rng.uniform(0, seconds, stones)
        momenta = rng.lognormal(0, _HAIL_SCATTER, (stones, 1)) * (_UP + rng.normal(0, _SOIL_SIDEWAYS, (stones, 3)))
        for component in range(3):
            ringing = scene.damped_sine(_HAIL_HZ(rng), _HAIL_CYCLES)
            velocity[receiver, component] = scene.blows(seconds, times_s, momenta[:, component], ringing)
    return scene.shaken(velocity * envelope(time_s, seconds / 10, seconds / 10), _MOST_FROM_HAIL_M_S)


def wind_gusts(scene: Scene) -> Nuisance:
    """A squall rocks each receiver by itself."""
    rng = scene.rng
    seconds = _WEATHER_S(rng)
    time_s = scene.times_s(seconds)
    gust_s = seconds * _GUST_AT.many(rng, (scene.receivers, 1, 1))
    gusts = np.exp(-0.5 * ((time_s - gust_s) / _GUST_S(rng)) ** 2) * envelope(time_s, seconds / 4, seconds / 4)
    velocity = scene.band_noise((scene.receivers, 3), seconds, _GUST_BAND_HZ) * gusts
    velocity[:, 2] *= _GUST_VERTICAL
    return scene.shaken(velocity, _MOST_FROM_WIND_M_S)
