"""QNet (Vinard and others): an encoder and decoder from a gather to a 3-D Gaussian."""

import torch
from torch import Tensor, nn
from torch.nn import functional

# Figure 1: 1024 samples by 96 receivers to a volume of 128 by 96 by 64.
PUBLISHED = {"inputs": 1, "time_steps": 3, "levels": 4, "narrow": 32, "wide": 64, "depths": 64}


def _layer(inputs: int, outputs: int, stride: int | tuple[int, int] = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())


def _up(inputs: int, outputs: int) -> nn.Module:
    spread = nn.ConvTranspose2d(inputs, outputs, 3, 2, 1, output_padding=1, bias=False)
    return nn.Sequential(spread, nn.BatchNorm2d(outputs), nn.ReLU())


class QNet(nn.Module):
    """From (inputs, receivers, samples) to logits (depths, receivers, samples / 2**time_steps): depth, north, east."""

    def __init__(
        self, inputs: int = 6, time_steps: int = 2, levels: int = 3, narrow: int = 16, wide: int = 32, depths: int = 12
    ) -> None:
        super().__init__()
        layers = [_layer(inputs, narrow)]
        for step in range(time_steps):
            width = wide if step == time_steps - 1 else narrow
            layers += [_layer(narrow, width, (1, 2)), _layer(width, width)]
        self.stem = nn.Sequential(*layers)
        self.down = nn.ModuleList(nn.Sequential(_layer(wide, wide, 2), _layer(wide, wide)) for _ in range(levels))
        self.up = nn.ModuleList(_up(wide, wide) for _ in range(levels))
        # The finest level has no skip: there a place in the gather says nothing of the same place in the volume.
        self.merge = nn.ModuleList(_layer(wide * (2 if level else 1), wide) for level in reversed(range(levels)))
        self.head = nn.Conv2d(wide, depths, 3, padding=1)
        nn.init.constant_(self.head.bias, -4.0)  # type: ignore[arg-type]

    def forward(self, gather: Tensor) -> Tensor:
        """Logits of the Gaussian."""
        x, skips = self.stem(gather), []
        for down in self.down:
            x = down(x)
            skips.append(x)
        skips.pop()
        for up, merge in zip(self.up, self.merge, strict=True):
            x = merge(torch.cat([up(x), skips.pop()], dim=1) if skips else up(x))
        return self.head(x)


def sigmoid_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """Scaled so that its gradient does not shrink as the volume grows."""
    return functional.binary_cross_entropy_with_logits(logits.float(), labels, reduction="sum") / (100 * len(labels))


def dice(logits: Tensor, labels: Tensor) -> float:
    """Equation 2, with both sides cut at 0.1."""
    found, true = logits.sigmoid() > 0.1, labels > 0.1
    return float(2 * (found & true).sum() / (found.sum() + true.sum()).clamp(min=1))
