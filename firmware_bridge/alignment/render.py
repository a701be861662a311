"""One channel's frames on the common grid, placed by their own time stamps."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from firmware_bridge.frames import EVEN_SPACING, FILLER, NS, Frame, cut_frames

# Takes channels (channels, samples) and which samples clipped. Gives the channels with their peaks restored.
PeakRestorer = Callable[[np.ndarray, np.ndarray], np.ndarray]
MARGIN = 40  # recorded samples of context on either side of a block
LARGEST_COUNT = 1e15  # anything larger is a damaged number
_LOBES = 6  # of the Lanczos kernel, on either side
_PHASES = 512  # fractions of a sample for which the kernel is tabulated
_SAME_RATE = 1e-3  # relative difference within which two sampling rates are one
_ON_SAMPLE = 0.01  # samples within which a grid point is a recorded one, and needs no interpolation
_LONGEST_INTERPOLATED = 4  # samples of a gap
_STUCK = 32  # this many equal samples in a row are no signal
_FEWEST_CLIPPED = 3  # equal extremes in a row, or twice as many apart; two often straddle a peak by chance
_LEAST_CLIPPED_RANGE = 1000  # of a clipped channel, in steps of its converter; in a smaller one, extremes recur anyway
_QUICK_LOOK = 200  # samples that usually show that step already
_FILL_VALUES = (0, FILLER)  # what converters write in a gap
_FEWEST_ZEROS = 8  # in a row, which a channel that moves by several counts a sample never gives
_LEAST_MOVEMENT = 3.0  # the median difference between such a channel's samples, over the smallest
_DROPOUT_RATIO = 20.0  # a fall to zero and back by so many median differences is a gap, however short
_ALL_SAMPLES = range(2**62)
_MANY_CHANNELS = 128  # from which matrix products resample more quickly than gathering each position's samples
_POSITIONS_AT_ONCE = 32  # in one such product
_SAMPLES_AT_ONCE = 1 << 18  # of the channels that are rendered together, so that they stay in the processor's cache


class _Sampling(NamedTuple):
    """What the evenly spaced samples of channels that are rendered together have in common."""

    rate_hz: float
    samples: int
    has_margins: bool  # whether they reach `MARGIN` beyond both ends of the block


class _Unbroken(NamedTuple):
    """One channel's evenly spaced samples near a block."""

    sampling: _Sampling
    start: float  # the first one's position on the grid, from the block's first sample
    parts: list[np.ndarray]


