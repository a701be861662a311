"""From the archive, through the pipeline, to the catalogue."""

import json
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import astuple, replace
from typing import NamedTuple

from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, event_row
from edge.processing.strong_motion.reconciliation import Searching
from edge.service.deadline import SearchDeadline
from edge.service.load import Load
from edge.service.recovery import Recovery
from edge.service.snapshot import Snapshot
from edge.service.steady_clock import SteadyClock
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import Motions
from edge.service.store.waveforms import Waveforms
from edge.site.site import Site
from edge.streaming.results import Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, Channel, Frame, from_iso

log = logging.getLogger("fracbox")
SILENCE_S = 1.0  # past the next frame's time; then the samples that wait are processed without the rest of their block
NETWORK_CHECK_EVERY_S = 4.0  # that the networks still give their known outputs
_LOGGED_PAUSE_S = 60.0  # without shedding, after which shedding is logged again
_SAVE_EVERY_S = 2.0  # of the position in the archive
_READ_WAIT_S = 0.1  # for new frames in the archive
_READ_BYTES = 12_000  # for each receiver, when behind: about a second, in which the pipeline's steps overlap
_MOST_READ_BYTES = 1_500_000  # in all, since a channel of a large surface array has far fewer in a second
_SAME_PICK = 6  # network samples; nearer than the picks of two events can be


class _Checkpoint(NamedTuple):
    """A position in the archive, and the blocks that the running pipeline had finished there."""

    position: int
    blocks: int


class _Progress(NamedTuple):
    """A position in the archive, and the data's time there."""

    position: int
    time_ns: int


class _Backlog(NamedTuple):
    """An end of the archive that has not been processed yet, and when it was first seen."""

    position: int
    seen_at: float


def _stored_clock(catalogue: Catalogue) -> SteadyClock:
    """The steady clock of the last run. A catalogue that holds none is taken to have stopped at its last event."""
    if note := catalogue.note("clock"):
        return SteadyClock(*json.loads(note))
    last_rows = catalogue.since(catalogue.last_sequence, 1)
    last_ns = max((from_iso(row["time"]) for row in last_rows), default=0)
    return SteadyClock(last_ns, last_ns)


