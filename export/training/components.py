"""The parts of training windows: events, decoys and noise, filtered as the box filters them.

Making a part costs milliseconds and mixing parts microseconds, so parts are kept in pools that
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
from calibration.synthetics.decoys import DECOYS, decoy
from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from calibration.synthetics.random_sites import RandomSite, perturbed_site, random_site, shale_site
from calibration.synthetics.rays import Rays, random_mechanism, trace_rays, with_p_node
from calibration.synthetics.recordings import UNIT_MOMENT_N_M
from calibration.synthetics.scatterers import random_scatterers
from calibration.synthetics.wavetrains import LEAD, LENGTH, Source, Trains, frequencies, wave_trains
from edge.numerics import TINY
from edge.processing.waveforms.traces import cut
from edge.site import band
from edge.site.site import Site
from edge.site.velocity import P, S
from export.training.kinds import RATE_HZ, RECEIVERS, Recipe, random_recipe

NOISE_LENGTH = 4096  # network samples in one record of noise
_LONGEST_T_STAR = 60  # grid samples
_SHARP_PERIOD = 14  # network samples; the onset of a slower wave is less certain, in proportion
_MOST_BLUR = 2.5  # the widest label, over the usual width
_BAND_RATIOS = (6, 9, 12, 12, 16, 20, 35)  # of a site's two corners
_CLEAR_OF_DENORMALS = np.float32(1e-12)  # they are very slow, and decaying tails would reach them
_RMS_OVER_MEAN = 1.25  # of the size of Gaussian noise

# Surface waves
_SURFACE_PEAK = Uniform(120, 600)  # grid samples after S
_SURFACE_CENTRE = LogUniform(0.008, 0.04)  # cycles per sample
_SURFACE_WIDTH = 0.35  # over that centre

# An event
_AT_SITE = Chance(0.5)
_STATIC_S = LogUniform(1e-4, 8e-4)  # the standard deviation of the P statics
_STATIC_BY_PHASE = np.array([[1], [1.7]])  # factors for P and S
_S_TURNED = 0.8  # off the vertical, over how far P is turned onto it
_TOOLS_TILTED = Chance(0.06)  # tools that lie on their sides, or are miswired, put S on the vertical
_TILT_RAD = 1.5  # the standard deviation of their rotation about each axis
_EARLY = 100  # grid samples after an onset, in which the phases are compared
_P_OVER_S_FACTOR = LogUniform(0.5, 3)  # on the radiated ratio of the phases' peaks
_LEAST_P_OVER_S = LogUniform(0.05, 0.3)
_MOST_P_OVER_S = 8
_AT_P_NODE = Chance(0.3)  # in shale, that the middle of the string lies on a nodal plane
_UNORIENTED = {True: Chance(0.15), False: Chance(0.5)}  # by whether the receivers are scattered
_GAIN_SCATTER = {True: 0.5, False: 0.2}  # of the logarithm of a receiver's gain; likewise
_FIRST_CYCLES = 50  # network samples after an onset
_PEAK_WITHIN = 20  # network samples after a sharp onset, in which its peak is measured
_SEPARATE = 8  # network samples by which the slow S wave must trail to have an onset of its own
_SLOW_OVER_FAST = (0.7, 2.0)  # the ratios of their peaks over which the slow wave's label rises from nothing to full

# Decoys and noise
_DECOY = Choice(dict(zip(DECOYS, (0.3, 0.15, 0.15, 0.25, 0.15), strict=True)))
_TUBE_DELAY = LogUniform(10, 60)  # grid samples from one receiver to the next
_DECOY_TAIL = 128  # grid samples after a decoy that are left to the filters
_NOISE_LEAD = 512  # grid samples before the noise, likewise
_RECORDED = Chance(0.5)  # that the site's own noise is used, where there is some
_COMPOSITE = Chance(0.12)  # that the noise is that of SeisFormer's paper
_MAINS = LogUniform(0.012, 0.08)  # cycles per grid sample
_PUMPS = Chance(0.12)
_PUMP_LEVEL = LogUniform(0.2, 1.5)  # over the background
_TRAFFIC = Chance(0.12)
_TRAFFIC_LEVEL = LogUniform(1, 8)  # over the background
Part = TypeVar("Part")


@dataclass(frozen=True)
class SlowWave:
    """The second S wave of an event in anisotropic rock. It is labelled S too, unless the first outshines it."""

    onset: np.ndarray  # (receivers,)
    peak: np.ndarray  # (receivers, 3), just after the onset
    weight: np.ndarray  # (receivers,): the most that its label may reach


@dataclass(frozen=True)
class Signal:
    """An event's two wave trains, or a decoy's one. Times are in network samples."""

    start: np.ndarray  # (trains, receivers), whole samples
    traces: np.ndarray  # (trains, receivers, 3, samples), the typical peak scaled to 1
    onset: np.ndarray | None = None  # (2, receivers); a decoy has none
    peak: np.ndarray | None = None  # (2, receivers, 3), just after each onset
    scattered: bool = False
    blur: tuple[float, float] = (1.0, 1.0)  # how much wider than usual the labels of P and S are
    peak_snr: LogUniform | None = None  # its peak over the noise, if not the usual one
    slow_wave: SlowWave | None = None


class Pool(Generic[Part]):
    """A cache of random parts, which are reused and slowly replaced.

    Args:
        make: makes one part.
        size: how many are kept.
        reuse: one draw in so many makes a new one.
    """

    def __init__(self, make: Callable[[np.random.Generator], Part], size: int, reuse: float) -> None:
        self._make = make
        self._size = size
        self._reuse = reuse
        self._parts: list[Part] = []

    def draw(self, rng: np.random.Generator) -> Part:
        """A random part."""
        is_filling = len(self._parts) < self._size // 8
        reuse = min(2, self._reuse) if is_filling else self._reuse
        if not self._parts or rng.random() * reuse < 1:
            self._parts.append(self._make(rng))
            del self._parts[: -self._size]
            return self._parts[-1]
        return self._parts[rng.integers(len(self._parts))]


@cache
def _bandpass(ratio: int) -> np.ndarray:
    return np.concatenate([band.highpass((1, ratio)), band.lowpass()]).astype(np.float32)


def band_pass(traces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From the grid to the networks' rate, with a low corner such as a site might have."""
    sections = _bandpass(int(rng.choice(_BAND_RATIOS)))
    filtered = signal.sosfilt(sections, traces + _CLEAR_OF_DENORMALS)
    return np.ascontiguousarray(filtered[..., band.LOWPASS_DELAY :: band.DECIMATION], np.float32)


