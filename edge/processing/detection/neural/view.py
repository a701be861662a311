"""The windows and the input of a neural detector. Training and the box share them.

Each patch of neighbouring receivers is summed along the P moveouts of a few points in the volume, its *foci*. Such a
sum is a *beam*. So the input has one size for any array, and a source anywhere is in phase on some beam of each patch.
"""

from dataclasses import dataclass

import numpy as np

from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.location.neural.geometry import TrainedGeometry
from edge.site.boxes import corners
from edge.site.tables import Tables
from edge.site.velocity import P

FOCI = 16  # the rows of a network's input
COLUMNS = 32
_HOP_COLUMNS = 16  # from one window to the next
_CORE_COLUMNS = 10  # on either side of a window's middle, within which it reports an arrival
_SAMPLES_PER_PERIOD = 5  # of a beam
_LEAST_POOL = 2  # samples of a beam in a column: about the period of its square
_WIDEST_COLUMN = 32  # grid samples, so that a stream's traces hold a window and its neighbours
_NOISE_FEATURE = 0.6  # the mean of the logarithm of one plus the power, in noise


def moveouts(tables: Tables, points_m: np.ndarray, grid_hz: int) -> np.ndarray:
    """The grid samples (points, receivers) from each point's mean P arrival to each of its P arrivals."""
    arrivals = tables.times(points_m)[:, P] * grid_hz
    return arrivals - arrivals.mean(axis=1, keepdims=True)


def _foci_m(volume_m: np.ndarray, cell_m: np.ndarray) -> np.ndarray:
    """The centres (`FOCI`, 3) of equal parts of a volume, which is halved where it is most cells of the stack long."""
    sides_m = np.ptp(volume_m, axis=0)
    counts = np.ones(3, int)
    while counts.prod() < FOCI:
        counts[(sides_m / cell_m / counts).argmax()] *= 2
    depth_north_east = np.indices(counts[::-1].tolist()).reshape(3, -1).T
    return volume_m[0] + (depth_north_east[:, ::-1] + 1 / 2) * sides_m / counts


@dataclass(frozen=True)
class ArrayView(TrainedGeometry):
    """What a neural detector sees of the stacked receivers. A window is placed by the time of its middle."""

    patch_of: np.ndarray  # (receivers,)
    foci_m: np.ndarray  # (`FOCI`, 3)
    step: np.ndarray  # (): the grid samples from one sample of a beam to the next
    pool: np.ndarray  # (): the samples of a beam in one column

    @classmethod
    def of_stack(cls, geometry: StackGeometry) -> "ArrayView":
        """A view whose window holds a P wave from anywhere in the volume, on the beams of the nearest focus."""
        site = geometry.site
        corners_m = corners(site.volume_m)
        foci_m = _foci_m(site.volume_m, geometry.cell_m)
        residuals = geometry.delays_from(corners_m)[:, None] - geometry.delays_from(foci_m)
        largest_residual = np.abs(residuals).max(axis=2).min(axis=1).max()
        column = min(largest_residual / (COLUMNS // 2 - _CORE_COLUMNS), _WIDEST_COLUMN)
        step = max(round(geometry.period / _SAMPLES_PER_PERIOD), 1)
        return cls(
            names=np.array(site.receivers.names),
            position_m=site.receivers.position_m,
            volume_m=site.volume_m,
            reach_m=site.reach_m,
            band_hz=np.array(site.settings.signal.band_hz),
            corner_s=geometry.tables.times(corners_m),
            patch_of=geometry.patch_of,
            foci_m=foci_m,
            step=np.array(step),
            pool=np.array(max(int(column / step), _LEAST_POOL)),
        )

    @property
    def patches(self) -> int:
        """How many there are. They are the channels of the network's input."""
        return int(self.patch_of.max()) + 1

    @property
    def samples(self) -> int:
        """Of each beam in a window."""
        return COLUMNS * int(self.pool)

    @property
    def column(self) -> int:
        """The grid samples in one."""
        return int(self.step * self.pool)

    @property
    def half_window(self) -> int:
        """The grid samples from a window's start to its middle."""
        return COLUMNS // 2 * self.column

    @property
    def hop(self) -> int:
        """The grid samples from one window to the next."""
        return _HOP_COLUMNS * self.column

    @property
    def core(self) -> int:
        """The grid samples on either side of a window's middle, within which it reports an arrival."""
        return _CORE_COLUMNS * self.column

    def difference_from_stack(self, stack: StackSetup) -> str | None:
        """As `difference_from`, for a site's stack. That may lack some of the receivers, but may have no others."""
        unknown = set(stack.geometry.site.receivers.names) - set(self.names.tolist())
        return f"receiver {min(unknown)} is new" if unknown else self.difference_from(stack.site, stack.tables)

    def features(self, beams: np.ndarray) -> np.ndarray:
        """The network's input (windows, patches, `FOCI`, `COLUMNS`), from beams (windows, patches, `FOCI`, samples).

        It is the logarithm of their running power, which drops the polarity that a mechanism scrambles.
        """
        column_of_sample = (np.arange(self.samples) + 1 / 2) / self.pool - 1 / 2
        triangles = np.maximum(1 - np.abs(column_of_sample[:, None] - np.arange(COLUMNS)), 0)
        pooling = (triangles / triangles.sum(axis=0)).astype(np.float32)
        power = np.square(beams, dtype=np.float32).reshape(-1, self.samples) @ pooling
        power += 1
        return (np.log(power) - np.float32(_NOISE_FEATURE)).reshape(*beams.shape[:-1], COLUMNS)
