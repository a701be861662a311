"""Grid search, coarse to fine, that ends with a sample of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.site.tables import OCTANTS, Rays, Tables, lattice

_COARSE_CELLS, _MOST_ALONG_SIDE = 1500, 48
_NEAR_ENOUGH = 1.1  # the cells that are wanted, over those that are kept
CELL_BLUR = 0.3  # of its side: the RMS distance, along one axis, of a cell's points from its centre
_FLATTENING = 0.6  # of the misfit while cells are chosen, since one that looks a little worse may hold the best point
_BESIDE = 1.5  # cells; from this RMS distance on, the rays to the receivers change little across a cell
_THINNING_ROUNDS, _MOST_GROWTH = 6, 4
BEAM, NEAR_BEAM, QUICK_BEAM = 112, 64, 48  # cells that are split at each level
Misfit = Callable[[Rays, float], np.ndarray]  # of some points, given how far off they may be, in metres


@dataclass(frozen=True)
class Grid:
    """The cells that a search begins with."""

    rays: Rays
    size_m: np.ndarray  # (3,)

    @classmethod
    def filling(cls, tables: Tables, box_m: np.ndarray, finest_m: float = 0.0) -> "Grid":
        """Of a box (2, 3). If `finest_m` is given, halving the cells leads to that size or a little less."""
        sides_m = np.ptp(box_m, axis=0)
        cubic_m = float(np.prod(sides_m) / _COARSE_CELLS) ** (1 / 3)
        spacing_m = max(cubic_m, sides_m.max() / _MOST_ALONG_SIDE)
        if finest_m:
            halvings = max(np.ceil(np.log2(spacing_m / finest_m)), 0)
            spacing_m = finest_m * 2**halvings
        points_m, size_m = lattice(box_m, spacing_m)
        return cls(tables.rays(points_m), size_m)


@dataclass(frozen=True)
class Posterior:
    """Weighted cells."""

    points_m: np.ndarray  # (cells, 3)
    weight: np.ndarray  # sums to one
    misfit: np.ndarray
    size_m: np.ndarray  # (3,)

    def covariance_about(self, point_m: np.ndarray) -> np.ndarray:
        """Shape (3, 3), in square metres."""
        apart = self.points_m - point_m
        among_cells = (apart * self.weight[:, None]).T @ apart
        within_a_cell = np.diag(self.size_m**2 / 12)  # the variance of a uniform distribution
        return among_cells + within_a_cell


def _thin(weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` cells, and the chance that each had: all the heavy ones and a fair share of the light.

    This is the optimal resampling of Fearnhead and Clifford (2003), drawn systematically.
    """
    scale = float(count)
    for _ in range(_THINNING_ROUNDS):
        shortfall = count / float(np.minimum(weight * scale, 1).sum())
        scale *= min(shortfall, _MOST_GROWTH)
        if shortfall < _NEAR_ENOUGH:
            break
    chance = np.minimum(weight * scale, 1)
    passed = np.cumsum(chance)
    kept = np.searchsorted(passed, np.arange(0.5, passed[-1]))
    return kept, chance[kept]


def _beside_array(points_m: np.ndarray, size_m: np.ndarray, places_m: np.ndarray) -> np.ndarray:
    """Which cells lie so near the receivers at `places_m`, for their size, that their centres cannot speak for them."""
    centre_m = places_m.mean(axis=0)
    room_m2 = (_BESIDE * size_m.max()) ** 2 - np.square(places_m - centre_m).sum() / len(places_m)
    return np.square(points_m - centre_m).sum(axis=1) < room_m2 if room_m2 > 0 else np.zeros(len(points_m), bool)


def search(misfit: Misfit, tables: Tables, grid: Grid, finest_m: float, beam: int = BEAM) -> Posterior:
    """Split cells in eight until they are at most `finest_m` across.

    A cell's chance of being kept grows with its weight, and the survivors stand in for those that are dropped. So a
    long or two-lobed posterior keeps its extent, where following the best cells would shrink it to a point. A large
    cell beside the array has the best chance whatever its misfit.

    Args:
        misfit: minus the log of the posterior, but for a constant.
        tables: give the rays of each new cell.
        grid: the cells to begin with.
        finest_m: the size at which the search ends.
        beam: about so many cells are split at each level.
    """
    rays, size_m = grid.rays, grid.size_m
    stands_for = np.ones(len(rays.points_m))
    while True:
        cost = misfit(rays, CELL_BLUR * float(size_m.max()))
        if size_m.max() <= finest_m:
            weight = stands_for * np.exp(cost.min() - cost)
            return Posterior(rays.points_m, weight / weight.sum(), cost, size_m)
        share = stands_for * np.exp(_FLATTENING * (cost.min() - cost))
        share[_beside_array(rays.points_m, size_m, tables.receivers.position_m)] = share.max()
        kept, chance = _thin(share / share.sum(), beam)
        children_m = rays.points_m[kept, None] + OCTANTS * size_m
        rays = tables.rays(children_m.reshape(-1, 3))
        stands_for = np.repeat(stands_for[kept] / chance, len(OCTANTS))
        size_m = size_m / 2
