"""Background noise. Frequencies are in cycles per sample, times in samples, and traces (receivers, 3, samples)."""

import numpy as np
from scipy import fft, optimize, signal, stats

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from edge.numerics import TINY

RING_LENGTH = 512  # samples of a transient's ringing
RING_LEAD = 32  # samples of silence ahead of it
_RING_RISE_CYCLES = Uniform(0.02, 0.7)

# Coloured noise: a power of the frequency, with a few spectral peaks that differ between receivers.
_FLAT_BELOW = 0.004  # cycles per sample
_SLOPE = Uniform(-1.3, 0.3)  # of the amplitude spectrum, on logarithmic axes
_MAX_PEAKS = 3
_PEAK_CENTRE = LogUniform(0.01, 0.2)  # cycles per sample
_PEAK_SCATTER = Uniform(0, 0.3)  # of the logarithm of that frequency, between channels
_PEAK_QUALITY = LogUniform(2, 25)  # its frequency over its half width
_PEAK_HEIGHT = Uniform(0, 4)  # over the spectrum beside it

# Hum: harmonics whose phase and amplitude are slowly modulated.
_HIGHEST_OVERTONE = 0.18  # cycles per sample
_MAX_OVERTONES = 6
_MODULATION_PERIOD = Uniform(2000, 20000)  # samples
_MODULATION_START_RAD = Uniform(0, 7)
_PHASE_MODULATION_RAD = Uniform(0, 0.5)
_AMPLITUDE_MODULATION = Uniform(0, 0.3)  # of the amplitude

# A pump's strokes
_STROKE_PERIOD = LogUniform(40, 500)  # samples
_STROKE_JITTER = 0.02  # of that period
_STROKE_SCATTER = 0.2  # of the logarithm of their amplitudes
_STROKE_FREQUENCY = LogUniform(0.015, 0.15)  # cycles per sample, at which each rings
_STROKE_CYCLES = Uniform(1, 6)  # in which it decays

# Traffic
_RUMBLE_CENTRE = LogUniform(0.008, 0.08)  # cycles per sample
_RUMBLE_QUALITY = Uniform(1, 8)  # that frequency over the bandwidth
_PASSES_AT = Uniform(-0.5, 1.5)  # of the record's length
_PASSING_TAKES = LogUniform(150, 2000)  # samples

# How the parts make a background. Levels are over that of the coloured noise.
_GAIN_VARIES = Chance(0.5)
_GAIN_LOG_SCATTER = Uniform(0.05, 0.4)
_GAIN_INTERVAL = LogUniform(100, 1500)  # samples between independent gains
_HUMS = Choice({0: 0.45, 1: 0.4, 2: 0.15})  # how many sources of hum there are
_HUM_BASE = LogUniform(0.004, 0.06)  # cycles per sample
_HUM_LEVEL = LogUniform(0.15, 2.5)
_HAS_SPIKES = Chance(0.15)
_SPIKE_INTERVAL = LogUniform(500, 5000)  # samples, on average
_SPIKE_LEVEL = 5

# SeisFormer's test noise and its SNR
_IMPULSE = Chance(0.002)  # for each sample
_AR1 = 0.9  # the autoregressive coefficient
_WEIGHTS = (1.0, 1.0, 0.6, 0.8)  # of drift, mains, impulses and AR(1)
_TRIMMED = 0.1  # of the samples at either end, in a mean power
_LOG_GAIN_RANGE = (-12, 1)  # about the gain that makes noise and signal equal
_LOG_GAIN_TOLERANCE = 0.01


