"""The kinds of event that training draws: each is a source, a ground and an instrument.

Everything is sized for a grid of 2 kHz. Frequencies of instruments are in cycles per sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics import instruments
from calibration.synthetics.noise import log_uniform
from calibration.synthetics.wavetrains import Scattering
from calibration.synthetics.worlds import random_scattering

RECEIVERS = 12
RATE_HZ = 2000.0
_CHANNELS = (RECEIVERS, 3)


@dataclass(frozen=True)
class Recipe:
    """One event of some kind, wherever it lies."""

    corner_hz: tuple[float, float]  # of P and S
    t_star: tuple[float, float]  # of P and S at a typical receiver, in grid samples
    ground: Scattering
    response: np.ndarray  # (receivers, 3, frequencies)
    ricker: bool = False
    p_over_s: float | None = None  # the ratio of the peaks; from the mechanism if absent
    rail: float = 1.0  # where the digitizer clips, over the largest sample
    surface_waves: float = 0.0  # over the S wave
    upright: float = 0.0  # from 0 to 1: how far slow ground turns P onto the vertical, and S off it
    loudness: tuple[float, float] | None = None  # the range of its peak over the noise, if not the usual one
    slowed: float = 1.0  # looked at on a slower time scale, all its traveltimes are so many times shorter


def instrument(rng: np.random.Generator, natural: float | None = None) -> np.ndarray:
    """Response (receivers, 3, frequencies) of the sensors, their coupling and the digitizer."""
    response = instruments.geophone(natural or log_uniform(rng, 0.003, 0.015), rng.uniform(0.5, 0.8))
    response = response * instruments.anti_alias(0.5 if rng.random() < 0.6 else rng.uniform(0.2, 0.5))
    if rng.random() < 0.4:  # reverberation that all receivers share
        response = response * instruments.resonance(log_uniform(rng, 0.02, 0.15), rng.uniform(1, 5), rng.uniform(1, 6))
    ringing = rng.random((RECEIVERS, 1)) < rng.choice([0, 0.2, 1])
    centre = log_uniform(rng, 0.04, 0.25) * rng.lognormal(0, 0.25, _CHANNELS)
    gain = ringing * rng.uniform(0, log_uniform(rng, 0.5, 6), _CHANNELS)
    return response * instruments.resonance(centre, rng.uniform(2, 12, _CHANNELS), gain)


def soil(rng: np.random.Generator, centre: float) -> np.ndarray:
    """Response of a weathered layer that rings near `centre` on the horizontals, and higher on the vertical."""
    each = centre * rng.lognormal(0, 0.35, (RECEIVERS, 1)) * rng.lognormal(0, 0.06, _CHANNELS)
    each[:, 2] *= rng.uniform(1.2, 2.5)
    quality = log_uniform(rng, 1, 12) * rng.lognormal(0, 0.4, _CHANNELS)
    gain = log_uniform(rng, 0.5, 12) * rng.random(_CHANNELS)
    return instruments.resonance(np.minimum(each, 0.2), quality, gain)


def _period(corner_hz: float, t_star: float) -> float:
    """Roughly, of a pulse that has been attenuated, in grid samples."""
    return float(np.hypot(RATE_HZ / corner_hz, 2.5 * t_star))


def _long_coda(rng: np.random.Generator, period: float, least: float, most: float) -> Scattering:
    """A coda whose RMS lies between `least` and `most` of the direct wave's peak, and lasts past the S wave."""
    # White scatterers add up over the length of a pulse, so a long pulse needs fainter ones.
    overlap = np.sqrt(max(period / 6, 1))
    return replace(
        random_scattering(RATE_HZ, rng),
        coda_level=log_uniform(rng, least, most) / (0.35 * overlap),
        coda_decay_s=log_uniform(rng, 120, 1500) / RATE_HZ,
        coda_rise_s=period * log_uniform(rng, 0.2, 3) / RATE_HZ,
    )


