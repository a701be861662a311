"""One digitizer, box, broker and control room, in real time."""

import json
import os
import socket
import threading
import time
import urllib.request
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from edge.catalogue.rows import Row
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, Channel, Frame, from_iso
from firmware_bridge.wire.miniseed import archived
from fracbox.demo.broker import free_port, wait_for_port
from tests.support.commands import background
from tests.support.network import ROOT, Mosquitto, Subscriber
from tests.support.releasing import Office
from tests.support.rig import Rig
from tests.support.scenes import quake, simulate, small_site, with_settings

RATE_HZ = 1000.0
FRAME = 250
HOLD_S = 8.0
SITE = with_settings(
    small_site(levels=6, spacing_m=45, rate_hz=RATE_HZ, band_hz=(15.0, 175.0)),
    traffic_light=TrafficLight(amber_mw=-0.8, red_mw=-0.5, hold_s=HOLD_S),
)
CHANNELS = [Channel("XX", name, "", f"GP{component}") for name in SITE.receivers.names for component in "12Z"]
_ORIGIN_S = 0.1  # after the start of `waves`
_FULL_SPEED = 100.0
OPEN_ACL = "topic readwrite #\n"


def arrivals_s(phase: str) -> list[float]:
    """Of `waves`, from their start."""
    simulation = simulate([quake(_ORIGIN_S)], 1, SITE, RATE_HZ)
    picks = [pick for pick in simulation.truth[0].picks if pick.phase == phase]
    return [(pick.time_ns - simulation.start_ns) / NS for pick in picks]


def waves(mw: float) -> np.ndarray:
    """One event with no noise, (channels, samples)."""
    with_it = simulate([quake(_ORIGIN_S, mw=mw, corner_hz=80)], 3, SITE, RATE_HZ)
    without = simulate([], 3, SITE, RATE_HZ)
    return (with_it.counts - without.counts).reshape(len(CHANNELS), -1)


class Digitizer:
    """Serves miniSEED on a socket. `spoil` may change each quarter second of frames.

    Its line carries `speed` times as much as it records, and what does not fit waits.
    """

    def __init__(self, seed: int) -> None:
        self._server = socket.create_server(("127.0.0.1", 0))
        self._rng = np.random.default_rng(seed)
        self.url = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        self._server.setblocking(False)
        self.spoil: Callable[[list[Frame]], list[Frame]] = lambda frames: frames
        self.plugged = True
        self.line = None
        self.speed = _FULL_SPEED
        self.shaken_ns = 0  # the stamp of the first sample of the last waves
        self.delivered: list[tuple[float, float]] = []  # when frames were sent, and when they had been recorded
        self.waiting: deque[tuple[float, bytes]] = deque()
        self._allowance = 0.0  # of quarter seconds that may be sent
        self._next_ns = 0  # the stamp of the next frames
        self.forgotten: list[socket.socket] = []  # lines that it has dropped with no word, as when its power goes
        self._coming = np.zeros((len(CHANNELS), 4 * round(RATE_HZ)))
        self._lock = threading.Lock()

    def shake(self, counts: np.ndarray) -> None:
        """From the next frame on."""
        with self._lock:
            self._coming[:, : counts.shape[1]] += counts
            self.shaken_ns = self._next_ns

    def send_until(self, stop: threading.Event) -> None:
        """The thread's work."""
        start_ns = time.time_ns() // NS * NS
        while not stop.wait(max((start_ns - time.time_ns()) / NS + FRAME / RATE_HZ, 0)):
            with self._lock:
                counts = self._coming[:, :FRAME] + self._rng.normal(0, 180, (len(CHANNELS), FRAME))
                self._coming = np.pad(self._coming[:, FRAME:], ((0, 0), (0, FRAME)))
                self._next_ns = start_ns + round(FRAME / RATE_HZ * NS)
            frames = [
                Frame(c, start_ns, RATE_HZ, row.astype(np.int32)) for c, row in zip(CHANNELS, counts, strict=True)
            ]
            start_ns = frames[0].end_ns
            with suppress(BlockingIOError):
                self.line = self._server.accept()[0]
            if self.line and not self.plugged:
                self.line = self.line.close()
            self.waiting.append((start_ns / NS, b"".join(map(archived, self.spoil(frames)))))
            self._send()

    def _send(self) -> None:
        """As much as the line carries in a quarter second."""
        self._allowance = self._allowance % 1 + self.speed
        while self.waiting and self._allowance >= 1:
            self._allowance -= 1
            recorded_s, data = self.waiting.popleft()
            with suppress(OSError, AttributeError):
                self.line.sendall(data)
                self.delivered.append((time.time(), recorded_s))
        if not self.waiting and self.speed > 1:
            self.speed = _FULL_SPEED


