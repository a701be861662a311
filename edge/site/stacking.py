"""Which receivers are stacked, and which of a large array's receivers the picking networks see."""

import numpy as np

from edge.site.channel_table import VERTICAL, ChannelTable
from edge.site.site import Site

FEWEST_STACKED = 48  # receivers at the surface; with fewer, a stack finds little that the networks do not
FEWEST_FOR_TENSOR = 10  # verticals: six for a tensor, and four for an origin
MOST_PICKED_WHOLE = 96  # receivers; of a stacked array with more, the networks see only a subarray
SUBARRAY_RECEIVERS = 24  # of the stacked ones, where the site has statics
LARGEST_SUBARRAY = 2 * MOST_PICKED_WHOLE + SUBARRAY_RECEIVERS  # the three groups of `subarray_receivers`


def is_stacked(site: Site) -> bool:
    """Whether a site's events are sought by stacking: as its file says, or else if it has a large surface array."""
    enabled = site.settings.stack.enabled
    return bool(site.on_surface.sum() >= FEWEST_STACKED) if enabled is None else enabled


def has_subarray(site: Site) -> bool:
    """Whether the picking networks see only some of a site's receivers."""
    return is_stacked(site) and len(site.receivers.names) > MOST_PICKED_WHOLE


def stacked_receivers(site: Site, table: ChannelTable) -> np.ndarray:
    """The indices of those that have a vertical. Beside a large surface array, receivers in wells are left out."""
    receivers = table.receiver[table.component == VERTICAL]
    on_surface = site.on_surface
    return receivers[on_surface[receivers]] if on_surface.sum() >= FEWEST_STACKED else receivers


def subarray_receivers(site: Site, table: ChannelTable) -> np.ndarray:
    """The indices of those that the networks see: an even spread of the stacked ones, and of all others.

    Three-component receivers are preferred if there are enough. A site with no statics gets more, since its stack may
    find nothing. If only some receivers have responses of their own, a spread of those is added for the magnitudes.
    """
    stacked = stacked_receivers(site, table)
    components = np.bincount(table.receiver[: table.motion_count], minlength=len(table.receiver_names))
    others = np.setdiff1d(np.flatnonzero(components), stacked)
    count = SUBARRAY_RECEIVERS if site.receivers.static_s.any() else MOST_PICKED_WHOLE
    with_horizontals = stacked[components[stacked] > 1]
    groups = [(with_horizontals if len(with_horizontals) >= count else stacked, count), (others, MOST_PICKED_WHOLE)]

    described = stacked[site.instruments.are_described(site.receivers.names)[stacked]]
    if len(described) < len(stacked):
        groups.append((described, SUBARRAY_RECEIVERS))
    position_m = site.receivers.position_m
    return np.unique(np.hstack([group[spread_evenly(position_m[group], most)] for group, most in groups if len(group)]))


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
