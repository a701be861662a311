"""One channel's frames on the common grid, placed by their own time stamps."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from firmware_bridge.frames import FILLER, NS, Frame

Crests = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of channels (channels, samples), and which samples clipped
MARGIN = 40  # native samples of context on either side of a block
_LOBES, _PHASES = 6, 512  # of the Lanczos kernel
_BRIDGED = 4  # a gap of up to this many samples is interpolated
_STUCK = 32  # this many equal samples in a row are no signal
_FEWEST_ON_RAIL = 3  # samples in a row, or twice as many apart; two often straddle a crest by chance
_RAIL_STEPS, _GLANCE = 1000, 200  # the least range of a clipped channel, in its steps; and samples that are tried first
LARGEST_COUNT = 1e15  # counts; anything larger is a damaged number
_EVEN = 1e-3  # samples by which a stamp may stray, and its frame still be joined to the one before
FILLERS = (0, FILLER)  # what converters write in a gap
_FEWEST_ZEROS = 8  # in a row, which a channel that moves by several counts a sample never gives
_MOVING, _CLIFF = 3.0, 20.0  # a usual step between samples, in least steps; and a fall to zero, in usual steps


def runs(mask: np.ndarray) -> np.ndarray:
    """First and past-the-last index of each run of True, shape (runs, 2)."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def _join(frames: list[Frame], first: int, length: int, grid_hz: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples near a block with NaN for gaps, and each grid point's position among them."""
    step = grid_hz / frames[0].rate_hz
    reach = MARGIN * max(step, 1)
    parts: list[np.ndarray] = []
    times: list[float] = []
    places: list[int] = []
    for frame in frames:
        start = (frame.start_ns * grid_hz - first * NS) / NS
        skip = max(0, int((-reach - start) / step), round((times[-1] - start) / step) + 1 if times else 0)
        part = frame.samples[skip : max(0, int((length + reach - start) / step))]
        if not len(part):
            continue
        start += skip * step
        missing = round((start - times[-1]) / step) - 1 if times else 0
        if missing > 0:
            parts.append(np.full(missing, np.nan))
        place = places[-1] + 1 + max(missing, 0) if places else 0
        parts.append(part)
        times += [start, start + (len(part) - 1) * step]
        places += [place, place + len(part) - 1]
    if not parts:
        return np.full(1, np.nan), np.full(length, -1.0)
    position = np.interp(
        np.arange(length), [times[0] - 1e-3, *times, times[-1] + 1e-3], [0, *places, places[-1]], -1, -1
    )
    with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
        return np.concatenate(parts, dtype=np.float64), position


