"""MD-Net (Zhang, Yu and He 2025): a U-Net across time and receivers, with Monte Carlo dropout."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from edge.inference.pickers import GATHER_LENGTHS

PUBLISHED: dict[str, Any] = {"channels": [16, 32, 48, 64, 128], "lengths": [*GATHER_LENGTHS, 1200]}
POOLS = (5, 5, 2, 2, 2)  # by which each level shortens time
KERNEL = (2, 10)  # receivers, samples
# The last dropout layers only vary the height of the output, the more so the stronger the arrival.
# Left on after training, they would send the best events to review.
STEADY_LAYERS = 2
PHASE_WEIGHT = 6.7  # in the loss, as in the paper
NOISE_WEIGHT = 1.2  # likewise
_LOG_FLOOR = 1e-6


class _Down(nn.Module):
    def __init__(self, inputs: int, outputs: int, leans_ahead: bool) -> None:
        super().__init__()
        # An even kernel leans to one side; layers take turns, so that the whole stays centred.
        self.padding = (4, 5, 0, 1) if leans_ahead else (5, 4, 1, 0)
        self.conv = nn.Conv2d(inputs, outputs, KERNEL, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        padded = functional.pad(x, self.padding)
        return functional.relu(self.norm(self.conv(padded)))


class _Up(nn.Module):
    """A transposed convolution, written as its polyphase equal, which CPUs run much faster."""

    def __init__(self, inputs: int, outputs: int, factor: int, leans_ahead: bool) -> None:
        super().__init__()
        taps = KERNEL[1] // factor
        self.factor = factor
        self.outputs = outputs
        self.shift = 0 if taps % 2 else factor // 2
        self.padding = (taps // 2, taps // 2, int(not leans_ahead), int(leans_ahead))
        self.conv = nn.Conv2d(inputs, factor * outputs, (KERNEL[0], taps), bias=False)
        self.norm = nn.BatchNorm2d(factor * outputs)

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[3] * self.factor
        padded = functional.pad(x, self.padding)
        phases = functional.relu(self.norm(self.conv(padded))).permute(0, 2, 3, 1)
        passes, receivers = phases.shape[:2]
        interleaved = phases.reshape(passes, receivers, -1, self.outputs).permute(0, 3, 1, 2)
        return interleaved[..., self.shift : self.shift + length]


class MDNet(nn.Module):
    """Labels each sample of a gather of any number of receivers.

    Args:
        dropout: the share of the channels that a mask drops.
        channels: of the five levels.
        lengths: of the gathers that it learns from and that the box cuts for it, in multiples of 200 samples.
    """

    def __init__(
        self,
        dropout: float = 0.1,
        channels: Sequence[int] = (16, 32, 48, 64, 128),
        lengths: Sequence[int] = GATHER_LENGTHS,
    ) -> None:
        super().__init__()
        self.dropout = dropout
        self.channels = tuple(channels)
        self.lengths = tuple(lengths)
        inputs = (3, *channels[:-1])
        below = (*(2 * count for count in channels[1:]), channels[-1])  # with their skip connections
        self.down = nn.ModuleList(_Down(inputs[i], channels[i], i % 2 == 0) for i in range(5))
        self.up = nn.ModuleList(_Up(below[i], channels[i], POOLS[i], i % 2 == 1) for i in reversed(range(5)))
        self.head = nn.Conv2d(2 * channels[0], 3, (1, 5), padding=(0, 2))
        self.mask_sizes = [*channels, *(2 * c for c in reversed(channels))]

    def draw_masks(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Masks (count, channels of all ten dropout layers), scaled to a mean of one."""
        kept = torch.rand(count, sum(self.mask_sizes), generator=generator) >= self.dropout
        return kept.float() / (1 - self.dropout)

    def forward(self, gather: Tensor, masks: Tensor, steady: int = 0) -> Tensor:
        """Logits of P, S and noise (passes, 3, receivers, samples).

        Args:
            gather: of shape (passes or 1, 3, receivers, samples). One gather is broadcast at the first mask, so
                that the passes share the first and longest convolution.
            masks: from `draw_masks`, one for each pass.
            steady: how many of the last layers have no dropout. Their masks must be ones.
        """
        drops = iter(masks[:, :, None, None].split(self.mask_sizes, dim=1))
        x = gather
        skips = []
        for layer, pool in zip(self.down, POOLS, strict=True):
            skips.append(layer(x))
            x = functional.max_pool2d(skips[-1], (1, pool)) * next(drops).to(skips[-1].dtype)
        for remaining, layer in zip(range(len(self.up), 0, -1), self.up, strict=True):
            x = layer(x)
            skip = skips.pop()
            from_below, from_skip = next(drops).to(x.dtype).split(x.shape[1], dim=1)
            if remaining > steady:
                x = x * from_below
            if remaining > steady or not skips:  # its mask also makes the shared first skip one for each pass
                skip = skip * from_skip
            x = torch.cat([x, skip], dim=1)
        return self.head(x)


def weighted_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The paper's equation 9. `labels` holds P and S: (batch, 2, receivers, samples)."""
    probability = logits.float().softmax(dim=1).clamp(_LOG_FLOOR, 1 - _LOG_FLOOR)
    # The noise term is the phase term for "either phase".
    found = torch.cat([probability[:, :2], 1 - probability[:, 2:]], dim=1)
    true = torch.cat([labels, labels.sum(dim=1, keepdim=True)], dim=1)
    where_present = PHASE_WEIGHT * true * found.log()
    where_absent = NOISE_WEIGHT * (1 - true) * (1 - found).log()
    return -(where_present + where_absent).sum(dim=1).mean()
