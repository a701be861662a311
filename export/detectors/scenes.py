"""Synthetic windows of a site's beams, with any number of events.

Beams are linear in the traces. So each arrival is put straight onto them, which takes no longer for a larger array.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calibration.synthetics.rays import random_mechanism
from edge.processing.detection.neural.view import FOCI, ArrayView, moveouts
from edge.processing.detection.stack.matched_filter import POWER_WINDOW
from edge.processing.detection.stack.setup import StackSetup
from edge.site.velocity import P, S

SLOTS = 4  # the most events that a window is labelled with
_MOST_PER_PATCH = 12  # receivers that stand for all of a patch's
_SHARE_IN_VOLUME = 0.85  # of the sources; the rest lie anywhere in the box that a network's output spans

# Ranges, from which each event or window has its own value
_WEAK_DB = (1.0, 14.0)  # of the energy of P on the whole array, over the stack's threshold
_STRONG_DB = (14.0, 45.0)
_STRONG_SHARE = 0.35  # of the events that a window should report
_FREQUENCY = (0.6, 1.2)  # of the pulse, over the main frequency that the stack expects
_S_GAIN = (0.5, 6.0)  # over P, for the same radiation
_STATIC_ERROR_PERIODS = (0.0, 0.1)  # RMS
_VELOCITY_ERROR = 0.003  # RMS, as a share of the moveout
_SENSITIVITY_SCATTER = 0.4  # of its logarithm, between receivers
_CODA = (0.0, 1.0)  # its RMS amplitude in all, over that of the direct wave
_NOISE_SCATTER = (0.0, 0.15)  # of the logarithm of its level, between patches
_OTHER_NOISE_SHARE = (0.0, 0.3)  # of the power of a field window

_SCATTERED = 2  # arrivals behind each direct wave
_CODA_PERIODS = 5.0  # their mean delay
_CODA_REACH_PERIODS = 3 * _CODA_PERIODS  # beyond which they are left out
_PULSE_PERIODS = 2  # on either side of its peak
_LEVELLING_SAMPLES = 5 * POWER_WINDOW  # over which a trace's running variance is measured
_NEIGHBOUR_CHANCE = 0.4  # that a window holds waves of an event which it should not report
_NEAR_NEIGHBOURS = 0.6  # the share of those whose P wave comes within a window's length
_UNLABELLED_CORES = 1.15  # no arrival lies between the core's edge and so many times as far out
_DEAD_PATCH_CHANCES = (0.0, 0.0, 0.03, 0.2)  # of which each window has one
_NOISE_SAMPLES = 8192  # of the beams from which the noise of all windows is cut
_FIELD_NOISE_SHARE = 0.5  # of the windows, if there is any


@dataclass(frozen=True)
class Scene:
    """Some windows, and the events that each should report."""

    beams: np.ndarray  # (windows, patches, foci, samples)
    points_m: np.ndarray  # (windows, `SLOTS`, 3); a window's events come first, and the rest is NaN
    arrivals: np.ndarray  # (windows, `SLOTS`): grid samples from its middle

    @classmethod
    def empty(cls, beams: np.ndarray) -> "Scene":
        """Windows that should report nothing."""
        return cls(beams, np.full((len(beams), SLOTS, 3), np.nan), np.full((len(beams), SLOTS), np.nan))

    @classmethod
    def joined(cls, scenes: Sequence["Scene"]) -> "Scene":
        """The windows of one after those of another."""
        return cls(
            np.concatenate([scene.beams for scene in scenes]),
            np.concatenate([scene.points_m for scene in scenes]),
            np.concatenate([scene.arrivals for scene in scenes]),
        )


def _ricker(periods: np.ndarray) -> np.ndarray:
    """The wavelet of Ricker (1953), which stands for the zero-phase output of a matched filter."""
    squared = np.square(np.pi * np.minimum(np.abs(periods), _PULSE_PERIODS))
    return ((1 - 2 * squared) * np.exp(-squared)).astype(np.float32)


class Scenes:
    """Makes a site's windows.

    Args:
        view: gives the patches, the foci and the window.
        stack: the site's. Its threshold sets how weak the events are.
        rng: chooses the receivers that are simulated, and their noise.
        field_noise: windows of the site's own beams that hold no event, if there are any.
    """

    def __init__(
        self, view: ArrayView, stack: StackSetup, rng: np.random.Generator, field_noise: np.ndarray | None = None
    ) -> None:
        self._view = view
        self._threshold = stack.threshold
        self._field_noise = field_noise
        self._grid_hz = stack.geometry.grid_hz
        self._period = stack.geometry.period

        patches = [np.flatnonzero(view.patch_of == patch) for patch in range(view.patches)]
        simulated = np.sort(np.hstack([rng.permutation(patch)[:_MOST_PER_PATCH] for patch in patches]))
        self._tables = stack.tables.subset(view.rows(stack.site))
        self._simulated = simulated
        self._position_m = view.position_m[simulated]
        self._patch_of = view.patch_of[simulated]
        self._delays = np.rint(moveouts(self._tables, view.foci_m, self._grid_hz))[:, simulated].astype(int)
        simulated_in_patch = np.bincount(self._patch_of)[self._patch_of]
        self._stands_for = np.bincount(view.patch_of)[self._patch_of] / simulated_in_patch  # receivers
        self._weight = 1 / np.sqrt(simulated_in_patch)

        self._margin = round(_PULSE_PERIODS * self._period)
        sample_times = np.arange(view.samples) * view.step - view.half_window
        self._spike_times = np.arange(-view.half_window - self._margin, view.half_window + self._margin)
        self._lags = (sample_times - self._spike_times[:, None]).astype(np.float32)
        self._noise = sliding_window_view(self._noise_beams(rng), view.samples, axis=-1)

    def draw(self, counts: np.ndarray, rng: np.random.Generator) -> Scene:
        """Windows that should each report so many events (windows,). Some hold waves of another too."""
        scene = self.noise(len(counts), rng)
        core = self._view.core
        for window, count in enumerate(counts.tolist()):
            scene.points_m[window, :count] = self._sources_m(count, rng)
            scene.arrivals[window, :count] = rng.uniform(-core, core, count)
            beams = scene.beams[window]
            for slot in range(count):
                energy_db = rng.uniform(*(_STRONG_DB if rng.random() < _STRONG_SHARE else _WEAK_DB))
                self._add_event(beams, scene.points_m[window, slot], scene.arrivals[window, slot], energy_db, rng)
            if rng.random() < _NEIGHBOUR_CHANCE:
                self._add_neighbour(beams, rng)
            beams[rng.random(len(beams)) < rng.choice(_DEAD_PATCH_CHANCES)] = 0
        return scene

    def noise(self, windows: int, rng: np.random.Generator) -> Scene:
        """Windows with no event."""
        patches, _, starts, _ = self._noise.shape
        beams = self._noise[np.arange(patches), :, rng.integers(starts, size=(windows, patches))]
        scatter = rng.uniform(*_NOISE_SCATTER, (windows, 1))
        beams *= rng.lognormal(0, scatter, (windows, patches)).astype(np.float32)[..., None, None]
        if self._field_noise is not None and len(self._field_noise):
            is_field = rng.random(windows) < _FIELD_NOISE_SHARE
            beams[is_field] = self._field_noise[rng.integers(len(self._field_noise), size=is_field.sum())]
        return Scene.empty(beams)

    def with_other_noise(self, scene: Scene, rng: np.random.Generator) -> Scene:
        """Windows with some of their power replaced by noise, so that a network cannot learn them by heart."""
        windows = len(scene.beams)
        share = rng.uniform(*_OTHER_NOISE_SHARE, (windows, 1, 1, 1)).astype(np.float32)
        return replace(scene, beams=np.sqrt(1 - share) * scene.beams + np.sqrt(share) * self.noise(windows, rng).beams)

    def _noise_beams(self, rng: np.random.Generator) -> np.ndarray:
        """(patches, foci, `_NOISE_SAMPLES`), of noise that has the pulse's spectrum and is each receiver's own."""
        step = int(self._view.step)
        pulse = _ricker(np.arange(-self._margin, self._margin + 1) / self._period)
        pulse /= np.linalg.norm(pulse)
        starts = self._delays - self._delays.min()
        span = _NOISE_SAMPLES * step
        beams = np.zeros((self._view.patches, FOCI, _NOISE_SAMPLES), np.float32)
        for receiver, patch in enumerate(self._patch_of):
            white = rng.standard_normal(span + starts.max() + len(pulse), np.float32)
            trace = np.convolve(white, pulse * np.float32(self._weight[receiver]), "valid")
            beams[patch] += sliding_window_view(trace, span)[starts[:, receiver], ::step]
        return beams

    def _sources_m(self, count: int, rng: np.random.Generator) -> np.ndarray:
        view = self._view
        is_in_volume = rng.random((count, 1, 1)) < _SHARE_IN_VOLUME
        boxes_m = np.where(is_in_volume, view.volume_m, view.reach_m)
        return rng.uniform(boxes_m[:, 0], boxes_m[:, 1])

    def _add_neighbour(self, beams: np.ndarray, rng: np.random.Generator) -> None:
        """An event just before or after the window's core, or one whose S wave comes in the window."""
        view = self._view
        (position_m,) = self._sources_m(1, rng)
        nearest = _UNLABELLED_CORES * view.core
        if rng.random() < _NEAR_NEIGHBOURS:
            arrival = rng.choice([-1, 1]) * rng.uniform(nearest, 2 * view.half_window)
        else:
            p_s, s_s = self._tables.times(position_m[None])[0].mean(axis=1)
            arrival = min((p_s - s_s) * self._grid_hz + rng.uniform(-2, 2) * view.half_window, -nearest)
        self._add_event(beams, position_m, arrival, rng.uniform(_WEAK_DB[0], _STRONG_DB[1]), rng)

    def _add_event(
        self, beams: np.ndarray, position_m: np.ndarray, arrival: float, energy_db: float, rng: np.random.Generator
    ) -> None:
        """Add its P and S waves to one window's beams, and lower the noise as the traces' running variance would."""
        time_s = self._tables.times(position_m[None])[0]
        moveout = (time_s[:, self._simulated] - time_s[P].mean()) * self._grid_hz
        times = arrival + moveout * rng.normal(1, _VELOCITY_ERROR)
        times += rng.normal(0, rng.uniform(*_STATIC_ERROR_PERIODS) * self._period, times.shape)

        amplitudes = self._vertical_motion(position_m, rng)
        energy = self._threshold * 10 ** (energy_db / 10)
        amplitudes *= np.sqrt(energy / (self._stands_for @ np.square(amplitudes[P])))
        coda = rng.uniform(*_CODA)
        period = self._period / rng.uniform(*_FREQUENCY)
        pulse_energy = np.square(_ricker(self._spike_times / period)).sum() * (1 + coda**2)
        variance = 1 + np.square(amplitudes) * pulse_energy / _LEVELLING_SAMPLES
        amplitudes /= np.sqrt(variance)
        is_near = np.abs(times) < _LEVELLING_SAMPLES / 2
        noise_variance = np.bincount(self._patch_of, self._weight**2 / np.where(is_near, variance, 1).max(axis=0))
        beams *= np.sqrt(noise_variance, dtype=np.float32)[:, None, None]

        for phase in (P, S):
            on_beams = np.rint(times[phase]).astype(int) - self._delays - self._spike_times[0]
            if on_beams.min() < len(self._spike_times) and on_beams.max() > -_CODA_REACH_PERIODS * self._period:
                spikes = self._spikes(on_beams, amplitudes[phase], coda, rng)
                beams += (spikes @ _ricker(self._lags / period)).reshape(beams.shape)

    def _vertical_motion(self, position_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of P and S (2, receivers) along straight rays, for a random mechanism (Aki and Richards 2002, eq. 4.29)."""
        to_receivers_m = (self._position_m - position_m) * [1, 1, -1]
        distance_m = np.linalg.norm(to_receivers_m, axis=1) + 1
        rays = to_receivers_m / distance_m[:, None]
        traction = rays @ random_mechanism(rng)
        of_p = (traction * rays).sum(axis=1) * rays[:, 2]
        of_s = (traction[:, 2] - of_p) * rng.uniform(*_S_GAIN)
        return np.stack([of_p, of_s]) * rng.lognormal(0, _SENSITIVITY_SCATTER, len(rays)) / distance_m

    def _spikes(
        self, on_beams: np.ndarray, amplitudes: np.ndarray, coda: float, rng: np.random.Generator
    ) -> np.ndarray:
        """One wave with its coda (patches * foci, times), before it is given its pulse.

        Args:
            on_beams: its arrivals (foci, receivers), as indices of those times.
            amplitudes: of its direct wave (receivers,).
            coda: the RMS amplitude of all that is scattered, over that.
            rng: gives the scattered arrivals.
        """
        length = len(self._spike_times)
        shape = (_SCATTERED, len(amplitudes))
        lapses = np.vstack([np.zeros(len(amplitudes)), rng.exponential(_CODA_PERIODS * self._period, shape)])
        gains = np.vstack([np.sqrt(self._stands_for), rng.normal(0, coda / np.sqrt(_SCATTERED), shape)])
        at = on_beams[:, None] + lapses.astype(int)
        heights = ((at >= 0) & (at < length)) * (gains * amplitudes * self._weight)
        beam = self._patch_of * FOCI + np.arange(FOCI)[:, None, None]
        index = beam * length + np.clip(at, 0, length - 1)
        spikes = np.bincount(index.ravel(), heights.ravel(), self._view.patches * FOCI * length)
        return spikes.astype(np.float32).reshape(-1, length)
