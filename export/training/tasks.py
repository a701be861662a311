"""For each network: how to make a batch, and what its loss is."""

import numpy as np
import torch
from torch import Tensor, nn

from export.networks.mdnet import MDNet, weighted_cross_entropy
from export.networks.seisformer import SeisFormer, routed_cross_entropy
from export.training.loader import Batch
from export.training.windows import Windows

# By the length of an MD-Net's gathers: how often it is drawn, and how many go into a batch.
_LENGTH_WEIGHTS = {200: 0.6, 400: 0.4, 1200: 0.5}
_GATHERS = {200: 24, 400: 16, 1200: 6}
_RECEIVER_CHANCES = {12: 0.88, 6: 0.08, 3: 0.04}  # a site may have only a few
_SCANNED_GATHERS = 12  # in a batch of SeisFormer, which takes every second receiver of each


def _gathers(network: MDNet, windows: Windows, rng: np.random.Generator) -> Batch:
    weights = np.array([_LENGTH_WEIGHTS[length] for length in network.lengths])
    length = int(rng.choice(network.lengths, p=weights / weights.sum()))
    drawn = [windows.draw(length, True, rng) for _ in range(_GATHERS[length])]
    receivers = int(rng.choice(list(_RECEIVER_CHANCES), p=list(_RECEIVER_CHANCES.values())))
    inputs = torch.from_numpy(np.stack([window[:receivers] for window, _ in drawn]))
    labels = torch.from_numpy(np.stack([label[:receivers] for _, label in drawn]))
    return inputs.transpose(1, 2).contiguous(memory_format=torch.channels_last), labels.transpose(1, 2)


def _single_receivers(network: SeisFormer, windows: Windows, rng: np.random.Generator) -> Batch:
    drawn = [windows.draw(network.length, False, rng) for _ in range(_SCANNED_GATHERS)]
    inputs = np.concatenate([window[::2] for window, _ in drawn])
    labels = np.concatenate([label[::2] for _, label in drawn])
    return torch.from_numpy(inputs), torch.from_numpy(labels)


def draw_batch(network: nn.Module, windows: Windows, rng: np.random.Generator) -> Batch:
    """Inputs and labels for one step."""
    if isinstance(network, MDNet):
        return _gathers(network, windows, rng)
    assert isinstance(network, SeisFormer)
    return _single_receivers(network, windows, rng)


def batch_loss(network: nn.Module, batch: Batch) -> Tensor:
    """The paper's loss on a batch, which is on the network's device."""
    inputs, labels = batch
    if isinstance(network, MDNet):
        return weighted_cross_entropy(network(inputs, network.draw_masks(len(inputs)).to(inputs.device)), labels)
    logits, routes = network(inputs)
    return routed_cross_entropy(logits, routes, labels)
