"""`bench` and `selftest`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.errors import FracboxError
from fracbox.commands.common import Backend, Models, Passes, console, say

_LEVELS = 15  # of the simulated array
_BENCH_EVENTS = 40
_SELFTEST_EVENTS = 12
_SELFTEST_SNR = (20, 3e4)  # from clear to very strong, to cover the range of half precision
_SELFTEST_GAP_S = 2.0  # between events, so that none lies in the coda of a far stronger one
_SELFTEST_PASSES = 4  # fixed, so that both back ends make the same
_LEAST_AGREEING_PICKS = 0.99


def bench(
    site_path: Annotated[
        Path | None, typer.Argument(metavar="[SITE", help="By default, a simulated site and stage.")
    ] = None,
    records: Annotated[list[Path] | None, typer.Argument(metavar="RECORD...]", help="Recordings of that site.")] = None,
    models: Models = None,
    backend: Backend = "auto",
    passes: Passes = None,
) -> None:
    """Measure times real time, latency, memory and the cost of each step. Prints JSON."""
    from calibration.sitefile.load import load_site
    from calibration.synthetics.sites import Plan, make_stage
    from firmware_bridge.files.recording import Recording
    from fracbox import bench as method
    from fracbox.jobs import Job, site_pipeline

    if site_path and not records:
        raise FracboxError("name a recording after the site, or neither")
    if site_path and records:
        site = load_site(site_path)
        recording = Recording(records, site.reading)
        Job(site_pipeline(site, models, backend), recording)  # it checks the channels and the sample rate
        frames = recording.frames
    else:
        stage = make_stage(Plan(levels=_LEVELS), _BENCH_EVENTS)
        site = stage.site
        frames = stage.frames
    console.print("measuring; nothing else should be running")
    report = method.bench(site_pipeline(site, models, backend, passes), frames)
    say(json.dumps(report, indent=1))


def selftest(models: Models = None, backend: Backend = "auto") -> None:
    """Check a back end against the CPU on a simulated stage, and time both. Exits 1 if it fails."""
    import numpy as np

    from calibration.synthetics.sites import Plan, make_stage
    from edge.kernels.calls import compiled
    from fracbox.bench import time_run
    from fracbox.jobs import site_pipeline
    from reporting.scoring import Comparison

    stage = make_stage(Plan(levels=_LEVELS), _SELFTEST_EVENTS, snr=_SELFTEST_SNR, gap=_SELFTEST_GAP_S)
    pipeline = site_pipeline(stage.site, models, backend, _SELFTEST_PASSES)
    cpu_pipeline = site_pipeline(stage.site, models, "cpu", _SELFTEST_PASSES)
    tested = time_run(pipeline, stage.frames())
    cpu = time_run(cpu_pipeline, stage.frames())

    name = pipeline.pickers.backend
    with_truth = Comparison(stage.truth, tested.events)
    with_cpu = Comparison(cpu.events, tested.events)
    differences_s = np.concatenate([with_cpu.pick_errors_s(phase)[:, 0] for phase in "PS"])
    is_within_a_sample = np.abs(differences_s) * stage.rate_hz <= 1
    do_picks_agree = len(differences_s) > 0 and is_within_a_sample.mean() >= _LEAST_AGREEING_PICKS
    has_found_all = len(with_truth.pairs) == len(stage.truth)
    checks = {
        f"back end {name} gives the bundle's known outputs, with no fallback": not pipeline.pickers.fallbacks,
        f"it finds {len(tested.events)} events, of {len(stage.truth)} simulated": has_found_all,
        "they are the events that the CPU finds": len(with_cpu.pairs) == len(cpu.events) == len(tested.events),
        f"{_LEAST_AGREEING_PICKS:.0%} of its picks are within one sample of the CPU's": do_picks_agree,
    }
    for text, has_passed in checks.items():
        say(f"{'ok    ' if has_passed else 'FAILED'} {text}")
    say(f"speed: {tested.times_real_time:.1f} times real time on {name}, {cpu.times_real_time:.1f} on the CPU")
    if not compiled():
        say("the inner loops run in numpy, which is slower; install a C compiler, such as gcc")
    if not all(checks.values()):
        raise typer.Exit(1)
