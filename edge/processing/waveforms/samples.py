"""A channel's samples as the digitizer gave them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware_bridge.alignment.render import FILLERS, on_rails, runs
from firmware_bridge.alignment.track import slack_ns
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

    def index(self, time_ns: int) -> int:
        """Of the one nearest to a time, or of the first if that is earlier. It may lie past the last."""
        return max(round((time_ns - self.start_ns) * self.rate_hz / NS), 0)

    def clipped(self) -> np.ndarray:
        """Which sit on a rail."""
        rails = on_rails(self.counts)
        return np.zeros(len(self.counts), bool) if rails is None else rails


def recall_samples(recall: Recall, row: int, start_ns: int, end_ns: int) -> Samples | None:
    """Within a span, joined across any gaps; None if there are hardly any."""
    return _joined([frame.between(start_ns, end_ns) for frame in recall(row, start_ns, end_ns)])


def recall_stretches(recall: Recall, row: int, start_ns: int, end_ns: int) -> list[Samples]:
    """Within a span, each stretch that has no gap: neither missing frames, nor a converter's filling."""
    unbroken: list[list[Frame]] = []
    for frame in recall(row, start_ns, end_ns):
        part = frame.between(start_ns, end_ns)
        if not unbroken or part.start_ns - unbroken[-1][-1].end_ns > slack_ns(part):
            unbroken.append([])
        unbroken[-1].append(part)
    stretches = []
    for samples in filter(None, map(_joined, unbroken)):
        filled = runs(_filled(samples.counts))
        gaps = filled[filled[:, 1] - filled[:, 0] > _LONGEST_FILLER]
        for first, last in np.r_[0, gaps.ravel(), len(samples.counts)].reshape(-1, 2).tolist():
            if last - first > 1:
                stretches.append(Samples(samples.time_ns(first), samples.rate_hz, samples.counts[first:last]))
    return list(filter(None, map(without_gaps, stretches)))


def _joined(parts: list[Frame]) -> Samples | None:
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


def _filled(counts: np.ndarray) -> np.ndarray:
    """Which are no number, or a converter's filling."""
    missing = np.isnan(counts) | (counts == FILLERS[1])
    zeros = counts == FILLERS[0]
    if np.count_nonzero(zeros) > _LONGEST_FILLER:
        missing |= zeros
    return missing


def without_gaps(samples: Samples) -> Samples | None:
    """With what is no number, or a converter's filling, bridged by a straight line. None if nothing is left."""
    counts = samples.counts
    missing = _filled(counts)
    if missing.all():
        return None
    if missing.any():
        kept = np.flatnonzero(~missing)
        counts = np.interp(np.arange(len(counts)), kept, counts[kept])
    return Samples(samples.start_ns, samples.rate_hz, counts)
