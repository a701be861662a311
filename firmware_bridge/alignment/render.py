"""One channel's frames on the common grid, placed by their own time stamps."""

from functools import lru_cache

import numpy as np

from firmware_bridge.frames import NS, Frame

MARGIN = 40  # native samples of context on either side of a block
_LOBES, _PHASES = 6, 512  # of the Lanczos kernel
_BRIDGED = 4  # a gap of up to this many samples is interpolated
_STUCK = 32  # this many equal samples in a row are no signal
FILLERS = (0, -(2**31))  # what converters write in a gap


def _runs(mask: np.ndarray) -> np.ndarray:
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


def _mend(samples: np.ndarray, rails: np.ndarray | None) -> None:
    """Blank what is stuck, unless a large wave holds it on a rail, and bridge the shortest gaps."""
    same = samples[1:] == samples[:-1]
    if rails is not None:
        same &= ~rails[1:]
    if np.count_nonzero(same) >= _STUCK - 1:
        runs = _runs(same)
        for first, last in runs[runs[:, 1] - runs[:, 0] >= _STUCK - 1]:
            samples[first : last + 1] = np.nan
    missing = np.isnan(samples)
    if missing.any():
        for first, last in _runs(missing):
            if last - first <= _BRIDGED and first > 0 and last < len(samples):
                samples[first - 1 : last + 1] = np.linspace(samples[first - 1], samples[last], last - first + 2)


def on_rails(samples: np.ndarray) -> np.ndarray | None:
    """The samples that sit on a rail: an extreme that recurs exactly, far above the quantisation."""
    high, low = np.fmax.reduce(samples), np.fmin.reduce(samples)
    rails = [
        hit
        for hit in (samples == extreme for extreme in (high, low) if extreme not in FILLERS)
        if np.count_nonzero(hit) >= (3 if (hit[1:] & hit[:-1]).any() else 6)
    ]
    if not rails or high == low or high - low < 1000 * np.diff(np.unique(samples[np.isfinite(samples)])).min():
        return None
    return np.any(rails, axis=0)


@lru_cache(maxsize=16)
def _kernels(stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Tap offsets, and their weights for each fraction of a sample. Stretched, it is the anti-alias filter."""
    reach = int(np.ceil(_LOBES * stretch))
    taps = np.arange(-reach + 1, reach + 1)
    x = (taps - np.arange(_PHASES + 1)[:, None] / _PHASES) / stretch
    weights = np.sinc(x) * np.sinc(x / _LOBES) * (np.abs(x) < _LOBES)
    return taps, weights / weights.sum(axis=1, keepdims=True)


def render(frames: list[Frame], first: int, length: int, grid_hz: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Grid samples `first` to `first + length`, NaN where there are none; and which are clipped.

    `frames` are in time order. Where they overlap, the earlier wins. Interpolation adds no delay.
    """
    frames = [f for f in frames if abs(f.rate_hz / frames[-1].rate_hz - 1) < 1e-3]
    samples, position = _join(frames, first, length, grid_hz)
    samples[~(np.abs(samples) < 1e15)] = np.nan
    rails = on_rails(samples)
    _mend(samples, rails)
    nearest, ratio = np.rint(position).astype(int), frames[0].rate_hz / grid_hz
    if ratio < 1.001 and np.abs(position - nearest).max() < 0.01:
        values = samples[nearest]
    else:
        taps, weights = _kernels(max(round(ratio, 2), 1.0))
        whole = np.maximum(position, 0).astype(int)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (-taps[0], taps[-1]), "edge"), len(taps))
        phase = np.rint((np.maximum(position, 0) - whole) * _PHASES).astype(int)
        values = np.einsum("ij,ij->i", around[whole], weights[phase])
    values[position < 0] = np.nan
    return values, None if rails is None else rails[nearest] & (position >= 0)
