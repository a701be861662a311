"""The control room's page with many events, in headless Chromium; and its picture for the README.

python -m benchmarks.page EVENTS PICTURE
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from calibration.synthetics.recordings import Quake
from control_room.fleet.store import Fleet
from edge.rows import EVENT_COLUMNS
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, iso
from tests.support.network import Mosquitto
from tests.support.rig import Rig
from tests.support.room import control_room, page_of
from tests.support.scenes import simulate, small_site, with_settings, write_mseed

STAGES, STAGE_S = 4, 2400


def fill(fleet: Fleet, count: int, end_ns: int) -> None:
    """Made-up events on four fractures that grow with time."""
    rng = np.random.default_rng(0)
    for i, at in enumerate(np.sort(rng.integers(STAGES, size=count) + 0.9 * rng.beta(2, 2.5, count))):
        stage, grown = int(at), (at % 1) ** 0.5
        along, sigma = 190 * grown * rng.uniform(-1, 1), rng.uniform(2, 6, 3)
        place = np.array(
            [350 + 0.93 * along, -150 + 100 * stage + 0.37 * along, 1850 + 45 * grown * rng.normal()]
        ) + sigma * rng.normal(size=3)
        row = dict.fromkeys(EVENT_COLUMNS) | dict(
            zip(EVENT_COLUMNS[2:8], [*place.round(1), *sigma.round(1)], strict=True)
        )
        row |= {
            "event_id": str(i),
            "time": iso(end_ns + round((at - STAGES) * STAGE_S * NS)),
            "mw": round(min(-2.7 + rng.exponential(0.26), -0.7), 2),
        }
        row |= {"flags": ["review"] * (rng.random() < 0.004), "picks": [], "review": None, "revision": 0}
        fleet.add(row | {"site": "simulated", "box": "box-1", "catalogue": "made up", "sequence": i + 1})
    for stage in range(STAGES):
        fleet.query(
            "INSERT INTO stages VALUES (?, ?, ?)",
            "simulated",
            str(stage + 1),
            iso(end_ns + (stage - STAGES) * STAGE_S * NS),
        )


def main(count: int, picture: Path) -> None:
    """A real box runs meanwhile, for the light and the health."""
    site = with_settings(small_site(levels=12, spacing_m=20), traffic_light=TrafficLight(amber_mw=-0.5, red_mw=0.5))
    simulation = simulate([Quake(2, (420, 170, 1850), 9)], 60, site)
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name) / "m") as broker:
        folder = Path(name)
        with closing(Fleet(folder / "room")) as fleet:
            fill(fleet, count, simulation.start_ns)
        rig, recording = (
            Rig(folder, save_site(site, folder), broker.url),
            write_mseed(folder / "a.mseed", simulation.frames()),
        )
        with control_room(folder, broker.url) as room, rig.box(), rig.playing(recording):
            rig.status(lambda status: status["state"] == "ok" and status["last_sequence"])
            with page_of(room) as page:
                began = time.perf_counter()
                page.locator("#count", has_text=f"{count + 1:,}").wait_for()
                print(f"{count} events drawn {time.perf_counter() - began:.1f} s after loading")
                page.screenshot(path=picture)
                zoom = (
                    "async (i) => { const t = performance.now(); await Plotly.relayout('map', {'xaxis.range': [100 + i,"
                    " 600 - i]}); return performance.now() - t; }"
                )
                print(f"zooming the map: {np.median([page.evaluate(zoom, 10 * i) for i in range(9)]):.0f} ms a step")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
