"""A bundle's SeisFormer and MD-Nets, loaded and checked."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from edge.cache import default_cache
from edge.cpu import spare_cores
from edge.inference.backend import Graph, OnnxGraph, Shapes, candidates, int8_pays
from edge.inference.bundle import MEMBERS, PASSES, SCANNER, Bundle
from edge.inference.classifier import Classifier, load_classifier
from edge.inference.executor import Executor
from edge.inference.tensorrt.graph import TensorRtGraph
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
SCAN_LENGTH, SCAN_BATCH = 1024, 16  # network samples, and the most receivers, in one call of SeisFormer
SCAN_TAIL = 640  # network samples at the end of that window, whose labels are kept; the rest is their context
GATHER_LENGTHS, PASS_BATCH = (200, 400), 2  # network samples and passes in one call of an MD-Net
_TOLERANCE = {"cpu": 0.002, "cuda": 0.02, "tensorrt": 0.06}  # in probability, against the bundle's known outputs
_INT8_TOLERANCE = 0.15


@dataclass(frozen=True)
class Pickers:
    """The networks that the pipeline runs."""

    version: str
    backend: str
    scanner: Graph
    members: tuple[Graph, ...]
    masks: tuple[np.ndarray, ...]  # per member, (passes, channels)
    errors: dict[str, float]
    classifier: Classifier
    fallbacks: tuple[str, ...] = ()  # why better back ends are not in use
    known: tuple[dict[str, np.ndarray], ...] = ()  # the arrays of the scanner and of each member
    executor: Executor = field(default_factory=Executor)  # runs the calls of these graphs
    gather_lengths: tuple[int, ...] = GATHER_LENGTHS  # those that all members have learnt, shortest first

    def check(self) -> None:
        """Raises ModelError unless every network still gives its known outputs."""
        for name, graph, arrays in zip((SCANNER, *MEMBERS), (self.scanner, *self.members), self.known, strict=False):
            tolerance = _INT8_TOLERANCE if graph.int8 else _TOLERANCE[self.backend]
            _check(graph, arrays, tolerance, f"{name}: on back end {self.backend}")


def _gather_lengths(bundle: Bundle) -> tuple[int, ...]:
    learnt = [set(bundle.network(name).settings.get("lengths", GATHER_LENGTHS)) for name in MEMBERS]
    return tuple(sorted(set.intersection(*learnt)))


def _shapes(known: dict[str, np.ndarray], receivers: int, lengths: Sequence[int] = GATHER_LENGTHS) -> Shapes:
    """The least, the usual and the largest shape of each input."""
    if "traces" in known:
        return {"traces": tuple((count, 3, SCAN_LENGTH) for count in (1, SCAN_BATCH, SCAN_BATCH))}
    if "masks" not in known:  # a waveform locator, whose input never changes
        return {name: (array.shape,) * 3 for name, array in known.items()}
    counts = 1, receivers, max(receivers, known["gather"].shape[2])
    samples = lengths[0], lengths[0], lengths[-1]
    return {
        "gather": tuple((1, 3, count, length) for count, length in zip(counts, samples, strict=True)),
        "masks": tuple((passes, known["masks"].shape[1]) for passes in (1, PASS_BATCH, PASS_BATCH)),
    }


def _check(graph: Graph, arrays: dict[str, np.ndarray], tolerance: float, where: str) -> None:
    answer, expected = graph.run(_known_inputs(arrays)), arrays.get("out.probability", np.zeros(0))
    if "in.traces" in arrays and answer.shape[-1] == SCAN_TAIL:
        expected = expected[..., -SCAN_TAIL:]
    if answer.shape != expected.shape or not np.abs(answer - expected).max() < tolerance:
        raise ModelError(f"{where} it does not give the bundle's known outputs")


def _known_inputs(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key.removeprefix("in."): value for key, value in arrays.items() if key.startswith("in.")}


def checked_graph(bundle: Bundle, name: str, backend: str, receivers: int, cache: Path) -> Graph:
    """Raises ModelError unless the network gives the bundle's known outputs on this back end.

    The CPU takes the graph in whole numbers, if there is one, and if it is quick and right on this processor.
    """
    entry, arrays = bundle.network(name), bundle.arrays(name)
    if backend == "cpu" and entry.int8_graph and int8_pays():
        path = bundle.folder / entry.int8_graph
        try:
            _check(whole := OnnxGraph(path, backend, int8=True), arrays, _INT8_TOLERANCE, f"{path}: on this processor")
            return whole
        except ModelError as error:
            log.info("%s; the graph in single precision takes its place", error)
    path = bundle.folder / entry.graph
    graph: Graph
    if backend == "tensorrt":
        shapes = _shapes(_known_inputs(arrays), receivers, entry.settings.get("lengths", GATHER_LENGTHS))
        graph = TensorRtGraph(bundle, name, shapes, cache)
    else:
        path = bundle.folder / (entry.tail_graph or entry.graph)
        graph = OnnxGraph(path, backend, arena=name == SCANNER)
    _check(graph, arrays, _TOLERANCE[backend], f"{path}: on back end {backend}")
    return graph


def _load(bundle: Bundle, backend: str, receivers: int, cache: Path) -> Pickers:
    load = partial(checked_graph, bundle, backend=backend, receivers=receivers, cache=cache)
    if backend == "cpu":
        with ThreadPoolExecutor(1 + spare_cores()) as pool:
            scanner, *members = pool.map(load, (SCANNER, *MEMBERS))
    else:  # a GPU's engines are built one by one, on the thread that will use them
        scanner, *members = map(load, (SCANNER, *MEMBERS))
    known = tuple(bundle.arrays(network) for network in (SCANNER, *MEMBERS))
    masks = tuple(np.ascontiguousarray(arrays.get("masks", ()), np.float32) for arrays in known[1:])
    if any(len(its) != PASSES for its in masks):
        raise ModelError(f"{bundle.folder}: each MD-Net needs {PASSES} masks")
    for graph, its in zip(members, masks, strict=True):
        graph.pin(its)
    return Pickers(
        bundle.manifest.version,
        backend,
        scanner,
        tuple(members),
        masks,
        bundle.manifest.errors,
        load_classifier(bundle),
        known=known,
        gather_lengths=_gather_lengths(bundle),
    )


def load_pickers(
    bundle: Bundle,
    backend: str = "auto",
    receivers: int = 64,
    cache: Path | None = None,
    failed: Mapping[str, str] | None = None,
) -> Pickers:
    """Raises ModelError if the back end is unavailable or gives wrong answers. `auto` falls back, and says so.

    TensorRT's engines are built for up to so many `receivers`, and kept under `cache`. `failed` gives the back
    ends that have broken down in this process, and why.
    """
    *preferred, last = candidates(backend)
    fallbacks: list[str] = []
    for name in preferred:
        try:
            if failed and name in failed:
                raise ModelError(failed[name])
            return replace(_load(bundle, name, receivers, cache or default_cache()), fallbacks=tuple(fallbacks))
        except ModelError as error:
            fallbacks.append(f"falling back from {name}: {error}")
            log.warning("%s", fallbacks[-1])
    return replace(_load(bundle, last, receivers, cache or default_cache()), fallbacks=tuple(fallbacks))
