"""Digitizer, box, broker and subscriber, each the real thing."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from paho.mqtt.client import MQTTMessage

from calibration.scoring import Comparison, position
from calibration.sitefile.save import save_site
from calibration.synthetics.sites import PLANS, make_stage
from edge.mqtt.broker import parse_broker
from edge.mqtt.connection import Connection
from edge.mqtt.topics import ROOT
from edge.store.rows import Row, summary
from firmware_bridge.errors import FracboxError
from firmware_bridge.wire.miniseed import pack
from fracbox.demo.broker import child, local_broker

_FRACBOX = [sys.executable, "-m", "fracbox"]
_START_S = 90.0
_QUIET_S = 3.0  # after the recording ends and the last event has come


def _table(comparison: Comparison) -> str:
    partner = {id(true): found for true, found in comparison.pairs}
    lines = [
        f"{'origin':14}{'signal':8}{'true: east north depth':>24}{'Mw':>6}{'found: east north depth':>27}{'Mw':>6}{'off by':>9}"
    ]
    for true in comparison.reference:
        line = "{:14}{:8}{:12.0f}{:6.0f}{:6.0f}{:6.1f}".format(
            true["time"][11:23], true["grade"], *position(true), true["mw"]
        )
        if found := partner.get(id(true)):
            mw = "-" if found["mw"] is None else f"{found['mw']:.1f}"
            line += "{:15.0f}{:6.0f}{:6.0f}{:>6}{:7.0f} m".format(
                *position(found), mw, np.linalg.norm(position(found) - position(true))
            )
        lines.append(line if found else f"{line}{'missed':>15}")
    scores = comparison.scores()
    return "\n".join(
        [
            *lines,
            "",
            f"Found {len(partner)} of {len(comparison.reference)} true events and {scores['unmatched']} false; median error {scores['median_m']} m.",
        ]
    )


def run_demo(folder: Path, events: int, speed: float, embedded: bool, say: Callable[[str], None]) -> Comparison:
    """Play a simulated stage through the chain, in `folder`. Raises FracboxError if a part fails."""
    stage = make_stage(PLANS["one well"], events, seed=7, snr=(6, 300))
    stage_site = save_site(stage.site, folder)
    (folder / "recording.mseed").write_bytes(b"".join(record for frame in stage.frames() for record in pack(frame)))
    found: dict[str, Row] = {}
    heard_at = time.monotonic()

    def hear(payload: bytes) -> None:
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
            f"A simulated stage: {events} events and some decoys in {stage.seconds:.0f} s, on {len(stage.site.receivers.names)} levels at 2 kHz."
        )
        say(f"digitizer -> pseudo-terminal -> box -> {broker} at {url} -> subscriber, which prints:\n")
        while not statuses:
            subscriber.work(0.05)
            if box.poll() is not None or time.monotonic() > deadline:
                raise FracboxError(f"the demo's box did not come up: {logs[1].read_text()[-1000:]}")
        simulate = ["simulate", str(folder / "recording.mseed"), "--link", link, "--speed", str(speed)]
        digitizer = stack.enter_context(child(_FRACBOX + simulate, logs[0]))
        while digitizer.poll() is None or time.monotonic() - heard_at < _QUIET_S:
            subscriber.work(0.05)
            heard_at = time.monotonic() if digitizer.returncode is None else heard_at
            for failed, log in zip((digitizer.returncode, box.poll() is not None), logs, strict=True):
                if failed:
                    raise FracboxError(f"the demo's {log.stem} stopped: {log.read_text()[-1000:]}")
    comparison = Comparison(stage.truth, list(found.values()))
    say("\n" + _table(comparison))
    return comparison
