"""A bundle's SeisFormer and MD-Nets, loaded and checked."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from edge.cache import default_cache
from edge.cpu import spare_cores
from edge.inference.backend import Graph, OnnxGraph, Shapes, candidates, is_int8_faster
from edge.inference.bundle import MEMBERS, PASSES, SCANNER, Bundle
from edge.inference.classifier import Classifier, load_classifier
from edge.inference.executor import Executor
from edge.inference.tensorrt.graph import EngineSource, TensorRtGraph
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
SCAN_LENGTH = 1024  # network samples in one call of SeisFormer
SCAN_TAIL = 640  # those at the end of that window, whose probabilities are kept; the rest is their context
SCAN_BATCH = 16  # the most receivers in one call
GATHER_LENGTHS = (200, 400)  # network samples in one call of an MD-Net, unless the bundle says otherwise
PASS_BATCH = 2  # the most Monte Carlo passes in one call
_TOLERANCE = {"cpu": 0.002, "cuda": 0.02, "tensorrt": 0.06}  # in probability, against the bundle's known outputs
_INT8_TOLERANCE = 0.15  # likewise, for a graph in 8-bit integers
_NETWORKS = (SCANNER, *MEMBERS)
_Arrays = dict[str, np.ndarray]  # a network's known inputs "in.NAME", its known outputs "out.NAME", and "masks"


@dataclass(frozen=True)
class Pickers:
    """The networks that the pipeline runs."""

    version: str  # of the bundle
    backend: str
    scanner: Graph  # SeisFormer
    members: tuple[Graph, ...]  # the MD-Nets of the ensemble
    masks: tuple[np.ndarray, ...]  # each member's dropout masks, (passes, channels)
    errors: dict[str, float]  # the calibrated error model
    classifier: Classifier
    fallbacks: tuple[str, ...] = ()  # why better back ends are not in use
    known: tuple[_Arrays, ...] = ()  # of the scanner and of each member
    executor: Executor = field(default_factory=Executor)  # runs the calls of these graphs
    gather_lengths: tuple[int, ...] = GATHER_LENGTHS  # those that all members have learnt, shortest first

    def check(self) -> None:
        """Run every network on its known inputs.

        Raises:
            ModelError: unless they all still give their known outputs.
        """
        graphs = (self.scanner, *self.members)
        for name, graph, arrays in zip(_NETWORKS, graphs, self.known, strict=False):
            tolerance = _INT8_TOLERANCE if graph.int8 else _TOLERANCE[self.backend]
            _check(graph, arrays, tolerance, f"{name}: on back end {self.backend}")


def load_pickers(
    bundle: Bundle,
    backend: str = "auto",
    receivers: int = 64,
    cache: Path | None = None,
    failed: Mapping[str, str] | None = None,
) -> Pickers:
    """A bundle's networks, each checked against its known outputs.

    Args:
        bundle: holds them.
        backend: one of `BACKENDS`. With "auto", each that fails gives way to the next, with a warning.
        receivers: the most for which TensorRT's engines are built.
        cache: the folder under which the engines are kept; the user's by default.
        failed: the back ends that have broken down in this process, and why.

    Raises:
        ModelError: if the back end is unavailable, or gives wrong outputs.
    """
    cache = cache or default_cache()
    *preferred, last = candidates(backend)
    fallbacks: list[str] = []
    for name in preferred:
        try:
            if failed and name in failed:
                raise ModelError(failed[name])
            return _load(bundle, name, receivers, cache, fallbacks)
        except ModelError as error:
            fallbacks.append(f"falling back from {name}: {error}")
            log.warning("%s", fallbacks[-1])
    return _load(bundle, last, receivers, cache, fallbacks)


def checked_graph(bundle: Bundle, name: str, backend: str, receivers: int, cache: Path) -> Graph:
    """One network of a bundle. The CPU takes its 8-bit graph, if there is one that is quick and right here.

    Args:
        bundle: holds it.
        name: the network's.
        backend: "cpu", "cuda" or "tensorrt".
        receivers: the most for which a TensorRT engine is built.
        cache: the folder under which that engine is kept.

    Raises:
        ModelError: unless it gives the bundle's known outputs on this back end.
    """
    entry = bundle.network(name)
    arrays = bundle.arrays(name)
    graph: Graph
    if backend == "cpu" and entry.int8_graph and is_int8_faster():
        path = bundle.folder / entry.int8_graph
        try:
            graph = OnnxGraph(path, backend, int8=True)
            _check(graph, arrays, _INT8_TOLERANCE, f"{path}: on this processor")
            return graph
        except ModelError as error:
            log.info("%s; the graph in single precision takes its place", error)

    if backend == "tensorrt":
        path = bundle.folder / entry.graph
        lengths = entry.settings.get("lengths", GATHER_LENGTHS)
        shapes = _shapes(_known_inputs(arrays), receivers, lengths)
        graph = TensorRtGraph(EngineSource.of_network(bundle, name), shapes, cache)
    else:
        path = bundle.folder / (entry.tail_graph or entry.graph)
        graph = OnnxGraph(path, backend, arena=name == SCANNER)
    _check(graph, arrays, _TOLERANCE[backend], f"{path}: on back end {backend}")
    return graph


def _load(bundle: Bundle, backend: str, receivers: int, cache: Path, fallbacks: Sequence[str]) -> Pickers:
    load_graph = partial(checked_graph, bundle, backend=backend, receivers=receivers, cache=cache)
    if backend == "cpu":
        with ThreadPoolExecutor(1 + spare_cores()) as pool:
            scanner, *members = pool.map(load_graph, _NETWORKS)
    else:  # a GPU's engines are built one by one, on the thread that will use them
        scanner, *members = map(load_graph, _NETWORKS)

    known = tuple(map(bundle.arrays, _NETWORKS))
    masks = tuple(np.ascontiguousarray(arrays.get("masks", ()), np.float32) for arrays in known[1:])
    if any(len(member_masks) != PASSES for member_masks in masks):
        raise ModelError(f"{bundle.folder}: each MD-Net needs {PASSES} masks")
    for member, member_masks in zip(members, masks, strict=True):
        member.pin(member_masks)
    return Pickers(
        version=bundle.manifest.version,
        backend=backend,
        scanner=scanner,
        members=tuple(members),
        masks=masks,
        errors=bundle.manifest.errors,
        classifier=load_classifier(bundle),
        fallbacks=tuple(fallbacks),
        known=known,
        gather_lengths=_gather_lengths(bundle),
    )


def _gather_lengths(bundle: Bundle) -> tuple[int, ...]:
    learnt = [set(bundle.network(name).settings.get("lengths", GATHER_LENGTHS)) for name in MEMBERS]
    return tuple(sorted(set.intersection(*learnt)))


def _shapes(known_inputs: _Arrays, receivers: int, lengths: Sequence[int] = GATHER_LENGTHS) -> Shapes:
    """The least, the usual and the largest shape of each input of a network."""
    if "traces" in known_inputs:  # SeisFormer
        return {"traces": tuple((count, 3, SCAN_LENGTH) for count in (1, SCAN_BATCH, SCAN_BATCH))}
    if "masks" not in known_inputs:  # a neural locator, whose input never changes
        return {name: (array.shape,) * 3 for name, array in known_inputs.items()}
    most_receivers = max(receivers, known_inputs["gather"].shape[2])
    mask_width = known_inputs["masks"].shape[1]
    return {
        "gather": ((1, 3, 1, lengths[0]), (1, 3, receivers, lengths[0]), (1, 3, most_receivers, lengths[-1])),
        "masks": ((1, mask_width), (PASS_BATCH, mask_width), (PASS_BATCH, mask_width)),
    }


def _known_inputs(arrays: _Arrays) -> _Arrays:
    return {key.removeprefix("in."): value for key, value in arrays.items() if key.startswith("in.")}


def _check(graph: Graph, arrays: _Arrays, tolerance: float, where: str) -> None:
    """Raises ModelError, whose message begins with `where`, unless a graph gives its known outputs."""
    output = graph.run(_known_inputs(arrays))
    expected = arrays.get("out.probability", np.zeros(0))
    if "in.traces" in arrays and output.shape[-1] == SCAN_TAIL:
        expected = expected[..., -SCAN_TAIL:]
    is_right = output.shape == expected.shape and np.abs(output - expected).max() < tolerance
    if not is_right:
        raise ModelError(f"{where} it does not give the bundle's known outputs")
