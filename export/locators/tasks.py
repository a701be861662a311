"""For each locator: its inputs, its labels and its errors."""

import numpy as np
import torch
from torch import Tensor, nn

from edge.processing.location.neural.locators import network_input
from edge.processing.location.neural.mlreal import short_power
from edge.processing.location.neural.outputs import Space, gaussians
from edge.processing.location.neural.view import View
from export.locators import sizes
from export.locators.objective import Objective, logits_of
from export.locators.scenes import SLOTS, Scene

_RATE = 3e-3
# The chances of 0 to 3 events in a window. To QNet all but the first are noise.
_COUNTS = {"qnet": (0.02, 0.86, 0.12, 0), "melnet": (0.02, 0.8, 0.15, 0.03), "detr": (0.04, 0.7, 0.18, 0.08)}


class Task(Objective):
    """`field_power` (windows, frequencies) turns on both sides of MLReal; see `mlreal.short_power`."""

    def __init__(self, name: str, view: View, field_power: np.ndarray | None = None) -> None:
        self.view = view
        self.space = Space(view, name)
        self._field_power = field_power
        self.synthetic_power: np.ndarray | None = None
        super().__init__(name, sizes.settings(name, view, self.space.is_radial), _RATE)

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

    def offsets_m(self, network: nn.Module, inputs: Tensor, scene: Scene) -> np.ndarray:
        """Found minus true (windows, 3) for each window's first event. Around one well, MEL-Net's are in its plane."""
        offsets = []
        for logits, true_m in zip(logits_of(network, inputs), scene.points_m[:, 0], strict=True):
            positions, _ = self.space.read(logits.sigmoid().numpy())
            apart = np.vstack([self.space.points_m(position) for position in positions]) - true_m
            offsets.append(apart[np.linalg.norm(apart, axis=1).argmin()])
        return np.array(offsets)
