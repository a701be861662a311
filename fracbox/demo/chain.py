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
from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import PLANS, make_stage
from edge.rows import Row, summary
from edge.service.mqtt.broker import parse_broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import ROOT, box_topic
from edge.site.settings import TrafficLight
from firmware_bridge.errors import FracboxError
from firmware_bridge.wire.miniseed import pack
from fracbox.demo.broker import child, free_port, local_broker, wait_for_port
from fracbox.demo.job import Job
from reporting.scoring import Comparison, position

_FRACBOX = [sys.executable, "-m", "fracbox"]
_START_S = 90.0
_PLAYS_IN_NS = 6_000_000_000  # the recording is stamped about when it will be played, as a digitizer's is
_STRIDE_NS = 512_000_000  # so that it always lies alike in the blocks
_PUMP_EVERY_S = 0.25
_QUIET_S = 1.5  # after the box has caught up and the last event has come


def _place(row: Row) -> str:
    mw = "-" if row["mw"] is None else f"{row['mw']:.1f}"
    return f"{row['east_m']:13.0f}{row['north_m']:6.0f}{row['depth_m']:6.0f}{mw:>6}"


def _table(comparison: Comparison) -> str:
    partner, scores = {id(true): found for true, found in comparison.pairs}, comparison.scores()
    lines = [
        f"{'origin':14}{'signal':6}{'true: east north depth    Mw':>31}{'found: east north depth    Mw':>31}   off by"
    ]
    for true in comparison.reference:
        found = partner.get(id(true))
        result = (
            f"{_place(found)}{np.linalg.norm(position(found) - position(true)):7.0f} m" if found else "missed".rjust(13)
        )
        lines.append(f"{true['time'][11:23]:14}{true['grade']:6}{_place(true)}{result}")
    counts = f"Found {len(partner)} of {len(comparison.reference)} true events and {scores['unmatched']} false"
    return "\n".join([*lines, "", f"{counts}; median error {scores['median_m']} m."])


def _open_room(stack: ExitStack, folder: Path, broker_url: str) -> str:
    port, log = free_port(), folder / "room.log"
    command = ["control-room", "--broker", broker_url, "--state", str(folder / "room"), "--listen", f"127.0.0.1:{port}"]
    wait_for_port(port, stack.enter_context(child(_FRACBOX + command, log)), log)
    if sys.stdout.isatty():
        webbrowser.open(f"http://127.0.0.1:{port}/")
    return f"http://127.0.0.1:{port}/"


def _plain_stage(folder: Path, events: int, start_ns: int) -> tuple[Simulation, Path]:
    stage = make_stage(PLANS["one well"], events, seed=7, snr=(6, 300), start_ns=start_ns)
    settings = stage.site.settings.model_copy(update={"traffic_light": TrafficLight(amber_mw=-1.0, red_mw=0.5)})
    return stage, save_site(replace(stage.site, settings=settings), folder)


def _pump(job: Job, van: Connection, times_s: list[float], until_s: float) -> None:
    """Publish the pumps' samples that are due, and take them off `times_s`."""
    while times_s and times_s[0] <= until_s:
        topic = f"{box_topic(job.simulation.site.settings.name, 'van')}/pump"
        van.publish(topic, json.dumps(job.pump_sample(times_s.pop(0))))


def _caught_up(status: Row) -> bool:
    """Whether the box has noticed the recording's end, and has nothing left to process or to send."""
    return status["state"] == "blind" and bool(status["data_time"]) and not (status["lag_s"] or status["outbox"])


def run_demo(
    folder: Path, events: int, speed: float, embedded: bool, page: bool, say: Callable[[str], None]
) -> Comparison:
    """Play a simulated stage through the chain, in `folder`. Raises FracboxError if a part fails."""
    start_ns = (time.time_ns() + _PLAYS_IN_NS) // _STRIDE_NS * _STRIDE_NS
    job = Job(events, start_ns) if page else None
    stage, stage_site = (job.simulation, job.save(folder)) if job else _plain_stage(folder, events, start_ns)
    (folder / "recording.mseed").write_bytes(b"".join(record for frame in stage.frames() for record in pack(frame)))
    found: dict[str, Row] = {}
    heard_at = time.monotonic()

    def hear(payload: bytes | bytearray) -> None:
        nonlocal heard_at
        row, heard_at = json.loads(payload), time.monotonic()
        found[row["event_id"]] = row
        say("  " + summary(row))

    with ExitStack() as stack:
        url, broker = stack.enter_context(local_broker(folder, embedded))
        statuses: list[MQTTMessage] = []
        subscriber = Connection(
            parse_broker(url),
            {f"{ROOT}/+/+/event": lambda message: hear(message.payload), f"{ROOT}/+/+/status": statuses.append},
        )
        stack.callback(subscriber.close)
        link, logs = str(folder / "tty"), (folder / "digitizer.log", folder / "box.log")
        run = [
            "run",
            str(stage_site),
            "--port",
            link,
            "--broker",
            url,
            "--state",
            str(folder / "state"),
            "--box",
            "demo",
        ]
        box, deadline = stack.enter_context(child(_FRACBOX + run, logs[1])), time.monotonic() + _START_S
        say(
            f"A simulated stage: {len(stage.truth)} events in {stage.seconds:.0f} s, on"
            f" {len(stage.site.receivers.names)} levels at 2 kHz."
        )
        say(f"digitizer -> pseudo-terminal -> box -> {broker} at {url} -> subscriber, which prints:\n")
        while not statuses:
            subscriber.work(0.05)
            if box.poll() is not None or time.monotonic() > deadline:
                raise FracboxError(f"the demo's box did not come up: {logs[1].read_text()[-1000:]}")
        if page:
            say(f"The control room is at {_open_room(stack, folder, url)}\n")
        simulate = ["simulate", str(folder / "recording.mseed"), "--link", link, "--speed", str(speed)]
        digitizer = stack.enter_context(child(_FRACBOX + simulate, logs[0]))
        began, pump_times_s = time.monotonic(), np.arange(0, stage.seconds, _PUMP_EVERY_S).tolist()
        while digitizer.poll() is None or time.monotonic() - heard_at < _QUIET_S:
            subscriber.work(0.05)
            if job:
                _pump(job, subscriber, pump_times_s, (time.monotonic() - began) * speed if speed else stage.seconds)
            if digitizer.returncode is None or not _caught_up(json.loads(statuses[-1].payload)):
                heard_at = time.monotonic()
            for failed, log in zip((digitizer.returncode, box.poll() is not None), logs, strict=True):
                if failed:
                    raise FracboxError(f"the demo's {log.stem} stopped: {log.read_text()[-1000:]}")
        comparison = Comparison(stage.truth, list(found.values()))
        say("\n" + _table(comparison))
        say(
            "The recording has ended, so the box is blind. Try an event, the tabs and the report. Ctrl-C ends the demo."
            if page
            else "For the control room's page too: make demo ARGS=--page"
        )
        with suppress(KeyboardInterrupt):
            while page:
                subscriber.work(0.2)
    return comparison