def label_blur(after_onset: np.ndarray) -> float:
    """How much wider than usual the label of a wave is, from its first cycles (..., samples)."""
    energy = np.square(after_onset).sum()
    derivative_energy = np.square(np.diff(after_onset)).sum()
    angular_frequency = np.sqrt(derivative_energy / energy)  # radians per sample
    period = 2 * np.pi / angular_frequency
    return float(np.clip(period / _SHARP_PERIOD, 1, _MOST_BLUR))


def at_unit_level(traces: np.ndarray) -> np.ndarray:
    """Noise (..., samples) with each channel at the level that the box would measure as one."""
    level = _RMS_OVER_MEAN * np.abs(traces).mean(axis=-1, keepdims=True)
    return traces / (level + TINY)


def _surface_waves(s_spectra: np.ndarray, level: float, rng: np.random.Generator) -> np.ndarray:
    """Spectra (receivers, 3, frequencies) of a slow train that builds up behind the S wave, with no onset."""
    lapse = np.maximum(np.arange(LENGTH) - LEAD, 0) / _SURFACE_PEAK.many(rng, (RECEIVERS, 1, 1))
    fade = np.hanning(2 * LENGTH)[LENGTH:]
    envelope = (lapse * np.exp(1 - lapse)) ** 3 * fade
    centre = _SURFACE_CENTRE(rng)
    narrow = np.exp(-np.square((frequencies() - centre) / (_SURFACE_WIDTH * centre)))
    white = fft.rfft(rng.standard_normal((RECEIVERS, 3, LENGTH)))
    waves = fft.irfft(white * narrow) * envelope
    s_peak = np.abs(fft.irfft(s_spectra)).max(axis=(1, 2), keepdims=True)
    own_peak = np.abs(waves).max(axis=(1, 2), keepdims=True)
    return fft.rfft(waves * level * s_peak / own_peak).astype(np.complex64)


