"""The delay of one wave on every receiver, by cross-correlation with its own stack, for many sources at once.

A delay is a source's own part, which changes smoothly across the array, plus the receiver's static. Each round stacks
every source's aligned traces into a wavelet, correlates the traces with it, and fits the source's part. It then finds
each static at the peak of the receiver's correlations, squared and summed over the sources. So polarity does not count,
and a receiver on which no single source shows may still get its static.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import MAD_TO_SIGMA, TINY, median
from edge.processing.detection.stack.picking import MIN_SIGMA_PERIODS, PICK_PERIODS, highest_peaks
from edge.processing.detection.stack.settings import STACK
from edge.processing.waveforms.traces import cut
from edge.site.channel_table import ChannelTable

REACH_PERIODS = 3.0  # by which an arrival may miss its prediction
_WAVELET_PERIODS = 1.2  # on either side of its peak
_ROUNDS = 4
_POWER_ITERATIONS = 10  # for the wavelet, which is the first principal component of the aligned traces
_FIT_ROUNDS = 5  # of reweighting, for a source's part of the delays
_MAX_SOURCE_SNR = 10.0  # that a source counts for on one receiver, so that no single burst of noise sets a static
_MIN_SHOWN_SHARE = 0.1  # of the receivers; a wave that shows on fewer is taken for bursts of noise
_STATIC_SIGMAS = 6.0  # by which the summed peak must exceed what noise gives on average


def half_window(period: float) -> int:
    """The grid samples on either side of a predicted arrival that `measure_delays` needs."""
    return round(REACH_PERIODS * period) + round(_WAVELET_PERIODS * period)


@dataclass(frozen=True)
class Gather:
    """One wave of one source."""

    windows: np.ndarray  # (rows, 2 `half_window` + 1), in units of the noise, centred on whole samples
    fraction: np.ndarray  # (receivers,): the grid samples from a window's centre to the predicted arrival
    terms: np.ndarray  # (receivers, terms): the patterns across the array that the source's own part may have


@dataclass(frozen=True)
class Delays:
    """In grid samples, from the predicted arrivals."""

    of_sources: np.ndarray  # (sources, receivers): each source's own part
    static: np.ndarray  # (receivers,); NaN where no wave shows, even in the sum
    picked: np.ndarray  # (sources, receivers): each single wave's whole delay; NaN where it does not show
    sigma: np.ndarray  # (sources, receivers): its standard error


def _wavelet(aligned: np.ndarray) -> np.ndarray:
    """The waveform that some traces (rows, samples) share, with a norm of one. No trace counts as more than clear."""
    norm = np.linalg.norm(aligned, axis=1, keepdims=True)
    limited = aligned / np.maximum(norm / (_MAX_SOURCE_SNR * np.sqrt(2)), 1)
    wavelet = np.eye(aligned.shape[1])[aligned.shape[1] // 2]
    for _ in range(_POWER_ITERATIONS):
        wavelet = limited.T @ (limited @ wavelet)
        wavelet /= np.linalg.norm(wavelet) + TINY
    return wavelet


def _correlation_power(windows: np.ndarray, wavelet: np.ndarray, table: ChannelTable, period: float) -> np.ndarray:
    """The squared correlation (receivers, lags), summed over a receiver's components, of which noise gives one each."""
    power = np.square(sliding_window_view(windows, len(wavelet), axis=1) @ wavelet.astype(np.float32))
    # Neighbouring samples of the noise are alike, as those of a narrow band are.
    lag = np.subtract.outer(np.arange(len(wavelet)), np.arange(len(wavelet))) / period
    noise_gain = wavelet @ (np.cos(2 * np.pi * lag) * np.exp(-2 * np.square(lag))) @ wavelet
    return table.to_three_components(power).sum(axis=1) / max(float(noise_gain), 1.0)


