"""Random time functions of sources that are no earthquake. Their parts are drawn apart, so that many kinds arise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform

_RISE_S = LogUniform(0.002, 2.0)
_RISE_POWERS = (1, 2, 3)
_IS_SUSTAINED = Chance(0.55)
_HOLD_S = LogUniform(0.05, 8.0)
_DECAY_S = LogUniform(0.02, 2.0)
_IS_MODULATED = Chance(0.4)
_MODULATION_HZ = LogUniform(0.5, 12)
_MODULATION_DEPTH = Uniform(0.2, 1.2)  # of the logarithm of the amplitude
_HAS_SECOND_PART = Chance(0.3)
_SECOND_PART_S = LogUniform(0.05, 1.5)
_SECOND_PART_GAIN = LogUniform(0.3, 10)

_NOISE_OCTAVES = LogUniform(0.2, 4.0)  # the half width of its band
_NOISE_SLOPES = (2, 4, 8)  # powers of the octaves from its centre, by which it falls
_HARMONICS = (1, 12)
_HARMONIC_SLOPE = Uniform(0, 1.5)
_RAMP_S = LogUniform(0.3, 6.0)  # in which a machine comes up to speed
_IDLE_SPEED = 0.2  # of its full speed
_IS_RAMPED = Chance(0.5)
_SWEEP_RATIO = LogUniform(0.1, 10)  # of the last frequency to the first
_SWEEP_S = LogUniform(1, 10)
_RING_CYCLES = LogUniform(0.15, 15)
_RING_SCATTER = 0.3  # of the logarithm of the frequency, between channels
_PULSE_PATTERN = Choice({"single": 0.3, "few": 0.3, "periodic": 0.2, "random": 0.2})
_FEW_PULSES = (2, 7)
_PULSE_INTERVAL_S = LogUniform(0.01, 1.0)
_PULSE_SCATTER = Uniform(0.05, 1.0)
_PULSE_TREND = Uniform(-1.0, 0.6)  # of the logarithm of the height, from one of a few pulses to the next
_IS_GUSTY = Chance(0.5)
_GUST_DEPTH = Uniform(0.2, 1.5)  # of the logarithm of the amplitude
_BLOWS_PER_S = LogUniform(0.5, 60)
_HORIZONTAL_GAIN = LogUniform(0.2, 3)
_HIGHEST = 0.45  # of the sample rate
_MOST_NEPERS = 50  # of a decay; this only keeps the numbers finite
_FADE = (12, -4)  # the ends of a line that is clipped to lie between 0 and 1


@dataclass(frozen=True)
class Timebase:
    """The samples of a source's signal."""

    rate_hz: float
    length: int
    onset_s: float  # from the first sample

    @property
    def time_s(self) -> np.ndarray:
        """From the onset."""
        return (np.arange(self.length) / self.rate_hz - self.onset_s).astype(np.float32)

    @property
    def frequency_hz(self) -> np.ndarray:
        """Of the spectrum. The first is a little above zero."""
        frequency_hz = fft.rfftfreq(self.length, 1 / self.rate_hz)
        return np.maximum(frequency_hz, frequency_hz[1] / 2).astype(np.float32)

    @property
    def fade(self) -> np.ndarray:
        """A taper that is zero in the last quarter, so that a delay moves nothing back to the start."""
        return np.linspace(*_FADE, self.length).clip(0, 1)


# Takes the samples, a typical frequency in Hz, a count and a generator. Gives so many signals (count, samples), which
# have one envelope and differ in their detail.
Family = Callable[[Timebase, float, int, np.random.Generator], np.ndarray]


def envelope(base: Timebase, rng: np.random.Generator, is_sustained: bool = False) -> np.ndarray:
    """A rise, perhaps a plateau, and a decay; perhaps twice, and perhaps fluctuating."""
    rise_s = _RISE_S(rng)
    hold_s = _HOLD_S.high if is_sustained else _HOLD_S(rng) * _IS_SUSTAINED(rng)
    decay_s = _DECAY_S(rng)

    def shape(time_s: np.ndarray) -> np.ndarray:
        risen = np.clip(time_s / rise_s, 0, 1) ** rise_power
        return risen * np.exp(-np.clip((time_s - rise_s - hold_s) / decay_s, 0, _MOST_NEPERS))

    rise_power = rng.choice(_RISE_POWERS)
    level = shape(base.time_s)
    if _HAS_SECOND_PART(rng):
        level += _SECOND_PART_GAIN(rng) * shape(base.time_s - _SECOND_PART_S(rng))
    if _IS_MODULATED(rng):
        knots = rng.normal(0, _MODULATION_DEPTH(rng), int(_MODULATION_HZ(rng) * base.length / base.rate_hz) + 2)
        level *= np.exp(np.interp(np.linspace(0, len(knots) - 1, base.length), np.arange(len(knots)), knots))
    return level.astype(np.float32)


