"""The hypotheses of a scene's regional searches, each labelled from the truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from edge.inference.classifier import REGIONAL_MARK, Classifier, Features
from edge.inference.pickers import Pickers
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.settings import REGIONAL_SEARCH
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.velocity import P, S
from export.classifier.candidates import SAME_WAVE, LabelledCandidate, scene_pipeline, true_arrivals_ns
from export.classifier.gaps import add_gaps
from export.classifier.regional.scenes import burst_scene, large_scene
from export.classifier.scenes import Scene, random_scene, slow_scene, wide_scene
from export.classifier.semi_synthetics import semi_synthetic_scene
from export.training.stations import Record
from firmware_bridge.frames import NS

_Kinds = Sequence[Callable[[int], Scene]]  # each makes a scene from a seed
_SHARP_KINDS: _Kinds = (*[large_scene] * 7, burst_scene, random_scene, wide_scene)
_EMERGENT_KINDS: _Kinds = (*[partial(large_scene, is_scattered=True)] * 2, slow_scene)
_S_MINUS_P_ERROR = 0.06  # of the true S-P time; with more, the distance is wrong by more than its stated error
_INCONCLUSIVE = 0.95 * REGIONAL_SEARCH.conclusive_confidence
_SAME_SEARCH_NS = NS // 5  # between the ends of one search's windows, which differ with the time scale


class _Labeller:
    """Takes the classifier's place in the regional searches.

    The first search for each event is told that no hypothesis is conclusive, so that it tries them all.

    Args:
        scene: gives the truth.
        classifier: still classifies the continuous search's candidates, so that its false events start searches too.
    """

    def __init__(self, scene: Scene, classifier: Classifier) -> None:
        self._number = scene.simulation.seed
        self._classifier = classifier
        events = [event.picks for event in scene.simulation.truth]
        self._arrivals_ns = true_arrivals_ns(events, scene.assumed.receivers.names)
        self._same_wave = SAME_WAVE * scene.slowness  # network samples, at any time scale
        self._same_wave_s = self._same_wave / Array.of_site(scene.assumed).rate_hz
        self._first_found_ns: dict[int, int] = {}  # by event
        self.candidates: list[LabelledCandidate] = []

    def __call__(self, features: Features, picks: PickSet, traces: Traces) -> float:
        if REGIONAL_MARK not in features:
            return self._classifier.confidence(features)
        source = self._source(picks, traces)
        is_real = source is not None
        self.candidates.append(LabelledCandidate(scene=self._number, features=features, real=is_real, misplaced=None))
        if source is None:
            return 0.0
        now_ns = traces.time_ns(traces.filtered.shape[-1])
        first_ns = self._first_found_ns.setdefault(source, now_ns)
        return 1.0 if now_ns > first_ns + _SAME_SEARCH_NS else _INCONCLUSIVE

    def _source(self, picks: PickSet, traces: Traces) -> int | None:
        """The event whose direct P, and whose direct S if one was picked, these picks are of."""
        if not picks.used[P].any():
            return None
        picked_s = picks.at / traces.rate_hz
        for event, arrivals_ns in enumerate(self._arrivals_ns):
            true_s = (arrivals_ns - traces.time_ns(0)) / NS
            error_s = picked_s - true_s
            p_error_s = np.median(error_s[P, picks.used[P]])
            if abs(p_error_s) > self._same_wave / traces.rate_hz:
                continue
            if is_single_phase(picks.used):
                return event
            s_error_s = np.median(error_s[S, picks.used[S]])
            allowed_s = max(self._same_wave_s, _S_MINUS_P_ERROR * np.median(true_s[S] - true_s[P]))
            if abs(s_error_s - p_error_s) < allowed_s:
                return event
        return None


def _hypotheses(scene: Scene, pickers: Pickers) -> list[LabelledCandidate]:
    """Every hypothesis that reaches the classifier in one scene."""
    if not scene.located:
        return []
    add_gaps(scene)
    labeller = _Labeller(scene, pickers.classifier)
    scene_pipeline(scene, pickers, labeller, regional_search=True).events(scene.simulation.frames())
    return labeller.candidates


def sharp_candidates(number: int, seed: int, pickers: Pickers) -> list[LabelledCandidate]:
    """The `Simulate` of sites whose onsets are mostly sharp."""
    make_scene = _SHARP_KINDS[number % len(_SHARP_KINDS)]
    return _hypotheses(make_scene(seed), pickers)


@dataclass(frozen=True)
class EmergentCandidates:
    """The `Simulate` of sites with slow pulses and emergent onsets, as real local earthquakes have."""

    records: Sequence[Record]  # of single stations; with none there are no semi-synthetic scenes

    def __call__(self, number: int, seed: int, pickers: Pickers) -> list[LabelledCandidate]:
        kinds = list(_EMERGENT_KINDS)
        if self.records:
            kinds += [partial(semi_synthetic_scene, records=self.records)] * len(kinds)
        return _hypotheses(kinds[number % len(kinds)](seed), pickers)
