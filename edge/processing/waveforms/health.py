"""Which channels work, and how much of the time the array has been recording."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.waveforms.channel_monitor import ChannelStates
from edge.processing.waveforms.traces import Traces
from edge.site.channel_table import ChannelTable
from edge.site.sensors import Sensors
from firmware_bridge.alignment.aligner import Block

FEWEST_RECEIVERS = 3  # below this the box cannot locate, and is blind
UNSEEN_WITHIN_S = 10.0  # of samples, for which a gap in the whole array is remembered
_COVERAGE_S = 30.0  # over which the coverage and the clipped channels are reported
_NOISY_RATIO = 10.0  # times the array's median noise


@dataclass(frozen=True)
class _BlockCounts:
    """What one block held."""

    first: int  # its first grid sample
    usable: np.ndarray  # each row's count of grid samples
    is_clipped: np.ndarray  # by row
    unseen_s: float  # the array's gaps within it, and between it and the block before


class Health:
    """Totals since the start, and the state of the last blocks. Arrays are by row, for the channels of ground motion.

    Args:
        table: the rows.
        fewest_receivers: those that an event needs.

    Attributes:
        states: the channels as of the last block.
        sensors: their responses as of the last block.
        samples: each channel's usable grid samples.
        simultaneous: those of them in blocks that had enough receivers for an event.
        unusable: the channels that have delivered with no response, and why.
        has_clipped: which channels have ever clipped.
        has_worked: which have ever recorded more than the noise of their converter.
    """

    def __init__(self, table: ChannelTable, fewest_receivers: int) -> None:
        rows = table.motion_count
        self.table = table
        self.states = ChannelStates.before_data(rows)
        self.sensors: Sensors | None = None
        self.samples = np.zeros(rows, np.int64)
        self.simultaneous = np.zeros(rows, np.int64)
        self.unusable: dict[str, str] = {}
        self.has_clipped = np.zeros(rows, bool)
        self.has_worked = np.zeros(rows, bool)

        self._fewest_receivers = fewest_receivers
        self._recent: deque[_BlockCounts] = deque()
        self._block_length = 1  # grid samples
        self._block_s = 1.0

    def add(self, block: Block, traces: Traces, sensors: Sensors) -> None:
        """Count the next block, with the traces that a monitored `Conditioner` made of it, and all its sensors."""
        assert traces.channel_states
        self.states = traces.channel_states
        self.sensors = sensors
        self.unusable |= sensors.unusable
        self._block_length = block.samples.shape[1]
        self._block_s = self._block_length / traces.grid_hz

        is_finite = np.isfinite(block.samples)
        usable = is_finite.sum(axis=1)
        self.samples += usable
        if np.count_nonzero(self.table.receiver_maximum(usable)) >= self._fewest_receivers:
            self.simultaneous += usable

        is_clipped = block.clipped.max(axis=1)
        self.has_clipped |= is_clipped
        self.has_worked |= self.working
        self._recent.append(_BlockCounts(block.first, usable, is_clipped, self._unseen_s(block, is_finite)))
        if len(self._recent) * self._block_s > _COVERAGE_S + self._block_s:
            self._recent.popleft()

    def _unseen_s(self, block: Block, is_finite: np.ndarray) -> float:
        """The time in which under half of the channels had samples. A step of the clock may hide as much as a gap."""
        if not self._recent:
            return 0.0
        skipped = abs(block.first - self._recent[-1].first - self._block_length)
        delivering = max(self.states.is_delivering.sum(), 1)
        missing = np.count_nonzero(2 * is_finite.sum(axis=0) < delivering)
        return float((skipped + missing) / self._block_length * self._block_s)

    @property
    def unseen_s(self) -> float:
        """How long the array did not record, among its last `UNSEEN_WITHIN_S` of samples."""
        count = max(round(UNSEEN_WITHIN_S / self._block_s), 1)
        blocks = list(self._recent)[-count:]
        return sum(block.unseen_s for block in blocks)

    @property
    def working(self) -> np.ndarray:
        """Which channels deliver, and record the ground."""
        return self.states.is_working

    @property
    def coverage(self) -> float:
        """The usable share of the last 30 s, over the channels that have ever delivered."""
        return self.coverage_of(_COVERAGE_S)

    @property
    def last_coverage(self) -> float:
        """The usable share of the last block, over the channels that have ever delivered."""
        return self.coverage_of(0.0)

    def coverage_of(self, seconds: float) -> float:
        """The usable share of the last so many seconds, which are at least one block and at most 30 s."""
        if not self._recent or not self.samples.any():
            return 0.0
        newest = self._recent[-1].first
        longest_span = max(seconds / self._block_s, 1) * self._block_length
        usable = 0
        expected = self._block_length
        for block in reversed(self._recent):
            span = newest - block.first + self._block_length
            if not expected <= span <= longest_span:  # the clock stepped back, or the block is too old
                break
            usable += block.usable.sum()
            expected = span
        return float(usable / expected / np.count_nonzero(self.samples))

    def faults(self) -> dict[str, list[str]]:
        """The names of the channels that are now dead (absent, constant, not numbers, or silent), clipped or noisy."""
        is_working = self.working
        is_clipped = np.any([block.is_clipped for block in self._recent], axis=0)
        noise = self.states.noise
        noisy_level = _NOISY_RATIO * median(noise[is_working]) if is_working.any() else np.inf
        return {
            "dead": self.table.labels(~is_working),
            "clipped": self.table.labels(is_working & is_clipped),
            "noisy": self.table.labels(is_working & (noise > noisy_level)),
        }
