"""What the waveform says about each pick: its onset, strength, period and polarization."""

from dataclasses import dataclass

import numpy as np

from edge.site import band
from edge.stages.conditioning.filters import Filter
from edge.stages.conditioning.traces import Traces, cut

_QUIET, _LOUD = 28, 16  # network samples measured before and after a pick
_AIC_BEFORE, _AIC_AFTER, _AIC_REACH = 48, 20, 10  # grid samples
# A digitizer's filter rings ahead of a sharp onset, near its Nyquist frequency. This takes that out.
_SMOOTHING, _SMOOTHING_DELAY = band.butterworth(3, 1.15 * band.TOP_OF_BAND), 0.5


@dataclass(frozen=True)
class Onsets:
    """Arrays of shape (2, receivers), but for the last two."""

    shift: np.ndarray  # network samples from the networks' pick to the AIC onset
    snr: np.ndarray  # RMS after the pick over RMS before it
    period: np.ndarray  # network samples
    axis: np.ndarray  # (2, receivers, 3): the main direction of motion, in the tool's own axes
    spread: np.ndarray  # the standard error of that direction, in radians


def _aic_onset(traces: np.ndarray) -> np.ndarray:
    """Grid samples from `_AIC_BEFORE` to where each trace (..., samples) best splits into quiet and loud."""
    length = traces.shape[-1]
    energy = np.cumsum(np.square(traces, dtype=float), axis=-1)
    split = np.arange(_AIC_BEFORE - _AIC_REACH, _AIC_BEFORE + _AIC_REACH + 1)
    before, after = energy[..., split - 1] / split, (energy[..., -1:] - energy[..., split - 1]) / (length - split)
    # A floor under the noise, or the stronger an arrival is, the earlier it is picked.
    floor = 3e-3 * energy[..., -1:] / _AIC_AFTER + 1e-30
    aic = split * np.log(before + floor) + (length - split) * np.log(after + floor)
    weight = np.exp(-0.25 * (aic - aic.min(axis=-1, keepdims=True)))
    return (weight * split).sum(axis=-1) / weight.sum(axis=-1) - _AIC_BEFORE - 0.5


def measure_onsets(traces: Traces, at: np.ndarray) -> Onsets:
    """At positions (2, receivers) of the history."""
    first, gain = np.rint(at).astype(int), traces.gain
    window = np.stack([cut(traces.filtered, start - _QUIET - 2, _QUIET + 2 + _LOUD) for start in first]).astype(float)
    quiet, loud = window[..., :_QUIET] * gain, window[..., -_LOUD:] * gain
    power = np.square(loud).sum(axis=(-2, -1)) + 1e-12
    channels = np.maximum((gain > 0).sum(axis=(1, 2)), 1)
    before = np.maximum(np.square(quiet).sum(axis=(-2, -1)) / _QUIET, 0.7 * channels)
    turn = np.sqrt(np.square(np.diff(loud)).sum(axis=(-2, -1)) / power)
    period = np.pi / np.arcsin(np.clip(turn / 2, 0.05, 1))
    # The first cycle only, which the coda has not reached. Noise is white after `gain`, so the
    # main direction is found there and then carried back to ground motion.
    early = loud * np.clip(1.4 * period[..., None, None] + 1 - np.arange(_LOUD), 0, 1)
    values, vectors = np.linalg.eigh(early @ early.swapaxes(-1, -2))
    main = vectors[..., -1]
    axis = main * traces.noise
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True) + 1e-30
    stray = values[..., :2].mean(axis=-1) + np.minimum(period, _LOUD) * before / channels
    spread = np.sqrt(0.35 * stray / np.maximum(values[..., 2] - stray, 1e-6))
    fine = np.rint(traces.on_grid(at)).astype(int)
    broad = np.stack([cut(traces.broad, start - _AIC_BEFORE, _AIC_BEFORE + _AIC_AFTER) for start in fine]) * gain
    onset = fine - _SMOOTHING_DELAY + _aic_onset(Filter(_SMOOTHING).apply((broad * main[..., None]).sum(axis=-2)))
    return Onsets((onset - traces.on_grid(at)) / band.DECIMATION, np.sqrt(power / _LOUD / before), period, axis, spread)
