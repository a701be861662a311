"""Publishing the traffic light."""

import logging
import re
import threading
import time

from edge.catalogue.rows import Row
from edge.service.light.holds import Holds
from edge.service.light.rules import alert, light_for_event, light_for_motion
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import encode
from edge.service.store.history import History
from edge.service.store.motions import KEY
from firmware_bridge.frames import iso

log = logging.getLogger("fracbox")
_EVERY_S = 5.0
_ALONE_S = 2.0  # by when another box of the same name would have taken the connection back


class Signal:
    """It has a connection to itself, since a connection has one last will, and a dead box must not stay green."""

    def __init__(self, broker: Broker, topic: str, labels: Row, monitoring: MonitoringHealth, history: History) -> None:
        self._history = history
        self._topic, self._labels, self._monitoring, self._processor = (
            f"{topic}/alert",
            labels,
            monitoring,
            monitoring.processor,
        )
        self._offline = encode(labels | {"light": "unknown", "reason": "the box is offline", "magnitude_type": "Mw"})
        self.connection = Connection(broker, {}, (self._topic, self._offline), self._topic)
        self._events = Holds(self._processor.catalogue, "event_id", light_for_event)
        self._motions = Holds(self._processor.motions.catalogue, KEY, light_for_motion)
        self._standing_doubt: str | None = None
        self._awaited_position: int | None = None  # the archive's end when that doubt ended
        self.light = "unknown"
        self.refusal: str | None = None  # the broker's reason, while it refuses the light

    def _doubt(self) -> str | None:
        if self.connection.contested:
            return self.connection.contested
        if doubt := self._doubt_of_sight():
            return doubt
        return "the box has only just connected" if self.connection.connected_s < _ALONE_S else None

    def _doubt_of_sight(self) -> str | None:
        """A doubt stands until the frames that ended it have been processed, since they may show a gap or an event."""
        done_position = self._processor.done_position
        if doubts := self._monitoring.doubts():
            self._standing_doubt = doubts[0].text
            self._awaited_position = None
        elif self._standing_doubt:
            if self._awaited_position is None:
                self._awaited_position = self._processor.archive.end
            if done_position >= self._awaited_position:
                self._standing_doubt = None
        return self._standing_doubt

    def _alert(self) -> Row:
        # The doubt is taken first: what clears it may have brought an event.
        doubt, clock, locator = self._doubt(), self._processor.clock, self._processor.pipeline.locator
        assert locator
        events = self._events.rows(locator.site, clock)
        motions = self._motions.rows(locator.site, clock, lambda row: self._rejected(row["event_id"] or ""))
        return self._labels | alert(events, locator.site, clock.data_ns, doubt or self.catalogue_doubt, motions)

    @property
    def catalogue_doubt(self) -> str | None:
        """Why the stored events and motions cannot show that nothing holds the light."""
        return self._events.doubt or self._motions.doubt

    def _rejected(self, event_id: str) -> bool:
        return any("rejected" in row["flags"] for row in self._processor.catalogue.versions(event_id)[-1:])

    def _answered(self, refusal: str | None) -> None:
        if refusal and refusal != self.refusal:
            log.error("the broker refuses the traffic light on %s (%s)", self._topic, refusal)
        self.refusal = refusal

    def show_until(self, stop: threading.Event) -> None:
        """The thread's work: at every change, and every few seconds."""
        shown, shown_at = None, 0.0
        while not stop.is_set():
            self.connection.work(0.05)
            now = self._alert()
            if now["light"] != self.light or now["light"] in ("amber", "red"):
                self._history.note_light(self._processor.clock.now_ns(), now["light"], now["reason"])
            self.light = now["light"]
            # An age in the reason changes all the time, and is no news.
            reason = re.sub(r"[\d.]+", "", now["reason"]) if now["light"] == "unknown" else now["reason"]
            gist = now["light"], reason, now["event_id"], now["motion_id"], self.connection.sessions
            if gist != shown or time.monotonic() - shown_at > _EVERY_S:
                payload = encode(now | {"time": iso(time.time_ns())})
                self.connection.publish(self._topic, payload, self._answered, retain=True)
                shown, shown_at = gist, time.monotonic()
        self.connection.publish(self._topic, self._offline, retain=True)
        self.connection.close()
