"""A stack of flat layers."""

from dataclasses import dataclass

import numpy as np

P, S = 0, 1
PHASES = ("P", "S")
_GARDNER_FACTOR, _GARDNER_POWER = 310.0, 0.25


@dataclass(frozen=True)
class LayeredModel:
    """Flat layers; the first reaches upward and the last downward without end."""

    top_m: np.ndarray  # (layers,), increasing
    speed_m_s: np.ndarray  # (2, layers), vertical speed of P and S
    density_kg_m3: np.ndarray  # (layers,)
    q: np.ndarray  # (2, layers), quality factor of P and S
    thomsen: np.ndarray  # (3, layers): epsilon, delta, gamma

    def layer_at(self, depth_m: np.ndarray | float) -> np.ndarray:
        """Index of the layer that holds each depth."""
        return np.maximum(np.searchsorted(self.top_m, depth_m, side="right") - 1, 0)

    def thickness_between(self, a_m: np.ndarray, b_m: np.ndarray) -> np.ndarray:
        """Metres of each layer between two depths, shape (..., layers)."""
        edges = np.concatenate([[-np.inf], self.top_m[1:], [np.inf]])
        upper, lower = np.minimum(a_m, b_m)[..., None], np.maximum(a_m, b_m)[..., None]
        return np.maximum(np.minimum(lower, edges[1:]) - np.maximum(upper, edges[:-1]), 0.0)


def gardner_density(vp_m_s: np.ndarray) -> np.ndarray:
    """Density in kg/m3 from P speed, by the relation of Gardner, Gardner and Gregory (1974)."""
    return _GARDNER_FACTOR * vp_m_s**_GARDNER_POWER
