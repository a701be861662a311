"""A neural detector on a stream: run it on overlapping windows, and take their events from the most confident down.

Windows lie at fixed times from 1970. Once a window's events are taken, their waves are muted, and its neighbours are
run again. So an event that two windows report is given once.
"""

from collections.abc import Iterator

import numpy as np

from edge.processing.detection.neural.networks import NeuralDetector
from edge.processing.detection.neural.outputs import Candidate
from edge.processing.detection.stack.muting import Muting
from edge.processing.detection.stack.refinement import Source
from edge.processing.detection.stack.search import StackDetection
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK

_TIME_ERROR_PERIODS = 1.5  # by which the transformer's arrival may miss the wave's peak
_SAME_WAVE_PERIODS = 1.5  # two sources whose arrivals differ by less, in the RMS, are of one wave


class NeuralSearch:
    """The search of one stream, in the place of a `StackSearch`.

    Args:
        setup: the site's stack, which measures each event at the network's position.
        detector: the network.

    Attributes:
        rejected: the candidates that gave no source, or that repeated another of their window.
    """

    def __init__(self, setup: StackSetup, detector: NeuralDetector) -> None:
        self.rejected = 0
        self._setup = setup
        self._detector = detector
        self._muting = Muting(setup)
        self._waiting: dict[int, list[Candidate]] = {}  # by their window's middle, in grid samples from 1970

    def detect(self, traces: MatchedTraces) -> Iterator[StackDetection]:
        """The sources of the windows that the newest block completes."""
        traces = self._muting.add(traces)
        newest = self._scan_block(traces)
        hop = self._detector.view.hop
        end = newest + 1  # of the windows that may be decided now
        while middles := [middle for middle in self._waiting if middle < end]:
            middle = max(middles, key=lambda middle: self._waiting[middle][0].confidence)
            if middle + hop > newest:  # the next window may see its event better
                end = middle - hop
                continue
            detections = self._detections(traces, middle - traces.first, self._waiting.pop(middle))
            yield from detections
            for detection in detections:
                self._muting.mute(detection.source)
            for other in list(self._waiting):
                self._scan(traces, other, 1)

    def _scan_block(self, traces: MatchedTraces) -> int:
        """Run the windows that the newest block completes, and return the middle of the last window so far."""
        hop = self._detector.view.hop
        last_held = traces.first + self._detector.beamformer.middles(traces).stop - 1
        count = last_held // hop - (last_held - BLOCK) // hop
        newest = last_held // hop * hop
        if count:
            self._scan(traces, newest - (count - 1) * hop, count)
        return newest

    def _scan(self, traces: MatchedTraces, first: int, count: int) -> None:
        """Run so many consecutive windows, from the middle of the first in grid samples from 1970."""
        detector = self._detector
        for number, beams in enumerate(detector.beamformer.windows(traces, first - traces.first, count)):
            middle = first + number * detector.view.hop
            self._waiting.pop(middle, None)
            if beams.any() and (candidates := detector.candidates(beams)):
                self._waiting[middle] = candidates

    def _detections(self, traces: MatchedTraces, middle: int, candidates: list[Candidate]) -> list[StackDetection]:
        """Those of one window, whose middle is at a position."""
        detections: list[StackDetection] = []
        for candidate in candidates:
            source = self._source(traces, middle, candidate)
            if source is None or any(self._is_same_wave(source, taken.source) for taken in detections):
                self.rejected += 1
            else:
                detections.append(StackDetection(source, candidate.confidence, self._detector.name))
        return detections

    def _source(self, traces: MatchedTraces, middle: int, candidate: Candidate) -> Source | None:
        """At the network's own position. Only its time is fitted, to the wave's peak."""
        detector = self._detector
        refiner = self._setup.refiner
        expected, reach = middle, detector.view.core
        if candidate.arrival is not None:
            expected = middle + round(candidate.arrival)
            reach = round(_TIME_ERROR_PERIODS * self._setup.geometry.period)
        position_m = candidate.position_m
        arrival = detector.beamformer.strongest_arrival(traces, position_m, expected - reach, expected + reach)
        source = refiner.source_at(traces, position_m, arrival, detector.covariance_m2)
        if source is None:
            return None
        energy_by_lag = np.square(source.basis.T @ source.aligned).sum(axis=0)
        lag = int(energy_by_lag.argmax()) - len(energy_by_lag) // 2
        return refiner.source_at(traces, position_m, arrival + lag, detector.covariance_m2)

    def _is_same_wave(self, source: Source, other: Source) -> bool:
        geometry = self._setup.geometry
        apart = source.arrivals(geometry.grid_hz) - other.arrivals(geometry.grid_hz)
        return bool(np.sqrt(np.square(apart).mean()) < _SAME_WAVE_PERIODS * geometry.period)
