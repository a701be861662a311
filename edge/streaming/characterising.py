"""The queue of detections that wait to be characterised, on another core if one is free."""

from collections import deque

from edge.catalogue.records import Event
from edge.inference.executor import PendingCalls
from edge.pipeline import Pipeline
from edge.processing.detection.characterisation import CharacterisationRequest
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.semblance.search import SemblanceDetection
from edge.processing.waveforms.traces import Traces


class CharacterisationQueue:
    """Runs one detection at a time, since a single-phase event is located relative to the events before it."""

    def __init__(self, steps: Pipeline) -> None:
        self._steps = steps
        self._waiting: deque[CharacterisationRequest] = deque()
        self._running: PendingCalls | None = None  # the call for the first that waits
        self._finished: deque[Event | None] = deque()

    def add(self, detection: Detection | SemblanceDetection, traces: Traces) -> None:
        """Queue a detection, with the traces in which its picks lie. Returns at once."""
        self._waiting.append(self._steps.observe(detection, traces))
        self._start_next()

    def has_finished(self, count: int) -> bool:
        """Whether `count` events can be taken with no wait for another process."""
        while self._running and not self._running.is_on_other_process:
            self._finish_running()
        return len(self._finished) >= count

    def take(self) -> Event | None:
        """The event of the oldest detection, if it gives one. Waits for it if need be."""
        if not self._finished:
            self._finish_running()
        return self._finished.popleft()

    def _start_next(self) -> None:
        if self._waiting and not self._running:
            self._running = self._steps.start_characterisation(self._waiting[0])

    def _finish_running(self) -> None:
        assert self._running
        event = self._steps.finish_characterisation(self._waiting[0], self._running)
        self._waiting.popleft()
        self._finished.append(event)
        self._running = None
        self._start_next()
