"""The queue of events that wait to be located and sized, on another core if one is free."""

from collections import deque

from edge.catalogue.records import Event
from edge.inference.workers import Answers
from edge.processing.characterise import Subject
from edge.processing.context import ProcessingContext
from edge.processing.detection.classification.confidence import Detection
from edge.processing.location.master_events import MasterEvents
from edge.processing.waveforms.traces import Traces


class CharacterisationQueue:
    """One event at a time, since a weak one is located with the help of those before it."""

    def __init__(self, context: ProcessingContext) -> None:
        self._context = context
        self._recent = MasterEvents(context.locator.site) if context.locator else None
        self._waiting: deque[tuple[Detection, Traces]] = deque()
        self._begun: Answers | None = None  # for the first that waits
        self._done: deque[Event] = deque()

    def add(self, detection: Detection, traces: Traces) -> None:
        """Returns at once."""
        self._waiting.append((detection, traces))
        self._begin()

    def ready(self, count: int) -> bool:
        """Whether so many can be taken with no wait for another core."""
        while self._begun and not self._begun.away:
            self._end()
        return len(self._done) >= count

    def take(self) -> Event:
        """In the order in which they were added."""
        if not self._done:
            self._end()
        return self._done.popleft()

    def _begin(self) -> None:
        if self._waiting and not self._begun:
            detection, traces = self._waiting[0]
            earlier = self._recent.earlier(detection.picked, traces) if self._recent else None
            call = self._context.characteriser, Subject(detection, traces, earlier)
            self._begun = self._context.pickers.ask([call], urgent=True)

    def _end(self) -> None:
        assert self._begun
        (described,) = self._begun.wait()
        detection, traces = self._waiting.popleft()
        if self._recent and described.origin:
            self._recent.remember(detection.picked, traces, described.origin)
        self._done.append(described.event)
        self._begun = None
        self._begin()
