"""MEL-Net: a U-Net with attention gates and ASPP, from a gather to 2-D Gaussians."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

RATES = (6, 12, 18)
PUBLISHED = {"inputs": 1, "levels": 6, "width": 32, "widest": 1024, "stride": (1, 1)}
# The paper's algorithms I, II and III.
ABLATIONS = {
    "U-Net": {"shallow": 0, "attention": False, "aspp": False},
    "no shallow skips": {"attention": False, "aspp": False},
    "and attention": {"aspp": False},
}


def _layer(inputs: int, outputs: int, kernel: int = 3, rate: int = 1) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, kernel, padding=rate * (kernel // 2), dilation=rate, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class _Gate(nn.Module):
    """Equation 1."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Conv2d(width, width // 2, 1), nn.Conv2d(width, width // 2, 1, bias=False)
        self.weigh = nn.Conv2d(width // 2, 1, 1)

    def forward(self, skip: Tensor, x: Tensor) -> Tensor:
        return skip * self.weigh(functional.relu(self.encoder(skip) + self.decoder(x))).sigmoid()


class _Pyramid(nn.Module):
    """Atrous spatial pyramid pooling."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.branches = nn.ModuleList([_layer(inputs, inputs, 1), *(_layer(inputs, inputs, 3, r) for r in RATES)])
        self.whole, self.fuse = nn.Conv2d(inputs, inputs, 1), _layer(5 * inputs, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        whole = functional.relu(self.whole(x.mean(dim=(2, 3), keepdim=True))) + 0 * x
        return self.fuse(torch.cat([*(branch(x) for branch in self.branches), whole], dim=1))


class _Up(nn.Module):
    def __init__(self, inputs: int, outputs: int, skip: bool, attention: bool) -> None:
        super().__init__()
        self.spread, self.skip = nn.ConvTranspose2d(inputs, outputs, 2, 2), skip
        self.gate = _Gate(outputs) if skip and attention else None
        self.merge = _layer(outputs * (1 + skip), outputs)

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        x = self.spread(x)
        return self.merge(torch.cat([self.gate(skip, x) if self.gate else skip, x], dim=1) if self.skip else x)


class MelNet(nn.Module):
    """From (inputs, receivers, samples) to logits (planes, receivers, samples), both shrunk by `stride`.

    What is left after the stride must halve `levels - 1` times.
    """

    def __init__(
        self,
        inputs: int = 6,
        planes: int = 1,
        levels: int = 5,
        width: int = 16,
        widest: int = 64,
        stride: tuple[int, int] = (1, 2),
        shallow: int = 2,
        attention: bool = True,
        aspp: bool = True,
    ) -> None:
        super().__init__()
        widths = [min(width * 2**level, widest) for level in range(levels)]
        kernel, padding = [step + 2 * max(step // 2, 1) for step in stride], [max(step // 2, 1) for step in stride]
        first = nn.Conv2d(inputs, width, tuple(kernel), tuple(stride), tuple(padding), bias=False)  # type: ignore[arg-type]
        self.down = nn.ModuleList([nn.Sequential(first, nn.BatchNorm2d(width), nn.ReLU(), _layer(width, width))])
        for a, b in pairwise(widths[:-1]):
            self.down.append(nn.Sequential(_layer(a, b), _layer(b, b)))
        a, b = widths[-2:]
        self.bridge = nn.Sequential(_layer(a, b), _Pyramid(b, b) if aspp else _layer(b, b))
        self.up = nn.ModuleList(
            _Up(widths[level + 1], widths[level], level >= shallow, attention) for level in reversed(range(levels - 1))
        )
        self.head = nn.Conv2d(width, planes, 3, padding=1)
        nn.init.constant_(self.head.bias, -3.0)  # type: ignore[arg-type]

    def forward(self, gather: Tensor) -> Tensor:
        """Logits of the Gaussians."""
        x, skips = gather, []
        for down in self.down:
            skips.append(down(x))
            x = functional.max_pool2d(skips[-1], 2)
        x = self.bridge(x)
        for up in self.up:
            x = up(x, skips.pop())
        return self.head(x)


def squared_error(logits: Tensor, labels: Tensor) -> Tensor:
    """Equation 4, summed over the plane."""
    return (logits.float().sigmoid() - labels).square().sum() / len(labels)
