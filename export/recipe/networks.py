"""The recipe's networks. Four processes train side by side, since one small network leaves most of a GPU idle."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from edge.inference.bundle import MEMBERS, SCANNER, Bundle
from export.bundling.writer import Trained, write_bundle
from export.training.budget import Budget
from export.training.distil import Imitation, inherit
from export.training.labelled import Example, training_windows
from export.training.loop import saved_progress, saved_weights
from export.training.machine import cores, worker_pool
from export.training.pickers import BatchLoss, build, fit_picker, fresh_settings, member_seed, stored_picker
from export.training.request import Request
from export.training.tasks import batch_loss

log = logging.getLogger("fracbox")
_TEACHER = "teacher"
_TEACHER_SETTINGS = {"layers": 3}  # with whole spectra
_TEACHER_SHARE = 2 / 3  # of the scanner's budget; the distillation gets the rest
_REPORT_EVERY = 0.1  # of a network's budget


@dataclass(frozen=True)
class Run:
    """The training of one network."""

    name: str  # in the bundle
    settings: dict[str, Any]
    budget: Budget
    seed: int
    checkpoint: Path
    teacher: "Run | None" = None  # whose answers it learns, in place of the labels

    @property
    def with_teacher(self) -> "list[Run]":
        """In the order of their training."""
        return [self.teacher, self] if self.teacher else [self]

    def is_finished(self) -> bool:
        """Whether its budget is spent."""
        return saved_progress(self.checkpoint).spent(self.budget) >= 1

    def network(self) -> nn.Module:
        """With the weights of its checkpoint."""
        network = build(self.name, self.settings)
        network.load_state_dict(saved_weights(self.checkpoint))
        return network


def plan_runs(request: Request, folder: Path) -> list[Run]:
    """One for each network of the bundle, with its checkpoint in `folder`. Only a small scanner has a teacher."""

    def run(name: str, budget: Budget, teacher: Run | None = None) -> Run:
        settings = fresh_settings(name, bool(request.published))
        return Run(name, settings, budget, member_seed(request.seed, name), folder / f"{name}.pt", teacher)

    members = [run(name, request.budget) for name in MEMBERS]
    if request.published:
        return [run(SCANNER, request.budget), *members]
    seed = request.seed + len(MEMBERS)  # which no other run has
    teacher = Run(SCANNER, _TEACHER_SETTINGS, request.budget.part(_TEACHER_SHARE), seed, folder / f"{_TEACHER}.pt")
    return [run(SCANNER, request.budget.part(1 - _TEACHER_SHARE), teacher), *members]


def _starting_point(run: Run, base: Bundle | None) -> tuple[nn.Module, BatchLoss]:
    """Random weights, but for those of the teacher that fit, and over them those of `base` that fit."""
    torch.manual_seed(run.seed)
    network = build(run.name, run.settings)
    teacher = run.teacher.network() if run.teacher else None
    if teacher:
        inherit(network, teacher)
    if base:
        inherit(network, stored_picker(base, run.name).network)
    return network, Imitation(teacher) if teacher else batch_loss


def _reporter() -> Callable[[float, str], None]:
    told = 0.0

    def report(share: float, remark: str) -> None:
        nonlocal told
        if told + _REPORT_EVERY <= share < 1:
            told = share
            log.info("%.0f%% of %s", 100 * share, remark)

    return report


def train_network(last: Run, base: Bundle | None, examples: Sequence[Example], deadline: float) -> None:
    """Its teacher and then itself, until both are finished or the `deadline` by `time.monotonic` has passed."""
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)
    windows, held_out = training_windows(examples, None)
    for run in last.with_teacher:
        if not run.is_finished():
            network, loss_of = _starting_point(run, base)
            progress = fit_picker(
                network,
                loss_of,
                windows,
                held_out,
                run.budget,
                run.checkpoint,
                run.seed,
                _reporter(),
                deadline=deadline,
            )
            if progress.spent(run.budget) < 1:
                return


def train_networks(runs: Sequence[Run], base: Bundle | None, examples: Sequence[Example], deadline: float) -> None:
    """`train_network` for each run, in a process that has its share of the cores."""
    with worker_pool(len(runs), max(cores() // len(runs), 1)) as pool:
        for future in [pool.submit(train_network, run, base, examples, deadline) for run in runs]:
            future.result()


def export_networks(request: Request, runs: Sequence[Run], folder: Path) -> Bundle:
    """A bundle of the finished runs, with no classifier and no error model."""
    trained = {}
    for run in runs:
        earlier = request.base.network(run.name).training if request.base else []
        records = [
            request.record(its.checkpoint.stem, its.seed, saved_progress(its.checkpoint)) for its in run.with_teacher
        ]
        trained[run.name] = Trained(run.network(), run.settings, [*earlier, *records])
    return write_bundle(folder, trained, None)
