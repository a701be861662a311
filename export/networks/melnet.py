"""MEL-Net (Zhang et al. 2024): a U-Net with attention gates and ASPP, from a gather to 2-D Gaussians."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

RATES = (6, 12, 18)  # the dilations of ASPP
_RATES_SIDE = 28  # cells; on a smaller map the widest of them would see mostly padding
_EMPTY_LOGIT = -3.0  # where the output starts, since nearly all of a label is empty
# The paper's layers and widths. It halves the map five times, which leaves ASPP 8 by 7 cells; three leave 32 by 28.
PUBLISHED: dict[str, Any] = {"inputs": 1, "levels": 6, "width": 32, "widest": 1024, "stride": (1, 1), "poolings": 3}
# The paper's algorithms I, II and III.
ABLATIONS: dict[str, dict[str, Any]] = {
    "U-Net": {"shallow": 0, "attention": False, "aspp": False},
    "no shallow skips": {"attention": False, "aspp": False},
    "and attention": {"aspp": False},
}


def rates_for(rows: int, columns: int) -> list[tuple[int, int]]:
    """The paper's dilations, shrunk along each axis until they fit a map of this size."""

    def fitted(rate: int, side: int) -> int:
        return max(round(rate * min(side / _RATES_SIDE, 1)), 1)

    return [(fitted(rate, rows), fitted(rate, columns)) for rate in RATES]


def _layer(inputs: int, outputs: int, kernel: int = 3, rate: Sequence[int] = (1, 1)) -> nn.Module:
    down, across = rate
    padding = (down * (kernel // 2), across * (kernel // 2))
    conv = nn.Conv2d(inputs, outputs, kernel, padding=padding, dilation=(down, across), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class _Gate(nn.Module):
    """Equation 1: the decoder says how much of each cell of a skip connection to let through."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder = nn.Conv2d(width, width // 2, 1)
        self.decoder = nn.Conv2d(width, width // 2, 1, bias=False)
        self.weigh = nn.Conv2d(width // 2, 1, 1)

    def forward(self, skip: Tensor, decoded: Tensor) -> Tensor:
        joint = functional.relu(self.encoder(skip) + self.decoder(decoded))
        return skip * self.weigh(joint).sigmoid()


class _Pyramid(nn.Module):
    """Atrous spatial pyramid pooling (figure 5; Chen et al. 2018)."""

    def __init__(self, inputs: int, outputs: int, rates: Sequence[Sequence[int]]) -> None:
        super().__init__()
        dilated = [_layer(inputs, inputs, 3, rate) for rate in rates]
        self.branches = nn.ModuleList([_layer(inputs, inputs, 1), *dilated])
        self.whole = nn.Conv2d(inputs, inputs, 1)
        self.fuse = _layer((len(self.branches) + 1) * inputs, outputs, 1)

    def forward(self, maps: Tensor) -> Tensor:
        mean = maps.mean(dim=(2, 3), keepdim=True)
        whole = functional.relu(self.whole(mean)) + 0 * maps  # the sum spreads it over the map
        branches = [branch(maps) for branch in self.branches]
        return self.fuse(torch.cat([*branches, whole], dim=1))


class _Up(nn.Module):
    """One level of the decoder, which enlarges the map by `factor`."""

    def __init__(self, inputs: int, outputs: int, factor: int, skip: bool, attention: bool) -> None:
        super().__init__()
        self.skip = skip
        self.spread = nn.ConvTranspose2d(inputs, outputs, factor, factor)
        self.gate = _Gate(outputs) if skip and attention else None
        self.merge = _layer(2 * outputs if skip else outputs, outputs)

    def forward(self, maps: Tensor, skip: Tensor) -> Tensor:
        maps = self.spread(maps)
        if not self.skip:
            return self.merge(maps)
        if self.gate:
            skip = self.gate(skip, maps)
        return self.merge(torch.cat([skip, maps], dim=1))


def _strided(inputs: int, outputs: int, stride: Sequence[int]) -> nn.Module:
    down, across = stride
    padding = (max(down // 2, 1), max(across // 2, 1))
    kernel = (down + 2 * padding[0], across + 2 * padding[1])
    return nn.Conv2d(inputs, outputs, kernel, (down, across), padding, bias=False)


class MelNet(nn.Module):
    """From (inputs, receivers, samples) to logits (planes, receivers, samples), both shrunk by `stride`.

    Args:
        inputs: the channels of a gather.
        planes: 1 for a section, 2 for a map as well.
        levels: of the U, with the bridge.
        width: the channels of the first level; each further level has twice as many.
        widest: the most channels that a level has.
        stride: of the first layer, across receivers and along time.
        poolings: how many of the levels halve the map; all but the bridge if absent.
        rates: the dilations (down, across) of ASPP; see `rates_for`. The paper's if absent.
        shallow: how many of the first levels have no skip connection.
        attention: whether skip connections are gated.
        aspp: whether the bridge has ASPP.
    """

    def __init__(
        self,
        inputs: int = 6,
        planes: int = 1,
        levels: int = 5,
        width: int = 16,
        widest: int = 64,
        stride: Sequence[int] = (1, 2),
        poolings: int | None = None,
        rates: Sequence[Sequence[int]] | None = None,
        shallow: int = 2,
        attention: bool = True,
        aspp: bool = True,
    ) -> None:
        super().__init__()
        self.poolings = levels - 1 if poolings is None else poolings
        widths = [min(width * 2**level, widest) for level in range(levels)]

        first = nn.Sequential(_strided(inputs, width, stride), nn.BatchNorm2d(width), nn.ReLU(), _layer(width, width))
        self.down = nn.ModuleList([first])
        for above, here in pairwise(widths[:-1]):
            self.down.append(nn.Sequential(_layer(above, here), _layer(here, here)))

        above, bottom = widths[-2:]
        rates = rates or [(rate, rate) for rate in RATES]
        if not aspp:
            self.bridge = nn.Sequential(_layer(above, bottom), _layer(bottom, bottom))
        elif above < bottom:  # ASPP itself widens the map
            self.bridge = nn.Sequential(_Pyramid(above, bottom, rates))
        else:
            pyramid = _Pyramid(bottom, bottom, rates)
            self.bridge = nn.Sequential(_layer(above, bottom), pyramid)

        self.up = nn.ModuleList()
        for level in reversed(range(levels - 1)):
            factor = 2 if level < self.poolings else 1
            self.up.append(_Up(widths[level + 1], widths[level], factor, level >= shallow, attention))
        self.head = nn.Conv2d(width, planes, 3, padding=1)
        nn.init.constant_(self.head.bias, _EMPTY_LOGIT)  # type: ignore[arg-type]

    def forward(self, gather: Tensor) -> Tensor:
        """Logits of the Gaussians."""
        maps = gather
        skips = []
        for level, down in enumerate(self.down):
            maps = down(maps)
            skips.append(maps)
            if level < self.poolings:
                maps = functional.max_pool2d(maps, 2)
        maps = self.bridge(maps)
        for up in self.up:
            maps = up(maps, skips.pop())
        return self.head(maps)


def squared_error(logits: Tensor, labels: Tensor) -> Tensor:
    """Equation 4, summed over the plane and averaged over the batch."""
    miss = logits.float().sigmoid() - labels
    return miss.square().sum() / len(labels)
