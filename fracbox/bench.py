"""Speed, latency and memory of the pipeline, and whether a back end agrees with the CPU."""

import resource
import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

import numpy as np

from edge.catalogue.records import Event
from edge.kernels import calls
from edge.pipeline import Pipeline
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, Frame
from firmware_bridge.simulator.player import SLICE_NS, slices

# Each stage's modules, by the start of their names. A moment counts for the innermost that is at work.
_STAGES = {
    "align": ("firmware_bridge.alignment.aligner", "edge.site.channels"),
    "condition": ("edge.processing.waveforms.conditioner", "edge.processing.waveforms.health"),
    "scan": ("edge.processing.detection.scanning",),
    "associate": ("edge.processing.detection.association", "edge.processing.detection.detector"),
    "ensemble": ("edge.processing.detection.picking.ensemble",),
    "pick": ("edge.processing.detection.picking",),
    "judge": ("edge.processing.detection.classification",),
    "locate": ("edge.processing.location", "edge.processing.characterise"),
    "size": ("edge.processing.magnitude",),
    "watch": (
        "edge.processing.strong_motion",
        "edge.processing.detection.regional",
    ),
}
_OTHER = "other"
_SAMPLE_EVERY_S = 0.001


@dataclass(frozen=True)
class Timing:
    """One run over frames that come as a digitizer sends them."""

    events: list[Event]
    data_s: float
    work_s: float
    latency_s: list[float]  # from each event's last arrival until it is ready, had the frames come in real time


def time_run(pipeline: StreamingPipeline, frames: Iterable[Frame]) -> Timing:
    """Only the pipeline's own work is timed."""
    found, latency, data_s, work_s, free_ns = list[Event](), [], 0.0, 0.0, 0
    for end_ns, part in slices(frames):
        began = time.perf_counter()
        events = list(events_in(pipeline.feed(part)))
        spent = time.perf_counter() - began
        data_s, work_s, free_ns = data_s + SLICE_NS / NS, work_s + spent, max(free_ns, end_ns) + round(spent * NS)
        found += events
        latency += [(free_ns - max(pick.time_ns for pick in event.picks)) / NS for event in events]
    return Timing([*found, *events_in(pipeline.finish())], data_s, work_s, latency)


def _stage(frame: FrameType | None) -> str | None:
    """None outside the pipeline."""
    while frame:
        module = frame.f_globals.get("__name__", "")
        for stage, modules in _STAGES.items():
            if module.startswith(modules):
                return stage
        if module in (StreamingPipeline.__module__, Pipeline.__module__):
            return _OTHER
        frame = frame.f_back
    return None


@contextmanager
def _sampled() -> Iterator[dict[str | None, float]]:
    """The seconds that this thread spends in each stage, with those that it waits there for another core."""
    spent: dict[str | None, float] = defaultdict(float)
    last = time.perf_counter()

    def sample(_signal: int, frame: FrameType | None) -> None:
        nonlocal last
        before, last = last, time.perf_counter()
        spent[_stage(frame)] += last - before

    handler = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _SAMPLE_EVERY_S, _SAMPLE_EVERY_S)
    try:
        yield spent
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def bench(pipeline: StreamingPipeline, frames: Callable[[], Iterable[Frame]]) -> dict[str, object]:
    """One plain run for the totals, and one that is sampled for each stage's share."""
    timing = time_run(pipeline, frames())
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    again = pipeline.fresh()
    with _sampled() as spent:
        time_run(again, frames())
    seconds = {stage: spent[stage] for stage in (*_STAGES, _OTHER)}
    shares = {stage: its / sum(seconds.values()) for stage, its in seconds.items()}
    return {
        "backend": pipeline.pickers.backend,
        "int8": all(member.int8 for member in pipeline.pickers.members),
        "compiled": calls.compiled() is not None,
        "data_s": round(timing.data_s, 1),
        "events": len(timing.events),
        "times_real_time": round(timing.data_s / timing.work_s, 1),
        "latency_s": (
            {name: round(float(np.quantile(timing.latency_s, q)), 2) for name, q in (("median", 0.5), ("p95", 0.95))}
            if timing.latency_s
            else None
        ),
        "peak_memory_mb": round(peak_mb),
        "locate_ms_per_event": round(1e3 * shares["locate"] * timing.work_s / max(len(timing.events), 1), 1),
        "ms_per_second_of_data": {
            name: round(1e3 * share * timing.work_s / timing.data_s, 1) for name, share in shares.items()
        },
    }
