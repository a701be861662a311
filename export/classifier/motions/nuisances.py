"""How signals that are no earthquake reach an array. Each function gives counts (receivers, 3, samples) of any size."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import fft

from calibration.synthetics import instruments
from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.recordings import Simulation
from edge.catalogue.records import DISTANT_EARTHQUAKE, ELECTRICAL, MACHINERY, SURFACE_NOISE, TOOL_NOISE, TUBE_WAVE
from edge.site.velocity import P, S
from export.classifier.motions.distant import distant_earthquake
from export.classifier.motions.signals import Family, Timebase, harmonics, local_signals, noise, pulses, sweep

Nuisance = Callable[[Simulation, Timebase, np.random.Generator], np.ndarray]
Mixture = Mapping[tuple[str, Nuisance], float]

_ANY_FAMILY = Choice[Family]({noise: 0.4, pulses: 0.45, harmonics: 0.15})
_TRANSIENT_FAMILY = Choice[Family]({noise: 0.5, pulses: 0.5})
_MACHINE_FAMILY = Choice[Family]({harmonics: 0.7, sweep: 0.3})
_CENTRE = LogUniform(0.03, 1.2)  # a signal's frequency, over the top of the band
_LOW_CENTRE = LogUniform(0.015, 0.5)  # of one that has travelled far
_GAIN_SCATTER = LogUniform(0.03, 1.0)  # of the logarithm of the amplitude, between receivers or channels
_MISSES_SOME = Chance(0.25)
_REACHED_SHARE = Uniform(0.35, 1.0)
_FEWEST_REACHED = 3  # receivers
_HIGHEST_CENTRE = 0.4  # cycles per sample
_NYQUIST = 0.5  # cycles per sample
_LONGEST_DELAY = 1 / 4  # of the signal's length; a longer one would wrap around

# Electrical
_ELECTRICAL_CENTRE = LogUniform(0.003, 2.0)
_IS_SHARED = Chance(0.75)  # whether all channels have one waveform
_HAS_ONE_SIGN = Chance(0.5)
_IS_FILTERED = Chance(0.6)  # by the digitizer's anti-alias filter

# Along a well
_TIMING = Choice({"at once": 0.25, "scattered": 0.25, "along the well": 0.5})
_LEAST_LENGTH_M = 1e-9  # keeps a direction finite between co-located receivers
_JITTER_S = LogUniform(0.001, 0.4)
_CABLE_M_S = LogUniform(60, 6000)
_APPARENT_M_S = LogUniform(2000, 15_000)
_HAS_JITTER = Chance(0.3)  # if its timing is not scattered anyway
_IS_FROM_FIRST = Chance(0.6)  # receiver, and not from the last
_FOLLOWS_WELL = Chance(0.5)  # a tool's axis, which is otherwise vertical
_IS_COHERENT = Chance(0.2)
_IS_AXIAL = Chance(0.3)  # a coherent rattle, which otherwise has any direction
_RING_SCATTER = 0.3  # of the logarithm of a clamp's frequency, between channels
_HIGHEST_RING = 0.45  # cycles per sample
_RING_QUALITY = Uniform(2, 20)
_RING_GAIN = Uniform(0, 5)
_IS_LOCAL = {True: Chance(0.7), False: Chance(0.35)}  # by whether it is at the surface; see `local_signals`
_TUBE_M_S = Uniform(1000, 1600)
_SIDEWAYS = LogUniform(0.03, 1.0)  # motion across the well, over that along it
_REFLECTIONS = (0, 4)
_REFLECTION_GAIN = Uniform(-0.9, 0.9)
_TO_REFLECTOR_M = LogUniform(10, 2500)

# From a source on the surface
_SURFACE_WAVE_M_S = LogUniform(150, 2500)
_HAS_HEAD_WAVE = Chance(0.4)
_HEAD_WAVE_GAIN = LogUniform(0.01, 0.4)  # over the ground roll
_IS_AIR_WAVE = Chance(0.3)
_AIR_M_S = 340.0
_DISPERSION = Uniform(0, 0.35)  # the power of the frequency by which the slowness grows
_DISPERSIVE_BAND = (0.3, 3)  # over the signal's frequency; outside it the slowness is constant
_ELLIPTICITY = Uniform(0.2, 1.2)  # radial motion over vertical
_SOURCE_OFFSET = LogUniform(0.1, 4.0)  # from the middle of the array, over its aperture
_SPREADING = Uniform(0.3, 1.5)  # the power of the distance by which the amplitude falls
_SURFACE_Q = LogUniform(10, 300)
_WELLHEAD_OFFSET_M = LogUniform(10, 1500)
_SHEAR_OVER_P = LogUniform(0.05, 3)
_SCATTERED = LogUniform(0.02, 0.7)  # the part that differs from channel to channel
_SCATTERED_IN_WELLS = 0.3  # of that part

# A machine's paths, as the ends of their shares of one uniform draw
_THROUGH_TOOLS = 0.25
_THROUGH_FLUID = 0.6  # in a well; the rest comes through the rock


def _centre_hz(simulation: Simulation, centre: LogUniform, rng: np.random.Generator) -> float:
    return min(simulation.site.settings.signal.band_hz[1] * centre(rng), _HIGHEST_CENTRE * simulation.rate_hz)


def _receivers(simulation: Simulation) -> int:
    return len(simulation.site.receivers.names)


def _gains(count: int, rng: np.random.Generator) -> np.ndarray:
    """Of each receiver (receivers, 1, 1). Some may be missed altogether."""
    gain = rng.lognormal(0, _GAIN_SCATTER(rng), count)
    if _MISSES_SOME(rng):
        reached = max(round(_REACHED_SHARE(rng) * count), _FEWEST_REACHED)
        first = rng.integers(count - reached + 1)
        gain[:first] = 0
        gain[first + reached :] = 0
    return gain[:, None, None].astype(np.float32)


def _delay(base: Timebase, delay_s: np.ndarray) -> np.ndarray:
    """The spectra (receivers, 1, frequencies) of delays, which are (receivers,) or (receivers, frequencies)."""
    delay_s = delay_s.reshape(len(delay_s), -1).astype(np.float32)
    angle = -2 * np.pi * delay_s * base.frequency_hz
    is_recorded = delay_s < base.length / base.rate_hz * _LONGEST_DELAY
    return ((np.cos(angle) + 1j * np.sin(angle)) * is_recorded)[:, None]


def _spectra(base: Timebase, signals: np.ndarray) -> np.ndarray:
    return fft.rfft(signals * base.fade.astype(np.float32))


def _own_spectra(family: Family, base: Timebase, centre_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of a signal of its own on each channel (receivers, 3, frequencies)."""
    return _spectra(base, family(base, centre_hz, 3 * count, rng)).reshape(count, 3, -1)


