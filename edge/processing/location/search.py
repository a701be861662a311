"""An octree grid search, from coarse to fine, that ends with a weighted sample of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from edge.site.boxes import OCTANTS, lattice
from edge.site.tables import Rays, Tables

# The negative log posterior at some points, but for a constant, given how far the source may lie from each in metres.
Misfit = Callable[[Rays, float], np.ndarray]

CELL_BLUR = 0.3  # of a cell's side: the RMS distance, along one axis, of its points from its centre
_COARSE_CELLS = 1500  # in the first grid
_MAX_CELLS_PER_SIDE = 48  # of the first grid, which limits it in a long, thin box
_TEMPERING = 0.6  # the factor on the misfit while cells are chosen, since a slightly worse one may hold the best point
_NEAR_ARRAY_CELLS = 1.5  # from this RMS distance to the receivers on, the rays change little across a cell

# Resampling looks for the scale of the weights at which the wanted number of cells is kept.
_MAX_RESAMPLING_ROUNDS = 6
_MAX_SCALE_GROWTH = 4  # in one round
_MAX_SHORTFALL = 1.1  # the cells that are wanted, over those that are kept, at which it stops


@dataclass(frozen=True)
class Grid:
    """The cells with which a search begins."""

    rays: Rays  # from their centres
    size_m: np.ndarray  # (3,), of each cell

    @classmethod
    def filling(cls, tables: Tables, box_m: np.ndarray, finest_m: float = 0.0) -> "Grid":
        """A coarse grid over a box.

        Args:
            tables: give the rays.
            box_m: the box (2, 3).
            finest_m: if it is given, halving the cells leads to this size or a little less.
        """
        sides_m = np.ptp(box_m, axis=0)
        cell_volume_m3 = float(np.prod(sides_m) / _COARSE_CELLS)
        spacing_m = max(cell_volume_m3 ** (1 / 3), sides_m.max() / _MAX_CELLS_PER_SIDE)
        if finest_m:
            halvings = np.ceil(np.log2(spacing_m / finest_m))
            spacing_m = finest_m * 2 ** max(halvings, 0)
        points_m, size_m = lattice(box_m, spacing_m)
        return cls(tables.rays(points_m), size_m)


@dataclass(frozen=True)
class Posterior:
    """The probability of a hypocentre, as weighted cells of one size."""

    points_m: np.ndarray  # (cells, 3), their centres
    weight: np.ndarray  # (cells,); sums to one
    misfit: np.ndarray  # (cells,)
    size_m: np.ndarray  # (3,)

    def with_log_distance_prior(self, receivers_m: np.ndarray) -> "Posterior":
        """Under a prior for which each doubling of the distance to the receivers is as likely (Jeffreys 1946).

        One wave's moveout gives the distance only by its curvature, which changes ever less further out. So under a
        uniform prior the mean lies too far away, where most of the volume is.
        """
        distance_m2 = np.square(self.points_m - receivers_m.mean(axis=0)).sum(axis=1) + receivers_m.var(axis=0).sum()
        weight = self.weight / distance_m2 ** (3 / 2)
        return replace(self, weight=weight / weight.sum())

    def covariance_about(self, point_m: np.ndarray) -> np.ndarray:
        """The second moment (3, 3) about a point, in square metres."""
        offsets_m = self.points_m - point_m
        among_cells_m2 = (offsets_m * self.weight[:, None]).T @ offsets_m
        within_cell_m2 = np.diag(self.size_m**2 / 12)  # the variance of a uniform distribution
        return among_cells_m2 + within_cell_m2


def _resample(weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of about `count` cells, and the probability that each had of being kept.

    All heavy cells are kept, and a light one in proportion to its weight. This is the optimal resampling of Fearnhead
    and Clifford (2003), drawn systematically.
    """
    scale = float(count)
    for _ in range(_MAX_RESAMPLING_ROUNDS):
        expected_count = float(np.minimum(weight * scale, 1).sum())
        shortfall = count / expected_count
        scale *= min(shortfall, _MAX_SCALE_GROWTH)
        if shortfall < _MAX_SHORTFALL:
            break
    probability = np.minimum(weight * scale, 1)
    cumulative = np.cumsum(probability)
    kept = np.searchsorted(cumulative, np.arange(0.5, cumulative[-1]))
    return kept, probability[kept]


def _is_near_array(points_m: np.ndarray, size_m: np.ndarray, receivers_m: np.ndarray) -> np.ndarray:
    """Which cells lie so near the receivers, for their size, that the misfit at their centres does not represent them.

    Args:
        points_m: the cells' centres (cells, 3).
        size_m: their size (3,).
        receivers_m: the receivers' positions (receivers, 3).
    """
    centroid_m = receivers_m.mean(axis=0)
    array_variance_m2 = np.square(receivers_m - centroid_m).sum() / len(receivers_m)
    # The mean squared distance to the receivers is the squared distance to their centroid, plus their variance.
    limit_m2 = (_NEAR_ARRAY_CELLS * size_m.max()) ** 2 - array_variance_m2
    if limit_m2 <= 0:
        return np.zeros(len(points_m), bool)
    return np.square(points_m - centroid_m).sum(axis=1) < limit_m2


def search(misfit: Misfit, tables: Tables, grid: Grid, finest_m: float, beam: int) -> Posterior:
    """Split cells in eight until they are at most `finest_m` across.

    A cell's chance of being kept grows with its weight, and those that are kept take on the weight of those that are
    dropped. So a long or two-lobed posterior keeps its extent, where following the best cells would shrink it to a
    point. A large cell near the array has the best chance whatever its misfit.

    Args:
        misfit: the negative log posterior.
        tables: give the rays of each new cell.
        grid: the cells to begin with.
        finest_m: the size at which the search ends.
        beam: about so many cells are split at each level.
    """
    rays = grid.rays
    size_m = grid.size_m
    importance = np.ones(len(rays.points_m))  # the number of cells that each one represents
    while True:
        cell_misfit = misfit(rays, CELL_BLUR * float(size_m.max()))
        log_likelihood = cell_misfit.min() - cell_misfit
        if size_m.max() <= finest_m:
            weight = importance * np.exp(log_likelihood)
            return Posterior(rays.points_m, weight / weight.sum(), cell_misfit, size_m)

        tempered = importance * np.exp(_TEMPERING * log_likelihood)
        is_near_array = _is_near_array(rays.points_m, size_m, tables.receivers.position_m)
        tempered[is_near_array] = tempered.max()
        kept, probability = _resample(tempered / tempered.sum(), beam)

        children_m = rays.points_m[kept, None] + OCTANTS * size_m
        rays = tables.rays(children_m.reshape(-1, 3))
        importance = np.repeat(importance[kept] / probability, len(OCTANTS))
        size_m = size_m / 2
