"""Background noise. Frequencies are in cycles per sample, times in samples, and traces (receivers, 3, samples)."""

import numpy as np
from scipy import fft, optimize, signal, stats

from calibration.synthetics.draws import Chance, Choice, LogUniform, Uniform
from edge.numerics import TINY

RING_LENGTH, RING_LEAD = 512, 32  # of a knock's ringing, and the silence ahead of it
_RING_RISE_CYCLES = Uniform(0.02, 0.7)

# Coloured noise: a power of the frequency, with a few humps that differ between receivers.
_FLAT_BELOW = 0.004
_SLOPE = Uniform(-1.3, 0.3)
_MOST_HUMPS = 3
_HUMP_CENTRE, _HUMP_SCATTER = LogUniform(0.01, 0.2), Uniform(0, 0.3)
_HUMP_QUALITY, _HUMP_HEIGHT = LogUniform(2, 25), Uniform(0, 4)

# Hum
_HIGHEST_OVERTONE, _MOST_OVERTONES = 0.18, 6
_WAVER_PERIOD, _WAVER_PHASE_RAD = Uniform(2000, 20000), Uniform(0, 7)
_WAVER_RAD, _WAVER_SHARE = Uniform(0, 0.5), Uniform(0, 0.3)  # of the phase and of the amplitude

# A pump's strokes
_PACE, _PACE_JITTER, _STROKE_SCATTER = LogUniform(40, 500), 0.02, 0.2
_STROKE_FREQUENCY, _STROKE_CYCLES = LogUniform(0.015, 0.15), Uniform(1, 6)

# Traffic
_RUMBLE_CENTRE, _RUMBLE_QUALITY = LogUniform(0.008, 0.08), Uniform(1, 8)
_PASSES_AT, _PASSING_TAKES = Uniform(-0.5, 1.5), LogUniform(150, 2000)  # of the record's length; samples

# How the parts make a background
_SWELLS, _SWELL_LOG_SCATTER, _SWELL_EVERY = Chance(0.5), Uniform(0.05, 0.4), LogUniform(100, 1500)
_HUMS, _HUM_BASE, _HUM_LEVEL = Choice({0: 0.45, 1: 0.4, 2: 0.15}), LogUniform(0.004, 0.06), LogUniform(0.15, 2.5)
_CRACKLES, _CRACKLE_EVERY, _CRACKLE_LEVEL = Chance(0.15), LogUniform(500, 5000), 5

# SeisFormer's test noise and its SNR
_IMPULSE, _AR1 = Chance(0.002), 0.9
_WEIGHTS = (1.0, 1.0, 0.6, 0.8)  # of drift, mains, impulses and AR(1)
_TRIMMED = 0.1  # of the samples at either end, in a mean power
_LOG_GAIN_RANGE, _LOG_GAIN_TOLERANCE = (-12, 1), 0.01  # about the gain that makes noise and signal equal