class Processor:
    """Follows the archive from where the last run left off. Times that end in `_at` are monotonic.

    Args:
        pipeline: a live one, of a site.
        archive: gives the frames.
        catalogue: takes the events, and keeps the processor's state between runs.
        waveforms: keeps each event's frames.
        motions: takes the strong motion.
        labels: the site and the box, which are added to each event.
    """

    def __init__(
        self,
        pipeline: StreamingPipeline,
        archive: Archive,
        catalogue: Catalogue,
        waveforms: Waveforms,
        motions: Motions,
        labels: Row,
    ) -> None:
        self.archive = archive
        self.catalogue = catalogue
        self.waveforms = waveforms
        self.motions = motions
        self.recovery = Recovery()
        self.search_deadline = SearchDeadline()
        self.load = Load()
        self.on_event: list[Callable[[Row], None]] = []  # each is called with every event that is stored
        self._labels = labels
        self._deferred: deque[Callable[[], None]] = deque()

        # What the last run left. Up to the furthest position that was ever processed, samples are only read again.
        self._furthest = _Progress(int(catalogue.note("reached") or 0), int(catalogue.note("reached_ns") or 0))
        self.clock = _stored_clock(catalogue)
        self.given_up_ns = int(catalogue.note("given_up_ns") or 0)  # when samples last were, on the steady clock
        self._usual_noise: dict[str, float] = json.loads(catalogue.note("usual_noise") or "{}")
        self.position: int = max(int(catalogue.note("position") or 0), archive.start)  # up to which it has been read
        self._start_pipeline(pipeline, self.position)

        self.done_position = self.position  # up to which the archive's frames have been through the pipeline
        self.blocks = 0  # over all the pipelines that it has had
        self.snapshot = Snapshot.of(pipeline)
        self.pending_gaps_s = 0.0  # among the samples that still wait for their missing frames
        self._catch_up_position = archive.end
        self._backlogs: deque[_Backlog] = deque()
        self._has_peeked = True  # at all the samples that have been fed

        self.heartbeat_at = time.monotonic()
        self.last_block_at = -math.inf
        self.networks_checked_at = -math.inf
        self.shed_at = -math.inf
        self._saved_at = -math.inf
        self._fed_at = -math.inf

    @property
    def site(self) -> Site:
        """That of the running pipeline. Any thread may ask."""
        locator = self.pipeline.locator
        assert locator
        return locator.site

    @property
    def lag_s(self) -> float:
        """How long the oldest samples in the archive have waited, until they are wholly processed."""
        try:
            return max(time.monotonic() - self._backlogs[0].seen_at, self.load.waited_s)
        except IndexError:  # also if the processor's thread has just emptied it
            return self.load.waited_s

    @property
    def is_catching_up(self) -> bool:
        """Whether it is still on samples from before a start or a failure."""
        return self.position < self._catch_up_position

    @property
    def cause_of_delay(self) -> str:
        """For a message: why it is behind, if it is. Any thread may ask."""
        if self.is_catching_up:
            return "it is going over samples from before a start or a failure"
        if self.load.is_after_search:
            return "it has been examining strong motion"
        if self.pipeline.steps.is_swarm:
            return "a swarm has more events than it can process"
        return "samples arrive faster than it can process them"

    def site_channels(self) -> list[Channel]:
        """The channels that the pipeline has met, and uses. Any thread may ask."""
        return list(self.pipeline.channels.owners.copy().values())

    def between_blocks(self, action: Callable[[], None]) -> None:
        """From any other thread, have the processor's thread call a function."""
        self._deferred.append(action)

    def swap(self, pipeline: StreamingPipeline, rewind_to: int | None = None) -> threading.Event:
        """Change pipelines between two blocks.

        The new one starts a little back in the archive, as after a restart, so it misses no sample. What it finds
        again there is not stored twice.

        Args:
            pipeline: the new one.
            rewind_to: a position in the archive from which it must start at the latest.

        Returns:
            A flag that is set when the change has been made.
        """
        is_done = threading.Event()

        def change() -> None:
            position = self._restart_position
            self._rewind(pipeline, position if rewind_to is None else min(position, rewind_to))
            is_done.set()

        self.between_blocks(change)
        return is_done

    def process_until(self, stop: threading.Event) -> None:
        """The thread's work. What is left in the archive at the end is done by the next run."""
        try:
            while not stop.is_set():
                self._process_next()
                self._maintain()
            if not self._has_peeked and self.position == self.archive.end:
                self._peek()
        finally:
            self._save()

    def _process_next(self) -> None:
        """Process the next frames of the archive, or the samples that wait if the line has paused."""
        wanted_bytes = min(_READ_BYTES * len(self.pipeline.array.receivers.names), _MOST_READ_BYTES)
        frames, self.position = self.archive.read(self.position, _READ_WAIT_S, wanted_bytes)
        self._note_backlog(has_frames=bool(frames))
        self._shed_if_behind()

        has_paused = time.monotonic() - self._fed_at > SILENCE_S + self.pipeline.aligner.frame_s
        if frames:
            with self.archive.turn:
                self._feed(frames)
        elif has_paused and not self._has_peeked:
            self._peek()

        self.done_position = self.position
        self.load.note_done(self.position)
        while self._backlogs and self._backlogs[0].position <= self.position:
            self._backlogs.popleft()

    def _maintain(self) -> None:
        """Between blocks: check the networks, recover from a failure, save, and do what other threads have asked."""
        is_check_due = time.monotonic() - self.networks_checked_at > NETWORK_CHECK_EVERY_S
        if is_check_due and not self.recovery.is_pending:
            self._check_networks()
        self._recover()
        self.heartbeat_at = time.monotonic()
        if self.heartbeat_at - self._saved_at > _SAVE_EVERY_S:
            self._save()
        while self._deferred:
            action = self._deferred.popleft()
            action()

    def _note_backlog(self, has_frames: bool) -> None:
        is_waiting = has_frames or self.position < self.archive.end
        is_new = not self._backlogs or self._backlogs[-1].position != self.archive.end
        if is_waiting and is_new:
            self._backlogs.append(_Backlog(self.archive.end, time.monotonic()))

    def _shed_if_behind(self) -> None:
        """Tell the pipeline how much of its faintest work to leave undone. No sample is skipped."""
        self.pipeline.steps.shed_share = self.load.shed_share
        if not self.load.is_behind:
            return
        now = time.monotonic()
        if now - self.shed_at > _LOGGED_PAUSE_S:
            log.warning("behind the digitizer, so the faintest work is shed: %s", self.cause_of_delay)
        self.shed_at = now

    def _feed(self, frames: list[Frame]) -> None:
        pipeline = self.pipeline
        blocks_before = pipeline.blocks
        for frame in frames:
            if pipeline.channels.row(frame.channel) is not None:
                self.waveforms.remember(frame)
        self._store(self.load.measured(pipeline.feed(frames)), is_provisional=False)
        self._has_peeked = False
        self._fed_at = time.monotonic()

        reconciler = pipeline.steps.reconciler
        if not (reconciler and reconciler.has_unexplained_motion):
            self.search_deadline.note_stored(self.position)
        if pipeline.blocks > blocks_before:
            self._note_blocks(pipeline.blocks - blocks_before)
        self.pending_gaps_s = pipeline.aligner.holes_s()  # last, so that a gap is always in this or in the snapshot

    def _peek(self) -> None:
        """The line has paused, so store what the samples give as they are."""
        self._store(self.pipeline.peek(), is_provisional=True)
        self._has_peeked = True

    def _note_blocks(self, blocks: int) -> None:
        """The pipeline has just finished so many."""
        pipeline = self.pipeline
        self.blocks += blocks
        self._checkpoints.append(_Checkpoint(self.position, pipeline.blocks))
        self.snapshot = Snapshot.of(pipeline)
        if self.recovery.is_pending or not pipeline.done_ns:
            return
        self.last_block_at = time.monotonic()
        if self.position > self._furthest.position:
            self._furthest = _Progress(self.position, pipeline.done_ns)
            processed_ns = round(blocks * pipeline.block_s * NS)
            self.clock = self.clock.after(pipeline.done_ns, processed_ns)

    def _store(self, results: Iterable[Result], is_provisional: bool) -> None:
        """Act on each result as it comes, so that strong motion is stored before its event is searched for."""
        try:
            for result in results:
                if isinstance(result, Event):
                    self._store_event(result, is_provisional)
                elif isinstance(result, Motion):
                    self._store_motion(result)
                elif isinstance(result, Searching):
                    self.search_deadline.note_searching(result.waited_s + self.lag_s, self.position)
                self._shed_if_behind()
        except Exception as error:  # a crash would replay the same samples from the archive and crash again, for good
            self._fail(error)

    def _store_event(self, event: Event, is_provisional: bool) -> None:
        same_pick_s = _SAME_PICK / self.pipeline.array.rate_hz
        payload = self.catalogue.add(self._labels | event_row(event), same_pick_s, is_provisional)
        if not payload:
            return
        assert self.pipeline.locator
        self.waveforms.keep(replace(event, event_id=payload["event_id"]), self.pipeline.locator.tables)
        for listener in self.on_event:
            listener(payload)

    def _store_motion(self, motion: Motion) -> None:
        # A pipeline that starts in the middle of an old event cannot explain it, but the one before it did.
        settled_ns = self._furthest.time_ns - self.pipeline.context.look_back_s * NS
        if self.position <= self._furthest.position and motion.start_ns <= settled_ns:
            return
        # One that has failed can explain nothing, and these samples will be processed again.
        limits_m_s = self.site.settings.traffic_light.pgv_limits_m_s
        reaches_threshold = any((motion.pgv_m_s or 0) >= limit_m_s for limit_m_s in limits_m_s)
        if reaches_threshold or not self.recovery.is_pending:
            self.motions.add(motion)

    def _check_networks(self) -> None:
        try:
            self.pipeline.pickers.check()
        except Exception as error:
            self._fail(error)
        else:
            self.networks_checked_at = time.monotonic()

    def _fail(self, error: Exception) -> None:
        """The failed pipeline runs on until it is replaced, since its strong-motion trigger needs no network."""
        self.recovery.note_failure(error, self._restart_position, self.position)
        self.pipeline.restart()

    def _recover(self) -> None:
        self.recovery.note_progress(self.position)
        fresh = self.recovery.replacement(self.pipeline)
        if fresh is None:
            return
        if self.recovery.has_no_attempts_left:
            self._give_up(f"they make the pipeline fail ({self.recovery.failure})")
            self.recovery.replay_from = None
            self._rewind(fresh, self.position)
        else:
            log.info("processing again the samples that the failure affected")
            self._rewind(fresh, self._restart_position)

    def _give_up(self, reason: str) -> None:
        log.error("samples stay unexamined: %s", reason)
        self.given_up_ns = self.clock.steady_ns or 1  # zero would mean never

    @property
    def _restart_position(self) -> int:
        """A position far enough back that a start from it rebuilds the pipeline's state, and misses nothing."""
        replay_from = self.recovery.replay_from
        return self._checkpoints[0].position if replay_from is None else replay_from

    def _rewind(self, pipeline: StreamingPipeline, position: int) -> None:
        """Go on with another pipeline, from a position or from the oldest that the archive still holds."""
        self._note_usual_noise()
        oldest = self.archive.unbroken_from
        if self.recovery.is_pending:
            self._catch_up_position = self.archive.end
            self.recovery.replay_from = None
            if position < oldest:
                self._give_up("they are no longer in the archive")
        self._start_pipeline(pipeline, max(position, oldest))

    def _start_pipeline(self, pipeline: StreamingPipeline, position: int) -> None:
        self.pipeline = pipeline
        self.position = position
        self._checkpoints = deque([_Checkpoint(position, blocks=0)])
        pipeline.steps.channel_monitor.restore_usual_noise(self._usual_noise)

    def _note_usual_noise(self) -> None:
        """Each channel's, to three digits. A new pipeline needs it to recognise a string that is unplugged."""
        for name, noise in self.pipeline.steps.channel_monitor.usual_noise().items():
            self._usual_noise[name] = float(f"{noise:.3g}")

    def _save(self) -> None:
        """Store what the next run needs to go on from here."""
        warm_up_start = self.pipeline.blocks - self.pipeline.warm_up_blocks
        while len(self._checkpoints) > 1 and self._checkpoints[1].blocks <= warm_up_start:
            self._checkpoints.popleft()
        self._note_usual_noise()
        self.catalogue.save(
            position=self._restart_position,
            reached=self._furthest.position,
            reached_ns=self._furthest.time_ns,
            clock=json.dumps(astuple(self.clock)),
            given_up_ns=self.given_up_ns,
            usual_noise=json.dumps(self._usual_noise),
        )
        self.motions.catalogue.save()
        self._saved_at = time.monotonic()
        if self.pipeline.blocks or not self.blocks:  # a new pipeline knows nothing of the channels until it has a block
            self.snapshot = Snapshot.of(self.pipeline)
