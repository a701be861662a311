"""Recovery from a failure of the pipeline: the samples that it missed are processed again, by one that works."""

import logging
import time
from collections.abc import Callable

from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
# Gives a new pipeline for one whose networks failed, given the error's message. Raises ModelError.
Rebuild = Callable[[StreamingPipeline, str], StreamingPipeline]
_RETRY_S = 2.0  # between attempts to load working networks
_MOST_ATTEMPTS = 2  # on the same samples with working networks; after that the samples are taken to be the cause
_MESSAGE_LENGTH = 200  # characters of an error that go into the status


class Recovery:
    """The state of the recovery. Positions are those of the archive."""

    def __init__(self) -> None:
        self.rebuild: Rebuild = lambda pipeline, _message: pipeline.fresh()
        self.failure: str | None = None  # its message, until the missed samples have been processed or given up
        self.replay_from: int | None = None  # from where they must be read again; None once that has begun
        self.failures = 0
        self._failed_position = 0  # up to which samples were missed
        self._attempts = 0
        self._have_networks_failed = False
        self._retry_at = 0.0  # monotonic

    @property
    def is_pending(self) -> bool:
        """Whether the running pipeline has failed, and has not been replaced yet."""
        return self.replay_from is not None

    @property
    def has_no_attempts_left(self) -> bool:
        """Whether a replacement would only fail on the same samples again."""
        return self._attempts > _MOST_ATTEMPTS

    def note_failure(self, error: Exception, restart_position: int, position: int) -> None:
        """The pipeline has raised an error.

        Args:
            error: what it raised.
            restart_position: from where its state can be rebuilt.
            position: up to which it had been given samples.
        """
        is_model_error = isinstance(error, ModelError)
        one_line = " ".join(str(error).split())
        failure = one_line[:_MESSAGE_LENGTH] or type(error).__name__
        if failure != self.failure:
            log.error("processing failed: %s", failure, exc_info=None if is_model_error else error)
        self.failure = failure
        self.failures += 1
        self._have_networks_failed |= is_model_error
        if not self.is_pending:
            self.replay_from = restart_position
            self._failed_position = max(position, self._failed_position)

    def note_progress(self, position: int) -> None:
        """All samples up to a position have been given to the pipeline."""
        if not self.is_pending and position >= self._failed_position:
            self.failure = None
            self._attempts = 0

    def replacement(self, pipeline: StreamingPipeline) -> StreamingPipeline | None:
        """A pipeline whose networks give their known outputs, if one is needed and can be had now."""
        if not self.is_pending or time.monotonic() < self._retry_at:
            return None
        try:
            fresh = self.rebuild(pipeline, self.failure or "") if self._have_networks_failed else pipeline.fresh()
            fresh.pickers.check()
        except (ModelError, RuntimeError, MemoryError) as error:
            log.debug("the networks do not work yet: %s", error)
            self._have_networks_failed = True
            self._retry_at = time.monotonic() + _RETRY_S
            return None
        self._attempts += 1
        self._have_networks_failed = False
        return fresh