def _recorded(spectra: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """From the trains' spectra to the tools' traces (2, receivers, 3, samples) on the grid."""
    spectra[P, :, :2] *= 1 - recipe.steepening
    spectra[S, :, 2] *= 1 - _S_TURNED * recipe.steepening
    spectra = spectra * recipe.response
    if recipe.surface_waves:
        spectra[S] += _surface_waves(spectra[S], recipe.surface_waves, rng)
    traces = fft.irfft(spectra)
    if _TOOLS_TILTED(rng):
        rotation = Rotation.from_rotvec(rng.normal(0, _TILT_RAD, (RECEIVERS, 3)))
        traces = rotation.as_matrix().astype(np.float32) @ traces
    return traces


def _balanced(traces: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """Attenuation and radiation can bury either phase; the ratio of their peaks is kept within what is recorded."""
    early = band_pass(traces[..., : LEAD + _EARLY], rng)
    typical = np.median(np.abs(early).max(axis=(-2, -1)), axis=1)
    radiated = typical[P] / typical[S] * _P_OVER_S_FACTOR(rng)
    least = 0 if recipe.is_in_shale else _LEAST_P_OVER_S(rng)
    natural = np.clip(radiated, least, _MOST_P_OVER_S)
    scale = np.array([recipe.p_over_s or natural, 1]) / typical
    return traces * scale.astype(np.float32)[:, None, None, None]


def _perturbed(rays: Rays, slowed: float, recipe: Recipe, rng: np.random.Generator) -> Rays:
    """With statics and the recipe's attenuation, on a time scale that is `slowed`."""
    time_s = rays.time_s / slowed
    statics_s = rng.normal(0, _STATIC_S(rng), RECEIVERS) * _STATIC_BY_PHASE
    t_star = np.array(recipe.t_star)[:, None] * time_s / time_s.mean(axis=1, keepdims=True)
    return replace(rays, time_s=np.abs(time_s + statics_s), t_star_s=np.minimum(t_star, _LONGEST_T_STAR) / RATE_HZ)


def _geometry(recipe: Recipe, site: Site | None, rng: np.random.Generator) -> RandomSite:
    if site:
        return perturbed_site(site, RECEIVERS, rng)
    return shale_site(RECEIVERS, rng) if recipe.is_in_shale else random_site(RECEIVERS, rng)


def _trains(rays: Rays, recipe: Recipe, rng: np.random.Generator) -> Trains:
    is_at_node = recipe.is_in_shale and _AT_P_NODE(rng)
    tensor = with_p_node(rays.leaving[P, RECEIVERS // 2], rng) if is_at_node else random_mechanism(rng)
    ground = recipe.ground
    if recipe.has_scatterers:
        ground = replace(ground, scatterers=random_scatterers(rays.source_m[None], rays.receivers_m, rng))
    source = Source(UNIT_MOMENT_N_M * tensor, recipe.corner_hz, recipe.ricker)
    return wave_trains(rays, source, ground, RATE_HZ, rng)


def _split_peaks(after_onset: np.ndarray, delay: np.ndarray, within: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peaks (receivers, 3) of the fast and of the slow S wave, and the weight (receivers,) of the slow one's label.

    Args:
        after_onset: the S trains (receivers, 3, samples), from the fast wave on.
        delay: of the slow wave (receivers,), in network samples.
        within: network samples after an onset in which its peak lies.
    """
    is_separate = delay >= _SEPARATE
    fast_end = np.where(is_separate, np.minimum(delay - 1, within), within)
    is_fast = np.arange(within) < fast_end[:, None, None]
    fast = np.abs(after_onset[..., :within] * is_fast).max(axis=-1)
    slow = np.abs(cut(after_onset, delay.astype(int), within)).max(axis=-1)
    ratio = np.linalg.norm(slow, axis=-1) / (np.linalg.norm(fast, axis=-1) + TINY)
    return fast, slow, np.interp(ratio, _SLOW_OVER_FAST, (0, 1)) * is_separate


def make_event(rng: np.random.Generator, site: Site | None = None) -> Signal:
    """One event at a random site, or half the time at `site`."""
    is_at_site = site is not None and _AT_SITE(rng)
    recipe = random_recipe(rng)
    geometry = _geometry(recipe, site if is_at_site else None, rng)
    rays = trace_rays(geometry.model, geometry.source_m, geometry.receivers_m)
    rays = _perturbed(rays, 1 if is_at_site else recipe.slowed, recipe, rng)
    trains = _trains(rays, recipe, rng)

    # Through the tools, the digitizer and the box's filters.
    traces = _balanced(_recorded(trains.spectra, recipe, rng), recipe, rng)
    clip_level = recipe.clip_level * np.abs(traces).max()
    traces = band_pass(np.clip(traces, -clip_level, clip_level), rng)
    if _UNORIENTED[geometry.scattered](rng):
        traces = instruments.turn_tools(traces, rng.uniform(0, 2 * np.pi, RECEIVERS))
    traces *= rng.lognormal(0, _GAIN_SCATTER[geometry.scattered], (RECEIVERS, 1, 1)).astype(np.float32)

    # What the labels need.
    after_onset = traces[..., LEAD // band.DECIMATION :]
    first_cycles = after_onset[..., :_FIRST_CYCLES]
    blur = label_blur(first_cycles[P]), label_blur(first_cycles[S])
    within = round(_PEAK_WITHIN * max(blur))
    peak = np.abs(after_onset[..., :within]).max(axis=-1)
    delay = rays.shear_delay_s.max(axis=0) * RATE_HZ / band.DECIMATION
    peak[S], slow_peak, slow_weight = _split_peaks(after_onset[S], delay, within)
    typical = np.median(np.stack([*peak, slow_peak]).max(axis=-1), axis=1).max()
    start, odd = np.divmod(trains.start, band.DECIMATION)
    onset = (rays.time_s * RATE_HZ - odd) / band.DECIMATION
    slow_wave = SlowWave(onset[S] + delay, slow_peak / typical, slow_weight) if slow_weight.any() else None
    return Signal(start, traces / typical, onset, peak / typical, geometry.scattered, blur, recipe.peak_snr, slow_wave)


def make_decoy(rng: np.random.Generator) -> Signal:
    """One disturbance that is no event."""
    tube_delay = np.arange(RECEIVERS) * _TUBE_DELAY(rng)
    start, traces = decoy(_DECOY(rng), tube_delay, rng)
    traces = band_pass(np.pad(traces, ((0, 0), (0, 0), (0, _DECOY_TAIL))), rng)
    return Signal(start[None] // band.DECIMATION, traces[None] / np.abs(traces).max())


def make_noise(rng: np.random.Generator, recorded: np.ndarray | None = None) -> np.ndarray:
    """Background (receivers, 3, NOISE_LENGTH) with every channel at unit level; half the time from `recorded`."""
    if recorded is not None and _RECORDED(rng):
        held = recorded.shape[-1]
        time = (rng.integers(held) + np.arange(NOISE_LENGTH)) % held
        return recorded[..., time][rng.integers(len(recorded), size=RECEIVERS)]
    samples = band.DECIMATION * NOISE_LENGTH + _NOISE_LEAD
    if _COMPOSITE(rng):
        traces = noise.composite(RECEIVERS, samples, _MAINS(rng), rng)
    else:
        traces = noise.background(RECEIVERS, samples, rng)
    if _PUMPS(rng):
        traces += _PUMP_LEVEL(rng) * traces.std() * noise.strokes(RECEIVERS, samples, rng)
    if _TRAFFIC(rng):
        traces += _TRAFFIC_LEVEL(rng) * traces.std() * noise.traffic(RECEIVERS, samples, rng)
    return at_unit_level(band_pass(traces, rng)[..., -NOISE_LENGTH:])
