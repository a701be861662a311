"""`bench` and `selftest`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.errors import FracboxError
from fracbox.commands.common import Backend, Models, Passes, console, say


def bench(
    site_path: Annotated[
        Path | None, typer.Argument(metavar="[SITE", help="By default, a simulated site and stage.")
    ] = None,
    records: Annotated[list[Path] | None, typer.Argument(metavar="RECORD...]", help="Recordings of that site.")] = None,
    models: Models = None,
    backend: Backend = "auto",
    passes: Passes = None,
) -> None:
    """Measure times real time, latency, memory and the cost of each stage. Prints JSON."""
    from calibration.sitefile.load import load_site
    from calibration.synthetics.sites import Plan, make_stage
    from firmware_bridge.files.recording import Recording
    from fracbox import bench as method
    from fracbox.jobs import Job, site_pipeline

    if site_path and not records:
        raise FracboxError("name a recording after the site, or neither")
    if site_path and records:
        site = load_site(site_path)
        frames = Job(site_pipeline(site, models, backend), Recording(records, site.reading)).recording.frames
    else:
        stage = make_stage(Plan(levels=15), 40)
        site, frames = stage.site, stage.frames
    console.print("measuring; nothing else should be running")
    say(json.dumps(method.bench(site_pipeline(site, models, backend, passes), frames), indent=1))


def selftest(models: Models = None, backend: Backend = "auto") -> None:
    """Check a back end against the CPU on a simulated stage, and time both. Exits 1 if it fails."""
    import numpy as np

    from calibration.synthetics.sites import Plan, make_stage
    from edge.kernels.calls import compiled
    from fracbox.bench import time_run
    from fracbox.jobs import site_pipeline
    from reporting.scoring import Comparison

    stage = make_stage(Plan(levels=15), 12, snr=(20, 3e4), gap=2.0)  # so that none lies in a far louder one's coda
    pipeline = site_pipeline(stage.site, models, backend, passes=4)
    tested, cpu = (time_run(p, stage.frames()) for p in (pipeline, site_pipeline(stage.site, models, "cpu", passes=4)))
    comparison, name = Comparison(cpu.events, tested.events), pipeline.pickers.backend
    apart = np.abs(np.concatenate([comparison.pick_errors_s(phase)[:, 0] for phase in "PS"])) * stage.rate_hz
    checks = {
        f"back end {name} gives the bundle's known outputs, with no fallback": not pipeline.pickers.fallbacks,
        f"it finds {len(tested.events)} events, of {len(stage.truth)} simulated": (
            len(Comparison(stage.truth, tested.events).pairs) == len(stage.truth)
        ),
        "they are the events that the CPU finds": len(comparison.pairs) == len(cpu.events) == len(tested.events),
        "99% of its picks are within one sample of the CPU's": len(apart) > 0 and (apart <= 1).mean() >= 0.99,
    }
    for text, passed in checks.items():
        say(f"{'ok    ' if passed else 'FAILED'} {text}")
    say(
        f"speed: {tested.data_s / tested.work_s:.1f} times real time on {name}, {cpu.data_s / cpu.work_s:.1f} on"
        " the CPU"
    )
    if not compiled():
        say("the inner loops run in numpy, which is slower; install a C compiler, such as gcc")
    if not all(checks.values()):
        raise typer.Exit(1)
