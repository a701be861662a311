"""The kinds of event that training draws: each is a source, a ground and an instrument.

Everything is sized for a grid of 2 kHz. Frequencies of instruments are in cycles per sample.
Each kind's class lists what it draws; the names are those of `Recipe`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics import instruments
from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.random_sites import random_scattering
from calibration.synthetics.wavetrains import SCATTERER_LEVEL, Scattering

RECEIVERS = 12
RATE_HZ = 2000.0
_CHANNELS = (RECEIVERS, 3)
_T_STAR_PERIODS = 2.5  # a pulse that attenuation alone has shaped lasts about so many t*

# The instrument
_NATURAL = LogUniform(0.003, 0.015)  # a geophone's natural frequency, in cycles per grid sample
_DAMPING = Uniform(0.5, 0.8)  # of critical
_FULL_RATE = Chance(0.6)
_LOWER_NYQUIST = Uniform(0.2, 0.5)  # cycles per grid sample, of a slower digitizer
_REVERBERATES = Chance(0.4)  # alike at all receivers
_REVERBERATION = LogUniform(0.02, 0.15), Uniform(1, 5), Uniform(1, 6)  # centre, quality, gain
_RINGING_SHARES = (0, 0.2, 1)  # of the tools
_RING_CENTRE = LogUniform(0.04, 0.25)  # a coupling resonance, in cycles per grid sample
_RING_SCATTER = 0.25
_RING_GAIN = LogUniform(0.5, 6)
_RING_QUALITY = Uniform(2, 12)

# A weathered layer
_SOIL_SCATTER = 0.35  # of its resonant frequency, between receivers
_SOIL_CHANNEL_SCATTER = 0.06  # the same between a receiver's components
_SOIL_VERTICAL = Uniform(1.2, 2.5)
_SOIL_HIGHEST = 0.2
_SOIL_QUALITY = LogUniform(1, 12)
_SOIL_QUALITY_SCATTER = 0.4
_SOIL_GAIN = LogUniform(0.5, 12)

# A long coda
_SHORT_PULSE = 6  # grid samples
_CODA_DECAY = LogUniform(120, 1500)  # grid samples
_CODA_RISE_PERIODS = LogUniform(0.2, 3)


class _Sharp:
    ricker = Chance(0.1)
    ricker_corner_hz = LogUniform(45, 280)
    corner_hz = LogUniform(35, 1200)
    p_over_s_corner = Uniform(1, 1.7)
    t_star = LogUniform(0.25, 12)
    s_over_p_t_star = Uniform(1.2, 3.5)
    clips = Chance(0.04)
    clip_level = Uniform(0.03, 0.4)
    has_scatterers = Chance(0.2)


class _Shale:
    corner_hz = LogUniform(70, 1200)
    t_star = LogUniform(0.25, 6)
    coda = LogUniform(0.01, 0.3)
    has_echoes = Chance(0.4)
    has_scatterers = Chance(0.75)


class _Scattered:
    corner_hz = LogUniform(25, 500)
    p_over_s_corner = Uniform(1, 2)
    t_star = LogUniform(0.5, 14)
    s_over_p_t_star = Uniform(1.3, 4)
    coda = LogUniform(0.08, 0.55)
    emergent = Chance(0.35)
    direct = Uniform(0.2, 0.7)
    soil_cycles = LogUniform(0.5, 1.5)  # in one period of the pulse
    shortest_soil_period = 12
    p_over_s = LogUniform(0.12, 1.4)
    has_surface_waves = Chance(0.3)
    surface_waves = LogUniform(0.2, 2)
    is_turned = Chance(0.7)
    steepening = Uniform(0.3, 0.85)
    peak_snr = LogUniform(2, 600)


class _Large:
    corner_hz = LogUniform(10, 250)
    p_over_s_corner = Uniform(1, 1.5)
    t_star = LogUniform(0.5, 25)
    s_over_p_t_star = Uniform(1.3, 3)
    coda = LogUniform(0.02, 0.35)
    natural = LogUniform(0.003, 0.1)
    p_over_s = LogUniform(0.06, 1.2)
    clips = Chance(0.45)
    clip_level = LogUniform(0.004, 0.6)
    peak_snr = LogUniform(100, 2e5)
    slowed = LogUniform(1, 3)


class _Slow:
    corner_hz = LogUniform(20, 110)
    p_over_s_corner = Uniform(1, 1.8)
    t_star = LogUniform(3, 20)
    s_over_p_t_star = Uniform(1.3, 3)
    coda = LogUniform(0.12, 0.6)
    direct = Uniform(0.4, 1)
    soil_cycles = LogUniform(0.6, 1.8)
    p_over_s = LogUniform(0.15, 1)
    steepening = Uniform(0.2, 0.8)
    peak_snr = LogUniform(4, 600)


@dataclass(frozen=True)
class Recipe:
    """One event of some kind, wherever it lies."""

    corner_hz: tuple[float, float]  # of P and S
    t_star: tuple[float, float]  # of P and S at a typical receiver, in grid samples
    ground: Scattering
    response: np.ndarray  # (receivers, 3, frequencies)
    ricker: bool = False
    p_over_s: float | None = None  # the ratio of the peaks; from the mechanism if absent
    clip_level: float = 1.0  # where the digitizer clips, over the largest sample
    surface_waves: float = 0.0  # over the S wave
    steepening: float = 0.0  # from 0 to 1: how far slow ground turns P onto the vertical, and S off it
    peak_snr: LogUniform | None = None  # its peak over the noise, if not the usual one
    slowed: float = 1.0  # looked at on a slower time scale, all its traveltimes are so many times shorter
    is_in_shale: bool = False  # its rock is anisotropic, and its P wave is as faint as the mechanism makes it
    has_scatterers: bool = False  # fixed points, whose waves line up across the array


def instrument(rng: np.random.Generator, natural: float | None = None) -> np.ndarray:
    """Response (receivers, 3, frequencies) of the sensors, their coupling and the digitizer."""
    response = instruments.geophone(natural or _NATURAL(rng), _DAMPING(rng))
    nyquist = 0.5 if _FULL_RATE(rng) else _LOWER_NYQUIST(rng)
    response = response * instruments.anti_alias(nyquist)
    if _REVERBERATES(rng):
        centre, quality, gain = _REVERBERATION
        response = response * instruments.resonance(centre(rng), quality(rng), gain(rng))
    rings = rng.random((RECEIVERS, 1)) < rng.choice(_RINGING_SHARES)
    centres = _RING_CENTRE(rng) * rng.lognormal(0, _RING_SCATTER, _CHANNELS)
    gains = rings * rng.uniform(0, _RING_GAIN(rng), _CHANNELS)
    return response * instruments.resonance(centres, _RING_QUALITY.many(rng, _CHANNELS), gains)


def soil(rng: np.random.Generator, centre: float) -> np.ndarray:
    """Response of a weathered layer that rings near `centre` on the horizontals, and higher on the vertical."""
    by_receiver = centre * rng.lognormal(0, _SOIL_SCATTER, (RECEIVERS, 1))
    centres = by_receiver * rng.lognormal(0, _SOIL_CHANNEL_SCATTER, _CHANNELS)
    centres[:, 2] *= _SOIL_VERTICAL(rng)
    quality = _SOIL_QUALITY(rng) * rng.lognormal(0, _SOIL_QUALITY_SCATTER, _CHANNELS)
    gain = _SOIL_GAIN(rng) * rng.random(_CHANNELS)
    return instruments.resonance(np.minimum(centres, _SOIL_HIGHEST), quality, gain)


def _period(corner_hz: float, t_star: float) -> float:
    """Roughly, of a pulse that has been attenuated, in grid samples."""
    return float(np.hypot(RATE_HZ / corner_hz, _T_STAR_PERIODS * t_star))


def _long_coda(rng: np.random.Generator, period: float, level: LogUniform) -> Scattering:
    """A coda whose RMS is `level` times the direct wave's peak, and that lasts past the S wave."""
    # White scatterers add up over the length of a pulse, so a long pulse needs fainter ones.
    overlap = np.sqrt(max(period / _SHORT_PULSE, 1))
    return replace(
        random_scattering(RATE_HZ, rng),
        coda_level=level(rng) / (SCATTERER_LEVEL * overlap),
        coda_decay_s=_CODA_DECAY(rng) / RATE_HZ,
        coda_rise_s=period * _CODA_RISE_PERIODS(rng) / RATE_HZ,
    )


