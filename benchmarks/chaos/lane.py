"""One digitizer, box, broker and control room, in real time."""

import json
import os
import socket
import threading
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from edge.rows import Row
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.miniseed import archived
from fracbox.demo.broker import free_port, wait_for_port
from tests.support.commands import background
from tests.support.network import ROOT, Mosquitto, Subscriber
from tests.support.releasing import Office
from tests.support.rig import Rig
from tests.support.scenes import quake, simulate, small_site, with_settings

RATE_HZ, FRAME, HOLD_S = 1000.0, 250, 8.0
SITE = with_settings(
    small_site(levels=6, spacing_m=45, rate_hz=RATE_HZ, band_hz=(15.0, 175.0)),
    traffic_light=TrafficLight(amber_mw=-0.8, red_mw=-0.5, hold_s=HOLD_S),
)
CHANNELS = [Channel("XX", name, "", f"GP{component}") for name in SITE.receivers.names for component in "12Z"]
OPEN_ACL = "topic readwrite #\n"


def waves(mw: float) -> np.ndarray:
    """One event with no noise, (channels, samples)."""
    with_it, without = simulate([quake(0.1, mw=mw, corner_hz=80)], 3, SITE, RATE_HZ), simulate([], 3, SITE, RATE_HZ)
    return (with_it.counts - without.counts).reshape(len(CHANNELS), -1)


class Digitizer:
    """Serves miniSEED on a socket. `spoil` may change each quarter second of frames."""

    def __init__(self, seed: int) -> None:
        self._server, self._rng = socket.create_server(("127.0.0.1", 0)), np.random.default_rng(seed)
        self.url = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        self._server.setblocking(False)
        self.spoil: Callable[[list[Frame]], list[Frame]] = lambda frames: frames
        self.plugged, self.line = True, None
        self.forgotten: list[socket.socket] = []  # lines that it has dropped with no word, as when its power goes
        self._coming, self._lock = np.zeros((len(CHANNELS), 4 * round(RATE_HZ))), threading.Lock()

    def shake(self, counts: np.ndarray) -> None:
        """From the next frame on."""
        with self._lock:
            self._coming[:, : counts.shape[1]] += counts

    def send_until(self, stop: threading.Event) -> None:
        """The thread's work."""
        start_ns = time.time_ns() // NS * NS
        while not stop.wait(max((start_ns - time.time_ns()) / NS + FRAME / RATE_HZ, 0)):
            with self._lock:
                counts = self._coming[:, :FRAME] + self._rng.normal(0, 180, (len(CHANNELS), FRAME))
                self._coming = np.pad(self._coming[:, FRAME:], ((0, 0), (0, FRAME)))
            frames = [
                Frame(c, start_ns, RATE_HZ, row.astype(np.int32)) for c, row in zip(CHANNELS, counts, strict=True)
            ]
            start_ns = frames[0].end_ns
            with suppress(BlockingIOError):
                self.line = self._server.accept()[0]
            if self.line and not self.plugged:
                self.line = self.line.close()
            with suppress(OSError, AttributeError):
                self.line.sendall(b"".join(map(archived, self.spoil(frames))))


class Lane:
    """Its parts run until `stack` is closed."""

    def __init__(self, stack: ExitStack, folder: Path, seed: int) -> None:
        self.folder, self.digitizer, self._box = folder, Digitizer(seed), ExitStack()
        self.acl, self.flags = folder / "acl", folder / "flags"
        self.flags.mkdir(parents=True)
        self.acl.write_text(OPEN_ACL)
        self.office = Office(folder)
        self.plain = f"listener {{port}} 127.0.0.1\nallow_anonymous true\nacl_file {self.acl}\n"
        self.broker = stack.enter_context(Mosquitto(folder / "broker", self.plain))
        self.subscriber = stack.enter_context(Subscriber(self.broker))
        self.rig, self._port, stop = (
            Rig(folder, save_site(SITE, folder), self.broker.url),
            free_port(),
            threading.Event(),
        )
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

    def ask_room(self, route: str) -> Row:
        """What the control room's page would get."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._port}/{route}", timeout=30) as answer:
            return json.load(answer)

    def shown(self) -> tuple[str, str, str]:
        """The control room's light and state, all that it or the box itself says is wrong, and the model."""
        boxes = self.ask_room("page/fleet")["boxes"]
        if not boxes:
            return "unknown", "offline", ""
        status, own = boxes[0]["status"], self.rig.status()
        said = [*status["problems"], *own["problems"], f"model {status.get('model_version')}"]
        return boxes[0]["alert"]["light"], status["state"], "; ".join(said)
