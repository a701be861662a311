"""For each network: how to make a batch, and what its loss is."""

import numpy as np
import torch
from torch import Tensor, nn

from edge.inference.pickers import GATHER_LENGTHS
from export.networks.mdnet import MDNet, weighted_cross_entropy
from export.networks.seisformer import SeisFormer, routed_cross_entropy
from export.training.windows import Windows

Batch = tuple[Tensor, Tensor]


def draw_batch(network: nn.Module, windows: Windows, rng: np.random.Generator) -> Batch:
    """Inputs and labels for one step."""
    if isinstance(network, MDNet):
        length = int(rng.choice(GATHER_LENGTHS, p=[0.6, 0.4]))
        drawn = [windows.draw(length, True, rng) for _ in range(16 if length == GATHER_LENGTHS[-1] else 24)]
        receivers = int(rng.choice([12, 6, 3], p=[0.88, 0.08, 0.04]))
        inputs, labels = (
            torch.from_numpy(np.stack(part)[:, :receivers]).transpose(1, 2) for part in zip(*drawn, strict=True)
        )
        return inputs.contiguous(memory_format=torch.channels_last), labels
    assert isinstance(network, SeisFormer)
    drawn = [windows.draw(network.length, False, rng) for _ in range(12)]
    inputs, labels = (torch.from_numpy(np.concatenate([a[::2] for a in part])) for part in zip(*drawn, strict=True))
    return inputs, labels


def batch_loss(network: nn.Module, batch: Batch) -> Tensor:
    """The paper's loss on a batch."""
    device = next(network.parameters()).device
    inputs, labels = (part.to(device) for part in batch)
    if isinstance(network, MDNet):
        return weighted_cross_entropy(network(inputs, network.draw_masks(len(inputs)).to(device)), labels)
    logits, routes = network(inputs)
    return routed_cross_entropy(logits, routes, labels)
