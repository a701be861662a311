"""The pipeline's candidates in a scene, each labelled from the truth."""

import tempfile
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict

import numpy as np

from calibration.traveltimes.cache import site_tables
from edge.catalogue.arrays import position
from edge.catalogue.records import Event, Pick
from edge.inference.classifier import Features
from edge.inference.pickers import Pickers
from edge.processing.context import ProcessingContext
from edge.processing.detection.classification.confidence import Classify, Detection, misplaced_beyond_m, with_position
from edge.processing.detection.picking.picker import PickSet
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.site import Receivers
from edge.site.velocity import PHASES
from edge.streaming.results import CharacterisedDetection
from edge.streaming.scheduler import StreamingPipeline
from export.classifier.scenes import Scene
from firmware_bridge.frames import NS, Frame

_SAME_WAVE = 14  # network samples between a pick and a true arrival
_OF_TWO_EVENTS = 0.3  # of the picks, that belong to another event
_BAND_FACTORS = (0.5, 0.7, 1.0, 1.25)  # a real record is seen at so many time scales


class LabelledCandidate(TypedDict):
    """One candidate."""

    scene: int  # negative for a real recording
    features: Features
    real: bool
    misplaced: bool | None  # None unless it is real and located


class _Truth:
    """A referee that knows the scene, so that every candidate has the past that a faultless judge would leave it."""

    def __init__(self, number: int, arrivals_ns: np.ndarray, slowness: float = 1.0) -> None:
        """`arrivals_ns` (events, 2, receivers) are NaN where they are not known. `slowness` is a `Scene`'s."""
        self._same_wave = _SAME_WAVE * slowness
        self._number, self._arrivals_ns, self._found = number, arrivals_ns, list[int]()
        self.cases: list[LabelledCandidate] = []
        self._unplaced: deque[tuple[LabelledCandidate, int]] = deque()  # the real ones, with their sources

    def _source(self, picked: PickSet, traces: Traces) -> int | None:
        """The event, not yet found, that most of these picks are of. A wave under the wrong name still counts."""
        if not len(self._arrivals_ns):
            return None
        true_at = (self._arrivals_ns - traces.time_ns(0)) / NS * traces.rate_hz
        near = (np.abs(picked.at[:, None] - true_at[:, None]) < self._same_wave).any(axis=2) & picked.used
        counts = near.sum(axis=(1, 2)).astype(float)
        counts[self._found] -= 0.5  # of two events that fit alike, the new one is meant
        best, picks = int(counts.argmax()), picked.used.sum()
        of_another = (near & ~near[best]).sum(axis=(1, 2)).max()
        most = near[best].sum() >= picks / 2
        return best if most and of_another < _OF_TWO_EVENTS * picks and best not in self._found else None

    def __call__(self, features: Features, picked: PickSet, traces: Traces) -> float:
        source = self._source(picked, traces)
        self.cases.append(
            LabelledCandidate(scene=self._number, features=features, real=source is not None, misplaced=None)
        )
        if source is not None:
            self._found.append(source)
            self._unplaced.append((self.cases[-1], source))
        return float(source is not None)

    def see_placed(self, scene: Scene, event: Event, detection: Detection) -> None:
        """Add to the next real case where its event was put."""
        case, source = self._unplaced.popleft()
        if event.position_m is None:
            return
        place_m, true_m = np.array(event.position_m), position(scene.simulation.truth[source])
        distance_m = scene.believed.receivers.mean_distance_m(place_m)
        located = with_position(detection.features, np.array(event.covariance_m2), distance_m, "edge" in event.flags)
        case["features"] = located
        case["misplaced"] = bool(np.linalg.norm(place_m - true_m) > misplaced_beyond_m(distance_m))


def scene_pipeline(scene: Scene, pickers: Pickers, classify: Classify | None = None) -> StreamingPipeline:
    """As a user would set it up, but giving the ordinary stages' events as they are."""
    site = scene.believed
    if not scene.located:
        array = Array(Receivers.vertical(site.receivers.names), site.settings.signal.band_hz)
        return StreamingPipeline(ProcessingContext(array, pickers), classify=classify)
    with tempfile.TemporaryDirectory() as cache:
        context = ProcessingContext.at_site(site, site_tables(site, Path(cache)), pickers)
    return StreamingPipeline(context, classify=classify, regional_search=False)


def _arrivals_ns(events: Sequence[Sequence[Pick]], names: Sequence[str]) -> np.ndarray:
    """Of each event's picks, by event, phase and receiver."""
    arrivals_ns = np.full((len(events), 2, len(names)), np.nan)
    for event, picks in enumerate(events):
        for pick in (pick for pick in picks if pick.station in names):
            arrivals_ns[event, PHASES.index(pick.phase), names.index(pick.station)] = pick.time_ns
    return arrivals_ns


def cases_of(scene: Scene, pickers: Pickers) -> list[LabelledCandidate]:
    """Every candidate that reaches the judge."""
    events = [event.picks for event in scene.simulation.truth]
    truth = _Truth(scene.simulation.seed, _arrivals_ns(events, scene.believed.receivers.names), scene.slowness)
    pipeline = scene_pipeline(scene, pickers, classify=truth)
    for result in pipeline.process([scene.simulation.frames()]):
        if isinstance(result, CharacterisedDetection):
            truth.see_placed(scene, result.event, result.detection)
    return truth.cases


@dataclass(frozen=True)
class Labelled:
    """A stretch of real recording in which every event has been picked."""

    array: Array
    frames: Sequence[Frame]
    events: Sequence[Sequence[Pick]]  # the picks of each


def real_cases(labelled: Labelled, number: int, pickers: Pickers) -> list[LabelledCandidate]:
    """Its candidates with no site, in the given band and in some slower and faster ones."""
    cases, (low_hz, high_hz) = [], labelled.array.band_hz
    for factor in _BAND_FACTORS:
        array = replace(labelled.array, band_hz=(factor * low_hz, factor * high_hz))
        truth = _Truth(number, _arrivals_ns(labelled.events, array.receivers.names))
        StreamingPipeline(ProcessingContext(array, pickers), classify=truth).events(labelled.frames)
        cases += truth.cases
    return cases
