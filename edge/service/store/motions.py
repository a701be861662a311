"""Strong motion: stored, put in the outbox, and kept with its waveforms."""

import logging
import threading
from collections.abc import Callable, Iterable

from edge.catalogue.causes import likely_cause
from edge.catalogue.records import ELECTRICAL, Motion
from edge.catalogue.rows import Row, motion_row
from edge.service.store.catalogue import Catalogue
from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import NS

log = logging.getLogger("fracbox")
KEY = "motion_id"
_LEAD_NS = 2 * NS  # of waveforms ahead of a motion, for a P wave that was not strong
# A change of one of these makes a new version.
_REVISED_KEYS = ("state", "end", "pgv_m_s", "receivers", "clipped", "kind", "back_azimuth_deg")
_GROWING_KEYS = ("end", "receivers", "clipped")  # which no later version lowers


def waveform_name(motion_id: str) -> str:
    """The name of a motion's file among the events' waveforms, without its suffix."""
    return f"motion-{motion_id}"


def _merged(row: Row, last: Row) -> Row:
    """A new version, which does not open the last again, and lowers its peak velocity only if it is electrical."""
    if row["state"] == "open":
        is_met_again = last["state"] != "open" and row["end"] <= last["end"]
        row = row | {"state": last["state"], "event_id": last["event_id"]}
        if is_met_again:  # the last version was classified from all of these samples
            row |= {key: last.get(key) for key in ("kind", "back_azimuth_deg")}
    row = row | {key: max(row[key], last[key]) for key in _GROWING_KEYS}
    if row["kind"] == ELECTRICAL:
        return row | {"pgv_m_s": None}
    if (row["pgv_m_s"] or 0) <= (last["pgv_m_s"] or 0):
        return row | {"pgv_m_s": last["pgv_m_s"], "station": last["station"]}
    return row


class Motions:
    """The store of strong motions. One that is met again, as after a restart, is revised only by what is new.

    It is safe across threads. A dismissal, and the planned work in which a motion came, belong to one version: the
    pipeline's next one has no dismissal, and is compared with the planned work again.

    Args:
        catalogue: of the motions alone.
        waveforms: writes the file of each.
        labels: the keys that every payload has, such as the names of the site and the box.
        work_covering: gives the planned work that keeps the payload of an unexplained motion from starting a hold.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        waveforms: Waveforms,
        labels: Row,
        work_covering: Callable[[Row], Row | None] = lambda _: None,
    ) -> None:
        self.catalogue = catalogue
        self._waveforms = waveforms
        self._labels = labels
        self._work_covering = work_covering
        self._lock = threading.Lock()

    def add(self, motion: Motion) -> None:
        """Store the pipeline's latest version of a motion."""
        row = self._labels | motion_row(motion)
        revision = 0
        with self._lock:
            if versions := self.catalogue.versions(motion.motion_id):
                last = versions[-1]
                row = _merged(row, last)
                if all(row[key] == last.get(key) for key in _REVISED_KEYS):
                    return
                revision = last["revision"] + 1
            work = self._work_covering(row) if motion.state == "unexplained" else None
            self.catalogue.append(row | {"revision": revision, "dismissal": None, "planned_work": work})
        if motion.state == "unexplained":
            during = ", during planned work" if work else ""
            log.warning("strong motion at %s that no event explains%s%s", row["time"], likely_cause(row), during)
        if motion.state != "open":
            self._waveforms.keep_span(waveform_name(motion.motion_id), motion.start_ns - _LEAD_NS, motion.end_ns)

    def revise(self, motion_ids: Iterable[str], changes_to: Callable[[Row], Row]) -> None:
        """Store a new version of each of some motions, or of none.

        Args:
            motion_ids: which.
            changes_to: gives the keys that change, from a motion's newest version. It may refuse with ValueError.

        Raises:
            ValueError: if a motion is not stored, or `changes_to` refuses one.
        """
        with self._lock:
            revised = []
            for motion_id in dict.fromkeys(motion_ids):
                versions = self.catalogue.versions(motion_id)
                if not versions:
                    raise ValueError(f"there is no motion {motion_id}")
                last = versions[-1]
                revised.append(last | changes_to(last) | {"revision": last["revision"] + 1})
            for row in revised:
                self.catalogue.append(row)
