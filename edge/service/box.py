"""The box: its parts, and the threads that they run on."""

import logging
import re
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from paho.mqtt.client import MQTTMessage

from edge.catalogue.rows import Row
from edge.service import state
from edge.service.intake import Intake, Opener
from edge.service.light.signal import Signal
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection, Handler
from edge.service.mqtt.publisher import Publisher, encode, read_command
from edge.service.mqtt.topics import box_topic
from edge.service.mqtt.transfer import answer, inside
from edge.service.processor import Processor
from edge.service.recency import Recency
from edge.service.revisions import Reviser
from edge.service.status import Reporter
from edge.service.store import motions
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.history import History
from edge.service.store.motions import Motions
from edge.service.store.waveforms import Waveforms
from edge.service.updates.agent import Agent
from edge.site.outline import outline
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.wire.base import WireFormat

log = logging.getLogger("fracbox")
STATUS_EVERY_S = 5.0
_CHECK_S = 0.5
_STUCK_S = 60.0  # after which systemd's watchdog is no longer fed
_RECENCY_NOTE = "recency"
_GIST = ("site", "box", "instance", "state", "problems", "light", "time", "catalogue", "last_sequence", "outbox")


@dataclass(frozen=True)
class Setup:
    """Everything about a box but its pipeline."""

    site: str
    box: str
    ports: Sequence[Opener]
    wires: Sequence[WireFormat]
    broker: Broker
    state: Path
    quota_bytes: int


