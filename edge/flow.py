"""How frames become blocks, and how blocks queue for the stages. The method itself is in `pipeline.py`."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from edge.events import Event
from edge.site import band
from edge.site.array import Array
from edge.stages.conditioning.conditioner import BLOCK, STEP
from edge.stages.conditioning.traces import Traces
from edge.stages.judging.verdicts import Judged
from edge.stages.scanning.scanner import LOOKAHEAD, STRIDE, Scan
from firmware_bridge.alignment.aligner import Aligner, Block, Tick
from firmware_bridge.frames import NS, Frame

# Where several blocks are at hand, the scan runs ahead of the picking, and the locating behind it, so that all cores
# have work. Each waiting block takes memory, so a larger array gets fewer, and a live line the fewest.
_FEWEST_AHEAD, _MOST_AHEAD = 2, 16
_RECEIVER_BLOCKS_AHEAD = 300
_REMEMBERED_IDS = 200


@dataclass(frozen=True)
class Conditioned:
    """A block that waits to be picked."""

    block: Block
    traces: Traces
    scan: Scan | None  # None between two strides


@dataclass(frozen=True)
class Detected:
    """A block whose events wait to be located and sized."""

    block: Block | None  # None if it only stands in for a gap
    traces: Traces
    judged: list[Judged]


class Flow(ABC):
    """Takes frames through the stages of a subclass. The events are the same however the samples are framed.

    Args:
        array: the receivers, and the band that sets the blocks' rate.
        patience_s: how long live frames may be late. None for files, which may then run further ahead.
        recall_s: how far back the stages may ask the aligner for raw samples.
        event_span: network samples from an event's first arrival to its last, at most.
    """

    def __init__(self, array: Array, patience_s: float | None, recall_s: float, event_span: int) -> None:
        receivers, grid_hz = len(array.receivers.names), band.grid_rate_hz(array.band_hz)
        self.array = array
        self.patience_s = patience_s
        self.channels = array.channel_map()
        self.block_s = BLOCK / grid_hz
        affordable = int(np.clip(_RECEIVER_BLOCKS_AHEAD // receivers, _FEWEST_AHEAD, _MOST_AHEAD))
        self._ahead = affordable if patience_s is None else _FEWEST_AHEAD
        waiting_s = 2 * (self._ahead + 1) * self.block_s
        self.aligner = Aligner(3 * receivers, grid_hz, BLOCK, patience_s, recall_s + waiting_s)
        self._blocks_to_settle = (event_span + LOOKAHEAD + STRIDE) // STEP + 1
        self._recent_ids: deque[str] = deque(maxlen=_REMEMBERED_IDS + 1)
        self._finished: deque[Event] = deque()
        self.begin()

    @abstractmethod
    def _start_stages(self) -> None:
        """With no memory of any earlier samples."""

    @abstractmethod
    def _condition(self, block: Block) -> Conditioned:
        """The first stages, which may run ahead of the others."""

    @abstractmethod
    def _detect(self, step: Conditioned) -> list[Judged]:
        """The middle stages."""

    @abstractmethod
    def _described(self, step: Detected) -> bool:
        """Whether `_describe` would not have to wait for another core."""

    @abstractmethod
    def _describe(self, step: Detected) -> Iterator[Event]:
        """The last stages, which may lag behind the others."""

    @abstractmethod
    def _watch(self, tick: Tick) -> Iterator[Event]:
        """What needs only the raw samples, and so need not wait for a whole block."""

    @abstractmethod
    def _break_off(self) -> Iterator[Event]:
        """The events that were held back, when the next samples do not follow the last."""

    def begin(self) -> None:
        """Start a stretch of data with no memory of any other."""
        self._next_sample: int | None = None  # on the grid: where the next block is expected to start
        self._conditioned: deque[Conditioned | Tick] = deque()
        self._detected: deque[Detected | Tick] = deque()
        self._start_stages()

    def feed(self, frames: Iterable[Frame]) -> Iterator[Event]:
        """The events that these frames complete."""
        self._align(frames)
        yield from self._advance(last=False, ahead=self._ahead)
        self._work_off(0)
        yield from self._hand_over()

    def finish(self) -> Iterator[Event]:
        """The events in what remains, when no more frames will come."""
        yield from self._advance(last=True, ahead=0)
        self._bridge(None)
        yield from self._hand_over()

    def process(self, batches: Iterable[Iterable[Frame]]) -> Iterator[Event]:
        """The events of a whole recording, as `feed` and `finish` give them, but with the stages overlapping."""
        for frames in batches:
            self._align(frames)
            yield from self._advance(last=False, ahead=self._ahead)
        yield from self.finish()

    def peek(self) -> Iterator[Event]:
        """What `finish` would give, leaving the pipeline ready for more. `feed` may find these events again."""
        yield from deepcopy(self).finish()

    def _align(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            row = self.channels.take(frame)
            if row is not None:
                self.aligner.add(row, frame)

    def _advance(self, last: bool, ahead: int) -> Iterator[Event]:
        """Take what the aligner has ready through the stages, and leave `ahead` blocks waiting in either queue."""
        for step in self.aligner.steps(last):
            resumes = step.resumes if isinstance(step, Tick) else step.first
            if resumes is not None and self._next_sample not in (None, resumes):
                self._bridge(resumes)
            self._conditioned.append(step if isinstance(step, Tick) else self._take(step))
            self._work_off(ahead)
            yield from self._hand_over()
        self._work_off(ahead)
        yield from self._hand_over()

    def _take(self, block: Block) -> Conditioned:
        conditioned = self._condition(block)
        self._next_sample = block.first + BLOCK
        return conditioned

    def _work_off(self, ahead: int) -> None:
        while _holds_more(self._conditioned, ahead):
            step = self._conditioned.popleft()
            done = step if isinstance(step, Tick) else Detected(step.block, step.traces, self._detect(step))
            self._detected.append(done)
            while _holds_more(self._detected, ahead):
                self._finish_one()
        while _holds_more(self._detected, ahead):
            self._finish_one()

    def _finish_if_ready(self) -> bool:
        """A chore for a stage that waits for another core."""
        if not self._detected:
            return False
        step = self._detected[0]
        if ready := isinstance(step, Tick) or self._described(step):
            self._finish_one()
        return ready

    def _finish_one(self) -> None:
        """Take the next block or tick through the last stages."""
        step = self._detected.popleft()
        self._finished.extend(self._watch(step) if isinstance(step, Tick) else self._describe(step))

    def _bridge(self, resumes: int | None) -> None:
        """Run on through a gap to the sample at which the data `resumes`; if that is far, settle and begin anew."""
        self._work_off(0)
        if self._next_sample is None:
            return
        shape = (3 * len(self.array.receivers.names), BLOCK)
        for _ in range(self._blocks_to_settle):
            if self._next_sample == resumes:
                return
            blank = self._take(Block.blank(self._next_sample, shape))
            self._detected.append(Detected(None, blank.traces, self._detect(blank)))
            self._finish_one()
        if self._next_sample != resumes:
            self.begin()
            self._finished.extend(self._break_off())

    def _hand_over(self) -> Iterator[Event]:
        """Two events of one millisecond are told apart by a number."""
        while self._finished:
            event = self._finished.popleft()
            twins = self._recent_ids.count(event.event_id)
            self._recent_ids.append(event.event_id)
            yield replace(event, event_id=f"{event.event_id}-{twins + 1}") if twins else event

    def _span_ns(self, block: Block) -> tuple[int, int]:
        """A block's start and end, from 1970."""
        return block.first * NS // self.aligner.grid_hz, (block.first + BLOCK) * NS // self.aligner.grid_hz


def _holds_more(queue: Sequence[object], blocks: int) -> bool:
    """Whether more than so many blocks wait in it, or with none allowed, anything."""
    if not blocks:
        return bool(queue)
    return sum(not isinstance(step, Tick) for step in queue) > blocks
