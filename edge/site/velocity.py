"""A velocity model of flat layers, each transversely isotropic about the vertical (VTI), and the seismic phases."""

from dataclasses import dataclass

import numpy as np

# Indices into every array that has an axis of phases.
P = 0
S = 1
PHASES = ("P", "S")
# In VTI rock S splits in two. What the tables call S is SH; an S pick may be of either.
SH = S
SV = 2
THOMSEN_RANGE = (-0.2, 0.6)  # of the parameters that a site may have

# Gardner's relation, for a density in kg/m3 and a velocity in m/s.
_GARDNER_FACTOR = 310.0
_GARDNER_POWER = 0.25


@dataclass(frozen=True)
class LayeredModel:
    """Flat layers. The first extends upward without end, and the last downward."""

    top_m: np.ndarray  # (layers,), increasing
    speed_m_s: np.ndarray  # (2, layers): the vertical velocities of P and S
    density_kg_m3: np.ndarray  # (layers,)
    q: np.ndarray  # (2, layers): the quality factors of P and S
    thomsen: np.ndarray  # (3, layers): Thomsen's (1986) epsilon, delta and gamma

    def layer_at(self, depth_m: np.ndarray | float) -> np.ndarray:
        """The index of the layer at each depth. An interface belongs to the layer below it."""
        tops_above = np.searchsorted(self.top_m, depth_m, side="right")
        return np.maximum(tops_above - 1, 0)

    def only_layer_at(self, depth_m: float) -> "LayeredModel":
        """A uniform model, of the rock at one depth."""
        layer = [int(self.layer_at(depth_m))]
        return LayeredModel(
            top_m=self.top_m[layer],
            speed_m_s=self.speed_m_s[:, layer],
            density_kg_m3=self.density_kg_m3[layer],
            q=self.q[:, layer],
            thomsen=self.thomsen[:, layer],
        )

    def thickness_between(self, first_m: np.ndarray, second_m: np.ndarray) -> np.ndarray:
        """The thickness (..., layers) of each layer that lies between two depths, in either order."""
        interfaces_m = np.concatenate([[-np.inf], self.top_m[1:], [np.inf]])
        shallower_m = np.minimum(first_m, second_m)[..., None]
        deeper_m = np.maximum(first_m, second_m)[..., None]
        tops_m = np.maximum(shallower_m, interfaces_m[:-1])
        bottoms_m = np.minimum(deeper_m, interfaces_m[1:])
        return np.maximum(bottoms_m - tops_m, 0.0)


def gardner_density(vp_m_s: np.ndarray) -> np.ndarray:
    """Density in kg/m3 from the P velocity, by the relation of Gardner, Gardner and Gregory (1974)."""
    return _GARDNER_FACTOR * vp_m_s**_GARDNER_POWER
