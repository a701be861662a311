"""From the archive, through the pipeline, to the catalogue."""

import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import astuple, replace

import numpy as np

from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, event_row
from edge.processing.strong_motion.reconciliation import Searching
from edge.service.clocks import Steady
from edge.service.deadline import SearchDeadline
from edge.service.recovery import Recovery
from edge.service.snapshot import Snapshot
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import Motions
from edge.service.store.waveforms import Waveforms
from edge.streaming.results import Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, Channel, Frame, from_iso

log = logging.getLogger("fracbox")
SILENCE_S = 1.0  # past the next frame's time; then the samples that wait are processed without the rest of their block
SHED_AFTER_S, SHED_UNTIL_S = 10.0, 2.0  # how long samples have waited in the archive
PROVE_EVERY_S = 4.0  # that the networks still give their known outputs
_SAVE_S = 2.0
_READ_BYTES = 12_000  # for each receiver, when behind: about a second, in which the pipeline's stages overlap
_SAME_PICK = 6  # network samples; nearer than the picks of two events can be


def _recalled_clock(catalogue: Catalogue) -> Steady:
    """A catalogue that notes none is taken to have stopped at its last event."""
    if note := catalogue.note("clock"):
        return Steady(*json.loads(note))
    last_ns = max((from_iso(row["time"]) for row in catalogue.since(catalogue.last_sequence, 1)), default=0)
    return Steady(last_ns, last_ns)


