"""The stack's accuracy, its false events in noise, and its speed.

python -m benchmarks.stack layouts [--seeds 1 2]    simulated arrays, as surveyed and after `calibrate`
python -m benchmarks.stack noise [--hours 1]        false events
python -m benchmarks.stack speed SITE RECORD        beside the plain stack, and the scan on the CPU beside ONNX
python -m benchmarks.stack sizes [--live 1000]      a thousand and four thousand channels from files, or live
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from benchmarks.speed import live
from calibration.shots.stacked import calibrate_stacked
from calibration.shots.table import Shot
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.synthetics.surface_arrays import GRADES_DB, SurfaceJob
from calibration.synthetics.surface_files import save_job
from calibration.synthetics.surface_sites import SurfacePlan
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event
from edge.inference.stack_graph import StackGraph
from edge.processing.detection.stack.scan import BLOCK_TIMES, stack_energy
from edge.processing.detection.stack.setup import StackSetup
from edge.site.site import Site
from edge.streaming.results import events_in
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from fracbox.jobs import site_pipeline
from reporting.exchange.reading import read_catalogue
from reporting.scoring import Comparison, tolerance_for

PLANS = {
    "Grid of 625": SurfacePlan("grid", 625),
    "Star of 320": SurfacePlan("star", 320),
    "Lines of 240, 500 Hz, mixed, 60 m of relief": SurfacePlan(
        "lines", 240, 2500, 1200, 500, (10, 100), three_component=0.3, co_located=0.1, relief_m=60
    ),
    "Star of 64": SurfacePlan("star", 64),
}
SECONDS = 360
EVENTS = 110
SNR_DB = (-22.0, 20.0)
SHOTS = 9
SHOT_SNR_DB = 15.0
ROUNDS = 3
PLAIN_NODES = (672, 2700)  # the grids of the plain stack: a coarse one, and one that finds most faint events


def found_in(job: SurfaceJob, site: Site) -> list[Event]:
    """The events of a job's recording."""
    pipeline = site_pipeline(replace(site, recorded_channels=tuple(job.channels)), None, "cpu")
    seconds = (list(frames) for _, frames in groupby(job.frames(), lambda frame: frame.start_ns))
    return list(events_in(pipeline.process(seconds)))


def calibrated(plan: SurfacePlan, seed: int) -> Site:
    """The site of a seed with no statics and velocities 4% slow, after `calibrate` on its shots."""
    job = SurfaceJob(replace(plan, known_statics=False), seconds=60, seed=seed + 1000, site_seed=seed)
    job.add_shots(SHOTS, SHOT_SNR_DB)
    slow = replace(job.site, model=replace(job.site.model, speed_m_s=0.96 * job.site.model.speed_m_s))
    shots = [Shot(event.event_id, event.position_m, event.time_ns) for event in job.events]
    with tempfile.TemporaryDirectory() as folder:
        save_job(job, Path(folder))
        return calibrate_stacked(slow, shots, Recording([Path(folder) / "recording.mseed"]), 2.0, lambda *_: None).site


def cells(job: SurfaceJob, found: list[Event]) -> list[str]:
    """Recall and the median error by grade, false events, the share inside the ellipsoid, and the error of Mw."""
    truth = [event.as_event(job.site.receivers.names) for event in job.events]
    comparison = Comparison(truth, found, tolerance_for(job.plan.band_hz))
    grades = [event.grade for event in job.events]
    errors_m = [np.linalg.norm(comparison.offsets_m(grade), axis=1) for grade in GRADES_DB]
    mw_errors = [event.mw - true.mw for true, event in comparison.pairs if event.mw is not None and true.mw is not None]
    return [
        ", ".join(
            f"{len(errors) / grades.count(grade):.2f}" for grade, errors in zip(GRADES_DB, errors_m, strict=True)
        ),
        str(len(found) - len(comparison.pairs)),
        ", ".join(f"{np.median(errors):.0f}" for errors in errors_m),
        f"{comparison.scores()['inside_90_ellipsoid']:.2f}",
        f"{np.mean(np.abs(mw_errors)):.2f}",
    ]


