"""The semblance search's candidates in a swarm, each labelled from the truth."""

from collections.abc import Sequence

import numpy as np

from edge.inference.classifier import Features
from edge.inference.pickers import Pickers
from edge.processing.detection.semblance.candidates import Candidate, KnownEvent
from edge.processing.detection.semblance.waves import Wave
from edge.site.array import Array
from edge.site.velocity import P, S
from edge.streaming.scheduler import StreamingPipeline
from export.classifier.candidates import LabelledCandidate, scene_pipeline, true_arrivals_ns
from export.classifier.semblance.scenes import flood_scene
from firmware_bridge.frames import NS

_SAME_WAVE = 5.0  # network samples between a wave and a true arrival, on a typical receiver


class WaveLabeller:
    """Takes the classifier's place, so that every candidate has the past that a faultless classifier would leave it.

    Args:
        number: of the scene.
        arrivals: the true ones (events, 2, receivers), in network samples from 1970.
    """

    def __init__(self, number: int, arrivals: np.ndarray) -> None:
        self._number = number
        self._arrivals = arrivals
        self.candidates: list[LabelledCandidate] = []

    def __call__(self, features: Features, candidate: Candidate, known: Sequence[KnownEvent]) -> tuple[float, float]:
        """As a `ClassifyWaves`."""
        found: list[int] = []
        for event in known:
            found += self._new_event(event.s_wave, found)
        matches = self._new_event(candidate.s_wave.wave, found)
        labelled = LabelledCandidate(scene=self._number, features=features, real=bool(matches), misplaced=None)
        if matches and candidate.p_wave:
            labelled["paired"] = bool(self._misfits(candidate.p_wave.wave, P)[matches[0]] < _SAME_WAVE)
        self.candidates.append(labelled)
        return float(labelled["real"]), float(labelled.get("paired", False))

    def _new_event(self, s_wave: Wave, found: list[int]) -> list[int]:
        """The index of the event, not yet found, whose S wave this is; or none."""
        misfits = self._misfits(s_wave, S)
        misfits[found] = np.inf
        return [int(misfits.argmin())] if misfits.min() < _SAME_WAVE else []

    def _misfits(self, wave: Wave, phase: int) -> np.ndarray:
        """From a wave to each event's arrivals of a phase."""
        return np.median(np.abs(wave.at - self._arrivals[:, phase])[:, wave.is_recorded], axis=1)


def flood_candidates(number: int, seed: int, pickers: Pickers) -> list[LabelledCandidate]:
    """The `Simulate` of the semblance search. The continuous search runs with its own classifier."""
    scene = flood_scene(seed)
    site = scene.assumed
    arrivals_ns = true_arrivals_ns([event.picks for event in scene.simulation.truth], site.receivers.names)
    labeller = WaveLabeller(seed, arrivals_ns * Array.of_site(site).rate_hz / NS)
    context = scene_pipeline(scene, pickers).context
    StreamingPipeline(context, classify_waves=labeller, regional_search=False).events(scene.simulation.frames())
    return labeller.candidates
