"""Publishing the traffic light."""

import threading
import time
from collections.abc import Callable

from edge.rows import Row
from edge.service.light.rules import alert, judge
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import encode
from edge.service.processor import SHED_AFTER_S, Processor
from firmware_bridge.frames import NS, from_iso, iso

_EVERY_S = 5.0


class Signal:
    """It has a connection to itself, since a connection has one last will, and a dead box must not stay green."""

    def __init__(
        self, broker: Broker, topic: str, labels: Row, processor: Processor, blindness: Callable[[], str | None]
    ) -> None:
        self._topic, self._labels, self._processor, self._blindness = f"{topic}/alert", labels, processor, blindness
        self._offline = encode(labels | {"light": "unknown", "reason": "the box is offline", "magnitude_type": "Mw"})
        self._connection = Connection(broker, {}, (self._topic, self._offline), self._topic)
        self._notable: dict[str, Row] = {}  # the events that call for more than green
        self._sequence: int | None = None

    def _alert(self) -> Row:
        processor, locator = self._processor, self._processor.pipeline.locator
        assert locator
        # The hold runs on the data's own clock, and stands still while there is none.
        now_ns, catalogue = processor.snapshot["done_ns"] or 0, processor.catalogue
        if self._sequence is None:
            self._sequence, hold_ns = catalogue.last_sequence, round(locator.site.settings.traffic_light.hold_s * NS)
            newest = catalogue.since(self._sequence, 1)
            rows = catalogue.between(from_iso(newest[0]["time"]) - hold_ns, 2**62) if newest else []
        else:
            rows = catalogue.since(self._sequence + 1, 500)
            self._sequence = rows[-1]["sequence"] if rows else self._sequence
        for row in rows:
            self._notable.pop(row["event_id"], None)
            if judge(row, locator.site)[0] != "green":
                self._notable[row["event_id"]] = row
        self._notable = {
            name: row for name, row in self._notable.items() if from_iso(row["time"]) > now_ns - 8 * 86400 * NS
        }
        behind = "the box is behind the digitizer" if processor.lag_s > SHED_AFTER_S else None
        return self._labels | alert(self._notable.values(), locator.site, now_ns, self._blindness() or behind)

    def show_until(self, stop: threading.Event) -> None:
        """The thread's work: at every change, and every few seconds."""
        shown, shown_at = None, 0.0
        while not stop.is_set():
            self._connection.work(0.1)
            if (now := (self._alert(), self._connection.sessions)) != shown or time.monotonic() - shown_at > _EVERY_S:
                self._connection.publish(self._topic, encode(now[0] | {"time": iso(time.time_ns())}), retain=True)
                shown, shown_at = now, time.monotonic()
        self._connection.publish(self._topic, self._offline, retain=True)
        self._connection.close()
