"""How much work the pipeline is to shed, so that the traffic light keeps up with the digitizer."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from edge.processing.strong_motion.reconciliation import Searching
from edge.streaming.results import ProcessedBlock, Result
from firmware_bridge.frames import NS

SHED_AFTER_S = 0.4  # behind, from when work is shed; one event or one search may take so long on a box that keeps up
_SHED_RANGE_S = 0.4  # further behind, by when all that may be is shed; a search then still ends within the light's 2 s
_CATCH_UP_SPEED = 2.0  # times real time. A box that only keeps pace with waiting frames would stay behind for good.


class _Arrival(NamedTuple):
    """An end of the archive, and when the first bytes of the frames before it came from a port."""

    position: int
    at: float  # monotonic


class Load:
    """Follows frames from their arrival until they are processed.

    Their wait in the archive shows too little, since bytes are not decoded while the pipeline is at work.

    Attributes:
        busy_s: for how long the pipeline has worked since it last finished a block.
        is_after_search: whether strong motion has been searched for since the pipeline last kept up.
    """

    def __init__(self) -> None:
        self.busy_s = 0.0
        self.is_after_search = False
        self._arrivals: deque[_Arrival] = deque()
        self._block_s = 0.0  # the length of the last block
        self._due_at = -math.inf  # when the last block would have been done, at the speed of catching up; monotonic

    @property
    def waited_s(self) -> float:
        """Since the oldest frames came that are not wholly processed. Any thread may ask."""
        try:
            return time.monotonic() - self._arrivals[0].at
        except IndexError:  # also if the processor's thread has just emptied it
            return 0.0

    @property
    def shed_share(self) -> float:
        """From 0 to 1."""
        share = (self._behind_s - SHED_AFTER_S) / _SHED_RANGE_S
        return min(max(share, 0.0), 1.0)

    @property
    def is_behind(self) -> bool:
        """Whether work is shed, and for longer than a block lasts. A box that keeps up may work so long on one."""
        return self._behind_s > max(SHED_AFTER_S, self._block_s)

    @property
    def _behind_s(self) -> float:
        """The part of the wait that comes of processing too slowly to catch up.

        Long frames, a link's backlog and the samples after a restart wait too, but lose no event for it.
        """
        return min(self.waited_s, time.monotonic() - self._due_at)

    def note_arrival(self, position: int, arrived_at: float) -> None:
        """From the intake's thread: frames have been archived.

        Args:
            position: the archive's end after them.
            arrived_at: when their first bytes came; monotonic.
        """
        self._arrivals.append(_Arrival(position, arrived_at))

    def note_done(self, position: int) -> None:
        """The frames up to a position in the archive have been processed."""
        self.is_after_search &= self.shed_share > 0
        while self._arrivals and self._arrivals[0].position <= position:
            self._arrivals.popleft()

    def measured(self, results: Iterable[Result]) -> Iterator[Result]:
        """A pipeline's results, as they come. The time that the caller spends on each is counted too."""
        since = time.monotonic()
        for result in results:
            since = self._add_work(since)
            self.is_after_search |= isinstance(result, Searching)
            if isinstance(result, ProcessedBlock):
                self._add_block(result)
            yield result
        self._add_work(since)

    def _add_block(self, block: ProcessedBlock) -> None:
        self.busy_s = 0.0
        self._block_s = (block.end_ns - block.start_ns) / NS
        self._due_at = time.monotonic() - max(self._behind_s - self._block_s / _CATCH_UP_SPEED, 0.0)

    def _add_work(self, since: float) -> float:
        """Count the work from a monotonic time until now, and return now."""
        now = time.monotonic()
        self.busy_s += now - since
        return now
