"""What the stack needs of a site: its receivers in patches, and the grid of trial sources."""

import numpy as np

from edge.processing.detection.stack.radiation import COMPONENTS, moveout_covariance_s2_m2, orthonormal, trace_p
from edge.processing.detection.stack.settings import STACK
from edge.site import band
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import P

MAIN_FREQUENCY = 0.6  # of the pulse's corner: the RMS frequency of the matched filter's output, in a usual noise
SCAN_STEP = band.DECIMATION  # grid samples between the times that are scanned
_LOWEST_CORNER = 2.0  # times the bottom of the band
_BAND_STEP = 0.9  # by which the corner is lowered until the grid is affordable
_LOOKUPS_AT_ONCE = 200_000  # traveltimes, which bounds the memory that building the grid takes


def split_into_patches(position_m: np.ndarray, count: int) -> list[np.ndarray]:
    """The indices of points (points, 3) in compact groups of nearly equal size, by halving along the longest side."""
    if count == 1:
        return [np.arange(len(position_m))]
    order = np.argsort(position_m[:, np.ptp(position_m, axis=0).argmax()], kind="stable")
    first_count = count // 2
    halves = np.split(order, [len(order) * first_count // count])
    return [
        half[patch]
        for half, patches in zip(halves, (first_count, count - first_count), strict=True)
        for patch in split_into_patches(position_m[half], patches)
    ]


class StackGeometry:
    """It never changes.

    Args:
        site: gives the volume and the band.
        tables: the traveltimes to all of the site's receivers.
        receivers: the indices of those that are stacked.

    Attributes:
        site: with the stacked receivers alone.
        tables: the traveltimes to the stacked receivers.
        band_hz: the bottom of the band, and the corner of the pulse. That is the top of the band, if it is affordable.
        period: of the pulse's main frequency, in grid samples.
        members: the stacked receivers (patches, size) in each patch, filled up with an index one past the last.
        patch_of: each stacked receiver's patch.
        nodes_m: the trial sources (nodes, 3).
        cell_m: the sides (3,) of the grid's cells, each of which has two nodes.
        delays: the grid samples (nodes, receivers) from each node's mean P arrival to each of its arrivals.
        patch_amplitude: the amplitude (nodes, patches, 6) of each component of the tensor.
        resolution_s3_m3: the root of the determinant of `moveout_covariance_s2_m2`, in the middle of the volume.
    """

    def __init__(self, site: Site, tables: Tables, receivers: np.ndarray) -> None:
        self.site = site.subset(receivers)
        self.receivers = receivers
        self.tables = tables.subset(receivers)
        self.grid_hz = band.grid_rate_hz(site.settings.signal.band_hz)
        position_m = self.tables.receivers.position_m

        patches = split_into_patches(position_m, min(STACK.patches, len(receivers)))
        self.members = np.full((len(patches), max(map(len, patches))), len(receivers))
        self.patch_of = np.empty(len(receivers), int)
        for index, patch in enumerate(patches):
            self.members[index, : len(patch)] = patch
            self.patch_of[patch] = index

        rays = trace_p(self.tables, site.volume_m.mean(axis=0)[None])
        covariance_s2_m2 = moveout_covariance_s2_m2(rays.gradient_s_m[0], orthonormal(rays.amplitude[0]))
        self.resolution_s3_m3 = float(np.sqrt(max(np.linalg.det(covariance_s2_m2), 0)))
        self.band_hz, counts = self._affordable_grid(np.sqrt(np.diag(covariance_s2_m2)))
        self.period = self.grid_hz / (MAIN_FREQUENCY * self.band_hz[1])
        self.cell_m = np.ptp(site.volume_m, axis=0) / counts
        self.nodes_m = site.volume_m[0] + (_body_centred(counts) + 1 / 4) * self.cell_m

        batches_m = np.array_split(self.nodes_m, len(self.nodes_m) * len(receivers) // _LOOKUPS_AT_ONCE + 1)
        self.delays = np.vstack([self.delays_from(batch_m) for batch_m in batches_m if len(batch_m)])
        self.earliest = int(self.delays.min())
        self.latest = int(self.delays.max())
        self.moveout_spread = int(np.ptp(self.delays, axis=0).max())  # the most by which two nodes' delays differ
        middles = np.array([patch[_nearest_to_middle(position_m[patch])] for patch in patches])
        self.patch_amplitude = trace_p(self.tables.subset(middles), self.nodes_m).amplitude

    def _affordable_grid(self, moveout_s_m: np.ndarray) -> tuple[tuple[float, float], np.ndarray]:
        """The band, and the cells (3,) along each axis.

        Args:
            moveout_s_m: the RMS change of the moveout (3,) as a source moves along each axis.
        """
        low_hz, corner_hz = self.site.settings.signal.band_hz
        across_volume_s = np.ptp(self.site.volume_m, axis=0) * moveout_s_m
        per_node = (self.members.size + 2 * COMPONENTS * len(self.members)) * self.grid_hz / SCAN_STEP
        while True:
            phase_rad = 2 * np.pi * MAIN_FREQUENCY * corner_hz * across_volume_s
            counts = np.maximum(np.ceil(phase_rad / STACK.cell_rad), 1).astype(int)
            if 2 * counts.prod() * per_node <= STACK.max_operations_per_s:
                return (min(low_hz, corner_hz / _LOWEST_CORNER), corner_hz), counts
            corner_hz *= _BAND_STEP

    def delays_from(self, nodes_m: np.ndarray) -> np.ndarray:
        """As `delays`, for any points."""
        arrivals = self.tables.times(nodes_m)[:, P] * self.grid_hz
        return np.rint(arrivals - arrivals.mean(axis=1, keepdims=True)).astype(np.int32)


def _body_centred(counts: np.ndarray) -> np.ndarray:
    """The corners and the centres (points, 3) of so many (3,) unit cells. No lattice covers space with fewer points."""
    corners = np.indices(counts.tolist()).reshape(3, -1).T
    return np.stack([corners, corners + 1 / 2], axis=1).reshape(-1, 3)


def _nearest_to_middle(position_m: np.ndarray) -> int:
    return int(np.linalg.norm(position_m - position_m.mean(axis=0), axis=1).argmin())
