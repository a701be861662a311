"""Digitizer, box, broker and subscriber, each the real thing."""

import json
import sys
import time
import webbrowser
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from paho.mqtt.client import MQTTMessage

from calibration.sitefile.save import save_site
from calibration.synthetics.recordings import START_NS, Simulation
from calibration.synthetics.sites import PLANS, make_stage
from edge.catalogue.arrays import position
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event
from edge.catalogue.rows import Row, summary
from edge.service.mqtt.broker import parse_broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import box_topic
from edge.site.settings import TrafficLight
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import NS, from_iso, iso
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from fracbox.demo.broker import START_S, child, free_port, local_broker, wait_for_port
from fracbox.demo.job import Job
from reporting.scoring import Comparison

_FRACBOX = [sys.executable, "-m", "fracbox"]
_BOX = "demo"
_STRIDE_NS = 512_000_000  # by multiples of which the recording is moved, so that it always lies alike in the blocks
_PUMP_EVERY_S = 0.25
_MESSAGES_AT_ONCE = 4  # more than come between two frames
_UNPROCESSED_NS = 3 * NS  # at the recording's end, at most: the last block, and the wait for a frame that was lost


def _location(event: Event) -> str:
    mw = "-" if event.mw is None else f"{event.mw:.1f}"
    east_m, north_m, depth_m = position(event)
    return f"{east_m:13.0f}{north_m:6.0f}{depth_m:6.0f}{mw:>6}"


def _table(comparison: Comparison) -> str:
    partner = {id(true): found for true, found in comparison.pairs}
    scores = comparison.scores()
    lines = [
        f"{'origin':14}{'signal':6}{'true: east north depth    Mw':>31}{'found: east north depth    Mw':>31}   off by"
    ]
    for true in comparison.reference:
        found = partner.get(id(true))
        result = (
            f"{_location(found)}{np.linalg.norm(position(found) - position(true)):7.0f} m"
            if found
            else "missed".rjust(13)
        )
        lines.append(f"{iso(true.time_ns)[11:23]:14}{true.annotations.grade:6}{_location(true)}{result}")
    counts = f"Found {len(partner)} of {len(comparison.reference)} true events and {scores['unmatched']} false"
    return "\n".join([*lines, "", f"{counts}; median error {scores['median_m']} m."])


def _open_room(stack: ExitStack, folder: Path, broker_url: str) -> str:
    port = free_port()
    log = folder / "room.log"
    command = ["control-room", "--broker", broker_url, "--state", str(folder / "room"), "--listen", f"127.0.0.1:{port}"]
    wait_for_port(port, stack.enter_context(child(_FRACBOX + command, log)), log)
    if sys.stdout.isatty():
        webbrowser.open(f"http://127.0.0.1:{port}/")
    return f"http://127.0.0.1:{port}/"


def _single_stage(folder: Path, events: int) -> tuple[Simulation, Path]:
    stage = make_stage(PLANS["one well"], events, seed=7, snr=(6, 300))
    settings = stage.site.settings.model_copy(update={"traffic_light": TrafficLight(amber_mw=-1.0, red_mw=0.5)})
    return stage, save_site(replace(stage.site, settings=settings), folder)


def _restamp(stage: Simulation) -> None:
    """Move the recording and its truth to the present. The light is green only while the stamps are recent."""
    shift_ns = (time.time_ns() - stage.start_ns) // _STRIDE_NS * _STRIDE_NS + _STRIDE_NS
    stage.start_ns += shift_ns
    for index, event in enumerate(stage.truth):
        picks = tuple(replace(pick, time_ns=pick.time_ns + shift_ns) for pick in event.picks)
        stage.truth[index] = replace(event, time_ns=event.time_ns + shift_ns, picks=picks)


def _pump(job: Job, van: Connection, times_s: list[float], until_s: float) -> None:
    """Publish the pumps' samples that are due, and take them off `times_s`."""
    while times_s and times_s[0] <= until_s:
        topic = f"{box_topic(job.simulation.site.settings.name, 'van')}/pump"
        van.publish(topic, json.dumps(job.pump_sample(times_s.pop(0))))


