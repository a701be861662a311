"""What a calibration leaves uncertain of a site's velocities and statics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.site.velocity import LayeredModel

# Of each layer, in the order of every array that has an axis of them. The velocities are the vertical ones.
LAYER_PARAMETERS = ("log_vp", "log_vs", "epsilon", "delta", "gamma")
_SAME_TOP_M = 0.01  # a velocity table is written to this precision


@dataclass(frozen=True)
class ModelPosterior:
    """Models drawn from the posterior of the inversion, each given as its difference from the calibrated one."""

    top_m: np.ndarray  # (layers,), of the layers that were calibrated
    stations: tuple[str, ...]  # the receivers that were
    shots_m: np.ndarray  # (shots, 3): the positions of the shots that were used
    layer_changes: np.ndarray  # (draws, 5, layers), of `LAYER_PARAMETERS`
    static_changes_s: np.ndarray  # (draws, 2, stations)

    def is_of(self, model: LayeredModel) -> bool:
        """Whether a model has the layers that were calibrated."""
        return len(model.top_m) == len(self.top_m) and bool(np.abs(model.top_m - self.top_m).max() <= _SAME_TOP_M)

    def static_changes_at_s(self, names: Sequence[str]) -> np.ndarray:
        """The changes of the statics (draws, 2, receivers) at named receivers. One that was not calibrated has none."""
        index_of = {station: index for index, station in enumerate(self.stations)}
        with_zeros = np.pad(self.static_changes_s, [(0, 0), (0, 0), (0, 1)])
        return with_zeros[..., [index_of.get(name, -1) for name in names]]
