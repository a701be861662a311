"""A box's processor, monitoring health and light in this process, with frames put straight into its archive."""

import threading
from contextlib import ExitStack, closing, contextmanager

from edge.service.intake import Intake
from edge.service.light.publishing import LightPublisher
from edge.service.monitoring import MonitoringHealth
from edge.service.mqtt.broker import Broker
from edge.service.processor import Processor
from edge.service.recency import Recency
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.history import History
from edge.service.store.motions import KEY, Motions
from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import NS
from firmware_bridge.ports import SerialPort
from firmware_bridge.wire.miniseed import MiniSeed, archived
from tests.support.network import PATIENCE_S, until
from tests.support.scenes import pipeline_of


@contextmanager
def threads(*works):
    stop = threading.Event()
    running = [threading.Thread(target=work, args=[stop]) for work in works]
    for thread in running:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in running:
            thread.join()


class SetClock:
    """A box's clocks, which stand where they are set."""

    def __init__(self, now_s=0.0, started_s=0.0):
        self.now_s, self.started_s = now_s, started_s

    def time(self):
        return self.now_s

    def monotonic(self):
        return self.now_s - self.started_s


class Inside:
    def __init__(self, stack, folder, site, pickers):
        self.catalogue = stack.enter_context(closing(Catalogue(folder / "c")))
        motions = stack.enter_context(closing(Catalogue(folder / "m", KEY)))
        archive, waveforms = (
            stack.enter_context(closing(Archive(folder / "a", 10**9))),
            Waveforms(folder / "e", 10, 0.4),
        )
        pipeline = pipeline_of(site, pickers, patience_s=2.0)
        self.processor = Processor(pipeline, archive, self.catalogue, waveforms, Motions(motions, waveforms, {}), {})
        ports, self.clock = [lambda deliver: SerialPort("loop://", 9600, deliver)], SetClock()
        self.intake = Intake(ports, [MiniSeed()], archive, 2.0, Recency(None, self.clock), self.processor.site_channels)
        self.monitoring = MonitoringHealth(self.intake, self.processor)
        self._light = LightPublisher(
            Broker("127.0.0.1", 1), "never/connected", {}, self.monitoring, History(folder / "h")
        )
        self._light._fault = self._light._monitoring_fault
        stack.enter_context(threads(self.processor.process_until))

    def send(self, frames, late_s=0.0):
        """They arrive so long after their stamps, by the box's clock."""
        self.clock.now_s = frames[-1].end_ns / NS + late_s
        self.intake._deliver(0, b"".join(map(archived, frames)))
        self.intake._decode()

    def play(self, frames, at_once=48, late_s=0.0):
        """Returns when they have been processed. The last go alone, so that the line is fresh."""
        frames = list(frames)
        for part in (frames[:-at_once], frames[-at_once:]):
            for first in range(0, len(part), at_once):
                self.send(part[first : first + at_once], late_s)
            done = until(lambda: self.processor.position == self.processor.archive.end and threading.Event())
            self.processor.between_blocks(done.set)
            assert done.wait(PATIENCE_S)
        return self.alert()

    def alert(self):
        return self._light._alert()

    def ids(self):
        return sorted({row["event_id"] for row in self.catalogue.since(1, 999)})


@contextmanager
def inside(folder, site, pickers):
    with ExitStack() as stack:
        yield Inside(stack, folder, site, pickers)