def coloured(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise with a random slope and humps, of unit level."""
    frequency = np.maximum(fft.rfftfreq(samples), _FLAT_BELOW).astype(np.float32)
    shape = np.tile(frequency ** _SLOPE(rng), (receivers, 3, 1))
    for _ in range(rng.integers(0, _MOST_HUMPS + 1)):
        centre = _HUMP_CENTRE(rng) * rng.lognormal(0, _HUMP_SCATTER(rng), (receivers, 3, 1))
        width = centre / _HUMP_QUALITY(rng)
        height = _HUMP_HEIGHT.many(rng, (receivers, 1, 1))
        detuning = (frequency - centre) / width
        shape *= 1 + height / (1 + detuning**2)
    white = rng.standard_normal((receivers, 3, samples), np.float32)
    noise = fft.irfft(fft.rfft(white) * shape, samples)
    return noise / noise.std(axis=-1, keepdims=True)


def harmonics(receivers: int, samples: int, base: float, rng: np.random.Generator) -> np.ndarray:
    """Mains hum or a pump: overtones of `base` that waver slowly, of about unit level."""
    beyond = max(2, int(_HIGHEST_OVERTONE / base))
    count = rng.integers(1, _MOST_OVERTONES + 1)
    orders = np.unique(rng.integers(1, beyond, count))
    time = np.arange(samples)
    waver = np.sin(2 * np.pi * time / _WAVER_PERIOD(rng) + _WAVER_PHASE_RAD(rng))
    base_angle = 2 * np.pi * base * time + _WAVER_RAD(rng) * waver
    angle = orders[:, None] * base_angle
    amplitude = 1 + _WAVER_SHARE(rng) * waver
    lines = np.concatenate([np.sin(angle), np.cos(angle)]) * amplitude
    mix = rng.normal(size=(receivers, 3, len(lines))) / np.sqrt(len(orders))
    return mix.astype(np.float32) @ lines.astype(np.float32)


def ringing(rng: np.random.Generator, frequency: float, cycles: float) -> np.ndarray:
    """A knock (RING_LENGTH,): a sine that rises quickly and decays over so many `cycles`."""
    lapse_cycles = np.maximum(np.arange(RING_LENGTH) - RING_LEAD, 0) * frequency
    decay = np.exp(-lapse_cycles / cycles)
    rise = 1 - np.exp(-lapse_cycles / _RING_RISE_CYCLES(rng))
    fade = np.linspace(1, 0, RING_LENGTH)
    return decay * rise * np.sin(2 * np.pi * lapse_cycles) * fade


def strokes(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A piston pump's knocks: one ring at each receiver, repeated at a nearly steady pace, of unit level."""
    pace = _PACE(rng)
    intervals = rng.normal(pace, _PACE_JITTER * pace, int(samples / pace) + 2)
    times = np.cumsum(intervals).astype(int)
    times = times[times < samples]
    knocks = np.zeros(samples, np.float32)
    knocks[times] = rng.lognormal(0, _STROKE_SCATTER, len(times))
    ring = ringing(rng, _STROKE_FREQUENCY(rng), _STROKE_CYCLES(rng)).astype(np.float32)
    train = signal.fftconvolve(knocks, ring)[:samples]
    delayed = np.stack([np.roll(train, rng.integers(int(pace))) for _ in range(receivers)])
    direction = rng.normal(size=(receivers, 3, 1)).astype(np.float32)
    return delayed[:, None] * direction / train.std()


def traffic(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A vehicle that passes each receiver at a time of its own: a narrow band that swells to unit level."""
    narrow = signal.iirpeak(_RUMBLE_CENTRE(rng), _RUMBLE_QUALITY(rng), fs=1)
    rumble = signal.lfilter(*narrow, rng.standard_normal((receivers, 3, samples)))
    passing = _PASSES_AT.many(rng, (receivers, 1, 1)) * samples
    away = (np.arange(samples) - passing) / _PASSING_TAKES(rng)
    swell = 1 / (1 + away**2)
    return (rumble * swell / rumble.std()).astype(np.float32)


def _swell(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A gain (receivers, 1, samples) that wanders about one."""
    scatter = _SWELL_LOG_SCATTER(rng)
    count = samples // int(_SWELL_EVERY(rng)) + 2
    knots = rng.normal(0, scatter, (receivers, count))
    where = np.linspace(0, count - 1, samples)
    log_gain = np.stack([np.interp(where, np.arange(count), row) for row in knots])
    return np.exp(log_gain).astype(np.float32)[:, None]


def background(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Coloured noise that swells and fades, often with hum, and sometimes with heavy tails."""
    noise = coloured(receivers, samples, rng)
    if _SWELLS(rng):
        noise *= _swell(receivers, samples, rng)
    for _ in range(_HUMS(rng)):
        base = _HUM_BASE(rng)
        noise += _HUM_LEVEL(rng) * harmonics(receivers, samples, base, rng)
    if _CRACKLES(rng):
        count = noise.size // int(_CRACKLE_EVERY(rng))
        hits = rng.integers(0, noise.size, count)
        noise.reshape(-1)[hits] += rng.normal(0, _CRACKLE_LEVEL, count)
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

    Both are (3, samples). `event` marks the event's samples; those before it are the baseline.
    """
    baseline = np.arange(len(event)) < event.argmax()

    def surplus_db(log_gain: float) -> float:
        power = np.square(clean + np.exp(log_gain) * noise).sum(axis=0)
        ratio = stats.trim_mean(power[event], _TRIMMED) / stats.trim_mean(power[baseline], _TRIMMED)
        return float(10 * np.log10(ratio) - snr_db)

    quietest, loudest = np.log(clean.std() / noise.std() + TINY) + np.array(_LOG_GAIN_RANGE)
    if surplus_db(quietest) < 0:
        log_gain = quietest
    elif surplus_db(loudest) > 0:
        log_gain = loudest
    else:
        log_gain = optimize.brentq(surplus_db, quietest, loudest, xtol=_LOG_GAIN_TOLERANCE)
    return clean + np.float32(np.exp(log_gain)) * noise
