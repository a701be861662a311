"""The box's thread that takes releases, swaps them in, and checks them while they are on trial."""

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
TRIAL_BLOCKS = 2400  # that a release must process to pass its trial; about ten minutes at 350 Hz
COMPARISON_BLOCKS = 240  # with no event, after which the previous release is run on the same samples
BEHIND_S = 30.0  # behind the digitizer, at which a release fails its trial
_CAUGHT_UP_S = 1.0  # likewise, at which it has shown that it can keep up
_MOST_MISSED = 3  # events that the previous release finds while this one finds none, at which it fails
_CHECK_EVERY_S = 3600.0  # for a new release, by default
_NOTICE_GAP_S = 3.0  # between checks, however many notices come
_RETRY_S = 30.0  # after a failure of the link or the disk
_POLL_S = 0.2
_REJECTIONS_SHOWN = 5  # the last, in the status

# Gives a live pipeline from a bundle and a site file. Either may be None, for the one given at the start.
Build = Callable[[Path | None, Path | None], StreamingPipeline]


def starting_pipeline(ledger: Ledger, build: Build) -> tuple[StreamingPipeline, Release | None]:
    """The active release and its pipeline, or an earlier one if that cannot start.

    Args:
        ledger: says which release is active, and is told of a rollback.
        build: makes a pipeline.

    Raises:
        FracboxError: if not even the box's own bundle and site give one.
    """
    with suppress(UpdateError), ledger.change() as entries:  # a full disk must not stop the start
        if entries.on_trial:
            entries.starts += 1
        if entries.starts > MOST_STARTS:
            entries.roll_back(f"the box died {MOST_STARTS} times with it")
    entries = ledger.read()
    for release in filter(None, (entries.active, entries.previous)):
        try:
            return build(*ledger.parts(release)), release
        except FracboxError as error:
            build(None, None)  # if this fails too, the fault is not the release's
            with suppress(UpdateError), ledger.change() as changed:
                changed.roll_back(f"it cannot start: {error}")
    return build(None, None), None


@dataclass(frozen=True)
class _Progress:
    """How far the processor had come at some moment of a trial."""

    position: int  # in the archive
    blocks: int
    sequence: int  # of the last event


