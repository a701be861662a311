"""Boxes in a site's coordinates. A box is an array (2, 3) of its least and greatest east, north and depth."""

import numpy as np

_CORNER_INDICES = np.indices((2, 2, 2)).reshape(3, -1).T  # (8, 3): zero for the least coordinate, one for the greatest
OCTANTS = _CORNER_INDICES / 2 - 0.25  # (8, 3): the centres of the eighths of a unit cell, from the cell's centre


def corners(box_m: np.ndarray) -> np.ndarray:
    """The corners (8, 3) of a box."""
    return box_m[_CORNER_INDICES, np.arange(3)]


def is_inside(box_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """Which points (..., 3) lie in a box, or on its surface."""
    is_within = (points_m >= box_m[0]) & (points_m <= box_m[1])
    return is_within[..., 0] & is_within[..., 1] & is_within[..., 2]  # quicker than `all` along so short an axis


def distance_outside_m(box_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """The distance (...,) from a box to points (..., 3). It is zero inside."""
    nearest_m = np.clip(points_m, box_m[0], box_m[1])
    return np.linalg.norm(points_m - nearest_m, axis=-1)


def lattice(box_m: np.ndarray, spacing_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The centres (cells, 3) and the size (3,) of nearly cubic cells, at most `spacing_m` wide, that fill a box."""
    sides_m = box_m[1] - box_m[0]
    counts = np.maximum(np.ceil(sides_m / spacing_m), 1).astype(int)
    size_m = sides_m / counts
    cell_indices = np.indices(counts.tolist()).reshape(3, -1).T
    centres_m = box_m[0] + (cell_indices + 0.5) * size_m
    return centres_m, size_m