def noise(base: Timebase, centre_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise in a band."""
    octaves = np.log2(base.frequency_hz / centre_hz) / _NOISE_OCTAVES(rng)
    passed = 1 / (1 + np.abs(octaves) ** rng.choice(_NOISE_SLOPES))
    white = fft.rfft(rng.standard_normal((count, base.length), np.float32))
    return fft.irfft(white * passed.astype(np.float32)) * envelope(base, rng)


def _tones(
    base: Timebase, frequency_hz: np.ndarray, orders: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Some multiples of a frequency (samples,) that changes, with random amplitudes and phases."""
    angle = orders[:, None] * (2 * np.pi * np.cumsum(frequency_hz, dtype=float) / base.rate_hz)
    is_recorded = orders[:, None] * frequency_hz < _HIGHEST * base.rate_hz
    weight = orders[:, None] ** -_HARMONIC_SLOPE(rng) * is_recorded
    lines = np.concatenate([np.sin(angle) * weight, np.cos(angle) * weight]).astype(np.float32)
    return rng.standard_normal((count, len(lines)), np.float32) @ lines


def harmonics(base: Timebase, centre_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of a machine, or of the mains."""
    orders = np.arange(1.0, rng.integers(*_HARMONICS) + 1)
    speed = np.clip(base.time_s / _RAMP_S(rng), _IDLE_SPEED, 1) if _IS_RAMPED(rng) else np.ones(base.length)
    tones = _tones(base, centre_hz / np.sqrt(len(orders)) * speed, orders, count, rng)
    return tones * envelope(base, rng, is_sustained=_IS_SUSTAINED(rng))


def sweep(base: Timebase, centre_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of a vibrator."""
    share = np.clip(base.time_s / _SWEEP_S(rng), 0, 1)
    ratio = _SWEEP_RATIO(rng)
    frequency_hz = centre_hz / np.sqrt(ratio) * (1 + (ratio - 1) * share)
    return _tones(base, frequency_hz, np.ones(1), count, rng) * envelope(base, rng, is_sustained=True)


def _impulses(base: Timebase, rng: np.random.Generator) -> np.ndarray:
    pattern = _PULSE_PATTERN(rng)
    interval_s = _PULSE_INTERVAL_S(rng)
    most = int(base.length / base.rate_hz / interval_s) + 1
    count = {"single": 1, "few": int(rng.integers(*_FEW_PULSES))}.get(pattern, most)
    intervals_s = np.full(count, interval_s) if pattern == "periodic" else rng.exponential(interval_s, count)
    samples = np.rint((base.onset_s + np.cumsum(intervals_s) - intervals_s[0]) * base.rate_hz).astype(int)
    heights = rng.lognormal(0, _PULSE_SCATTER(rng), count)
    if pattern == "few":
        heights *= np.exp(_PULSE_TREND(rng) * np.arange(count))
    series = np.zeros(base.length, np.float32)
    is_inside = samples < base.length
    series[samples[is_inside]] = heights[is_inside]
    return series


def pulses(base: Timebase, centre_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """One blow or many, each of which rings. Every signal rings at a frequency of its own."""
    own_hz = np.minimum(centre_hz * rng.lognormal(0, _RING_SCATTER * rng.random(), (count, 1)), _HIGHEST * base.rate_hz)
    cycles = (np.arange(base.length) / base.rate_hz * own_hz).astype(np.float32)
    decay = np.exp(-np.minimum(cycles / _RING_CYCLES(rng), _MOST_NEPERS))
    ring = decay * np.sin(2 * np.pi * cycles + rng.choice([0, np.pi / 2]).astype(np.float32))
    padded = 2 * base.length
    return fft.irfft(fft.rfft(ring, padded) * fft.rfft(_impulses(base, rng), padded))[:, : base.length]


def local_signals(base: Timebase, centre_hz: float, receivers: int, rng: np.random.Generator) -> np.ndarray:
    """Signals (receivers, 3, samples) whose blows or gusts come to each receiver at times of its own."""
    shape = (receivers, 1, base.length)
    level = envelope(base, rng, is_sustained=_IS_SUSTAINED(rng))
    if _IS_GUSTY(rng):
        knots = int(_MODULATION_HZ(rng) / 2 * base.length / base.rate_hz) + 2
        log_gusts = signal.resample(rng.normal(0, _GUST_DEPTH(rng), (receivers, 1, knots)), base.length, axis=-1)
        series = np.exp(log_gusts) * rng.standard_normal((receivers, 3, base.length), np.float32)
    else:
        is_blow = rng.random(shape) < _BLOWS_PER_S(rng) / base.rate_hz
        series = is_blow * rng.lognormal(0, _PULSE_SCATTER(rng), shape) * rng.normal(size=(receivers, 3, base.length))
    series[:, :2] *= _HORIZONTAL_GAIN(rng)
    own_hz = centre_hz * rng.lognormal(0, _RING_SCATTER, (receivers, 3, 1))
    detuning = 1j * (base.frequency_hz / own_hz - own_hz / base.frequency_hz)
    ringing = 1 / (1 + _RING_CYCLES(rng) * detuning)
    return fft.irfft(fft.rfft((series * level).astype(np.float32)) * ringing.astype(np.complex64))
