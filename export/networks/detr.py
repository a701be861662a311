"""The detection transformer (Yang, Birnie and Alkhalifah): a gather to a set of events."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn import functional

QUERIES = 5  # the most events in one window
CLASS_WEIGHT = 1.0  # in the loss, as in the paper
LOCATION_WEIGHT = 9.0  # likewise
_POSITION_SCALE = 0.5  # of the positional embedding at the start
_ROOT_FLOOR = 1e-6  # keeps the gradient of a root finite
# The paper keeps the original's sizes: ResNet-50, and six layers each of encoder and decoder.
PUBLISHED: dict[str, Any] = {
    "inputs": 1,
    "stride": (4, 4),
    "widths": (64, 256, 512, 1024, 2048),
    "blocks": (3, 4, 6, 3),
    "squeeze": 4,
    "model": 256,
    "hidden": 2048,
    "heads": 8,
    "encoders": 6,
    "decoders": 6,
}


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False), nn.BatchNorm2d(outputs))


class _Residual(nn.Module):
    """ResNet's basic block, or with a `squeeze` its bottleneck (He et al. 2016)."""

    def __init__(self, inputs: int, outputs: int, stride: int, squeeze: int) -> None:
        super().__init__()
        if squeeze == 1:
            layers = [_conv(inputs, outputs, 3, stride), nn.ReLU(), _conv(outputs, outputs, 3)]
        else:
            inner = outputs // squeeze
            layers = [_conv(inputs, inner, 1), nn.ReLU(), _conv(inner, inner, 3, stride), nn.ReLU()]
            layers.append(_conv(inner, outputs, 1))
        self.path = nn.Sequential(*layers)
        keeps_its_shape = inputs == outputs and stride == 1
        self.short = nn.Identity() if keeps_its_shape else _conv(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return functional.relu(self.path(x) + self.short(x))


class _Attention(nn.Module):
    def __init__(self, model: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.size = model // heads
        self.norm = nn.LayerNorm(model)
        self.query = nn.Linear(model, model)
        self.pair = nn.Linear(model, 2 * model)
        self.out = nn.Linear(model, model)

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        normed = self.norm(x)
        context = normed if memory is None else memory
        tokens = int(x.shape[1])
        context_tokens = int(context.shape[1])
        query = self.query(normed).reshape(-1, tokens, self.heads, self.size).transpose(1, 2)
        pair = self.pair(context).reshape(-1, context_tokens, 2 * self.heads, self.size).transpose(1, 2)
        key, value = pair.split(self.heads, dim=1)
        scores = (query * self.size**-0.5) @ key.transpose(2, 3)
        by_head = scores.softmax(dim=-1) @ value
        mixed = by_head.transpose(1, 2).reshape(-1, tokens, self.heads * self.size)
        return x + self.out(mixed)


class _Layer(nn.Module):
    def __init__(self, model: int, hidden: int, heads: int, decoder: bool) -> None:
        super().__init__()
        self.own = _Attention(model, heads)
        self.cross = _Attention(model, heads) if decoder else None
        self.feed = nn.Sequential(nn.LayerNorm(model), nn.Linear(model, hidden), nn.ReLU(), nn.Linear(hidden, model))

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        x = self.own(self.cross(x, memory) if self.cross else x)
        return x + self.feed(x)


class Detr(nn.Module):
    """From (inputs, *shape) to (queries, 1 + dimensions): each query's logits of an event, and of its coordinates.

    Args:
        shape: of a gather, in receivers and samples.
        inputs: the channels of a gather.
        dimensions: of a position.
        stride: of the backbone's first layer.
        widths: the channels of that layer, and of each stage of the backbone.
        blocks: the residual blocks of each stage.
        squeeze: by which a block narrows inside.
        model: the width of a token.
        hidden: that of the feed-forward parts.
        heads: of each attention.
        encoders: the layers of the encoder.
        decoders: and of the decoder.
    """

    def __init__(
        self,
        shape: tuple[int, int] = (16, 64),
        inputs: int = 6,
        dimensions: int = 3,
        stride: tuple[int, int] = (2, 2),
        widths: tuple[int, ...] = (32, 32, 64),
        blocks: tuple[int, ...] = (1, 1),
        squeeze: int = 1,
        model: int = 64,
        hidden: int = 192,
        heads: int = 4,
        encoders: int = 1,
        decoders: int = 2,
    ) -> None:
        super().__init__()
        kernel = tuple(2 * step + 1 for step in stride)
        padding = tuple(stride)
        first = nn.Conv2d(inputs, widths[0], kernel, tuple(stride), padding, bias=False)  # type: ignore[arg-type]
        layers: list[nn.Module] = [first, nn.BatchNorm2d(widths[0]), nn.ReLU()]
        for (before, width), count in zip(pairwise(widths), blocks, strict=True):
            only_widens = width == 4 * before  # as the first stage of ResNet-50 does
            layers.append(_Residual(before, width, 1 if only_widens else 2, squeeze))
            layers += [_Residual(width, width, 1, squeeze) for _ in range(count - 1)]
        self.backbone = nn.Sequential(*layers, nn.Conv2d(widths[-1], model, 1))
        with torch.no_grad():
            tokens = self.backbone.eval()(torch.zeros(1, inputs, *shape))[0, 0].numel()
        self.position = nn.Parameter(_POSITION_SCALE * torch.randn(1, tokens, model))
        self.queries = nn.Parameter(torch.randn(1, QUERIES, model))
        self.encoder = nn.Sequential(*(_Layer(model, hidden, heads, False) for _ in range(encoders)))
        self.decoder = nn.ModuleList(_Layer(model, hidden, heads, True) for _ in range(decoders))
        self.memory_norm = nn.LayerNorm(model)
        self.norm = nn.LayerNorm(model)
        self.exists = nn.Linear(model, 1)
        self.inner = nn.Sequential(nn.Linear(model, hidden), nn.ReLU())
        self.place = nn.Linear(hidden, dimensions)
        self.train()

    def forward(self, gather: Tensor) -> Tensor:
        """A sigmoid turns these into a probability, and coordinates from 0 to 1."""
        tokens = self.backbone(gather).permute(0, 2, 3, 1).reshape(-1, *self.position.shape[1:])
        memory = self.memory_norm(self.encoder(tokens + self.position))
        x = self.queries + 0 * memory[:, :1]  # the sum makes one set of queries for each window
        for layer in self.decoder:
            x = layer(x, memory)
        with torch.autocast(x.device.type, enabled=False):  # bfloat16 would round a position to metres
            x = self.norm(x.float())
            return torch.cat([self.exists(x), self.place(self.inner(x))], dim=-1)


def match(found: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Hungarian matching of equations 3 and 4: the window, query and event of each pair.

    Args:
        found: each query's probability and coordinates, of shape (windows, queries, 1 + dimensions).
        true: the events, as for `hungarian_loss`.
    """
    squared_error = np.square(found[:, :, None, 1:] - true[:, None, :, 1:]).mean(axis=-1)
    # Pairing a query with an event, in place of with none, changes its class cost from p to 1 - p.
    class_cost = 1 - 2 * found[:, :, None, 0]
    cost = LOCATION_WEIGHT * np.sqrt(squared_error) + CLASS_WEIGHT * class_cost
    counts = true[..., 0].sum(axis=1).astype(int)
    pairs = []
    for number, count in enumerate(counts.tolist()):
        queries, events = linear_sum_assignment(cost[number, :, :count])
        pairs += [(number, *pair) for pair in zip(queries, events, strict=True)]
    window, query, event = np.array(pairs, int).reshape(-1, 3).T
    return window, query, event


def hungarian_loss(logits: Tensor, true: Tensor) -> Tensor:
    """Equation 5, with the root of each squared error, which keeps its gradient as the error shrinks.

    Args:
        logits: the network's output (windows, queries, 1 + dimensions).
        true: of shape (windows, slots, 1 + dimensions), with a one in front of each event and the events first.
    """
    found = logits.sigmoid()
    detached = found.detach().nan_to_num().cpu().numpy()
    window, query, event = match(detached, true.cpu().numpy())
    exists = torch.zeros_like(logits[..., 0])
    exists[window, query] = 1
    class_loss = functional.binary_cross_entropy_with_logits(logits[..., 0], exists, reduction="sum")
    error = found[window, query, 1:] - true[window, event, 1:]
    location_loss = (error.square().mean(dim=-1) + _ROOT_FLOOR).sqrt().sum()
    return (CLASS_WEIGHT * class_loss + LOCATION_WEIGHT * location_loss) / len(true)