class Box:
    """Ports, intake, pipeline, updates and broker each have a thread, so none can hold up the one before it."""

    def __init__(self, setup: Setup, pipeline: StreamingPipeline) -> None:
        self.setup, self.topic = setup, box_topic(setup.site, setup.box)
        self.labels: Row = {"site": setup.site, "box": setup.box}
        self.catalogue = catalogue = Catalogue(setup.state / state.CATALOGUE)
        archive = Archive(setup.state / state.ARCHIVE, setup.quota_bytes, int(catalogue.note("position") or 0))
        waveforms = Waveforms(
            setup.state / state.EVENTS, pipeline.warm_up_blocks * pipeline.block_s, 1.6 * pipeline.block_s
        )
        self.motions = Motions(Catalogue(setup.state / state.MOTIONS, motions.KEY), waveforms, self.labels)
        self.processor = Processor(pipeline, archive, catalogue, waveforms, self.motions, self.labels)
        recency = Recency(catalogue.note(_RECENCY_NOTE))
        patience_s = pipeline.patience_s or 0
        self.intake = Intake(setup.ports, setup.wires, archive, patience_s, recency, self.processor.site_channels)
        self._motion_publisher = Publisher(self.motions.catalogue, f"{self.topic}/motion")
        self.publisher = Publisher(catalogue, f"{self.topic}/event")
        commands: dict[str, Handler] = {
            "replay": self._replay,
            "revise": Reviser(self.processor, setup.state / state.EVENTS, setup.state / state.ARCHIVE).on_revise,
            "waveforms/ask": lambda message: answer(
                self.connection, message, partial(inside, setup.state / state.EVENTS)
            ),
        }
        handlers = {f"{self.topic}/{name}": partial(self._obey, name, handler) for name, handler in commands.items()}
        signed = self.labels | {"instance": uuid.uuid4().hex[:12]}  # tells two boxes of one name apart
        self._offline = signed | {"state": "offline", "problems": ["the box is not connected"]}
        self.connection = Connection(
            setup.broker, handlers, (f"{self.topic}/status", encode(self._offline)), self.topic
        )
        monitoring = MonitoringHealth(self.intake, self.processor)
        self._history = History(setup.state / state.HISTORY)
        self._signal = Signal(setup.broker, self.topic, signed, monitoring, self._history)
        publishers = {"events": self.publisher, "strong motion": self._motion_publisher}
        self._reporter = Reporter(signed, setup.state, monitoring, self._signal, self.connection, publishers)
        self._refused: dict[str, str] = {}  # the broker's reasons, for the status and the site
        self._talked_at = time.monotonic()
        self._bad_command: str | None = None
        self._told: tuple[tuple[object, ...], float] = ((), 0.0)  # the gist of the last status, and when it went
        self._described: tuple[object, ...] = ()

    def _obey(self, name: str, handler: Handler, message: MQTTMessage) -> None:
        try:
            handler(message)
        except ValueError as error:
            self._bad_command = f"{name}: {str(error)[:200]}"
            log.warning("command refused: %s", self._bad_command)

    def _replay(self, message: MQTTMessage) -> None:
        """Raises ValueError."""
        publishers, command = {"event": self.publisher, "motion": self._motion_publisher}, read_command(message)
        if (kind := command.get("of", "event")) not in list(publishers):
            raise ValueError('"of" must be "event" or "motion"')
        publishers[kind].replay(command)

    def _status(self, agent: Agent) -> Row:
        status: Row = self._reporter.status() | agent.status() | {"refused_command": self._bad_command}
        status["problems"] += [f"the broker refuses the {name}: {reason}" for name, reason in self._refused.items()]
        return status | {"state": "degraded"} if status["state"] == "ok" and self._refused else status

    def _retain(self, name: str, payload: str) -> None:
        def answered(refusal: str | None) -> None:
            if refusal and refusal != self._refused.get(name):
                log.error("the broker refuses %s/%s (%s)", self.topic, name, refusal)
            self._refused = {key: why for key, why in (self._refused | {name: refusal or ""}).items() if why}

        self.connection.publish(f"{self.topic}/{name}", payload, answered, retain=True)

    def _publish_status(self, status: Row) -> None:
        state.write_status(self.setup.state, status)
        room = self.connection.room(f"{self.topic}/status")
        if len(encode(status)) > room:
            status = {key: status[key] for key in _GIST} | {"trimmed": True}
        while len(encode(status)) > room and len(status["problems"]) > 1:
            status["problems"] = status["problems"][:-1]
        self._retain("status", encode(status))

    def _report(self, agent: Agent) -> None:
        status, pipeline, sessions = self._status(agent), self.processor.pipeline, self.connection.sessions
        self._history.note_sight(self.processor.clock.now_ns(), status["coverage"], status["detectable_mw"])
        self.catalogue.remember(**{_RECENCY_NOTE: self.intake.recency.note()})
        kinds = [re.sub(r"[\d.]+", "", problem) for problem in status["problems"]]
        gist = (status["state"], kinds, status["light"], sessions, self._bad_command, status["update"])
        due = time.monotonic() - self._told[1] > STATUS_EVERY_S
        if gist != self._told[0] or due:
            if gist[:2] != self._told[0][:2]:
                log.info("state: %s", "; ".join([status["state"], *status["problems"]]))
            self._told = gist, time.monotonic()
            self._publish_status(status)
        described = pipeline.locator, sessions
        if pipeline.locator and (self._described != described or (due and "site" in self._refused)):
            self._retain("site", outline(pipeline.locator.site).model_dump_json())
            self._described = described

    def _talk_until(self, agent: Agent, stop: threading.Event) -> None:
        connection, checked_at, sessions = self.connection, 0.0, 0
        while not stop.is_set():
            self._talked_at = time.monotonic()
            connection.work(0.01)
            self._motion_publisher.send(connection)
            self.publisher.send(connection)
            if time.monotonic() - checked_at > _CHECK_S or connection.sessions != sessions:
                self._report(agent)
                checked_at, sessions = time.monotonic(), connection.sessions
        deadline = time.monotonic() + 3
        while connection.connected and self.catalogue.backlog() and time.monotonic() < deadline:
            self.publisher.send(connection)
            connection.work(0.02)
        last_words = {"problems": ["the box was stopped"], "light": "unknown"}
        self._history.note_sight(self.processor.clock.now_ns(), 0.0, None, last=True)
        self._publish_status(self._status(agent) | self._offline | last_words)
        connection.close()

    def run(self, stop: threading.Event, agent: Agent) -> None:
        """Work until `stop` is set. If any thread fails, all stop and its error is raised."""
        # They stop in this order, upstream first, so that nothing is left behind.
        stages: list[Callable[[threading.Event], None]] = [port.read_until for port in self.intake.ports]
        stages += [self.intake.decode_until, self.processor.process_until, self._signal.show_until]
        stages += [partial(self._talk_until, agent), agent.work_until]
        stages += [self.catalogue.check_until, self.motions.catalogue.check_until]
        with ThreadPoolExecutor(len(stages)) as pool:
            stops = [threading.Event() for _ in stages]
            running = [pool.submit(stage, its_stop) for stage, its_stop in zip(stages, stops, strict=True)]
            state.tell_systemd("READY=1")
            try:
                while not stop.is_set() and not wait(running, 0.25, FIRST_COMPLETED).done:
                    if time.monotonic() - min(self.processor.beat_at, self._talked_at) < _STUCK_S:
                        state.tell_systemd("WATCHDOG=1")
            finally:
                state.tell_systemd("STOPPING=1")
                for its_stop, future in zip(stops, running, strict=True):
                    its_stop.set()
                    wait([future])
        self.catalogue.close()
        self.motions.catalogue.close()
        for future in running:
            future.result()