def runs(mask: np.ndarray) -> np.ndarray:
    """First and past-the-last index of each run of True, shape (runs, 2)."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def at_clip_level(samples: np.ndarray) -> np.ndarray | None:
    """Which samples are clipped: at an extreme that recurs exactly, far above the quantisation. None if none is."""
    high = np.fmax.reduce(samples)
    low = np.fmin.reduce(samples)
    at_extremes = [samples == extreme for extreme in (high, low) if extreme not in _FILL_VALUES]
    recurring = [at_extreme for at_extreme in at_extremes if _recurs(at_extreme)]
    if not recurring or high == low:
        return None

    finite = samples[np.isfinite(samples)]
    for values in (finite[:_QUICK_LOOK], finite):
        steps = np.diff(np.unique(values))
        if (_LEAST_CLIPPED_RANGE * steps <= high - low).any():
            return np.any(recurring, axis=0)
    return None


def render(
    frames: list[Frame], first: int, length: int, grid_hz: int, restore_peaks: PeakRestorer | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """One channel's samples on the grid, with NaN where there are none, and which are clipped (None if none is).

    Interpolation adds no delay.

    Args:
        frames: in time order. Where they overlap, the earlier is used.
        first: the first grid sample, counted from 1970.
        length: the number of grid samples.
        grid_hz: the grid's sampling rate.
        restore_peaks: is applied to a clipped channel before it is interpolated.
    """
    latest_rate_hz = frames[-1].rate_hz
    frames = [frame for frame in frames if abs(frame.rate_hz / latest_rate_hz - 1) < _SAME_RATE]
    samples, position = _join(frames, first, length, grid_hz)
    samples[~(np.abs(samples) < LARGEST_COUNT)] = np.nan
    _blank_fill_values(samples)
    is_clipped = at_clip_level(samples)
    _blank_stuck(samples, is_clipped)
    _interpolate_short_gaps(samples)
    if restore_peaks and is_clipped is not None:
        samples = restore_peaks(samples[None], is_clipped[None])[0]

    values = _resampled(samples[None], position, frames[0].rate_hz / grid_hz)[0]
    is_outside = position < 0
    values[is_outside] = np.nan
    if is_clipped is None:
        return values, None
    nearest = np.rint(position).astype(int)
    return values, is_clipped[nearest] & ~is_outside


def render_all(
    channels: list[list[Frame]],
    first: int,
    length: int,
    grid_hz: int,
    span_ns: tuple[int, int] | None = None,
    restore_peaks: PeakRestorer | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Many channels (channels, length) as `render` gives each. Intact ones that were sampled together take one call.

    Args:
        channels: the frames of each, in time order.
        first: the first grid sample, counted from 1970.
        length: the number of grid samples.
        grid_hz: the grid's sampling rate.
        span_ns: if given, no samples outside this time window are used.
        restore_peaks: as for `render`.
    """
    groups: dict[_Sampling, dict[int, _Unbroken]] = {}
    single_rows = []
    for row, frames in enumerate(channels):
        if frames and (unbroken := _unbroken(frames, first, length, grid_hz, span_ns)):
            groups.setdefault(unbroken.sampling, {})[row] = unbroken
        elif frames:
            single_rows.append(row)

    values = np.full((len(channels), length), np.nan)
    for sampling, by_row in groups.items():
        rows = list(by_row)
        batch_size = max(_SAMPLES_AT_ONCE // sampling.samples, _MANY_CHANNELS)
        for batch in np.array_split(rows, max(len(rows) // batch_size, 1)):
            single_rows += _render_intact(values, batch, [by_row[row] for row in batch.tolist()], grid_hz)

    clipped = np.zeros((len(channels), length), bool)
    for row in single_rows:
        frames = cut_frames(channels[row], *span_ns) if span_ns else channels[row]
        if not frames:
            continue
        values[row], is_clipped = render(frames, first, length, grid_hz, restore_peaks)
        if is_clipped is not None:
            clipped[row] = is_clipped
    return values, clipped


def _render_intact(values: np.ndarray, rows: np.ndarray, channels: list[_Unbroken], grid_hz: int) -> list[int]:
    """Fill the rows of those channels that are surely intact, and return the rows that need `render`.

    Args:
        values: the block (channels, length).
        rows: of some channels that have one sampling.
        channels: their samples.
        grid_hz: the grid's sampling rate.
    """
    sampling = channels[0].sampling
    parts = [part for channel in channels for part in channel.parts]
    with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
        samples = np.concatenate(parts, dtype=float).reshape(len(rows), sampling.samples)
        is_suspect = _suspect(samples, _FEWEST_ZEROS if sampling.has_margins else 1)

    by_start: dict[float, list[int]] = {}
    for index in np.flatnonzero(~is_suspect).tolist():
        by_start.setdefault(channels[index].start, []).append(index)
    for start, indices in by_start.items():
        after_start = np.arange(values.shape[1]) - start
        values[rows[indices]] = _on_grid(samples[indices], after_start, sampling, grid_hz)

    is_moving = (samples[is_suspect] != samples[is_suspect, :1]).any(axis=1)  # a dead channel stays NaN
    return rows[is_suspect][is_moving].tolist()


def _on_grid(samples: np.ndarray, after_start: np.ndarray, sampling: _Sampling, grid_hz: int) -> np.ndarray:
    """Channels (channels, samples) at so many grid samples after their first sample; NaN beyond their ends."""
    ratio = sampling.rate_hz / grid_hz
    if sampling.has_margins:
        return _resampled(samples, after_start * ratio, ratio)
    last = sampling.samples - 1
    is_inside = (after_start >= -EVEN_SPACING) & (after_start <= last / ratio + EVEN_SPACING)
    values = _resampled(samples, np.where(is_inside, np.clip(after_start * ratio, 0, last), -1), ratio)
    values[:, ~is_inside] = np.nan
    return values


def _join(frames: list[Frame], first: int, length: int, grid_hz: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples near a block with NaN for gaps, and each grid point's position among them; -1 outside them."""
    step = grid_hz / frames[0].rate_hz  # grid samples per recorded one
    reach = MARGIN * max(step, 1)
    parts: list[np.ndarray] = []
    times: list[float] = []  # on the grid, of each part's first and last sample
    indices: list[int] = []  # of the same samples, among the joined ones
    for frame in frames:
        start = (frame.start_ns * grid_hz - first * NS) / NS
        too_early = int((-reach - start) / step)
        overlapped = round((times[-1] - start) / step) + 1 if times else 0
        skip = max(0, too_early, overlapped)
        stop = max(0, int((length + reach - start) / step))
        part = frame.samples[skip:stop]
        if not len(part):
            continue

        start += skip * step
        index = 0
        if times:
            missing = max(round((start - times[-1]) / step) - 1, 0)
            parts.append(np.full(missing, np.nan))
            index = indices[-1] + 1 + missing
        parts.append(part)
        times += [start, start + (len(part) - 1) * step]
        indices += [index, index + len(part) - 1]
    if not parts:
        return np.full(1, np.nan), np.full(length, -1.0)

    times = [times[0] - EVEN_SPACING, *times, times[-1] + EVEN_SPACING]  # so that rounding loses neither end
    indices = [0, *indices, indices[-1]]
    position = np.interp(np.arange(length), times, indices, left=-1, right=-1)
    with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
        return np.concatenate(parts, dtype=np.float64), position


def _recurs(at_extreme: np.ndarray) -> bool:
    adjacent_pairs = np.count_nonzero(at_extreme[1:] & at_extreme[:-1])
    return bool(adjacent_pairs >= _FEWEST_CLIPPED - 1 or np.count_nonzero(at_extreme) >= 2 * _FEWEST_CLIPPED)


def _blank_fill_values(samples: np.ndarray) -> None:
    """Zeros are a gap if there are too many for a channel that moves, or if it falls to them and climbs back."""
    samples[samples == FILLER] = np.nan
    is_zero = samples == 0
    if not is_zero.any():
        return
    is_between_zeros = is_zero[1:] & is_zero[:-1]
    steps = np.abs(np.diff(samples))[~is_between_zeros]
    if not (steps > 0).any():
        return

    steps = np.sort(steps[~np.isnan(steps)])
    median_step = (steps[(len(steps) - 1) // 2] + steps[len(steps) // 2]) / 2  # far quicker than numpy's median
    is_moving = median_step > _LEAST_MOVEMENT * steps[steps > 0].min()
    for first, last in runs(is_zero):
        before = samples[max(first - 1, 0)]
        after = samples[min(last, len(samples) - 1)]
        is_dropout = before * after > 0 and min(abs(before), abs(after)) > _DROPOUT_RATIO * median_step > 0
        if is_dropout or (is_moving and last - first >= _FEWEST_ZEROS):
            samples[first:last] = np.nan


def _blank_stuck(samples: np.ndarray, is_clipped: np.ndarray | None) -> None:
    """A long run of one value is a gap, unless a large wave holds the channel at its clip level."""
    is_repeated = samples[1:] == samples[:-1]
    if is_clipped is not None:
        is_repeated &= ~is_clipped[1:]
    if np.count_nonzero(is_repeated) < _STUCK - 1:
        return
    repeats = runs(is_repeated)
    is_long = repeats[:, 1] - repeats[:, 0] >= _STUCK - 1
    for first, last in repeats[is_long]:
        samples[first : last + 1] = np.nan


def _interpolate_short_gaps(samples: np.ndarray) -> None:
    is_missing = np.isnan(samples)
    if not is_missing.any():
        return
    for first, last in runs(is_missing):
        is_enclosed = first > 0 and last < len(samples)
        if is_enclosed and last - first <= _LONGEST_INTERPOLATED:
            samples[first - 1 : last + 1] = np.linspace(samples[first - 1], samples[last], last - first + 2)


@lru_cache(maxsize=16)
def _kernels(stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Tap offsets, and their weights for each fraction of a sample. Stretched, it is the anti-alias filter."""
    reach = int(np.ceil(_LOBES * stretch))
    taps = np.arange(-reach + 1, reach + 1)
    fractions = np.arange(_PHASES)[:, None] / _PHASES
    x = (taps - fractions) / stretch
    weights = np.sinc(x) * np.sinc(x / _LOBES) * (np.abs(x) < _LOBES)
    return taps, weights / weights.sum(axis=1, keepdims=True)


def _resampled(samples: np.ndarray, position: np.ndarray, ratio: float) -> np.ndarray:
    """Channels (channels, samples) at positions among their samples, which lie `ratio` apart."""
    nearest = np.rint(position).astype(int)
    if ratio < 1 + _SAME_RATE and np.abs(position - nearest).max() < _ON_SAMPLE:
        return samples.take(nearest, axis=1)

    taps, weights = _kernels(max(round(ratio, 2), 1.0))
    in_phases = np.rint(np.maximum(position, 0) * _PHASES).astype(int)
    whole, phase = np.divmod(in_phases, _PHASES)
    if len(samples) >= _MANY_CHANNELS:
        return _by_products(samples, whole[:, None] + taps, weights[phase])
    around = samples.T.copy().take(whole[:, None] + taps, axis=0, mode="clip")  # positions, taps, channels
    return (weights[phase][:, None] @ around)[:, 0].T


def _by_products(samples: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums (channels, positions) of finite channels, at indices and with weights (positions, taps)."""
    indices = np.clip(indices, 0, samples.shape[1] - 1)
    sums = np.empty((len(samples), len(indices)))
    for first in range(0, len(indices), _POSITIONS_AT_ONCE):
        run = slice(first, first + _POSITIONS_AT_ONCE)
        lowest = indices[run].min()
        span = indices[run].max() + 1 - lowest
        count = len(indices[run])
        cells = (indices[run] - lowest) * count + np.arange(count)[:, None]
        matrix = np.bincount(cells.ravel(), weights[run].ravel(), span * count).reshape(span, count)
        np.matmul(samples[:, lowest : lowest + span], matrix, out=sums[:, run])
    return sums


def _unbroken(
    frames: list[Frame], first: int, length: int, grid_hz: int, span_ns: tuple[int, int] | None
) -> _Unbroken | None:
    """The samples that `_join` would take. None unless they are evenly spaced, and not few."""
    rate_hz = frames[0].rate_hz
    usable = range(*map(frames[0].index, span_ns)) if span_ns else _ALL_SAMPLES
    start, wanted = _wanted_samples(frames[0].start_ns, rate_hz, usable.start, first, length, grid_hz)
    skip = max(wanted.start, usable.start)
    stop = min(wanted.stop, usable.stop)

    parts = []
    count = 0
    for frame in frames:
        stamp_error = (frame.start_ns - frames[0].start_ns) * rate_hz / NS - count
        if frame.rate_hz != rate_hz or abs(stamp_error) > EVEN_SPACING:
            return None
        if count < stop:
            parts.append(frame.samples[skip - count if skip > count else 0 : stop - count])
        count += len(frame.samples)
    taken = min(stop, count) - skip
    has_margins = taken == len(wanted)
    if taken < _STUCK:
        return None
    return _Unbroken(_Sampling(rate_hz, taken, has_margins), round(start, 4 if has_margins else 9), parts)


@lru_cache(maxsize=256)
def _wanted_samples(
    start_ns: int, rate_hz: float, unusable: int, first: int, length: int, grid_hz: int
) -> tuple[float, range]:
    """Where on the grid the first usable one of a block's samples lies, and the indices of all, with their margins.

    Args:
        start_ns: the time of the sample whose index is zero.
        rate_hz: the channel's sampling rate.
        unusable: the samples ahead of the first that may be used.
        first: the first grid sample, counted from 1970.
        length: the number of grid samples.
        grid_hz: the grid's sampling rate.
    """
    step = grid_hz / rate_hz
    reach = MARGIN * max(step, 1)
    usable_ns = start_ns + round(unusable * NS / rate_hz)
    start = (usable_ns * grid_hz - first * NS) / NS
    skip = int((-reach - start) / step)
    stop = int((length + reach - start) / step)
    return start + max(skip, 0) * step, range(unusable + skip, unusable + stop)


def _count_by_row(mask: np.ndarray) -> np.ndarray:
    """The count of True in each row. Where they are few, this is several times quicker than a sum."""
    return np.bincount(np.flatnonzero(mask) // mask.shape[1], minlength=len(mask))


def _suspect(samples: np.ndarray, fewest_zeros: int) -> np.ndarray:
    """Which channels (channels, samples) may be damaged, clipped or stuck, or hold so many zeros as fill values."""
    high = samples.max(axis=1, keepdims=True)
    low = samples.min(axis=1, keepdims=True)
    is_in_range = (np.abs(high) < LARGEST_COUNT) & (np.abs(low) < LARGEST_COUNT)
    at_extremes = np.maximum(_count_by_row(samples == high), _count_by_row(samples == low))
    ends_at_fill = (low == FILLER) | (low == 0) | (high == 0)
    has_fill = ends_at_fill[:, 0] | _may_have_zero_fill(samples, fewest_zeros)
    return ~is_in_range[:, 0] | (at_extremes >= _FEWEST_CLIPPED) | _may_be_stuck(samples) | has_fill


def _may_have_zero_fill(samples: np.ndarray, fewest_zeros: int) -> np.ndarray:
    """Which channels (channels, samples) have so many zeros that are in a row, or that they jump to.

    A quiet channel with no offset has many zeros too, but only as it crosses from one sign to the other.
    """
    has_many = _count_by_row(samples == 0) >= fewest_zeros
    if has_many.any():
        is_zero = samples[has_many] == 0
        steps = np.abs(np.diff(samples[has_many]))
        has_run = _count_by_row(is_zero[:, 1:] & is_zero[:, :-1]) >= _FEWEST_ZEROS - 1
        largest_jump = (steps * (is_zero[:, 1:] | is_zero[:, :-1])).max(axis=1)
        is_jump_usual = 2 * _count_by_row(_DROPOUT_RATIO * steps >= largest_jump[:, None]) > steps.shape[1]
        has_many[has_many] = has_run | ~is_jump_usual
    return has_many


def _may_be_stuck(samples: np.ndarray) -> np.ndarray:
    """Which channels (channels, samples) are constant in one of the stretches that any stuck run must cover."""
    length = _STUCK // 2
    whole = samples.shape[1] // length * length
    stretches = samples[:, :whole].reshape(len(samples), -1, length)
    rows, numbers = np.nonzero(stretches[..., 0] == stretches[..., -1])  # few, so only these are looked into
    is_constant = np.ptp(stretches[rows, numbers], axis=1) == 0

    is_stuck = np.zeros(len(samples), bool)
    is_stuck[rows[is_constant]] = True
    return is_stuck
