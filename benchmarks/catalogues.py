"""Time and memory with large catalogues: export, the report, a box's start, and replay.

python -m benchmarks.catalogues [export] [report] [box] [--share SHARE] [--folder DIR]

SHARE scales the numbers of events. The catalogues are kept in DIR, if it is given, and used again. It exits 1 if a
target is missed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from paho.mqtt import client as mqtt

from benchmarks.soak import usage
from calibration.sitefile.save import save_site
from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event, Pick, Size, id_at
from edge.catalogue.rows import Row, event_row
from edge.service.state import CATALOGUE
from edge.service.store import database
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, iso
from tests.support.commands import FRACBOX
from tests.support.network import Mosquitto, Subscriber, until
from tests.support.rig import Rig
from tests.support.scenes import small_site, with_settings

EXPORTED = 200_000  # events
REPORTED = 50_000
MOST_MB = 500
MOST_REPORT_S = 60
MOST_SLOWER = 1.25
LEVELS = 15
START_NS = 1_780_000_000 * NS
SPAN_NS = 3000 * NS  # all events lie within the light's hold
STARTS = 3  # of which the median is taken
NAME = "0123456789ab"


def events(count: int) -> Iterator[Row]:
    """Their magnitudes are from -2 up, with a b-value of 2. All have the same P and S picks, on every level."""
    rng = np.random.default_rng(0)
    picks = tuple(
        Pick(f"L{level:02d}", phase, START_NS + int(rng.uniform(0.1, 0.3) * NS), *rng.random(5).tolist())
        for level in range(LEVELS)
        for phase in "PS"
    )
    covariance_m2 = (25.0, 1.0, 1.0), (1.0, 25.0, 1.0), (1.0, 1.0, 25.0)
    size = Size(-2.0, 150.0, 1e-6, 0.2, -2.0)
    event = Event("", START_NS, picks, (), "benchmark", (0, 0, 0), covariance_m2, size, "grid", (), 0.9)
    common = {"site": "simulated", "box": "box-1", "revision": 0} | event_row(event)
    for number in range(count):
        time_ns = START_NS + number * SPAN_NS // count
        position_m = rng.normal((350, 0, 1850), (60, 20, 15)).round(2).tolist()
        place = dict(zip(("east_m", "north_m", "depth_m"), position_m, strict=True))
        mw = round(-2 + rng.exponential(0.217), 2)
        yield common | place | {"event_id": id_at(time_ns), "time": iso(time_ns), "mw": mw}


def state_folder(folder: Path, count: int) -> Path:
    """With all its events delivered, and no note of which hold the light."""
    if not (state := folder / f"state-{count}").exists():
        state.mkdir()
        with closing(database.connect(state / CATALOGUE)) as db, db:
            for sequence, row in enumerate(events(count), start=1):
                database.insert(db, row | {"catalogue": NAME, "sequence": sequence}, "event_id")
            db.execute("DELETE FROM outbox")
    return state


def results_folder(folder: Path, count: int) -> Path:
    """As `process` writes it."""
    if not (results := folder / f"results-{count}").exists():
        write_catalogue(results, map(event_of_row, events(count)))
    return results


def measured(label: str, *arguments: object) -> tuple[float, float]:
    """Run a command, and give its seconds and its peak memory in MB."""
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as out:
        command = [*FRACBOX, *map(str, arguments), "--out", out]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            _, status, used = os.wait4(process.pid, 0)
        seconds = time.monotonic() - began
    assert status == 0, f"{' '.join(command)} failed"
    peak_mb = used.ru_maxrss * 1024 / 1e6
    print(f"{label}: {seconds:.0f} s, {used.ru_utime + used.ru_stime:.0f} s of CPU, {peak_mb:.0f} MB", flush=True)
    return seconds, peak_mb


def site_file(folder: Path, amber_mw: float = 2.0) -> Path:
    """With the default hold, of an hour."""
    light = TrafficLight(amber_mw=amber_mw, red_mw=3.0)
    return save_site(with_settings(small_site(), traffic_light=light), folder / f"site{amber_mw:+g}")


def export(folder: Path, share: float) -> bool:
    """In each format from a state folder, and as CSV from a results folder."""
    count = round(share * EXPORTED)
    state = state_folder(folder, count)
    site = site_file(folder)
    runs = [(state, "csv"), (state, "nonlinloc"), (state, "quakeml"), (results_folder(folder, count), "csv")]
    peaks_mb = [
        measured(f"export of {source.name} as {kind}", "export", source, "--format", kind, "--site", site)[1]
        for source, kind in runs
    ]
    return max(peaks_mb) < MOST_MB


def report(folder: Path, share: float) -> bool:
    """From a state folder and from a results folder."""
    sources = [make(folder, round(share * REPORTED)) for make in (state_folder, results_folder)]
    runs = [measured(f"report of {its.name}", "report", its, "--site", site_file(folder)) for its in sources]
    return all(seconds < MOST_REPORT_S and peak_mb < MOST_MB for seconds, peak_mb in runs)


def start_s(site: Path, state: Path, scratch: Path) -> tuple[float, float, float]:
    """Until a box's first status is heard, its CPU time by then, and until it has checked all the stored events."""
    with Mosquitto(Path(tempfile.mkdtemp(dir=scratch))) as broker, Subscriber(broker) as subscriber:
        rig = Rig(scratch, site, broker.url)
        began = time.monotonic()
        rig.state = state
        with rig.box() as process:
            subscriber.status()
            heard_s = time.monotonic() - began
            (cpu_s, _) = usage(process.pid)
            until(lambda: subscriber.payloads("alert"))
            subscriber.status(lambda status: not any("still being read" in its for its in status["problems"]))
            return heard_s, cpu_s, time.monotonic() - began