class Processor:
    """Follows the archive from where the last run left off. Moments that end in `_at` are monotonic."""

    def __init__(
        self,
        pipeline: StreamingPipeline,
        archive: Archive,
        catalogue: Catalogue,
        waveforms: Waveforms,
        motions: Motions,
        labels: Row,
    ) -> None:
        self.archive, self.catalogue, self.waveforms, self.motions = archive, catalogue, waveforms, motions
        self._labels, self.recovery = labels, Recovery()
        # How far the archive has been examined, and the data's time there. Up to it, samples are only read again.
        self._reached = int(catalogue.note("reached") or 0), int(catalogue.note("reached_ns") or 0)
        self.clock = _recalled_clock(catalogue)
        self.given_up_ns = int(catalogue.note("given_up_ns") or 0)  # when samples last were, on the steady clock
        self._usual_noise: dict[str, float] = json.loads(catalogue.note("usual_noise") or "{}")
        self.position: int = max(int(catalogue.note("position") or 0), archive.start)
        self.search_deadline = SearchDeadline()
        self._adopt(pipeline, self.position)
        self._backlog_end = archive.end
        self.on_event: list[Callable[[Row], None]] = []
        self._chores: deque[Callable[[], None]] = deque()
        self.beat_at = time.monotonic()
        self.examined_at = self.proved_at = self._saved_at = self._fed_at = -np.inf
        self.blocks = 0  # over all the pipelines that it has had
        self.snapshot = Snapshot.of(pipeline)
        self.gaps_ahead_s = 0.0  # in samples that still wait for their missing frames
        self.done_position = self.position  # up to which the archive's frames have been through the pipeline
        self._queued: deque[tuple[int, float]] = deque()  # the archive's end, and when it was there
        self._peeked = True

    @property
    def lag_s(self) -> float:
        """How long the oldest samples in the archive have waited, until they are wholly processed."""
        try:
            return time.monotonic() - self._queued[0][1]
        except IndexError:
            return 0.0

    @property
    def in_arrears(self) -> bool:
        """Whether it is still on samples from before a start or a failure."""
        return self.position < self._backlog_end

    def site_channels(self) -> list[Channel]:
        """Those that the pipeline has met, and uses. Any thread may ask."""
        return list(self.pipeline.channels.owners.copy().values())

    def process_until(self, stop: threading.Event) -> None:
        """The thread's work. What is left in the archive at the end is done by the next run."""
        try:
            self._follow_until(stop)
        finally:
            self._save()

    def _follow_until(self, stop: threading.Event) -> None:
        while not stop.is_set():
            wanted_bytes = _READ_BYTES * len(self.pipeline.array.receivers.names)
            frames, self.position = self.archive.read(self.position, 0.1, wanted_bytes)
            self._pace(in_hand=bool(frames))
            if frames:
                with self.archive.turn:
                    self._feed(frames)
            elif not self._peeked and time.monotonic() - self._fed_at > SILENCE_S + self.pipeline.aligner.frame_s:
                self._peek()
            self._count_as_done()
            if time.monotonic() - self.proved_at > PROVE_EVERY_S and self.recovery.owed is None:
                self._prove()
            self._recover()
            self.beat_at = time.monotonic()
            if self.beat_at - self._saved_at > _SAVE_S:
                self._save()
            while self._chores:
                self._chores.popleft()()
        if not self._peeked and self.position == self.archive.end:
            self._peek()

    def between_blocks(self, chore: Callable[[], None]) -> None:
        """Have the processor's thread do something, from any other."""
        self._chores.append(chore)

    def swap(self, pipeline: StreamingPipeline, rewind_to: int | None = None) -> threading.Event:
        """Change pipelines between two blocks. The result is set when that is done.

        The new one starts a little back in the archive, as after a restart, so it misses no sample;
        what it finds again there is not stored twice.
        """
        done = threading.Event()

        def chore() -> None:
            self._rewind(pipeline, self._settled if rewind_to is None else min(self._settled, rewind_to))
            done.set()

        self.between_blocks(chore)
        return done

    @property
    def _settled(self) -> int:
        """A position far enough back that a start from it rebuilds the pipeline's state, and misses nothing."""
        return self._marks[0][0] if self.recovery.owed is None else self.recovery.owed

    def _rewind(self, pipeline: StreamingPipeline, position: int) -> None:
        self._note_usual_noise()
        oldest = self.archive.unbroken_from
        if self.recovery.owed is not None:
            self._backlog_end, self.recovery.owed = self.archive.end, None
            if position < oldest:
                self._give_up("they are no longer in the archive")
        self._adopt(pipeline, max(position, oldest))

    def _adopt(self, pipeline: StreamingPipeline, position: int) -> None:
        self.pipeline, self.position = pipeline, position
        self._marks: deque[tuple[int, int]] = deque([(position, 0)])  # a position, and the blocks done by then
        pipeline.steps.channel_monitor.restore_usual_noise(self._usual_noise)

    def _store_motion(self, motion: Motion) -> None:
        # A pipeline that starts in the middle of an old event cannot explain it, but the one before it did.
        position, time_ns = self._reached
        old = self.position <= position and motion.start_ns <= time_ns - self.pipeline.context.look_back_s * NS
        # One that has failed can explain nothing, and these samples will be examined again.
        if not old and (self.recovery.owed is None or self._reaches_threshold(motion)):
            self.motions.add(motion)

    def _reaches_threshold(self, motion: Motion) -> bool:
        assert self.pipeline.locator
        return any((motion.pgv_m_s or 0) >= v for v in self.pipeline.locator.site.settings.traffic_light.pgv_limits_m_s)

    def _prove(self) -> None:
        try:
            self.pipeline.pickers.check()
        except Exception as error:
            self._fail(error)
        else:
            self.proved_at = time.monotonic()

    def _fail(self, error: Exception) -> None:
        """The pipeline goes on meanwhile, since its watch needs no network."""
        self.recovery.fail(error, self._settled, self.position)
        self.pipeline.restart()

    def _recover(self) -> None:
        self.recovery.passed(self.position)
        if (fresh := self.recovery.replacement(self.pipeline)) is None:
            return
        if self.recovery.hopeless:
            self._give_up(f"they make the pipeline fail ({self.recovery.failure})")
            self.recovery.owed = None
            self._rewind(fresh, self.position)
        else:
            log.info("processing again what the failure cost")
            self._rewind(fresh, self._settled)

    def _give_up(self, why: str) -> None:
        log.error("samples stay unexamined: %s", why)
        self.given_up_ns = self.clock.steady_ns or 1

    def _pace(self, in_hand: bool) -> None:
        """Shed ensemble passes while behind. No sample is skipped."""
        waiting = in_hand or self.position < self.archive.end
        if waiting and (not self._queued or self._queued[-1][0] != self.archive.end):
            self._queued.append((self.archive.end, time.monotonic()))
        shed = self.lag_s > (SHED_UNTIL_S if self.pipeline.is_shedding else SHED_AFTER_S)
        if shed != self.pipeline.is_shedding:
            log.warning(
                "behind the digitizer: fewer ensemble passes for now"
                if shed
                else "caught up: all ensemble passes again"
            )
        self.pipeline.is_shedding = shed

    def _count_as_done(self) -> None:
        """The samples up to the position wait no longer."""
        self.done_position = self.position
        while self._queued and self._queued[0][0] <= self.position:
            self._queued.popleft()

    def _peek(self) -> None:
        """The line has paused, so store what the samples give as they are."""
        self._store(self.pipeline.peek(), provisional=True)
        self._peeked = True

    def _feed(self, frames: list[Frame]) -> None:
        pipeline, before = self.pipeline, self.pipeline.blocks
        for frame in frames:
            if pipeline.channels.row(frame.channel) is not None:
                self.waveforms.remember(frame)
        self._store(pipeline.feed(frames))
        self._peeked, self._fed_at = False, time.monotonic()
        if not (pipeline.steps.reconciler and pipeline.steps.reconciler.shaken):
            self.search_deadline.stored(self.position)
        if blocks := pipeline.blocks - before:
            self._count_blocks(blocks)
        self.gaps_ahead_s = pipeline.aligner.holes_s()  # last, so that a gap is always in this or in the outlook

    def _count_blocks(self, blocks: int) -> None:
        """The pipeline has just finished so many."""
        pipeline = self.pipeline
        self.blocks += blocks
        self._marks.append((self.position, pipeline.blocks))
        self.snapshot = Snapshot.of(pipeline)
        if self.recovery.owed is None and pipeline.done_ns:
            self.examined_at = time.monotonic()
            if self.position > self._reached[0]:
                self._reached = self.position, pipeline.done_ns
                self.clock = self.clock.after(pipeline.done_ns, round(blocks * pipeline.block_s * NS))

    def _store(self, results: Iterable[Result], provisional: bool = False) -> None:
        try:
            for result in results:
                if isinstance(result, Event):
                    self._store_event(result, provisional)
                elif isinstance(result, Motion):
                    self._store_motion(result)
                elif isinstance(result, Searching):
                    self.search_deadline.searching(result.waited_s + self.lag_s, self.position)
        except Exception as error:  # a crash would replay the same samples from the archive and crash again, for good
            self._fail(error)

    def _store_event(self, event: Event, provisional: bool) -> None:
        if self.pipeline.is_shedding:
            event = replace(event, flags=(*event.flags, "shed"))
        same_pick_s = _SAME_PICK / self.pipeline.array.rate_hz
        if payload := self.catalogue.add(self._labels | event_row(event), same_pick_s, provisional):
            self.waveforms.keep(replace(event, event_id=payload["event_id"]))
            for hook in self.on_event:
                hook(payload)

    def _note_usual_noise(self) -> None:
        usual_noise = self.pipeline.steps.channel_monitor.usual_noise()
        self._usual_noise |= {name: float(f"{noise:.3g}") for name, noise in usual_noise.items()}

    def _save(self) -> None:
        while len(self._marks) > 1 and self._marks[1][1] <= self.pipeline.blocks - self.pipeline.warm_up_blocks:
            self._marks.popleft()
        self._note_usual_noise()
        self.catalogue.save(
            position=self._settled,
            reached=self._reached[0],
            reached_ns=self._reached[1],
            clock=json.dumps(astuple(self.clock)),
            given_up_ns=self.given_up_ns,
            usual_noise=json.dumps(self._usual_noise),
        )
        self.motions.catalogue.save()
        self._saved_at = time.monotonic()
        if self.pipeline.blocks or not self.blocks:
            self.snapshot = Snapshot.of(self.pipeline)
