"""For each locator: its network, its labels, its loss and how it is evaluated."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from edge.processing.location.neural.locators import network_input
from edge.processing.location.neural.mlreal import short_power
from edge.processing.location.neural.outputs import Space, gaussians
from edge.processing.location.neural.view import View
from export.locators import sizes
from export.locators.scenes import SLOTS, Scene
from export.networks.detr import Detr, hungarian_loss
from export.networks.melnet import MelNet, squared_error
from export.networks.qnet import QNet, dice, sigmoid_cross_entropy
from export.training.machine import training_device

NETWORKS: dict[str, type[nn.Module]] = {"qnet": QNet, "melnet": MelNet, "detr": Detr}
_LOSSES = {"qnet": sigmoid_cross_entropy, "melnet": squared_error, "detr": hungarian_loss}
# The chances of 0 to 3 events in a window. To QNet all but the first are noise.
_COUNTS = {"qnet": (0.02, 0.86, 0.12, 0), "melnet": (0.02, 0.8, 0.15, 0.03), "detr": (0.04, 0.7, 0.18, 0.08)}
_CELLS_AT_ONCE = 2**17  # of the inputs that go through a network together when it is evaluated


class Task:
    """`field_power` (windows, frequencies) turns on both sides of MLReal; see `mlreal.short_power`."""

    def __init__(self, name: str, view: View, field_power: np.ndarray | None = None) -> None:
        self.name = name
        self.view = view
        self.space = Space(view, name)
        self._field_power = field_power
        self.synthetic_power: np.ndarray | None = None
        self.settings = sizes.settings(name, view, self.space.is_radial)

    def meet(self, synthetic: Scene) -> None:
        """Take the synthetics' mean spectrum, which field windows are then given."""
        if self.name == "detr" and self._field_power is not None:
            self.synthetic_power = short_power(synthetic.motion).mean(axis=0)

    def counts(self, windows: int, rng: np.random.Generator) -> np.ndarray:
        """How many events each window should hold. The first has one."""
        return np.append(1, rng.choice(SLOTS + 1, windows - 1, p=_COUNTS[self.name]))

    def inputs(self, scene: Scene, rng: np.random.Generator, field: bool = False) -> Tensor:
        """What the network is given."""
        power = self.synthetic_power
        if power is not None and self._field_power is not None and not field:
            power = self._field_power[rng.integers(len(self._field_power), size=len(scene.motion))]
        return torch.from_numpy(network_input(self.name, self.view, scene.motion, power))

    def labels(self, scene: Scene) -> Tensor:
        """What it should give."""
        there = np.isfinite(scene.points_m[..., 0])
        positions = np.nan_to_num(self.space.scaled(scene.points_m), nan=-1)
        if self.name == "detr":
            return torch.from_numpy(np.dstack([there, positions]).astype(np.float32))
        shape = sizes.label_shape(self.name, self.view)
        sigma = sizes.label_sigma(self.name, self.view)
        if self.name == "qnet":
            return torch.from_numpy(gaussians(positions[:, 0], shape, sigma))
        flat = positions.reshape(-1, positions.shape[-1])
        in_map = [1, 2]  # north and east
        in_section = [0, 2]  # depth and east
        planes = [flat] if self.space.is_radial else [flat[:, in_map], flat[:, in_section]]
        bells = np.stack([gaussians(plane, shape, sigma) for plane in planes], axis=1)
        by_window = bells.reshape(len(there), SLOTS, *bells.shape[1:])
        return torch.from_numpy(by_window.max(axis=1))

    def loss(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        """The paper's, of a batch on the network's device."""
        logits = network(inputs.to(memory_format=torch.channels_last))
        return _LOSSES[self.name](logits, labels)

    def merit(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> float:
        """What weights are selected by: Dice, or for the transformer minus its loss."""
        logits = torch.stack(list(_logits(network, inputs)))
        return -float(hungarian_loss(logits, labels)) if self.name == "detr" else dice(logits, labels)

    def offsets_m(self, network: nn.Module, inputs: Tensor, scene: Scene) -> np.ndarray:
        """Found minus true (windows, 3) for each window's first event. Around one well, MEL-Net's are in its plane."""
        offsets = []
        for logits, true_m in zip(_logits(network, inputs), scene.points_m[:, 0], strict=True):
            positions, _ = self.space.read(logits.sigmoid().numpy())
            apart = np.vstack([self.space.points_m(position) for position in positions]) - true_m
            offsets.append(apart[np.linalg.norm(apart, axis=1).argmin()])
        return np.array(offsets)


def _logits(network: nn.Module, inputs: Tensor) -> Iterator[Tensor]:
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
