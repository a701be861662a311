"""Background noise and decoys. Frequencies are in cycles per sample."""

import numpy as np
from scipy import fft, optimize, signal, stats

DECOY_LENGTH = 512
DECOYS = ("spike", "channel spikes", "tool slip", "tube wave", "burst")


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A draw that is as likely in one octave as in another."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def coloured(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise (receivers, 3, samples) with a random slope and humps, of unit level."""
    f = np.maximum(fft.rfftfreq(samples), 0.004).astype(np.float32)
    shape = np.tile(f ** rng.uniform(-1.3, 0.3), (receivers, 3, 1))
    for _ in range(rng.integers(0, 4)):
        centre = log_uniform(rng, 0.01, 0.2) * rng.lognormal(0, rng.uniform(0, 0.3), (receivers, 3, 1))
        width = centre / log_uniform(rng, 2, 25)
        shape *= 1 + rng.uniform(0, 4, (receivers, 1, 1)) / (1 + ((f - centre) / width) ** 2)
    noise = fft.irfft(fft.rfft(rng.standard_normal((receivers, 3, samples), np.float32)) * shape, samples)
    return noise / noise.std(axis=-1, keepdims=True)


def harmonics(receivers: int, samples: int, base: float, rng: np.random.Generator) -> np.ndarray:
    """Mains hum or a pump: overtones of `base` that waver slowly, of about unit level."""
    orders = np.unique(rng.integers(1, max(2, int(0.18 / base)), rng.integers(1, 7)))
    t = np.arange(samples)
    waver = np.sin(2 * np.pi * t / rng.uniform(2000, 20000) + rng.uniform(0, 7))
    angle = orders[:, None] * (2 * np.pi * base * t + rng.uniform(0, 0.5) * waver)
    lines = np.concatenate([np.sin(angle), np.cos(angle)]) * (1 + rng.uniform(0, 0.3) * waver)
    mix = rng.normal(size=(receivers, 3, len(lines))) / np.sqrt(len(orders))
    return mix.astype(np.float32) @ lines.astype(np.float32)


