"""Muon (Jordan et al. 2024) for weight matrices, and AdamW for the rest."""

import math

import torch
from torch import Tensor, nn

_SMALLEST_MATRIX = 16  # rows and columns; smaller ones go to AdamW
_MUON_DECAY = 0.02
_ADAM_DECAY = 0.003
_ADAM_BETAS = (0.9, 0.99)
_ADAM_RMS = 0.2  # of AdamW's usual update, to which Muon's is scaled (Liu et al. 2025)


def orthogonalised(matrix: Tensor, coefficients: tuple[float, float, float], steps: int, least_norm: float) -> Tensor:
    """With every singular value s brought near one, by so many steps of s <- a s + b s^3 + c s^5."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T, coefficients, steps, least_norm).T
    a, b, c = coefficients
    matrix = matrix / matrix.norm().clamp(min=least_norm)
    for _ in range(steps):
        square = matrix @ matrix.T
        matrix = a * matrix + (b * square + c * square @ square) @ matrix
    return matrix


class SingleMuon(torch.optim.Muon):
    """In single precision. PyTorch's works in bfloat16, which on a CPU without it takes a third of a training step."""

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """One update, with Nesterov's momentum."""
        (group,) = self.param_groups
        for matrix in (its for its in group["params"] if its.grad is not None):
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            mean.lerp_(matrix.grad, 1 - group["momentum"])
            ahead = matrix.grad.lerp(mean, group["momentum"])
            direction = orthogonalised(ahead, group["ns_coefficients"], group["ns_steps"], group["eps"])
            matrix *= 1 - group["lr"] * group["weight_decay"]
            matrix -= group["lr"] * _ADAM_RMS * math.sqrt(max(matrix.shape)) * direction


class Optimiser:
    """Of all a network's weights. `half` says whether its device is quick in bfloat16."""

    def __init__(self, network: nn.Module, half: bool) -> None:
        weights = list(network.parameters())
        self._matrices = [p for p in weights if p.ndim >= 2 and min(len(p), p[0].numel()) >= _SMALLEST_MATRIX]
        # Muon takes only matrices, so it is handed flat views of the convolution kernels.
        self._flat = [p.detach().view(len(p), -1) for p in self._matrices]
        others = [p for p in weights if not any(p is m for m in self._matrices)]
        muon = torch.optim.Muon if half else SingleMuon
        self.parts = (
            muon(self._flat, weight_decay=_MUON_DECAY, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(others, weight_decay=_ADAM_DECAY, betas=_ADAM_BETAS),
        )

    def step(self, rate: float) -> None:
        """One update from the gradients, at this learning rate."""
        for flat, matrix in zip(self._flat, self._matrices, strict=True):
            flat.grad = None if matrix.grad is None else matrix.grad.reshape(flat.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = rate
            part.step()
