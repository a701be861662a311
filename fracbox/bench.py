"""Speed, latency and memory of the pipeline."""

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
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, Frame
from firmware_bridge.simulator.player import SLICE_NS, slices

# The modules of each step, by the start of their names, under its key in the report. A moment counts for the
# innermost of them that is at work, and for the first step here that has it.
_STEP_MODULES = {
    "align": ("firmware_bridge.alignment.aligner", "edge.site.channel"),
    "condition": ("edge.processing.waveforms.conditioner", "edge.processing.waveforms.health"),
    "scan": ("edge.processing.detection.scanning",),
    "ensemble": ("edge.processing.detection.picking.ensemble",),
    "pick": ("edge.processing.detection.picking",),
    "judge": ("edge.processing.detection.classification",),
    "locate": (
        "edge.processing.location",
        "edge.processing.characterise",
        "edge.processing.detection.characterisation",
    ),
    "size": ("edge.processing.magnitude",),
    "watch": ("edge.processing.strong_motion", "edge.processing.detection.regional"),
    "associate": ("edge.processing.detection",),
}
_OTHER = "other"  # the rest of the time in the scheduler
_REPORT_ORDER = ("align", "condition", "scan", "associate", "ensemble", "pick", "judge", "locate", "size", "watch")
_SAMPLE_EVERY_S = 0.001
_LATENCY_QUANTILES = {"median": 0.5, "p95": 0.95}


@dataclass(frozen=True)
class Timing:
    """One run over frames that come as a digitizer sends them."""

    events: list[Event]
    data_s: float
    work_s: float
    latency_s: list[float]  # from each event's last arrival until it is ready, had the frames come in real time

    @property
    def times_real_time(self) -> float:
        """The seconds of data for each second of work."""
        return self.data_s / self.work_s


def time_run(pipeline: StreamingPipeline, frames: Iterable[Frame]) -> Timing:
    """Feed frames to a pipeline in a digitizer's slices. Only the pipeline's own work is timed."""
    found: list[Event] = []
    latency_s = []
    data_s = 0.0
    work_s = 0.0
    ready_ns = 0  # when the pipeline would have finished the slices so far
    for end_ns, slice_frames in slices(frames):
        began_s = time.perf_counter()
        events = list(events_in(pipeline.feed(slice_frames)))
        spent_s = time.perf_counter() - began_s

        data_s += SLICE_NS / NS
        work_s += spent_s
        ready_ns = max(ready_ns, end_ns) + round(spent_s * NS)
        for event in events:
            last_arrival_ns = max((pick.time_ns for pick in event.picks), default=event.time_ns)
            latency_s.append((ready_ns - last_arrival_ns) / NS)
        found += events
    found += events_in(pipeline.finish())
    return Timing(found, data_s, work_s, latency_s)


def bench(pipeline: StreamingPipeline, frames: Callable[[], Iterable[Frame]]) -> dict[str, object]:
    """The report of `fracbox bench`: one plain run for the totals, and one that is sampled for each step's share.

    Args:
        pipeline: one that has seen no frame.
        frames: gives the recording anew for each run.
    """
    timing = time_run(pipeline, frames())
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    sampled_pipeline = pipeline.fresh()
    with _sampling() as sampled_s:
        time_run(sampled_pipeline, frames())
    steps = (*_REPORT_ORDER, _OTHER)
    total_s = sum(sampled_s[step] for step in steps)
    step_ms = {step: 1e3 * timing.work_s * sampled_s[step] / total_s for step in steps}

    latency_s = None
    if timing.latency_s:
        quantiles = np.quantile(timing.latency_s, list(_LATENCY_QUANTILES.values()))
        latency_s = dict(zip(_LATENCY_QUANTILES, quantiles.round(2).tolist(), strict=True))
    return {
        "backend": pipeline.pickers.backend,
        "int8": all(member.int8 for member in pipeline.pickers.members),
        "compiled": calls.compiled() is not None,
        "data_s": round(timing.data_s, 1),
        "events": len(timing.events),
        "times_real_time": round(timing.times_real_time, 1),
        "latency_s": latency_s,
        "peak_memory_mb": round(peak_mb),
        "locate_ms_per_event": round(step_ms["locate"] / max(len(timing.events), 1), 1),
        "ms_per_second_of_data": {step: round(ms / timing.data_s, 1) for step, ms in step_ms.items()},
    }


def _step_at(frame: FrameType | None) -> str | None:
    """The step to which a frame of Python's stack belongs; None outside the pipeline."""
    while frame:
        module = frame.f_globals.get("__name__", "")
        for step, modules in _STEP_MODULES.items():
            if module.startswith(modules):
                return step
        if module == StreamingPipeline.__module__:
            return _OTHER
        frame = frame.f_back
    return None


@contextmanager
def _sampling() -> Iterator[dict[str | None, float]]:
    """Gathers the seconds that this thread spends in each step, with those that it waits there for another core."""
    seconds: dict[str | None, float] = defaultdict(float)
    last_sample_s = time.perf_counter()

    def sample(_signal: int, frame: FrameType | None) -> None:
        nonlocal last_sample_s
        now_s = time.perf_counter()
        elapsed_s = now_s - last_sample_s
        last_sample_s = now_s
        seconds[_step_at(frame)] += elapsed_s

    previous_handler = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _SAMPLE_EVERY_S, _SAMPLE_EVERY_S)
    try:
        yield seconds
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous_handler)
