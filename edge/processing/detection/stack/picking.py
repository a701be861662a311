"""Picks by correlation, on those receivers where a located event's wave stands out of the noise."""

from typing import NamedTuple

import numpy as np
from numpy import fft

from edge.numerics import TINY, fast_length, running_mean
from edge.processing.detection.stack.matched_filter import causal_attenuation
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.traces import MatchedTraces
from edge.site.channel_table import VERTICAL

PICK_PERIODS = 0.4  # by which a pick may miss its prediction; the next peak lies half a period away
_S_T_STAR_PERIODS = (0.0, 0.4, 1.0)  # the further attenuation of S that is tried, in periods of P
_LENGTHENING = 1.2  # of a pulse's period, over that attenuation
_FILTER_T_STARS = 4  # that its impulse response lasts
_NOISE_PERIODS = 4  # ahead of the search window, in which the coda of earlier waves is measured
_GUARD_PERIODS = 1  # between the two, for the filter's precursor
_CHANCE_POWER = 1.0  # by which so short a measurement may exceed the steady noise
MIN_SIGMA_PERIODS = 0.03  # however clear a wave, for the differences between the receivers' waveforms
_RISE_IN_CODA = 0.7  # the mean of log(1 + power over the coda's) where no new wave comes; in steady noise it is 0.53
_RISE_SCATTER = 0.7  # its standard deviation on one trace
_MIN_RISE_SIGMAS = 3.0  # of the mean over the array, from which there is an S wave
_LONGER_PULSE_GAIN = 1.15  # by which a longer pulse must stand out more, since it is timed less well
_PEAK_OVER_RMS = 1.7  # of a pulse, over the two periods in which a signal-to-noise ratio is usually measured


class WavePicks(NamedTuple):
    """One wave on every receiver of the site. Arrays have shape (receivers,)."""

    is_picked: np.ndarray
    at: np.ndarray  # positions in the traces
    sigma: np.ndarray  # their standard errors, in grid samples
    snr: np.ndarray  # the pulse's RMS over that of the steady noise
    polarity: np.ndarray  # of the vertical's displacement: 1 for up, and 0 if that component alone shows no wave


class SPulse(NamedTuple):
    """How an S wave differs from the pulse of P, and from its predicted times."""

    delay: int  # grid samples
    t_star_s: float  # its further attenuation
    period: float  # grid samples


def _by_receiver(traces: MatchedTraces, by_row: np.ndarray) -> np.ndarray:
    return traces.table.to_three_components(by_row).sum(axis=1)


def matched_windows(traces: MatchedTraces, starts: np.ndarray, length: int, t_star_s: float) -> np.ndarray:
    """Each row's samples from its receiver's start, matched to a pulse that is attenuated by so much more."""
    rows = np.arange(traces.table.motion_count)
    if not t_star_s:
        return traces.cut(rows, traces.table.to_rows(starts), length)
    tail = round(_FILTER_T_STARS * t_star_s * traces.grid_hz)
    padded = fast_length(length + 2 * tail)
    spectra = fft.rfft(traces.cut(rows, traces.table.to_rows(starts) - tail, padded))
    spectra *= causal_attenuation(fft.rfftfreq(padded, 1 / traces.grid_hz), t_star_s).conj().astype(np.complex64)

    filters = traces.filters
    noise_power = filters.velocity_gain * np.abs(filters.pulse)  # that of a matched filter's output
    passed = noise_power @ np.square(np.abs(causal_attenuation(filters.frequency_hz, t_star_s)))
    gain = np.sqrt(np.divide(noise_power.sum(axis=1), passed, out=np.zeros(len(rows)), where=passed > 0))
    return fft.irfft(spectra, padded)[:, tail : tail + length] * gain[:, None]


