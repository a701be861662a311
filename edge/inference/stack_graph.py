"""The stack's coarse scan as an ONNX graph, for the GPU back ends.

The graph gathers each node's windows, sums them by patch, and multiplies by the projections. It has no weights.
"""

import math
from pathlib import Path

import numpy as np

from edge.cache import default_cache
from edge.inference.backend import Graph, OnnxGraph, Shapes
from edge.inference.bundle import file_hash
from edge.inference.tensorrt.graph import EngineSource, TensorRtGraph
from firmware_bridge.errors import ModelError

STACK_GRAPH = Path(__file__).parents[1] / "models" / "stack.onnx"
_OUTPUT = "energy"
_COMPONENTS = 6
_VALUES_AT_ONCE = 1 << 24  # that one call gathers, which takes 200 MB with their indices
_MOST_SAMPLES = 1 << 24  # of all traces together; single precision counts so far exactly
_CHECKED_NODES = 8
_TOLERANCE = 0.01  # of the energy; a GPU may multiply with ten bits


def input_shapes(samples: int, patch_shape: tuple[int, int], most_times: int) -> Shapes:
    """Those of one call of the graph. The arguments are as for `StackGraph`."""
    batch = max(_VALUES_AT_ONCE // (math.prod(patch_shape) * most_times), 1)
    nodes = (1, batch, batch)
    return {
        "traces": ((samples,),) * 3,
        "starts": tuple((count, *patch_shape) for count in nodes),
        "projection": tuple((count, patch_shape[0], _COMPONENTS) for count in nodes),
        "times": ((1,), (most_times,), (most_times,)),
    }


class StackGraph:
    """It is checked against numpy when it is loaded.

    Args:
        backend: "cuda" or "tensorrt"; or "cpu", where the compiled loop is faster.
        samples: of all traces together.
        patch_shape: the patches, and the traces in each.
        most_times: in one call.

    Raises:
        ModelError: if the back end cannot run it, or gives wrong sums.
    """

    def __init__(self, backend: str, samples: int, patch_shape: tuple[int, int], most_times: int) -> None:
        if samples > _MOST_SAMPLES:
            raise ModelError(f"back end {backend}: the stack's traces are too long for it")
        shapes = input_shapes(samples, patch_shape, most_times)
        self._batch = shapes["starts"][-1][0]
        self._graph: Graph
        if backend == "tensorrt":
            source = EngineSource("stack", STACK_GRAPH, (file_hash(STACK_GRAPH),), _OUTPUT, is_half=False)
            self._graph = TensorRtGraph(source, shapes, default_cache())
        else:
            self._graph = OnnxGraph(STACK_GRAPH, backend, arena=True, output=_OUTPUT)
        self._check(backend, samples, patch_shape)

    def energy(self, traces: np.ndarray, starts: np.ndarray, projection: np.ndarray, count: int) -> np.ndarray:
        """As `stack_energy` in `edge.processing.detection.stack.scan`. Raises ModelError if it cannot be run."""
        shared = {"traces": traces, "times": np.arange(count, dtype=np.float32)}
        batches = (slice(first, first + self._batch) for first in range(0, len(starts), self._batch))
        inputs = ({"starts": starts[nodes].astype(np.float32), "projection": projection[nodes]} for nodes in batches)
        return np.vstack([self._graph.run(shared | of_batch) for of_batch in inputs])

    def _check(self, backend: str, samples: int, patch_shape: tuple[int, int]) -> None:
        rng = np.random.default_rng(0)
        traces = rng.standard_normal(samples, np.float32)
        starts = rng.integers(samples, size=(_CHECKED_NODES, *patch_shape))
        projection = rng.standard_normal((_CHECKED_NODES, patch_shape[0], _COMPONENTS), np.float32)
        expected = np.square(traces[starts].sum(axis=2)[:, None] @ projection).sum(axis=2)
        if not np.allclose(self.energy(traces, starts, projection, 1), expected, rtol=_TOLERANCE):
            raise ModelError(f"{STACK_GRAPH}: on back end {backend} it gives wrong sums")
