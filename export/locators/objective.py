"""For QNet, MEL-Net and the transformer: the network, its loss and what its weights are selected by."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from export.networks.detr import Detr, hungarian_loss
from export.networks.melnet import MelNet, squared_error
from export.networks.qnet import QNet, dice, sigmoid_cross_entropy
from export.training.machine import training_device

NETWORKS: dict[str, type[nn.Module]] = {"qnet": QNet, "melnet": MelNet, "detr": Detr}
_LOSSES = {"qnet": sigmoid_cross_entropy, "melnet": squared_error, "detr": hungarian_loss}
_CELLS_AT_ONCE = 2**17  # of the inputs that go through a network together when it is evaluated


class Objective:
    """What the training loop needs of a network, whatever its input is.

    Args:
        name: one of `NETWORKS`.
        settings: the arguments that build it.
        rate: its highest learning rate.
    """

    def __init__(self, name: str, settings: dict[str, Any], rate: float) -> None:
        self.name = name
        self.settings = settings
        self.rate = rate

    def loss(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        """The paper's, of a batch on the network's device."""
        logits = network(inputs.to(memory_format=torch.channels_last))
        return _LOSSES[self.name](logits, labels)

    def merit(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> float:
        """What weights are selected by: Dice, or for the transformer minus its loss."""
        logits = torch.stack(list(logits_of(network, inputs)))
        return -float(hungarian_loss(logits, labels)) if self.name == "detr" else dice(logits, labels)


def logits_of(network: nn.Module, inputs: Tensor) -> Iterator[Tensor]:
    """The network's output for each window, as the box would get it. It is left on the training device."""
    training = network.training
    device = training_device()
    network.to(device)
    rows, columns = inputs.shape[2:]
    for part in inputs.split(max(_CELLS_AT_ONCE // (rows * columns), 1)):
        with torch.no_grad():
            logits = network.eval()(part.to(device)).cpu()
        network.train(training)
        yield from logits