def _robust_fit(terms: np.ndarray, delay: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """The combination (receivers,) of some terms that fits the delays, by Cauchy's loss. Zero if too few are used."""
    if is_used.sum() <= 2 * terms.shape[1]:
        return np.zeros(len(delay))
    fitted = np.full(len(delay), median(delay[is_used]))
    for _ in range(_FIT_ROUNDS):
        residual = (delay - fitted)[is_used]
        scale = 2 * MAD_TO_SIGMA * median(np.abs(residual)) + TINY
        root_weight = 1 / np.sqrt(1 + np.square(residual / scale))
        factors = np.linalg.lstsq(terms[is_used] * root_weight[:, None], delay[is_used] * root_weight, rcond=None)[0]
        fitted = terms @ factors
    return fitted


def _peaks_near(power: np.ndarray, centre: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The lag and the amplitude (receivers,) of each highest peak within `reach` of a lag; zero if there is none."""
    starts = np.rint(centre).astype(int) - reach - 1
    at, height = highest_peaks(np.sqrt(cut(power, starts, 2 * reach + 3)))
    return starts + at, height


def _shifted(power: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Each receiver's values (receivers, lags) read so many lags later, by linear interpolation of their roots."""
    whole = np.floor(shift).astype(int)
    amplitude = np.sqrt(cut(power, whole, power.shape[1] + 1))
    return np.square(amplitude[:, :-1] + np.diff(amplitude) * (shift - whole)[:, None])


def measure_delays(gathers: Sequence[Gather], table: ChannelTable, period: float) -> Delays:
    """The delays of one wave.

    Args:
        gathers: of each source.
        table: the rows of their windows.
        period: of the matched filter's output, in grid samples.
    """
    half = round(_WAVELET_PERIODS * period)
    middle = round(REACH_PERIODS * period)  # the lag of a window's centre
    receivers = len(table.receiver_names)
    components = np.maximum(np.bincount(table.receiver[: table.motion_count], minlength=receivers), 1)
    least_height = np.sqrt(STACK.min_pick_snr**2 + STACK.power_per_component * (components - 1))
    spike = np.eye(2 * half + 1)[half]
    wavelets = [spike] * len(gathers)
    of_sources = np.zeros((len(gathers), receivers))
    picked = np.zeros_like(of_sources)
    heights = np.zeros_like(of_sources)
    static = np.zeros(receivers)

    for round_ in range(_ROUNDS):
        reach = middle if round_ == 0 else round(PICK_PERIODS * period)
        summed = np.zeros((receivers, 2 * middle + 1))
        for source, gather in enumerate(gathers):
            zero = middle + gather.fraction
            power = _correlation_power(gather.windows, wavelets[source], table, period)
            at, heights[source] = _peaks_near(power, zero + of_sources[source] + static, reach)
            picked[source] = at - zero
            is_seen = heights[source] > least_height
            of_sources[source] = _robust_fit(gather.terms, picked[source] - static, is_seen)
            limit = np.maximum(power.max(axis=1, keepdims=True) / _MAX_SOURCE_SNR**2, 1)
            summed += _shifted(power / limit, gather.fraction + of_sources[source])

        at, height = highest_peaks(np.sqrt(summed))
        freedom = components * len(gathers)
        is_known = height**2 > np.maximum(freedom + _STATIC_SIGMAS * np.sqrt(2 * freedom), least_height**2)
        is_known &= is_known.mean() >= _MIN_SHOWN_SHARE
        static = np.where(is_known, at - middle, 0)
        for source, gather in enumerate(gathers):
            starts = np.rint(middle + gather.fraction + of_sources[source] + static).astype(int)
            wavelets[source] = _wavelet(cut(gather.windows, table.to_rows(starts), 2 * half + 1))

    sigma = period * np.hypot(1 / (2 * np.pi * np.maximum(heights, 1)), MIN_SIGMA_PERIODS)
    return Delays(
        of_sources,
        np.where(is_known, static, np.nan),
        np.where(is_known & (heights > least_height), picked, np.nan),
        sigma,
    )
