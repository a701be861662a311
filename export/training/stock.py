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
from scipy.spatial.transform import Rotation

from calibration.synthetics import instruments, noise
from calibration.synthetics.noise import log_uniform
from calibration.synthetics.rays import random_mechanism, trace_rays
from calibration.synthetics.wavetrains import LEAD, LENGTH, Source, frequencies, wave_trains
from calibration.synthetics.worlds import random_world, site_world
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S
from export.training.kinds import RATE_HZ, RECEIVERS, Recipe, random_recipe

NOISE_LENGTH = 4096
_LONGEST_T_STAR = 60  # grid samples
_SHARP_PERIOD = 14  # network samples; the onset of a slower wave is less certain, in proportion
Part = TypeVar("Part")


@dataclass(frozen=True)
class Signal:
    """An event's two wave trains, or a decoy's one. Times are in network samples."""

    start: np.ndarray  # (trains, receivers), whole samples
    traces: np.ndarray  # (trains, receivers, 3, samples), the typical peak scaled to 1
    onset: np.ndarray | None = None  # (2, receivers); a decoy has none
    peak: np.ndarray | None = None  # (2, receivers, 3), just after each onset
    scattered: bool = False
    blur: tuple[float, float] = (1.0, 1.0)  # how much wider than usual the labels of P and S are
    loudness: tuple[float, float] | None = None  # the range of its peak over the noise, if not the usual one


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


def label_blur(after_onset: np.ndarray) -> float:
    """How much wider than usual the label of a wave is, from its first cycles (..., samples)."""
    turn = np.sqrt(np.square(np.diff(after_onset)).sum() / np.square(after_onset).sum())  # radians per sample
    return float(np.clip(2 * np.pi / turn / _SHARP_PERIOD, 1, 2.5))


def _surface_waves(s_spectra: np.ndarray, level: float, rng: np.random.Generator) -> np.ndarray:
    """Spectra (receivers, 3, frequencies) of a slow train that swells up behind the S wave, with no onset."""
    lapse = np.maximum(np.arange(LENGTH) - LEAD, 0) / rng.uniform(120, 600, (RECEIVERS, 1, 1))
    swell = (lapse * np.exp(1 - lapse)) ** 3 * np.hanning(2 * LENGTH)[LENGTH:]
    centre = log_uniform(rng, 0.008, 0.04)
    narrow = np.exp(-np.square((frequencies() - centre) / (0.35 * centre)))
    waves = fft.irfft(fft.rfft(rng.standard_normal((RECEIVERS, 3, LENGTH))) * narrow) * swell
    s_peak = np.abs(fft.irfft(s_spectra)).max(axis=(1, 2), keepdims=True)
    return fft.rfft(waves * level * s_peak / np.abs(waves).max(axis=(1, 2), keepdims=True)).astype(np.complex64)


def _recorded(spectra: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """From the trains' spectra to the tools' traces (2, receivers, 3, samples) on the grid."""
    spectra[P, :, :2] *= 1 - recipe.upright
    spectra[S, :, 2] *= 1 - 0.8 * recipe.upright
    spectra = spectra * recipe.response
    if recipe.surface_waves:
        spectra[S] += _surface_waves(spectra[S], recipe.surface_waves, rng)
    traces = fft.irfft(spectra)
    if rng.random() < 0.06:  # tools that lie on their sides, or are miswired, put S on the vertical
        traces = Rotation.from_rotvec(rng.normal(0, 1.5, (RECEIVERS, 3))).as_matrix().astype(np.float32) @ traces
    return traces


def _balanced(traces: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """Attenuation and radiation can bury either phase; the ratio of their peaks is kept within what is recorded."""
    early = band_pass(traces[..., : LEAD + 100], rng)
    typical = np.median(np.abs(early).max(axis=(-2, -1)), axis=1)
    natural = np.clip(typical[P] / typical[S] * log_uniform(rng, 0.5, 3), log_uniform(rng, 0.05, 0.3), 8)
    scale = np.array([recipe.p_over_s or natural, 1]) / typical
    return traces * scale.astype(np.float32)[:, None, None, None]


def make_event(rng: np.random.Generator, site: Site | None = None) -> Signal:
    """One event of a random kind in a new world, or half the time at `site`."""
    at_site = site is not None and rng.random() < 0.5
    world = site_world(site, RECEIVERS, rng) if site and at_site else random_world(RECEIVERS, rng)
    recipe = random_recipe(rng)
    rays = trace_rays(world.model, world.source_m, world.receivers_m)
    time_s = rays.time_s / (1 if at_site else recipe.slowed)
    statics_s = rng.normal(0, log_uniform(rng, 1e-4, 8e-4), RECEIVERS) * [[1], [1.7]]
    t_star = np.array(recipe.t_star)[:, None] * time_s / time_s.mean(axis=1, keepdims=True)
    rays = replace(rays, time_s=np.abs(time_s + statics_s), t_star_s=np.minimum(t_star, _LONGEST_T_STAR) / RATE_HZ)
    source = Source(1e12 * random_mechanism(rng), recipe.corner_hz, recipe.ricker)
    trains = wave_trains(rays, source, recipe.ground, RATE_HZ, rng)
    traces = _balanced(_recorded(trains.spectra, recipe, rng), recipe, rng)
    rail = recipe.rail * np.abs(traces).max()
    traces = band_pass(np.clip(traces, -rail, rail), rng)
    if rng.random() < (0.15 if world.scattered else 0.5):
        traces = instruments.turn_tools(traces, rng.uniform(0, 2 * np.pi, RECEIVERS))
    traces *= rng.lognormal(0, 0.5 if world.scattered else 0.2, (RECEIVERS, 1, 1)).astype(np.float32)
    first = LEAD // band.DECIMATION
    blur = label_blur(traces[P, ..., first : first + 50]), label_blur(traces[S, ..., first : first + 50])
    peak = np.abs(traces[..., first : first + round(20 * max(blur))]).max(axis=-1)
    typical = np.median(peak.max(axis=-1), axis=1).max()
    start, odd = np.divmod(trains.start, band.DECIMATION)
    onset = (rays.time_s * RATE_HZ - odd) / band.DECIMATION
    return Signal(start, traces / typical, onset, peak / typical, world.scattered, blur, recipe.loudness)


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
    if rng.random() < 0.12:
        traces += log_uniform(rng, 0.2, 1.5) * traces.std() * noise.strokes(RECEIVERS, samples, rng)
    if rng.random() < 0.12:
        traces += log_uniform(rng, 1, 8) * traces.std() * noise.traffic(RECEIVERS, samples, rng)
    traces = band_pass(traces, rng)[..., -NOISE_LENGTH:]
    return traces / (1.25 * np.abs(traces).mean(axis=-1, keepdims=True))
