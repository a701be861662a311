"""Picks by correlation, on those receivers where a located event's wave stands out of the noise."""

from typing import NamedTuple

import numpy as np

from edge.numerics import TINY
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.traces import MatchedTraces

_NOISE_PERIODS = 4  # ahead of the search window, in which the coda of earlier waves is measured
_GUARD_PERIODS = 1  # between the two, for the filter's precursor
_CHANCE_POWER = 1.0  # by which so short a measurement may exceed the steady noise
_POWER_PER_COMPONENT = 3.0  # that each further component adds to the threshold, for as few false picks
_MIN_SIGMA_PERIODS = 0.03  # however clear a wave, for the differences between the receivers' waveforms
_PEAK_OVER_RMS = 1.7  # of a pulse, over the two periods in which a signal-to-noise ratio is usually measured


class WavePicks(NamedTuple):
    """One wave on every receiver of the site. Arrays have shape (receivers,)."""

    is_picked: np.ndarray
    at: np.ndarray  # positions in the traces
    sigma: np.ndarray  # their standard errors, in grid samples
    snr: np.ndarray  # the pulse's RMS over that of the steady noise
    vertical: np.ndarray  # the upward motion at the peak, in units of the steady noise


def _windows(traces: MatchedTraces, predicted: np.ndarray, before: int, after: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's samples around its receiver's arrival, and where each receiver's window starts."""
    starts = np.rint(predicted).astype(int) - before
    rows = np.arange(traces.table.motion_count)
    return traces.cut(rows, traces.table.to_rows(starts), before + after + 1), starts


def _by_receiver(traces: MatchedTraces, by_row: np.ndarray) -> np.ndarray:
    return traces.table.to_three_components(by_row).sum(axis=1)


def common_delay(traces: MatchedTraces, predicted: np.ndarray, reach: int) -> int:
    """The grid samples, up to `reach`, by which a wave lags its predicted arrivals (receivers,) on the whole array."""
    windows, _ = _windows(traces, predicted, reach, reach)
    return int(np.log1p(np.square(windows)).sum(axis=0).argmax()) - reach


def pick_wave(traces: MatchedTraces, predicted: np.ndarray, reach: int, period: float) -> WavePicks:
    """The highest peak of the matched filter's output near each receiver's predicted arrival, over its components.

    Args:
        traces: hold the wave.
        predicted: its positions (receivers,) in them.
        reach: the grid samples by which a pick may differ from those.
        period: the pulse's, in grid samples.
    """
    noise_length = round(_NOISE_PERIODS * period)
    lead = noise_length + round(_GUARD_PERIODS * period)
    windows, starts = _windows(traces, predicted, lead + reach + 1, reach + 1)
    power = np.square(windows)
    noise = np.maximum(power[:, :noise_length].mean(axis=1, keepdims=True) - _CHANCE_POWER, 1)
    amplitude = np.sqrt(_by_receiver(traces, power[:, lead:] / noise))

    peak = amplitude[:, 1:-1].argmax(axis=1) + 1
    before, height, after = np.take_along_axis(amplitude, peak[:, None] + np.arange(-1, 2), axis=1).T
    fraction = np.clip((after - before) / 2 / np.maximum(2 * height - before - after, TINY), -1, 1)
    components = _by_receiver(traces, traces.filters.sensitivity > 0)
    threshold = np.sqrt(STACK.min_pick_snr**2 + _POWER_PER_COMPONENT * (components - 1))
    is_picked = (height > threshold) & (height >= np.maximum(before, after))
    if is_picked.sum() < STACK.min_picks:
        is_picked[:] = False

    at_peak = windows[np.arange(len(windows)), traces.table.to_rows(lead + peak)]
    of_noise = 1 / (2 * np.pi * (height + TINY))  # periods: the Cramer-Rao bound of a delay
    return WavePicks(
        is_picked=is_picked,
        at=starts + lead + peak + fraction,
        sigma=period * np.hypot(of_noise.astype(float), _MIN_SIGMA_PERIODS),
        snr=np.sqrt(_by_receiver(traces, np.square(at_peak)) / np.maximum(components, 1)) / _PEAK_OVER_RMS,
        vertical=traces.table.to_three_components(at_peak)[:, -1],
    )