def coloured(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise with a random slope and spectral peaks, of unit level."""
    frequency = np.maximum(fft.rfftfreq(samples), _FLAT_BELOW).astype(np.float32)
    shape = np.tile(frequency ** _SLOPE(rng), (receivers, 3, 1))
    for _ in range(rng.integers(0, _MAX_PEAKS + 1)):
        centre = _PEAK_CENTRE(rng) * rng.lognormal(0, _PEAK_SCATTER(rng), (receivers, 3, 1))
        width = centre / _PEAK_QUALITY(rng)
        height = _PEAK_HEIGHT.many(rng, (receivers, 1, 1))
        detuning = (frequency - centre) / width
        shape *= 1 + height / (1 + detuning**2)
    white = rng.standard_normal((receivers, 3, samples), np.float32)
    noise = fft.irfft(fft.rfft(white) * shape, samples)
    return noise / noise.std(axis=-1, keepdims=True)


def harmonics(receivers: int, samples: int, base: float, rng: np.random.Generator) -> np.ndarray:
    """Mains hum or a pump: overtones of `base` that are slowly modulated, of about unit level."""
    beyond = max(2, int(_HIGHEST_OVERTONE / base))
    count = rng.integers(1, _MAX_OVERTONES + 1)
    orders = np.unique(rng.integers(1, beyond, count))
    time = np.arange(samples)
    modulation = np.sin(2 * np.pi * time / _MODULATION_PERIOD(rng) + _MODULATION_START_RAD(rng))
    base_angle = 2 * np.pi * base * time + _PHASE_MODULATION_RAD(rng) * modulation
    angle = orders[:, None] * base_angle
    amplitude = 1 + _AMPLITUDE_MODULATION(rng) * modulation
    lines = np.concatenate([np.sin(angle), np.cos(angle)]) * amplitude
    mix = rng.normal(size=(receivers, 3, len(lines))) / np.sqrt(len(orders))
    return mix.astype(np.float32) @ lines.astype(np.float32)


def ringing(rng: np.random.Generator, frequency: float, cycles: float) -> np.ndarray:
    """A transient (RING_LENGTH,): a sine that rises quickly and decays over so many `cycles`."""
    lapse_cycles = np.maximum(np.arange(RING_LENGTH) - RING_LEAD, 0) * frequency
    decay = np.exp(-lapse_cycles / cycles)
    rise = 1 - np.exp(-lapse_cycles / _RING_RISE_CYCLES(rng))
    fade = np.linspace(1, 0, RING_LENGTH)
    return decay * rise * np.sin(2 * np.pi * lapse_cycles) * fade


def strokes(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A piston pump's strokes: one ring at each receiver, repeated at a nearly steady rate, of unit level."""
    period = _STROKE_PERIOD(rng)
    intervals = rng.normal(period, _STROKE_JITTER * period, int(samples / period) + 2)
    times = np.cumsum(intervals).astype(int)
    times = times[times < samples]
    impulses = np.zeros(samples, np.float32)
    impulses[times] = rng.lognormal(0, _STROKE_SCATTER, len(times))
    ring = ringing(rng, _STROKE_FREQUENCY(rng), _STROKE_CYCLES(rng)).astype(np.float32)
    train = signal.fftconvolve(impulses, ring)[:samples]
    delayed = np.stack([np.roll(train, rng.integers(int(period))) for _ in range(receivers)])
    direction = rng.normal(size=(receivers, 3, 1)).astype(np.float32)
    return delayed[:, None] * direction / train.std()


def traffic(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A vehicle that passes each receiver at a time of its own: a narrow band that rises to unit level."""
    narrow = signal.iirpeak(_RUMBLE_CENTRE(rng), _RUMBLE_QUALITY(rng), fs=1)
    rumble = signal.lfilter(*narrow, rng.standard_normal((receivers, 3, samples)))
    passing = _PASSES_AT.many(rng, (receivers, 1, 1)) * samples
    away = (np.arange(samples) - passing) / _PASSING_TAKES(rng)
    envelope = 1 / (1 + away**2)
    return (rumble * envelope / rumble.std()).astype(np.float32)


def _varying_gain(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A gain (receivers, 1, samples) that wanders about one."""
    scatter = _GAIN_LOG_SCATTER(rng)
    count = samples // int(_GAIN_INTERVAL(rng)) + 2
    knots = rng.normal(0, scatter, (receivers, count))
    where = np.linspace(0, count - 1, samples)
    log_gain = np.stack([np.interp(where, np.arange(count), row) for row in knots])
    return np.exp(log_gain).astype(np.float32)[:, None]


def background(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Coloured noise whose level varies, often with hum, and sometimes with heavy tails."""
    noise = coloured(receivers, samples, rng)
    if _GAIN_VARIES(rng):
        noise *= _varying_gain(receivers, samples, rng)
    for _ in range(_HUMS(rng)):
        base = _HUM_BASE(rng)
        noise += _HUM_LEVEL(rng) * harmonics(receivers, samples, base, rng)
    if _HAS_SPIKES(rng):
        count = noise.size // int(_SPIKE_INTERVAL(rng))
        hits = rng.integers(0, noise.size, count)
        noise.reshape(-1)[hits] += rng.normal(0, _SPIKE_LEVEL, count)
    return noise


def composite(receivers: int, samples: int, mains: float, rng: np.random.Generator) -> np.ndarray:
    """SeisFormer's test noise (its equation 25): drift, harmonics of `mains`, impulses and AR(1)."""
    shape = (receivers, 3, samples)
    walk = np.cumsum(rng.standard_normal(shape), axis=-1)
    drift = walk - walk.mean(axis=-1, keepdims=True)
    impulses = rng.standard_normal(shape) * _IMPULSE.many(rng, shape)
    red = signal.lfilter([1], [1, -_AR1], rng.standard_normal(shape))
    parts = (drift, harmonics(receivers, samples, mains, rng), impulses, red)
    weighted = [weight * part / (part.std() + TINY) for weight, part in zip(_WEIGHTS, parts, strict=True)]
    return np.sum(weighted, axis=0).astype(np.float32)


def at_event_snr(clean: np.ndarray, noise: np.ndarray, event: np.ndarray, snr_db: float) -> np.ndarray:
    """`clean` plus as much `noise` as brings it to an event-referenced SNR (SeisFormer's equations 23 and 24).

    Args:
        clean: the signal (3, samples).
        noise: of the same shape.
        event: a mask of the event's samples. Those before it are the baseline.
        snr_db: the wanted ratio of the event's power to the baseline's.
    """
    baseline = np.arange(len(event)) < event.argmax()

    def surplus_db(log_gain: float) -> float:
        power = np.square(clean + np.exp(log_gain) * noise).sum(axis=0)
        event_power = stats.trim_mean(power[event], _TRIMMED)
        baseline_power = stats.trim_mean(power[baseline], _TRIMMED)
        return float(10 * np.log10(event_power / baseline_power) - snr_db)

    log_equal_gain = np.log(clean.std() / noise.std() + TINY)
    lowest, highest = log_equal_gain + np.array(_LOG_GAIN_RANGE)
    if surplus_db(lowest) < 0:
        log_gain = lowest
    elif surplus_db(highest) > 0:
        log_gain = highest
    else:
        log_gain = optimize.brentq(surplus_db, lowest, highest, xtol=_LOG_GAIN_TOLERANCE)
    return clean + np.float32(np.exp(log_gain)) * noise
