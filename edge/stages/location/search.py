"""Grid search, coarse to fine, that ends with a sample of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.site.tables import OCTANTS, lattice

_COARSE_CELLS = 1500
BEAM, QUICK_BEAM = 112, 48  # cells that are split at each level
Misfit = Callable[[np.ndarray, float], np.ndarray]  # points (points, 3) and how far off they may be, in metres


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
        return (apart * self.weight[:, None]).T @ apart + np.diag(self.size_m**2 / 12)


def _thin(weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` cells, and the chance that each had: all the heavy ones and a fair share of the light."""
    scale = float(count)
    for _ in range(6):
        scale *= min(count / np.minimum(weight * scale, 1).sum(), 4)
    chance = np.minimum(weight * scale, 1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    return kept, chance[kept]


def search(misfit: Misfit, box_m: np.ndarray, finest_m: float, beam: int = BEAM) -> Posterior:
    """Split cells in eight until they are `finest_m` across.

    Cells are dropped in proportion to their weight, and survivors stand in for them. So a long or
    two-lobed posterior keeps its extent, where following the best cells would shrink it to a point.
    """
    sides = np.ptp(box_m, axis=0)
    points, size = lattice(box_m, max(float(np.prod(sides) / _COARSE_CELLS) ** (1 / 3), sides.max() / 48))
    stands_for = np.ones(len(points))
    while True:
        cost = misfit(points, 0.3 * float(size.max()))
        weight = stands_for * np.exp(cost.min() - cost)
        weight /= weight.sum()
        if size.max() <= finest_m:
            return Posterior(points, weight, cost, size)
        # Flattened, since a cell that looks a little worse now may hold the best point.
        share = stands_for * np.exp(0.6 * (cost.min() - cost))
        kept, chance = _thin(share / share.sum(), beam)
        points = (points[kept, None] + OCTANTS * size).reshape(-1, 3)
        stands_for, size = np.repeat(stands_for[kept] / chance, 8), size / 2
