"""Measurements on the waveform at each pick: its onset, signal-to-noise ratio, period and polarization."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band

_NOISE_LENGTH = 28  # network samples that are measured before a pick
_SIGNAL_LENGTH = 16  # network samples that are measured after it
_GUARD = 2  # network samples just before a pick, which may already hold the wave
_LEAST_NOISE = 0.7  # of the running noise power, that the samples before a pick are taken to have
_LEAST_ENERGY = 1e-12  # of the signal, which keeps a dead receiver's ratios finite

_AIC_BEFORE = 48  # grid samples of the AIC's window ahead of a pick
_AIC_AFTER = 20  # grid samples of it after the pick
_AIC_REACH = 10  # grid samples by which the onset may differ from the pick
_AIC_NOISE_FLOOR = 3e-3  # of the arrival's power; with none, the stronger an arrival is, the earlier it is picked
_AIC_SOFTNESS = 0.25  # near minima share the onset, each weighing e to minus this times its excess
# A digitizer's filter rings ahead of a sharp onset, near its Nyquist frequency. This low-pass takes that out.
_SMOOTHING = band.butterworth(3, 1.15 * band.TOP_OF_BAND)
_SMOOTHING_DELAY = 0.5  # grid samples

_LEAST_DIFFERENCE_GAIN = 0.05  # the sine of half the phase step from sample to sample; that is a period of 63
_FIRST_CYCLE = 1.4  # periods after a pick, which the coda has not reached
_SPREAD_SCALE = 0.35  # of the ratio of unpolarized energy to the wave's, in the variance of a direction
_LEAST_WAVE_ENERGY = 1e-6  # keeps the error of a direction finite where there is no wave


@dataclass(frozen=True)
class Onsets:
    """The measurements at the P and S picks of each receiver. Arrays have shape (2, receivers), but for `axis`."""

    shift: np.ndarray  # network samples from the networks' pick to the AIC onset
    snr: np.ndarray  # RMS after the pick over RMS before it
    period: np.ndarray  # network samples
    axis: np.ndarray  # (2, receivers, 3): the main direction of motion, in the tool's own axes
    spread: np.ndarray  # the standard error of that direction, in radians


def measure_onsets(traces: Traces, at: np.ndarray) -> Onsets:
    """Measure the waveform at each pick.

    Args:
        traces: the waveforms.
        at: the picks' positions in them, shape (2, receivers).
    """
    starts = np.rint(at).astype(int) - _NOISE_LENGTH - _GUARD
    length = _NOISE_LENGTH + _GUARD + _SIGNAL_LENGTH
    window = _cut_phases(traces.filtered, starts, length).astype(float)
    noise = window[..., :_NOISE_LENGTH] * traces.gain
    signal = window[..., -_SIGNAL_LENGTH:] * traces.gain

    live_channels = np.maximum((traces.gain > 0).sum(axis=(1, 2)), 1)
    noise_power = np.maximum(_energy(noise) / _NOISE_LENGTH, _LEAST_NOISE * live_channels)
    signal_energy = _energy(signal) + _LEAST_ENERGY
    snr = np.sqrt(signal_energy / _SIGNAL_LENGTH / noise_power)
    period = _period(signal, signal_energy)

    # The noise is alike in all directions after `gain`, so the axis is found there, and then scaled back to counts.
    cycle_noise_energy = np.minimum(period, _SIGNAL_LENGTH) * noise_power / live_channels
    whitened_axis, spread = _polarization(signal, period, cycle_noise_energy)
    axis = whitened_axis * traces.noise
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True) + TINY
    return Onsets(_shift_to_onset(traces, at, whitened_axis), snr, period, axis, spread)


def _cut_phases(buffer: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Windows (2, receivers, 3, length) from the starts (2, receivers) of the two phases."""
    return np.stack([cut(buffer, phase_starts, length) for phase_starts in starts])


def _energy(motion: np.ndarray) -> np.ndarray:
    """Summed over the components and samples of (..., 3, samples)."""
    return np.square(motion).sum(axis=(-2, -1))


def _period(signal: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The RMS period in samples. A sine of period T has differences that are 2 sin(pi / T) times as large as itself."""
    difference_gain = np.sqrt(_energy(np.diff(signal)) / energy)
    half_phase_step = np.arcsin(np.clip(difference_gain / 2, _LEAST_DIFFERENCE_GAIN, 1))
    return np.pi / half_phase_step


def _polarization(signal: np.ndarray, period: np.ndarray, noise_energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main axis (2, receivers, 3) of the first cycle's covariance (Jurkevics 1988), and its error in radians.

    Args:
        signal: the motion (2, receivers, 3, samples) from each pick on, in units of each channel's noise.
        period: of each wave, in samples.
        noise_energy: what the noise puts into one direction in such a cycle.
    """
    cycle_length = _FIRST_CYCLE * period[..., None, None]
    taper = np.clip(cycle_length + 1 - np.arange(_SIGNAL_LENGTH), 0, 1)
    first_cycle = signal * taper
    covariance = first_cycle @ first_cycle.swapaxes(-1, -2)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)  # ascending

    unpolarized_energy = eigenvalues[..., :2].mean(axis=-1) + noise_energy
    wave_energy = np.maximum(eigenvalues[..., 2] - unpolarized_energy, _LEAST_WAVE_ENERGY)
    error_rad = np.sqrt(_SPREAD_SCALE * unpolarized_energy / wave_energy)
    return eigenvectors[..., -1], error_rad


def _shift_to_onset(traces: Traces, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Network samples from each pick to the AIC onset of the broad-band motion along its direction."""
    picks_on_grid = traces.on_grid(at)
    nearest = np.rint(picks_on_grid).astype(int)
    broad = _cut_phases(traces.broad, nearest - _AIC_BEFORE, _AIC_BEFORE + _AIC_AFTER)
    projected = (broad * traces.gain * direction[..., None]).sum(axis=-2)
    smoothed = Filter(_SMOOTHING).apply(projected)
    onset = nearest - _SMOOTHING_DELAY + _aic_onset(smoothed)
    return (onset - picks_on_grid) / band.DECIMATION


def _aic_onset(traces: np.ndarray) -> np.ndarray:
    """Grid samples from `_AIC_BEFORE` to where each trace (..., samples) best splits into noise and signal.

    The criterion is Maeda's (1985): k ln(power before k) + (n - k) ln(power from k on).
    """
    length = traces.shape[-1]
    split = np.arange(_AIC_BEFORE - _AIC_REACH, _AIC_BEFORE + _AIC_REACH + 1)
    cumulative_energy = np.cumsum(np.square(traces, dtype=float), axis=-1)
    total_energy = cumulative_energy[..., -1:]
    energy_before = cumulative_energy[..., split - 1]

    floor = _AIC_NOISE_FLOOR * total_energy / _AIC_AFTER + TINY
    power_before = energy_before / split + floor
    power_after = (total_energy - energy_before) / (length - split) + floor
    aic = split * np.log(power_before) + (length - split) * np.log(power_after)

    excess = aic - aic.min(axis=-1, keepdims=True)
    weight = np.exp(-_AIC_SOFTNESS * excess)
    first_of_signal = (weight * split).sum(axis=-1) / weight.sum(axis=-1)
    return first_of_signal - _AIC_BEFORE - 0.5  # the onset lies between that sample and the one before
