"""The continuous search's candidates in a scene, each labelled from the truth."""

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
from edge.processing.detection.classification.screening import PREFIX as SCREENING_PREFIX
from edge.processing.detection.classification.screening import Screen
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.site import Receivers
from edge.site.velocity import PHASES, P, S
from edge.streaming.results import CharacterisedDetection
from edge.streaming.scheduler import StreamingPipeline
from export.classifier.scenes import Scene
from firmware_bridge.frames import NS, Frame

SAME_WAVE = 14  # network samples between a pick and a true arrival
_MIXED_SHARE = 0.3  # of a candidate's picks; with so many on another event's arrivals it is false
_BAND_FACTORS = (0.5, 0.7, 1.0, 1.25)  # a real record is seen at so many time scales


class _Optional(TypedDict, total=False):
    kind: str  # only of a strong motion, which is `real` if its source is seismic and local
    paired: bool  # only of a real semblance candidate with a P wave: whether that is of the same event
    has_new_wave: bool  # only of the continuous search's: whether either phase is of an event that is not yet found


class LabelledCandidate(_Optional):
    """One candidate."""

    scene: int  # negative for a real recording
    features: Features
    real: bool
    misplaced: bool | None  # None unless it is real and located


@dataclass(frozen=True)
class LabelledRecording:
    """A stretch of real recording in which every event has been picked."""

    array: Array
    frames: Sequence[Frame]
    events: Sequence[Sequence[Pick]]  # the picks of each


def is_picked(features: Features) -> bool:
    """Whether a candidate had enough picks to be classified. If not, it has only the features for screening."""
    return any(np.isfinite(value) for name, value in features.items() if not name.startswith(SCREENING_PREFIX))


class _Labeller:
    """Takes the classifier's place, so that every candidate has the past that a faultless classifier would leave it.

    Args:
        number: of the scene.
        arrivals_ns: the true ones (events, waves, receivers); NaN where they are not known.
        slowness: a `Scene`'s.
        needs_true_p: whether a pair is false unless its P picks are of P. Its S wave alone then gives the event.
    """

    def __init__(self, number: int, arrivals_ns: np.ndarray, slowness: float = 1.0, needs_true_p: bool = False) -> None:
        self._needs_true_p = needs_true_p
        self._number = number
        self._arrivals_ns = arrivals_ns
        self._same_wave = SAME_WAVE * slowness
        self._found: list[int] = []
        self._unlocated: deque[tuple[LabelledCandidate, int]] = deque()  # the real ones, with their sources
        self.candidates: list[LabelledCandidate] = []

    def screen(self, features: Features) -> float:
        """Lets every candidate through. It stands for one with too few picks, until it comes to be classified."""
        self.candidates.append(LabelledCandidate(scene=self._number, features=features, real=False, misplaced=None))
        self.candidates[-1]["has_new_wave"] = False
        return 1.0

    def __call__(self, features: Features, picks: PickSet, traces: Traces) -> float:
        true_at = (self._arrivals_ns - traces.time_ns(0)) / NS * traces.rate_hz
        apart = np.abs(picks.at[:, None] - true_at[:, None])  # (events, picked phase, true wave, receivers)
        is_on_wave = (apart < self._same_wave) & picks.used[:, None]
        source = self._source(picks, is_on_wave)
        candidate = LabelledCandidate(scene=self._number, features=features, real=source is not None, misplaced=None)
        candidate["has_new_wave"] = source is not None or self._has_new_wave(picks, is_on_wave)
        last = self.candidates[-1]["features"] if self.candidates else None
        if last and not is_picked(last) and last.items() <= features.items():
            self.candidates.pop()
        self.candidates.append(candidate)
        if source is None:
            return 0.0
        self._found.append(source)
        self._unlocated.append((candidate, source))
        return 1.0

    def add_location(self, scene: Scene, event: Event, detection: Detection) -> None:
        """Add to the next real candidate where its event was located."""
        candidate, source = self._unlocated.popleft()
        if event.position_m is None:
            return
        location_m = np.array(event.position_m)
        error_m = np.linalg.norm(location_m - position(scene.simulation.truth[source]))
        distance_m = scene.assumed.receivers.mean_distance_m(location_m)
        covariance_m2 = np.array(event.covariance_m2)
        candidate["features"] = with_position(detection.features, covariance_m2, distance_m, "edge" in event.flags)
        candidate["misplaced"] = bool(error_m > misplaced_beyond_m(distance_m))

    def _has_new_wave(self, picks: PickSet, is_on_wave: np.ndarray) -> bool:
        on_new_events = np.delete(is_on_wave.any(axis=2), self._found, axis=0).sum(axis=-1)  # (events, picked phase)
        return bool((on_new_events > picks.used[picks.main_phase].sum() / 3).any())

    def _source(self, picks: PickSet, is_on_wave: np.ndarray) -> int | None:
        """The event, not yet found, that most of these picks are of. A wave under the wrong name still counts."""
        if not len(self._arrivals_ns):
            return None
        is_near = np.any(is_on_wave, axis=2)
        matches = is_near.sum(axis=(1, 2)).astype(float)
        matches[self._found] -= 0.5  # of two events that fit alike, the new one is meant
        best = int(matches.argmax())

        count = picks.used.sum()
        of_another = (is_near & ~is_near[best]).sum(axis=(1, 2)).max()
        is_its_own = is_near[best].sum() >= count / 2 and of_another < _MIXED_SHARE * count
        if self._needs_true_p and not is_single_phase(picks.used):
            is_its_own &= is_on_wave[best, P, P].sum() >= picks.used[P].sum() / 2
        return best if is_its_own and best not in self._found else None


