"""The box: its parts, and the threads that they run on."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from paho.mqtt.client import MQTTMessage

from edge.pipeline import Pipeline
from edge.rows import Row
from edge.service import state
from edge.service.intake import Intake
from edge.service.light.signal import Signal
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection, Handler
from edge.service.mqtt.publisher import Publisher, encode
from edge.service.mqtt.topics import box_topic
from edge.service.mqtt.transfer import answer, inside
from edge.service.processor import Processor
from edge.service.revisions import Reviser
from edge.service.status import STUCK_S, Reporter
from edge.service.store import motions
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import Motions
from edge.service.store.waveforms import Waveforms
from edge.service.updates.agent import Agent
from edge.site.outline import outline
from firmware_bridge.wire.base import WireFormat

log = logging.getLogger("fracbox")
STATUS_EVERY_S = 5.0
_CHECK_S = 0.5


@dataclass(frozen=True)
class Setup:
    """Everything about a box but its pipeline."""

    site: str
    box: str
    ports: Sequence[str]
    wires: Sequence[WireFormat]
    baud: int
    broker: Broker
    state: Path
    quota_bytes: int


class Box:
    """Ports, intake, pipeline, updates and broker each have a thread, so none can hold up the one before it."""

    def __init__(self, setup: Setup, pipeline: Pipeline) -> None:
        self.setup, self.topic = setup, box_topic(setup.site, setup.box)
        self.labels: Row = {"site": setup.site, "box": setup.box}
        self.catalogue = catalogue = Catalogue(setup.state / state.CATALOGUE)
        archive = Archive(setup.state / state.ARCHIVE, setup.quota_bytes, int(catalogue.note("position") or 0))
        self.intake = Intake(setup.ports, setup.wires, setup.baud, archive)
        waveforms = Waveforms(
            setup.state / state.EVENTS, pipeline.warm_up_blocks * pipeline.block_s, 1.6 * pipeline.block_s
        )
        self.motions = Motions(Catalogue(setup.state / state.MOTIONS, motions.KEY), waveforms, self.labels)
        self.processor = Processor(pipeline, archive, catalogue, waveforms, self.motions, self.labels)
        self._motion_publisher = Publisher(self.motions.catalogue, f"{self.topic}/motion")
        self.publisher = Publisher(catalogue, f"{self.topic}/event")
        commands: dict[str, Handler] = {
            "replay": self.publisher.on_replay,
            "revise": Reviser(self.processor, setup.state / state.EVENTS).on_revise,
            "waveforms/ask": lambda message: answer(
                self.connection, message, partial(inside, setup.state / state.EVENTS)
            ),
        }
        handlers = {f"{self.topic}/{name}": partial(self._obey, name, handler) for name, handler in commands.items()}
        self._offline = self.labels | {"state": "offline", "problems": ["the box is not connected"]}
        self.connection = Connection(
            setup.broker, handlers, (f"{self.topic}/status", encode(self._offline)), self.topic
        )
        self._reporter = Reporter(
            self.labels,
            setup.state,
            self.intake,
            self.processor,
            self.connection,
            self.publisher,
            self._motion_publisher,
        )
        self._signal = Signal(setup.broker, self.topic, self.labels, self.processor, self._reporter.blindness)
        self._bad_command: str | None = None
        self._told: tuple[tuple[object, ...], float] = ((), 0.0)  # the gist of the last status, and when it went
        self._described: tuple[object, ...] = ()

    def _obey(self, name: str, handler: Handler, message: MQTTMessage) -> None:
        try:
            handler(message)
        except ValueError as error:
            self._bad_command = f"{name}: {str(error)[:200]}"
            log.warning("command refused: %s", self._bad_command)

    def _status(self, agent: Agent) -> Row:
        return self._reporter.status() | agent.status() | {"refused_command": self._bad_command}

    def _report(self, agent: Agent) -> None:
        status, pipeline = self._status(agent), self.processor.pipeline
        gist = (status["state"], len(status["problems"]), self.connection.sessions, self._bad_command, status["update"])
        if gist != self._told[0] or time.monotonic() - self._told[1] > STATUS_EVERY_S:
            if gist[:1] != self._told[0][:1]:
                log.info("state: %s", "; ".join([status["state"], *status["problems"]]))
            self._told = gist, time.monotonic()
            state.write_status(self.setup.state, status)
            self.connection.publish(f"{self.topic}/status", encode(status), retain=True)
        if pipeline.locator and self._described != (described := (pipeline.locator, self.connection.sessions)):
            self.connection.publish(f"{self.topic}/site", outline(pipeline.locator.site).model_dump_json(), retain=True)
            self._described = described
        if time.monotonic() - self.processor.beat_at < STUCK_S:
            state.tell_systemd("WATCHDOG=1")

    def _talk_until(self, agent: Agent, stop: threading.Event) -> None:
        connection, checked_at, sessions = self.connection, 0.0, 0
        while not stop.is_set():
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
        last_words = self._status(agent) | self._offline | {"problems": ["the box was stopped"]}
        state.write_status(self.setup.state, last_words)
        connection.publish(f"{self.topic}/status", encode(last_words), retain=True)
        connection.close()

    def run(self, stop: threading.Event, agent: Agent) -> None:
        """Work until `stop` is set. If any thread fails, all stop and its error is raised."""
        # They stop in this order, upstream first, so that nothing is left behind.
        stages: list[Callable[[threading.Event], None]] = [port.read_until for port in self.intake.ports]
        stages += [self.intake.decode_until, self.processor.process_until, self._signal.show_until]
        stages += [partial(self._talk_until, agent), agent.work_until]
        with ThreadPoolExecutor(len(stages)) as pool:
            stops = [threading.Event() for _ in stages]
            running = [pool.submit(stage, its_stop) for stage, its_stop in zip(stages, stops, strict=True)]
            state.tell_systemd("READY=1")
            try:
                while not stop.is_set() and not wait(running, 0.1, FIRST_COMPLETED).done:
                    pass
            finally:
                state.tell_systemd("STOPPING=1")
                for its_stop, future in zip(stops, running, strict=True):
                    its_stop.set()
                    wait([future])
        self.catalogue.close()
        self.motions.catalogue.close()
        for future in running:
            future.result()
