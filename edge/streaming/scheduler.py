"""Cutting frames into blocks, and queueing the blocks for the steps of `edge.pipeline`.

    frames -> aligner -> condition -> [queue] -> detect -> [queue] -> characterise, reconcile, trigger -> results

While a block waits in the first queue, other cores scan it. While it waits in the second, they characterise its
detections. The aligner's ticks, on which the strong-motion trigger runs, keep their places among the blocks.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from edge.catalogue.records import Event
from edge.inference.executor import Executor
from edge.pipeline import ConditionedBlock, DetectedBlock, Pipeline
from edge.processing.context import ProcessingContext
from edge.processing.detection.classification.confidence import Classify, Detection
from edge.processing.detection.classification.screening import Screen
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE
from edge.processing.detection.semblance.search import ClassifyWaves
from edge.processing.detection.volume import history
from edge.processing.waveforms.conditioner import BLOCK, NOISE_MEMORY, STEP
from edge.site import band
from edge.streaming.characterising import CharacterisationQueue
from edge.streaming.copying import copy_state
from edge.streaming.results import CharacterisedDetection, ProcessedBlock, Result, events_in
from edge.streaming.thread_pool import shared_threads
from firmware_bridge.alignment.aligner import Aligner, Block, Tick
from firmware_bridge.frames import NS, Frame

_SHORTEST_QUEUE = 2  # blocks; this is a live line's, whose events must not wait
_LONGEST_QUEUE = 16  # blocks
_QUEUED_RECEIVER_BLOCKS = 300  # receivers times blocks in a queue, which bounds its memory
_KEPT_SHARE = 0.25  # of the first queue that a run leaves there, so that its scans have time to finish


class StreamingPipeline:
    """Takes frames through the pipeline. The events are the same however the samples are framed.

    `feed`, `finish`, `process` and `peek` are generators, and work only as their results are taken. They raise
    ModelError if a network fails. Call `restart` after that, or after leaving one of them unfinished.

    Args:
        context: the array, the networks and the site.
        patience_s: how long live frames may be late; None for files.
        passes: the Monte Carlo passes of each MD-Net; None for as many as settle the result.
        executor: runs the networks; by default, threads on the spare cores.
        classify: gives each candidate's confidence, in place of the bundle's classifier.
        screen: goes with `classify`, and says which candidates in a coda are worth picking; None for all.
        classify_waves: likewise for the semblance search's candidates.
        regional_search: whether strong motion is reconciled with the events. It needs a site.
    """

    def __init__(
        self,
        context: ProcessingContext,
        patience_s: float | None = None,
        passes: int | None = None,
        *,
        executor: Executor | None = None,
        classify: Classify | None = None,
        screen: Screen | None = None,
        classify_waves: ClassifyWaves | None = None,
        regional_search: bool = True,
    ) -> None:
        self.context = context
        self.array = context.array
        self.pickers = context.pickers
        self.locator = context.locator
        self.patience_s = patience_s
        self._passes = passes

        receivers = len(self.array.receivers.names)
        grid_hz = band.grid_rate_hz(self.array.band_hz)
        executor = executor or shared_threads()
        self._has_spare_core = executor.cores > 1
        self._queue_length = _SHORTEST_QUEUE if self._is_live else _queue_length_for_files(receivers)
        self.block_s = BLOCK / grid_hz
        queued_s = 2 * (self._queue_length + 1) * self.block_s
        self.channels = self.array.channel_map()
        rows = self.channels.table.motion_count
        self.aligner = Aligner(rows, grid_hz, BLOCK, patience_s, context.look_back_s + queued_s)
        self.steps = Pipeline(
            context,
            self.channels,
            self.aligner.frames,
            executor,
            passes,
            classify,
            screen,
            classify_waves,
            regional_search,
            self._is_live,
        )
        self.health = self.steps.health

        self.blocks = 0  # that have been through all steps
        self.done_ns: int | None = None  # the end of the last of them
        self.rejected = 0  # candidates that gave no event
        self.left_out = 0  # candidates that were shed
        self._clear_queues()

    def fresh(self) -> "StreamingPipeline":
        """A pipeline with the same context, patience and passes, which has seen no frame."""
        return StreamingPipeline(self.context, self.patience_s, self._passes)

    def restart(self) -> None:
        """Drop the queued blocks, and start a stretch of data with no memory of earlier traces."""
        self.steps.restart()
        self._clear_queues()

    def feed(self, frames: Iterable[Frame]) -> Iterator[Result]:
        """The results that these frames complete."""
        yield from self._advance(self._align([frames]), self._queue_length)
        yield from self._empty_queues()

    def finish(self) -> Iterator[Result]:
        """The results of the samples that remain, when no more frames will come."""
        yield from self._advance(self.aligner.steps(last=True), queue_length=0)
        yield from self._bridge_gap(next_sample=None)

    def process(self, batches: Iterable[Iterable[Frame]]) -> Iterator[Result]:
        """The results of a whole recording. Unlike `feed`, it keeps the queues full from one batch to the next."""
        yield from self._advance(self._align(batches), self._queue_length)
        yield from self.finish()

    def events(self, frames: Iterable[Frame]) -> list[Event]:
        """The events of a whole recording that fits in memory."""
        return list(events_in(self.process([frames])))

    def peek(self) -> Iterator[Result]:
        """What `finish` would give, leaving the pipeline ready for more frames. `feed` may give the events again."""
        yield from copy_state(self, self.context).finish()

    @property
    def memory(self) -> int:
        """The network samples that a pick depends on: the history, and the noise that it is measured against."""
        return history(self.context.associator) + NOISE_MEMORY

    @property
    def warm_up_blocks(self) -> int:
        """The blocks after which a pipeline gives the same events as one that began earlier."""
        waiting_s = 3 * (self.patience_s or 0) + self.context.look_back_s
        return self.memory // STEP + round(waiting_s / self.block_s)

    @property
    def _is_live(self) -> bool:
        return self.patience_s is not None

    def _clear_queues(self) -> None:
        self._expected_sample: int | None = None  # on the grid: where the next block starts if there is no gap
        self._conditioned: deque[ConditionedBlock | Tick] = deque()
        self._detected: deque[DetectedBlock | Tick] = deque()
        self._characterising = CharacterisationQueue(self.steps)

    def _align(self, batches: Iterable[Iterable[Frame]]) -> Iterator[Block | Tick]:
        for frames in batches:
            for frame in frames:
                row = self.channels.take(frame)
                if row is not None:
                    self.aligner.add(row, frame)
            yield from self.aligner.steps(last=False)

    def _advance(self, items: Iterable[Block | Tick], queue_length: int) -> Iterator[Result]:
        """Take the aligner's blocks and ticks through the steps, leaving up to `queue_length` blocks in each queue."""
        for item in items:
            next_sample = item.resumes if isinstance(item, Tick) else item.first
            if next_sample is not None and self._expected_sample not in (None, next_sample):
                yield from self._bridge_gap(next_sample)
            self._conditioned.append(item if isinstance(item, Tick) else self._condition(item))

            if _holds_more(self._conditioned, max(queue_length - 1, 0)):
                yield from self._detect_run(queue_length)

    def _detect_run(self, queue_length: int) -> Iterator[Result]:
        """Work through a run of the conditioned blocks.

        A step is quicker when it has just run. The other cores also finish their scans while a run is conditioned,
        and are then free for the ensemble, for which the detector has to wait.
        """
        if not (self._is_live or self._has_spare_core):
            yield from self._empty_queues()
            return
        while _holds_more(self._conditioned, int(_KEPT_SHARE * queue_length)):
            yield from self._detect_next(queue_length)

    def _empty_queues(self) -> Iterator[Result]:
        """On a live line, no event waits for the detection in a later block."""
        queue_length = 0 if self._is_live else self._queue_length
        while self._conditioned:
            yield from self._detect_next(queue_length)
        while self._detected:
            yield from self._finish_next()

    def _condition(self, block: Block) -> ConditionedBlock:
        conditioned = self.steps.condition(block)
        self._expected_sample = block.first + BLOCK
        return conditioned

    def _detect(self, conditioned: ConditionedBlock) -> DetectedBlock:
        detected = self.steps.detect(conditioned)
        self.rejected += detected.rejected
        self.left_out += detected.left_out
        for detection in detected.detections:
            self._characterising.add(detection, detected.traces)
        return detected

    def _detect_next(self, queue_length: int) -> Iterator[Result]:
        """Move one item to the second queue, and finish the items there that are ready or in excess."""
        item = self._conditioned.popleft()
        self._detected.append(item if isinstance(item, Tick) else self._detect(item))
        while _holds_more(self._detected, queue_length) or self._is_next_ready():
            yield from self._finish_next()

    def _is_next_ready(self) -> bool:
        """Whether the oldest item of the second queue should be finished now, since that needs no wait."""
        if not (self._detected and (self._is_live or self._has_spare_core)):
            return False
        oldest = self._detected[0]
        return isinstance(oldest, Tick) or self._characterising.has_finished(len(oldest.detections))

    def _finish_next(self) -> Iterator[Result]:
        """Take the oldest item of the second queue through the last steps."""
        item = self._detected.popleft()
        if isinstance(item, Tick):
            yield from self.steps.trigger(item.end_ns)
            return
        yield from self._reconcile(item)

        self.steps.check_channels(item)
        start_ns = item.block.first * NS // self.aligner.grid_hz
        self.done_ns = (item.block.first + BLOCK) * NS // self.aligner.grid_hz
        self.blocks += 1
        yield ProcessedBlock(start_ns, self.done_ns, self.health.last_coverage)

    def _reconcile(self, detected: DetectedBlock) -> Iterator[Result]:
        events = []
        for detection in detected.detections:
            event = self._characterising.take()
            if event is None:
                continue
            if detected.is_shed:
                event = replace(event, flags=tuple(sorted({*event.flags, "shed"})))
            events.append(event)
            if isinstance(detection, Detection):
                yield CharacterisedDetection(event, detection, detected.traces)
        yield from self.steps.reconcile(events, detected)

    def _bridge_gap(self, next_sample: int | None) -> Iterator[Result]:
        """Fill a gap with blank blocks. If it outlasts every event that began before it, end the stretch of data.

        Args:
            next_sample: on the grid, where the data resume; None if they do not.
        """
        yield from self._empty_queues()
        if self._expected_sample is None:
            return
        shape = (self.channels.table.motion_count, BLOCK)
        blocks_to_settle = (self.context.associator.span + LOOKAHEAD + STRIDE) // STEP + 1
        for _ in range(blocks_to_settle):
            if self._expected_sample == next_sample:
                return
            blank = self._condition(Block.blank(self._expected_sample, shape))
            yield from self._reconcile(self._detect(blank))
        if self._expected_sample != next_sample:
            self.restart()
            yield from self.steps.end_stretch()


def _queue_length_for_files(receivers: int) -> int:
    affordable = _QUEUED_RECEIVER_BLOCKS // receivers
    return min(max(affordable, _SHORTEST_QUEUE), _LONGEST_QUEUE)


def _holds_more(queue: Sequence[object], blocks: int) -> bool:
    """Whether a queue holds more than so many blocks. If none is allowed, a tick counts too."""
    if not blocks:
        return bool(queue)
    return sum(not isinstance(item, Tick) for item in queue) > blocks
