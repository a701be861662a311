"""How many regional searches may run, so that no kind of motion can put the box behind.

The pipeline has no clock, so the budget counts searches, and is refilled by the data's time.
"""

from enum import Enum

from edge.processing.strong_motion.kinds.identification import Identification
from edge.processing.strong_motion.reconciliation_settings import BUDGET, IDENTIFICATION
from firmware_bridge.frames import NS


class Priority(Enum):
    """Of a search. Its value is the number of searches that must be left, so the least urgent are shed first."""

    LAST_FOR_EARTHQUAKE = 1  # for strong motion that is likely an earthquake, once all its waves have come
    EARLY_FOR_EARTHQUAKE = 2
    OTHER = 5


def motion_priority(identification: Identification, is_final: bool) -> Priority | None:
    """Of a search for a strong motion's event. None if there is to be none now."""
    if identification.log_odds >= IDENTIFICATION.likely_log_odds:
        return Priority.LAST_FOR_EARTHQUAKE if is_final else Priority.EARLY_FOR_EARTHQUAKE
    return Priority.OTHER if is_final and not identification.is_nuisance else None


class _TokenBucket:
    """A count that time refills, up to a limit (Turner 1986)."""

    def __init__(self, most: int, refill_ns: float) -> None:
        self._most = most
        self._refill_ns = refill_ns
        self._left = float(most)
        self._counted_ns = 0

    def left(self, now_ns: int) -> float:
        refilled = abs(now_ns - self._counted_ns) / self._refill_ns
        self._left = min(self._left + refilled, self._most)
        self._counted_ns = now_ns
        return self._left

    def take(self, count: float = 1) -> None:
        self._left = max(self._left - count, 0)


class SearchBudget:
    """The searches that are left: of any wave in vain, and of weak waves at all.

    Args:
        receivers: how many the site has. A search's cost grows with them.
    """

    def __init__(self, receivers: int) -> None:
        relative_cost = max(receivers / BUDGET.usual_receivers, 1)
        self._in_vain = _TokenBucket(BUDGET.searches, BUDGET.refill_s * relative_cost * NS)
        self._of_weak_waves = _TokenBucket(BUDGET.weak_searches, BUDGET.weak_refill_s * relative_cost * NS)
        self._last_amplitude_m_s = 0.0  # of the last strong motion that was searched in vain

    def allows(self, priority: Priority, amplitude_m_s: float, now_ns: int) -> bool:
        """Whether a search may run. An earthquake that is far stronger than what has spent the budget always may.

        Args:
            priority: the search's.
            amplitude_m_s: of its strong motion; zero if it has none.
            now_ns: the end of the samples so far.
        """
        is_stronger = amplitude_m_s > BUDGET.overriding_ratio * self._last_amplitude_m_s
        return self._in_vain.left(now_ns) >= priority.value or (is_stronger and priority is not Priority.OTHER)

    def allows_weak(self, now_ns: int) -> bool:
        """Whether a wave that is no strong motion may be searched for."""
        return self._of_weak_waves.left(now_ns) >= 1

    def spend_weak(self, has_found: bool) -> None:
        """Such a search has found a clear event outside the volume, or it has not."""
        self._of_weak_waves.take(BUDGET.weak_share_if_found if has_found else 1)

    def spend(self, amplitude_m_s: float) -> None:
        """A search has found nothing for a motion of this amplitude, which is zero if it was not strong."""
        self._in_vain.take()
        self._last_amplitude_m_s = amplitude_m_s or self._last_amplitude_m_s
