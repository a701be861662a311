"""The box: its parts, and the threads that they run on."""

import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service import state
from edge.service.intake import Intake, Opener
from edge.service.light.publishing import LightPublisher
from edge.service.messaging import RECENCY_NOTE, Messaging
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.topics import box_topic
from edge.service.operator.commands import ACTION_KEY
from edge.service.operator.handler import CommandHandler
from edge.service.operator.planned_work import PlannedWork
from edge.service.processor import Processor
from edge.service.recency import Recency
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.history import History
from edge.service.store.joined_waveforms import JoinedWaveforms
from edge.service.store.motions import KEY, Motions
from edge.service.updates.agent import Agent
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.wire.base import WireFormat

_STUCK_S = 60.0  # with no heartbeat of a thread, after which systemd's watchdog is no longer fed
_WATCHDOG_EVERY_S = 0.25
_WAVEFORM_MARGIN_BLOCKS = 1.6  # that are kept on either side of an event's picks


@dataclass(frozen=True)
class Setup:
    """Everything about a box but its pipeline."""

    site: str  # its name
    box: str
    ports: Sequence[Opener]
    wires: Sequence[WireFormat]  # the format of each port
    broker: Broker
    state: Path  # the state folder
    quota_bytes: int  # of the archive


class Box:
    """Ports, intake, pipeline, light, broker and updates each have a thread, so none can hold up the one before it."""

    def __init__(self, setup: Setup, pipeline: StreamingPipeline) -> None:
        self.topic = box_topic(setup.site, setup.box)
        labels: Row = {"site": setup.site, "box": setup.box}

        self._catalogue = Catalogue(setup.state / state.CATALOGUE)
        position = int(self._catalogue.note("position") or 0)
        archive = Archive(setup.state / state.ARCHIVE, setup.quota_bytes, position)
        memory_s = pipeline.warm_up_blocks * pipeline.block_s
        waveforms = JoinedWaveforms(setup.state / state.EVENTS, memory_s, _WAVEFORM_MARGIN_BLOCKS * pipeline.block_s)
        self._motion_catalogue = Catalogue(setup.state / state.MOTIONS, KEY)
        self._actions = Catalogue(setup.state / state.ACTIONS, ACTION_KEY)
        recency = Recency(self._catalogue.note(RECENCY_NOTE))
        planned_work = PlannedWork(self._actions, recency, lambda: self.processor.site.settings.traffic_light)
        motions = Motions(self._motion_catalogue, waveforms, labels, planned_work.covering)
        history = History(setup.state / state.HISTORY)

        self.processor = Processor(pipeline, archive, self._catalogue, waveforms, motions, labels)
        patience_s = pipeline.patience_s or 0
        self.intake = Intake(setup.ports, setup.wires, archive, patience_s, recency, self.processor.site_channels)
        self.intake.on_archived.append(self.processor.load.note_arrival)

        monitoring = MonitoringHealth(self.intake, self.processor)
        run_labels = labels | {"instance": uuid.uuid4().hex[:12]}  # tells two boxes of one name apart
        self._light = LightPublisher(setup.broker, self.topic, run_labels, monitoring, history, planned_work.announced)
        operator = CommandHandler(self.processor, self._actions, planned_work, history, labels)
        self.messaging = Messaging(
            setup.broker, self.topic, run_labels, setup.state, monitoring, self._light, history, operator
        )

    def run(self, stop: threading.Event, agent: Agent) -> None:
        """Work until `stop` is set. If any thread fails, all stop and its error is raised.

        Args:
            stop: ends the work.
            agent: takes releases.
        """
        # They are stopped in this order, upstream first, so that no sample or event is left behind.
        workers: list[Callable[[threading.Event], None]] = [
            *(port.read_until for port in self.intake.ports),
            self.intake.decode_until,
            self.processor.process_until,
            self._light.publish_until,
            partial(self.messaging.work_until, agent),
            agent.work_until,
            self._catalogue.check_until,
            self._motion_catalogue.check_until,
            self._actions.check_until,
        ]
        worker_stops = [threading.Event() for _ in workers]
        with ThreadPoolExecutor(len(workers)) as pool:
            running = [pool.submit(work, its_stop) for work, its_stop in zip(workers, worker_stops, strict=True)]
            state.notify_systemd("READY=1")
            try:
                while not stop.is_set() and not wait(running, _WATCHDOG_EVERY_S, FIRST_COMPLETED).done:
                    self._feed_watchdog()
            finally:
                state.notify_systemd("STOPPING=1")
                for worker_stop, future in zip(worker_stops, running, strict=True):
                    worker_stop.set()
                    wait([future])
        self._catalogue.close()
        self._motion_catalogue.close()
        self._actions.close()
        for future in running:
            future.result()

    def _feed_watchdog(self) -> None:
        oldest_heartbeat_at = min(self.processor.heartbeat_at, self.messaging.heartbeat_at)
        if time.monotonic() - oldest_heartbeat_at < _STUCK_S:
            state.notify_systemd("WATCHDOG=1")
