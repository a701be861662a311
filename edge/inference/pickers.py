"""A bundle's SeisFormer and MD-Nets, loaded and checked."""

import logging
from dataclasses import dataclass

import numpy as np

from edge.inference.backend import Graph, OnnxGraph, candidates
from edge.inference.bundle import MEMBERS, SCANNER, Bundle
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
_TOLERANCE = 0.02  # in probability, against the bundle's known outputs


@dataclass(frozen=True)
class Pickers:
    """The networks that the pipeline runs."""

    version: str
    backend: str
    scanner: Graph
    members: tuple[Graph, ...]
    masks: tuple[np.ndarray, ...]  # per member, (passes, channels)
    errors: dict[str, float]

    def __deepcopy__(self, memo: object) -> "Pickers":
        return self


def _checked(bundle: Bundle, name: str, backend: str) -> Graph:
    path, arrays = bundle.folder / bundle.network(name).graph, bundle.arrays(name)
    graph = OnnxGraph(path, backend)
    answer = graph.run({key.removeprefix("in."): value for key, value in arrays.items() if key.startswith("in.")})
    if (
        answer.shape != arrays["out.probability"].shape
        or not np.abs(answer - arrays["out.probability"]).max() < _TOLERANCE
    ):
        raise ModelError(f"{path}: on back end {backend} it does not give the bundle's known outputs")
    return graph


def load_pickers(bundle: Bundle, backend: str = "auto") -> Pickers:
    """Raises ModelError if the back end is unavailable or gives wrong answers. `auto` falls back, and says so."""
    *preferred, fallback = candidates(backend)

    def load(name: str) -> Pickers:
        scanner, *members = (_checked(bundle, network, name) for network in (SCANNER, *MEMBERS))
        masks = tuple(bundle.arrays(member)["masks"] for member in MEMBERS)
        return Pickers(bundle.manifest.version, name, scanner, tuple(members), masks, bundle.manifest.errors)

    for name in preferred:
        try:
            return load(name)
        except ModelError as error:
            log.warning("falling back from %s: %s", name, error)
    return load(fallback)