def highest_peaks(amplitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row (rows, samples) is highest, by a parabola, and its height. That is zero if it rises to an end."""
    peak = amplitude[:, 1:-1].argmax(axis=1) + 1
    before, height, after = np.take_along_axis(amplitude, peak[:, None] + np.arange(-1, 2), axis=1).T
    fraction = np.clip((after - before) / 2 / np.maximum(2 * height - before - after, TINY), -1 / 2, 1 / 2)
    return peak + fraction, height * (height >= np.maximum(before, after))


def coda_lead(period: float) -> int:
    """The grid samples ahead of a sample that `coda_power` reads."""
    return round((_NOISE_PERIODS + _GUARD_PERIODS) * period)


def coda_power(power: np.ndarray, period: float) -> np.ndarray:
    """The power of the waves that come before each sample, and one where there are none.

    Args:
        power: (rows, samples), in units of the steady noise. The result lacks its first `coda_lead` samples.
        period: of the pulse, in grid samples.
    """
    length = round(_NOISE_PERIODS * period)
    before = running_mean(power, 0, length - 1)[:, : -coda_lead(period)]
    return np.maximum(before - _CHANCE_POWER, 1)


def best_s_pulse(traces: MatchedTraces, predicted: np.ndarray, reach: int, period: float) -> SPulse | None:
    """The length and the delay with which an S wave rises most out of the coda of P. None if none does on the array.

    Args:
        traces: hold the wave.
        predicted: its positions (receivers,) in them.
        reach: the longest delay either way, in grid samples.
        period: of the pulse of P.
    """
    best = None
    least_sigmas = _MIN_RISE_SIGMAS
    for share in _S_T_STAR_PERIODS:
        t_star_s = share * period / traces.grid_hz
        s_period = period * (1 + _LENGTHENING * share)
        lead = coda_lead(s_period)
        starts = np.rint(predicted).astype(int) - reach - lead
        power = np.square(matched_windows(traces, starts, lead + 2 * reach + 1, t_star_s))
        working = np.count_nonzero(power.any(axis=1))
        rise = np.log1p(power[:, lead:] / coda_power(power, s_period)).sum(axis=0) / max(working, 1)
        sigmas = (rise.max() - _RISE_IN_CODA) * np.sqrt(working) / _RISE_SCATTER
        if sigmas > least_sigmas:
            best = SPulse(int(rise.argmax()) - reach, t_star_s, s_period)
            least_sigmas = _LONGER_PULSE_GAIN * sigmas
    return best


def pick_wave(traces: MatchedTraces, predicted: np.ndarray, period: float, t_star_s: float = 0.0) -> WavePicks:
    """The highest peak of the matched filter's output near each receiver's predicted arrival, over its components.

    Args:
        traces: hold the wave.
        predicted: its positions (receivers,) in them.
        period: the pulse's, in grid samples.
        t_star_s: by which it is attenuated more than the pulse of P.
    """
    reach = round(PICK_PERIODS * period)
    lead = coda_lead(period)
    starts = np.rint(predicted).astype(int) - lead - reach - 1
    windows = matched_windows(traces, starts, lead + 2 * reach + 3, t_star_s)
    power = np.square(windows)
    noise = coda_power(power[:, : lead + 1], period)
    amplitude = np.sqrt(_by_receiver(traces, power[:, lead:] / noise))

    peak, height = highest_peaks(amplitude)
    components = _by_receiver(traces, traces.filters.sensitivity > 0)
    threshold = np.sqrt(STACK.min_pick_snr**2 + STACK.power_per_component * (components - 1))
    is_picked = height > threshold
    if is_picked.sum() < STACK.min_picks:
        is_picked[:] = False

    at_peak = windows[np.arange(len(windows)), traces.table.to_rows(lead + np.rint(peak).astype(int))]
    upward = traces.table.to_three_components(at_peak)[:, VERTICAL]
    of_noise = 1 / (2 * np.pi * np.maximum(height, 1))  # periods: the Cramer-Rao bound of a delay
    return WavePicks(
        is_picked=is_picked,
        at=starts + lead + peak,
        sigma=period * np.hypot(of_noise.astype(float), MIN_SIGMA_PERIODS),
        snr=np.sqrt(_by_receiver(traces, np.square(at_peak)) / np.maximum(components, 1)) / _PEAK_OVER_RMS,
        polarity=np.sign(upward) * (np.abs(upward) > STACK.min_pick_snr),
    )
