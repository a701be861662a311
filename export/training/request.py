"""What to train, and the record that a run leaves."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from edge.inference.bundle import Bundle
from export.training.budget import Budget
from export.training.loop import Progress
from firmware_bridge.errors import StateError


@dataclass(frozen=True)
class Request:
    """One run of `train` or `finetune`."""

    network: str
    folder: Path
    budget: Budget
    seed: int
    base: Bundle | None  # gives the other networks
    fresh: bool  # start from random weights, not those of `base`
    command: str  # for the training record
    gentle: bool = False  # fine-tune: every member goes on from its own weights, at a low rate
    credit: str | None = None  # whose the labelled data is
    published: bool | None = None  # whether it has its paper's size; None for the size that `base` has
    distil: bool = False  # a new SeisFormer learns the answers of that in `base`, in place of the labels

    def record(self, name: str, seed: int, progress: Progress) -> dict[str, Any]:
        """An entry of a network's `training` in the manifest."""
        spent = {"steps": progress.steps, "minutes": round(progress.seconds / 60, 1), "loss": round(progress.loss, 5)}
        spent["core_minutes"] = round(progress.core_seconds / 60, 1)
        spent["waiting_share"] = round(progress.waiting_share, 2)
        if progress.skipped:
            spent["skipped_steps"] = progress.skipped
        if progress.held_out_loss is not None:
            spent["held_out_loss"] = round(progress.held_out_loss, 5)
        record = {"command": self.command, "network": name, "seed": seed, **spent, "torch": torch.__version__}
        record |= {"device": progress.device, "workers": progress.workers}
        return record | ({"credit": self.credit} if self.credit else {})


def claim_checkpoints(request: Request) -> Path:
    """Their folder. Raises StateError if another request left them, since going on would ignore this one."""
    folder = request.folder / "checkpoints"
    path = folder / f"{request.network}.json"
    wanted: dict[str, Any] = {"seed": request.seed, "fresh": request.fresh}
    if request.published is not None:
        wanted["size"] = "published" if request.published else "small"
    if request.distil:
        wanted["distil"] = True
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if path.exists() and (found := json.loads(path.read_text())) != wanted:
            raise StateError(
                f"{folder}: these checkpoints are of a run with {found}; repeat it, or choose another --out"
            )
        path.write_text(json.dumps(wanted))
    except OSError as error:
        raise StateError(f"{folder}: {error.strerror}; choose an --out that can be written") from error
    return folder