class Agent:
    """It follows the ledger, so it also swaps in what `fracbox update` or `fracbox models rollback` did.

    Args:
        ledger: says which release is active.
        running: the release of the processor's pipeline; None for the box's own bundle and site.
        build: makes a pipeline.
        processor: runs it.
    """

    def __init__(self, ledger: Ledger, running: Release | None, build: Build, processor: Processor) -> None:
        self.installer: Installer | None = None  # None if the box fetches no releases
        self.connection: Connection | None = None  # for notices, and perhaps for files
        self.every_s = _CHECK_EVERY_S
        self._ledger = ledger
        self._running = running
        self._build = build
        self._processor = processor
        self._step = "idle"
        self._refusal: str | None = None
        self._due_at = 0.0  # monotonic
        self._checked_at = 0.0
        self._stop = threading.Event()
        self._has_kept_up = False  # a backlog that was there before is not a release's fault
        self._begin_trial()

    def rebuilt(self) -> StreamingPipeline:
        """A new pipeline of the running release.

        Raises:
            FracboxError: if it cannot be loaded.
        """
        return self._build(*self._ledger.parts(self._running))

    def on_notice(self, _: object = None) -> None:
        """Check for a release soon. Nothing in the notice is trusted."""
        self._due_at = min(self._due_at, self._checked_at + _NOTICE_GAP_S)

    def on_progress(self, step: str) -> None:
        """Take the installer's present step.

        Raises:
            UpdateError: to stop the installer, if the box is stopping.
        """
        self._step = step
        if self._stop.is_set():
            raise UpdateError("the box is stopping")

    def status(self) -> Row:
        """Its part of the box's status."""
        entries = self._ledger.read()
        last_rejected = sorted(entries.rejected.items())[-_REJECTIONS_SHOWN:]
        return {
            "update": {
                "release": self._running.number if self._running else None,
                "on_trial": entries.on_trial,
                "step": self._step,
                "refusal": self._refusal,
                "rejected": {str(number): reason for number, reason in last_rejected},
            }
        }

    def work_until(self, stop: threading.Event) -> None:
        """The thread's work. No failure of an update ends it."""
        self._stop = stop
        while not stop.wait(_POLL_S):
            try:
                self._work_once()
            except Exception as error:  # whatever a release or a link does, the running model goes on
                self._note_error(error)
            self._step = "idle"
        with suppress(UpdateError), self._ledger.change() as entries:
            entries.starts = max(entries.starts - 1, 0)  # this start has ended in a clean stop
        if self.connection:
            self.connection.close()

    def _work_once(self) -> None:
        if self.connection:
            self.connection.work(0)
        self._swap_to_active()
        if self._ledger.read().on_trial:
            self._check_trial()
        if self.installer and time.monotonic() >= self._due_at:
            self._checked_at = time.monotonic()
            self._due_at = self._checked_at + self.every_s
            self.installer.install_newest()
            self._refusal = None

    def _note_error(self, error: Exception) -> None:
        if str(error) != self._refusal:
            log.warning("update: %s", error, exc_info=not isinstance(error, FracboxError))
        self._refusal = str(error)
        if isinstance(error.__cause__, OSError):
            self._due_at = min(self._due_at, time.monotonic() + _RETRY_S)

    def _progress(self) -> _Progress:
        return _Progress(self._processor.position, self._processor.blocks, self._processor.catalogue.last_sequence)

    def _begin_trial(self) -> None:
        self._compared = self._progress()  # up to which the release's events have been checked
        self._first_block = self._compared.blocks
        self._failures_before = self._processor.recovery.failures

    def _swap_to_active(self, rewind_to: int | None = None) -> None:
        """Run what the ledger says is active, from a position in the archive at the latest."""
        if self._ledger.read().active == self._running:
            return
        self._step = "swapping"
        pipeline, self._running = starting_pipeline(self._ledger, self._build)
        self._has_kept_up = self._processor.lag_s < BEHIND_S
        is_swapped = self._processor.swap(pipeline, rewind_to)
        while not (is_swapped.wait(_POLL_S) or self._stop.is_set()):
            pass
        release = f"release {self._running.number}" if self._running else "no release"
        log.info("now running %s, model %s", release, pipeline.pickers.version)
        self._begin_trial()

    def _check_trial(self) -> None:
        """Roll the release back if it fails, lags or misses events, and end its trial when it has run long enough."""
        processor = self._processor
        now = self._progress()
        self._has_kept_up |= processor.lag_s < _CAUGHT_UP_S and now.blocks > self._first_block
        fault = None
        if processor.recovery.failures > self._failures_before:
            fault = "processing failed with it"
        elif processor.lag_s > BEHIND_S and self._has_kept_up:
            fault = f"it fell {BEHIND_S:g} s behind the digitizer"
        elif now.blocks - self._compared.blocks < COMPARISON_BLOCKS:
            return
        elif now.sequence == self._compared.sequence:
            missed = self._count_missed(now)
            if missed >= _MOST_MISSED:
                fault = f"it found no event where the one before finds {missed}"

        with self._ledger.change() as entries:
            if fault:
                entries.roll_back(fault)
            elif now.blocks - self._first_block >= TRIAL_BLOCKS:
                entries.on_trial = False
                entries.starts = 0
        unchecked_from = self._compared.position
        self._compared = now
        self._swap_to_active(unchecked_from)

    def _count_missed(self, now: _Progress) -> int:
        """The events that the previous release finds in the archive since the last comparison."""
        self._step = "comparing with the previous release"
        previous = self._ledger.read().previous
        pipeline = self._build(*self._ledger.parts(previous))
        count = 0
        for frames in self._processor.archive.between(self._compared.position, now.position):
            count += len(list(events_in(pipeline.feed(frames))))
        return count
