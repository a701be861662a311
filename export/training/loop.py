"""The training loop: a budget, checkpoints, resume, and the choice of the best weights."""

import math
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn

from export.training.budget import Budget
from export.training.optimiser import Optimiser

CHECKPOINT_EVERY_S = 60.0
_TRIALS = 12  # on held-out data, evenly spread over a run
_WARM_UP_STEPS, _COOLING_SHARE, _LAST_RATE = 60, 0.7, 0.01  # the rate rises, holds, and falls to this share of itself
_LOSS_MEMORY = 200  # steps
Loss = Callable[[np.random.Generator], torch.Tensor]


@dataclass
class Progress:
    """How far a training has come."""

    steps: int = 0
    seconds: float = 0.0
    loss: float = 0.0  # running mean
    core_seconds: float = 0.0
    held_out_loss: float | None = None  # of the best weights so far

    def spent(self, budget: Budget) -> float:
        """The share of `budget` that is used."""
        return budget.spent(self.steps, self.seconds)


def _fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported()
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def fit(
    network: nn.Module,
    loss_of: Loss,
    budget: Budget,
    checkpoint: Path,
    seed: int,
    rate: float = 3e-3,
    report: Callable[[Progress], None] = lambda _: None,
    held_out: Callable[[], float] | None = None,
) -> Progress:
    """Train until the `budget` is spent, going on from `checkpoint` if it exists.

    Args:
        network: is trained in place, and left on the CPU.
        loss_of: draws a batch and gives its loss.
        budget: for all runs from this checkpoint together.
        checkpoint: is written every minute and at the end.
        seed: of the batches and of dropout.
        rate: the highest learning rate.
        report: hears of every step.
        held_out: gives the loss on data that is not trained on; the weights that do best there are kept.
    """
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    torch.set_flush_denormal(True)
    network.to(device).train()
    half = _fast_bfloat16(device)
    optimiser, progress = Optimiser(network, half), Progress()
    best: dict[str, torch.Tensor] = {}
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location=device, weights_only=True)
        network.load_state_dict(state["network"])
        for part, saved in zip(optimiser.parts, state["optimiser"], strict=True):
            part.load_state_dict(saved)
        progress = Progress(**state["progress"])
        best = state.get("best", {})
    rng = np.random.default_rng([seed, progress.steps])
    torch.manual_seed(int(rng.integers(2**31)))

    def save() -> None:
        parts = [part.state_dict() for part in optimiser.parts]
        partial = checkpoint.with_suffix(".part")
        state = {"network": network.state_dict(), "optimiser": parts, "progress": asdict(progress), "best": best}
        torch.save(state, partial)
        partial.replace(checkpoint)

    def try_out(loss_now: Callable[[], float]) -> None:
        network.eval()
        with torch.no_grad(), torch.autocast(device.type, torch.bfloat16, enabled=half):
            loss = loss_now()
        network.train()
        if progress.held_out_loss is None or loss < progress.held_out_loss:
            progress.held_out_loss = loss
            best.update(deepcopy(network.state_dict()))

    began, saved_at = time.monotonic() - progress.seconds, progress.seconds
    core_began, trials = time.process_time() - progress.core_seconds, min(_TRIALS, math.ceil(budget.minutes))
    while (done := progress.spent(budget)) < 1:
        network.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=half):
            loss = loss_of(rng)
        loss.backward()
        progress.steps += 1
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            warming = progress.steps / _WARM_UP_STEPS
            cooling = (1 - done) / _COOLING_SHARE + _LAST_RATE
            optimiser.step(rate * min(warming, 1.0, cooling))
            progress.loss += (loss.item() - progress.loss) / min(progress.steps, _LOSS_MEMORY)
        progress.seconds = time.monotonic() - began
        progress.core_seconds = time.process_time() - core_began
        if held_out and int(trials * progress.spent(budget)) > int(trials * done):
            try_out(held_out)
        report(progress)
        if progress.seconds - saved_at > CHECKPOINT_EVERY_S:
            save()
            saved_at = progress.seconds
    save()
    torch.set_flush_denormal(False)
    if best:
        network.load_state_dict(best)
    network.cpu().eval()
    return progress