def typical_start_s(label: str, starts_s: Sequence[tuple[float, float, float]]) -> float:
    """Print the medians of some of `start_s`, and give the first."""
    heard_s, cpu_s, checked_s = np.median(starts_s, axis=0)
    print(f"start with {label}: {heard_s:.2f} s, {cpu_s:.2f} s of CPU; all checked by {checked_s:.2f} s", flush=True)
    return float(heard_s)


def per_second(subscriber: Subscriber, count: int, send: Callable[[], object]) -> float:
    """The rate at which so many events arrive."""
    heard: list[None] = []
    subscriber.client.message_callback_add(f"{Rig.topic}/event", lambda *_: heard.append(None))
    began = time.monotonic()
    send()
    until(lambda: len(heard) >= count, 1800)
    return count / (time.monotonic() - began)


def replay(site: Path, state: Path, scratch: Path, count: int) -> None:
    """Beside a bare MQTT client that sends an event as often, over the same link."""
    configuration = "listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 100000\n"  # as in deploy/
    with Mosquitto(scratch / "broker", configuration) as broker, Subscriber(broker) as subscriber:
        rig = Rig(scratch, site, broker.url)
        bare = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        rig.state = state
        payload = json.dumps(next(events(1)), separators=(",", ":"))
        with rig.box() as process:
            subscriber.status()
            before_s, _ = usage(process.pid)
            command = f"{rig.topic}/replay", '{"from_sequence": 1}'
            replayed = per_second(subscriber, count, lambda: subscriber.client.publish(*command))
            cpu_ms = 1e3 * (usage(process.pid)[0] - before_s) / count
        bare.connect("127.0.0.1", broker.port)
        bare.loop_start()
        sent = per_second(
            subscriber, count, lambda: [bare.publish(f"{rig.topic}/event", payload, 1) for _ in range(count)]
        )
        bare.disconnect()
        bare.loop_stop()
    print(f"replay: {replayed:.0f} events a second, at {cpu_ms:.2f} ms of CPU each; a bare client sends {sent:.0f}")


def box(folder: Path, share: float) -> bool:
    """A first start has other thresholds than the last, so it must check every event. The later ones need not."""
    count = round(share * REPORTED)
    state = state_folder(folder, count)
    quiet = site_file(folder)
    amber = site_file(folder, amber_mw=-3.0)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for its in (state, scratch / "empty"):  # builds the traveltime tables
            start_s(amber, its, scratch)
        empty_s = typical_start_s("no events", [start_s(quiet, scratch / "empty", scratch) for _ in range(STARTS)])
        slowest_s = 0.0
        for site, share_amber in ((quiet, "none"), (amber, "all")):
            label = f"{count} events within the hold, {share_amber} amber"
            first, *later = (start_s(site, state, scratch) for _ in range(1 + STARTS))
            typical_start_s(f"{label}, and new thresholds", [first])
            slowest_s = max(slowest_s, typical_start_s(label, later))
        replay(quiet, state, scratch, count)
    return slowest_s < MOST_SLOWER * empty_s


def main() -> None:
    """See the module's text."""
    parts = {part.__name__: part for part in (export, report, box)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--folder", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        # In this order, since a command's peak memory counts from that of this process, which a replay raises.
        chosen = sorted(given.parts, key=list(parts).index)
        missed = [name for name in chosen if not parts[name](folder.resolve(), given.share)]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
