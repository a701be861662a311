"""The traffic light on a stacked array: large events in, below and beside the volume, and transients in the noise.

python -m benchmarks.stack.light [--seeds N] [--receivers 200] [--no-stack]
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_sites import SurfacePlan
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import event_row, motion_row, summary
from edge.inference.bundle import open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.processing.context import ProcessingContext
from edge.service.light.rules import Assessment, light_for_event, light_for_motion, most_severe
from edge.site.settings import Stack, TrafficLight
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, Frame

LIGHT = TrafficLight(amber_mw=0.5, red_mw=1.5)
ORIGIN_S = 14.0
SECONDS = 28.0
PLACES_M = {"inside": (100, -150, 2000), "below": (300, 200, 3600), "beside": (3000, -1500, 2400)}
Damage = Callable[[Frame, float], Iterable[Frame]]  # takes a frame, and its start from that of the recording


def intact(frame: Frame, _start_s: float) -> Iterator[Frame]:
    """No damage."""
    yield frame


def gap_over_p(frame: Frame, start_s: float) -> Iterator[Frame]:
    """A second is lost on all channels."""
    if round(start_s) != ORIGIN_S:
        yield frame


def spike(frame: Frame, start_s: float) -> Iterator[Frame]:
    """An electrical transient on all channels."""
    samples = frame.samples.copy()
    samples[40:43] += 2_000_000 * (round(start_s) == ORIGIN_S)
    yield replace(frame, samples=samples)


def outcome(job: SurfaceJob, damage: Damage, pickers: Pickers, is_stacked: bool) -> tuple[str, list[Event]]:
    """The most severe light, and the events."""
    settings = job.site.settings.model_copy(update={"traffic_light": LIGHT, "stack": Stack(enabled=is_stacked)})
    site = replace(job.site, settings=settings, recorded_channels=tuple(job.channels))
    pipeline = StreamingPipeline(ProcessingContext.at_site(site, site_tables(site), pickers))
    frames = (part for frame in job.frames() for part in damage(frame, (frame.start_ns - job.start_ns) / NS))
    results = list(pipeline.process([frames]))
    events = [result for result in results if isinstance(result, Event)]
    motions = {result.motion_id: result for result in results if isinstance(result, Motion)}
    lights = [light_for_event(event_row(event), site) for event in events]
    lights += [light_for_motion(motion_row(motion), site) for motion in motions.values()]
    return most_severe([Assessment(), *lights]).light, events


def main() -> None:
    """Print the table, and each case whose light or events are not as they should be."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--receivers", type=int, default=200)
    parser.add_argument("--stack", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    pickers = load_pickers(open_bundle(), "cpu")
    cases = [(place, mw, intact) for place in PLACES_M for mw in (0.0, 0.7, 1.0, 2.0, 3.0)]
    cases += [("inside", mw, gap_over_p) for mw in (1.0, 2.0)] + [("inside", None, spike)]
    counts: dict[str, Counter[str]] = {}
    for seed in range(1, arguments.seeds + 1):
        for number, (place, mw, damage) in enumerate(cases):
            plan = SurfacePlan(("grid", "star")[seed % 2], arguments.receivers)
            job = SurfaceJob(plan, SECONDS, seed=100 * seed + number, site_seed=seed)
            if mw is not None:
                job.add(SurfaceSource(ORIGIN_S, PLACES_M[place], mw=mw))
            light, events = outcome(job, damage, pickers, arguments.stack)
            wanted = "green" if (mw or 0) < 0.5 else "amber" if (mw or 0) < 1.5 else "red"
            is_placed = [np.linalg.norm(np.subtract(event.position_m, PLACES_M[place])) < 400 for event in events]
            row = counts.setdefault(f"{place}, {damage.__name__}", Counter())
            row.update(cases=1, right=light == wanted, false_green=light == "green" != wanted)
            row.update(false_red=light == "red" != wanted, one_event=is_placed == [True] * (mw is not None))
            if light != wanted or is_placed != [True] * (mw is not None):
                print(f"  seed {seed}, Mw {mw} {place}, {damage.__name__}: {light}")
                print("".join(f"      {summary(event_row(event))}\n" for event in events), end="")
    print(
        "| Source | Cases | Right light | False green | False red | Just its event, within 400 m |\n" + "|---" * 6 + "|"
    )
    for name, row in counts.items():
        cells = (row[key] for key in ("cases", "right", "false_green", "false_red", "one_event"))
        print(f"| {name} | " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
