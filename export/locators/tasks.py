"""For each locator: its network, its labels, its loss and how it is judged."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from edge.stages.location.networks.mlreal import short_power
from edge.stages.location.networks.outputs import Space, gaussians
from edge.stages.location.networks.panel import network_input
from edge.stages.location.networks.view import ROWS, SAMPLES, View
from export.locators.scenes import SLOTS, Scene
from export.networks.detr import Detr, hungarian_loss
from export.networks.melnet import MelNet, squared_error
from export.networks.qnet import QNet, dice, sigmoid_cross_entropy

NETWORKS: dict[str, type[nn.Module]] = {"qnet": QNet, "melnet": MelNet, "detr": Detr}
_LOSSES = {"qnet": sigmoid_cross_entropy, "melnet": squared_error, "detr": hungarian_loss}
# The chances of 0 to 3 events in a window. To QNet all but the first are noise.
_COUNTS = {"qnet": (0.02, 0.86, 0.12, 0), "melnet": (0.02, 0.8, 0.15, 0.03), "detr": (0.04, 0.7, 0.18, 0.08)}
_VOLUME, _PLANE = (12, ROWS, SAMPLES // 4), (ROWS, SAMPLES // 2)
_SIGMA = 1.2  # cells


class Task:
    """`field_power` (windows, frequencies) turns on both sides of MLReal; see `mlreal.short_power`."""

    def __init__(self, name: str, view: View, field_power: np.ndarray | None = None) -> None:
        self.name, self.view, self.space, self._field_power = name, view, Space(view, name), field_power
        self.synthetic_power: np.ndarray | None = None
        self.settings: dict[str, Any] = {"planes": 1 if self.space.radial else 2} if name == "melnet" else {}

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
        places = np.nan_to_num(self.space.scaled(scene.points_m), nan=-1)
        if self.name == "detr":
            return torch.from_numpy(np.dstack([there, places]).astype(np.float32))
        if self.name == "qnet":
            return torch.from_numpy(gaussians(places[:, 0], _VOLUME, _SIGMA))
        flat = places.reshape(-1, places.shape[-1])
        planes = [flat] if self.space.radial else [flat[:, [1, 2]], flat[:, [0, 2]]]
        bells = np.stack([gaussians(plane, _PLANE, _SIGMA) for plane in planes], axis=1)
        return torch.from_numpy(bells.reshape(len(there), SLOTS, *bells.shape[1:]).max(axis=1))

    def loss(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        """The paper's."""
        device = next(network.parameters()).device
        logits = network(inputs.to(device, memory_format=torch.channels_last))
        return _LOSSES[self.name](logits, labels.to(device))

    def merit(self, network: nn.Module, inputs: Tensor, labels: Tensor) -> float:
        """What weights are selected by: Dice, or for the transformer minus its loss."""
        logits = _quietly(network, inputs)
        return -float(hungarian_loss(logits, labels)) if self.name == "detr" else dice(logits, labels)

    def offsets_m(self, network: nn.Module, inputs: Tensor, scene: Scene) -> np.ndarray:
        """Found minus true (windows, 3) for each window's first event. Around one well, MEL-Net's are in its plane."""
        offsets = []
        for output, true in zip(_quietly(network, inputs).sigmoid().numpy(), scene.points_m[:, 0], strict=True):
            apart = np.vstack([self.space.points_m(place) for place in self.space.read(output)[0]]) - true
            offsets.append(apart[np.linalg.norm(apart, axis=1).argmin()])
        return np.array(offsets)


def _quietly(network: nn.Module, inputs: Tensor) -> Tensor:
    training, device = network.training, next(network.parameters()).device
    network.eval()
    with torch.no_grad():
        logits = torch.cat([network(part.to(device)).cpu() for part in inputs.split(128)])
    network.train(training)
    return logits
