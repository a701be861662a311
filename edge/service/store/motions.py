"""Strong motion: stored, queued for the broker, and kept with its waveforms."""

import logging

from edge.catalogue.records import Motion
from edge.catalogue.rows import Row, motion_row
from edge.service.store.catalogue import Catalogue
from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import NS

log = logging.getLogger("fracbox")
KEY = "motion_id"
_AHEAD_NS = 2 * NS  # of waveforms, for a P wave that was not strong


def waveform_name(motion_id: str) -> str:
    """Without its ending, among the events' waveforms."""
    return f"motion-{motion_id}"


class Motions:
    """The same motion is met again after a restart or a silence. Only what is new of it makes a revision."""

    def __init__(self, catalogue: Catalogue, waveforms: Waveforms, labels: Row) -> None:
        self.catalogue, self._waveforms, self._labels = catalogue, waveforms, labels

    def add(self, motion: Motion) -> None:
        """Take the pipeline's latest word on one."""
        row, versions = self._labels | motion_row(motion), self.catalogue.versions(motion.motion_id)
        if versions:
            last = versions[-1]
            if (row["pgv_m_s"] or 0) <= (last["pgv_m_s"] or 0):
                row |= {key: last[key] for key in ("pgv_m_s", "station")}
            if row["state"] == "open":
                row |= {key: last[key] for key in ("state", "event_id")}
            if all(row[key] == last[key] for key in ("state", "pgv_m_s")):
                return
        self.catalogue.append(row | {"revision": versions[-1]["revision"] + 1 if versions else 0})
        if motion.state == "unexplained":
            log.warning("strong motion at %s that no event explains", row["time"])
        if motion.state != "open":
            self._waveforms.keep_span(waveform_name(motion.motion_id), motion.start_ns - _AHEAD_NS, motion.end_ns)
