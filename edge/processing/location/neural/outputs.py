"""How positions are written in a locator's output, and read from it."""

import numpy as np

from edge.numerics import TINY
from edge.processing.location.neural.view import View

THRESHOLDS = {"qnet": 0.5, "melnet": 0.5, "detr": 0.7}  # of confidence, from the papers
LOCATORS = tuple(THRESHOLDS)
_AROUND = 3  # cells that count towards a peak's centre
_FOOT = 0.2  # of a peak's height; only what stands above it counts towards the centre
_MOST_PEAKS = 5
_FURTHEST_SQUARED = 40  # standard deviations squared; further out a bell would be denormal, which is slow
_RING = np.radians(np.arange(0, 360, 0.5))  # the azimuths that are tried around one well


def gaussians(places: np.ndarray, shape: tuple[int, ...], sigma: float) -> np.ndarray:
    """One bell (events, *shape) of height one for each of `places` (events, axes), which run from 0 to 1."""
    bells = np.ones((len(places), *[1] * len(shape)), np.float32)
    for axis, size in enumerate(shape):
        centres = np.arange(size) + 0.5
        apart = (centres - size * places[:, axis, None]) / sigma
        along = np.exp(-0.5 * np.minimum(apart**2, _FURTHEST_SQUARED)).astype(np.float32)
        bells = bells * along.reshape(len(places), *(size if i == axis else 1 for i in range(len(shape))))
    return bells


def peaks(image: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Places (peaks, axes) from 0 to 1 and heights, highest first. The highest is given even if under `threshold`."""
    from scipy.ndimage import maximum_filter  # slow to import, and most bundles have no locator

    is_peak = image == maximum_filter(image, 3)
    cells = np.argwhere(is_peak & (image >= min(threshold, image.max())))
    highest_first = np.argsort(-image[tuple(cells.T)], kind="stable")
    cells = cells[highest_first][:_MOST_PEAKS]
    centres = np.array([_centroid(image, cell) for cell in cells])
    return centres / image.shape, image[tuple(cells.T)]


def _centroid(image: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Of the peak at `cell`, in cells from the image's edge."""
    first = np.maximum(cell - _AROUND, 0)
    near = image[tuple(map(slice, first, cell + _AROUND + 1))]
    weight = np.maximum(near - _FOOT * image[tuple(cell)], 0).ravel() + TINY
    centres = np.indices(near.shape).reshape(image.ndim, -1) + 0.5
    return first + centres @ weight / weight.sum()


class Space:
    """A site's coordinates scaled from 0 to 1. Around one well, MEL-Net's are depth and offset."""

    def __init__(self, view: View, name: str) -> None:
        self.name, self.radial = name, name == "melnet" and view.in_one_well
        self._well, self._volume, (low, high) = view.position_m[:, :2].mean(axis=0), view.volume_m, view.reach_m
        if self.radial:
            nearest = np.linalg.norm(np.clip(self._well, low[:2], high[:2]) - self._well)
            furthest = np.linalg.norm(np.maximum(self._well - low[:2], high[:2] - self._well))
            low, high = np.array([nearest, low[2]]), np.array([furthest, high[2]])
        self._low, self._size = low[::-1], (high - low)[::-1]

    def scaled(self, points_m: np.ndarray) -> np.ndarray:
        """Depth, north and east of points (..., 3); or depth and offset."""
        if self.radial:
            points_m = np.stack([np.linalg.norm(points_m[..., :2] - self._well, axis=-1), points_m[..., 2]], axis=-1)
        return (points_m[..., ::-1] - self._low) / self._size

    def read(self, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scaled places and confidences, surest first, from one window's output. There is always at least one."""
        threshold = THRESHOLDS[self.name]
        if self.name == "detr":
            ranked = output[np.argsort(-output[:, 0])][: max(int((output[:, 0] > threshold).sum()), 1)]
            return ranked[:, 1:], ranked[:, 0]
        if self.name == "qnet":
            places, heights = peaks(output, threshold)
            return places[:1], heights[:1]
        places, heights = peaks(output[0], threshold)
        if self.radial:
            return places, heights
        section, _ = peaks(output[1], threshold)  # depth and east, beside the map's north and east
        depth = section[np.abs(section[:, 1] - places[:, 1:]).argmin(axis=1), :1]
        return np.hstack([depth, places]), heights

    def points_m(self, place: np.ndarray) -> np.ndarray:
        """The points (points, 3) of the volume that a place may mean: itself, or a ring around the well."""
        point = (self._low + place * self._size)[::-1]
        if not self.radial:
            return np.clip(point[None], *self._volume)
        around = self._well + point[0] * np.stack([np.sin(_RING), np.cos(_RING)], axis=1)
        ring = np.column_stack([around, np.full(len(around), point[1])])
        inside = np.clip(ring, *self._volume)
        beyond = np.linalg.norm(ring - inside, axis=1)
        return inside[beyond <= beyond.min() + 1]
