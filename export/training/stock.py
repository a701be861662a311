"""The parts of training windows: events, decoys and noise, filtered as the box filters them.

Making a part costs milliseconds and mixing parts microseconds, so parts are kept on shelves that
turn over steadily while the mixing is new for every window.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Generic, TypeVar

import numpy as np
from scipy import fft, signal

from calibration.synthetics import instruments, noise
from calibration.synthetics.noise import log_uniform
from calibration.synthetics.rays import random_mechanism, trace_rays
from calibration.synthetics.wavetrains import LEAD, Source, wave_trains
from calibration.synthetics.worlds import random_scattering, random_world, site_world
from edge.site import band
from edge.site.site import Site

RECEIVERS = 12
NOISE_LENGTH = 4096
_RATE_HZ = 2000.0
Part = TypeVar("Part")


@dataclass(frozen=True)
class Signal:
    """An event's two wave trains, or a decoy's one. Times are in network samples."""

    start: np.ndarray  # (trains, receivers), whole samples
    traces: np.ndarray  # (trains, receivers, 3, samples), the typical peak scaled to 1
    onset: np.ndarray | None = None  # (2, receivers); a decoy has none
    peak: np.ndarray | None = None  # (2, receivers, 3), just after each onset
    scattered: bool = False


class Shelf(Generic[Part]):
    """Up to `size` parts; one draw in `reuse` makes a new one."""

    def __init__(self, make: Callable[[np.random.Generator], Part], size: int, reuse: float) -> None:
        self._make, self._size, self._reuse = make, size, reuse
        self._parts: list[Part] = []

    def draw(self, rng: np.random.Generator) -> Part:
        """A random part."""
        young = len(self._parts) < self._size // 8
        if not self._parts or rng.random() * (min(2, self._reuse) if young else self._reuse) < 1:
            self._parts.append(self._make(rng))
            del self._parts[: -self._size]
            return self._parts[-1]
        return self._parts[rng.integers(len(self._parts))]


@cache
def _bandpass(ratio: int) -> np.ndarray:
    return np.concatenate([band.highpass((1, ratio)), band.lowpass()]).astype(np.float32)


def band_pass(traces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From the grid to the networks' rate, with a low corner such as a site might have."""
    # The constant keeps decaying tails clear of denormal numbers, which are very slow.
    filtered = signal.sosfilt(_bandpass(int(rng.choice([6, 9, 12, 12, 16, 20, 35]))), traces + np.float32(1e-12))
    return np.ascontiguousarray(filtered[..., band.LOWPASS_DELAY :: band.DECIMATION], np.float32)


def _instrument(rng: np.random.Generator) -> np.ndarray:
    """Response (receivers, 3, frequencies) of the sensors, their coupling and the digitizer."""
    response = instruments.geophone(log_uniform(rng, 0.003, 0.015), rng.uniform(0.5, 0.8))
    response = response * instruments.anti_alias(0.5 if rng.random() < 0.6 else rng.uniform(0.2, 0.5))
    if rng.random() < 0.4:  # reverberation that all receivers share
        shared = log_uniform(rng, 0.02, 0.15), rng.uniform(1, 5), rng.uniform(1, 6)
        response = response * instruments.resonance(*map(np.array, shared))
    shape = (RECEIVERS, 3)
    ringing = rng.random((RECEIVERS, 1)) < rng.choice([0, 0.2, 1])
    centre = log_uniform(rng, 0.04, 0.25) * rng.lognormal(0, 0.25, shape)
    gain = ringing * rng.uniform(0, log_uniform(rng, 0.5, 6), shape)
    return response * instruments.resonance(centre, rng.uniform(2, 12, shape), gain)


