"""Training a neural locator for one site, from a request to a whole bundle."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from calibration.traveltimes.cache import site_tables
from edge.inference.bundle import Bundle
from edge.processing.location.neural.view import View
from edge.site.site import Site
from export.bundling.graphs import load_weights
from export.bundling.writer import Trained, write_bundle
from export.locators import sizes
from export.locators.objective import NETWORKS, Objective
from export.locators.scenes import Scene, Scenes, smoothed
from export.locators.tasks import Task
from export.locators.waves import solve_site
from export.training.loader import Batch, Draw
from export.training.loop import Progress, fit
from export.training.request import Request, claim_checkpoints

_GENTLE_RATE = 1e-3
_EPOCHS = 12  # times that the weights are evaluated
_SOLVER_SHARE = 0.15  # of the budget, on top of it
_NINETY_SIGMAS = 1.645  # nine in ten of a Gaussian lie within so many standard deviations
_LEAST_SIGMA_M = 1.0
Report = Callable[[float, str], None]


def stored_view(request: Request, site: Site) -> View | None:
    """That of the base bundle's locator, if training can go on from it."""
    if request.fresh or not request.base or request.network not in request.base.manifest.networks:
        return None
    view = View.from_arrays(request.base.arrays(request.network))
    of_another_size = request.published is not None and request.published != (view.raw_shape is not None)
    return None if of_another_size or view.difference_from(site, site_tables(site)) else view


def site_scenes(request: Request, site: Site, view: View, noise: np.ndarray | None = None) -> Scenes:
    """MEL-Net and the transformer learn from smoothed velocities too, or with time grids from the wave equation."""
    rng = np.random.default_rng([request.seed, 1])
    tables = [site_tables(site)]
    waves = None
    if request.network != "qnet" and site.settings.model.grids:
        waves = solve_site(site, tables[0], view.rows(site), request.budget.part(_SOLVER_SHARE), rng)
    elif request.network != "qnet":
        tables.append(site_tables(smoothed(site)))
    return Scenes(site, view, tables, rng, waves, noise)


@dataclass
class _Best:
    """The weights of the best epoch, kept beside the checkpoint."""

    path: Path
    merit: Callable[[], float]
    epoch: int = 0

    def _saved(self) -> dict[str, Any]:
        return torch.load(self.path, map_location="cpu", weights_only=True)

    def consider(self, network: nn.Module) -> None:
        merit = self.merit()
        if not self.path.exists() or merit >= self._saved()["merit"]:
            torch.save({"merit": merit, "network": network.state_dict()}, self.path.with_suffix(".part"))
            self.path.with_suffix(".part").replace(self.path)

    def restore(self, network: nn.Module) -> None:
        self.consider(network)
        network.load_state_dict(self._saved()["network"])


def starting_point(request: Request, task: Objective, go_on: bool) -> Trained:
    """With the base bundle's weights if training is to `go_on`."""
    torch.manual_seed(request.seed)
    if not (go_on and request.base):
        return Trained(NETWORKS[task.name](**task.settings), task.settings, [])
    entry = request.base.network(request.network)
    network = NETWORKS[task.name](**entry.settings)
    load_weights(network, request.base.folder / entry.graph)
    return Trained(network, entry.settings, entry.training)


def learn(request: Request, task: Objective, start: Trained, draw: Draw, validation: Batch, report: Report) -> Trained:
    """Train `start` in place, resuming from `folder/checkpoints`, and keep the best epoch."""
    name = request.network
    network = start.network
    folder = claim_checkpoints(request)
    best = _Best(folder / f"{name}.best.pt", lambda: task.merit(network, *validation))

    def tell(progress: Progress) -> None:
        share = progress.spent(request.budget)
        if int(share * _EPOCHS) > best.epoch:
            best.epoch = int(share * _EPOCHS)
            best.consider(network)
        report(share, f"{name}, {progress}")

    def loss(batch: Batch) -> Tensor:
        return task.loss(network, *batch)

    rate = _GENTLE_RATE if request.gentle else task.rate
    progress = fit(network, draw, loss, request.budget, folder / f"{name}.pt", request.seed, rate, tell)
    best.restore(network)
    return Trained(network, start.settings, [*start.training, request.record(name, request.seed, progress)])


def standard_errors_m(offsets_m: np.ndarray) -> np.ndarray:
    """Errors (3,) that put nine in ten of some offsets (events, 3) inside their interval."""
    return np.quantile(np.abs(offsets_m), 0.9, axis=0) / _NINETY_SIGMAS + _LEAST_SIGMA_M


def _sigma_m(offsets_m: np.ndarray, both_phases: np.ndarray, radial: bool) -> np.ndarray:
    """The errors (2, 3) of events with one phase, and of those with both."""
    if radial:  # polarization's error in azimuth is taken to be like the network's in offset
        offsets_m[:, :2] = np.linalg.norm(offsets_m[:, :2], axis=1, keepdims=True)
    sigmas_m = []
    for both in (False, True):
        of_kind = both_phases == both
        sigmas_m.append(standard_errors_m(offsets_m[of_kind] if of_kind.any() else offsets_m))
    return np.array(sigmas_m)


def deliver(request: Request, task: Task, trained: Trained, held_out: Scene, inputs: Tensor) -> Bundle:
    """Write the bundle, with errors measured on `held_out`."""
    offsets_m = task.offsets_m(trained.network, inputs, held_out)
    arrays = task.view.arrays() | {"sigma_m": _sigma_m(offsets_m, held_out.both_phases, task.space.is_radial)}
    if task.synthetic_power is not None:
        arrays["synthetic_power"] = task.synthetic_power
    trained = Trained(trained.network, trained.settings, trained.training, inputs[:1], arrays)
    return write_bundle(request.folder, {task.name: trained}, request.base)


def train_locator(request: Request, site: Site, report: Report) -> Bundle:
    """From synthetics alone."""
    stored = stored_view(request, site)
    raw_shape = sizes.RAW_SHAPES[request.network] if request.published else None
    task = Task(request.network, stored or View.of_site(site, site_tables(site), raw_shape))
    counts = sizes.windows(task.view, request.budget.minutes)
    scenes = site_scenes(request, site, task.view)
    rng = np.random.default_rng([request.seed, 2])

    def batch(rng: np.random.Generator, windows: int = counts.batch) -> Batch:
        scene = scenes.draw(task.counts(windows, rng), rng)
        return task.inputs(scene, rng), task.labels(scene)

    start = starting_point(request, task, bool(stored))
    trained = learn(request, task, start, batch, batch(rng, counts.validation), report)
    held_out = scenes.draw(np.ones(counts.held_out, int), rng)
    return deliver(request, task, trained, held_out, task.inputs(held_out, rng))
