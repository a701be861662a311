"""The box's thread that takes releases, swaps them in and watches them."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.mqtt.connection import Connection
from edge.service.processor import Processor
from edge.service.updates.install import Installer
from edge.service.updates.ledger import MOST_STARTS, Ledger
from edge.service.updates.releases import Release, UpdateError
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import FracboxError

log = logging.getLogger("fracbox")
TRIAL_BLOCKS, LISTEN_BLOCKS = 2400, 240  # about ten minutes and one, at 350 Hz
BEHIND_S = 30.0
_MISSED = 3  # events that the previous release finds while this one finds none
_NOTICE_GAP_S, _RETRY_S = 3.0, 30.0
Build = Callable[
    [Path | None, Path | None], StreamingPipeline
]  # from a bundle and a site file, or None for those given at the start


def starting_pipeline(ledger: Ledger, build: Build) -> tuple[StreamingPipeline, Release | None]:
    """The active release's pipeline, or an earlier one's if it cannot start. Raises FracboxError if none can."""
    with suppress(UpdateError), ledger.change() as entries:  # a full disk must not stop the start
        entries.starts += entries.on_trial
        if entries.starts > MOST_STARTS:
            entries.roll_back(f"the box died {MOST_STARTS} times with it")
    entries = ledger.read()
    for release in (r for r in (entries.active, entries.previous) if r):
        try:
            return build(*ledger.parts(release)), release
        except FracboxError as error:
            build(None, None)  # if this fails too, the fault is not the release's
            with suppress(UpdateError), ledger.change() as changed:
                changed.roll_back(f"it cannot start: {error}")
    return build(None, None), None


@dataclass
class _Mark:
    """How things stood at some moment of a trial."""

    position: int
    blocks: int
    sequence: int


class Agent:
    """It follows the ledger, so it also swaps in what `fracbox update` or `fracbox models rollback` did."""

    def __init__(self, ledger: Ledger, running: Release | None, build: Build, processor: Processor) -> None:
        self._ledger, self._running, self._build, self._processor = ledger, running, build, processor
        self.installer: Installer | None = None
        self.connection: Connection | None = None  # for notices, and perhaps for files
        self.every_s = 3600.0
        self._step = "idle"
        self._refusal: str | None = None
        self._due, self._checked = 0.0, 0.0
        self._stop = threading.Event()
        self._kept_up = False  # a backlog that was there before is not a release's fault
        self._begin_trial()

    def _begin_trial(self) -> None:
        self._mark, self._failures = self._now(), self._processor.recovery.failures
        self._first_block = self._mark.blocks

    def _now(self) -> _Mark:
        return _Mark(self._processor.position, self._processor.blocks, self._processor.catalogue.last_sequence)

    def rebuilt(self) -> StreamingPipeline:
        """A new pipeline of the running release. Raises FracboxError."""
        return self._build(*self._ledger.parts(self._running))

    def notice(self, _: object = None) -> None:
        """Word that there may be a release. It carries nothing that is trusted."""
        self._due = min(self._due, self._checked + _NOTICE_GAP_S)

    def progress(self, step: str) -> None:
        """For the installer to report to."""
        self._step = step
        if self._stop.is_set():
            raise UpdateError("the box is stopping")

    def status(self) -> Row:
        """Its part of the box's status."""
        entries = self._ledger.read()
        release = self._running.number if self._running else None
        return {
            "update": {
                "release": release,
                "on_trial": entries.on_trial,
                "step": self._step,
                "refusal": self._refusal,
                "rejected": {str(n): why for n, why in sorted(entries.rejected.items())[-5:]},
            }
        }

    def work_until(self, stop: threading.Event) -> None:
        """The thread's work. No failure of an update leaves it."""
        self._stop = stop
        while not stop.wait(0.2):
            try:
                if self.connection:
                    self.connection.work(0)
                self._follow()
                if self._ledger.read().on_trial:
                    self._watch()
                if self.installer and time.monotonic() >= self._due:
                    self._checked = time.monotonic()
                    self._due = self._checked + self.every_s
                    self.installer.install_newest()
                    self._refusal = None
            except Exception as error:  # whatever a release or a link does, the running model goes on
                if str(error) != self._refusal:
                    log.warning("update: %s", error, exc_info=not isinstance(error, FracboxError))
                self._refusal = str(error)
                if isinstance(error.__cause__, OSError):
                    self._due = min(self._due, time.monotonic() + _RETRY_S)
            self._step = "idle"
        with suppress(UpdateError), self._ledger.change() as entries:
            entries.starts = max(entries.starts - 1, 0)
        if self.connection:
            self.connection.close()

    def _follow(self, rewind_to: int | None = None) -> None:
        """Run what the ledger says is active."""
        if self._ledger.read().active == self._running:
            return
        self._step = "swapping"
        pipeline, self._running = starting_pipeline(self._ledger, self._build)
        self._kept_up = self._processor.lag_s < BEHIND_S
        swapped = self._processor.swap(pipeline, rewind_to)
        while not (swapped.wait(0.1) or self._stop.is_set()):
            pass
        log.info(
            "now running %s, model %s",
            f"release {self._running.number}" if self._running else "no release",
            pipeline.pickers.version,
        )
        self._begin_trial()

    def _watch(self) -> None:
        processor, now, fault = self._processor, self._now(), None
        self._kept_up |= processor.lag_s < 1 and now.blocks > self._first_block
        if processor.recovery.failures > self._failures:
            fault = "processing failed with it"
        elif processor.lag_s > BEHIND_S and self._kept_up:
            fault = f"it fell {BEHIND_S:g} s behind the digitizer"
        elif now.blocks - self._mark.blocks < LISTEN_BLOCKS:
            return
        elif now.sequence == self._mark.sequence and (missed := self._missed(now)) >= _MISSED:
            fault = f"it found no event where the one before finds {missed}"
        with self._ledger.change() as entries:
            if fault:
                entries.roll_back(fault)
            elif now.blocks - self._first_block >= TRIAL_BLOCKS:
                entries.on_trial, entries.starts = False, 0
        since, self._mark = self._mark.position, now
        self._follow(since)

    def _missed(self, now: _Mark) -> int:
        """Events that the previous release finds in the archive since the mark."""
        self._step = "comparing with the previous release"
        pipeline = self._build(*self._ledger.parts(self._ledger.read().previous))
        return sum(
            1
            for frames in self._processor.archive.between(self._mark.position, now.position)
            for _ in events_in(pipeline.feed(frames))
        )
