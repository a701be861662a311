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

from edge.box import state
from edge.box.intake import Intake
from edge.box.processor import Processor
from edge.box.status import STUCK_S, Reporter
from edge.mqtt.broker import Broker
from edge.mqtt.connection import Connection, Handler
from edge.mqtt.publisher import Publisher, encode
from edge.mqtt.topics import box_topic
from edge.pipeline import Pipeline
from edge.store.archive import Archive
from edge.store.catalogue import Catalogue
from edge.store.rows import Row
from edge.store.waveforms import Waveforms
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
    """Ports, intake, pipeline and broker each have a thread, so none can hold up the one before it."""

    def __init__(self, setup: Setup, pipeline: Pipeline) -> None:
        self.setup, self.topic = setup, box_topic(setup.site, setup.box)
        self.labels: Row = {"site": setup.site, "box": setup.box}
        self.catalogue = Catalogue(setup.state / state.CATALOGUE)
        archive = Archive(setup.state / state.ARCHIVE, setup.quota_bytes, int(self.catalogue.note("position") or 0))
        self.intake = Intake(setup.ports, setup.wires, setup.baud, archive)
        waveforms = Waveforms(
            setup.state / state.EVENTS, pipeline.warm_up_blocks * pipeline.block_s, 0.8 * pipeline.block_s
        )
        self.processor = Processor(pipeline, archive, self.catalogue, waveforms, self.labels)
        self.publisher = Publisher(self.catalogue, f"{self.topic}/event")
        self._handlers: dict[str, Handler] = {}
        self.command("replay", self.publisher.on_replay)
        self._offline = self.labels | {"state": "offline", "problems": ["the box is not connected"]}
        self.connection = Connection(
            setup.broker, self._handlers, (f"{self.topic}/status", encode(self._offline)), self.topic
        )
        self._reporter = Reporter(
            self.labels,
            setup.state,
            self.intake,
            archive,
            self.processor,
            self.catalogue,
            self.connection,
            self.publisher,
        )
        self._bad_command: str | None = None
        self._told: tuple[tuple[object, ...], float] = ((), 0.0)  # the gist of the last status, and when it went

    def command(self, name: str, handler: Handler) -> None:
        """Listen on one of the box's topics. A handler refuses a message by raising ValueError."""
        self._handlers[f"{self.topic}/{name}"] = partial(self._obey, name, handler)

    def _obey(self, name: str, handler: Handler, message: MQTTMessage) -> None:
        try:
            handler(message)
        except ValueError as error:
            self._bad_command = f"{name}: {str(error)[:200]}"
            log.warning("command refused: %s", self._bad_command)

    def _report(self) -> None:
        status = self._reporter.status() | {"refused_command": self._bad_command}
        gist = (status["state"], len(status["problems"]), self.connection.sessions, self._bad_command)
        if gist != self._told[0] or time.monotonic() - self._told[1] > STATUS_EVERY_S:
            if gist[:1] != self._told[0][:1]:
                log.info("state: %s", "; ".join([status["state"], *status["problems"]]))
            self._told = gist, time.monotonic()
            state.write_status(self.setup.state, status)
            self.connection.publish(f"{self.topic}/status", encode(status), retain=True)
        if time.monotonic() - self.processor.beat_at < STUCK_S:
            state.tell_systemd("WATCHDOG=1")

    def _talk_until(self, stop: threading.Event) -> None:
        checked_at = 0.0
        while not stop.is_set():
            self.connection.work(0.02)
            self.publisher.send(self.connection)
            if time.monotonic() - checked_at > _CHECK_S:
                self._report()
                checked_at = time.monotonic()
        deadline = time.monotonic() + 3
        while (
            self.connection.connected
            and self.catalogue.backlog()
            and not self.publisher.refusal
            and time.monotonic() < deadline
        ):
            self.publisher.send(self.connection)
            self.connection.work(0.02)
        last_words = self._reporter.status() | self._offline | {"problems": ["the box was stopped"]}
        state.write_status(self.setup.state, last_words)
        self.connection.publish(f"{self.topic}/status", encode(last_words), retain=True)
        self.connection.close()

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set. If any thread fails, all stop and its error is raised."""
        stages: list[Callable[[threading.Event], None]] = [port.read_until for port in self.intake.ports]
        stages += [self.intake.decode_until, self.processor.process_until, self._talk_until]
        with ThreadPoolExecutor(len(stages)) as pool:
            stops = [threading.Event() for _ in stages]
            running = [pool.submit(stage, its_stop) for stage, its_stop in zip(stages, stops, strict=True)]
            state.tell_systemd("READY=1")
            try:
                while not stop.is_set() and not wait(running, 0.1, FIRST_COMPLETED).done:
                    pass
            finally:
                state.tell_systemd("STOPPING=1")
                for its_stop, future in zip(
                    stops, running, strict=True
                ):  # upstream first, so that nothing is left behind
                    its_stop.set()
                    wait([future])
        self.catalogue.close()
        for future in running:
            future.result()
