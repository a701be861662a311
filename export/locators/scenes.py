"""Synthetic windows of one site, made a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from calibration.synthetics import instruments
from calibration.synthetics.noise import log_uniform
from calibration.synthetics.rays import random_mechanism
from calibration.synthetics.wavetrains import LEAD, Source, delay, wavelets
from edge.site import band
from edge.site.array import Array
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import LayeredModel, P, S
from edge.stages.location.networks.view import View
from export.locators.waves import TRAIN, WaveBank
from export.training.stock import NOISE_LENGTH, make_noise

SLOTS = 3  # events in a window, at most
SHIFT = 6  # network samples by which a window is moved at random
_PULSES, _CODAS = 256, 8
_AHEAD = LEAD // band.DECIMATION
_THIN_LAYERS = 24


@dataclass(frozen=True)
class Scene:
    """A batch of windows. The event that a window is cut for comes first."""

    motion: np.ndarray  # (windows, receivers, 3, length), in units of the noise
    points_m: np.ndarray  # (windows, SLOTS, 3), NaN where there is no event
    both_phases: np.ndarray  # (windows,): whether the first event's P stands out too


def smoothed(site: Site) -> Site:
    """With thin layers of the running mean of the slowness, as a model from tomography would be."""
    depths, model = np.append(site.reach_m[:, 2], site.receivers.position_m[:, 2]), site.model
    tops, step = np.linspace(depths.min(), depths.max(), _THIN_LAYERS, endpoint=False, retstep=True)
    share = model.thickness_between(tops - step / 2, tops + 1.5 * step).T / (2 * step)
    speed = 1 / (1 / model.speed_m_s @ share)
    return replace(
        site, model=LayeredModel(tops, speed, model.density_kg_m3 @ share, model.q @ share, model.thomsen @ share)
    )


def _pulse_and_codas(band_hz: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """(2, 1 + _CODAS, TRAIN) for P and S: the direct pulse with a peak of one, then codas of about that level."""
    corner, t_star = log_uniform(rng, 0.04, 0.5), log_uniform(rng, 0.5, 12) * np.array([[1], [rng.uniform(1.2, 3)]])
    spectra = wavelets(t_star, Source(np.eye(3), (corner, corner / rng.uniform(1, 1.6))), 1.0) * delay(LEAD)
    spectra = spectra * instruments.geophone(log_uniform(rng, 0.003, 0.015), 0.7) * instruments.anti_alias(0.5)
    spectra *= instruments.resonance(*(log_uniform(rng, 0.06, 0.25), rng.uniform(2, 8), rng.random()))
    lapse = np.arange(2 * TRAIN)
    envelope = np.exp(-lapse / log_uniform(rng, 30, 300)) * (1 - np.exp(-lapse / rng.uniform(3, 25)))
    series = rng.normal(0, 0.35, (2, 1 + _CODAS, 2 * TRAIN)) * envelope
    series[:, 0] = lapse == 0
    traces = fft.irfft(fft.rfft(series, 2 * spectra.shape[-1] - 2) * spectra)[..., : 2 * TRAIN + band.LOWPASS_DELAY]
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
        self._view, self._tables, self._rows, self._waves, self._field_noise = (
            view,
            tables,
            view.rows(site),
            waves,
            noise,
        )
        self._length, self._rate_hz = int(view.length), Array.of_site(site).rate_hz
        pulses = np.stack([_pulse_and_codas(site.settings.signal.band_hz, rng) for _ in range(_PULSES)])
        self._trains = _movable(pulses, self._length)
        self._solved = _movable(waves.trains, self._length) if waves else None
        self._tensors = np.array([random_mechanism(rng) for _ in range(2048)], np.float32)
        noises = np.concatenate([make_noise(rng) for _ in range(40)])
        noises = np.tile(noises, self._length // NOISE_LENGTH + 1)
        self._noise = sliding_window_view(noises, self._length, axis=-1)

    def _motions(self, points_m: np.ndarray, tables: Tables, rng: np.random.Generator) -> np.ndarray:
        """The direct waves' vectors (events, 2, receivers, 3), with S typically of length one."""
        apart = (self._view.position_m - points_m[:, None]).astype(np.float32) * np.array([1, 1, -1], np.float32)
        distance = np.linalg.norm(apart, axis=-1, keepdims=True) + 1
        bearing = apart[..., :2] / (np.linalg.norm(apart[..., :2], axis=-1, keepdims=True) + 1e-3)
        rise = tables.rise(points_m)[..., self._rows, None].astype(np.float32)
        rise = np.clip(rise + rng.normal(0, 0.06, (len(rise), 2, 1, 1)).astype(np.float32), -1, 1)
        ray = np.concatenate([bearing[:, None] * np.sqrt(1 - rise**2), rise], axis=-1)
        traction = (apart / distance) @ self._tensors[rng.integers(len(self._tensors), size=len(points_m))]
        p = ray[:, P] * (traction * apart / distance).sum(axis=-1, keepdims=True)
        s = traction - ray[:, S] * (traction * ray[:, S]).sum(axis=-1, keepdims=True)
        motion = np.stack([p * np.exp(rng.uniform(-2, -0.2, (len(p), 1, 1))), s], axis=1) / distance[:, None]
        typical = np.median(np.linalg.norm(motion, axis=-1), axis=-1).max(axis=1)
        return (motion / typical[:, None, None, None]).astype(np.float32)

    def _events(self, late: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Motion, positions and P's share of the amplitude, for events anchored `late` network samples."""
        view, count, tables = self._view, len(late), self._tables[int(rng.integers(len(self._tables)))]
        points = rng.uniform(view.volume_m[0], view.volume_m[1], (count, 3))
        times = tables.times(points)[..., self._rows] * self._rate_hz * rng.normal(1, 0.003, (count, 2, 1))
        times += rng.normal(0, 0.3, times.shape)
        onset = times - (view.anchor(times[:, S]) - late)[:, None, None] - view.lead

        def placed(at: np.ndarray) -> np.ndarray:
            return np.clip(self._length + _AHEAD - np.rint(at).astype(int), 0, self._length + TRAIN)

        direct = self._motions(points, tables, rng)
        size = np.linalg.norm(direct, axis=-1, keepdims=True)
        size = 0.6 * size + 0.4 * size.mean(axis=2, keepdims=True)
        direct += size * (rng.uniform(0.02, 0.15, (count, 1, 1, 1)) * rng.normal(size=direct.shape)).astype(np.float32)
        kind, phase = rng.integers(_PULSES, size=(count, 1, 1)), np.arange(2)[:, None]
        pulses = self._trains[kind, phase, 0, placed(onset)]
        if self._waves and self._solved is not None:
            pulses = self._solved[self._waves.nearest(points, view.position_m), placed(onset)]
        codas = self._trains[
            kind[..., None], phase[..., None], rng.integers(1, 1 + _CODAS, direct.shape), placed(onset)[..., None]
        ]
        codas *= (size * np.exp(rng.uniform(-3.2, -0.7, (count, 1, 1, 1)))).astype(np.float32)[..., None]
        codas += direct[..., None] * pulses[..., None, :]
        # One reflected or converted wave, with a moveout of its own.
        between = rng.uniform(0.15, 1.3, (count, 1)) + rng.normal(0, 0.1, (count, 1)) * np.linspace(
            -1, 1, len(self._rows)
        )
        echo = self._trains[kind[:, 0], S, 0, placed(onset[:, P] + between * (onset[:, S] - onset[:, P]))]
        sway = np.where(between[..., None] < 1, size[:, P], size[:, S]) * rng.normal(0, 0.3, (count, 1, 3))
        motion = (
            codas[:, P]
            + codas[:, S]
            + (sway * rng.random((count, 1, 1))).astype(np.float32)[..., None] * echo[:, :, None]
        )
        return motion, points, np.median(size[:, P, :, 0], axis=1)

    def _background(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (count, len(self._rows))
        first = rng.integers(self._noise.shape[2], size=shape)
        noise = self._noise[rng.integers(len(self._noise), size=shape), :, first]
        if (field := self._field_noise) is not None:
            noise[::2] = np.roll(field[rng.integers(len(field), size=len(noise[::2]))], rng.integers(self._length), -1)
        return noise

    def draw(self, counts: np.ndarray, rng: np.random.Generator) -> Scene:
        """A window for each of `counts`, with so many events."""
        motion, points = self._background(len(counts), rng), np.full((len(counts), SLOTS, 3), np.nan)
        window, slot = np.nonzero(np.arange(SLOTS) < counts[:, None])
        late = np.where(
            slot, rng.uniform(-0.6, 0.2, len(slot)) * self._length, rng.integers(-SHIFT, SHIFT + 1, len(slot))
        )
        events, points[window, slot], p_share = self._events(late, rng)
        # A third lie in noise of 20 to 60% of their peak.
        loudness = np.where(
            rng.random(len(counts)) < 1 / 3, 1 / rng.uniform(0.2, 0.6, len(counts)), 5 * 60 ** rng.random(len(counts))
        )
        peak = loudness[window] * np.where(slot, rng.lognormal(0, 0.5, len(slot)), 1)
        events *= (peak[:, None, None] * rng.lognormal(0, 0.25, (*events.shape[:2], 1))).astype(np.float32)[..., None]
        for number in range(SLOTS):
            motion[window[slot == number]] += events[slot == number]
        both = np.zeros(len(counts), bool)
        both[window[slot == 0]] = (peak * p_share)[slot == 0] > 2
        return Scene(muted(motion, rng), points, both)


def muted(motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With random receivers dead, and one horizontal of others."""
    count, receivers = motion.shape[:2]
    chance = rng.choice([0, 0.05, 0.2], (count, 1), p=[0.4, 0.45, 0.15])
    motion[rng.random((count, receivers)) < chance] = 0
    motion[rng.random((count, receivers)) < chance, 1] = 0
    return motion
