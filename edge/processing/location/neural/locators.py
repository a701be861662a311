"""A bundle's neural locators, loaded for a site."""

import logging
from pathlib import Path

import numpy as np

from edge.cache import default_cache
from edge.catalogue.records import Estimate
from edge.inference.backend import Graph
from edge.inference.bundle import Bundle
from edge.inference.pickers import checked_graph
from edge.processing.location.estimates import GRID, NeuralEstimate, NeuralLocators, PointMisfit
from edge.processing.location.neural.mlreal import adapt
from edge.processing.location.neural.outputs import LOCATORS, THRESHOLDS, Space
from edge.processing.location.neural.view import View
from edge.processing.waveforms.traces import Traces
from edge.site.site import Site
from edge.site.tables import Tables
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")


def network_input(name: str, view: View, motion: np.ndarray, other_power: np.ndarray | None) -> np.ndarray:
    """A network's input (windows, channels, rows, columns).

    Args:
        name: the network's. The transformer's windows first go through MLReal.
        view: its receivers and window.
        motion: (windows, receivers, 3, samples), from `View.cut`.
        other_power: for MLReal, as `adapt` takes it.
    """
    if name == "detr":
        motion = adapt(view, motion, other_power)
    return view.features(motion)


class WaveformLocator:
    """One network, as a `NeuralLocator`.

    Args:
        name: one of `LOCATORS`.
        view: the receivers and the window that it was trained on.
        site: must fit the view.
        graph: runs the network.
        arrays: from the bundle: its errors `sigma_m` (2, 3) with one phase and with both, and for the transformer
            perhaps `synthetic_power`, the mean spectrum of the synthetics.
    """

    def __init__(self, name: str, view: View, site: Site, graph: Graph, arrays: dict[str, np.ndarray]) -> None:
        self.name = name
        self._view = view
        self._rows = view.rows(site)
        self._space = Space(view, name)
        self._graph = graph
        self._sigma_m = arrays["sigma_m"]
        self._synthetic_power = arrays.get("synthetic_power")

    def locate(
        self, traces: Traces, s_samples: np.ndarray, has_both_phases: bool, misfit: PointMisfit
    ) -> NeuralEstimate:
        """See `NeuralLocator.locate`."""
        anchor = int(self._view.anchor(s_samples[self._rows]))
        motion = self._view.cut(traces, self._rows, anchor)
        gather = network_input(self.name, self._view, motion[None], self._synthetic_power)
        output = self._graph.run({"gather": gather})[0]
        scaled_positions, source_confidences = self._space.read(np.nan_to_num(output))

        points_by_source_m = [self._space.points_m(scaled) for scaled in scaled_positions]
        points_m = np.vstack(points_by_source_m)
        confidences = np.repeat(source_confidences, [len(points) for points in points_by_source_m])
        best = int(misfit(points_m).argmin()) if len(points_m) > 1 else 0

        confidence = float(confidences[best])
        estimate = Estimate(self.name, tuple(points_m[best].tolist()), confidence)
        sigma_m = self._sigma_m[int(has_both_phases)]
        return NeuralEstimate(estimate, np.diag(sigma_m**2), is_confident=confidence >= THRESHOLDS[self.name])


def _check_choice(bundle: Bundle, chosen: str) -> None:
    """Raises ModelError unless `chosen` is the grid search or one of the bundle's locators."""
    known = (GRID, *LOCATORS)
    if chosen not in known:
        raise ModelError(f"no locator is called {chosen!r}; choose from {', '.join(known)}")
    if chosen != GRID and chosen not in bundle.manifest.networks:
        raise ModelError(
            f"{bundle.folder}: it has no {chosen}; run `fracbox train {chosen} --site SITE --out DIR`, then give"
            " --models DIR"
        )


def _read_view(bundle: Bundle, name: str, arrays: dict[str, np.ndarray]) -> View:
    """Raises ModelError if a locator's arrays lack any that it needs."""
    try:
        view = View.from_arrays(arrays)
    except KeyError as error:
        raise ModelError(f"{bundle.folder}: its {name} has no {error}; train it again") from error
    if "sigma_m" not in arrays:
        raise ModelError(f"{bundle.folder}: its {name} has no 'sigma_m'; train it again")
    return view


def load_neural_locators(
    bundle: Bundle, site: Site, tables: Tables, backend: str, chosen: str = GRID, cache: Path | None = None
) -> NeuralLocators:
    """The bundle's locators that were trained for a site's geometry. Any other is left out with a warning.

    Args:
        bundle: holds the networks.
        site: where they are to run.
        tables: the site's traveltimes.
        backend: runs the networks.
        chosen: the locator whose position is published.
        cache: the folder for compiled networks; None for the user's own.

    Raises:
        ModelError: if `chosen` is missing or is for another geometry, or if a locator is damaged.
    """
    _check_choice(bundle, chosen)
    members = []
    for name in LOCATORS:
        if name not in bundle.manifest.networks:
            continue
        arrays = bundle.arrays(name)
        view = _read_view(bundle, name, arrays)
        if difference := view.difference_from(site, tables):
            reason = (
                f"{bundle.folder}: its {name} was trained for another geometry than {site.path}: {difference};"
                f" run `fracbox train {name} --site SITE`"
            )
            if name == chosen:
                raise ModelError(reason)
            log.warning("%s. It is left out.", reason)
            continue
        graph = checked_graph(bundle, name, backend, 0, cache or default_cache())
        members.append(WaveformLocator(name, view, site, graph, arrays))
    return NeuralLocators(tuple(members), chosen)
