"""The training loop: a budget, checkpoints, resume, and the choice of the best weights."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import deepcopy
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from export.training.budget import Budget
from export.training.loader import Batch, Draw, batches, data_workers
from export.training.machine import cores, device_name, fast_bfloat16, training_device
from export.training.optimiser import Optimiser

log = logging.getLogger("fracbox")
CHECKPOINT_EVERY_S = 60.0
_TRIALS = 12  # on held-out data, evenly spread over a run
_WARM_UP_STEPS = 60  # in which the learning rate rises
_COOLING_SHARE = 0.7  # of the run, in which it falls again
_LAST_RATE = 0.01  # the fraction of it that is left at the end
_LOSS_MEMORY = 200  # steps
Loss = Callable[[Batch], torch.Tensor]


@dataclass
class Progress:
    """How far a training has come."""

    steps: int = 0
    seconds: float = 0.0
    loss: float = 0.0  # running mean
    core_seconds: float = 0.0  # with those of the data workers
    held_out_loss: float | None = None  # of the best weights so far
    skipped: int = 0  # steps that changed nothing, since their gradients were not finite
    waiting_seconds: float = 0.0  # in which the device had no batch
    device: str = "cpu"  # of the latest steps
    workers: int = 0  # that made their batches

    def spent(self, budget: Budget) -> float:
        """The share of `budget` that is used."""
        return budget.spent(self.steps, self.seconds)

    @property
    def waiting_share(self) -> float:
        """Of the time, in which the device waited for data."""
        return self.waiting_seconds / self.seconds if self.seconds else 0.0

    def __str__(self) -> str:
        waiting = f"{self.device} waits for data {self.waiting_share:.0%} of the time"
        return f"step {self.steps}, loss {self.loss:.4f}, {waiting}"


def _read(checkpoint: Path) -> dict[str, Any]:
    return torch.load(checkpoint, map_location="cpu", weights_only=True)


def _write(checkpoint: Path, state: dict[str, Any]) -> None:
    partial = checkpoint.with_suffix(".part")
    torch.save(state, partial)
    partial.replace(checkpoint)


def saved_progress(checkpoint: Path) -> Progress:
    """That of no steps if there is no checkpoint."""
    return Progress(**_read(checkpoint)["progress"]) if checkpoint.exists() else Progress()


def saved_weights(checkpoint: Path) -> dict[str, torch.Tensor]:
    """Those that did best on held-out data, or else the latest."""
    state = _read(checkpoint)
    return state.get("best") or state["network"]


def shrink(checkpoint: Path, budget: Budget) -> None:
    """Cut a checkpoint to a sixth: one set of weights, with the matrices in half precision, as a bundle has them.

    They are the best weights if `budget` is spent. If not, they are the latest, and the choice of the best starts anew.
    """
    state = _read(checkpoint)
    progress = saved_progress(checkpoint)
    is_finished = progress.spent(budget) >= 1
    weights = saved_weights(checkpoint) if is_finished else state["network"]
    weights = {name: its.half() if its.ndim >= 2 else its for name, its in weights.items()}
    if not is_finished:
        progress.held_out_loss = None
    best = {} if progress.held_out_loss is None else weights
    _write(checkpoint, {"network": weights, "best": best, "progress": asdict(progress)})


@contextmanager
def _on_device(network: nn.Module, device: torch.device, threads: int) -> Iterator[None]:
    usual_threads = torch.get_num_threads()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    network.to(device).train()
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(usual_threads)
    network.cpu().eval()


class _Trainer:
    """A network on its device, with all that a checkpoint holds."""

    def __init__(self, network: nn.Module, device: torch.device, checkpoint: Path) -> None:
        self._network = network
        self._checkpoint = checkpoint
        self._autocast = torch.autocast(device.type, torch.bfloat16, enabled=fast_bfloat16(device))
        self._optimiser = Optimiser(network, fast_bfloat16(device))
        self._warm_up_from = 0
        self.progress = Progress()
        self.best: dict[str, torch.Tensor] = {}
        if checkpoint.exists():
            self._resume(_read(checkpoint))

    def _resume(self, state: dict[str, Any]) -> None:
        self._network.load_state_dict(state["network"])
        self.progress = Progress(**state["progress"])
        self.best = state.get("best", {})
        if "optimiser" in state:
            for part, saved in zip(self._optimiser.parts, state["optimiser"], strict=True):
                part.load_state_dict(saved)
        else:  # the checkpoint was shrunk, so the optimiser must gather its moments again
            self._warm_up_from = self.progress.steps

    def save(self) -> None:
        parts = [part.state_dict() for part in self._optimiser.parts]
        state = {"network": self._network.state_dict(), "optimiser": parts, "best": self.best}
        _write(self._checkpoint, state | {"progress": asdict(self.progress)})

    def step(self, loss_of: Loss, batch: Batch, rate: float, done: float) -> None:
        """One update, when the share `done` of the budget is spent. It returns once the device has finished it."""
        progress = self.progress
        progress.steps += 1
        self._network.zero_grad()
        with self._autocast:
            loss = loss_of(batch)
        loss.backward()
        if not nn.utils.clip_grad_norm_(self._network.parameters(), 1.0).isfinite():
            progress.skipped += 1
            return
        warming = (progress.steps - self._warm_up_from) / _WARM_UP_STEPS
        cooling = (1 - done) / _COOLING_SHARE + _LAST_RATE
        self._optimiser.step(rate * min(warming, 1.0, cooling))
        progress.loss += (loss.item() - progress.loss) / min(progress.steps - progress.skipped, _LOSS_MEMORY)

    def try_out(self, held_out: Callable[[], float]) -> None:
        """Keep the present weights if they are the best so far."""
        self._network.eval()
        with torch.no_grad(), self._autocast:
            loss = held_out()
        self._network.train()
        if self.progress.held_out_loss is None or loss < self.progress.held_out_loss:
            self.progress.held_out_loss = loss
            self.best = deepcopy(self._network.state_dict())


def fit(
    network: nn.Module,
    draw: Draw,
    loss_of: Loss,
    budget: Budget,
    checkpoint: Path,
    seed: int,
    rate: float = 3e-3,
    report: Callable[[Progress], None] = lambda _: None,
    held_out: Callable[[], float] | None = None,
    deadline: float = math.inf,
) -> Progress:
    """Train until the `budget` is spent, going on from `checkpoint` if it exists.

    Args:
        network: is trained in place, and left on the CPU.
        draw: makes a batch, in a worker process if there are cores for any.
        loss_of: a batch, which is on the network's device.
        budget: for all runs from this checkpoint together.
        checkpoint: is written every minute and at the end.
        seed: of the batches and of dropout.
        rate: the highest learning rate.
        report: is called after every step.
        held_out: gives the loss on data that is not trained on; the weights that do best there are kept.
        deadline: by `time.monotonic`; the first step to end after it is the last of this run.
    """
    device = training_device()
    workers = data_workers(device)
    trials = min(_TRIALS, math.ceil(budget.minutes))
    with _on_device(network, device, threads=cores() - workers):
        trainer = _Trainer(network, device, checkpoint)
        progress = trainer.progress
        torch.manual_seed(int(np.random.default_rng([seed, progress.steps]).integers(2**31)))
        began = time.monotonic() - progress.seconds
        core_began = time.process_time() - progress.core_seconds
        workers_spent_s = 0.0
        saved_at = progress.seconds
        with closing(batches(draw, (seed, progress.steps), workers, device)) as loader:
            while (done := progress.spent(budget)) < 1:
                asked_at = time.monotonic()
                (inputs, labels), worker_seconds = next(loader)
                progress.waiting_seconds += time.monotonic() - asked_at
                workers_spent_s += worker_seconds

                trainer.step(loss_of, (inputs.to(device), labels.to(device)), rate, done)
                progress.seconds = time.monotonic() - began
                progress.core_seconds = time.process_time() - core_began + workers_spent_s
                progress.device = device_name(device)
                progress.workers = workers
                if held_out and int(trials * progress.spent(budget)) > int(trials * done):
                    trainer.try_out(held_out)
                report(progress)
                if time.monotonic() > deadline:
                    break
                if progress.seconds - saved_at > CHECKPOINT_EVERY_S:
                    trainer.save()
                    saved_at = progress.seconds
        trainer.save()
    if trainer.best:
        network.load_state_dict(trainer.best)
    log.info("%s: %s", checkpoint.stem, progress)
    return progress