class Lane:
    """Its parts run until `stack` is closed."""

    def __init__(self, stack: ExitStack, folder: Path, seed: int) -> None:
        self.folder = folder
        self.digitizer = Digitizer(seed)
        self._box = ExitStack()
        self.acl = folder / "acl"
        self.flags = folder / "flags"
        self.flags.mkdir(parents=True)
        self.acl.write_text(OPEN_ACL)
        self.office = Office(folder)
        self.plain = f"listener {{port}} 127.0.0.1\nallow_anonymous true\nacl_file {self.acl}\n"
        self.broker = stack.enter_context(Mosquitto(folder / "broker", self.plain))
        self.subscriber = stack.enter_context(Subscriber(self.broker))
        self.rig = Rig(folder, save_site(SITE, folder), self.broker.url)
        self._port = free_port()
        stop = threading.Event()
        listen = "--state", folder / "room", "--listen", f"127.0.0.1:{self._port}"
        room = stack.enter_context(
            background(folder / "room.log", "control-room", "--broker", self.broker.url, *listen)
        )
        wait_for_port(self._port, room, folder / "room.log")
        threading.Thread(target=self.digitizer.send_until, args=[stop]).start()
        stack.callback(stop.set)
        stack.callback(self._box.close)
        self.start_box()

    def start_box(self) -> None:
        """As systemd would."""
        path = os.pathsep.join([str(Path(__file__).with_name("site")), str(ROOT)])
        env = os.environ | {"PYTHONPATH": path, "CHAOS_FLAGS": str(self.flags), "OMP_NUM_THREADS": "1"}
        self._box.close()
        self.box = self._box.enter_context(self.rig.box(ports=[self.digitizer.url], env=env))

    def lights(self) -> list[tuple[float, str]]:
        """Every light on the broker, with the box's last will, and when it came, in seconds from 1970."""
        epoch_s = time.time() - time.monotonic()
        alerts = [message for message in list(self.subscriber.messages) if message.topic.endswith("/alert")]
        return [(epoch_s + message.timestamp, json.loads(message.payload)["light"]) for message in alerts]

    def ask_room(self, route: str) -> Row:
        """What the control room's page would get."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._port}/{route}", timeout=30) as answer:
            return json.load(answer)

    def _last_event(self) -> list[Row]:
        """If it is that of the last waves."""
        events = self.subscriber.payloads("event")[-1:]
        return [row for row in events if from_iso(row["time"]) > self.digitizer.shaken_ns - NS]

    def shown(self) -> tuple[str, str, str]:
        """The control room's light and state, and in words all problems, the model, and the last event's flags."""
        boxes = self.ask_room("page/fleet")["boxes"]
        if not boxes:
            return "unknown", "offline", ""
        status = boxes[0]["status"]
        own = self.rig.status()
        said = [*status["problems"], *own["problems"], f"model {status.get('model_version')}"]
        said += [boxes[0]["alert"]["reason"], *(f"flagged {' '.join(row['flags'])}" for row in self._last_event())]
        return boxes[0]["alert"]["light"], status["state"], "; ".join(said)
