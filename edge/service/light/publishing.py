"""Publishing the traffic light."""

import logging
import threading
import time
from collections.abc import Callable

from edge.catalogue.rows import Row
from edge.service.light.holds import Holds
from edge.service.light.rules import alert, light_for_event, light_for_motion
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import encode
from edge.service.store.history import History
from edge.service.store.motions import KEY
from edge.service.text import without_numbers
from firmware_bridge.frames import iso

log = logging.getLogger("fracbox")
_REPEAT_EVERY_S = 5.0  # if nothing has changed
_POLL_S = 0.05  # the longest that a change waits to be published
_UNCONTESTED_S = 2.0  # after connecting, by when another box of the same name would have taken the connection back


class LightPublisher:
    """It has a connection to itself, since a connection has one last will, and a dead box must not stay green.

    Args:
        broker: where to connect.
        topic: what the box's topics begin with.
        labels: the site, the box and the instance, which every payload carries.
        monitoring: says whether the light may be green, and gives the catalogues.
        history: takes each change of the light.
        planned_work: gives the work that has been announced and has not ended.
    """

    def __init__(
        self,
        broker: Broker,
        topic: str,
        labels: Row,
        monitoring: MonitoringHealth,
        history: History,
        planned_work: Callable[[], list[Row]] = list,
    ) -> None:
        self.colour = "unknown"  # as last published
        self.refusal: str | None = None  # the broker's reason, while it refuses the light
        self._topic = f"{topic}/alert"
        self._labels = labels
        self._monitoring = monitoring
        self._processor = monitoring.processor
        self._history = history
        self._planned_work = planned_work
        self._offline = encode(labels | {"light": "unknown", "reason": "the box is offline", "magnitude_type": "Mw"})
        self.connection = Connection(broker, {}, will=(self._topic, self._offline), client_id=self._topic)
        self._events = Holds(self._processor.catalogue, "event_id", light_for_event)
        self._motions = Holds(self._processor.motions.catalogue, KEY, light_for_motion)
        self._standing_fault: str | None = None
        self._awaited_position: int | None = None  # the archive's end when that fault ended

    @property
    def catalogue_fault(self) -> str | None:
        """Why the stored events and motions cannot show that nothing holds the light."""
        return self._events.fault or self._motions.fault

    def publish_until(self, stop: threading.Event) -> None:
        """The thread's work: publish at every change, and every few seconds."""
        published_summary = None
        published_at = 0.0
        while not stop.is_set():
            self.connection.work(_POLL_S)
            payload = self._alert()
            colour = payload["light"]
            has_cause = payload["event_id"] or payload["motion_id"]
            if colour != self.colour or colour != "unknown" or has_cause:  # a fault's reason may change all the time
                self._history.note_light(self._processor.clock.now_ns(), colour, payload["reason"])
            self.colour = colour

            # An age in the reason changes all the time, and that is no change of the light.
            reason = without_numbers(payload["reason"]) if colour == "unknown" else payload["reason"]
            details = [payload[key] for key in ("event_id", "motion_id", "planned_work")]
            summary = colour, reason, details, self.connection.sessions
            if summary != published_summary or time.monotonic() - published_at > _REPEAT_EVERY_S:
                stamped = payload | {"time": iso(time.time_ns())}
                self.connection.publish(self._topic, encode(stamped), self._on_outcome, retain=True)
                published_summary = summary
                published_at = time.monotonic()
        self.connection.publish(self._topic, self._offline, retain=True)
        self.connection.close()

    def _alert(self) -> Row:
        """The payload of the alert topic, less its time."""
        fault = self._fault()  # before the catalogues are read: the samples that clear it may have brought an event
        clock = self._processor.clock
        site = self._processor.site
        events = self._events.rows(site, clock)
        motions = self._motions.rows(site, clock, is_lifted=self._is_event_rejected)
        payload = self._labels | alert(events, site, clock.data_ns, fault or self.catalogue_fault, motions)

        announced = self._planned_work()
        active = next((work for work in announced if work["state"] == "active"), None)
        if active and payload["light"] == "green":  # so that every subscriber shows it, and the history keeps it
            payload["reason"] += f"; planned work is going on: {active['reason']} ({active['by']})"
        return payload | {"planned_work": announced}

    def _fault(self) -> str | None:
        """Why the light cannot be green, whatever the catalogues hold."""
        if fault := self.connection.name_conflict or self._monitoring_fault():
            return fault
        if self.connection.connected_s < _UNCONTESTED_S:
            return "the box has only just connected"
        return None

    def _monitoring_fault(self) -> str | None:
        """A fault stands until the frames that ended it have been processed, since they may show a gap or an event."""
        done_position = self._processor.done_position
        if faults := self._monitoring.faults():
            self._standing_fault = faults[0].text
            self._awaited_position = None
        elif self._standing_fault:
            if self._awaited_position is None:
                self._awaited_position = self._processor.archive.end
            if done_position >= self._awaited_position:
                self._standing_fault = None
        return self._standing_fault

    def _is_event_rejected(self, motion: Row) -> bool:
        """Whether analysts have rejected the event that explains a strong motion."""
        versions = self._processor.catalogue.versions(motion["event_id"] or "")
        return bool(versions) and "rejected" in versions[-1]["flags"]

    def _on_outcome(self, refusal: str | None) -> None:
        if refusal and refusal != self.refusal:
            log.error("the broker refuses the traffic light on %s (%s)", self._topic, refusal)
        self.refusal = refusal
