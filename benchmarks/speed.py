"""Speed on one recording, in one run: the whole job beside QuakeMigrate, the live box, a large array, and workers.

python -m benchmarks.speed SITE RECORD [QUAKEMIGRATE_PYTHON] [--only job live large workers passes]
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.soak import usage
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.synthetics.sites import Plan, make_site
from calibration.traveltimes.cache import site_tables
from edge.kernels.calls import compiled
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS, Frame, from_iso
from firmware_bridge.simulator.player import slices
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.miniseed import MiniSeed
from reporting.exchange.reading import read_catalogue
from reporting.scoring import Comparison
from tests.support.commands import fracbox
from tests.support.network import Mosquitto, Subscriber
from tests.support.rig import Rig
from tests.support.scenes import quake, simulate, write_mseed

LIVE_S = 40
ROUNDS = 3
LONG_S = 600


def timed(work: Callable[[], object]) -> float:
    """Seconds on the wall."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def cpu_s() -> float:
    """Of all commands that have ended so far."""
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def live(site: Path, frames: list[Frame], folder: Path) -> str:
    """Play in real time to a real box, and time each event from its last arrival to the subscriber."""
    folder.mkdir()
    wire = MiniSeed()
    line = [(end_ns, b"".join(wire.encode(part))) for end_ns, part in slices(frames)]  # a digitizer has its own CPU
    with Mosquitto(folder / "m") as broker, Subscriber(broker) as subscriber:
        rig = Rig(folder, site, broker.url)
        with linked_terminal(rig.link) as terminal:
            for first_start in (True, False):  # which builds the tables
                began = time.monotonic()
                with rig.box() as box:
                    subscriber.status(lambda status: status["state"] != "offline")
                    ready = time.monotonic() - began
                    if first_start:
                        continue
                    terminal.wait_for_reader()
                    zero = time.monotonic() - line[0][0] / NS
                    cpu_before = usage(box.pid)[0]
                    for end_ns, data in line:
                        time.sleep(max(zero + end_ns / NS - time.monotonic(), 0))
                        terminal.write(data)
                    cpu_after, memory = usage(box.pid)
                    time.sleep(0.5)
    events = [(m.timestamp, json.loads(m.payload)) for m in subscriber.messages if m.topic.endswith("/event")]
    picked = [(at, event["picks"]) for at, event in events if event["picks"]]
    late = [at - zero - max(from_iso(pick["time"]) for pick in picks) / NS for at, picks in picked]
    lag_s = max(status.get("lag_s", 0) for status in subscriber.payloads("status"))
    cores = (cpu_after - cpu_before) / ((line[-1][0] - line[0][0]) / NS)
    return (
        f"ready in {ready:.1f} s; {len(events)} events, {sum('shed' in event['flags'] for _, event in events)} shed;"
        f" delivered in {np.median(late):.2f} s, 95% within {np.quantile(late, 0.95):.2f} s, all in {max(late):.2f} s;"
        f" lag at most {lag_s} s; {cores:.2f} cores; {memory:.0f} MB"
    )


def job(site: Path, record: Path, folder: Path, quakemigrate: str | None) -> None:
    """The two programs take turns, since a shared machine's speed drifts."""
    recording = Recording([record])
    seconds = (recording.end_ns - recording.start_ns) / NS
    ratios = []
    for _ in range(ROUNDS):
        speed = seconds / timed(lambda: fracbox("process", site, record, "--out", folder / "job"))
        print(f"fracbox process, start to exit: {speed:.1f} times real time")
        if quakemigrate:
            script = Path(__file__).with_name("quakemigrate_detect.py")
            theirs = float(subprocess.check_output([quakemigrate, script, site, record, "16"], text=True).split()[-1])
            ratios.append(speed / theirs)
            print(f"QuakeMigrate, detect alone: {theirs} times real time")
    if ratios:
        print(f"median ratio: {np.median(ratios):.1f}")
    print("fracbox bench:", json.dumps(json.loads(fracbox("bench", site, record).stdout)))