def scene_pipeline(
    scene: Scene,
    pickers: Pickers,
    classify: Classify | None = None,
    regional_search: bool = False,
    screen: Screen | None = None,
) -> StreamingPipeline:
    """A pipeline as a user would set it up for a scene.

    Args:
        scene: says what is known of the site.
        pickers: the networks.
        classify: takes the place of their classifier.
        regional_search: if not, the continuous search's events are given as they are.
        screen: goes with `classify`.
    """
    site = scene.assumed
    if not scene.located:
        array = Array(Receivers.vertical(site.receivers.names), site.settings.signal.band_hz)
        return StreamingPipeline(ProcessingContext(array, pickers), classify=classify, screen=screen)
    with tempfile.TemporaryDirectory() as cache:
        context = ProcessingContext.at_site(site, site_tables(site, Path(cache)), pickers)
    return StreamingPipeline(context, classify=classify, screen=screen, regional_search=regional_search)


def true_arrivals_ns(events: Sequence[Sequence[Pick]], names: Sequence[str]) -> np.ndarray:
    """The times (events, 2, receivers) of each event's picks on the receivers `names`; NaN where there is none."""
    arrivals_ns = np.full((len(events), 2, len(names)), np.nan)
    for event, picks in enumerate(events):
        for pick in picks:
            if pick.station in names:
                index = event, PHASES.index(pick.phase), names.index(pick.station)
                arrivals_ns[index] = pick.time_ns
    return arrivals_ns


def _with_second_s_ns(events: Sequence[Sequence[Pick]], names: Sequence[str]) -> np.ndarray:
    """As `true_arrivals_ns`, with the second S wave as a third (events, 3, receivers)."""
    seconds = [[pick.second for pick in picks if pick.second] for picks in events]
    return np.concatenate([true_arrivals_ns(events, names), true_arrivals_ns(seconds, names)[:, S:]], axis=1)


def scene_candidates(scene: Scene, pickers: Pickers) -> list[LabelledCandidate]:
    """Every candidate that reaches the classifier, and those in a coda that have too few picks for that."""
    events = [event.picks for event in scene.simulation.truth]
    arrivals_ns = _with_second_s_ns(events, scene.assumed.receivers.names)
    has_false_p = scene.simulation.ground.scatterers is not None or scene.simulation.site.model.thomsen.any()
    labeller = _Labeller(scene.simulation.seed, arrivals_ns, scene.slowness, needs_true_p=bool(has_false_p))
    for result in scene_pipeline(scene, pickers, labeller, screen=labeller.screen).process([scene.simulation.frames()]):
        if isinstance(result, CharacterisedDetection):
            labeller.add_location(scene, result.event, result.detection)
    return labeller.candidates


def recorded_candidates(recording: LabelledRecording, number: int, pickers: Pickers) -> list[LabelledCandidate]:
    """A real recording's candidates with no site, in the given band and in some slower and faster ones."""
    low_hz, high_hz = recording.array.band_hz
    arrivals_ns = true_arrivals_ns(recording.events, recording.array.receivers.names)
    candidates = []
    for factor in _BAND_FACTORS:
        array = replace(recording.array, band_hz=(factor * low_hz, factor * high_hz))
        labeller = _Labeller(number, arrivals_ns)
        StreamingPipeline(ProcessingContext(array, pickers), classify=labeller).events(recording.frames)
        candidates += labeller.candidates
    return candidates
