"""What the waveform says about each pick: its onset, strength, period and polarization."""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band

_QUIET, _LOUD = 28, 16  # network samples measured before and after a pick
_AIC_BEFORE, _AIC_AFTER, _AIC_REACH = 48, 20, 10  # grid samples
# A digitizer's filter rings ahead of a sharp onset, near its Nyquist frequency. This takes that out.
_SMOOTHING = band.butterworth(3, 1.15 * band.TOP_OF_BAND)
_SMOOTHING_DELAY = 0.5  # grid samples
_GUARD = 2  # network samples just before a pick, which may already hold the wave
_NOISE_FLOOR = 3e-3  # of the arrival's power; with none, the stronger an arrival is, the earlier it is picked
_AIC_SOFTNESS = 0.25  # near minima share the onset, each weighing e to minus this times its excess
_LEAST_NOISE = 0.7  # of the usual power, that the samples before a pick are taken to have
_FIRST_CYCLE = 1.4  # periods, which the coda has not reached
_SLOWEST_TURN = 0.05  # the sine of half the phase step from sample to sample; that is a period of 63
_SPREAD_SCALE = 0.35  # of the ratio of stray energy to the wave's, in the variance of a direction
_SILENT, _NO_WAVE = 1e-12, 1e-6


@dataclass(frozen=True)
class Onsets:
    """Arrays of shape (2, receivers), but for the last two."""

    shift: np.ndarray  # network samples from the networks' pick to the AIC onset
    snr: np.ndarray  # RMS after the pick over RMS before it
    period: np.ndarray  # network samples
    axis: np.ndarray  # (2, receivers, 3): the main direction of motion, in the tool's own axes
    spread: np.ndarray  # the standard error of that direction, in radians


def _aic_onset(traces: np.ndarray) -> np.ndarray:
    """Grid samples from `_AIC_BEFORE` to where each trace (..., samples) best splits into quiet and loud.

    The criterion is Maeda's (1985): k ln(power before k) + (n - k) ln(power from k on).
    """
    length = traces.shape[-1]
    energy = np.cumsum(np.square(traces, dtype=float), axis=-1)
    total = energy[..., -1:]
    split = np.arange(_AIC_BEFORE - _AIC_REACH, _AIC_BEFORE + _AIC_REACH + 1)
    before = energy[..., split - 1] / split
    after = (total - energy[..., split - 1]) / (length - split)
    floor = _NOISE_FLOOR * total / _AIC_AFTER + TINY
    aic = split * np.log(before + floor) + (length - split) * np.log(after + floor)
    weight = np.exp(-_AIC_SOFTNESS * (aic - aic.min(axis=-1, keepdims=True)))
    first_loud = (weight * split).sum(axis=-1) / weight.sum(axis=-1)
    return first_loud - _AIC_BEFORE - 0.5  # the onset lies between that sample and the one before


def _period(loud: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """In samples. A sine of period T has differences that are 2 sin(pi / T) times as large as itself."""
    difference_gain = np.sqrt(np.square(np.diff(loud)).sum(axis=(-2, -1)) / energy)
    return np.pi / np.arcsin(np.clip(difference_gain / 2, _SLOWEST_TURN, 1))


def _direction(loud: np.ndarray, period: np.ndarray, noise_energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main axis (2, receivers, 3) of the first cycle's covariance (Jurkevics 1988), and its error in radians.

    Args:
        loud: the motion (2, receivers, 3, samples) from each pick on, in units of each channel's noise.
        period: of each wave, in samples.
        noise_energy: what the noise puts into one direction in such a cycle.
    """
    taper = np.clip(_FIRST_CYCLE * period[..., None, None] + 1 - np.arange(_LOUD), 0, 1)
    early = loud * taper
    energies, axes = np.linalg.eigh(early @ early.swapaxes(-1, -2))
    stray = energies[..., :2].mean(axis=-1) + noise_energy
    wave = np.maximum(energies[..., 2] - stray, _NO_WAVE)
    return axes[..., -1], np.sqrt(_SPREAD_SCALE * stray / wave)


def _shift_to_onset(traces: Traces, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Network samples from each pick to the AIC onset of the broad-band motion along its direction."""
    nearest = np.rint(traces.on_grid(at)).astype(int)
    broad = np.stack([cut(traces.broad, start - _AIC_BEFORE, _AIC_BEFORE + _AIC_AFTER) for start in nearest])
    along = (broad * traces.gain * direction[..., None]).sum(axis=-2)
    onset = nearest - _SMOOTHING_DELAY + _aic_onset(Filter(_SMOOTHING).apply(along))
    return (onset - traces.on_grid(at)) / band.DECIMATION


def measure_onsets(traces: Traces, at: np.ndarray) -> Onsets:
    """At positions (2, receivers) of the history."""
    starts = np.rint(at).astype(int) - _QUIET - _GUARD
    window = np.stack([cut(traces.filtered, start, _QUIET + _GUARD + _LOUD) for start in starts]).astype(float)
    quiet = window[..., :_QUIET] * traces.gain
    loud = window[..., -_LOUD:] * traces.gain

    channels = np.maximum((traces.gain > 0).sum(axis=(1, 2)), 1)
    power_before = np.maximum(np.square(quiet).sum(axis=(-2, -1)) / _QUIET, _LEAST_NOISE * channels)
    energy = np.square(loud).sum(axis=(-2, -1)) + _SILENT
    snr = np.sqrt(energy / _LOUD / power_before)
    period = _period(loud, energy)

    # The noise is alike in all directions after `gain`, so the axis is found there, and carried back to the ground.
    whitened, spread = _direction(loud, period, np.minimum(period, _LOUD) * power_before / channels)
    axis = whitened * traces.noise
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True) + TINY
    return Onsets(_shift_to_onset(traces, at, whitened), snr, period, axis, spread)
