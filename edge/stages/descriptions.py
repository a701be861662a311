"""The queue of events that wait to be located and sized, on another core if one is free."""

from collections import deque

from edge.events import Event
from edge.inference.workers import Answers
from edge.stages.conditioning.traces import Traces
from edge.stages.describer import Subject
from edge.stages.judging.verdicts import Judged
from edge.stages.kit import Kit
from edge.stages.location.precedents import Recent


class Descriptions:
    """One event at a time, since a weak one is located with the help of those before it."""

    def __init__(self, kit: Kit) -> None:
        self._kit = kit
        self._recent = Recent(kit.locator.site) if kit.locator else None
        self._waiting: deque[tuple[Judged, Traces]] = deque()
        self._begun: Answers | None = None  # for the first that waits
        self._done: deque[Event] = deque()

    def add(self, judged: Judged, traces: Traces) -> None:
        """Returns at once."""
        self._waiting.append((judged, traces))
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
            judged, traces = self._waiting[0]
            precedents = self._recent.precedents(judged.picked, traces) if self._recent else None
            call = self._kit.describer, Subject(judged, traces, precedents)
            self._begun = self._kit.pickers.ask([call], urgent=True)

    def _end(self) -> None:
        assert self._begun
        (described,) = self._begun.wait()
        judged, traces = self._waiting.popleft()
        if self._recent and described.solution:
            self._recent.remember(judged.picked, traces, described.solution)
        self._done.append(described.event)
        self._begun = None
        self._begin()
