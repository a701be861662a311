"""The P and S wave trains of one event: direct wave, later arrivals and coda."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from calibration.synthetics.rays import Rays, radiate
from edge.site.velocity import P, S

LENGTH = 2048  # samples in a train, unless a longer one is asked for
LEAD = 64  # samples before its onset


@cache
def frequencies(length: int = LENGTH) -> np.ndarray:
    """Of a train's spectrum, in cycles per sample."""
    return fft.rfftfreq(length).astype(np.float32)


@dataclass(frozen=True)
class Source:
    """A point source."""

    tensor_n_m: np.ndarray  # (3, 3)
    corner_hz: tuple[float, float]  # of P and S
    ricker: bool = False  # a Ricker wavelet peaking at the corner, in place of Brune's pulse


@dataclass(frozen=True)
class Scattering:
    """What the ground adds to the direct waves. Levels are relative to them."""

    coda_level: float
    coda_decay_s: float
    echoes: int  # reflected and converted waves per phase
    echo_level: float
    splitting_s: float  # delay of the slow S wave
    wobble: float  # scatter of the polarization
    coda_rise_s: float | None = None  # how long the coda takes to build up; a few samples if absent
    direct: float = 1.0  # what scattering leaves of the direct waves; little makes the onsets emergent


@dataclass(frozen=True)
class Trains:
    """Ground velocity in m/s, east, north, up, still as spectra so that filters are cheap."""

    start: np.ndarray  # (2, receivers), samples from the origin time to each train's first
    spectra: np.ndarray  # (2, receivers, 3, frequencies)