def _along_well_m(simulation: Simulation, rng: np.random.Generator) -> np.ndarray:
    """From the first receiver or from the last."""
    steps_m = np.linalg.norm(np.diff(simulation.site.receivers.position_m, axis=0), axis=1)
    along_m = np.append(0, np.cumsum(steps_m))
    return along_m if _IS_FROM_FIRST(rng) else along_m[-1] - along_m


def _axial(simulation: Simulation, rng: np.random.Generator) -> np.ndarray:
    """Directions (receivers, 3, 1) that lie more or less along the well, or the tools."""
    tangent = np.gradient(simulation.site.receivers.position_m, axis=0) * [1, 1, -1]
    tangent /= np.linalg.norm(tangent, axis=1, keepdims=True) + _LEAST_LENGTH_M
    along = tangent if _FOLLOWS_WELL(rng) else np.array([0, 0, 1])
    return (along + rng.normal(0, _SIDEWAYS(rng), tangent.shape))[..., None].astype(np.float32)


def electrical(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """It is picked up by the cables, so it comes at one instant, and has not been through the sensors."""
    count = _receivers(simulation)
    centre_hz = _centre_hz(simulation, _ELECTRICAL_CENTRE, rng)
    signals = _ANY_FAMILY(rng)(base, centre_hz, 1 if _IS_SHARED(rng) else 3 * count, rng)
    if _IS_FILTERED(rng):
        signals = fft.irfft(_spectra(base, signals) * instruments.causal_anti_alias(_NYQUIST, base.length))
    sign = 1 if _HAS_ONE_SIGN(rng) else rng.choice([-1, 1], (count, 3, 1))
    gain = sign * _gains(count, rng) * rng.lognormal(0, _GAIN_SCATTER(rng), (count, 3, 1))
    return gain * (signals.reshape(count, 3, -1) if len(signals) > 1 else signals)


def rattle(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """Each receiver is shaken by itself: by its cable or its clamp in a well, and by wind or hail at the surface."""
    count = _receivers(simulation)
    centre_hz = _centre_hz(simulation, _CENTRE, rng)
    family = _TRANSIENT_FAMILY(rng)
    if _IS_COHERENT(rng):
        direction = _axial(simulation, rng) if _IS_AXIAL(rng) else rng.normal(size=(count, 3, 1))
        own_hz = centre_hz * rng.lognormal(0, _RING_SCATTER, (count, 3)) / base.rate_hz
        ringing = instruments.resonance(own_hz.clip(0, _HIGHEST_RING), _RING_QUALITY(rng), _RING_GAIN(rng), base.length)
        spectra = _spectra(base, family(base, centre_hz, 1, rng)) * direction * ringing
    elif _IS_LOCAL[bool(simulation.site.on_surface.any())](rng):
        spectra = _spectra(base, local_signals(base, centre_hz, count, rng))
    else:
        spectra = _own_spectra(family, base, centre_hz, count, rng) * rng.lognormal(0, rng.random(), (1, 3, 1))

    timing = _TIMING(rng)
    delay_s = np.zeros(count)
    if timing == "along the well":
        delay_s += _along_well_m(simulation, rng) / _CABLE_M_S(rng)
    if timing == "scattered" or _HAS_JITTER(rng):
        delay_s += rng.random(count) * _JITTER_S(rng)
    return simulation.record(spectra * _gains(count, rng) * _delay(base, delay_s))


def rattle_with_moveout(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """Tools that rattle from the instants at which a wave in the rock could have come, so that timing tells nothing."""
    count = _receivers(simulation)
    spectra = _own_spectra(noise, base, _centre_hz(simulation, _CENTRE, rng), count, rng)
    delay_s = _along_well_m(simulation, rng) / _APPARENT_M_S(rng)
    gain = rng.lognormal(0, _GAIN_SCATTER(rng) / 2, (count, 1, 1))
    return simulation.record(spectra * gain * _delay(base, delay_s))


def _tube(simulation: Simulation, base: Timebase, family: Family, rng: np.random.Generator) -> np.ndarray:
    along_m = _along_well_m(simulation, rng)
    speed_m_s = _TUBE_M_S(rng)
    response = _delay(base, along_m / speed_m_s)
    path_m = 0.0
    gain = 1.0
    for _ in range(rng.integers(*_REFLECTIONS)):
        path_m += along_m.max() + 2 * _TO_REFLECTOR_M(rng)
        gain *= _REFLECTION_GAIN(rng)
        along_m = along_m.max() - along_m
        response += gain * _delay(base, (path_m + along_m) / speed_m_s)
    source = _spectra(base, family(base, _centre_hz(simulation, _LOW_CENTRE, rng), 1, rng))
    return simulation.record(source * response * _axial(simulation, rng) * _gains(len(along_m), rng))


def tube_wave(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """A wave in the well's fluid, with its reflections."""
    return _tube(simulation, base, _TRANSIENT_FAMILY(rng), rng)


def _surface_waves(simulation: Simulation, base: Timebase, family: Family, rng: np.random.Generator) -> np.ndarray:
    """Ground roll or an air wave, on a surface array."""
    map_m = simulation.site.receivers.position_m[:, :2]
    azimuth = rng.uniform(0, 2 * np.pi)
    offset_m = np.ptp(map_m, axis=0).max() * _SOURCE_OFFSET(rng)
    ray_m = map_m - map_m.mean(axis=0) - offset_m * np.array([np.sin(azimuth), np.cos(azimuth)])
    distance_m = np.linalg.norm(ray_m, axis=1) + 1
    further_m = (distance_m - distance_m.min())[:, None]
    centre_hz = _centre_hz(simulation, _LOW_CENTRE, rng)
    slowness = np.full(len(base.frequency_hz), 1 / _AIR_M_S)
    if not _IS_AIR_WAVE(rng):
        slowness = np.clip(base.frequency_hz / centre_hz, *_DISPERSIVE_BAND) ** _DISPERSION(rng) / _SURFACE_WAVE_M_S(
            rng
        )
    fading = np.exp(-np.pi * base.frequency_hz * further_m * slowness / _SURFACE_Q(rng) * rng.random())
    size = fading * (distance_m.min() / distance_m[:, None]) ** _SPREADING(rng)

    # Rayleigh waves are elliptical, in the vertical plane of the ray.
    radial = 1j * _ELLIPTICITY(rng) * ray_m / distance_m[:, None]
    direction = np.column_stack([radial, np.ones(len(map_m))])[..., None]
    signals = _spectra(base, family(base, centre_hz, 1 + 3 * len(map_m), rng))
    spectra = signals[0] * direction + _SCATTERED(rng) * signals[1:].reshape(len(map_m), 3, -1)
    response = size[:, None] * _delay(base, further_m * slowness)
    if _HAS_HEAD_WAVE(rng):
        head_wave = _HEAD_WAVE_GAIN(rng) * (distance_m.min() / distance_m[:, None, None]) ** _SPREADING(rng)
        response += head_wave * _delay(base, further_m / simulation.site.model.speed_m_s[P, 0])
    return simulation.record(spectra * response)


def _from_above(simulation: Simulation, base: Timebase, family: Family, rng: np.random.Generator) -> np.ndarray:
    """Body waves of a source at the surface, in a well."""
    site = simulation.site
    position_m = site.receivers.position_m
    source_m = np.append(position_m[0, :2] + rng.normal(0, _WELLHEAD_OFFSET_M(rng), 2), 0)
    ray_m = (position_m - source_m) * [1, 1, -1]
    distance_m = np.linalg.norm(ray_m, axis=1)
    along = ray_m / distance_m[:, None]
    speed_m_s = site.model.speed_m_s[:, site.model.layer_at(position_m[0, 2])]
    first_s = distance_m.min() / speed_m_s[P]
    response = along[..., None] * _delay(base, distance_m / speed_m_s[P] - first_s)
    across = np.cross(along, rng.normal(size=3)) * _SHEAR_OVER_P(rng)
    response = response + across[..., None] * _delay(base, distance_m / speed_m_s[S] - first_s)
    signals = _spectra(base, family(base, _centre_hz(simulation, _LOW_CENTRE, rng), 1 + 3 * len(along), rng))
    scattered = _SCATTERED_IN_WELLS * _SCATTERED(rng) * signals[1:].reshape(len(along), 3, -1)
    return simulation.record(response * (signals[0] + scattered))


def surface_source(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """Traffic, a blow or a blast. In a well, a single blow is like any seismic source, so it is left out."""
    if simulation.site.on_surface.any():
        return _surface_waves(simulation, base, _TRANSIENT_FAMILY(rng), rng)
    return _from_above(simulation, base, noise, rng)


def machine(simulation: Simulation, base: Timebase, rng: np.random.Generator) -> np.ndarray:
    """A pump, an engine or a vibrator, by any path."""
    family = _MACHINE_FAMILY(rng)
    path = rng.random()
    if path < _THROUGH_TOOLS:
        count = _receivers(simulation)
        spectra = _own_spectra(family, base, _centre_hz(simulation, _LOW_CENTRE, rng), count, rng)
        return simulation.record(spectra * _gains(count, rng))
    if simulation.site.on_surface.any():
        return _surface_waves(simulation, base, family, rng)
    if path < _THROUGH_FLUID:
        return _tube(simulation, base, family, rng)
    return _from_above(simulation, base, family, rng)


# Each with its kind and how often it is drawn.
IN_WELLS: Mixture = {
    (ELECTRICAL, electrical): 0.2,
    (TOOL_NOISE, rattle): 0.27,
    (TUBE_WAVE, tube_wave): 0.12,
    (MACHINERY, machine): 0.11,
    (SURFACE_NOISE, surface_source): 0.06,
    (DISTANT_EARTHQUAKE, distant_earthquake): 0.24,
}
AT_SURFACE: Mixture = {
    (ELECTRICAL, electrical): 0.12,
    (SURFACE_NOISE, rattle): 0.24,
    (SURFACE_NOISE, surface_source): 0.32,
    (MACHINERY, machine): 0.1,
    (DISTANT_EARTHQUAKE, distant_earthquake): 0.22,
}
# Those that are most like earthquakes.
HARD_IN_WELLS: Mixture = {(TOOL_NOISE, rattle_with_moveout): 0.8, (SURFACE_NOISE, surface_source): 0.2}
HARD_AT_SURFACE: Mixture = {(SURFACE_NOISE, surface_source): 0.75, (SURFACE_NOISE, rattle): 0.25}
