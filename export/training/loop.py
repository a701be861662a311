"""The training loop: a budget of minutes, checkpoints and resume."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn

CHECKPOINT_EVERY_S = 60.0
Loss = Callable[[np.random.Generator], torch.Tensor]


@dataclass
class Progress:
    """How far a training has come."""

    steps: int = 0
    seconds: float = 0.0
    loss: float = 0.0  # running mean


class _Optimiser:
    """Muon for weight matrices and AdamW for the rest."""

    def __init__(self, network: nn.Module) -> None:
        weights = list(network.parameters())
        self._matrices = [p for p in weights if p.ndim >= 2 and min(len(p), p[0].numel()) >= 16]
        # Muon takes only matrices, so it is handed flat views of the convolution kernels.
        self._flat = [p.detach().view(len(p), -1) for p in self._matrices]
        others = [p for p in weights if not any(p is m for m in self._matrices)]
        self.parts = (
            torch.optim.Muon(self._flat, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(others, weight_decay=0.003, betas=(0.9, 0.99)),
        )

    def step(self, rate: float) -> None:
        for flat, matrix in zip(self._flat, self._matrices, strict=True):
            flat.grad = None if matrix.grad is None else matrix.grad.reshape(flat.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = rate
            part.step()


def _fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported()
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def fit(
    network: nn.Module,
    loss_of: Loss,
    minutes: float,
    checkpoint: Path,
    seed: int,
    rate: float = 3e-3,
    report: Callable[[Progress], None] = lambda _: None,
) -> Progress:
    """Train until `minutes` are spent in all, going on from `checkpoint` if it exists."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    torch.set_flush_denormal(True)
    network.to(device).train()
    optimiser, progress = _Optimiser(network), Progress()
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location=device, weights_only=True)
        network.load_state_dict(state["network"])
        for part, saved in zip(optimiser.parts, state["optimiser"], strict=True):
            part.load_state_dict(saved)
        progress = Progress(**state["progress"])
    rng = np.random.default_rng([seed, progress.steps])
    torch.manual_seed(int(rng.integers(2**31)))

    def save() -> None:
        parts = [part.state_dict() for part in optimiser.parts]
        partial = checkpoint.with_suffix(".part")
        torch.save({"network": network.state_dict(), "optimiser": parts, "progress": asdict(progress)}, partial)
        partial.replace(checkpoint)

    began, saved_at, half = time.monotonic() - progress.seconds, progress.seconds, _fast_bfloat16(device)
    while (done := progress.seconds / (60 * minutes)) < 1:
        network.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=half):
            loss = loss_of(rng)
        loss.backward()
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimiser.step(rate * min((progress.steps + 1) / 60, 1.0, (1 - done) / 0.7 + 0.01))
            progress.steps += 1
            progress.loss += (loss.item() - progress.loss) / min(progress.steps, 200)
        progress.seconds = time.monotonic() - began
        report(progress)
        if progress.seconds - saved_at > CHECKPOINT_EVERY_S:
            save()
            saved_at = progress.seconds
    save()
    torch.set_flush_denormal(False)
    network.cpu().eval()
    return progress