@cache
def _causal_attenuation(length: int) -> np.ndarray:
    """The minimum-phase log spectrum of exp(-pi f t*) for a t* of one sample."""
    cepstrum = fft.irfft(-np.pi * frequencies(length).astype(np.float64))
    cepstrum[1 : length // 2] *= 2
    cepstrum[length // 2 + 1 :] = 0
    return fft.rfft(cepstrum).astype(np.complex64)


def delay(samples: np.ndarray | float, length: int = LENGTH) -> np.ndarray:
    """The spectrum of a delay, shape (..., frequencies)."""
    angle = (-2 * np.pi * np.asarray(samples, np.float32)[..., None]) * frequencies(length)
    return np.cos(angle) + 1j * np.sin(angle)


def wavelets(t_star_s: np.ndarray, source: Source, rate_hz: float, length: int = LENGTH) -> np.ndarray:
    """Spectra (2, receivers, frequencies) of ground velocity per unit moment, onset at zero."""
    frequency = frequencies(length)
    ratio = (frequency * rate_hz / np.array(source.corner_hz, np.float32)[:, None])[:, None]
    if source.ricker:
        pulse = ratio * np.exp(-(ratio**2)) * -1j * delay(1.2 * rate_hz / np.array(source.corner_hz), length)[:, None]
    else:
        pulse = 1 / (1 + 1j * ratio) ** 2
    t_star = (t_star_s * rate_hz).astype(np.float32)[..., None]
    spectra = 2j * np.pi * frequency * pulse * np.exp(t_star * _causal_attenuation(length))
    # Attenuation makes an onset emergent. The traveltime is put where the wave becomes visible.
    shape = np.abs(fft.irfft(spectra * np.cos(np.pi * frequency) ** 2)[..., : length // 8])
    onset = np.argmax(shape > 0.06 * shape.max(axis=-1, keepdims=True), axis=-1)
    return spectra * delay(-onset, length) * np.float32(rate_hz**2)


def _echo_delays(rays: Rays, phase: int, rate_hz: float, rng: np.random.Generator) -> np.ndarray:
    """Samples after the direct wave of one later arrival with a moveout of its own."""
    time = rays.time_s * rate_hz
    if phase == P and rng.random() < 0.4:  # converted on the way, so between P and S
        along = np.linspace(-1, 1, time.shape[1]) * rng.normal(0, 0.15)
        return (time[S] - time[P]) * np.clip(rng.uniform(0.15, 0.95) + along, 0.05, 1)
    moveout = time[phase] - time[phase].mean()
    moveout *= min(1.0, 200 / (np.ptp(moveout) + 1))
    return np.exp(rng.uniform(np.log(8), np.log(400))) + moveout * rng.choice([0.1, -0.2, 0.7, -2.0])


def _scattered(
    rays: Rays, size: np.ndarray, ground: Scattering, rate_hz: float, rng: np.random.Generator, length: int
) -> np.ndarray:
    """Impulse series (2, receivers, 3, length) of coda and echoes behind waves of `size`."""
    receivers = rays.time_s.shape[1]
    lapse = np.maximum(np.arange(length, dtype=np.float32) - LEAD - 2, 0)
    decay = ground.coda_decay_s * rate_hz * rng.uniform(0.7, 1.4, (2, 1)).astype(np.float32)
    envelope = np.exp(-lapse / decay) + rng.uniform(0, 0.15) * np.exp(-lapse / (5 * decay))
    rise = ground.coda_rise_s * rate_hz if ground.coda_rise_s else rng.uniform(2, 25)
    envelope *= 1 - np.exp(-lapse / rise)
    envelope *= np.clip((LENGTH - 300 - lapse * (LENGTH / length)) / 900, 0, 1)  # ends before the train does
    level = 0.35 * ground.coda_level * size * rng.lognormal(0, 0.25, size.shape)
    series = rng.standard_normal((2, receivers, 3, length), np.float32)
    # Early coda keeps some of its parent's polarization.
    along = np.abs(rays.arriving)
    shares = 1 - rng.uniform(0, 0.7) * np.stack([1 - along[P], along[S] ** 2])
    series *= envelope[:, None, None] * (level[..., None] * shares).astype(np.float32)[..., None]
    for phase in (P, S):
        for _ in range(ground.echoes):
            late = np.round(_echo_delays(rays, phase, rate_hz, rng)).astype(int)
            seen = np.flatnonzero((late > 3) & (late < length - 400))
            motion = rng.normal(size=3) + rng.normal(0, 0.3, (receivers, 3))
            motion *= (0.6 * ground.echo_level * rng.random() * size[phase])[:, None]
            series[phase, seen, :, LEAD + late[seen]] += motion[seen]
    return series


def wave_trains(
    rays: Rays, source: Source, ground: Scattering, rate_hz: float, rng: np.random.Generator, length: int = LENGTH
) -> Trains:
    """Both trains at every receiver, with onsets exact to a fraction of a sample."""
    p, sh, sv = radiate(rays, source.tensor_n_m) * rays.spreading[[P, S, S], :, None]
    direct = np.stack([p, sh + sv])
    strength = np.linalg.norm(direct, axis=-1)
    relative = strength / rays.spreading
    size = 0.6 * strength + 0.4 * relative.mean(axis=1, keepdims=True) * rays.spreading
    direct += ground.wobble * size[..., None] * rng.normal(size=direct.shape)
    series = _scattered(rays, size, ground, rate_hz, rng, length)
    direct *= ground.direct
    slow_axis = np.cross(rays.arriving[S], rays.across + rng.normal(0, 0.5, 3))
    slow_axis /= np.linalg.norm(slow_axis, axis=1, keepdims=True)
    slow = slow_axis * (slow_axis * direct[S]).sum(axis=1, keepdims=True) * 0.85
    direct[S] -= slow
    series[..., LEAD] += direct
    lag = ground.splitting_s * rate_hz * rays.time_s[S] / rays.time_s[S].max()
    series[S, np.arange(len(lag)), :, LEAD + np.round(lag).astype(int)] += slow
    arrival = rays.time_s * rate_hz
    start = np.floor(arrival).astype(int)
    pulses = wavelets(rays.t_star_s, source, rate_hz, length) * delay(arrival - start, length)
    return Trains(start - LEAD, fft.rfft(series) * pulses[:, :, None].astype(np.complex64))
