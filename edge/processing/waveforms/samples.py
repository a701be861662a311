"""A channel's raw samples, as the digitizer gave them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from firmware_bridge.alignment.render import LARGEST_COUNT, at_clip_level, runs
from firmware_bridge.alignment.track import stamp_tolerance_ns
from firmware_bridge.frames import FILLER, NS, Frame, samples_between

# Takes a row, a start and an end in nanoseconds. Gives that row's frames that overlap the window, in time order.
Recall = Callable[[int, int, int], list[Frame]]
_LONGEST_FILLER = 8  # samples; a longer run of a fill value is a gap


@dataclass(frozen=True)
class Samples:
    """Evenly spaced counts."""

    start_ns: int
    rate_hz: float
    counts: np.ndarray

    def time_ns(self, index: int) -> int:
        """The time of one sample."""
        return self.start_ns + round(index * NS / self.rate_hz)

    def index(self, time_ns: int) -> int:
        """The index nearest to a time. It is never negative, but may lie past the last sample."""
        offset = (time_ns - self.start_ns) * self.rate_hz / NS
        return max(round(offset), 0)

    def clipped(self) -> np.ndarray:
        """Which samples are at the level at which the digitizer clips."""
        is_clipped = at_clip_level(self.counts)
        return np.zeros(len(self.counts), bool) if is_clipped is None else is_clipped


def recall_samples(recall: Recall, row: int, start_ns: int, end_ns: int) -> Samples | None:
    """One channel's samples in a time window, joined across any gaps; None if there are fewer than two.

    Args:
        recall: gives the raw frames.
        row: the channel's.
        start_ns: the window's start.
        end_ns: its end.
    """
    frames = recall(row, start_ns, end_ns)
    return _joined([frame.between(start_ns, end_ns) for frame in frames])


def recall_stretches(recall: Recall, row: int, start_ns: int, end_ns: int) -> list[Samples]:
    """One channel's samples in a time window, split wherever frames are missing or hold fill values.

    Args:
        recall: gives the raw frames.
        row: the channel's.
        start_ns: the window's start.
        end_ns: its end.
    """
    groups: list[list[Frame]] = []  # of frames that follow each other
    for frame in recall(row, start_ns, end_ns):
        part = frame.between(start_ns, end_ns)
        if not groups or part.start_ns - groups[-1][-1].end_ns > stamp_tolerance_ns(part):
            groups.append([])
        groups[-1].append(part)

    stretches = []
    for group in groups:
        if samples := _joined(group):
            stretches += _split_at_fill(samples)
    interpolated = (without_gaps(stretch) for stretch in stretches)
    return [stretch for stretch in interpolated if stretch]


def recall_amplitudes(recall: Recall, rows: int, start_ns: int, end_ns: int) -> np.ndarray:
    """Each channel's amplitude in a time window: half its peak-to-peak range, or zero if it has no samples.

    Args:
        recall: gives the raw frames.
        rows: the number of channels.
        start_ns: the window's start.
        end_ns: its end.
    """
    counts, bounds = _end_to_end([recall(row, start_ns, end_ns) for row in range(rows)], start_ns, end_ns)
    firsts = bounds[:-1]
    counts[counts == FILLER] = np.nan
    highest = np.fmax.reduceat(counts, firsts)
    lowest = np.fmin.reduceat(counts, firsts)
    amplitudes = (highest - lowest) / 2
    return np.where(amplitudes > 0, amplitudes, 0)


def by_length(channels: Mapping[int, Samples]) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each group of rows that have one number of samples, with their counts (rows, samples)."""
    groups = defaultdict(list)
    for row, samples in channels.items():
        groups[len(samples.counts)].append(row)
    for rows in groups.values():
        yield rows, np.array([channels[row].counts for row in rows])


def recall_without_gaps(recall: Recall, rows: list[int], start_ns: int, end_ns: int) -> dict[int, Samples]:
    """By row, `without_gaps` of `recall_samples`, for those that have any. It is quicker for many.

    Args:
        recall: gives the raw frames.
        rows: the channels'.
        start_ns: the window's start.
        end_ns: its end.
    """
    by_row = [recall(row, start_ns, end_ns) for row in rows]
    counts, bounds = _end_to_end(by_row, start_ns, end_ns)
    doubtful_before = np.cumsum(np.append(False, np.isnan(counts) | (counts == FILLER) | (counts == 0)))
    may_have_gaps = np.diff(doubtful_before[bounds]) > 0
    found = {}
    for row, frames, (first, end), is_doubtful in zip(
        rows, by_row, pairwise(bounds.tolist()), may_have_gaps.tolist(), strict=True
    ):
        if end - first < 2:
            continue
        first_ns = frames[0].start_ns + round(frames[0].index(start_ns) * NS / frames[0].rate_hz)
        recorded = Samples(first_ns, frames[0].rate_hz, counts[first:end])
        if samples := without_gaps(recorded) if is_doubtful else recorded:
            found[row] = samples
    return found


def without_gaps(samples: Samples) -> Samples | None:
    """The samples with NaN and fill values replaced by linear interpolation; None if there is nothing else."""
    counts = samples.counts
    is_missing = _is_missing(counts)
    if is_missing.all():
        return None
    if is_missing.any():
        kept = np.flatnonzero(~is_missing)
        counts = np.interp(np.arange(len(counts)), kept, counts[kept])
    return Samples(samples.start_ns, samples.rate_hz, counts)


def _end_to_end(by_row: list[list[Frame]], start_ns: int, end_ns: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts of some rows' frames in a time window, and the indices (rows + 1,) between which each row's lie.

    A NaN follows, so that a last row with no samples has somewhere to begin.
    """
    parts = samples_between(list(chain.from_iterable(by_row)), start_ns, end_ns)
    first_parts = np.cumsum([0, *map(len, by_row)])
    bounds = np.cumsum([0, *map(len, parts)])[first_parts]
    return _as_numbers([*parts, np.full(1, np.nan)]), bounds


def _as_numbers(parts: list[np.ndarray]) -> np.ndarray:
    """The parts end to end, with NaN for damaged numbers."""
    with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
        counts = np.concatenate(parts, dtype=float)
    counts[~(np.abs(counts) < LARGEST_COUNT)] = np.nan
    return counts


def _joined(frames: list[Frame]) -> Samples | None:
    parts = [frame.samples for frame in frames]
    if sum(map(len, parts)) < 2:
        return None
    return Samples(frames[0].start_ns, frames[0].rate_hz, _as_numbers(parts))


def _is_missing(counts: np.ndarray) -> np.ndarray:
    """Which counts are NaN or a converter's fill value. Zero is a fill value if it is frequent."""
    is_missing = np.isnan(counts) | (counts == FILLER)
    is_zero = counts == 0
    if np.count_nonzero(is_zero) > _LONGEST_FILLER:
        is_missing |= is_zero
    return is_missing


def _split_at_fill(samples: Samples) -> list[Samples]:
    """The stretches, of two samples or more, between the long runs of missing counts."""
    missing = runs(_is_missing(samples.counts))
    gaps = missing[missing[:, 1] - missing[:, 0] > _LONGEST_FILLER]
    starts = [0, *gaps[:, 1].tolist()]
    ends = [*gaps[:, 0].tolist(), len(samples.counts)]
    return [
        Samples(samples.time_ns(start), samples.rate_hz, samples.counts[start:end])
        for start, end in zip(starts, ends, strict=True)
        if end - start > 1
    ]