def replayed(site: Path, record: Path, folder: Path) -> None:
    """The whole recording, live. A part of it would hold too few events to tell what 95% of them do."""
    print("live:", live(site, list(Recording([record]).frames()), folder / "live"))


def large(folder: Path) -> None:
    """A hundred receivers at 2 kHz, with an event a second."""
    site = make_site(Plan(levels=100, spacing_m=6, distance_m=450))
    rng = np.random.default_rng(0)
    quakes = [quake(1 + i, site.volume_m.mean(axis=0) + rng.normal(0, 30, 3), 30) for i in range(LIVE_S - 2)]
    frames = list(simulate(quakes, LIVE_S, site).frames())
    print(f"live, 100 receivers and {len(quakes)} events:", live(save_site(site, folder), frames, folder / "large"))


def workers(site: Path, record: Path, folder: Path) -> None:
    """The recording over and over, for ten minutes. One process and two workers take turns, as in `job`."""
    recording = Recording([record])
    span_ns = recording.end_ns - recording.start_ns
    frames = list(recording.frames())
    shifts_ns = range(0, LONG_S * NS, span_ns)
    long = write_mseed(
        folder / "long.mseed", (replace(f, start_ns=f.start_ns + by) for by in shifts_ns for f in frames)
    )

    def wall_and_cpu_s(name: str, *more: object) -> np.ndarray:
        shutil.rmtree(folder / name, ignore_errors=True)  # or the workers would keep their finished parts
        before_s = cpu_s()
        wall_s = timed(lambda: fracbox("process", site, long, "--out", folder / name, *more))
        used_s = cpu_s() - before_s
        print(f"{' '.join(map(str, more)) or 'no workers'}: {wall_s:.1f} s, and {used_s:.1f} s of CPU")
        return np.array([wall_s, used_s])

    rounds = [(wall_and_cpu_s("one"), wall_and_cpu_s("two", "--workers", 2)) for _ in range(ROUNDS)]
    wall_ratio, cpu_ratio = np.median([two / one for one, two in rounds], axis=0)
    print(f"median ratios of two workers to one process: {wall_ratio:.2f} in time, and {cpu_ratio:.2f} in CPU")
    one, two = ([(folder / name / f).read_bytes() for f in ("events.csv", "picks.csv")] for name in ("one", "two"))
    print("the same catalogue" if one == two else "DIFFERENT catalogues")


def passes(site: Path, record: Path, folder: Path) -> None:
    """Early stopping against the whole ensemble."""
    fracbox("process", site, record, "--out", folder / "early")
    fracbox("process", site, record, "--out", folder / "full", "--mc-passes", 75)
    both = Comparison(read_catalogue(folder / "full"), read_catalogue(folder / "early"))
    apart = np.abs(np.concatenate([both.pick_errors_s(phase)[:, 0] for phase in "PS"]))
    flags = np.array([("review" in full.flags, "review" in early.flags) for full, early in both.pairs])
    print(
        f"early stopping: {len(both.pairs)} of {len(both.reference)} events; {(apart <= 5e-4).mean():.1%} of picks"
        f" of 6 dB or more within 0.5 ms; the same review flag on {(flags[:, 0] == flags[:, 1]).mean():.1%}"
    )


def main() -> None:
    """Print each figure as it is measured."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("record", type=Path)
    parser.add_argument("quakemigrate", nargs="?")
    parser.add_argument("--only", nargs="+", default=["job", "live", "large", "workers", "passes"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        os.environ["XDG_CACHE_HOME"] = name
        common = (given.site, given.record, Path(name))
        print(f"tables built in {timed(lambda: site_tables(load_site(given.site))):.1f} s")
        print(f"inner loops compiled in {timed(compiled):.1f} s")
        parts = {
            "job": lambda: job(*common, given.quakemigrate),
            "live": lambda: replayed(*common),
            "large": lambda: large(Path(name)),
            "workers": lambda: workers(*common),
            "passes": lambda: passes(*common),
        }
        for part in given.only:
            parts[part]()


if __name__ == "__main__":
    main()
