"""The polarization of picks on clipped waves."""

from dataclasses import replace

import numpy as np

from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.location.observations import Observations
from edge.processing.waveforms.first_motion import first_motion
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces, cut
from edge.site.channel_map import ChannelMap
from edge.site.velocity import P

_CLIPPED_WITHIN = 30  # grid samples after a pick, in which clipping bends its polarization
_READ_BEFORE_P = 40  # network samples, which show the noise
_READ_AFTER_P = 200  # network samples, which show the clipping level


def unclipped_observations(
    picks: PickSet, traces: Traces, own_scale: Traces, recall: Recall, channels: ChannelMap
) -> Observations:
    """Where a wave clipped, the direction of P is taken from its first motion, and that of S is dropped.

    Args:
        picks: with the polarization of the whole first cycle.
        traces: the history in which they lie, at any time scale.
        own_scale: the same time at the site's own scale, which gives the tools' directions.
        recall: gives the samples as they were recorded.
        channels: says which of them are a receiver's.
    """
    starts = np.rint(traces.on_grid(picks.arrivals)).astype(int)
    is_clipped = np.stack([cut(traces.clipped, start, _CLIPPED_WITHIN).any(axis=(1, 2)) for start in starts])
    axis = picks.observations.axis.copy()
    spread = np.where(is_clipped, np.inf, picks.observations.spread)
    for receiver in np.flatnonzero(is_clipped[P] & own_scale.oriented).tolist():
        p_at = picks.arrivals[P, receiver]
        start_ns = traces.time_ns(p_at - _READ_BEFORE_P)
        end_ns = traces.time_ns(min(p_at + _READ_AFTER_P, traces.present.shape[1]))
        if found := first_motion(recall, channels.table.motion_rows(receiver), start_ns, end_ns):
            in_tool_axes, error_rad = found
            axis[P, receiver] = own_scale.axes[receiver] @ in_tool_axes
            spread[P, receiver] = error_rad
    return replace(picks.observations, axis=axis, spread=spread)
