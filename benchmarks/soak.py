"""A real box through an hour of data, with bit errors on the line and the broker restarting.

python -m benchmarks.soak RECEIVERS [MINUTES]
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from calibration.synthetics.sites import Plan, make_stage
from firmware_bridge.frames import NS, from_iso
from firmware_bridge.simulator.faults import Faults
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from tests.support.network import Mosquitto, Subscriber, until
from tests.support.rig import Rig
from tests.support.scenes import quake, simulate

LOOP_S = 120
RATE_HZ = 500.0


def usage(pid: int) -> tuple[float, float]:
    """A process's CPU seconds, and its resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / 100, int(fields[21]) * 4096 / 2**20


def main(receivers: int, minutes: int) -> None:
    """Two minutes with two events are played over and over, with the stamps moving on."""
    site = make_stage(
        Plan(levels=receivers, spacing_m=900 / receivers, distance_m=900, rate_hz=RATE_HZ, band_hz=(8, 87.5)), 1
    ).site
    place = site.volume_m.mean(axis=0)
    simulation = simulate([quake(at, place, corner_hz=70) for at in (20, 80)], LOOP_S, site, RATE_HZ)
    frames = list(simulation.frames(1000))
    wire = MiniSeed()
    line = Faults(["bit_error=1e-7"])
    memory = []
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name) / "m") as broker, Subscriber(broker) as subscriber:
        rig = Rig(Path(name), save_site(site, Path(name)), broker.url)
        with linked_terminal(rig.link) as terminal, rig.box("--archive-gb", 0.3) as box:
            terminal.wait_for_reader()
            began = usage(box.pid)[0]
            for loop in range(60 * minutes // LOOP_S):
                for first in range(0, len(frames), 3 * receivers):
                    part = [
                        replace(f, start_ns=f.start_ns + loop * LOOP_S * NS)
                        for f in frames[first : first + 3 * receivers]
                    ]
                    terminal.write(b"".join(line.apply(wire.encode(part))))
                if loop % 4 == 1:
                    broker.stop()
                elif loop % 4 == 2:
                    broker.start()
                # The next loop goes as soon as this one's events are out, so the box never idles for long.
                until(lambda loop=loop: len(rig.stored()) >= 2 * loop + 1, 600)
                memory.append(usage(box.pid)[1])
            if loop % 4 == 1:
                broker.start()
            status = rig.status(
                lambda s: s["outbox"] == s["lag_s"] == 0 and from_iso(s["data_time"]) > part[0].start_ns - 10 * NS
            )
            spent = usage(box.pid)[0] - began
            time.sleep(3)
        lost = set(rig.stored()) - set(subscriber.ids())
        print(
            f"{receivers} receivers, {minutes} min: {2 * loop + 2} simulated, {len(rig.stored())} stored, {len(lost)}"
            " not delivered"
        )
    print(f"damaged frames {status['ports'][0]['bad_frames']}, bytes lost unprocessed {status['disk']['lost_bytes']}")
    print(f"memory by quarter: {[round(float(np.median(part))) for part in np.array_split(memory, 4)]} MB")
    print(f"CPU: {1e3 * spent / (60 * minutes) / (3 * receivers):.3f} ms per channel and second of data")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 60)
