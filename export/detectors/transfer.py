"""QNet's transfer learning for a detector: events labelled by the stack, and field noise, among fresh synthetics."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from torch import nn

from edge.catalogue.records import Event
from edge.inference.bundle import Bundle
from edge.processing.detection.neural.networks import stored_name, stored_view
from edge.processing.detection.neural.view import FOCI
from edge.site.site import Site
from export.detectors.field import FieldEvent, field_scene, read_field_windows
from export.detectors.scenes import Scene, Scenes
from export.detectors.task import DetectorTask
from export.detectors.train import BATCH, calibrated_threshold, deliver, held_out_windows, site_stack
from export.locators.train import Report, learn, starting_point
from export.locators.transfer import FEWEST, FIELD_SHARE, split_by_id
from export.training.loader import Batch
from export.training.request import Request
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording

_TEST_NOISE_EVERY = 5  # windows of noise, of which one is held out
_TEST_SHIFTS = 4  # windows of each held-out event
_MISS_DISTANCE = 0.1  # of that to the receivers: an event that is placed further off counts as missed


@dataclass(frozen=True)
class Score:
    """How a detector does on the held-out windows."""

    found_share: float  # of the events
    distance_m: float  # the median from the stack's position, of those; NaN if there are none
    false: int  # windows of noise with an event
    cost: float  # one for each missed event and each false one; for a found one, its share of the distance of a miss

    def __str__(self) -> str:
        distance = f", {self.distance_m:.0f} m from the stack's positions" if self.found_share else ""
        return f"{self.found_share:.0%} found{distance}, and {self.false} false"


@dataclass(frozen=True)
class Transfer:
    """What came of it."""

    held_out: int  # events
    held_out_noise: int  # windows
    before: Score
    after: Score
    bundle: Bundle | None  # None unless it is better

    def summary(self) -> str:
        """For people."""
        return (
            f"on {self.held_out} held-out events of the stack and {self.held_out_noise} windows of noise:\n"
            f"before, {self.before}\nafter, {self.after}"
        )


def _score(task: DetectorTask, network: nn.Module, threshold: float, events: Scene, noise: Scene) -> Score:
    view = task.view
    miss_m = _MISS_DISTANCE * np.linalg.norm(view.position_m - view.volume_m.mean(axis=0), axis=1).mean()
    distance_m = np.linalg.norm(task.offsets_m(network, events, threshold), axis=1)
    is_found = distance_m < miss_m
    false = int((task.confidences(network, noise) > threshold).sum())
    cost = np.where(is_found, distance_m / miss_m, 1).sum() / _TEST_SHIFTS + false
    median_m = np.median(distance_m[is_found]) if is_found.any() else np.nan
    return Score(float(is_found.mean()), float(median_m), false, float(cost))


class DetectorLearning:
    """One run of transfer learning.

    Args:
        site: a stacked one.
        request: names the network. Its base bundle holds the detector that goes on learning.

    Raises:
        ModelError: if the site is not stacked, or the bundle has no such detector for it.
    """

    def __init__(self, site: Site, request: Request) -> None:
        assert request.base
        self._stack = site_stack(site)
        self._task = DetectorTask(request.network, stored_view(request.base, request.network, self._stack))
        self._request = replace(request, network=stored_name(request.network), gentle=True)
        self._old_threshold = float(request.base.arrays(self._request.network)["threshold"])

    def transfer(self, events: Iterable[Event], recording: Recording, report: Report) -> Transfer:
        """Of five events three teach, one selects the epoch and one tests.

        Args:
            events: all that are known in the recording. Those that the stack located are the labels.
            recording: holds their waveforms.
            report: is told the share of the budget that is spent.

        Raises:
            FracboxError: if there are too few events, or a file cannot be read or written.
        """
        request = self._request
        task = self._task
        view = task.view
        field = read_field_windows(events, recording, view, self._stack)
        taught, selecting, testing = self._parts(field.events)

        rng = np.random.default_rng([request.seed, 1])
        noise = np.array(field.noise, np.float16).reshape(-1, view.patches, FOCI, view.samples)
        is_test_noise = np.arange(len(noise)) % _TEST_NOISE_EVERY == 0
        test_noise = Scene.empty(noise[is_test_noise])
        test = field_scene(view, _TEST_SHIFTS * testing, rng)
        scenes = Scenes(view, self._stack, rng, noise[~is_test_noise])

        def among_synthetics(real: Scene, windows: int, rng: np.random.Generator) -> Batch:
            return task.batch(Scene.joined([real, scenes.draw(task.counts(windows, rng), rng)]))

        def batch(rng: np.random.Generator) -> Batch:
            chosen = [taught[index] for index in rng.integers(len(taught), size=round(FIELD_SHARE * BATCH))]
            real = scenes.with_other_noise(field_scene(view, chosen, rng), rng)
            return among_synthetics(real, BATCH - len(chosen), rng)

        start = starting_point(request, task, go_on=True)
        before = _score(task, start.network, self._old_threshold, test, test_noise)
        windows = held_out_windows(request.budget)
        validation = among_synthetics(field_scene(view, selecting, rng), windows, rng)
        trained = learn(request, task, start, batch, validation, report)
        threshold = calibrated_threshold(task, trained.network, scenes, windows, rng)
        after = _score(task, trained.network, threshold, test, test_noise)

        bundle = None
        if after.cost < before.cost:
            held_out = Scene.joined([test, scenes.draw(np.ones(windows, int), rng)])
            bundle = deliver(request, task, trained, threshold, held_out)
        return Transfer(len(testing), len(test_noise.beams), before, after, bundle)

    def _parts(self, events: list[FieldEvent]) -> list[list[FieldEvent]]:
        """Those that teach, that select the epoch, and that test. Raises RecordError if there are too few."""
        parts = [[events[index] for index in part] for part in split_by_id([event.event_id for event in events])]
        if len(events) < FEWEST or not all(parts):
            raise RecordError(
                f"{len(events)} events that the stack located at site {self._stack.site.settings.name} have waveforms;"
                f" it takes {FEWEST} or more"
            )
        return parts
