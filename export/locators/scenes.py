"""Synthetic windows of one site, made a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from calibration.synthetics import instruments
from calibration.synthetics.draws import Chance, LogUniform, Uniform
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.wavetrains import LEAD, SCATTERER_LEVEL, Source, delay, scattering_size, wavelets
from edge.processing.location.neural.view import View
from edge.site import band
from edge.site.array import Array
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import LayeredModel, P, S
from export.locators.waves import TRAIN, WaveBank
from export.training.components import NOISE_LENGTH, make_noise

SLOTS = 3  # events in a window, at most
SHIFT = 6  # network samples by which a window is moved at random
_PULSES = 256
_CODAS = 8
_AHEAD = LEAD // band.DECIMATION
_THIN_LAYERS = 24
_TENSORS = 2048  # moment tensors that are kept for reuse
_NOISES = 40  # noise records, likewise
_NEAREST_M = 1  # keeps a source off a receiver
_NEAREST_SIDEWAYS_M = 1e-3  # and off the vertical through it

# A pulse. Frequencies are in cycles per grid sample, and times in grid samples.
_CORNER = LogUniform(0.04, 0.5)
_P_OVER_S_CORNER = Uniform(1, 1.6)
_T_STAR = LogUniform(0.5, 12)
_S_OVER_P_T_STAR = Uniform(1.2, 3)
_NATURAL = LogUniform(0.003, 0.015)
_DAMPING = 0.7
_RING_CENTRE = LogUniform(0.06, 0.25)
_RING_QUALITY = Uniform(2, 8)
_CODA_DECAY = LogUniform(30, 300)
_CODA_RISE = Uniform(3, 25)

# An event. Levels are over the direct wave.
_SPEED_ERROR = 0.003  # a share
_STATIC = 0.3  # network samples
_RISE_ERROR = 0.06  # of a unit vector
_LOG_P_LEVEL = Uniform(-2, -0.2)
_LOG_CODA_LEVEL = Uniform(-3.2, -0.7)
_WOBBLE = Uniform(0.02, 0.15)
_ECHO_AT = Uniform(0.15, 1.3)  # of the S-P time
_ECHO_TILT = 0.1  # of the S-P time, by which that changes along the array
_ECHO_LEVEL = 0.3

# A window
_OTHERS_AT = Uniform(-0.6, 0.2)  # of its length, after the first event
_IS_NOISY = Chance(1 / 3)
_NOISE_OVER_PEAK = Uniform(0.2, 0.6)  # as in MEL-Net's paper
_LEAST_SNR = 5  # of the windows that are not noisy
_SNR_RANGE = 60  # their highest SNR, over that
_EVENT_SCATTER = 0.5
_RECEIVER_SCATTER = 0.25
_STANDS_OUT = 2  # times the noise
_MUTED_SHARES = {0: 0.4, 0.05: 0.45, 0.2: 0.15}  # of the receivers, and how often


@dataclass(frozen=True)
class Scene:
    """A batch of windows. The event that a window is cut for comes first."""

    motion: np.ndarray  # (windows, receivers, 3, length), in units of the noise
    points_m: np.ndarray  # (windows, SLOTS, 3), NaN where there is no event
    both_phases: np.ndarray  # (windows,): whether the first event's P stands out too


def smoothed(site: Site) -> Site:
    """With thin layers of the running mean of the slowness, as a model from tomography would be."""
    depths = np.append(site.reach_m[:, 2], site.receivers.position_m[:, 2])
    model = site.model
    tops, step = np.linspace(depths.min(), depths.max(), _THIN_LAYERS, endpoint=False, retstep=True)
    middles = tops + step / 2
    share = model.thickness_between(middles - step, middles + step).T / (2 * step)
    speed = 1 / (1 / model.speed_m_s @ share)
    return replace(
        site, model=LayeredModel(tops, speed, model.density_kg_m3 @ share, model.q @ share, model.thomsen @ share)
    )


def _pulse_and_codas(band_hz: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """(2, 1 + _CODAS, TRAIN) for P and S: the direct pulse with a peak of one, then codas of about that level."""
    corner = _CORNER(rng)
    t_star = _T_STAR(rng) * np.array([[1], [_S_OVER_P_T_STAR(rng)]])
    source = Source(np.eye(3), (corner, corner / _P_OVER_S_CORNER(rng)))
    spectra = wavelets(t_star, source, rate_hz=1.0) * delay(LEAD)
    spectra = spectra * instruments.geophone(_NATURAL(rng), _DAMPING) * instruments.anti_alias(0.5)
    spectra *= instruments.resonance(_RING_CENTRE(rng), _RING_QUALITY(rng), rng.random())

    lapse = np.arange(2 * TRAIN)
    decay = np.exp(-lapse / _CODA_DECAY(rng))
    rise = 1 - np.exp(-lapse / _CODA_RISE(rng))
    series = rng.normal(0, SCATTERER_LEVEL, (2, 1 + _CODAS, len(lapse))) * decay * rise
    series[:, 0] = lapse == 0
    length = 2 * (spectra.shape[-1] - 1)
    traces = fft.irfft(fft.rfft(series, length) * spectra)[..., : len(lapse) + band.LOWPASS_DELAY]
    traces = signal.sosfilt(np.vstack([band.highpass(band_hz), band.lowpass()]), traces)
    traces = traces[..., band.LOWPASS_DELAY :: band.DECIMATION]
    return (traces / np.abs(traces[:, :1]).max(axis=-1, keepdims=True)).astype(np.float32)


def _movable(trains: np.ndarray, length: int) -> np.ndarray:
    """Every window (..., position, length) onto trains with silence around them."""
    return sliding_window_view(np.pad(trains, [*[(0, 0)] * (trains.ndim - 1), (length, length)]), length, axis=-1)


class Scenes:
    """Traveltimes come from one of `tables`, and wave trains from `waves` if given.

    `noise` (windows, receivers, 3, samples) is the site's own; half of the windows then lie in it.
    """

    def __init__(
        self,
        site: Site,
        view: View,
        tables: Sequence[Tables],
        rng: np.random.Generator,
        waves: WaveBank | None = None,
        noise: np.ndarray | None = None,
    ) -> None:
        self._view = view
        self._tables = tables
        self._rows = view.rows(site)
        self._waves = waves
        self._field_noise = noise
        self._length = int(view.length)
        self._rate_hz = Array.of_site(site).rate_hz
        pulses = np.stack([_pulse_and_codas(site.settings.signal.band_hz, rng) for _ in range(_PULSES)])
        self._trains = _movable(pulses, self._length)
        self._solved = _movable(waves.trains, self._length) if waves else None
        self._tensors = np.array([random_mechanism(rng) for _ in range(_TENSORS)], np.float32)
        noises = np.concatenate([make_noise(rng) for _ in range(_NOISES)])
        noises = np.tile(noises, self._length // NOISE_LENGTH + 1)
        self._noise = sliding_window_view(noises, self._length, axis=-1)

    def _motions(self, points_m: np.ndarray, tables: Tables, rng: np.random.Generator) -> np.ndarray:
        """The direct waves' vectors (events, 2, receivers, 3), with S typically of length one."""
        count = len(points_m)
        depth_to_up = np.array([1, 1, -1], np.float32)
        apart = (self._view.position_m - points_m[:, None]).astype(np.float32) * depth_to_up
        distance = np.linalg.norm(apart, axis=-1, keepdims=True) + _NEAREST_M
        sideways = np.linalg.norm(apart[..., :2], axis=-1, keepdims=True) + _NEAREST_SIDEWAYS_M
        leaving = apart / distance
        bearing = apart[..., :2] / sideways
        rise = tables.cos_incidence(points_m)[..., self._rows, None].astype(np.float32)
        rise = np.clip(rise + rng.normal(0, _RISE_ERROR, (count, 2, 1, 1)).astype(np.float32), -1, 1)
        arriving = np.concatenate([bearing[:, None] * np.sqrt(1 - rise**2), rise], axis=-1)

        # The far field of a moment tensor (Aki and Richards 2002, equation 4.29).
        traction = leaving @ self._tensors[rng.integers(len(self._tensors), size=count)]
        p = arriving[:, P] * (traction * leaving).sum(axis=-1, keepdims=True)
        s = traction - arriving[:, S] * (traction * arriving[:, S]).sum(axis=-1, keepdims=True)
        p_level = np.exp(_LOG_P_LEVEL.many(rng, (count, 1, 1)))
        motion = np.stack([p * p_level, s], axis=1) / distance[:, None]
        typical = np.median(np.linalg.norm(motion, axis=-1), axis=-1).max(axis=1)
        return (motion / typical[:, None, None, None]).astype(np.float32)

    def _onsets(self, points_m: np.ndarray, late: np.ndarray, tables: Tables, rng: np.random.Generator) -> np.ndarray:
        """Network samples (events, 2, receivers) from a window's start, for events that are anchored `late`."""
        times = tables.times(points_m)[..., self._rows] * self._rate_hz
        times = times * rng.normal(1, _SPEED_ERROR, (len(late), 2, 1))
        times += rng.normal(0, _STATIC, times.shape)
        anchor = self._view.anchor(times[:, S]) - late
        return times - anchor[:, None, None] - self._view.lead

    def _position(self, onset: np.ndarray) -> np.ndarray:
        """Which of a train's movable windows has its onset there."""
        return np.clip(self._length + _AHEAD - np.rint(onset).astype(int), 0, self._length + TRAIN)

    def _echo(self, kind: np.ndarray, onset: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Motion (events, receivers, 3, length) of one reflected or converted wave, with a moveout of its own."""
        count = len(onset)
        along_array = np.linspace(-1, 1, len(self._rows))
        share = _ECHO_AT.many(rng, (count, 1)) + rng.normal(0, _ECHO_TILT, (count, 1)) * along_array
        its_onset = onset[:, P] + share * (onset[:, S] - onset[:, P])
        pulse = self._trains[kind[:, 0], S, 0, self._position(its_onset)]
        parent = np.where(share[..., None] < 1, size[:, P], size[:, S])
        vector = parent * rng.normal(0, _ECHO_LEVEL, (count, 1, 3)) * rng.random((count, 1, 1))
        return vector.astype(np.float32)[..., None] * pulse[:, :, None]

    def _events(self, late: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Motion, positions and P's share of the amplitude, for events anchored `late` network samples."""
        view = self._view
        count = len(late)
        tables = self._tables[int(rng.integers(len(self._tables)))]
        points_m = rng.uniform(view.volume_m[0], view.volume_m[1], (count, 3))
        onset = self._onsets(points_m, late, tables, rng)
        position = self._position(onset)

        direct = self._motions(points_m, tables, rng)
        strength = np.linalg.norm(direct, axis=-1, keepdims=True)
        size = scattering_size(strength, strength.mean(axis=2, keepdims=True))
        wobble = _WOBBLE.many(rng, (count, 1, 1, 1)) * rng.normal(size=direct.shape)
        direct += size * wobble.astype(np.float32)

        kind = rng.integers(_PULSES, size=(count, 1, 1))
        phase = np.arange(2)[:, None]
        pulses = self._trains[kind, phase, 0, position]
        if self._waves and self._solved is not None:
            pulses = self._solved[self._waves.nearest(points_m, view.position_m), position]
        coda = rng.integers(1, 1 + _CODAS, direct.shape)
        trains = self._trains[kind[..., None], phase[..., None], coda, position[..., None]]
        coda_level = size * np.exp(_LOG_CODA_LEVEL.many(rng, (count, 1, 1, 1)))
        trains *= coda_level.astype(np.float32)[..., None]
        trains += direct[..., None] * pulses[..., None, :]

        motion = trains[:, P] + trains[:, S] + self._echo(kind, onset, size, rng)
        return motion, points_m, np.median(size[:, P, :, 0], axis=1)

    def _background(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (count, len(self._rows))
        first = rng.integers(self._noise.shape[2], size=shape)
        noise = self._noise[rng.integers(len(self._noise), size=shape), :, first]
        if (field := self._field_noise) is not None:
            noise[::2] = np.roll(field[rng.integers(len(field), size=len(noise[::2]))], rng.integers(self._length), -1)
        return noise

    def draw(self, counts: np.ndarray, rng: np.random.Generator) -> Scene:
        """A window for each of `counts`, with so many events."""
        windows = len(counts)
        motion = self._background(windows, rng)
        points_m = np.full((windows, SLOTS, 3), np.nan)
        window, slot = np.nonzero(np.arange(SLOTS) < counts[:, None])
        is_first = slot == 0
        others_late = _OTHERS_AT.many(rng, len(slot)) * self._length
        first_late = rng.integers(-SHIFT, SHIFT + 1, len(slot))
        events, points_m[window, slot], p_share = self._events(np.where(is_first, first_late, others_late), rng)

        noisy = _IS_NOISY.many(rng, windows)
        faint = 1 / _NOISE_OVER_PEAK.many(rng, windows)
        peak_snr = np.where(noisy, faint, _LEAST_SNR * _SNR_RANGE ** rng.random(windows))
        peak = peak_snr[window] * np.where(is_first, 1, rng.lognormal(0, _EVENT_SCATTER, len(slot)))
        gain = peak[:, None, None] * rng.lognormal(0, _RECEIVER_SCATTER, (*events.shape[:2], 1))
        events *= gain.astype(np.float32)[..., None]
        for number in range(SLOTS):
            motion[window[slot == number]] += events[slot == number]

        both_phases = np.zeros(windows, bool)
        both_phases[window[is_first]] = (peak * p_share)[is_first] > _STANDS_OUT
        return Scene(muted(motion, rng), points_m, both_phases)


def muted(motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With random receivers dead, and one horizontal of others."""
    count, receivers = motion.shape[:2]
    chance = rng.choice(list(_MUTED_SHARES), (count, 1), p=list(_MUTED_SHARES.values()))
    motion[rng.random((count, receivers)) < chance] = 0
    motion[rng.random((count, receivers)) < chance, 1] = 0
    return motion
