"""Strong motion: stored, put in the outbox, and kept with its waveforms."""

import logging

from edge.catalogue.causes import likely_cause
from edge.catalogue.records import ELECTRICAL, Motion
from edge.catalogue.rows import Row, motion_row
from edge.service.store.catalogue import Catalogue
from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import NS

log = logging.getLogger("fracbox")
KEY = "motion_id"
_LEAD_NS = 2 * NS  # of waveforms ahead of a motion, for a P wave that was not strong
_REVISED_KEYS = ("state", "pgv_m_s", "clipped", "kind", "back_azimuth_deg")  # a change of one makes a new version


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
    if row["kind"] == ELECTRICAL:
        return row | {"pgv_m_s": None}
    if (row["pgv_m_s"] or 0) <= (last["pgv_m_s"] or 0):
        row = row | {"pgv_m_s": last["pgv_m_s"], "station": last["station"]}
    return row | {"clipped": row["clipped"] or last["clipped"]}


class Motions:
    """The store of strong motions. One that is met again, as after a restart, is revised only by what is new.

    Args:
        catalogue: of the motions alone.
        waveforms: writes the file of each.
        labels: the keys that every payload has, such as the names of the site and the box.
    """

    def __init__(self, catalogue: Catalogue, waveforms: Waveforms, labels: Row) -> None:
        self.catalogue = catalogue
        self._waveforms = waveforms
        self._labels = labels

    def add(self, motion: Motion) -> None:
        """Store the pipeline's latest version of a motion."""
        row = self._labels | motion_row(motion)
        revision = 0
        if versions := self.catalogue.versions(motion.motion_id):
            last = versions[-1]
            row = _merged(row, last)
            if all(row[key] == last.get(key) for key in _REVISED_KEYS):
                return
            revision = last["revision"] + 1
        self.catalogue.append(row | {"revision": revision})
        if motion.state == "unexplained":
            log.warning("strong motion at %s that no event explains%s", row["time"], likely_cause(row))
        if motion.state != "open":
            self._waveforms.keep_span(waveform_name(motion.motion_id), motion.start_ns - _LEAD_NS, motion.end_ns)