def _blank_fillers(samples: np.ndarray) -> None:
    """Zeros are a gap if there are too many for a channel that moves, or if it falls to them and climbs back."""
    samples[samples == FILLER] = np.nan
    zero = samples == 0
    steps = np.abs(np.diff(samples))[~(zero[1:] & zero[:-1])] if zero.any() else np.zeros(0)
    if not (steps > 0).any():
        return
    steps = np.sort(steps[~np.isnan(steps)])
    usual = (steps[(len(steps) - 1) // 2] + steps[len(steps) // 2]) / 2  # the median, far quicker than numpy's
    moving = usual > _MOVING * steps[steps > 0].min()
    for first, last in runs(zero):
        sides = samples[max(first - 1, 0)], samples[min(last, len(samples) - 1)]
        cliff = sides[0] * sides[1] > 0 and min(map(abs, sides)) > _CLIFF * usual > 0
        if cliff or (moving and last - first >= _FEWEST_ZEROS):
            samples[first:last] = np.nan


def _mend(samples: np.ndarray, rails: np.ndarray | None) -> None:
    """Blank what is stuck, unless a large wave holds it on a rail, and bridge the shortest gaps."""
    same = samples[1:] == samples[:-1]
    if rails is not None:
        same &= ~rails[1:]
    if np.count_nonzero(same) >= _STUCK - 1:
        stuck = runs(same)
        for first, last in stuck[stuck[:, 1] - stuck[:, 0] >= _STUCK - 1]:
            samples[first : last + 1] = np.nan
    missing = np.isnan(samples)
    if missing.any():
        for first, last in runs(missing):
            if last - first <= _BRIDGED and first > 0 and last < len(samples):
                samples[first - 1 : last + 1] = np.linspace(samples[first - 1], samples[last], last - first + 2)


def at_clip_level(samples: np.ndarray) -> np.ndarray | None:
    """The samples that sit on a rail: an extreme that recurs exactly, far above the quantisation."""
    high, low = np.fmax.reduce(samples), np.fmin.reduce(samples)
    rails = [
        hit
        for hit in (samples == extreme for extreme in (high, low) if extreme not in FILLERS)
        if np.count_nonzero(hit[1:] & hit[:-1]) >= _FEWEST_ON_RAIL - 1 or np.count_nonzero(hit) >= 2 * _FEWEST_ON_RAIL
    ]
    if not rails or high == low:
        return None
    finite = samples[np.isfinite(samples)]
    for values in (finite[:_GLANCE], finite):  # a few usually show the quantisation already
        if (_RAIL_STEPS * np.diff(np.unique(values)) <= high - low).any():
            return np.any(rails, axis=0)
    return None


@lru_cache(maxsize=16)
def _kernels(stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Tap offsets, and their weights for each fraction of a sample. Stretched, it is the anti-alias filter."""
    reach = int(np.ceil(_LOBES * stretch))
    taps = np.arange(-reach + 1, reach + 1)
    x = (taps - np.arange(_PHASES)[:, None] / _PHASES) / stretch
    weights = np.sinc(x) * np.sinc(x / _LOBES) * (np.abs(x) < _LOBES)
    return taps, weights / weights.sum(axis=1, keepdims=True)


def _resampled(samples: np.ndarray, position: np.ndarray, ratio: float) -> np.ndarray:
    """Channels (channels, samples) at positions among their samples, which lie `ratio` apart."""
    nearest = np.rint(position).astype(int)
    if ratio < 1.001 and np.abs(position - nearest).max() < 0.01:
        return samples.take(nearest, axis=1)
    taps, weights = _kernels(max(round(ratio, 2), 1.0))
    whole, phase = np.divmod(np.rint(np.maximum(position, 0) * _PHASES).astype(int), _PHASES)
    around = samples.T.copy().take(whole[:, None] + taps, axis=0, mode="clip")  # positions, taps, channels
    return (weights[phase][:, None] @ around)[:, 0].T


def render(
    frames: list[Frame], first: int, length: int, grid_hz: int, crests: Crests | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Grid samples `first` to `first + length`, NaN where there are none; and which are clipped.

    `frames` are in time order. Where they overlap, the earlier wins. Interpolation adds no delay.
    `crests` may mend what clipped, before it is interpolated.
    """
    frames = [f for f in frames if abs(f.rate_hz / frames[-1].rate_hz - 1) < 1e-3]
    samples, position = _join(frames, first, length, grid_hz)
    samples[~(np.abs(samples) < LARGEST_COUNT)] = np.nan
    _blank_fillers(samples)
    rails = at_clip_level(samples)
    _mend(samples, rails)
    if crests and rails is not None:
        samples = crests(samples[None], rails[None])[0]
    values = _resampled(samples[None], position, frames[0].rate_hz / grid_hz)[0]
    values[position < 0] = np.nan
    return values, None if rails is None else rails[np.rint(position).astype(int)] & (position >= 0)


def _unbroken(frames: list[Frame], first: int, length: int, grid_hz: int) -> tuple[float, list[np.ndarray]] | None:
    """The samples that `_join` would take, and the grid position of the first; None unless they are evenly spaced."""
    rate_hz = frames[0].rate_hz
    step = grid_hz / rate_hz
    reach = MARGIN * max(step, 1)
    start = (frames[0].start_ns * grid_hz - first * NS) / NS
    skip, stop = int((-reach - start) / step), int((length + reach - start) / step)
    parts, count = [], 0
    for frame in frames:
        stray = (frame.start_ns - frames[0].start_ns) * rate_hz / NS - count
        if frame.rate_hz != rate_hz or abs(stray) > _EVEN:
            return None
        parts.append(frame.samples[max(skip - count, 0) : max(stop - count, 0)])
        count += len(frame.samples)
    return (round(start + skip * step, 4), parts) if skip >= 0 and stop <= count else None


def _hits(mask: np.ndarray) -> np.ndarray:
    """The count of True in each row. Where they are few, this is several times quicker than a sum."""
    return np.bincount(np.flatnonzero(mask) // mask.shape[1], minlength=len(mask))


def _suspect(samples: np.ndarray) -> np.ndarray:
    """The channels (channels, samples) that may be damaged, on a rail, stuck or filled."""
    high, low = samples.max(axis=1, keepdims=True), samples.min(axis=1, keepdims=True)
    damaged = ~((np.abs(high) < LARGEST_COUNT) & (np.abs(low) < LARGEST_COUNT))[:, 0]
    railed = np.maximum(_hits(samples == high), _hits(samples == low)) >= _FEWEST_ON_RAIL
    half = _STUCK // 2  # a stuck run covers at least one such stretch
    stretches = samples[:, : samples.shape[1] // half * half].reshape(len(samples), -1, half)
    stuck = np.zeros(len(samples), bool)
    rows, places = np.nonzero(stretches[..., 0] == stretches[..., -1])  # few, so only these are looked into
    stuck[rows[np.ptp(stretches[rows, places], axis=1) == 0]] = True
    filled = ((low == FILLER) | (low == 0) | (high == 0))[:, 0] | (_hits(samples == 0) >= _FEWEST_ZEROS)
    return damaged | railed | stuck | filled


def render_all(channels: list[list[Frame]], first: int, length: int, grid_hz: int) -> tuple[np.ndarray, np.ndarray]:
    """As `render`, for many channels (channels, length). Sound ones that were sampled together are done together."""
    values, clipped = np.full((len(channels), length), np.nan), np.zeros((len(channels), length), bool)
    alike: dict[tuple[float, float, int], dict[int, list[np.ndarray]]] = {}
    singly = []
    for row, frames in enumerate(channels):
        if frames and (found := _unbroken(frames, first, length, grid_hz)):
            start, parts = found
            alike.setdefault((frames[0].rate_hz, start, sum(map(len, parts))), {})[row] = parts
        elif frames:
            singly.append(row)
    for (rate_hz, start, count), parts_of in alike.items():
        rows, ratio = np.array(list(parts_of)), rate_hz / grid_hz
        with np.errstate(invalid="ignore"):  # a damaged float can be a signalling NaN
            samples = np.concatenate([part for parts in parts_of.values() for part in parts], dtype=float)
            samples = samples.reshape(len(rows), count)
            suspect = _suspect(samples)
        values[rows[~suspect]] = _resampled(samples[~suspect], (np.arange(length) - start) * ratio, ratio)
        moving = (samples[suspect] != samples[suspect, :1]).any(axis=1)  # a dead channel is stuck throughout
        singly += rows[suspect][moving].tolist()
    for row in singly:
        values[row], rails = render(channels[row], first, length, grid_hz)
        if rails is not None:
            clipped[row] = rails
    return values, clipped
