"""Wave trains from the wave equation, for rock that is not layered.

Sections through the site are solved with Deepwave. By reciprocity, one run from a receiver gives
the waves of every source along its section.
"""

import time
from dataclasses import dataclass

import numpy as np
import torch
from scipy import signal
from scipy.ndimage import median_filter
from scipy.spatial import cKDTree

from calibration.synthetics.wavetrains import LEAD, RICKER_DELAY
from edge.numerics import TINY
from edge.site import band
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import P, S
from export.training.budget import Budget
from firmware_bridge.errors import need_extra

TRAIN = 256  # network samples in a wave train
_POINTS = 24  # sources that are kept of one section
_PEAK = 0.05  # of the Ricker wavelet, in cycles per sample of the grid
_RISES_AT = 8  # grid samples after its start, where the wavelet rises out of nothing
_CELLS_PER_WAVELENGTH = 10
_MOST_CONTRAST = 1.6  # from the usual slowness; more is an artefact of the grids
_MOST_TRAINS = 4000


def solve(
    speed_m_s: np.ndarray, cell_m: float, step_s: float, wavelet: np.ndarray, sources: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Acoustic waves (sources, points, samples) in a 2-D model. `sources` and `points` are (count, 2) cells."""
    need_extra("waves", "deepwave", purpose="rock that is not layered")
    import deepwave

    count = len(sources)
    return deepwave.scalar(
        torch.tensor(speed_m_s, dtype=torch.float32),
        cell_m,
        step_s,
        source_amplitudes=torch.tensor(wavelet, dtype=torch.float32).repeat(count, 1, 1),
        source_locations=torch.tensor(sources)[:, None],
        receiver_locations=torch.tensor(points).repeat(count, 1, 1),
        pml_freq=float(np.abs(np.fft.rfft(wavelet)).argmax() / (len(wavelet) * step_s)),
    )[-1].numpy()


def ricker(peak: float, samples: int) -> np.ndarray:
    """With `peak` in cycles per sample, centred `RICKER_DELAY` periods from its start."""
    x = np.square(np.pi * (np.arange(samples) * peak - RICKER_DELAY))
    return (1 - 2 * x) * np.exp(-x)


@dataclass(frozen=True)
class WaveBank:
    """Trains with a peak of one, each of a source and a receiver."""

    trains: np.ndarray  # (count, TRAIN)
    phase: np.ndarray  # (count,)
    trees: tuple[cKDTree, ...]  # for P and S, of the source's and the receiver's position

    def nearest(self, points_m: np.ndarray, receivers_m: np.ndarray) -> np.ndarray:
        """The trains (points, 2, receivers) whose paths are most like these."""
        pairs = np.concatenate(np.broadcast_arrays(points_m[:, None], receivers_m), axis=-1)
        return np.stack([np.flatnonzero(self.phase == p)[self.trees[p].query(pairs)[1]] for p in (P, S)], axis=1)


def _section(
    site: Site, tables: Tables, receiver: int, phase: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Paths (points, 6) and their trains, on a vertical section from a receiver through the volume."""
    here = site.receivers.position_m[receiver]
    low, high = site.volume_m
    rate_hz = band.grid_rate_hz(site.settings.signal.band_hz)
    wavelength_m = site.model.speed_m_s[phase].min() / (_PEAK * rate_hz)
    cell = wavelength_m / _CELLS_PER_WAVELENGTH
    towards = rng.uniform(low[:2], high[:2], 2) - here[:2]
    towards /= np.linalg.norm(towards) + TINY
    furthest_m = np.linalg.norm(np.maximum(here - low, high - here)[:2])
    east, north = (here[:2] + np.arange(0, furthest_m, cell)[:, None] * towards).T
    down = np.arange(min(here[2], low[2]), max(here[2], high[2]) + cell, cell)
    nodes = np.dstack(np.broadcast_arrays(east, north, down[:, None]))

    def times(points_m: np.ndarray) -> np.ndarray:
        return tables.times(points_m.reshape(-1, 3))[:, phase, receiver].reshape(points_m.shape[:-1])

    # Time grids hold no velocities, but the eikonal equation gives them back.
    differences = [times(nodes + step) - times(nodes - step) for step in np.eye(3) * cell]
    slowness = np.linalg.norm(differences, axis=0) / (2 * cell)
    usual = np.median(slowness)
    speed = 1 / median_filter(np.clip(slowness, usual / _MOST_CONTRAST, usual * _MOST_CONTRAST), 3)

    inside = np.argwhere(((nodes >= low - cell) & (nodes <= high + cell)).all(axis=-1))
    cells = inside[rng.permutation(len(inside))[:_POINTS]]
    points = nodes[tuple(cells.T)]
    first = np.rint(times(points) * rate_hz).astype(int) + band.LOWPASS_DELAY
    source = np.array([[round((here[2] - down[0]) / cell), 0]])
    waves = solve(speed, cell, 1 / rate_hz, ricker(_PEAK, first.max() + 2 * TRAIN), source, cells)[0]
    waves = np.pad(signal.sosfilt(band.lowpass(), waves), ((0, 0), (LEAD, _RISES_AT)))
    kept = first[:, None] + _RISES_AT + np.arange(0, 2 * TRAIN, band.DECIMATION)
    trains = np.take_along_axis(waves, kept, axis=1)
    paths = np.hstack([points, np.broadcast_to(here, points.shape)])
    return paths, trains / (np.abs(trains).max(axis=1, keepdims=True) + TINY)


def solve_site(site: Site, tables: Tables, rows: np.ndarray, budget: Budget, rng: np.random.Generator) -> WaveBank:
    """As many sections as the `budget` allows, and at least one for each phase."""
    began = time.monotonic()
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    while not parts or (budget.spent(len(parts), time.monotonic() - began) < 1 and len(parts) * _POINTS < _MOST_TRAINS):
        receiver = int(rng.choice(rows))
        parts += [_section(site, tables, receiver, phase, rng) for phase in (P, S)]
    phase = np.concatenate([np.full(len(paths), i % 2) for i, (paths, _) in enumerate(parts)])
    paths, trains = (np.concatenate(part) for part in zip(*parts, strict=True))
    return WaveBank(trains.astype(np.float32), phase, tuple(cKDTree(paths[phase == p]) for p in (P, S)))
