"""The pairs of receivers that record a wave alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.numerics import TINY
from edge.processing.detection.semblance.settings import SEMBLANCE


@dataclass(frozen=True)
class Neighbours:
    """Which receivers are compared with which."""

    is_pair: np.ndarray  # (receivers, receivers): symmetric, and zero on the diagonal; in single precision

    @classmethod
    def seen_from(cls, source_m: np.ndarray, receivers_m: np.ndarray, is_usable: np.ndarray) -> "Neighbours":
        """Each usable receiver with its nearest.

        Args:
            source_m: the middle (3,) of the swarm.
            receivers_m: the positions (receivers, 3).
            is_usable: which receivers (receivers,) have three working components in known directions.
        """
        distance_m = np.linalg.norm(receivers_m[:, None] - receivers_m, axis=-1)
        is_eligible = np.outer(is_usable, is_usable) & ~np.eye(len(receivers_m), dtype=bool)
        order = np.argsort(np.where(is_eligible, distance_m, np.inf), axis=1, kind="stable")
        is_near = np.argsort(order, axis=1) < SEMBLANCE.neighbours

        rays = receivers_m - source_m
        rays /= np.linalg.norm(rays, axis=1, keepdims=True) + TINY
        has_like_ray = rays @ rays.T > np.cos(np.radians(SEMBLANCE.max_neighbour_angle_deg))
        return cls((is_near & is_near.T & is_eligible & has_like_ray).astype(np.float32))

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The indices (2, pairs) of each pair's receivers."""
        return np.array(np.nonzero(np.triu(self.is_pair)))

    @property
    def count(self) -> int:
        """Of the pairs."""
        return self._pairs.shape[1]

    @cached_property
    def is_paired(self) -> np.ndarray:
        """Which receivers (receivers,) have a neighbour."""
        return self.is_pair.sum(axis=1) > 0

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each receiver, the mean of its neighbours' values (receivers, n). Its own is left out."""
        return self.is_pair @ values / np.maximum(self.is_pair.sum(axis=1, keepdims=True), 1)

    def delays(self, arrivals: np.ndarray) -> np.ndarray:
        """From one receiver of each pair to the other (..., pairs), given a wave's arrivals (..., receivers)."""
        first, second = self._pairs
        return (arrivals[..., second] - arrivals[..., first]).astype(np.float32)


def moveout_difference(delays: np.ndarray, other_delays: np.ndarray) -> np.ndarray:
    """The RMS difference (...) of two sets of `Neighbours.delays` (..., pairs)."""
    return np.sqrt(np.square(delays - other_delays).mean(axis=-1))
