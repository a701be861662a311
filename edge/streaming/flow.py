"""How frames become blocks, and how blocks queue for the stages. The method itself is in `pipeline.py`."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import Event
from edge.inference.workers import spare_cores
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE, Scan
from edge.processing.waveforms.conditioner import BLOCK, STEP
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.array import Array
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
    scan: Scan | None  # None if none is due


@dataclass(frozen=True)
class Detected:
    """A block whose events wait to be located and sized."""

    block: Block | None  # None if it only stands in for a gap
    traces: Traces
    judged: Sequence[Detection] = ()
    unassociated_ns: Sequence[np.ndarray] = ()  # the onsets of plain waves that gave no event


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
        self._overlapping = patience_s is not None or spare_cores() > 0
        waiting_s = 2 * (self._ahead + 1) * self.block_s
        self.aligner = Aligner(3 * receivers, grid_hz, BLOCK, patience_s, recall_s + waiting_s)
        self._blocks_to_settle = (event_span + LOOKAHEAD + STRIDE) // STEP + 1
        self._recent_ids: deque[str] = deque(maxlen=_REMEMBERED_IDS + 1)
        self._finished: deque[Event] = deque()
        self._coming: Iterator[Block | Tick] = iter(())  # from the aligner
        self._next_step: Block | Tick | None = None  # the one that has last come, until it is admitted
        self.begin()

    @abstractmethod
    def _start_stages(self) -> None:
        """With no memory of any earlier samples."""

    @abstractmethod
    def _condition(self, block: Block) -> Conditioned:
        """The first stages, which may run ahead of the others."""

    @abstractmethod
    def _detect(self, step: Conditioned) -> Detected:
        """The middle stages."""

    @abstractmethod
    def _described(self, step: Detected) -> bool:
        """Whether `_describe` would not have to wait for another core."""

    @abstractmethod
    def _describe(self, step: Detected) -> Iterator[Event]:
        """The last stages, which may lag behind the others."""

    @abstractmethod
    def _trigger(self, tick: Tick) -> Iterator[Event]:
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
        yield from self._advance(self._aligned([frames]), self._ahead)
        self._work_off()
        yield from self._hand_over()

    def finish(self) -> Iterator[Event]:
        """The events in what remains, when no more frames will come."""
        yield from self._advance(self.aligner.steps(last=True), ahead=0)
        self._bridge(None)
        yield from self._hand_over()

    def process(self, batches: Iterable[Iterable[Frame]]) -> Iterator[Event]:
        """The events of a whole recording, as `feed` and `finish` give them, but with the stages overlapping."""
        yield from self._advance(self._aligned(batches), self._ahead)
        yield from self.finish()

    def peek(self) -> Iterator[Event]:
        """What `finish` would give, leaving the pipeline ready for more. `feed` may find these events again."""
        yield from deepcopy(self).finish()

    def _aligned(self, batches: Iterable[Iterable[Frame]]) -> Iterator[Block | Tick]:
        for frames in batches:
            for frame in frames:
                if (row := self.channels.take(frame)) is not None:
                    self.aligner.add(row, frame)
            yield from self.aligner.steps(last=False)

    def _advance(self, steps: Iterator[Block | Tick], ahead: int) -> Iterator[Event]:
        """Take the aligner's steps through the stages, and leave up to `ahead` blocks waiting in either queue.

        The first queue is kept only half full, so that filling it is a chore for when another core is waited for.
        With no other core it is worked off in one go, since a stage is quicker when it has just run.
        """
        self._coming, self._next_step = steps, next(steps, None)
        try:
            while (step := self._next_step) is not None:
                if not _holds_more(self._conditioned, ahead // 2 if self._overlapping else ahead):
                    self._next_step = None  # no chore may admit it while a gap is bridged
                    if self._follows_gap(step):
                        self._bridge(_resumes(step))
                    self._admit(step)
                elif self._overlapping:
                    self._detect_one(ahead)
                else:
                    self._work_off()
                yield from self._hand_over()
        finally:  # also after a failure, or `peek` could not copy the pipeline
            self._coming, self._next_step = iter(()), None

    def _follows_gap(self, step: Block | Tick) -> bool:
        return _resumes(step) is not None and self._next_sample not in (None, _resumes(step))

    def _admit(self, step: Block | Tick) -> None:
        self._conditioned.append(step if isinstance(step, Tick) else self._take(step))
        self._next_step = next(self._coming, None)

    def _take(self, block: Block) -> Conditioned:
        conditioned = self._condition(block)
        self._next_sample = block.first + BLOCK
        return conditioned

    def _detect_one(self, ahead: int) -> None:
        step = self._conditioned.popleft()
        self._detected.append(step if isinstance(step, Tick) else self._detect(step))
        while _holds_more(self._detected, ahead):
            self._finish_one()

    def _work_off(self) -> None:
        """Empty both queues. On a live line, no event waits for a later block."""
        while self._conditioned:
            self._detect_one(ahead=self._ahead if self.patience_s is None else 0)
        while self._detected:
            self._finish_one()

    def _chore(self) -> bool:
        """A little work for a stage that waits for another core. False if there is none."""
        if self._detected and (isinstance(oldest := self._detected[0], Tick) or self._described(oldest)):
            self._finish_one()
            return True
        step, full = self._next_step, _holds_more(self._conditioned, self._ahead - 1)
        if step is None or full or self._follows_gap(step):
            return False
        self._admit(step)
        return True

    def _finish_one(self) -> None:
        """Take the next block or tick through the last stages."""
        step = self._detected.popleft()
        self._finished.extend(self._trigger(step) if isinstance(step, Tick) else self._describe(step))

    def _bridge(self, resumes: int | None) -> None:
        """Run on through a gap to the sample at which the data `resumes`; if that is far, settle and begin anew."""
        self._work_off()
        if self._next_sample is None:
            return
        shape = (3 * len(self.array.receivers.names), BLOCK)
        for _ in range(self._blocks_to_settle):
            if self._next_sample == resumes:
                return
            blank = self._take(Block.blank(self._next_sample, shape))
            self._detected.append(replace(self._detect(blank), block=None))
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


def _resumes(step: Block | Tick) -> int | None:
    """The sample on the grid at which the next block starts, if this step says so."""
    return step.resumes if isinstance(step, Tick) else step.first


def _holds_more(queue: Sequence[object], blocks: int) -> bool:
    """Whether more than so many blocks wait in it, or with none allowed, anything."""
    if not blocks:
        return bool(queue)
    return sum(not isinstance(step, Tick) for step in queue) > blocks