def layouts(seeds: list[int]) -> None:
    """One row for each layout, site file and seed."""
    print("| Array | Site | Recall | False | Median error (m) | Inside | Mw error |\n" + "|---" * 7 + "|")
    for name, plan in PLANS.items():
        for seed in seeds:
            job = SurfaceJob(plan, SECONDS, seed)
            job.add_stage(EVENTS, SNR_DB)
            for kind, site in ("True onsets", job.site), ("Calibrated", calibrated(plan, seed)):
                print(f"| {name} | {kind} | " + " | ".join(cells(job, found_in(job, site))) + " |", flush=True)


def noise(hours: float, seed: int) -> None:
    """With pumps, mains hum and traffic."""
    for name, plan in list(PLANS.items())[:2]:
        job = SurfaceJob(plan, 3600 * hours, seed)
        found = found_in(job, job.site)
        print(f"{name}: {len(found)} false events in {hours:g} hours", [event.flags for event in found], flush=True)


def run(*words: object) -> tuple[float, float]:
    """A Python command's seconds of CPU, and its peak memory in MB."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", *map(str, words)], env=environment, **quiet)  # type: ignore[call-overload]
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words} failed")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def scan_ms(site: Site) -> tuple[float, float]:
    """The coarse scan of one block, by the compiled loop and by the ONNX graph on the CPU."""
    setup = StackSetup(site, site_tables(site), np.arange(len(site.receivers.names)))
    rng = np.random.default_rng(0)
    traces = rng.standard_normal(np.prod(setup.layout.shape), np.float32)
    projection = rng.standard_normal(setup.geometry.patch_amplitude.shape, np.float32)
    graph = StackGraph("cpu", len(traces), setup.layout.starts.shape[1:], BLOCK_TIMES)
    times_ms = []
    for scan in stack_energy, graph.energy:
        began = time.process_time()
        for _ in range(ROUNDS):
            scan(traces, setup.layout.starts, projection, BLOCK_TIMES)
        times_ms.append(1e3 * (time.process_time() - began) / ROUNDS)
    return times_ms[0], times_ms[1]


def speed(site: Path, record: Path, folder: Path) -> None:
    """The two programs take turns, since a shared machine's speed drifts."""
    recording = Recording([record])
    seconds = (recording.end_ns - recording.start_ns) / NS
    for _ in range(ROUNDS):
        own_s, memory = run("fracbox", "process", site, record, "--out", folder / "own")
        print(f"process: {own_s:.1f} s of CPU, {seconds / own_s:.1f} times real time, {memory:.0f} MB")
        for nodes in PLAIN_NODES:
            plain_s, _ = run("benchmarks.stack.plain", site, record, folder / "plain", "--nodes", nodes)
            print(f"  plain stack on about {nodes} nodes: {plain_s:.1f} s; ratio {own_s / plain_s:.2f}", flush=True)
    print("the scan of a block: {:.1f} ms compiled, {:.0f} ms by ONNX on the CPU".format(*scan_ms(load_site(site))))


def sizes(folder: Path, live_receivers: int | None) -> None:
    """Two minutes on a grid, with an event every three seconds."""
    for receivers in [live_receivers] if live_receivers else [1000, 4000]:
        job = SurfaceJob(SurfacePlan("grid", receivers), 120, seed=1)
        job.add_stage(32, SNR_DB)
        if live_receivers:
            site = save_site(replace(job.site, vertical_only=frozenset(job.site.receivers.names)), folder)
            print(f"{receivers} channels live:", live(site, list(job.frames()), folder / "live"))
            continue
        save_job(job, folder)
        cpu_s, memory = run(
            "fracbox", "process", folder / "site.toml", folder / "recording.mseed", "--out", folder / "out"
        )
        scores = " | ".join(cells(job, read_catalogue(folder / "out")))
        print(
            f"{receivers} channels: {job.seconds / cpu_s:.1f} times real time, {memory:.0f} MB | {scores}", flush=True
        )


def main() -> None:
    """Print one of the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("layouts", "noise", "speed", "sizes"))
    parser.add_argument("inputs", type=Path, nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--hours", type=float, default=1)
    parser.add_argument("--live", type=int, metavar="RECEIVERS")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.table == "layouts":
            layouts(arguments.seeds)
        elif arguments.table == "noise":
            noise(arguments.hours, arguments.seeds[0])
        elif arguments.table == "speed":
            site, record = arguments.inputs
            speed(site, record, Path(folder))
        else:
            sizes(Path(folder), arguments.live)


if __name__ == "__main__":
    main()
