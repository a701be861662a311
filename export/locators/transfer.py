"""QNet's transfer learning: field events, labelled by the grid search, among fresh synthetics."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from edge.catalogue.arrays import position
from edge.catalogue.records import Event
from edge.inference.bundle import Bundle
from edge.processing.detection.picking.gather import interpolate_missing, pick_positions
from edge.processing.location.estimates import GRID
from edge.processing.location.neural.mlreal import short_power
from edge.processing.location.neural.view import View
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array
from edge.site.site import Site
from export.locators import sizes
from export.locators.scenes import SHIFT, SLOTS, Scene, muted
from export.locators.tasks import Task
from export.locators.train import Report, deliver, learn, site_scenes, starting_point, stored_view
from export.training.loader import Batch
from export.training.own_events import Kept
from export.training.request import Request
from firmware_bridge.errors import ModelError, RecordError
from firmware_bridge.files.recording import Recording

FEWEST = 20
FIELD_SHARE = 0.27  # of each batch; the paper's 747 field events to 2000 synthetics
_UNSOUND = {"edge", "rejected", "unconstrained"}
_MOST = 3000  # the latest events that are used
_QUIET = 10  # times the noise; a stronger window holds an event
_PARTS = 5


@dataclass(frozen=True)
class Transfer:
    """What came of it."""

    held_out: int
    error_m: tuple[float, float]  # mean distance from the grid search, before and after
    bundle: Bundle | None  # None unless it is better

    def summary(self) -> str:
        """For people."""
        before, after = self.error_m
        return (
            f"distance from the grid search on {self.held_out} held-out events: {before:.0f} m before, {after:.0f} m"
            " after"
        )


def _label(event: Event) -> np.ndarray:
    """The grid search's position, also where a network gave the event's."""
    return position(next((one for one in event.estimates if one.locator == GRID), event))


def field_scene(events: Sequence[Kept], site: Site, view: View) -> tuple[Scene, np.ndarray]:
    """The events' windows with `SHIFT` samples to spare at both ends, and windows of the noise ahead of them."""
    array = Array.of_site(site)
    rows = view.rows(site)
    windows = []
    quiet = []
    both = []
    for event, path in events:
        traces = condition(list(Recording([path]).frames()), array)
        at = pick_positions(event.picks, array.receivers.names, traces)
        anchor = int(view.anchor(interpolate_missing(at)[1, rows]))
        windows.append(view.cut(traces, rows, anchor, SHIFT))
        quiet.append(view.cut(traces, rows, anchor - int(view.length)))
        both.append("single_phase" not in event.flags)
    points = np.full((len(events), SLOTS, 3), np.nan)
    points[:, 0] = [_label(event) for event, _ in events]
    noise = np.array(quiet)
    return Scene(np.array(windows), points, np.array(both)), noise[np.abs(noise).max(axis=(1, 2, 3)) < _QUIET]


def taken(field: Scene, which: np.ndarray, shift: int = 0) -> Scene:
    """Some of the windows of `field_scene`, at their proper length."""
    end = field.motion.shape[-1] - SHIFT + shift
    return Scene(field.motion[which, ..., SHIFT + shift : end], field.points_m[which], field.both_phases[which])


def split_by_id(event_ids: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices of the events that teach, select the epoch, and test. Each keeps its part from day to day."""
    part = np.array([zlib.crc32(event_id.encode()) % _PARTS for event_id in event_ids], int)
    return np.flatnonzero(part > 1), np.flatnonzero(part == 1), np.flatnonzero(part == 0)


def transfer(
    events: Sequence[Kept], site: Site, request: Request, report: Report, field_share: float = FIELD_SHARE
) -> Transfer:
    """Of five events three teach, one selects the epoch and one tests. Raises FracboxError."""
    name = request.network
    view = stored_view(request, site)
    if view is None or request.base is None:
        raise ModelError(
            f"--models has no {name} of this site's geometry; run `fracbox train {name} --site SITE` first"
        )
    events = [e for e in events if not _UNSOUND & set(e[0].flags)][-_MOST:]
    taught, selecting, testing = split_by_id([event.event_id for event, _ in events])
    if len(events) < FEWEST or not (len(taught) and len(selecting) and len(testing)):
        raise RecordError(
            f"{len(events)} well-located events of site {site.settings.name} have waveforms; it takes {FEWEST} or more"
        )
    field, noise = field_scene(events, site, view)
    scenes = site_scenes(request, site, view, noise if len(noise) else None)
    rng = np.random.default_rng(request.seed)
    task = Task(name, view, short_power(taken(field, taught).motion))
    old = Task(name, view)
    task.meet(scenes.draw(np.ones(256, int), rng))
    old.synthetic_power = request.base.arrays(name).get("synthetic_power")
    start = starting_point(request, task, True)
    test = taken(field, testing)
    valid = taken(field, selecting)

    def error_m(task: Task) -> float:
        return float(np.linalg.norm(task.offsets_m(start.network, task.inputs(test, rng, True), test), axis=1).mean())

    windows = sizes.windows(view, request.budget.minutes).batch
    from_field = round(field_share * windows)

    def batch(rng: np.random.Generator) -> Batch:
        chosen = rng.choice(taught, from_field)
        real = taken(field, chosen, int(rng.integers(-SHIFT, SHIFT + 1)))
        real = replace(real, motion=muted(real.motion, rng))
        inputs = [task.inputs(real, rng, field=True)]
        labels = [task.labels(real)]
        if from_field < windows:
            made = scenes.draw(task.counts(windows - from_field, rng), rng)
            inputs.append(task.inputs(made, rng))
            labels.append(task.labels(made))
        return torch.cat(inputs), torch.cat(labels)

    before = error_m(old)
    validation = (task.inputs(valid, rng, True), task.labels(valid))
    trained = learn(replace(request, gentle=True), task, start, batch, validation, report)
    after = error_m(task)
    unseen = taken(field, np.append(selecting, testing))
    bundle = deliver(request, task, trained, unseen, task.inputs(unseen, rng, True)) if after < before else None
    return Transfer(len(testing), (before, after), bundle)
