"""The P and S wave trains of one event: direct wave, later arrivals and coda."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import fft

from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.rays import Rays, radiate
from calibration.synthetics.scatterers import ScatteredWaves, Scatterers
from edge.site.velocity import P, S

LENGTH = 2048  # samples in a train, unless a longer one is asked for
LEAD = 64  # samples before its onset
RICKER_DELAY = 1.2  # periods from a Ricker wavelet's start to its centre
SCATTERER_LEVEL = 0.35  # of one sample's scatterer, at a coda level of one
_VISIBLE = 0.06  # of its peak, where a wave is said to begin
_OWN_SHARE = 0.6  # of what is scattered at a receiver, the part that follows its own radiation and not the mean
_DEFAULT_WOBBLE = 0.05  # the scatter of the polarization, over the wave's amplitude

# The coda
_CODA_GAP = 2  # samples after the direct wave
_DECAY_FACTOR = Uniform(0.7, 1.4)  # on the decay time, for each phase
_TAIL_LEVEL = Uniform(0, 0.15)  # of a second, slower decay, over that of the first
_TAIL_SLOWER = 5  # its decay time, over that of the first
_RISE = Uniform(2, 25)  # samples in which the coda builds up
_SILENT_END = 300  # samples at the end of a train of LENGTH
_FADE = 900  # samples before those, in which the coda is tapered
_CODA_SCATTER = 0.25  # of the logarithm of its level, between receivers
_KEPT_POLARIZATION = Uniform(0, 0.7)  # how much of the direct wave's polarization the coda keeps

# Echoes: reflected and converted waves
_CONVERTED = Chance(0.4)  # on the way, so that it comes between P and S
_CONVERTED_AT = Uniform(0.15, 0.95)  # of the S-P time
_CONVERTED_TILT = 0.15  # of the S-P time, by which that changes along the array
_EARLIEST_CONVERTED = 0.05  # of the S-P time
_ECHO_DELAY = LogUniform(8, 400)  # samples after the direct wave
_LONGEST_MOVEOUT = 200  # samples of the direct wave's moveout that an echo's is based on
_EXTRA_MOVEOUTS = (0.1, -0.2, 0.7, -2.0)  # over the direct wave's; the last is a reflection's mirror image
_EARLIEST_ECHO = 3  # samples after the direct wave
_ECHO_ROOM = 400  # samples that must be left of the train after an echo
_ECHO_GAIN = 0.6  # of each component, at an echo level of one
_ECHO_WOBBLE = 0.3  # the scatter of an echo's polarization between receivers

# Shear-wave splitting by cracks, about an axis of their own
_SLOW_AXIS_WOBBLE = 0.5  # the scatter of the fast axis about the SH direction
_SLOW_SHARE = 0.85  # of the motion along the slow axis that is delayed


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
    splitting_s: float  # delay of the slow S wave by cracks; that of anisotropic layers is in the rays
    wobble: float  # scatter of the polarization
    coda_rise_s: float | None = None  # how long the coda takes to build up; a few samples if absent
    direct: float = 1.0  # what scattering leaves of the direct waves; little makes the onsets emergent
    scatterers: Scatterers | None = None


def simple_scattering(coda_level: float, decay_s: float, echoes: int = 2, echo_level: float = 0.3) -> Scattering:
    """Intact rock, with a few echoes and no splitting."""
    return Scattering(coda_level, decay_s, echoes, echo_level, splitting_s=0.0, wobble=_DEFAULT_WOBBLE)


@dataclass(frozen=True)
class Trains:
    """Ground velocity in m/s, east, north, up, still as spectra so that filters are cheap."""

    start: np.ndarray  # (2, receivers), samples from the origin time to each train's first
    spectra: np.ndarray  # (2, receivers, 3, frequencies)


@cache
def _causal_attenuation(length: int) -> np.ndarray:
    """The minimum-phase log spectrum of exp(-pi f t*) for a t* of one sample, by folding its cepstrum."""
    cepstrum = fft.irfft(-np.pi * frequencies(length).astype(np.float64))
    cepstrum[1 : length // 2] *= 2
    cepstrum[length // 2 + 1 :] = 0
    return fft.rfft(cepstrum).astype(np.complex64)


def delay(samples: np.ndarray | float, length: int = LENGTH) -> np.ndarray:
    """The spectrum of a delay, shape (..., frequencies)."""
    angle = (-2 * np.pi * np.asarray(samples, np.float32)[..., None]) * frequencies(length)
    return np.cos(angle) + 1j * np.sin(angle)


def attenuated_pulses(t_star_s: np.ndarray, source: Source, rate_hz: float, length: int = LENGTH) -> np.ndarray:
    """Spectra (2, receivers, frequencies) of ground velocity per unit moment and squared sample rate.

    The pulses are causal, so attenuation delays their peaks. The moment rate is Brune's (1970), 1 / (1 + i f / fc)^2.

    Args:
        t_star_s: each ray's traveltime over Q, of shape (2, receivers).
        source: gives the corner frequencies.
        rate_hz: the sample rate.
        length: the samples of a train.
    """
    frequency = frequencies(length)
    corner_hz = np.array(source.corner_hz, np.float32)
    over_corner = (frequency * rate_hz / corner_hz[:, None])[:, None]
    if source.ricker:
        centred = delay(RICKER_DELAY * rate_hz / np.array(source.corner_hz), length)[:, None]
        moment_rate = over_corner * np.exp(-(over_corner**2)) * -1j * centred
    else:
        moment_rate = 1 / (1 + 1j * over_corner) ** 2
    t_star = (t_star_s * rate_hz).astype(np.float32)[..., None]
    attenuation = np.exp(t_star * _causal_attenuation(length))
    return 2j * np.pi * frequency * moment_rate * attenuation


def wavelets(t_star_s: np.ndarray, source: Source, rate_hz: float, length: int = LENGTH) -> np.ndarray:
    """Spectra of ground velocity per unit moment, onset at zero. Shape and arguments are as for `attenuated_pulses`."""
    frequency = frequencies(length)
    spectra = attenuated_pulses(t_star_s, source, rate_hz, length)

    # Attenuation makes an onset emergent. The traveltime is put where the wave becomes visible.
    smoothing = np.cos(np.pi * frequency) ** 2
    early = np.abs(fft.irfft(spectra * smoothing)[..., : length // 8])
    is_visible = early > _VISIBLE * early.max(axis=-1, keepdims=True)
    onset = is_visible.argmax(axis=-1)
    return spectra * delay(-onset, length) * np.float32(rate_hz**2)


def scattering_size(own: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """What feeds a receiver's coda: scattered waves reach even a receiver on a node of the radiation."""
    return _OWN_SHARE * own + (1 - _OWN_SHARE) * mean


