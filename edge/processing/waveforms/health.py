"""Which channels work, and how much of the time the array has been listening."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.waveforms.floor import Floor
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces
from edge.site.channels import COMPONENTS
from edge.site.instruments import Sensors
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS

_RECENT_S = 30.0
UNSEEN_WITHIN_S = 10.0  # of samples, for which a stretch that nobody heard is remembered
_LATELY = 8  # blocks in which a working channel has delivered
_STEPS_EVERY = 64  # blocks
_NOISY = 10.0  # times the array's median noise
FEWEST_RECEIVERS = 3  # below this the box cannot locate, and is blind


@dataclass(frozen=True)
class _Counted:
    """One block."""

    first: int
    usable: np.ndarray  # (channels,): grid samples
    clipped: np.ndarray  # (channels,)
    unseen_s: float  # in it, and between it and the block before


class Health:
    """Totals since the start, and the state of the last blocks. Arrays are by row."""

    def __init__(self, names: tuple[str, ...], recall: Recall, floor_steps: float, company: int) -> None:
        """An event needs `company` receivers."""
        self._company = company
        self.names, self._recall = [f"{name}.{component}" for name in names for component in COMPONENTS], recall
        self.samples = np.zeros(len(self.names), np.int64)  # usable grid samples per channel
        self.together = np.zeros_like(self.samples)  # those of them in blocks that had enough receivers for an event
        self.noise: np.ndarray = np.zeros(len(self.names))
        self.floor = Floor(len(self.names), floor_steps)
        self.sensors: Sensors | None = None  # as of the last block
        self.unusable: dict[str, str] = {}  # channels that have delivered with no response, and why
        self.ever_clipped = np.zeros(len(self.names), bool)
        self.ever_heard = np.zeros(len(self.names), bool)  # more than its converter
        self._recent: deque[_Counted] = deque()
        self._delivered_at = np.full(len(self.names), -np.inf)  # the count of blocks by then
        self._blocks, self._length, self._block_s = 0, 1, 1.0

    def add(self, block: Block, traces: Traces) -> None:
        """Count a block."""
        finite, clipped = np.isfinite(block.samples), block.clipped.max(axis=1)
        usable, self._length = finite.sum(axis=1), finite.shape[1]
        self._block_s, self._blocks = self._length / traces.grid_hz, self._blocks + 1
        self._delivered_at[usable > 0] = self._blocks
        self.samples += usable
        if np.count_nonzero(usable.reshape(-1, 3).max(axis=1)) >= self._company:
            self.together += usable
        self.ever_clipped |= clipped
        self.unusable |= traces.sensors.unusable
        self.sensors, self.noise = traces.sensors, traces.noise.reshape(-1).astype(float)
        start_ns, end_ns = (first * NS // traces.grid_hz for first in (block.first, block.first + self._length))
        due = (usable > 0) & (self.floor.unmeasured | (self._blocks % _STEPS_EVERY == 0))
        self.floor.measure_steps(self._recall, start_ns, end_ns, np.flatnonzero(due))
        self.floor.add(self.noise * self._delivering, self._block_s)
        self.ever_heard |= self.working
        self._recent.append(_Counted(block.first, usable, clipped, self._unseen_s(block, finite)))
        if len(self._recent) * self._block_s > _RECENT_S + self._block_s:
            self._recent.popleft()

    def _unseen_s(self, block: Block, finite: np.ndarray) -> float:
        """The array listens while half of its channels have samples. A step of the clock may hide as much as a gap."""
        if not self._recent:
            return 0.0
        skipped = abs(block.first - self._recent[-1].first - self._length)
        deaf = np.count_nonzero(2 * finite.sum(axis=0) < max(self._delivering.sum(), 1))
        return float((skipped + deaf) / self._length * self._block_s)

    @property
    def unseen_s(self) -> float:
        """How long the array did not listen, among its last `UNSEEN_WITHIN_S` of samples."""
        blocks = max(round(UNSEEN_WITHIN_S / self._block_s), 1)
        return sum(counted.unseen_s for counted in list(self._recent)[-blocks:])

    @property
    def _delivering(self) -> np.ndarray:
        return self._delivered_at > self._blocks - _LATELY

    @property
    def working(self) -> np.ndarray:
        """The channels that deliver, and hear the ground."""
        return self._delivering & (self.noise > 0) & ~self.floor.silent

    @property
    def coverage(self) -> float:
        """The share of the last 30 s that was usable, over the channels that have ever delivered."""
        return self.coverage_of(_RECENT_S)

    @property
    def last_coverage(self) -> float:
        """Likewise, of the last block."""
        return self.coverage_of(0.0)

    def coverage_of(self, seconds: float) -> float:
        """Likewise, of a shorter time."""
        if not self._recent or not self.samples.any():
            return 0.0
        usable, newest, expected = 0, self._recent[-1].first, self._length
        for counted in reversed(self._recent):
            span = newest - counted.first + self._length
            if not expected <= span <= max(seconds / self._block_s, 1) * self._length:
                break
            usable, expected = usable + counted.usable.sum(), span
        return float(usable / expected / np.count_nonzero(self.samples))

    def named(self, mask: np.ndarray) -> list[str]:
        """The channels that a mask selects, as RECEIVER.COMPONENT."""
        return [self.names[i] for i in np.flatnonzero(mask)]

    def faults(self) -> dict[str, list[str]]:
        """The channels that are now dead (absent, constant, not numbers, or silent), clipped or noisy."""
        working = self.working
        clipped = np.any([counted.clipped for counted in self._recent], axis=0) & working
        noisy = working & (self.noise > _NOISY * median(self.noise[working])) if working.any() else working
        return {"dead": self.named(~working), "clipped": self.named(clipped), "noisy": self.named(noisy)}
