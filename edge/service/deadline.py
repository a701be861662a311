"""For how long the search for a strong motion's event may leave the light green."""

import math
import time

SEARCH_S = 1.5  # from the wave's arrival


class SearchDeadline:
    """The processor's thread sets it, and any may ask. Once it has passed it stays so, until the result is stored."""

    def __init__(self) -> None:
        self._due_at = math.inf  # monotonic
        self._position = 0  # in the archive, at which the search was last open

    @property
    def passed(self) -> bool:
        """Whether a search has lasted too long."""
        return time.monotonic() >= self._due_at

    def searching(self, waited_s: float, position: int) -> None:
        """A motion that arrived `waited_s` ago has no event yet, with the archive read up to `position`."""
        self._position = max(position, self._position)
        if not self.passed:
            self._due_at = time.monotonic() + SEARCH_S - waited_s

    def stored(self, position: int) -> None:
        """No search is open at `position`, and all that was found is stored.

        A pipeline that has gone back in the archive has yet to meet the motion again.
        """
        if position >= self._position:
            self._due_at = math.inf
