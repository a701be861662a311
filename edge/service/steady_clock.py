"""A clock for the traffic light's holds, which no step of the digitizer's clock or of the box's can move on."""

import time
from dataclasses import dataclass

from firmware_bridge.frames import NS

_CONTIGUOUS_NS = NS // 1000  # within which the time stamps must advance by the length of the samples


@dataclass(frozen=True)
class SteadyClock:
    """The time that has certainly passed. It runs with the samples, and across a step only as far as the box's does.

    The catalogue stores its fields in this order.
    """

    steady_ns: int = 0
    data_ns: int = 0  # the time stamp of the last sample that was processed; zero if none has been
    wall_ns: int = 0  # the box's clock then

    def now_ns(self) -> int:
        """What the digitizer's clock should show now, whether or not samples arrive."""
        return self.data_ns + time.time_ns() - self.wall_ns

    def to_data_ns(self, steady_ns: int) -> int:
        """The time stamp that a moment on this clock has, by the digitizer's present clock."""
        return steady_ns + self.data_ns - self.steady_ns

    def after(self, data_ns: int, processed_ns: int) -> "SteadyClock":
        """The clock when more samples have been processed.

        Args:
            data_ns: the time stamp of the last of them.
            processed_ns: their length.
        """
        wall_ns = time.time_ns()
        if not self.data_ns:
            return SteadyClock(data_ns, data_ns, wall_ns)
        passed_ns = data_ns - self.data_ns
        if abs(passed_ns - processed_ns) >= _CONTIGUOUS_NS:  # a gap or a step
            by_both_clocks_ns = min(passed_ns, wall_ns - self.wall_ns)
            passed_ns = max(by_both_clocks_ns, processed_ns)
        return SteadyClock(self.steady_ns + passed_ns, data_ns, wall_ns)
