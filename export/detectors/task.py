"""For each neural detector: its size, its labels, and what it reports in some windows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from edge.processing.detection.neural.outputs import (
    highest_confidence,
    read_candidates,
    scaled_arrivals,
    scaled_positions,
)
from edge.processing.detection.neural.view import COLUMNS, FOCI, ArrayView
from edge.processing.location.neural.outputs import gaussians
from export.detectors.scenes import Scene
from export.locators.objective import Objective, logits_of
from export.training.loader import Batch

_RATE = 7e-3
_DEPTHS = 8  # cells of QNet's volume
_SIGMA_CELLS = 1.0  # of its Gaussian
_SETTINGS: dict[str, dict[str, Any]] = {
    "qnet": {"time_steps": 1, "narrow": 48, "wide": 48, "depths": _DEPTHS},
    "detr": {"shape": (FOCI, COLUMNS), "dimensions": 4, "stride": (1, 2), "widths": (48, 48, 64)},
}
_COUNT_CHANCES = {"qnet": (0.35, 0.6, 0.05), "detr": (0.3, 0.45, 0.18, 0.07)}  # of 0, 1, 2... events in a window


class DetectorTask(Objective):
    """One network on one view.

    Args:
        name: "qnet" or "detr".
        view: gives its input, and the box that its output spans.
    """

    def __init__(self, name: str, view: ArrayView) -> None:
        super().__init__(name, {"inputs": view.patches, **_SETTINGS[name]}, _RATE)
        self.view = view

    def counts(self, windows: int, rng: np.random.Generator) -> np.ndarray:
        """How many events each of so many synthetic windows should hold."""
        chances = _COUNT_CHANCES[self.name]
        return rng.choice(len(chances), windows, p=chances)

    def batch(self, scene: Scene) -> Batch:
        """What the network is given, and what it should give."""
        return self.inputs(scene), torch.from_numpy(self._labels(scene))

    def inputs(self, scene: Scene) -> Tensor:
        """What the network is given."""
        return torch.from_numpy(self.view.features(scene.beams))

    def confidences(self, network: nn.Module, scene: Scene) -> np.ndarray:
        """The highest (windows,) that the network gives in each window."""
        return np.array([highest_confidence(self.name, output) for output in self._outputs(network, scene)])

    def offsets_m(self, network: nn.Module, scene: Scene, threshold: float) -> np.ndarray:
        """From each window's first event to the nearest that is reported (windows, 3); NaN if none is."""
        offsets_m = np.full((len(scene.beams), 3), np.nan)
        for window, output in enumerate(self._outputs(network, scene)):
            candidates = read_candidates(self.name, self.view, output, threshold)
            apart_m = [candidate.position_m - scene.points_m[window, 0] for candidate in candidates]
            offsets_m[window] = min(apart_m, key=lambda offset_m: float(offset_m @ offset_m), default=np.nan)
        return offsets_m

    def _outputs(self, network: nn.Module, scene: Scene) -> list[np.ndarray]:
        """What the box would get for each window."""
        if not len(scene.beams):
            return []
        return [logits.sigmoid().numpy() for logits in logits_of(network, self.inputs(scene))]

    def _labels(self, scene: Scene) -> np.ndarray:
        is_event = np.isfinite(scene.arrivals)
        positions = scaled_positions(self.view, scene.points_m)
        if self.name == "detr":
            labels = np.dstack([is_event, positions, scaled_arrivals(self.view, scene.arrivals)])
            return np.nan_to_num(labels).astype(np.float32)
        shape = (_DEPTHS, FOCI, COLUMNS // 2)
        volumes = np.zeros((len(is_event), *shape), np.float32)
        np.maximum.at(volumes, np.nonzero(is_event)[0], gaussians(positions[is_event], shape, _SIGMA_CELLS))
        return volumes
