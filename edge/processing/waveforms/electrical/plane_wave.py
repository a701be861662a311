"""Whether a signal with no moveout can be a wave in the ground.

A wave can reach many receivers at once, if it strikes a string broadside or a network from below. But it then comes
from so far that the rock has smoothed it, and it moves all receivers in one direction.
"""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, TINY_POWER
from edge.processing.waveforms.electrical.onsets import SIMULTANEOUS, spans_array
from edge.processing.waveforms.electrical.shapes import centred
from edge.site.channel_table import VERTICAL, ChannelTable
from edge.site.site import Site
from edge.site.velocity import P

_NEAREST_DISTANT_M = 20e3  # a source beyond this sends no discontinuity
_LEAST_AGREEMENT = 0.7  # the length of the sum of a plane wave's vectors, over the sum of their lengths
_LEAST_POWER_SHARE = 0.15  # of the vertical or of the horizontal motion, for its direction to mean anything
_LEAST_COMMON_SHARE = 0.9  # of the channels that go the same way, in a voltage that is common to all


@dataclass(frozen=True)
class PlaneWaveTest:
    """For one array, with its tools as `edge.site.orientation.tool_axes` gives them."""

    site: Site
    table: ChannelTable
    rate_hz: float  # of the samples
    axes: np.ndarray  # (receivers, 3, 3): from the channels to east, north and up
    is_oriented: np.ndarray  # (receivers,): whose azimuth is known

    def could_be_wave(self, counts: np.ndarray, is_reached: np.ndarray, is_sharp: bool) -> bool:
        """Whether a signal's pattern over the channels is that of a plane wave.

        Args:
            counts: its first cycles (rows, samples).
            is_reached: the receivers that have it.
            is_sharp: whether it starts with a discontinuity.
        """
        if is_sharp and self.needs_distant_source(is_reached):
            return False
        patterns, _, _ = np.linalg.svd(centred(counts), full_matrices=False)
        in_tool_axes = self.table.to_three_components(patterns[:, 0])[is_reached]
        if _is_common_mode(in_tool_axes):
            return False

        motion = np.einsum("rij,rj->ri", self.axes[is_reached], in_tool_axes)
        least_power = _LEAST_POWER_SHARE * np.square(motion).sum()
        vertical = motion[:, VERTICAL:]
        horizontal = motion[self.is_oriented[is_reached], :VERTICAL]
        telling = [part for part in (vertical, horizontal) if np.square(part).sum() > least_power]
        return all(_agreement(part) >= _LEAST_AGREEMENT for part in telling)

    def needs_distant_source(self, is_reached: np.ndarray) -> bool:
        """Whether any local source would show a moveout. A wavefront of radius r sags by a^2 / 2r at an offset a."""
        if not spans_array(is_reached):
            return False
        position_m = self.site.receivers.position_m[is_reached]
        offset_m = np.linalg.norm(position_m - position_m.mean(axis=0), axis=1)
        unresolved_m = SIMULTANEOUS / self.rate_hz * self.site.model.speed_m_s[P].max()  # of a difference in path
        least_radius_m = np.ptp(offset_m**2) / (2 * unresolved_m)
        return bool(least_radius_m > _NEAREST_DISTANT_M)


def _agreement(vectors: np.ndarray) -> float:
    """One if some vectors (count, dimensions) all point the same way, and near zero if they point anywhere."""
    return float(np.linalg.norm(vectors.sum(axis=0)) / (np.linalg.norm(vectors, axis=1).sum() + TINY_POWER))


def _is_common_mode(in_tool_axes: np.ndarray) -> bool:
    """Whether all three components (receivers, 3) go the same way on every tool, however the tools are turned."""
    # Each tool counts alike, or the one cable that picks up most would hide the other two components.
    directions = in_tool_axes / (np.linalg.norm(in_tool_axes, axis=1, keepdims=True) + TINY)
    power_shares = np.square(directions).mean(axis=0)
    has_all_components = power_shares.min() > _LEAST_POWER_SHARE / 2
    return bool(has_all_components and _agreement(in_tool_axes.reshape(-1, 1)) > _LEAST_COMMON_SHARE)
