"""The control room's page with many events, in headless Chromium; and its picture for the README.

python -m benchmarks.page EVENTS PICTURE
"""

import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np

from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import Fleet
from edge.catalogue.columns import EVENT_COLUMNS
from firmware_bridge.frames import NS, Frame, iso
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import Terminal, linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from fracbox.demo.job import STAGES, Job
from reporting.pumps.curves import Pumps
from tests.support.inside import threads
from tests.support.network import Mosquitto
from tests.support.rig import Rig
from tests.support.room import control_room, page_of
from tests.support.scenes import simulate

STAGE_S = 3600
QUIET_S = 180
ZOOM = """async (i) => {
    const began = performance.now();
    await Plotly.relayout('map', {'xaxis.range': [100 + i, 600 - i]});
    return performance.now() - began;
}"""


def fill(fleet: Fleet, count: int, end_ns: int) -> None:
    """Made-up events on the demo's three fractures, which grow with time, and their pumps."""
    rng = np.random.default_rng(0)
    start_ns = end_ns - STAGES * STAGE_S * NS
    with fleet.transaction():
        for i, at in enumerate(np.sort(rng.integers(STAGES, size=count) + 0.1 + 0.8 * rng.beta(2, 2.5, count))):
            stage = int(at)
            grown = (at % 1) ** 0.5
            along = 190 * grown * rng.uniform(-1, 1)
            sigma = rng.uniform(2, 6, 3)
            position = [350 + 0.96 * along, 120 - 110 * stage + 0.26 * along, 1850 + 35 * grown * rng.normal()]
            numbers = [*(position + 2 * sigma * rng.normal(size=3)).round(1), *sigma.round(1)]
            row = dict.fromkeys(EVENT_COLUMNS) | dict(zip(EVENT_COLUMNS[2:8], numbers, strict=True))
            row |= {"event_id": str(i), "time": iso(start_ns + round(at * STAGE_S * NS))}
            row |= {
                "mw": round(min(-2.7 + rng.exponential(0.26), -0.9), 2),
                "confidence": round(rng.uniform(0.9, 1), 2),
            }
            row |= {"flags": ["review"] * (rng.random() < 0.002), "picks": [], "review": None, "revision": 0}
            fleet.add(row | {"site": "simulated", "box": "box-1", "catalogue": "made up", "sequence": i + 1})
    share = np.arange(STAGE_S) / STAGE_S
    rate = np.interp(share, [0.05, 0.15, 0.8, 0.81], [0, 15, 15, 0])
    pressure = np.interp(share, [0.05, 0.1, 0.2, 0.8, 0.81, 0.97, 0.98], [0, 66, 58, 55, 36, 31, 0])
    values = np.column_stack([pressure, rate, 75 * np.floor(6 * share) * (share < 0.76)])
    for stage in range(STAGES):
        time_ns = start_ns + NS * (stage * STAGE_S + np.arange(STAGE_S))
        PumpStore(fleet).put("simulated", f"stage {stage + 1}", Pumps(time_ns, values, ((str(stage + 1), 0, 0),)))


def digitize(frames: list[Frame], terminal: Terminal, rig: Rig, stop: threading.Event) -> None:
    """Play frames with the present time on them, once the box is up. Its light is not green on old samples."""

    def until_stopped(_time_ns: int) -> None:
        if stop.is_set():
            raise InterruptedError

    rig.status()
    shift_ns = time.time_ns() - frames[0].start_ns
    stamped = [Frame(frame.channel, frame.start_ns + shift_ns, frame.rate_hz, frame.samples) for frame in frames]
    with suppress(InterruptedError):
        play(stamped, terminal, MiniSeed(), report=until_stopped)


def timed(what: str, action: Callable[[], object]) -> None:
    """Print how long it takes."""
    began = time.perf_counter()
    action()
    print(f"{what}: {time.perf_counter() - began:.1f} s", flush=True)


def main(count: int, picture: Path) -> None:
    """A real box runs meanwhile, for the light and the health."""
    job = Job(STAGES, time.time_ns())
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name) / "m") as broker:
        with closing(Fleet((folder := Path(name)) / "room")) as fleet:
            fill(fleet, count, time.time_ns())
        rig = Rig(folder, job.save(folder), broker.url)
        quiet = list(simulate([], QUIET_S, job.simulation.site).frames())
        with linked_terminal(rig.link) as terminal, rig.box(), threads(partial(digitize, quiet, terminal, rig)):
            rig.status(lambda status: status["light"] == "green")
            with control_room(folder, broker.url) as room, page_of(room) as page:
                timed(f"drawing {count} events", page.locator("#count", has_text=f"{count:,}").wait_for)
                page.click("h2:visible")
                page.wait_for_timeout(1500)
                page.screenshot(path=picture)
                print(f"zooming the map: {np.median([page.evaluate(ZOOM, 10 * i) for i in range(9)]):.0f} ms a step")
                sorted_by_size = page.locator("#list-head", has_text="Mw ▾")
                timed("sorting", lambda: (page.click("#list-head [value=size]"), sorted_by_size.wait_for()))
                one_stage = page.locator("#report[href*='only=2']")
                timed("choosing a stage", lambda: (page.select_option("#stage-filter", "2"), one_stage.wait_for()))
                timed("the report", lambda: room.request("/page/report?site=simulated"))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
