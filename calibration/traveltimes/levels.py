"""The depths for which traveltimes are computed, which are called levels.

Each depth of a receiver is a level, unless there are many. Then receivers of nearly one depth in one layer share a
level, and each has an elevation correction: its height above the level, times the ray's vertical slowness there.
"""

from typing import NamedTuple

import numpy as np

from edge.site.velocity import LayeredModel, S

_MOST_EXACT_LEVELS = 96
_MOST_SHARED_LEVELS = 128  # unless the receivers lie in more layers than this
_SPACING_WAVELENGTHS = 0.5  # of the shortest S wave in a layer, over which its receivers share a level


class Levels(NamedTuple):
    """Of one array."""

    depth_m: np.ndarray  # (levels,), increasing
    of_receiver: np.ndarray  # (receivers,): the index of each one's level
    is_shared: bool  # whether receivers need an elevation correction


def choose_levels(model: LayeredModel, depth_m: np.ndarray, top_hz: float) -> Levels:
    """The levels of some receivers.

    Args:
        model: the layers.
        depth_m: of each receiver.
        top_hz: the top of the site's band.
    """
    exact_m, of_receiver = np.unique(depth_m.round(2), return_inverse=True)
    if len(exact_m) <= _MOST_EXACT_LEVELS:
        return Levels(exact_m, of_receiver, is_shared=False)

    ordered_m, place = np.unique(depth_m, return_inverse=True)
    layer = model.layer_at(ordered_m)
    starts_layer = np.diff(layer, prepend=-1) > 0
    spacing_m = _SPACING_WAVELENGTHS * model.speed_m_s[S, layer] / top_hz
    while True:
        interval = (ordered_m - ordered_m[0]) // spacing_m
        starts_level = starts_layer | (np.diff(interval, prepend=0) != 0)
        if starts_level.sum() <= max(_MOST_SHARED_LEVELS, starts_layer.sum()):
            break
        spacing_m = 2 * spacing_m

    shallowest_m = ordered_m[starts_level]
    deepest_m = ordered_m[np.roll(starts_level, -1)]
    level = np.cumsum(starts_level) - 1
    return Levels((shallowest_m + deepest_m) / 2, level[place], is_shared=True)