def sharp(rng: np.random.Generator) -> Recipe:
    """A small event in sound rock, as a string in a well records it."""
    ricker = rng.random() < 0.1
    corner = log_uniform(rng, 45, 280) if ricker else log_uniform(rng, 35, 1200)
    t_star = log_uniform(rng, 0.25, 12)
    return Recipe(
        corner_hz=(corner, corner / rng.uniform(1, 1.7)),
        t_star=(t_star, t_star * rng.uniform(1.2, 3.5)),
        ground=random_scattering(RATE_HZ, rng),
        response=instrument(rng),
        ricker=ricker,
        rail=rng.uniform(0.03, 0.4) if rng.random() < 0.04 else 1.0,
    )


def scattered(rng: np.random.Generator) -> Recipe:
    """Broken or weathered rock: narrow-band, often emergent, with a P coda that runs into a slower S."""
    corner, t_star = log_uniform(rng, 25, 500), log_uniform(rng, 0.5, 14)
    period = _period(corner, t_star)
    ground = _long_coda(rng, period, 0.08, 0.55)
    emergent = rng.random() < 0.35
    return Recipe(
        corner_hz=(corner, corner / rng.uniform(1, 2)),
        t_star=(t_star, t_star * rng.uniform(1.3, 4)),
        ground=replace(ground, direct=rng.uniform(0.2, 0.7) if emergent else 1.0),
        response=instrument(rng) * soil(rng, log_uniform(rng, 0.5, 1.5) / max(period, 12)),
        p_over_s=log_uniform(rng, 0.12, 1.4),
        surface_waves=log_uniform(rng, 0.2, 2) if rng.random() < 0.3 else 0.0,
        upright=rng.uniform(0.3, 0.85) if rng.random() < 0.7 else 0.0,
        loudness=(2, 600),
    )


def large(rng: np.random.Generator) -> Recipe:
    """Far above the noise, with a long pulse, often clipped, and perhaps on a geophone that is too stiff for it."""
    corner, t_star = log_uniform(rng, 10, 250), log_uniform(rng, 0.5, 25)
    return Recipe(
        corner_hz=(corner * rng.uniform(1, 1.5), corner),
        t_star=(t_star, t_star * rng.uniform(1.3, 3)),
        ground=_long_coda(rng, _period(corner, t_star), 0.02, 0.35),
        response=instrument(rng, log_uniform(rng, 0.003, 0.1)),
        p_over_s=log_uniform(rng, 0.06, 1.2),
        rail=log_uniform(rng, 0.004, 0.6) if rng.random() < 0.45 else 1.0,
        loudness=(100, 2e5),
        slowed=log_uniform(rng, 1, 3),
    )


def slow(rng: np.random.Generator) -> Recipe:
    """A local earthquake whose waves lie far below the top of the band, and whose S swells out of the P coda."""
    corner, t_star = log_uniform(rng, 20, 110), log_uniform(rng, 3, 20)
    period = _period(corner, t_star)
    return Recipe(
        corner_hz=(corner * rng.uniform(1, 1.8), corner),
        t_star=(t_star, t_star * rng.uniform(1.3, 3)),
        ground=replace(_long_coda(rng, period, 0.12, 0.6), direct=rng.uniform(0.4, 1)),
        response=instrument(rng) * soil(rng, log_uniform(rng, 0.6, 1.8) / period),
        p_over_s=log_uniform(rng, 0.15, 1),
        upright=rng.uniform(0.2, 0.8),
        loudness=(4, 600),
    )


KINDS: dict[Callable[[np.random.Generator], Recipe], float] = {sharp: 0.52, scattered: 0.28, slow: 0.08, large: 0.12}


def random_recipe(rng: np.random.Generator) -> Recipe:
    """Of one of `KINDS`, each as often as it says."""
    return list(KINDS)[rng.choice(len(KINDS), p=list(KINDS.values()))](rng)
