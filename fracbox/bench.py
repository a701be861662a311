"""Speed, latency and memory of the pipeline, and whether a back end agrees with the CPU."""

import cProfile
import resource
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from edge.pipeline import Pipeline
from edge.rows import Row, event_row
from edge.stages.association.stacking import GridAssociator
from edge.stages.conditioning.conditioner import Conditioner
from edge.stages.location.locator import Locator
from edge.stages.magnitude.sizer import Sizer
from edge.stages.picking.ensemble import Ensemble
from edge.stages.scanning.scanner import Scanner
from firmware_bridge.alignment.render import render
from firmware_bridge.frames import NS, Frame
from firmware_bridge.simulator.player import SLICE_NS, slices

_STAGES: dict[str, tuple[Callable[..., object], ...]] = {
    "align": (render,),
    "condition": (Conditioner.add,),
    "scan": (Scanner.scan,),
    "associate": (GridAssociator.best,),
    "ensemble": (Ensemble.run,),
    "locate": (Locator.predict, Locator.locate),
    "size": (Sizer.size,),
}


@dataclass(frozen=True)
class Timing:
    """One run over frames that come as a digitizer sends them."""

    rows: list[Row]
    data_s: float
    work_s: float
    latency_s: list[float]  # from each event's last arrival until it is ready, had the frames come in real time


def time_run(pipeline: Pipeline, frames: Iterable[Frame]) -> Timing:
    """Only the pipeline's own work is timed."""
    rows, latency, data_s, work_s, free_ns = list[Row](), [], 0.0, 0.0, 0
    for end_ns, part in slices(frames):
        began = time.perf_counter()
        events = list(pipeline.feed(part))
        spent = time.perf_counter() - began
        data_s, work_s, free_ns = data_s + SLICE_NS / NS, work_s + spent, max(free_ns, end_ns) + round(spent * NS)
        rows += map(event_row, events)
        latency += [(free_ns - max(pick.time_ns for pick in event.picks)) / NS for event in events]
    return Timing(rows + [event_row(event) for event in pipeline.finish()], data_s, work_s, latency)


def bench(new_pipeline: Callable[[], Pipeline], frames: Callable[[], Iterable[Frame]]) -> dict[str, object]:
    """One plain run for the totals, and one under the profiler for each stage's share."""
    pipeline = new_pipeline()
    timing = time_run(pipeline, frames())
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    with cProfile.Profile() as profiler:
        profiled = time_run(new_pipeline(), frames())
    spent = {entry.code: entry.totaltime for entry in profiler.getstats()}
    shares = {
        name: sum(spent.get(f.__code__, 0) for f in functions) / profiled.work_s for name, functions in _STAGES.items()
    }
    return {
        "backend": pipeline.pickers.backend,
        "data_s": round(timing.data_s, 1),
        "events": len(timing.rows),
        "times_real_time": round(timing.data_s / timing.work_s, 1),
        "latency_s": (
            {name: round(float(np.quantile(timing.latency_s, q)), 2) for name, q in (("median", 0.5), ("p95", 0.95))}
            if timing.latency_s
            else None
        ),
        "peak_memory_mb": round(peak_mb),
        "locate_ms_per_event": round(1e3 * shares["locate"] * timing.work_s / max(len(timing.rows), 1), 1),
        "ms_per_second_of_data": {
            name: round(1e3 * share * timing.work_s / timing.data_s, 1)
            for name, share in (shares | {"other": 1 - sum(shares.values())}).items()
        },
    }