def make_event(rng: np.random.Generator, site: Site | None = None) -> Signal:
    """One event in a new world, or half the time at `site`."""
    world = site_world(site, RECEIVERS, rng) if site and rng.random() < 0.5 else random_world(RECEIVERS, rng)
    rays = trace_rays(world.model, world.source_m, world.receivers_m)
    statics = rng.normal(0, log_uniform(rng, 1e-4, 8e-4), RECEIVERS) * [[1], [1.7]]
    t_star = log_uniform(rng, 0.25, 12) / _RATE_HZ * np.array([[1], [rng.uniform(1.2, 3.5)]])
    t_star = t_star * rays.time_s / rays.time_s.mean(axis=1, keepdims=True)
    rays = replace(rays, time_s=np.abs(rays.time_s + statics), t_star_s=np.minimum(t_star, 30 / _RATE_HZ))
    ricker = rng.random() < 0.1
    corner = log_uniform(rng, 45, 280) if ricker else log_uniform(rng, 35, 1200)
    source = Source(1e12 * random_mechanism(rng), (corner, corner / rng.uniform(1, 1.7)), ricker)
    trains = wave_trains(rays, source, random_scattering(_RATE_HZ, rng), _RATE_HZ, rng)
    traces = fft.irfft(trains.spectra * _instrument(rng))
    rail = rng.uniform(0.03, 0.4) if rng.random() < 0.04 else 1
    traces = band_pass(np.clip(traces / np.abs(traces).max(), -rail, rail), rng)
    if rng.random() < (0.15 if world.scattered else 0.5):
        traces = instruments.turn_tools(traces, rng.uniform(0, 2 * np.pi, RECEIVERS))
    traces *= rng.lognormal(0, 0.5 if world.scattered else 0.2, (RECEIVERS, 1, 1)).astype(np.float32)
    first = LEAD // band.DECIMATION
    peak = np.abs(traces[..., first : first + 20]).max(axis=-1)
    typical = np.median(peak.max(axis=-1), axis=1)
    # Attenuation and radiation can bury either phase; the ratio is kept within what is recorded.
    p_over_s = np.clip(typical[0] / typical[1] * log_uniform(rng, 0.5, 3), log_uniform(rng, 0.05, 0.3), 8)
    scale = (np.array([p_over_s, 1]) / max(p_over_s, 1) / typical).astype(np.float32)
    start, odd = np.divmod(trains.start, band.DECIMATION)
    onset = (rays.time_s * _RATE_HZ - odd) / band.DECIMATION
    return Signal(start, traces * scale[:, None, None, None], onset, peak * scale[:, None, None], world.scattered)


def make_decoy(rng: np.random.Generator) -> Signal:
    """One disturbance that is no event."""
    tube_delay = np.arange(RECEIVERS) * log_uniform(rng, 10, 60)
    start, traces = noise.decoy(str(rng.choice(noise.DECOYS, p=[0.3, 0.15, 0.15, 0.25, 0.15])), tube_delay, rng)
    traces = band_pass(np.pad(traces, ((0, 0), (0, 0), (0, 128))), rng)
    return Signal(start[None] // band.DECIMATION, traces[None] / np.abs(traces).max())


def make_noise(rng: np.random.Generator, recorded: np.ndarray | None = None) -> np.ndarray:
    """Background (receivers, 3, NOISE_LENGTH) with every channel at unit level."""
    if recorded is not None and rng.random() < 0.5:
        time = (rng.integers(recorded.shape[-1]) + np.arange(NOISE_LENGTH)) % recorded.shape[-1]
        return recorded[..., time][rng.integers(len(recorded), size=RECEIVERS)]
    samples = band.DECIMATION * NOISE_LENGTH + 512
    if rng.random() < 0.12:
        traces = noise.composite(RECEIVERS, samples, log_uniform(rng, 0.012, 0.08), rng)
    else:
        traces = noise.background(RECEIVERS, samples, rng)
    traces = band_pass(traces, rng)[..., -NOISE_LENGTH:]
    return traces / (1.25 * np.abs(traces).mean(axis=-1, keepdims=True))
