"""The matched traces of a stream, as block follows block."""

import numpy as np

from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.matched_filter import POWER_WINDOW, REACH, MatchedFilter, loudness, window_power
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.traces import push
from edge.site.channel_table import VERTICAL, ChannelTable
from edge.site.sensors import Sensors
from firmware_bridge.alignment.aligner import Block

_CONTEXT_WINDOWS = 2  # of power, ahead of a block's own, that its running variance depends on


def vertical_rows(table: ChannelTable, receivers: np.ndarray) -> np.ndarray:
    """The row of each of some receivers' verticals, which they must have."""
    return np.array([table.row(receiver, VERTICAL) for receiver in receivers.tolist()], int)


class MatchedHistory:
    """Its traces are overwritten by the next block.

    Args:
        geometry: gives the band and the stacked receivers.
        table: the channels.
        blocks: how many are kept.
    """

    def __init__(self, geometry: StackGeometry, table: ChannelTable, blocks: int) -> None:
        rows = table.motion_count
        self._geometry = geometry
        self._table = table
        self._rows = vertical_rows(table, geometry.receivers)
        self._filter = MatchedFilter(rows, geometry.grid_hz, geometry.band_hz)
        self._samples = np.zeros((rows, blocks * BLOCK), np.float32)
        self._loudness = np.full((rows, blocks * BLOCK // POWER_WINDOW), np.inf, np.float32)
        self._context = np.zeros((rows, _CONTEXT_WINDOWS), np.float32)

    def add(self, block: Block, sensors: Sensors, polarity: np.ndarray) -> MatchedTraces:
        """The traces up to `REACH` before the end of the next block.

        Args:
            block: its samples.
            sensors: the channels' responses.
            polarity: each row's sign: -1 for a vertical that is positive downward, and 0 if it does not work.
        """
        output, filters = self._filter.add(block.samples, sensors, polarity)
        is_missing = np.isnan(output)
        output[is_missing] = 0
        power = np.hstack([self._context, window_power(output)])
        settled = slice(_CONTEXT_WINDOWS, _CONTEXT_WINDOWS + BLOCK // POWER_WINDOW)
        self._context = power[:, settled][:, -_CONTEXT_WINDOWS:]
        has_gap = is_missing[:, :BLOCK].reshape(len(output), -1, POWER_WINDOW).any(axis=-1)

        push(self._samples, output[:, :BLOCK])
        push(self._loudness, np.where(has_gap, np.inf, loudness(power)[:, settled]))
        first = block.first + BLOCK - REACH - self._samples.shape[1]
        grid_hz = self._geometry.grid_hz
        return MatchedTraces(grid_hz, first, self._samples, self._loudness, filters, self._table, self._rows)
