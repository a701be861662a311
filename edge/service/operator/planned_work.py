"""Planned work: spans of time in which unexplained motion starts no hold.

A span is in UTC, and is followed on the box's clock, which must agree with the sender's when the work is announced. A
motion's time stamps are converted to that clock, so the digitizer's may be wrong by any amount. If the box's clock has
stepped since, or the machine has started anew, the work counts only while the digitizer's clock confirms the box's.
"""

import json
import time
from collections.abc import Callable

from edge.catalogue.rows import Row
from edge.service.light.rules import may_be_planned
from edge.service.operator.commands import Announce
from edge.service.recency import Clock, Recency
from edge.service.store.catalogue import Catalogue
from edge.service.text import duration
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, from_iso, iso, to_ns

MOST_ANNOUNCED = 5  # that have not ended; every alert lists them
LONGEST_NOTICE_S = 24 * 3600  # from an announcement to the start of its work
_CLOCK_TOLERANCE_S = 60.0  # between the sender's clock and the box's, and for a step of the box's
_NOTE = "planned_work"  # in the catalogue of actions. If it is damaged no work is left, which is the cautious state.
_PUBLISHED_KEYS = ("work_id", "by", "reason", "start", "end")


class PlannedWork:
    """One thread announces and ends work, and any may ask.

    Args:
        actions: keeps the work across a restart. A change reaches the disk with its next row.
        recency: relates the digitizer's clock to the box's.
        thresholds: gives the site's present ones.
        clock: the box's clocks.
    """

    def __init__(
        self, actions: Catalogue, recency: Recency, thresholds: Callable[[], TrafficLight], clock: Clock = time
    ) -> None:
        self._actions = actions
        self._recency = recency
        self._thresholds = thresholds
        self._clock = clock
        self._works: list[Row] = json.loads(actions.note(_NOTE) or "[]")  # it is replaced whole

    def announced(self) -> list[Row]:
        """The work that has not ended, as the alert lists it, in the order of its start."""
        return [self._published(work) for work in self._not_ended()]

    def covering(self, motion: Row) -> Row | None:
        """The work that keeps the payload of a motion from starting a hold. It was active when the motion began too."""
        began_ns = self._recency.on_box_clock_ns(from_iso(motion["time"]))
        if began_ns is None or not may_be_planned(motion, self._thresholds()):
            return None
        for work in self.announced():
            if work["state"] == "active" and from_iso(work["start"]) <= began_ns <= self._now_ns:
                return {key: work[key] for key in ("work_id", "by", "reason")}
        return None

    def announce(self, command: Announce) -> Row:
        """Take new work, and return it. It never starts before it is announced.

        Raises:
            ValueError: if the command is late, its span is over or too far ahead, or there is too much work.
        """
        now_ns = self._now_ns
        apart_s = (now_ns - to_ns(command.time)) / NS
        if abs(apart_s) > _CLOCK_TOLERANCE_S:
            raise ValueError(f"its time is {duration(apart_s)} from the box's clock: it came late, or a clock is wrong")
        start_ns = to_ns(command.start) if command.start else now_ns
        end_ns = start_ns + round(command.duration_s * NS)
        if end_ns <= now_ns:
            raise ValueError("that time is over; dismiss its motions instead")
        if start_ns > now_ns + LONGEST_NOTICE_S * NS:
            raise ValueError(f"it starts more than {duration(LONGEST_NOTICE_S)} from now")
        others = self._not_ended()
        if len(others) >= MOST_ANNOUNCED:
            raise ValueError(f"{MOST_ANNOUNCED} spans are announced already")

        work = {
            "work_id": command.command_id,
            "by": command.by,
            "reason": command.reason,
            "start": iso(max(start_ns, now_ns)),
            "end": iso(end_ns),
            "epoch_s": self._epoch_s,
        }
        self._keep([*others, work])
        return work

    def end(self, work_id: str) -> Row:
        """End or cancel work, and return it as it was announced. Raises ValueError if there is none of that id."""
        ended = next((work for work in self._works if work["work_id"] == work_id), None)
        if ended is None:
            raise ValueError("it has ended already, or was never announced")
        self._keep([work for work in self._works if work is not ended])
        return ended

    @property
    def _now_ns(self) -> int:
        return round(self._clock.time() * NS)

    @property
    def _epoch_s(self) -> float:
        """When the monotonic clock was zero. That changes if the box's clock steps, or the machine starts anew."""
        return self._clock.time() - self._clock.monotonic()

    def _not_ended(self) -> list[Row]:
        now_ns = self._now_ns
        return [work for work in self._works if from_iso(work["end"]) > now_ns]

    def _published(self, work: Row) -> Row:
        has_clock_stepped = abs(self._epoch_s - work["epoch_s"]) > _CLOCK_TOLERANCE_S
        if has_clock_stepped and not self._recency.do_clocks_agree:
            state = "suspended"
        else:
            state = "active" if from_iso(work["start"]) <= self._now_ns else "waiting"
        return {key: work[key] for key in _PUBLISHED_KEYS} | {"state": state}

    def _keep(self, works: list[Row]) -> None:
        self._works = sorted(works, key=lambda work: work["start"])
        self._actions.remember(**{_NOTE: json.dumps(self._works)})
