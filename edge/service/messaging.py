"""The box's main connection to the broker: events, strong motion and status go out, and commands come in."""

import logging
import threading
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

from edge.catalogue.rows import Row
from edge.service import state
from edge.service.light.publishing import LightPublisher
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection, Handler
from edge.service.mqtt.publisher import Publisher, encode, read_command
from edge.service.mqtt.transfer import answer, inside
from edge.service.operator.commands import MAX_COMMAND_BYTES, parse_command
from edge.service.operator.handler import CommandHandler
from edge.service.revisions import Reviser
from edge.service.status import StatusReporter, trimmed_status
from edge.service.store.history import History
from edge.service.text import without_numbers
from edge.service.updates.agent import Agent
from edge.site.outline import outline

log = logging.getLogger("fracbox")
STATUS_EVERY_S = 5.0  # if nothing has changed
RECENCY_NOTE = "recency"  # the key in the catalogue of what `Recency.note` gives
_CHECK_EVERY_S = 0.5  # whether the status has changed
_POLL_S = 0.01  # the longest that a stored event waits to be sent
_FLUSH_S = 3.0  # at a stop, for the events in the outbox
_ERROR_LENGTH = 200  # characters of a refused command's error that go into the status


class _StatusSummary(NamedTuple):
    """The parts of a status whose change is published at once."""

    condition: tuple[str, list[str]]  # the state, and the problems less their figures
    light: str
    session: int
    refused_command: str | None
    update: Row