def sharp(rng: np.random.Generator) -> Recipe:
    """A small event in sound rock, as a string in a well records it."""
    ricker = _Sharp.ricker(rng)
    p_corner_hz = _Sharp.ricker_corner_hz(rng) if ricker else _Sharp.corner_hz(rng)
    t_star = _Sharp.t_star(rng)
    return Recipe(
        corner_hz=(p_corner_hz, p_corner_hz / _Sharp.p_over_s_corner(rng)),
        t_star=(t_star, t_star * _Sharp.s_over_p_t_star(rng)),
        ground=random_scattering(RATE_HZ, rng),
        response=instrument(rng),
        ricker=ricker,
        clip_level=_Sharp.clip_level(rng) if _Sharp.clips(rng) else 1.0,
        has_scatterers=_Sharp.has_scatterers(rng),
    )


def shale(rng: np.random.Generator) -> Recipe:
    """A small event in anisotropic rock, whose SH and SV waves come apart."""
    p_corner_hz = _Shale.corner_hz(rng)
    t_star = _Shale.t_star(rng)
    ground = random_scattering(RATE_HZ, rng)
    echoes = ground.echoes if _Shale.has_echoes(rng) else 0
    return Recipe(
        corner_hz=(p_corner_hz, p_corner_hz / _Sharp.p_over_s_corner(rng)),
        t_star=(t_star, t_star * _Sharp.s_over_p_t_star(rng)),
        ground=replace(ground, coda_level=_Shale.coda(rng), echoes=echoes, wobble=ground.wobble / 2),
        response=instrument(rng),
        is_in_shale=True,
        has_scatterers=_Shale.has_scatterers(rng),
    )


