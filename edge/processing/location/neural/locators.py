"""A bundle's waveform locators, loaded for a site, and their opinions of an event."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from edge.cache import default_cache
from edge.catalogue.records import Estimate
from edge.inference.backend import Graph
from edge.inference.bundle import Bundle
from edge.inference.pickers import checked_graph
from edge.processing.location.estimates import GRID, NeuralEstimate, NeuralLocators
from edge.processing.location.neural.mlreal import adapt
from edge.processing.location.neural.outputs import LOCATORS, THRESHOLDS, Space
from edge.processing.location.neural.view import View
from edge.processing.waveforms.traces import Traces
from edge.site.site import Site
from edge.site.tables import Tables
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")


def network_input(name: str, view: View, motion: np.ndarray, other_power: np.ndarray | None) -> np.ndarray:
    """Features of windows (windows, receivers, 3, length), after MLReal for the transformer."""
    return view.features(adapt(view, motion, other_power) if name == "detr" else motion)


class WaveformLocator:
    """One network, at a site that fits its view."""

    def __init__(self, name: str, view: View, site: Site, graph: Graph, arrays: dict[str, np.ndarray]) -> None:
        self.name, self.view, self._rows, self._space, self._graph = (
            name,
            view,
            view.rows(site),
            Space(view, name),
            graph,
        )
        self._sigma_m, self._synthetic_power = arrays["sigma_m"], arrays.get("synthetic_power")

    def locate(
        self, traces: Traces, s_samples: np.ndarray, has_both_phases: bool, misfit: Callable[[np.ndarray], np.ndarray]
    ) -> NeuralEstimate:
        """`misfit` of points only chooses among several sources in the window, and the azimuth around one well."""
        motion = self.view.cut(traces, self._rows, int(self.view.anchor(s_samples[self._rows])))
        gather = network_input(self.name, self.view, motion[None], self._synthetic_power)
        places, confidences = self._space.read(np.nan_to_num(self._graph.run({"gather": gather})[0]))
        options = [self._space.points_m(place) for place in places]
        points, confidences = np.vstack(options), np.repeat(confidences, [len(option) for option in options])
        best = int(misfit(points).argmin()) if len(points) > 1 else 0
        estimate = Estimate(self.name, tuple(points[best].tolist()), float(confidences[best]))
        return NeuralEstimate(
            estimate,
            np.diag(self._sigma_m[int(has_both_phases)] ** 2),
            bool(confidences[best] >= THRESHOLDS[self.name]),
        )


def load_neural_locators(
    bundle: Bundle, site: Site, tables: Tables, backend: str, chosen: str = GRID, cache: Path | None = None
) -> NeuralLocators:
    """Raises ModelError if `chosen` is missing or is of another geometry. Any other such is only left out."""
    if chosen not in (GRID, *LOCATORS):
        raise ModelError(f"no locator is called {chosen!r}; choose from {', '.join((GRID, *LOCATORS))}")
    if chosen != GRID and chosen not in bundle.manifest.networks:
        raise ModelError(
            f"{bundle.folder}: it has no {chosen}; run `fracbox train {chosen} --site SITE --out DIR`, then give"
            " --models DIR"
        )
    members = []
    for name in (name for name in LOCATORS if name in bundle.manifest.networks):
        try:
            view, _ = View.from_arrays(arrays := bundle.arrays(name)), arrays["sigma_m"]
        except KeyError as error:
            raise ModelError(f"{bundle.folder}: its {name} has no {error}; train it again") from error
        if difference := view.misfit(site, tables):
            reason = (
                f"{bundle.folder}: its {name} was trained for another geometry than {site.path}: {difference};"
                f" run `fracbox train {name} --site SITE`"
            )
            if name == chosen:
                raise ModelError(reason)
            log.warning("%s. It is left out.", reason)
        else:
            graph = checked_graph(bundle, name, backend, 0, cache or default_cache())
            members.append(WaveformLocator(name, view, site, graph, arrays))
    return NeuralLocators(tuple(members), chosen)
