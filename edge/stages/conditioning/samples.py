"""A channel's samples as the digitizer gave them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware_bridge.alignment.render import FILLERS, on_rails
from firmware_bridge.frames import NS, Frame

Recall = Callable[[int, int, int], list[Frame]]  # a row's frames that reach into a span of time, in order
_LARGEST = 1e15  # counts; anything larger is a damaged number
_LONGEST_FILLER = 8  # samples; a longer run of a filler's value is a gap


@dataclass(frozen=True)
class Samples:
    """Evenly spaced counts."""

    start_ns: int
    rate_hz: float
    counts: np.ndarray

    def time_ns(self, index: int) -> int:
        """Of one of them."""
        return self.start_ns + round(index * NS / self.rate_hz)

    def clipped(self) -> np.ndarray:
        """Which sit on a rail."""
        rails = on_rails(self.counts)
        return np.zeros(len(self.counts), bool) if rails is None else rails


def recall_samples(recall: Recall, row: int, start_ns: int, end_ns: int) -> Samples | None:
    """Within a span, joined across any gaps; None if there are hardly any."""
    parts = [frame.between(start_ns, end_ns) for frame in recall(row, start_ns, end_ns)]
    if sum(len(part.samples) for part in parts) < 2:
        return None
    with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
        counts = np.concatenate([part.samples for part in parts], dtype=float)
    counts[~(np.abs(counts) < _LARGEST)] = np.nan
    return Samples(parts[0].start_ns, parts[0].rate_hz, counts)


def recall_swings(recall: Recall, rows: int, start_ns: int, end_ns: int) -> np.ndarray:
    """Half of the range of every row's samples within a span; zero where there are none."""
    parts, firsts, count = [], [], 0
    for row in range(rows):
        firsts.append(count)
        for frame in recall(row, start_ns, end_ns):
            parts.append(frame.samples[frame.index(start_ns) : frame.index(end_ns)])
            count += len(parts[-1])
    with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
        counts = np.concatenate([*parts, [np.nan]], dtype=float)
    counts[~(np.abs(counts) < _LARGEST) | (counts == FILLERS[1])] = np.nan
    swings = (np.fmax.reduceat(counts, firsts) - np.fmin.reduceat(counts, firsts)) / 2
    return np.where(swings > 0, swings, 0)


def without_gaps(samples: Samples) -> Samples | None:
    """With what is no number, or a converter's filling, bridged by a straight line. None if nothing is left."""
    counts = samples.counts
    missing = np.isnan(counts) | (counts == FILLERS[1])
    zeros = counts == FILLERS[0]
    if np.count_nonzero(zeros) > _LONGEST_FILLER:
        missing |= zeros
    if missing.all():
        return None
    if missing.any():
        kept = np.flatnonzero(~missing)
        counts = np.interp(np.arange(len(counts)), kept, counts[kept])
    return Samples(samples.start_ns, samples.rate_hz, counts)
