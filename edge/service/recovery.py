"""What the processor owes when its pipeline fails: those samples are examined again, by one that works."""

import logging
import time
from collections.abc import Callable

from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
Rebuild = Callable[
    [StreamingPipeline, str], StreamingPipeline
]  # in place of one whose networks failed, and why. Raises ModelError.
_RETRY_S = 2.0
_ATTEMPTS = 2  # on the same samples by sound networks; then it is the samples that cannot be borne


class Recovery:
    """Positions are those of the archive."""

    def __init__(self) -> None:
        self.rebuild: Rebuild = lambda pipeline, _why: pipeline.fresh()
        self.failure: str | None = None  # until the samples that it cost have been examined, or given up
        self.owed: int | None = None  # from where they must be read again
        self.failures = 0
        self._failed_at = self._attempts = 0
        self._networks_failed, self._retry_at = False, 0.0

    def fail(self, error: Exception, settled: int, position: int) -> None:
        """A pipeline, whose state could be rebuilt from `settled`, has failed on the samples up to `position`."""
        failure = f"{' '.join(str(error).split())[:200] or type(error).__name__}"
        if failure != self.failure:
            log.error("processing failed: %s", failure, exc_info=not isinstance(error, ModelError) and error)
        self.failure, self.failures = failure, self.failures + 1
        self._networks_failed |= isinstance(error, ModelError)
        if self.owed is None:
            self.owed, self._failed_at = settled, max(position, self._failed_at)

    def passed(self, position: int) -> None:
        """All samples up to a position have been examined."""
        if self.owed is None and position >= self._failed_at:
            self.failure, self._attempts = None, 0

    def replacement(self, pipeline: StreamingPipeline) -> StreamingPipeline | None:
        """One whose networks give their known outputs, if one is wanted and can be had now."""
        if self.owed is None or time.monotonic() < self._retry_at:
            return None
        try:
            fresh = self.rebuild(pipeline, self.failure or "") if self._networks_failed else pipeline.fresh()
            fresh.pickers.check()
        except (ModelError, RuntimeError, MemoryError) as error:
            log.debug("the networks do not work yet: %s", error)
            self._networks_failed, self._retry_at = True, time.monotonic() + _RETRY_S
            return None
        self._attempts, self._networks_failed = self._attempts + 1, False
        return fresh

    @property
    def hopeless(self) -> bool:
        """Whether the replacement would only fail on the same samples again."""
        return self._attempts > _ATTEMPTS
