"""QNet (Vinard et al. 2022): an encoder and decoder from a gather to a 3-D Gaussian."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

# Figure 1: 1024 samples by 96 receivers to a volume of 128 by 96 by 64.
PUBLISHED: dict[str, Any] = {"inputs": 1, "time_steps": 3, "levels": 4, "narrow": 32, "wide": 64, "depths": 64}
_EMPTY_LOGIT = -4.0  # where the output starts, since nearly all of a label is empty
_LOSS_SCALE = 100  # about the cells in a small network's Gaussian
_DICE_LEVEL = 0.1  # a cell above it belongs to the source


def _layer(inputs: int, outputs: int, stride: int | tuple[int, int] = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())


def _up(inputs: int, outputs: int) -> nn.Module:
    spread = nn.ConvTranspose2d(inputs, outputs, 3, 2, 1, output_padding=1, bias=False)
    return nn.Sequential(spread, nn.BatchNorm2d(outputs), nn.ReLU())


class QNet(nn.Module):
    """From (inputs, receivers, samples) to logits (depths, receivers, samples / 2**time_steps): depth, north, east.

    Args:
        inputs: the channels of a gather.
        time_steps: how often time alone is halved at first.
        levels: how often both axes are then halved, and doubled again.
        narrow: the channels while time is halved.
        wide: the channels after that.
        depths: the cells of the volume in depth, which are the output's channels.
    """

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
        # The finest level has no skip: there an index in the gather says nothing of the same index in the volume.
        self.merge = nn.ModuleList(_layer(wide * (2 if level else 1), wide) for level in reversed(range(levels)))
        self.head = nn.Conv2d(wide, depths, 3, padding=1)
        nn.init.constant_(self.head.bias, _EMPTY_LOGIT)  # type: ignore[arg-type]

    def forward(self, gather: Tensor) -> Tensor:
        """Logits of the Gaussian."""
        maps = self.stem(gather)
        skips = []
        for down in self.down:
            maps = down(maps)
            skips.append(maps)
        skips.pop()
        for up, merge in zip(self.up, self.merge, strict=True):
            maps = up(maps)
            if skips:
                maps = torch.cat([maps, skips.pop()], dim=1)
            maps = merge(maps)
        return self.head(maps)


def sigmoid_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """Summed over the volume, so that its gradient does not shrink as the volume grows."""
    total = functional.binary_cross_entropy_with_logits(logits.float(), labels, reduction="sum")
    return total / (_LOSS_SCALE * len(labels))


def dice(logits: Tensor, labels: Tensor) -> float:
    """Equation 2: twice the overlap of the found and the true source, over the sum of their sizes."""
    found = logits.sigmoid() > _DICE_LEVEL
    true = labels > _DICE_LEVEL
    overlap = (found & true).sum()
    sizes = found.sum() + true.sum()
    return float(2 * overlap / sizes.clamp(min=1))
