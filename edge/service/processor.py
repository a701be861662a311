"""From the archive, through the pipeline, to the catalogue."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any

from edge.events import Event, Motion
from edge.pipeline import Pipeline
from edge.rows import Row, event_row
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import Motions
from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import NS, Frame

log = logging.getLogger("fracbox")
SILENCE_S = (
    1.0  # past the time of the next frame; then the samples that wait are processed without the rest of their block
)
SHED_AFTER_S, SHED_UNTIL_S = 10.0, 2.0  # how long samples have waited in the archive
_SAVE_S = 2.0
_SAME_PICK = 6  # network samples; nearer than the picks of two events can be


class Processor:
    """Follows the archive from where the last run left off."""

    def __init__(
        self,
        pipeline: Pipeline,
        archive: Archive,
        catalogue: Catalogue,
        waveforms: Waveforms,
        motions: Motions,
        labels: Row,
    ) -> None:
        self.pipeline, self.archive, self.catalogue = pipeline, archive, catalogue
        self.waveforms, self.motions, self._labels = waveforms, motions, labels
        # How far the archive has been read, and the data's time there. Up to it, samples are only read again.
        self._reached = int(catalogue.note("reached") or 0), int(catalogue.note("reached_ns") or 0)
        self._listen(pipeline)
        self.position = max(int(catalogue.note("position") or 0), archive.start)
        self.on_event: list[Callable[[Row], None]] = []
        self._chores: deque[Callable[[], None]] = deque()
        self.beat_at = time.monotonic()
        self.failures = self.blocks = 0  # over all the pipelines that it has had
        self.snapshot = self._describe()
        self._marks: deque[tuple[int, int]] = deque([(self.position, 0)])  # a position, and the blocks done by then
        self._queued: deque[tuple[int, float]] = deque()  # the archive's end, and when it was there
        self._peeked, self._fed_at, self._saved_at = True, 0.0, 0.0

    @property
    def lag_s(self) -> float:
        """How long the oldest samples that are not yet processed have waited."""
        try:
            return time.monotonic() - self._queued[0][1]
        except IndexError:
            return 0.0

    def process_until(self, stop: threading.Event) -> None:
        """The thread's work. What is left in the archive at the end is done by the next run."""
        while not stop.is_set():
            frames, self.position = self.archive.read(self.position, 0.1)
            self._pace()
            if frames:
                with self.archive.turn:
                    self._feed(frames)
            elif not self._peeked and time.monotonic() - self._fed_at > SILENCE_S + self.pipeline.aligner.frame_s:
                self._store(self.pipeline.peek())
                self._peeked = True
            self.beat_at = time.monotonic()
            if self.beat_at - self._saved_at > _SAVE_S:
                self._save()
            while self._chores:
                self._chores.popleft()()
        if not self._peeked and self.position == self.archive.end:
            self._store(self.pipeline.peek())
        self._save()

    def between_blocks(self, chore: Callable[[], None]) -> None:
        """Have the processor's thread do something, from any other."""
        self._chores.append(chore)

    def swap(self, pipeline: Pipeline, rewind_to: int | None = None) -> threading.Event:
        """Change pipelines between two blocks. The result is set when that is done.

        The new one starts a little back in the archive, as after a restart, so it misses no sample;
        what it finds again there is not stored twice.
        """
        done = threading.Event()

        def chore() -> None:
            back = min(self._marks[0][0], self.position if rewind_to is None else rewind_to)
            self.position = self.position if self.archive.error else max(back, self.archive.start)
            self.pipeline, self._marks = pipeline, deque([(self.position, 0)])
            self._listen(pipeline)
            done.set()

        self.between_blocks(chore)
        return done

    def _listen(self, pipeline: Pipeline) -> None:
        def hear(motion: Motion) -> None:
            # A pipeline that starts in the middle of an old event cannot explain it, but the one before it did.
            position, time_ns = self._reached
            if self.position > position or motion.start_ns > time_ns - pipeline.inquiry_s * NS:
                self.motions.add(motion)

        pipeline.on_motion = hear

    def _pace(self) -> None:
        """Shed ensemble passes while behind. No sample is skipped."""
        if not self._queued or self._queued[-1][0] != self.archive.end:
            self._queued.append((self.archive.end, time.monotonic()))
        while self._queued and self._queued[0][0] <= self.position:
            self._queued.popleft()
        shed = self.lag_s > (SHED_UNTIL_S if self.pipeline.shedding else SHED_AFTER_S)
        if shed != self.pipeline.shedding:
            log.warning(
                "behind the digitizer: fewer ensemble passes for now"
                if shed
                else "caught up: all ensemble passes again"
            )
        self.pipeline.shedding = shed

    def _feed(self, frames: list[Frame]) -> None:
        pipeline, blocks = self.pipeline, self.pipeline.blocks
        for frame in frames:
            if pipeline.channels.row(frame.channel) is not None:
                self.waveforms.remember(frame)
        self._store(pipeline.feed(frames))
        self._peeked, self._fed_at = False, time.monotonic()
        if pipeline.blocks != blocks:
            self.blocks += pipeline.blocks - blocks
            self._marks.append((self.position, pipeline.blocks))
            self.snapshot = self._describe()
            if self.position > self._reached[0]:
                self._reached = self.position, pipeline.done_ns or 0

    def _store(self, events: Iterable[Event]) -> None:
        try:
            for event in events:
                if self.pipeline.shedding:
                    event = replace(event, flags=(*event.flags, "shed"))
                if payload := self.catalogue.add(
                    self._labels | event_row(event), _SAME_PICK / self.pipeline.array.rate_hz
                ):
                    self.waveforms.keep(replace(event, event_id=payload["event_id"]))
                    for hook in self.on_event:
                        hook(payload)
        except Exception:
            # A crash would replay the same samples from the archive and crash again, for good.
            log.exception(
                "processing failed near %s s; going on with the samples after it", (self.pipeline.done_ns or 0) // NS
            )
            self.failures += 1
            self.pipeline.begin()

    def _save(self) -> None:
        """Note a position far enough back that a restart from it rebuilds the pipeline's state."""
        while len(self._marks) > 1 and self._marks[1][1] <= self.pipeline.blocks - self.pipeline.warm_up_blocks:
            self._marks.popleft()
        self.catalogue.save(position=self._marks[0][0], reached=self._reached[0], reached_ns=self._reached[1])
        self.motions.catalogue.save()
        self._saved_at = time.monotonic()
        if self.pipeline.blocks or not self.blocks:
            self.snapshot = self._describe()

    def _describe(self) -> dict[str, Any]:
        """What other threads may know of the pipeline."""
        health, channels = self.pipeline.health, self.pipeline.channels
        unknown = sorted(channels.strangers) + sorted(map(str, channels.unreadable | channels.doubles))
        locator = self.pipeline.locator
        uncalibrated = list(health.uncalibrated)[:50] if locator and locator.site.calibrated else []
        return {
            "done_ns": self.pipeline.done_ns,
            "coverage": round(health.coverage, 4),
            "receivers": health.receivers,
            "channels": health.faults() | {"unknown": unknown[:50], "uncalibrated": uncalibrated},
            "calibrated": health.calibrated_receivers,
            "frames": asdict(self.pipeline.aligner.counts),
        }