def strokes(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A piston pump's knocks: one ring at each receiver, repeated at a nearly steady pace, of unit level."""
    pace = log_uniform(rng, 40, 500)
    times = np.cumsum(rng.normal(pace, 0.02 * pace, int(samples / pace) + 2)).astype(int)
    knocks = np.zeros(samples, np.float32)
    knocks[times[times < samples]] = rng.lognormal(0, 0.2, np.count_nonzero(times < samples))
    frequency, cycles = log_uniform(rng, 0.015, 0.15), rng.uniform(1, 6)
    ring = _ringing(rng, frequency, cycles).astype(np.float32)
    train = signal.fftconvolve(knocks, ring)[:samples]
    delayed = np.stack([np.roll(train, rng.integers(int(pace))) for _ in range(receivers)])
    return delayed[:, None] * rng.normal(size=(receivers, 3, 1)).astype(np.float32) / train.std()


def traffic(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A vehicle that passes each receiver at a time of its own: a narrow band that swells to unit level."""
    centre = log_uniform(rng, 0.008, 0.08)
    rumble = signal.lfilter(
        *signal.iirpeak(centre, rng.uniform(1, 8), fs=1), rng.standard_normal((receivers, 3, samples))
    )
    passing = rng.uniform(-0.5, 1.5, (receivers, 1, 1)) * samples
    swell = 1 / (1 + ((np.arange(samples) - passing) / log_uniform(rng, 150, 2000)) ** 2)
    return (rumble * swell / rumble.std()).astype(np.float32)


def background(receivers: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Coloured noise that swells and fades, often with hum, and sometimes with heavy tails."""
    noise = coloured(receivers, samples, rng)
    if rng.random() < 0.5:
        knots = rng.normal(0, rng.uniform(0.05, 0.4), (receivers, samples // int(log_uniform(rng, 100, 1500)) + 2))
        where = np.linspace(0, knots.shape[1] - 1, samples)
        swell = np.stack([np.interp(where, np.arange(len(row)), row) for row in knots])
        noise *= np.exp(swell).astype(np.float32)[:, None]
    for _ in range(rng.choice(3, p=[0.45, 0.4, 0.15])):
        base = log_uniform(rng, 0.004, 0.06)
        noise += log_uniform(rng, 0.15, 2.5) * harmonics(receivers, samples, base, rng)
    if rng.random() < 0.15:
        hits = rng.integers(0, noise.size, noise.size // int(log_uniform(rng, 500, 5000)))
        noise.reshape(-1)[hits] += rng.normal(0, 5, len(hits))
    return noise


def composite(receivers: int, samples: int, mains: float, rng: np.random.Generator) -> np.ndarray:
    """SeisFormer's test noise (its equation 25): drift, mains harmonics, impulses and AR(1)."""
    shape = (receivers, 3, samples)
    drift = np.cumsum(rng.standard_normal(shape), axis=-1)
    impulses = rng.standard_normal(shape) * (rng.random(shape) < 0.002)
    red = signal.lfilter([1], [1, -0.9], rng.standard_normal(shape))
    parts = (drift - drift.mean(axis=-1, keepdims=True), harmonics(receivers, samples, mains, rng), impulses, red)
    weighted = [weight * part / (part.std() + 1e-12) for weight, part in zip((1.0, 1.0, 0.6, 0.8), parts, strict=True)]
    return np.sum(weighted, axis=0).astype(np.float32)


def at_event_snr(clean: np.ndarray, noise: np.ndarray, event: np.ndarray, snr_db: float) -> np.ndarray:
    """`clean` plus as much `noise` as brings it to an event-referenced SNR (SeisFormer's equations 23 and 24).

    Both are (3, samples). `event` marks the event's samples; those before it are the baseline.
    """
    baseline = np.arange(len(event)) < event.argmax()

    def surplus(log_gain: float) -> float:
        power = np.square(clean + np.exp(log_gain) * noise).sum(axis=0)
        return float(10 * np.log10(stats.trim_mean(power[event], 0.1) / stats.trim_mean(power[baseline], 0.1)) - snr_db)

    level = np.log(clean.std() / noise.std() + 1e-30)
    low, high = level - 12, level + 1
    gain = low if surplus(low) < 0 else high if surplus(high) > 0 else optimize.brentq(surplus, low, high, xtol=0.01)
    return clean + np.float32(np.exp(gain)) * noise


def _ringing(rng: np.random.Generator, frequency: float, cycles: float) -> np.ndarray:
    t = np.maximum(np.arange(DECOY_LENGTH) - 32.0, 0) * frequency
    envelope = np.exp(-t / cycles) * (1 - np.exp(-t / rng.uniform(0.02, 0.7)))
    return envelope * np.sin(2 * np.pi * t) * np.linspace(1, 0, DECOY_LENGTH)


def decoy(kind: str, tube_delay: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Something that is no event: its start (receivers,) and traces (receivers, 3, DECOY_LENGTH).

    `tube_delay` is the samples that a wave in the well's fluid takes to reach each receiver.
    """
    receivers = len(tube_delay)
    start, traces = np.zeros(receivers, int), np.zeros((receivers, 3, DECOY_LENGTH), np.float32)
    one = rng.integers(receivers)
    if kind == "spike":
        heights = rng.normal(rng.choice([0, 1]), rng.uniform(0.05, 1), (receivers, 3, 1))
        traces[..., 32 : 32 + rng.choice([1, 1, 2, 3, 6])] = heights
    elif kind == "channel spikes":
        traces[one, rng.integers(3), 32 :: rng.integers(60, 600)] = 1
    elif kind == "tool slip":
        frequency = log_uniform(rng, 0.02, 0.2)
        for component in range(3):
            ring = _ringing(rng, frequency * rng.uniform(0.9, 1.1), rng.uniform(2, 10))
            traces[one, component] = rng.normal() * ring
    elif kind == "tube wave":
        motion = rng.normal(0, rng.uniform(0.05, 0.4), (receivers, 3))
        motion[:, 2] = rng.lognormal(0, 0.2, receivers)
        traces[:] = motion[..., None] * _ringing(rng, log_uniform(rng, 0.012, 0.07), rng.uniform(0.6, 4))
        start = np.round(tube_delay if rng.random() < 0.6 else tube_delay.max() - tube_delay).astype(int)
    else:
        swell = np.hanning(DECOY_LENGTH) ** log_uniform(rng, 1, 20)
        loud = rng.random(receivers) < rng.random()
        loud[one] = True
        traces[loud] = coloured(int(loud.sum()), DECOY_LENGTH, rng) * swell
    return start, traces