class _Subscriber:
    """Follows one box on the broker, and prints its events.

    Args:
        url: the broker's.
        topic: the box's.
        say: prints a line.
    """

    def __init__(self, url: str, topic: str, say: Callable[[str], None]) -> None:
        self._topic = topic
        self._say = say
        self.events: dict[int, Row] = {}  # by sequence number
        self.status: Row | None = None  # None while the box is offline
        handlers = {f"{topic}/event": self._on_event, f"{topic}/status": self._on_status}
        self.connection = Connection(parse_broker(url), handlers)
        self._session = 1

    def _on_event(self, message: MQTTMessage) -> None:
        row = json.loads(message.payload)
        if row["sequence"] not in self.events:
            self.events[row["sequence"]] = row
            self._say("  " + summary(row))

    def _on_status(self, message: MQTTMessage) -> None:
        status = json.loads(message.payload)
        self.status = None if status["state"] == "offline" else status

    def work(self, timeout_s: float) -> None:
        """Take messages. After a lost connection, ask again for the events."""
        self.connection.work(timeout_s)
        if self.status and self.connection.connected and self.connection.sessions > self._session:
            self._session = self.connection.sessions
            self.connection.publish(f"{self._topic}/replay", json.dumps({"from_sequence": 1}))

    def box_is_reading(self) -> bool:
        """Whether the box has opened its port."""
        return bool(self.status and self.status["ports"][0]["open"])

    def has_all_events(self, end_ns: int) -> bool:
        """Whether the box has processed a recording to its end, and all that it found has come."""
        status = self.status
        if not (status and status["state"] == "blind" and status["data_time"]) or status["lag_s"]:
            return False
        is_at_end = from_iso(status["data_time"]) > end_ns - _UNPROCESSED_NS and not status["ports"][0]["open"]
        return is_at_end and len(self.events) >= status["last_sequence"]


def run_demo(
    folder: Path, events: int, speed: float, embedded: bool, page: bool, say: Callable[[str], None]
) -> Comparison:
    """Play a simulated stage through the chain, in `folder`. Raises FracboxError if a part fails."""
    job = Job(events, START_NS) if page else None
    stage, stage_site = (job.simulation, job.save(folder)) if job else _single_stage(folder, events)
    link = folder / "tty"
    log = folder / "box.log"
    pump_times_s = np.arange(0, stage.seconds, _PUMP_EVERY_S).tolist()

    def listen(timeout_s: float) -> None:
        subscriber.work(timeout_s)
        if box.poll() is not None:
            raise FracboxError(f"the demo's box stopped: {log.read_text()[-1000:]}")

    def between_frames(time_ns: int) -> None:
        if job:
            _pump(job, subscriber.connection, pump_times_s, (time_ns - stage.start_ns) / NS)
        for _ in range(_MESSAGES_AT_ONCE):
            listen(0)

    with ExitStack() as stack:
        url, broker = stack.enter_context(local_broker(folder, embedded))
        subscriber = _Subscriber(url, box_topic(stage.site.settings.name, _BOX), say)
        stack.callback(subscriber.connection.close)
        run = ["run", stage_site, "--port", link, "--broker", url, "--state", folder / "state", "--box", _BOX]
        with linked_terminal(link) as terminal:
            box = stack.enter_context(child([*_FRACBOX, *map(str, run)], log))
            say(
                f"A simulated stage: {len(stage.truth)} events in {stage.seconds:.0f} s, on"
                f" {len(stage.site.receivers.names)} levels at 2 kHz."
            )
            say(f"digitizer -> pseudo-terminal -> box -> {broker} at {url} -> subscriber, which prints:\n")
            if page:
                say(f"The control room is at {_open_room(stack, folder, url)}\n")
            deadline = time.monotonic() + START_S
            while not subscriber.box_is_reading():
                listen(0.05)
                if time.monotonic() > deadline:
                    raise FracboxError(f"the demo's box did not come up: {log.read_text()[-1000:]}")
            _restamp(stage)
            play(stage.frames(), terminal, MiniSeed(), speed, report=between_frames)
        while not subscriber.has_all_events(stage.start_ns + round(stage.seconds * NS)):
            listen(0.05)
        newest = {row["event_id"]: row for _, row in sorted(subscriber.events.items())}
        comparison = Comparison(stage.truth, list(map(event_of_row, newest.values())))
        say("\n" + _table(comparison))
        say(
            "The recording has ended, so the light is unknown. Try an event, the tabs and the report. Ctrl-C ends it."
            if page
            else "For the control room's page too: make demo ARGS=--page"
        )
        with suppress(KeyboardInterrupt):
            while page:
                subscriber.work(0.2)
    return comparison