class Messaging:
    """All of it runs on the thread of `work_until`.

    Args:
        broker: where to connect.
        topic: what the box's topics begin with.
        labels: the site, the box and the instance, which every status carries.
        folder: the state folder.
        monitoring: gives the box's parts.
        light: publishes the traffic light, on a connection of its own.
        history: takes the coverage over time.
        operator: carries out operators' commands.
    """

    def __init__(
        self,
        broker: Broker,
        topic: str,
        labels: Row,
        folder: Path,
        monitoring: MonitoringHealth,
        light: LightPublisher,
        history: History,
        operator: CommandHandler,
    ) -> None:
        self.heartbeat_at = time.monotonic()
        self._topic = topic
        self._folder = folder
        self._history = history
        self._processor = monitoring.processor
        self._recency = monitoring.intake.recency
        self._operator = operator
        self._events = Publisher(self._processor.catalogue, f"{topic}/event")
        self._motions = Publisher(self._processor.motions.catalogue, f"{topic}/motion")
        self._actions = Publisher(operator.actions, f"{topic}/action")

        commands: dict[str, Handler] = {
            "operator": self._on_operator_command,
            "replay": self._on_replay,
            "revise": Reviser(self._processor, folder / state.EVENTS, folder / state.ARCHIVE).on_revise,
            "waveforms/ask": self._on_waveform_request,
        }
        handlers = {f"{topic}/{name}": partial(self._run_command, name, handler) for name, handler in commands.items()}
        self._offline = labels | {"state": "offline", "problems": ["the box is not connected"]}
        last_will = f"{topic}/status", encode(self._offline)
        self.connection = Connection(broker, handlers, last_will, client_id=topic)

        publishers = {"events": self._events, "strong motion": self._motions, "operators' actions": self._actions}
        self._reporter = StatusReporter(labels, folder, monitoring, light, self.connection, publishers)
        self._refusals: dict[str, str] = {}  # the broker's reasons, for the status and the site
        self._refused_command: str | None = None
        self._published_summary: _StatusSummary | None = None
        self._published_at = 0.0  # monotonic
        self._published_site: tuple[object, ...] = ()  # the locator whose site it was, and the session

    def work_until(self, agent: Agent, stop: threading.Event) -> None:
        """The thread's work. The update `agent` adds its part to the status."""
        connection = self.connection
        checked_at = 0.0
        checked_session = 0
        while not stop.is_set():
            self.heartbeat_at = time.monotonic()
            connection.work(_POLL_S)
            self._motions.send(connection)
            self._actions.send(connection)
            self._events.send(connection)
            if time.monotonic() - checked_at > _CHECK_EVERY_S or connection.sessions != checked_session:
                self._report(agent)
                checked_at = time.monotonic()
                checked_session = connection.sessions
        self._disconnect(agent)

    def _disconnect(self, agent: Agent) -> None:
        """Send what is left in the outbox, and say that the box has stopped."""
        connection = self.connection
        deadline = time.monotonic() + _FLUSH_S
        while connection.connected and self._processor.catalogue.backlog() and time.monotonic() < deadline:
            self._events.send(connection)
            connection.work(2 * _POLL_S)
        self._history.note_monitoring(self._processor.clock.now_ns(), 0.0, None, last=True)
        stopped = {"problems": ["the box was stopped"], "light": "unknown"}
        self._publish_status(self._status(agent) | self._offline | stopped)
        connection.close()

    def _run_command(self, name: str, handler: Handler, message: MQTTMessage) -> None:
        """A handler refuses a command by raising ValueError."""
        try:
            handler(message)
        except ValueError as error:
            self._refused_command = f"{name}: {str(error)[:_ERROR_LENGTH]}"
            log.warning("command refused: %s", self._refused_command)

    def _on_replay(self, message: MQTTMessage) -> None:
        command = read_command(message)
        kind = command.get("of", "event")
        if kind not in ("event", "motion", "action"):
            raise ValueError('"of" must be "event", "motion" or "action"')
        publishers = {"event": self._events, "motion": self._motions, "action": self._actions}
        publishers[kind].replay(command)

    def _on_operator_command(self, message: MQTTMessage) -> None:
        """One that comes again is not carried out again, but its answer is repeated."""
        command = parse_command(read_command(message, MAX_COMMAND_BYTES))
        if answers := self._operator.actions.versions(command.command_id):
            sequence = answers[-1]["sequence"]
            self._actions.replay({"from_sequence": sequence, "to_sequence": sequence})
        else:
            self._operator.carry_out(command)

    def _on_waveform_request(self, message: MQTTMessage) -> None:
        answer(self.connection, message, partial(inside, self._folder / state.EVENTS))

    def _status(self, agent: Agent) -> Row:
        status: Row = self._reporter.status() | agent.status()
        status["refused_command"] = self._refused_command
        actions = self._operator.actions
        status["actions"] = {"catalogue": actions.name, "last_sequence": actions.last_sequence - actions.backlog()}
        status["problems"] += [f"the broker refuses the {name}: {reason}" for name, reason in self._refusals.items()]
        if status["state"] == "ok" and self._refusals:
            status["state"] = "degraded"
        return status

    def _report(self, agent: Agent) -> None:
        """Publish the status and the site, if they have changed or are due."""
        status = self._status(agent)
        self._history.note_monitoring(self._processor.clock.now_ns(), status["coverage"], status["detectable_mw"])
        self._processor.catalogue.remember(**{RECENCY_NOTE: self._recency.note()})

        session = self.connection.sessions
        condition = status["state"], [without_numbers(problem) for problem in status["problems"]]
        summary = _StatusSummary(condition, status["light"], session, self._refused_command, status["update"])
        is_due = time.monotonic() - self._published_at > STATUS_EVERY_S
        if summary != self._published_summary or is_due:
            if self._published_summary is None or condition != self._published_summary.condition:
                log.info("state: %s", "; ".join([status["state"], *status["problems"]]))
            self._published_summary = summary
            self._published_at = time.monotonic()
            self._publish_status(status)

        locator = self._processor.pipeline.locator
        is_new = self._published_site != (locator, session)
        if locator and (is_new or (is_due and "site" in self._refusals)):
            self._publish_retained("site", outline(locator.site).model_dump_json())
            self._published_site = locator, session

    def _publish_status(self, status: Row) -> None:
        """It is stored whole, and trimmed for the broker if need be."""
        state.write_status(self._folder, status)
        most_bytes = self.connection.most_payload_bytes(f"{self._topic}/status")
        self._publish_retained("status", encode(trimmed_status(status, most_bytes)))

    def _publish_retained(self, name: str, payload: str) -> None:
        def on_outcome(refusal: str | None) -> None:
            if not refusal:
                self._refusals.pop(name, None)
            elif refusal != self._refusals.get(name):
                log.error("the broker refuses %s/%s (%s)", self._topic, name, refusal)
                self._refusals[name] = refusal

        self.connection.publish(f"{self._topic}/{name}", payload, on_outcome, retain=True)
