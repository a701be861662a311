"""The coarse grid of trial sources from which stacking starts.

A cell stands for many sources, whose moveouts differ from that of its centre by up to the cell's *moveout error*.
Moveouts are counted from an event's mean arrival time, which changes least from node to node.
"""

from typing import NamedTuple

import numpy as np

from edge.processing.location.tolerance import sample_points
from edge.site.boxes import lattice
from edge.site.tables import Tables
from edge.site.velocity import P, S

SECOND_S = 2  # its index on an axis of waves
FINEST_ERROR = 1.5  # network samples of moveout error, at which a cell is split no further
_COARSE_ERROR = 3 * FINEST_ERROR  # network samples of moveout error, at which the coarse grid is fine enough
_MAX_NODES_PER_SAMPLE = 300.0  # nodes stacked for each network sample, which bounds the cost of a scan
_MAX_LOOKUPS = 1.5e6  # nodes times receivers, which bounds the time to choose the grid
_BATCH_LOOKUPS = 60_000  # traveltimes looked up at once, so that they stay in the processor's cache
_ERROR_QUANTILE = 0.9  # of those sources' moveout errors, that stands for the cell
_FIRST_CELLS = 6  # along the volume's longest side, in the first grid that is tried
_REFINEMENT = 0.8  # the spacing of each further grid, over that of the last
_MIN_TIME_STEP = 2  # network samples between trial origin times
_SAME_MOVEOUT = 0.6  # of the moveout error: nodes whose moveouts differ by less are merged
_MIN_BIN = 1e-6  # network samples; avoids a division by zero where all nodes have one moveout
_BIN_KEYS = [1, 1 << 20, 1 << 40]  # pack three bin numbers into one integer


class Grid(NamedTuple):
    """Trial sources with distinct moveouts."""

    points_m: np.ndarray  # (nodes, 3)
    cell_m: np.ndarray  # (3,): the sides of a cell
    moveout: np.ndarray  # (nodes, waves, receivers), in network samples


class Moveouts:
    """The moveouts of sources in a search volume, and the grids that sample them.

    Args:
        tables: the traveltimes.
        volume_m: the box (2, 3) in which sources are sought.
        rate_hz: the networks' rate.
    """

    def __init__(self, tables: Tables, volume_m: np.ndarray, rate_hz: float) -> None:
        self._tables = tables
        self._volume_m = volume_m
        self._rate_hz = rate_hz
        self._test_points_m = sample_points(volume_m)

    def at(self, points_m: np.ndarray) -> np.ndarray:
        """Network samples (points, waves, receivers) from each source's mean arrival to each of its arrivals.

        The waves are P and S, or in anisotropic rock P, the first S and the second.
        """
        times_s = self._tables.times(points_m).transpose(1, 2, 0)  # as layered tables hold them, with points last
        if self._tables.has_sv:
            sv_s = times_s[S] + self._tables.sv_delay_s(points_m)
            times_s = np.stack([times_s[P], np.minimum(times_s[S], sv_s), np.maximum(times_s[S], sv_s)])
        times = times_s.transpose(2, 0, 1) * np.float32(self._rate_hz)
        return times - times.mean(axis=(1, 2), keepdims=True)

    def error(self, cell_m: np.ndarray) -> np.ndarray:
        """Network samples (2,) by which P and S from within a cell of these sides (3,) miss those from its centre."""
        centres_m = self._test_points_m
        offsets = np.random.default_rng(1).uniform(-0.5, 0.5, centres_m.shape)
        moved_m = centres_m + cell_m * offsets
        errors = np.abs(self.at(moved_m) - self.at(centres_m))[:, :SECOND_S]
        return np.quantile(errors, _ERROR_QUANTILE, axis=(0, 2))

    def time_step(self, cell_m: np.ndarray) -> int:
        """Network samples between the origin times that are tried in a cell of these sides (3,)."""
        mean_error = self.error(cell_m).mean()
        return max(_MIN_TIME_STEP, round(mean_error))

    def coarse_grid(self) -> Grid:
        """A grid that is refined until its moveout error is small enough, or a finer one would cost too much."""
        sides_m = np.ptp(self._volume_m, axis=0)
        spacing_m = float(sides_m.max()) / _FIRST_CELLS
        grid = self._distinct_nodes(spacing_m)
        receivers = grid.moveout.shape[2]
        while self.error(grid.cell_m).max() > _COARSE_ERROR:
            spacing_m *= _REFINEMENT
            cells = np.prod(np.ceil(sides_m / spacing_m))
            if cells * receivers > _MAX_LOOKUPS:
                break
            finer = self._distinct_nodes(spacing_m)
            nodes_per_sample = len(finer.points_m) / self.time_step(finer.cell_m)
            if nodes_per_sample > _MAX_NODES_PER_SAMPLE:
                break
            grid = finer
        return grid

    def _as_vectors(self, points_m: np.ndarray) -> np.ndarray:
        return self.at(points_m).reshape(len(points_m), -1)

    def _distinct_nodes(self, spacing_m: float) -> Grid:
        """A regular grid, in which nodes that share a moveout, as on a circle around a vertical well, are merged.

        Moveouts are compared by their three principal components, binned to a part of the moveout error.
        """
        points_m, cell_m = lattice(self._volume_m, spacing_m)
        typical = self._as_vectors(self._test_points_m)
        arrivals = typical.shape[1]
        _, _, axes = np.linalg.svd(typical - typical.mean(axis=0), full_matrices=False)
        principal_axes = axes[:3].T

        batches = len(points_m) * arrivals // _BATCH_LOOKUPS + 1
        components = [self._as_vectors(batch_m) @ principal_axes for batch_m in np.array_split(points_m, batches)]

        mean_error = self.error(cell_m).mean()
        bin_width = _SAME_MOVEOUT * mean_error * np.sqrt(arrivals) + _MIN_BIN
        bins = np.floor(np.concatenate(components) / bin_width).astype(np.int64)
        _, kept = np.unique(bins @ _BIN_KEYS, return_index=True)
        distinct_m = points_m[kept]
        return Grid(distinct_m, cell_m, self.at(distinct_m))