def _echo_delays(rays: Rays, phase: int, rate_hz: float, rng: np.random.Generator) -> np.ndarray:
    """Samples (receivers,) after the direct wave of one later arrival with a moveout of its own."""
    time = rays.time_s * rate_hz
    if phase == P and _CONVERTED(rng):
        tilt = np.linspace(-1, 1, time.shape[1]) * rng.normal(0, _CONVERTED_TILT)
        share = np.clip(_CONVERTED_AT(rng) + tilt, _EARLIEST_CONVERTED, 1)
        return (time[S] - time[P]) * share
    moveout = time[phase] - time[phase].mean()
    moveout *= min(1.0, _LONGEST_MOVEOUT / (np.ptp(moveout) + 1))
    return _ECHO_DELAY(rng) + moveout * rng.choice(_EXTRA_MOVEOUTS)


def _coda_envelope(ground: Scattering, rate_hz: float, rng: np.random.Generator, length: int) -> np.ndarray:
    """The envelopes (2, length) behind P and behind S. They end before the train does."""
    lapse = np.maximum(np.arange(length, dtype=np.float32) - LEAD - _CODA_GAP, 0)
    decay = ground.coda_decay_s * rate_hz * _DECAY_FACTOR.many(rng, (2, 1)).astype(np.float32)
    tail = _TAIL_LEVEL(rng) * np.exp(-lapse / (_TAIL_SLOWER * decay))
    envelope = np.exp(-lapse / decay) + tail
    rise = ground.coda_rise_s * rate_hz if ground.coda_rise_s else _RISE(rng)
    envelope *= 1 - np.exp(-lapse / rise)
    left = LENGTH - _SILENT_END - lapse * (LENGTH / length)
    return envelope * np.clip(left / _FADE, 0, 1)


def _scattered(
    rays: Rays, size: np.ndarray, ground: Scattering, rate_hz: float, rng: np.random.Generator, length: int
) -> np.ndarray:
    """Impulse series (2, receivers, 3, length) of coda and echoes behind waves of `size` (2, receivers)."""
    receivers = rays.time_s.shape[1]
    envelope = _coda_envelope(ground, rate_hz, rng, length)
    level = SCATTERER_LEVEL * ground.coda_level * size * rng.lognormal(0, _CODA_SCATTER, size.shape)
    series = rng.standard_normal((2, receivers, 3, length), np.float32)

    # Early coda keeps some of its parent's polarization.
    along = np.abs(rays.arriving)
    unlike_parent = np.stack([1 - along[P], along[S] ** 2])
    shares = 1 - _KEPT_POLARIZATION(rng) * unlike_parent
    by_component = (level[..., None] * shares).astype(np.float32)
    series *= envelope[:, None, None] * by_component[..., None]

    for phase in (P, S):
        for _ in range(ground.echoes):
            late = np.round(_echo_delays(rays, phase, rate_hz, rng)).astype(int)
            reached = np.flatnonzero((late > _EARLIEST_ECHO) & (late < length - _ECHO_ROOM))
            direction = rng.normal(size=3) + rng.normal(0, _ECHO_WOBBLE, (receivers, 3))
            strength = _ECHO_GAIN * ground.echo_level * rng.random() * size[phase]
            motion = direction * strength[:, None]
            series[phase, reached, :, LEAD + late[reached]] += motion[reached]
    return series


