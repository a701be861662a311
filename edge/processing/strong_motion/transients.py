"""What is loud, but no wave in the rock: electrical spikes and steps, and waves in a well's fluid."""

from dataclasses import replace

import numpy as np

from edge.processing.waveforms.samples import Samples
from firmware_bridge.frames import NS

LASTING = 14  # samples; a spike or a step is over in fewer, even after a digitizer's filter
_JUMP = 10.0  # times the largest of the other differences
_SAME_INSTANT = 1.5  # samples
_MOST = 0.7  # of the receivers, or of the pairs of neighbours
_SLOWER_THAN_S = 1.15


def lasting(values: np.ndarray) -> float:
    """The level that `LASTING` of these reach."""
    count = min(LASTING, (len(values) + 1) // 2)
    return float(np.partition(values, -count)[-count])


def _jumps(samples: Samples) -> np.ndarray:
    """Which differences stand alone above the rest. A wave that slams from rail to rail has none."""
    steps = np.abs(np.diff(samples.counts))
    jumps = steps > _JUMP * lasting(steps)
    if jumps.any() and np.count_nonzero(samples.clipped()) >= LASTING:
        return np.zeros(len(steps), bool)
    return jumps


def without_common_jumps(channels: dict[int, Samples]) -> dict[int, Samples]:
    """By row. A jump at one instant on many receivers is electrical, since a wave needs time to cross an array."""
    jumps = {row: mask for row, samples in channels.items() if (mask := _jumps(samples)).any()}
    if len({row // 3 for row in jumps}) < 2:
        return channels
    first_ns = np.array([channels[row].time_ns(int(mask.argmax())) for row, mask in jumps.items()])
    interval_ns = NS / min(channels[row].rate_hz for row in jumps)
    if (np.abs(first_ns - np.sort(first_ns)[len(first_ns) // 2]) <= _SAME_INSTANT * interval_ns).mean() < _MOST:
        return channels
    mended = dict(channels)
    for row in jumps:
        counts = channels[row].counts
        steps = np.diff(counts, prepend=counts[0])
        level = lasting(np.abs(steps))
        mended[row] = replace(channels[row], counts=np.cumsum(np.where(np.abs(steps) > level, 0, steps)))
    return mended


def crawls(places_m: np.ndarray, onset_s: np.ndarray, shear_m_s: np.ndarray) -> bool:
    """Whether a wave goes from each receiver to the next more slowly than S can, as a tube wave does.

    The arrays are of the receivers that it reached, in the table's order.
    """
    apart_m = np.linalg.norm(np.diff(places_m, axis=0), axis=1) + 1e-6
    slowness = np.diff(onset_s) / apart_m * np.minimum(shear_m_s[1:], shear_m_s[:-1])  # over that of S
    return bool(max((slowness > _SLOWER_THAN_S).mean(), (slowness < -_SLOWER_THAN_S).mean()) >= _MOST)