def scattered(rng: np.random.Generator) -> Recipe:
    """Broken or weathered rock: narrow-band, often emergent, with a P coda that runs into a slower S."""
    p_corner_hz = _Scattered.corner_hz(rng)
    t_star = _Scattered.t_star(rng)
    period = _period(p_corner_hz, t_star)
    soil_period = max(period, _Scattered.shortest_soil_period)
    ground = _long_coda(rng, period, _Scattered.coda)
    emergent = _Scattered.emergent(rng)
    return Recipe(
        corner_hz=(p_corner_hz, p_corner_hz / _Scattered.p_over_s_corner(rng)),
        t_star=(t_star, t_star * _Scattered.s_over_p_t_star(rng)),
        ground=replace(ground, direct=_Scattered.direct(rng) if emergent else 1.0),
        response=instrument(rng) * soil(rng, _Scattered.soil_cycles(rng) / soil_period),
        p_over_s=_Scattered.p_over_s(rng),
        surface_waves=_Scattered.surface_waves(rng) if _Scattered.has_surface_waves(rng) else 0.0,
        steepening=_Scattered.steepening(rng) if _Scattered.is_turned(rng) else 0.0,
        peak_snr=_Scattered.peak_snr,
    )


def large(rng: np.random.Generator) -> Recipe:
    """Far above the noise, with a long pulse, often clipped, and perhaps on a geophone that is too stiff for it."""
    s_corner_hz = _Large.corner_hz(rng)
    t_star = _Large.t_star(rng)
    return Recipe(
        corner_hz=(s_corner_hz * _Large.p_over_s_corner(rng), s_corner_hz),
        t_star=(t_star, t_star * _Large.s_over_p_t_star(rng)),
        ground=_long_coda(rng, _period(s_corner_hz, t_star), _Large.coda),
        response=instrument(rng, _Large.natural(rng)),
        p_over_s=_Large.p_over_s(rng),
        clip_level=_Large.clip_level(rng) if _Large.clips(rng) else 1.0,
        peak_snr=_Large.peak_snr,
        slowed=_Large.slowed(rng),
    )


def slow(rng: np.random.Generator) -> Recipe:
    """A local earthquake whose waves lie far below the top of the band, and whose S swells out of the P coda."""
    s_corner_hz = _Slow.corner_hz(rng)
    t_star = _Slow.t_star(rng)
    period = _period(s_corner_hz, t_star)
    return Recipe(
        corner_hz=(s_corner_hz * _Slow.p_over_s_corner(rng), s_corner_hz),
        t_star=(t_star, t_star * _Slow.s_over_p_t_star(rng)),
        ground=replace(_long_coda(rng, period, _Slow.coda), direct=_Slow.direct(rng)),
        response=instrument(rng) * soil(rng, _Slow.soil_cycles(rng) / period),
        p_over_s=_Slow.p_over_s(rng),
        steepening=_Slow.steepening(rng),
        peak_snr=_Slow.peak_snr,
    )


_KIND: Choice[Callable[[np.random.Generator], Recipe]] = Choice(
    {sharp: 0.36, shale: 0.18, scattered: 0.27, slow: 0.08, large: 0.11}
)


def random_recipe(rng: np.random.Generator) -> Recipe:
    """Of any kind."""
    kind = _KIND(rng)
    return kind(rng)
