"""Which channels work, and how much of the time they have delivered."""

from collections import deque

import numpy as np

from edge.site.channels import COMPONENTS
from edge.stages.conditioning.traces import Traces
from firmware_bridge.alignment.aligner import Block

_RECENT_S = 30.0
_NOISY = 10.0  # times the array's median noise
FEWEST_RECEIVERS = 3  # below this the box cannot locate, and is blind


class Health:
    """Totals since the start, and the state of the last blocks."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = [f"{name}.{component}" for name in names for component in COMPONENTS]
        self.samples = np.zeros(len(self._names), np.int64)  # usable grid samples per channel
        self.noise: np.ndarray = np.zeros(len(self._names))
        self._recent: deque[tuple[int, np.ndarray, np.ndarray]] = deque()
        self._length = 1
        self.unusable: dict[str, str] = {}  # channels that have delivered with no response, and why
        self.uncalibrated: dict[str, str] = {}  # those of them that have none now
        self._calibrated = np.zeros(len(self._names), bool)
        self.ever_clipped = np.zeros(len(self._names), bool)

    def add(self, block: Block, traces: Traces) -> None:
        """Count a block."""
        usable, clipped = np.isfinite(block.samples).sum(axis=1), block.clipped.max(axis=1)
        self.samples += usable
        self.ever_clipped |= clipped
        self.unusable |= traces.sensors.unusable
        self.uncalibrated, self._calibrated = traces.sensors.unusable, traces.sensors.calibrated.reshape(-1)
        self.noise, self._length = traces.noise.reshape(-1), block.samples.shape[1]
        if self._recent and block.first < self._recent[-1][0]:
            self._recent.clear()
        self._recent.append((block.first, usable, clipped))
        while block.first - self._recent[0][0] > _RECENT_S * traces.grid_hz:
            self._recent.popleft()

    def _working(self) -> np.ndarray:
        lately = sum((usable for _, usable, _ in list(self._recent)[-8:]), np.zeros(len(self._names)))
        return (lately > 0) & (self.noise > 0)

    @property
    def coverage(self) -> float:
        """The share of the last 30 s that was usable, over the channels that have ever delivered."""
        if not self._recent or not self.samples.any():
            return 0.0
        expected = (self._recent[-1][0] - self._recent[0][0] + self._length) * np.count_nonzero(self.samples)
        return float(sum(usable.sum() for _, usable, _ in self._recent) / expected)

    @property
    def receivers(self) -> int:
        """How many have a working channel."""
        return int(self._working().reshape(-1, 3).any(axis=1).sum())

    @property
    def calibrated_receivers(self) -> int:
        """How many have a working channel whose response is known."""
        return int((self._working() & self._calibrated).reshape(-1, 3).any(axis=1).sum())

    def named(self, mask: np.ndarray) -> list[str]:
        """The channels that a mask selects, as RECEIVER.COMPONENT."""
        return [self._names[i] for i in np.flatnonzero(mask)]

    def faults(self) -> dict[str, list[str]]:
        """The channels that are now dead (absent, constant or not numbers), clipped or noisy."""
        working = self._working()
        clipped = np.any([mask for *_, mask in self._recent], axis=0) & working
        noisy = working & (self.noise > _NOISY * np.median(self.noise[working])) if working.any() else working
        return {"dead": self.named(~working), "clipped": self.named(clipped), "noisy": self.named(noisy)}
