"""How positions are encoded in a neural locator's output, and read from it.

A *scaled position* has coordinates from 0 to 1 across the box that the output spans, in the order of the output's axes.
"""

import numpy as np

from edge.numerics import TINY
from edge.processing.location.neural.view import View

THRESHOLDS = {"qnet": 0.5, "melnet": 0.5, "detr": 0.7}  # of confidence, from the papers
LOCATORS = tuple(THRESHOLDS)
_MAX_PEAKS = 5  # in one output
_CENTROID_HALF_WIDTH = 3  # cells on either side of a peak that count towards its centroid
_CENTROID_BASE = 0.2  # of a peak's height; only what stands above it counts
_MAX_SQUARED_SIGMAS = 40  # further out a Gaussian would be a denormal number, which is slow
_RING_AZIMUTHS_RAD = np.radians(np.arange(0, 360, 0.5))  # that are tried around one well
_RING_TOLERANCE_M = 1  # points of the ring that lie so much further outside the volume than the nearest still count


def gaussians(positions: np.ndarray, shape: tuple[int, ...], sigma: float) -> np.ndarray:
    """Training targets (events, *shape): for each event, a Gaussian of height one.

    Args:
        positions: the events' scaled positions (events, axes).
        shape: the cells along each axis.
        sigma: the Gaussians' standard deviation in cells.
    """
    events = len(positions)
    targets = np.ones((events, *[1] * len(shape)), np.float32)
    for axis, cells in enumerate(shape):
        cell_centres = np.arange(cells) + 0.5
        sigmas = (cell_centres - cells * positions[:, axis, None]) / sigma
        profile = np.exp(-0.5 * np.minimum(sigmas**2, _MAX_SQUARED_SIGMAS)).astype(np.float32)
        profile_shape = [1] * len(shape)
        profile_shape[axis] = cells
        targets = targets * profile.reshape(events, *profile_shape)
    return targets


def peaks(image: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The scaled positions (peaks, axes) and the heights of an image's local maxima, highest first.

    Args:
        image: a network's output, in two or three dimensions.
        threshold: the least height. The highest peak is given even if it is lower.
    """
    from scipy.ndimage import maximum_filter  # slow to import, and most bundles have no locator

    is_peak = image == maximum_filter(image, 3)
    is_high = image >= min(threshold, image.max())
    cells = np.argwhere(is_peak & is_high)
    heights = image[tuple(cells.T)]
    highest = np.argsort(-heights, kind="stable")[:_MAX_PEAKS]
    centroids = np.array([_centroid(image, cell) for cell in cells[highest]])
    return centroids / image.shape, heights[highest]


def _centroid(image: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The centroid of the peak at `cell`, in cells from the image's edge."""
    first = np.maximum(cell - _CENTROID_HALF_WIDTH, 0)
    end = cell + _CENTROID_HALF_WIDTH + 1
    patch = image[tuple(map(slice, first, end))]
    base = _CENTROID_BASE * image[tuple(cell)]
    weight = np.maximum(patch - base, 0).ravel() + TINY
    cell_centres = np.indices(patch.shape).reshape(image.ndim, -1) + 0.5
    return first + cell_centres @ weight / weight.sum()


class Space:
    """The coordinates of a network's output: depth, north and east; or for MEL-Net around one well, depth and offset.

    Args:
        view: gives the receivers and the boxes.
        name: one of `LOCATORS`.
    """

    def __init__(self, view: View, name: str) -> None:
        self.name = name
        self.is_radial = name == "melnet" and view.is_one_vertical_well
        self._well_m = view.position_m[:, :2].mean(axis=0)
        self._volume_m = view.volume_m
        low_m, high_m = self._radial_box_m(view.reach_m) if self.is_radial else view.reach_m
        self._low_m = low_m[::-1]
        self._size_m = (high_m - low_m)[::-1]

    def _radial_box_m(self, box_m: np.ndarray) -> np.ndarray:
        """The least and the greatest offset and depth (2, 2) in a box."""
        map_low_m, map_high_m = box_m[:, :2]
        top_m, bottom_m = box_m[:, 2]
        to_nearest_m = np.clip(self._well_m, map_low_m, map_high_m) - self._well_m
        to_furthest_m = np.maximum(self._well_m - map_low_m, map_high_m - self._well_m)
        return np.array([[np.linalg.norm(to_nearest_m), top_m], [np.linalg.norm(to_furthest_m), bottom_m]])

    def scaled(self, points_m: np.ndarray) -> np.ndarray:
        """The scaled positions of points (..., 3)."""
        if self.is_radial:
            offset_m = np.linalg.norm(points_m[..., :2] - self._well_m, axis=-1)
            points_m = np.stack([offset_m, points_m[..., 2]], axis=-1)
        return (points_m[..., ::-1] - self._low_m) / self._size_m

    def read(self, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled positions and confidences of the sources in one window's output, the most confident first.

        There is always at least one.
        """
        threshold = THRESHOLDS[self.name]
        if self.name == "detr":  # each query is a probability and a position
            probability = output[:, 0]
            sources = max(int((probability > threshold).sum()), 1)
            queries = output[np.argsort(-probability)[:sources]]
            return queries[:, 1:], queries[:, 0]
        if self.name == "qnet":
            positions, heights = peaks(output, threshold)
            return positions[:1], heights[:1]

        positions, heights = peaks(output[0], threshold)
        if self.is_radial:
            return positions, heights
        # The first image is a map of north and east, and the second a section of depth and east.
        section_positions, _ = peaks(output[1], threshold)
        east_difference = np.abs(section_positions[:, 1] - positions[:, 1:])
        depths = section_positions[east_difference.argmin(axis=1), :1]
        return np.hstack([depths, positions]), heights

    def points_m(self, scaled: np.ndarray) -> np.ndarray:
        """The points (points, 3) of the volume that a scaled position may mean: one, or a ring around the well."""
        position_m = (self._low_m + scaled * self._size_m)[::-1]
        if not self.is_radial:
            return np.clip(position_m[None], *self._volume_m)
        offset_m, depth_m = position_m
        directions = np.stack([np.sin(_RING_AZIMUTHS_RAD), np.cos(_RING_AZIMUTHS_RAD)], axis=1)
        epicentres_m = self._well_m + offset_m * directions
        ring_m = np.column_stack([epicentres_m, np.full(len(epicentres_m), depth_m)])
        clipped_m = np.clip(ring_m, *self._volume_m)
        outside_m = np.linalg.norm(ring_m - clipped_m, axis=1)
        return clipped_m[outside_m <= outside_m.min() + _RING_TOLERANCE_M]
