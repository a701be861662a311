"""Which channels deliver samples, and which record only their converter's noise, as when a string is unplugged."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edge.processing.waveforms.samples import Recall, recall_samples
from edge.site.channel_table import ChannelTable
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS

_DELIVERY_BLOCKS = 8  # a channel that has had no sample for so many blocks has stopped delivering
_STEP_INTERVAL_BLOCKS = 64  # between measurements of the converters' steps, which hardly change
_LEAST_FALL = 4.0  # times below its usual noise; the ground's own noise varies by less
_SETTLING_S = 10.0  # until then, a channel's noise may be that of an event in which the data began
_USUAL_NOISE_S = 600.0  # the time constant with which the usual noise follows the present one


@dataclass(frozen=True)
class ChannelStates:
    """The channels of ground motion at the end of one block. Arrays are by row."""

    noise: np.ndarray  # RMS counts in the band; zero for a dead channel
    is_delivering: np.ndarray
    is_silent: np.ndarray  # it delivers, but only the noise of its converter

    @classmethod
    def before_data(cls, rows: int) -> "ChannelStates":
        """Of channels that have delivered nothing."""
        return cls(np.zeros(rows), np.zeros(rows, bool), np.zeros(rows, bool))

    @property
    def is_working(self) -> np.ndarray:
        """Which channels deliver, and record the ground."""
        return self.is_delivering & (self.noise > 0) & ~self.is_silent


class ChannelMonitor:
    """Follows each channel's noise against the step of its converter, and against its own past.

    A channel is silent if its noise is below `floor_steps` steps, or has fallen nearer to that than to its usual level.

    Args:
        table: the channels.
        recall: gives their raw frames.
        floor_steps: the noise of an unplugged channel, in steps of its converter.
    """

    def __init__(self, table: ChannelTable, recall: Recall, floor_steps: float) -> None:
        rows = table.motion_count
        self._labels = [table.label(row) for row in range(rows)]
        self._usual_noise = np.zeros(rows)
        self._recall = recall
        self._floor_steps = floor_steps
        self._step = np.full(rows, np.inf)  # the least difference between two of a channel's values, so far
        self._working_s = np.zeros(rows)
        self._blocks = 0
        self._last_delivery = np.full(rows, -np.inf)  # the count of blocks at that time

    def usual_noise(self) -> dict[str, float]:
        """Each channel's noise while it was not silent, in counts, by its name; zero if that is unknown."""
        return dict(zip(self._labels, self._usual_noise.tolist(), strict=True))

    def restore_usual_noise(self, usual_noise: Mapping[str, float]) -> None:
        """Take over that of an earlier monitor, so that a string that was unplugged before a restart stays silent."""
        self._usual_noise = np.array([usual_noise.get(label, 0.0) for label in self._labels])

    def update(self, block: Block, noise: np.ndarray, grid_hz: int) -> ChannelStates:
        """The channels' states after the next block.

        Args:
            block: its samples.
            noise: each row's RMS counts in the band; zero where there are none.
            grid_hz: the block's sampling rate.
        """
        has_samples = np.isfinite(block.samples).any(axis=1)
        self._blocks += 1
        self._last_delivery[has_samples] = self._blocks
        is_delivering = self._last_delivery > self._blocks - _DELIVERY_BLOCKS

        length = block.samples.shape[1]
        is_step_due = np.isinf(self._step) | (self._blocks % _STEP_INTERVAL_BLOCKS == 0)
        start_ns = block.first * NS // grid_hz
        end_ns = (block.first + length) * NS // grid_hz
        self._measure_steps(np.flatnonzero(has_samples & is_step_due), start_ns, end_ns)

        noise = noise.astype(float)
        states = ChannelStates(noise, is_delivering, is_delivering & self._is_at_floor(noise))
        self._follow_usual_noise(noise, states.is_working, length / grid_hz)
        return states

    def _measure_steps(self, rows: np.ndarray, start_ns: int, end_ns: int) -> None:
        """Measure the converters' steps on the raw samples, since resampling blurs them."""
        for row in rows.tolist():
            if samples := recall_samples(self._recall, row, start_ns, end_ns):
                differences = np.diff(np.sort(samples.counts))
                self._step[row] = differences[differences > 0].min(initial=self._step[row])

    def _is_at_floor(self, noise: np.ndarray) -> np.ndarray:
        step = np.where(np.isinf(self._step), 0, self._step)
        floor = self._floor_steps * step
        is_nearer_floor = noise**2 < floor * self._usual_noise  # on a logarithmic scale
        has_fallen = _LEAST_FALL * noise < self._usual_noise
        return (noise > 0) & ((noise < floor) | (is_nearer_floor & has_fallen))

    def _follow_usual_noise(self, noise: np.ndarray, is_working: np.ndarray, seconds: float) -> None:
        self._working_s += seconds * is_working
        is_unknown = self._usual_noise == 0
        is_settling = (self._working_s < _SETTLING_S) & (noise < self._usual_noise)
        usual = np.where(is_working & (is_unknown | is_settling), noise, self._usual_noise)

        weight = min(seconds / _USUAL_NOISE_S, 1)
        usual[is_working] *= (noise[is_working] / usual[is_working]) ** weight
        self._usual_noise = usual
