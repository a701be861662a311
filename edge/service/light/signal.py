"""Publishing the traffic light."""

import threading
import time
from collections.abc import Callable

from edge.rows import Row
from edge.service.light.rules import Call, alert, judge, judge_motion
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import encode
from edge.service.processor import SHED_AFTER_S, Processor
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import KEY
from edge.site.site import Site
from edge.stages.conditioning.health import FEWEST_RECEIVERS
from firmware_bridge.frames import NS, from_iso, iso

_EVERY_S = 5.0
_EXAMINING_S = 1.5  # for which a slow search for the cause of strong motion may leave the light green
_KEPT_NS = 8 * 86400 * NS  # longer than any hold


class _Notable:
    """Follows a catalogue, and keeps the newest version of each row that calls for more than green."""

    def __init__(self, catalogue: Catalogue, key: str, call: Callable[[Row, Site], Call]) -> None:
        self._catalogue, self._key, self._call = catalogue, key, call
        self._rows: dict[str, Row] = {}
        self._sequence: int | None = None

    def _news(self, site: Site) -> list[Row]:
        catalogue = self._catalogue
        if self._sequence is None:
            self._sequence, hold_ns = catalogue.last_sequence, round(site.settings.traffic_light.hold_s * NS)
            newest = catalogue.since(self._sequence, 1)
            return catalogue.between(from_iso(newest[0]["time"]) - hold_ns, 2**62) if newest else []
        rows = catalogue.since(self._sequence + 1, 500)
        self._sequence = rows[-1]["sequence"] if rows else self._sequence
        return rows

    def rows(self, site: Site, now_ns: int) -> list[Row]:
        for row in self._news(site):
            self._rows.pop(row[self._key], None)
            if self._call(row, site).light != "green":
                self._rows[row[self._key]] = row
        self._rows = {name: row for name, row in self._rows.items() if from_iso(row["time"]) > now_ns - _KEPT_NS}
        return list(self._rows.values())


class Signal:
    """It has a connection to itself, since a connection has one last will, and a dead box must not stay green."""

    def __init__(
        self, broker: Broker, topic: str, labels: Row, processor: Processor, blindness: Callable[[], str | None]
    ) -> None:
        self._topic, self._labels, self._processor, self._blindness = f"{topic}/alert", labels, processor, blindness
        self._offline = encode(labels | {"light": "unknown", "reason": "the box is offline", "magnitude_type": "Mw"})
        self._connection = Connection(broker, {}, (self._topic, self._offline), self._topic)
        self._events = _Notable(processor.catalogue, "event_id", judge)
        self._motions = _Notable(processor.motions.catalogue, KEY, judge_motion)

    def _alert(self) -> Row:
        processor, locator = self._processor, self._processor.pipeline.locator
        assert locator
        # The hold runs on the data's own clock, and stands still while there is none.
        seen, now_ns = processor.snapshot, processor.snapshot["done_ns"] or 0
        events, motions = (its.rows(locator.site, now_ns) for its in (self._events, self._motions))
        motions = [row for row in motions if not (row["event_id"] and self._rejected(row["event_id"]))]
        unsized = (
            f"only {seen['calibrated']} working receivers have a known response"
            if seen["calibrated"] < FEWEST_RECEIVERS
            else None
        )
        return self._labels | alert(
            events, locator.site, now_ns, self._blindness() or self._behind() or unsized, motions
        )

    def _behind(self) -> str | None:
        if self._processor.pipeline.shaken and self._processor.lag_s > _EXAMINING_S:
            return "strong motion is still being examined"
        return "the box is behind the digitizer" if self._processor.lag_s > SHED_AFTER_S else None

    def _rejected(self, event_id: str) -> bool:
        return any("rejected" in row["flags"] for row in self._processor.catalogue.versions(event_id)[-1:])

    def show_until(self, stop: threading.Event) -> None:
        """The thread's work: at every change, and every few seconds."""
        shown, shown_at = None, 0.0
        while not stop.is_set():
            self._connection.work(0.05)
            if (now := (self._alert(), self._connection.sessions)) != shown or time.monotonic() - shown_at > _EVERY_S:
                self._connection.publish(self._topic, encode(now[0] | {"time": iso(time.time_ns())}), retain=True)
                shown, shown_at = now, time.monotonic()
        self._connection.publish(self._topic, self._offline, retain=True)
        self._connection.close()
