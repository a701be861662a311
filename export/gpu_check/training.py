"""A few steps of training by the code that `fracbox train` and the recipe run, and a run of what they export."""

import time
from pathlib import Path

import numpy as np

from calibration.synthetics.sites import Plan, make_site
from edge.inference.backend import OnnxGraph
from edge.inference.bundle import SCANNER, Bundle, open_bundle
from export.gpu_check.half import known_output_error
from export.gpu_check.outcome import Figures, verified
from export.locators.train import train_locator
from export.recipe.networks import plan_runs, train_network
from export.training.budget import Steps
from export.training.loop import saved_progress, shrink
from export.training.pickers import PICKERS, train_picker
from export.training.request import Request
from export.training.windows import SyntheticWindows

_TOLERANCE = 0.002  # in probability; what the box allows onnxruntime on the CPU
_RECORDED = ("device", "workers", "steps", "loss", "waiting_share")


def _request(network: str, folder: Path, steps: int, base: Bundle | None = None, published: bool = False) -> Request:
    return Request(network, folder, Steps(steps), 0, base, base is None, "gpu-check", published=published)


def check_training(network: str, published: bool, steps: int, folder: Path) -> Figures:
    """From random weights. The graph is run by onnxruntime, and must give what PyTorch does."""
    request = _request(network, folder, steps, published=published)
    step_ends = list[float]()

    def report(_share: float, _remark: str) -> None:
        step_ends.append(time.monotonic())

    if network in PICKERS:
        bundle = train_picker(request, SyntheticWindows(), report, SyntheticWindows())
    else:
        bundle = train_locator(request, make_site(Plan()), report)
    entry = bundle.network(network)
    (record,) = entry.training
    error = known_output_error(OnnxGraph(bundle.folder / entry.graph, "cpu"), bundle, network)
    figures = {key: record[key] for key in _RECORDED}
    figures["median_step_ms"] = round(1e3 * float(np.median(np.diff(step_ends))), 1) if steps > 1 else None
    figures["export_error"] = round(error, 6)
    conditions = {
        "every gradient is finite": "skipped_steps" not in record,
        "onnxruntime gives what PyTorch does": error < _TOLERANCE,
    }
    return verified(figures, conditions)


def check_recipe(steps: int, folder: Path) -> Figures:
    """The recipe's scanner: a teacher that is stopped after one step and resumed, and then its distillation."""
    base = open_bundle()
    scanner = next(run for run in plan_runs(_request(SCANNER, folder, steps, base), folder) if run.teacher)
    assert scanner.teacher
    train_network(scanner, base, [], deadline=0)
    shrink(scanner.teacher.checkpoint, scanner.teacher.budget)
    train_network(scanner, base, [], deadline=np.inf)
    teacher, pupil = (saved_progress(run.checkpoint) for run in scanner.with_teacher)
    figures = {"device": pupil.device, "teacher_steps": teacher.steps, "pupil_steps": pupil.steps}
    conditions = {
        "both runs are finished": all(run.is_finished() for run in scanner.with_teacher),
        "every gradient is finite": teacher.skipped == pupil.skipped == 0,
    }
    return verified(figures, conditions)
