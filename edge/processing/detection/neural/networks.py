"""A bundle's neural detector, loaded for a site."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge.cache import default_cache
from edge.catalogue.records import BY_STACK
from edge.inference.backend import Graph
from edge.inference.bundle import Bundle
from edge.inference.pickers import checked_graph
from edge.processing.detection.neural.beams import Beamformer
from edge.processing.detection.neural.outputs import Candidate, read_candidates
from edge.processing.detection.neural.view import ArrayView
from edge.processing.detection.stack.setup import StackSetup
from edge.site.site import Site
from edge.site.stacking import FEWEST_STACKED
from firmware_bridge.errors import ModelError

DETECTORS = ("qnet", "detr")


def stored_name(name: str) -> str:
    """That of one of `DETECTORS` in a bundle, which may also hold the same network as a locator."""
    return f"{name}-detector"


def not_stacked(site: Site) -> ModelError:
    """The error for a site that can have no neural detector."""
    return ModelError(
        f"{site.path}: a neural detector needs a stacked site: {FEWEST_STACKED} or more receivers at the surface, or"
        " [stack] enabled = true"
    )


@dataclass(frozen=True)
class NeuralDetector:
    """One network on one site's stacked receivers. It never changes."""

    name: str  # one of `DETECTORS`
    view: ArrayView
    beamformer: Beamformer
    graph: Graph
    threshold: float  # the confidence that an event must exceed
    covariance_m2: np.ndarray  # of its positions, as measured on held-out windows

    def candidates(self, beams: np.ndarray) -> list[Candidate]:
        """The events in one window (patches, foci, samples), the most confident first."""
        output = self.graph.run({"gather": self.view.features(beams[None])})[0]
        return read_candidates(self.name, self.view, np.nan_to_num(output), self.threshold)


def stored_view(bundle: Bundle, name: str, stack: StackSetup) -> ArrayView:
    """The view of one of a bundle's detectors.

    Args:
        bundle: holds it.
        name: one of `DETECTORS`.
        stack: the site's.

    Raises:
        ModelError: if the bundle has no such detector, or it is damaged, or it is for another geometry.
    """
    fix = f"run `fracbox train {name} --detector --site SITE --out DIR`, then give --models DIR"
    if stored_name(name) not in bundle.manifest.networks:
        raise ModelError(f"{bundle.folder}: it has no {name} detector; {fix}")
    arrays = bundle.arrays(stored_name(name))
    try:
        view = ArrayView.from_arrays(arrays)
    except KeyError as error:
        raise ModelError(f"{bundle.folder}: its {name} detector has no {error}; {fix}") from error
    if missing := {"threshold", "sigma_m"} - set(arrays):
        raise ModelError(f"{bundle.folder}: its {name} detector has no {min(missing)!r}; {fix}")
    if difference := view.difference_from_stack(stack):
        raise ModelError(
            f"{bundle.folder}: its {name} detector was trained for another geometry than {stack.site.path}:"
            f" {difference}; {fix}"
        )
    return view


@dataclass(frozen=True)
class DetectorChoice:
    """What is to scan a surface array."""

    name: str  # the stack, or one of `DETECTORS`
    bundle: Bundle
    cache: Path | None = None  # the folder for compiled networks; None for the user's own

    def load(self, site: Site, stack: StackSetup | None, backend: str) -> NeuralDetector | None:
        """The network, or None for the stack's own scan.

        Args:
            site: where it is to run.
            stack: the site's, if it has one.
            backend: runs the network.

        Raises:
            ModelError: if the name is unknown, if the site is not stacked, or as `stored_view` does.
        """
        if self.name == BY_STACK:
            return None
        if self.name not in DETECTORS:
            raise ModelError(f"no detector is called {self.name!r}; choose from {', '.join((BY_STACK, *DETECTORS))}")
        if stack is None:
            raise not_stacked(site)
        view = stored_view(self.bundle, self.name, stack)
        arrays = self.bundle.arrays(stored_name(self.name))
        return NeuralDetector(
            name=self.name,
            view=view,
            beamformer=Beamformer(view, stack.geometry.tables, stack.geometry.grid_hz),
            graph=checked_graph(self.bundle, stored_name(self.name), backend, 0, self.cache or default_cache()),
            threshold=float(arrays["threshold"]),
            covariance_m2=np.diag(np.square(arrays["sigma_m"])),
        )
