"""The last seconds of a whole array, after the matched filter, and the weight that each trace has in a stack."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.detection.stack.matched_filter import POWER_WINDOW, Filters
from edge.processing.detection.stack.settings import STACK
from edge.site.channel_table import ChannelTable
from firmware_bridge.frames import NS


@dataclass(frozen=True)
class MatchedTraces:
    """By row of ground motion. Verticals are positive upward."""

    grid_hz: int
    first: int  # the grid sample, counted from 1970, at position zero
    samples: np.ndarray  # (rows, length), in units of the steady noise; zero in a gap, and where it has been muted
    loudness: np.ndarray  # (rows, length / `POWER_WINDOW`): the running variance; infinite in a gap
    filters: Filters  # those of the last samples
    table: ChannelTable
    rows: np.ndarray  # (receivers,): the vertical of each receiver that is stacked

    @property
    def length(self) -> int:
        """In grid samples."""
        return self.samples.shape[1]

    def time_ns(self, position: float) -> int:
        """The time of a position, to the microsecond."""
        return round(self.first * NS // self.grid_hz + round(position / self.grid_hz * NS), -3)

    def position(self, time_ns: int) -> float:
        """The position of a time."""
        return (time_ns * self.grid_hz - self.first * NS) / NS

    @property
    def sensitivity(self) -> np.ndarray:
        """The output (receivers,) of each stacked vertical for a pulse of unit area; zero for a dead one."""
        return self.filters.sensitivity[self.rows]

    @property
    def amplitude_weight(self) -> np.ndarray:
        """The sensitivity (receivers,) over that of the median trace, and limited. Its square is a trace's weight."""
        sensitivity = self.sensitivity
        if not sensitivity.any():
            return sensitivity
        return np.minimum(sensitivity / median(sensitivity[sensitivity > 0]), np.sqrt(STACK.max_weight_ratio))

    def loudness_at(self, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The running variance of each of some rows, at its own position. It is infinite outside the traces."""
        windows = np.floor(positions / POWER_WINDOW).astype(int)
        is_held = (windows >= 0) & (windows < self.loudness.shape[1])
        return np.where(is_held, self.loudness[rows, windows * is_held], np.inf)

    def cut(self, rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
        """A window (rows, length) of each of some rows, from its own position; zeros outside the traces."""
        index = starts[:, None] + np.arange(length)
        is_held = (index >= 0) & (index < self.length)
        return self.samples[rows[:, None], index * is_held] * is_held

    def levelled(self, start: int, end: int) -> np.ndarray:
        """The stacked verticals (receivers, samples) between two positions, each over its running RMS."""
        first_window = start // POWER_WINDOW
        end_window = -(-end // POWER_WINDOW)
        offset = first_window * POWER_WINDOW
        windows = self.samples[self.rows, offset : end_window * POWER_WINDOW].reshape(len(self.rows), -1, POWER_WINDOW)
        levelled = windows / np.sqrt(self.loudness[self.rows, first_window:end_window, None])
        return levelled.reshape(len(self.rows), -1)[:, start - offset : end - offset]

    def levelled_at(self, positions: np.ndarray) -> np.ndarray:
        """Likewise at whole positions (receivers, samples)."""
        rows = self.rows[:, None]
        return self.samples[rows, positions] / np.sqrt(self.loudness[rows, positions // POWER_WINDOW])
