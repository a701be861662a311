"""Picking the other of SH and SV, once the networks have picked one.

The two waves leave the source as one pulse, and move the ground at right angles. So the picked wave's wavelet is
correlated with the motion across its own direction, as in the splitting analysis of Bowman and Ando (1987). The other
wave may come before it or after it. Times are in network samples.
"""

from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, medians, running_mean
from edge.processing.detection.picking.settings import SPLIT_SHEAR
from edge.processing.detection.picking.wavelet import PICK_REACH, PickedWave, peak_lags, unit
from edge.processing.waveforms.traces import cut, values_at

_NOISE_REACH = 24  # beyond the trial delays, over which the level of the correlation is measured
_MEDIAN_OF_CHI_SQUARE = 0.69  # over its mean, for two degrees of freedom
_TRIAL_SNR = 8.0  # the ratio of energies for which the likelihood is written
_SHARE_AT_NODE = 0.3  # of the receivers, at which a wave is taken not to show
_MAX_LOG_RATIO = 5.0  # of one receiver, so that a knock on a few tools makes no wave
_SIGMA_FLOOR = 0.4  # the two wavelets are never quite alike
_SIGMA_AT_UNIT_SNR = 4.0  # half a usual period; a pick's error falls with its amplitude over the noise


@dataclass(frozen=True)
class OtherWave:
    """The other S wave. Arrays are of shape (receivers,)."""

    at: np.ndarray  # its picks in the history, and its predicted arrivals where there are none
    used: np.ndarray
    sigma: np.ndarray  # the standard error of a pick
    snr: np.ndarray  # its correlation with the wavelet, over that of the noise and coda around it
    axis: np.ndarray  # (receivers, 3): its direction of motion, in the tool's own axes
    log_odds: float  # that there is such a wave on the array


def _log_likelihood_ratio(energy: np.ndarray, reach: int) -> np.ndarray:
    """Of a wave within reach of each sample against noise, from an energy (receivers, samples) whose mean in it is one.

    For a Gaussian amplitude on two components, the ratio is exp(energy s / (1 + s)) / (1 + s) at an SNR of s.
    """
    exponent = energy * (_TRIAL_SNR / (1 + _TRIAL_SNR)) - np.log1p(_TRIAL_SNR)
    ratio = running_mean(np.exp(np.minimum(exponent, 2 * _MAX_LOG_RATIO)), reach, reach)
    return np.minimum(np.log(_SHARE_AT_NODE + (1 - _SHARE_AT_NODE) * np.maximum(ratio, 0)), _MAX_LOG_RATIO)


def _trial_delays(delay: np.ndarray, stretch: float, may_be_reversed: bool) -> np.ndarray:
    """The predicted delays (receivers,) times factors from 1 / `stretch` to it, as (trials, receivers)."""
    count = int(np.abs(delay).max() * (stretch - 1 / stretch)) + 2
    factors = np.linspace(1 / stretch, stretch, count)
    if may_be_reversed:
        factors = np.concatenate([factors, -factors])
    return np.rint(factors[:, None] * delay).astype(int)


def pick_other_wave(
    wave: PickedWave, pickable: np.ndarray, delay: np.ndarray, has_p: bool, tolerance: float
) -> OtherWave | None:
    """The other S wave, or None if the array does not show it.

    Args:
        wave: the one that has been picked.
        pickable: a mask (receivers, samples) of where picks may fall.
        delay: of the other wave after it (receivers,), as a preliminary origin predicts; negative where it is earlier.
        has_p: whether that origin's distance is known from P, and so the delays too.
        tolerance: by which a true S may miss its prediction.
    """
    traces = wave.traces
    stretch = SPLIT_SHEAR.stretch_with_p if has_p else SPLIT_SHEAR.stretch_without_p
    is_identified = traces.oriented[wave.used].sum() > wave.used.sum() / 2  # as SH or SV, by its polarization
    trials = _trial_delays(delay, stretch, may_be_reversed=not is_identified)
    is_apart = np.abs(trials) >= SPLIT_SHEAR.min_delay
    if wave.used.sum() < SPLIT_SHEAR.min_picks or is_apart.sum(axis=1).max() < SPLIT_SHEAR.min_picks:
        return None

    # Correlate. The picked wave lies at the sample `own` of each receiver's result.
    own = max(-int(trials.min()), 0) + _NOISE_REACH
    length = own + max(int(trials.max()), 0) + _NOISE_REACH
    starts = np.rint(wave.at).astype(int) - own
    correlation = wave.correlation(starts, length)
    has_direction = wave.used & (traces.noise.min(axis=1) > 0)
    direction = has_direction[:, None] * wave.direction
    across = correlation - direction[..., None] * np.einsum("rc,rct->rt", direction, correlation)[:, None]

    # Its energy, over that of the noise and of what the picked wave may scatter.
    energy = np.square(across).sum(axis=1)
    level = medians(energy) / _MEDIAN_OF_CHI_SQUARE + SPLIT_SHEAR.scattered_share**2 * wave.alignment.energy + TINY
    energy *= cut(pickable, starts, length) / level[:, None]

    # Stack along each trial's delays.
    reach = round(tolerance)
    log_ratios = (values_at(_log_likelihood_ratio(energy, reach), own + trials) * is_apart).sum(axis=1)
    log_odds = float(np.logaddexp.reduce(log_ratios) - np.log(len(trials)))
    if log_odds < SPLIT_SHEAR.min_log_odds:
        return None

    smoothed = np.log1p(np.maximum(running_mean(energy, reach, reach), 0))  # for a strong wave, many trials saturate
    best = int((log_ratios + (values_at(smoothed, own + trials) * is_apart).sum(axis=1)).argmax())
    lag, fraction = peak_lags(energy, own + trials[best], reach + PICK_REACH)
    snr = np.sqrt(values_at(energy, lag[None])[0])
    used = is_apart[best] & (snr > SPLIT_SHEAR.min_snr) & (np.abs(lag - own) >= SPLIT_SHEAR.min_delay)
    if used.sum() < SPLIT_SHEAR.min_picks:
        return None
    return OtherWave(
        at=np.where(used, starts + lag + fraction + wave.alignment.to_onset, wave.at + trials[best]),
        used=used,
        sigma=np.hypot(_SIGMA_FLOOR, _SIGMA_AT_UNIT_SNR / np.maximum(np.square(snr), 1)),
        snr=snr,
        axis=unit(across[np.arange(len(lag)), :, lag] * traces.noise),
        log_odds=log_odds,
    )