def _slow_part(rays: Rays, s_motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What splitting delays of the S wave's motion (receivers, 3)."""
    axis = np.cross(rays.arriving[S], rays.across + rng.normal(0, _SLOW_AXIS_WOBBLE, 3))
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    along_axis = (axis * s_motion).sum(axis=1, keepdims=True)
    return axis * along_axis * _SLOW_SHARE


def _add_impulses(series: np.ndarray, train: np.ndarray | int, after_onset: np.ndarray, motion: np.ndarray) -> None:
    """Add impulses to the trains, each shared between its two nearest samples.

    Args:
        series: the trains (2, receivers, 3, length).
        train: P or S, for all impulses or for each (waves, receivers).
        after_onset: the samples (waves, receivers) from that train's onset to each. One that is too late is left out.
        motion: of each (waves, receivers, 3).
    """
    last = series.shape[-1] - _ECHO_ROOM
    whole, fraction = np.divmod(np.minimum(after_onset, last), 1)
    receiver = np.arange(after_onset.shape[-1])
    kept = motion * (after_onset < last)[..., None]
    for step, share in (0, 1 - fraction), (1, fraction):
        index: Any = train, receiver, LEAD + whole.astype(int) + step
        np.add.at(series.transpose(0, 1, 3, 2), index, (share[..., None] * kept).astype(series.dtype))


def _add_scattered(series: np.ndarray, waves: ScatteredWaves, rays: Rays, rate_hz: float) -> None:
    """Each wave joins the train of the last direct wave before it."""
    train = np.where(waves.time_s < rays.time_s[S], P, S)
    onset_s = np.take_along_axis(rays.time_s, train, axis=0)
    _add_impulses(series, train, (waves.time_s - onset_s) * rate_hz, waves.motion)


def wave_trains(
    rays: Rays, source: Source, ground: Scattering, rate_hz: float, rng: np.random.Generator, length: int = LENGTH
) -> Trains:
    """The P and S trains at every receiver, with onsets exact to a fraction of a sample.

    Args:
        rays: from the source to the receivers.
        source: its mechanism and corner frequencies.
        ground: the coda, echoes and splitting.
        rate_hz: the sample rate.
        rng: draws the scattering.
        length: the samples of a train.
    """
    p, sh, sv = radiate(rays, source.tensor_n_m) * rays.spreading[[P, S, S], :, None]
    direct = np.stack([p, sh + sv])
    strength = np.linalg.norm(direct, axis=-1)
    mean_radiation = (strength / rays.spreading).mean(axis=1, keepdims=True)
    size = scattering_size(strength, mean_radiation * rays.spreading)
    direct += ground.wobble * size[..., None] * rng.normal(size=direct.shape)

    # The ground's response: coda, echoes, the direct waves and the slow S wave, as impulses.
    series = _scattered(rays, size, ground, rate_hz, rng, length)
    direct *= ground.direct
    slow = _slow_part(rays, direct[S], rng) * (not rays.shear_delay_s.any())
    direct[S] -= slow
    series[..., LEAD] += direct
    if rays.shear_delay_s.any():
        shear = ground.direct * np.stack([sh, sv])
        series[S, ..., LEAD] -= shear.sum(axis=0)
        _add_impulses(series, S, rays.shear_delay_s * rate_hz, shear)
    if ground.scatterers:
        _add_scattered(series, ground.scatterers.waves(rays, source.tensor_n_m), rays, rate_hz)
    split = ground.splitting_s * rate_hz * rays.time_s[S] / rays.time_s[S].max()
    slow_onset = LEAD + np.round(split).astype(int)
    series[S, np.arange(len(split)), :, slow_onset] += slow

    # Each impulse becomes the source's pulse.
    arrival = rays.time_s * rate_hz
    start = np.floor(arrival).astype(int)
    pulses = wavelets(rays.t_star_s, source, rate_hz, length) * delay(arrival - start, length)
    return Trains(start - LEAD, fft.rfft(series) * pulses[:, :, None].astype(np.complex64))
