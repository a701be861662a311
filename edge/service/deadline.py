"""How long the search for a strong motion's event may leave the light green."""

import math
import time

SEARCH_S = 1.5  # from the wave's arrival; the light must turn within 2 s


class SearchDeadline:
    """The processor's thread sets it, and any may ask. Once it has passed it stays so, until the result is stored."""

    def __init__(self) -> None:
        self._due_at = math.inf  # monotonic
        self._position = 0  # in the archive, at which the search was last open

    @property
    def has_passed(self) -> bool:
        """Whether a search has lasted too long."""
        return time.monotonic() >= self._due_at

    @property
    def is_open(self) -> bool:
        """Whether strong motion is waiting for its event."""
        return self._due_at < math.inf

    def note_searching(self, waited_s: float, position: int) -> None:
        """Strong motion has no event yet.

        Args:
            waited_s: the time since it arrived.
            position: up to which the archive has been read.
        """
        self._position = max(position, self._position)
        if not self.has_passed:
            self._due_at = time.monotonic() + SEARCH_S - waited_s

    def note_stored(self, position: int) -> None:
        """No search is open at a position in the archive, and all that was found is stored.

        That does not count if the pipeline has gone back in the archive, and has yet to meet the motion again.
        """
        if position >= self._position:
            self._due_at = math.inf
