"""The pipeline's candidates in a scene, each labelled from the truth."""

import tempfile
from collections import deque
from pathlib import Path
from typing import TypedDict

import numpy as np

from calibration.traveltimes.cache import site_tables
from edge.events import Event
from edge.inference.judge import Evidence
from edge.inference.pickers import Pickers
from edge.pipeline import Pipeline
from edge.site.array import Array
from edge.site.site import Receivers
from edge.stages.association.tracking import TrackAssociator
from edge.stages.conditioning.traces import Traces
from edge.stages.judging.verdicts import Judged, misplaced_beyond_m, with_position
from edge.stages.picking.picker import Picked
from export.judging.scenes import Scene
from firmware_bridge.frames import NS, from_iso
from reporting.scoring import position

_SAME_WAVE = 14  # network samples between a pick and a true arrival
_OF_TWO_EVENTS = 0.3  # of the picks, that belong to another event


class Case(TypedDict):
    """One candidate."""

    scene: int
    evidence: Evidence
    real: bool
    misplaced: bool | None  # None unless it is real and located


class _Truth:
    """A referee that knows the scene, so that every candidate has the past that a faultless judge would leave it."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._found = scene, list[int]()
        times_ns = [[from_iso(pick["time"]) for pick in row["picks"]] for row in scene.simulation.truth]
        self._arrivals_ns = np.reshape(times_ns, (-1, len(scene.believed.receivers.names), 2)).transpose(
            0, 2, 1
        )  # events, phases, receivers
        self.cases: list[Case] = []
        self._unplaced: deque[tuple[Case, int]] = deque()  # the real ones, with their sources

    def _source(self, picked: Picked, traces: Traces) -> int | None:
        """The event, not yet found, that most of these picks are of. A wave under the wrong name still counts."""
        if not len(self._arrivals_ns):
            return None
        true_at = (self._arrivals_ns - traces.time_ns(0)) / NS * traces.rate_hz
        near = (np.abs(picked.at[:, None] - true_at[:, None]) < _SAME_WAVE).any(axis=2) & picked.used
        counts = near.sum(axis=(1, 2)).astype(float)
        counts[self._found] -= 0.5  # of two events that fit alike, the new one is meant
        best, picks = int(counts.argmax()), picked.used.sum()
        of_another = (near & ~near[best]).sum(axis=(1, 2)).max()
        most = near[best].sum() >= picks / 2
        return best if most and of_another < _OF_TWO_EVENTS * picks and best not in self._found else None

    def __call__(self, evidence: Evidence, picked: Picked, traces: Traces) -> float:
        source = self._source(picked, traces)
        self.cases.append(
            Case(scene=self._scene.simulation.seed, evidence=evidence, real=source is not None, misplaced=None)
        )
        if source is not None:
            self._found.append(source)
            self._unplaced.append((self.cases[-1], source))
        return float(source is not None)

    def see_placed(self, event: Event, judged: Judged, _traces: Traces) -> None:
        """Add to the next real case where its event was put."""
        case, source = self._unplaced.popleft()
        if event.position_m is None:
            return
        place_m, true_m = np.array(event.position_m), position(self._scene.simulation.truth[source])
        distance_m = self._scene.believed.receivers.mean_distance_m(place_m)
        located = with_position(judged.evidence, np.array(event.covariance_m2), distance_m, "edge" in event.flags)
        case["evidence"] = located
        case["misplaced"] = bool(np.linalg.norm(place_m - true_m) > misplaced_beyond_m(distance_m))


def scene_pipeline(scene: Scene, pickers: Pickers) -> Pipeline:
    """As a user would set it up."""
    site = scene.believed
    if not scene.located:
        array = Array(Receivers.upright(site.receivers.names), site.settings.signal.band_hz)
        return Pipeline(array, TrackAssociator(), None, pickers)
    with tempfile.TemporaryDirectory() as cache:
        return Pipeline.at_site(site, site_tables(site, Path(cache)), pickers)


def cases_of(scene: Scene, pickers: Pickers) -> list[Case]:
    """Every candidate that reaches the judge."""
    pipeline, truth = scene_pipeline(scene, pickers), _Truth(scene)
    pipeline.skip_second_looks()
    pipeline.referee, pipeline.observer = truth, truth.see_placed
    list(pipeline.feed(scene.simulation.frames()))
    list(pipeline.finish())
    return truth.cases
