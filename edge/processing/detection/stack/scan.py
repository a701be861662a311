"""The coarse scan: the energy that the best moment tensor explains, at each node and time.

The traces of each patch are delayed and summed. The sums are then projected onto the six patterns that a tensor can
give across the patches, so that the opposite polarities of a shear source add up.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.inference.stack_graph import StackGraph
from edge.kernels import calls
from edge.processing.detection.stack.geometry import SCAN_STEP, StackGeometry
from edge.processing.detection.stack.radiation import orthonormal
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.site.boxes import OCTANTS

BLOCK_TIMES = BLOCK // SCAN_STEP  # that are scanned for each block
# In cells: a node, and the points halfway to its 14 neighbours.
_AROUND_NODE = np.vstack([np.zeros(3), OCTANTS, np.eye(3) / 2, -np.eye(3) / 2])
_VALUES_AT_ONCE = 1 << 20  # that the numpy form gathers


class Peak(NamedTuple):
    """A point from which to refine."""

    energy: float
    mean_arrival: int  # a position in the traces
    position_m: np.ndarray


def stack_energy(traces: np.ndarray, starts: np.ndarray, projection: np.ndarray, count: int) -> np.ndarray:
    """Each node's energy (nodes, count).

    Args:
        traces: laid end to end.
        starts: where each node's first time lies in them (nodes, patches, size), for each trace of each patch.
        projection: from the patches' sums to the six patterns (nodes, patches, 6).
        count: the consecutive times.
    """
    if kernels := calls.compiled():
        return kernels.stack_energy(traces, starts, projection, count)
    windows = sliding_window_view(traces, count)
    batch = max(_VALUES_AT_ONCE // (starts[0].size * count), 1)
    energy = np.empty((len(starts), count), np.float32)
    for first in range(0, len(starts), batch):
        nodes = slice(first, first + batch)
        sums = windows[starts[nodes]].sum(axis=2)
        energy[nodes] = np.square(projection[nodes].swapaxes(1, 2) @ sums).sum(axis=1)
    return energy


class ScanLayout:
    """Where each node's arrivals lie in the traces, once those are laid end to end. It never changes.

    Each trace is split into its even and its odd samples, so that a scan of every second time still has its delays to
    the nearest sample. A trace of zeros follows the last, for the patches that are not full.
    """

    def __init__(self, geometry: StackGeometry) -> None:
        self._geometry = geometry
        row = BLOCK_TIMES + (geometry.latest - geometry.earliest) // SCAN_STEP + 1
        self.shape = (len(geometry.receivers) + 1, SCAN_STEP, row)
        self.starts = self.starts_of(geometry.delays)

    def starts_of(self, delays: np.ndarray) -> np.ndarray:
        """Where the first time lies (nodes, patches, size), for some nodes' delays (nodes, receivers)."""
        geometry = self._geometry
        traces, _, row = self.shape
        from_earliest = np.clip(delays, geometry.earliest, geometry.latest) - geometry.earliest
        in_trace = from_earliest % SCAN_STEP * row + from_earliest // SCAN_STEP
        starts = np.pad(in_trace, [(0, 0), (0, 1)]) + np.arange(traces, dtype=np.int32) * (SCAN_STEP * row)
        return np.ascontiguousarray(starts[:, geometry.members], np.int32)


class CoarseScan:
    """Scans the matched traces of one stream.

    Args:
        geometry: the patches and the nodes.
        layout: of that geometry.
        graph: does the sums on a GPU; None for the CPU.
    """

    def __init__(self, geometry: StackGeometry, layout: ScanLayout, graph: StackGraph | None) -> None:
        self._geometry = geometry
        self._layout = layout
        self._graph = graph
        self._patch_weight: np.ndarray = np.zeros(len(geometry.members))  # for which the projection was made
        self._projection = np.zeros(geometry.patch_amplitude.shape, np.float32)
        self._gain = np.zeros(len(geometry.receivers), np.float32)

    def weigh(self, traces: MatchedTraces, is_due: bool) -> None:
        """Take the traces' present weights. The patches' are renewed when due, or if one has died or woken."""
        geometry = self._geometry
        amplitude_weight = traces.amplitude_weight
        patch_weight = np.bincount(geometry.patch_of, np.square(amplitude_weight))
        is_alive = patch_weight > 0
        if is_due or (is_alive != (self._patch_weight > 0)).any():
            self._patch_weight = patch_weight
            design = geometry.patch_amplitude * np.sqrt(patch_weight)[:, None]
            self._projection = np.ascontiguousarray(orthonormal(design), np.float32)
        patch_rms = np.sqrt(np.where(is_alive, patch_weight, 1))
        self._gain = (amplitude_weight / patch_rms[geometry.patch_of]).astype(np.float32)

    def run(self, traces: MatchedTraces, first: int, count: int) -> np.ndarray:
        """The energy (nodes, count) for mean arrivals at every `SCAN_STEP` from a position: `BLOCK_TIMES` at most."""
        scan = self._graph.energy if self._graph else stack_energy
        return scan(self._laid_out(traces, first, count), self._layout.starts, self._projection, count)

    def peaks(self, traces: MatchedTraces, first: int, scanned: np.ndarray) -> list[Peak]:
        """The best points of a short span of time, strongest first, on a grid and at times twice as fine.

        A source between the nodes loses over half of its energy, and may then fall behind its own side lobes. So all
        the best nodes, anywhere in the volume, are looked at more closely.

        Args:
            traces: hold the span.
            first: the position of its first mean arrival.
            scanned: what `run` gives for it.
        """
        geometry = self._geometry
        count = scanned.shape[1]
        node_energy = np.maximum(scanned, self.run(traces, first + 1, count)).max(axis=1)
        nodes = np.argsort(-node_energy, kind="stable")[: STACK.refined_nodes]
        points_m = (geometry.nodes_m[nodes, None] + _AROUND_NODE * geometry.cell_m).reshape(-1, 3)
        starts = self._layout.starts_of(geometry.delays_from(points_m))
        projection = np.repeat(self._projection[nodes], len(_AROUND_NODE), axis=0)
        by_parity = [
            stack_energy(self._laid_out(traces, start, count), starts, projection, count)
            for start in range(first, first + SCAN_STEP)
        ]
        energy = np.stack(by_parity, axis=-1).reshape(len(points_m), -1)
        highest = energy.max(axis=1)
        best = np.argsort(-highest, kind="stable")[: STACK.refined_nodes]
        return [Peak(float(highest[point]), first + int(energy[point].argmax()), points_m[point]) for point in best]

    def _laid_out(self, traces: MatchedTraces, first: int, count: int) -> np.ndarray:
        geometry = self._geometry
        last = first + SCAN_STEP * (count - 1)
        weighted = traces.levelled(first + geometry.earliest, last + geometry.latest + 1) * self._gain[:, None]
        laid_out = np.zeros(self._layout.shape, np.float32)
        for parity in range(SCAN_STEP):
            samples = weighted[:, parity::SCAN_STEP]
            laid_out[:-1, parity, : samples.shape[1]] = samples
        return laid_out.reshape(-1)
