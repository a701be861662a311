"""Which arrays are stacked, and which of a large array's receivers the picking networks see."""

import numpy as np

from edge.site.site import Site

FEWEST_STACKED = 48  # receivers at the surface; with fewer, a stack finds little that the networks do not
MOST_PICKED_WHOLE = 96  # receivers; of a stacked array with more, the networks see only a subarray
SUBARRAY_RECEIVERS = 24


def is_stacked(site: Site) -> bool:
    """Whether a site's events are sought by stacking: as its file says, or else if it has a large surface array."""
    enabled = site.settings.stack.enabled
    return bool(site.on_surface.sum() >= FEWEST_STACKED) if enabled is None else enabled


def has_subarray(site: Site) -> bool:
    """Whether the picking networks see only some of a site's receivers."""
    return is_stacked(site) and len(site.receivers.names) > MOST_PICKED_WHOLE


def spread_evenly(position_m: np.ndarray, count: int) -> np.ndarray:
    """The indices, in order, of so many points (points, 3), each as far as can be from those chosen before it.

    This is the farthest-point traversal of Gonzalez (1985), from the point nearest to the middle.
    """
    chosen = [int(np.linalg.norm(position_m - position_m.mean(axis=0), axis=1).argmin())]
    nearest_m = np.full(len(position_m), np.inf)
    for _ in range(min(count, len(position_m)) - 1):
        nearest_m = np.minimum(nearest_m, np.linalg.norm(position_m - position_m[chosen[-1]], axis=1))
        nearest_m[chosen[-1]] = -1  # so that it is not chosen again where receivers share a position
        chosen.append(int(nearest_m.argmax()))
    return np.sort(chosen)
