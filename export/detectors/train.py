"""Training a neural detector for one site, from a request to a whole bundle."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from torch import nn

from calibration.traveltimes.cache import site_tables
from edge.inference.bundle import Bundle
from edge.processing.context import stack_setup
from edge.processing.detection.neural.networks import not_stacked, stored_name, stored_view
from edge.processing.detection.neural.view import ArrayView
from edge.processing.detection.stack.setup import StackSetup
from edge.site.array import Array
from edge.site.site import Site
from export.bundling.writer import Trained, write_bundle
from export.detectors.scenes import Scene, Scenes
from export.detectors.task import DetectorTask
from export.locators.train import Report, learn, standard_errors_m, starting_point
from export.training.budget import Budget
from export.training.loader import Batch
from export.training.request import Request
from firmware_bridge.errors import ModelError

BATCH = 32  # windows
_HELD_OUT_PER_MINUTE = 100  # windows, of the training, that choose the epoch; as many measure the errors
_HELD_OUT = (16, 512)  # the fewest and the most
_NOISE_ROUNDS = 16  # times so many windows of noise set the threshold
_THRESHOLDS = (0.1, 0.99)  # the lowest and the highest


def site_stack(site: Site) -> StackSetup:
    """With every receiver's vertical, and no other channel. Raises ModelError if it is not stacked."""
    site = replace(site, recorded_channels=(), vertical_only=frozenset(site.receivers.names))
    stack = stack_setup(site, site_tables(site), Array.of_site(site), "cpu")
    if stack is None:
        raise not_stacked(site)
    return stack


def held_out_windows(budget: Budget) -> int:
    """How many synthetic windows choose the epoch of a training, or measure its errors."""
    return int(np.clip(_HELD_OUT_PER_MINUTE * budget.minutes, *_HELD_OUT))


def calibrated_threshold(
    task: DetectorTask, network: nn.Module, scenes: Scenes, windows: int, rng: np.random.Generator
) -> float:
    """The highest confidence that a network gives to noise, in `_NOISE_ROUNDS` times so many windows."""
    highest = max(task.confidences(network, scenes.noise(windows, rng)).max() for _ in range(_NOISE_ROUNDS))
    return float(np.clip(highest, *_THRESHOLDS))


def deliver(request: Request, task: DetectorTask, trained: Trained, threshold: float, held_out: Scene) -> Bundle:
    """Write the bundle, with the errors of the events that the network finds in `held_out`."""
    offsets_m = task.offsets_m(trained.network, held_out, threshold)
    found_m = offsets_m[np.isfinite(offsets_m[:, 0])]
    sigma_m = standard_errors_m(found_m) if len(found_m) else np.ptp(task.view.volume_m, axis=0)
    arrays = task.view.arrays() | {"threshold": np.array(threshold), "sigma_m": sigma_m}
    trained = replace(trained, example=task.inputs(held_out)[:1], arrays=arrays)
    return write_bundle(request.folder, {request.network: trained}, request.base)


def train_detector(request: Request, site: Site, report: Report) -> Bundle:
    """From synthetics alone. It goes on from the base bundle's detector, if that is for this site.

    Raises:
        FracboxError: if the site is not stacked, or the folder cannot be used.
    """
    name = request.network
    request = replace(request, network=stored_name(name))
    stack = site_stack(site)
    stored = None
    if request.base and not request.fresh:
        with suppress(ModelError):
            stored = stored_view(request.base, name, stack)
    task = DetectorTask(name, stored or ArrayView.of_stack(stack.geometry))
    rng = np.random.default_rng([request.seed, 1])
    scenes = Scenes(task.view, stack, rng)

    def batch(rng: np.random.Generator, windows: int = BATCH) -> Batch:
        return task.batch(scenes.draw(task.counts(windows, rng), rng))

    windows = held_out_windows(request.budget)
    start = starting_point(request, task, go_on=stored is not None)
    trained = learn(request, task, start, batch, batch(rng, windows), report)
    threshold = calibrated_threshold(task, trained.network, scenes, windows, rng)
    return deliver(request, task, trained, threshold, scenes.draw(np.ones(windows, int), rng))
