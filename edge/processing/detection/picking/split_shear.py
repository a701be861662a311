"""Picking the other of SH and SV, once the networks have picked one.

The two waves leave the source as one pulse, and move the ground at right angles. So the picked wave's wavelet is
correlated with the motion across its own direction, as in the splitting analysis of Bowman and Ando (1987). The other
wave may come before it or after it. Times are in network samples.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.numerics import TINY, median, medians, running_mean
from edge.processing.detection.picking.settings import SPLIT_SHEAR
from edge.processing.waveforms.traces import Traces, cut, values_at

_WAVELET_LEAD = 1  # from the wavelet's start to its onset
_WAVELET_LENGTH = 12
_OWN_REACH = 2  # by which a wave's best correlation may miss the networks' pick
_NOISE_REACH = 24  # beyond the trial delays, over which the level of the correlation is measured
_MEDIAN_OF_CHI_SQUARE = 0.69  # over its mean, for two degrees of freedom
_TRIAL_SNR = 8.0  # the ratio of energies for which the likelihood is written
_SHARE_AT_NODE = 0.3  # of the receivers, at which a wave is taken not to show
_MAX_LOG_RATIO = 5.0  # of one receiver, so that a knock on a few tools makes no wave
_SIGMA_FLOOR = 0.4  # the two wavelets are never quite alike
_SIGMA_AT_UNIT_SNR = 4.0  # half a usual period; a pick's error falls with its amplitude over the noise


@dataclass(frozen=True)
class PickedWave:
    """The S wave that the networks have picked. Arrays are of shape (receivers,)."""

    at: np.ndarray  # its picks in the history, and its predicted arrivals where there are none
    used: np.ndarray
    axis: np.ndarray  # (receivers, 3): its direction of motion, in the tool's own axes


@dataclass(frozen=True)
class OtherWave:
    """The other S wave. Arrays are of shape (receivers,)."""

    at: np.ndarray  # its picks in the history, and its predicted arrivals where there are none
    used: np.ndarray
    sigma: np.ndarray  # the standard error of a pick
    snr: np.ndarray  # its correlation with the wavelet, over that of the noise and coda around it
    axis: np.ndarray  # (receivers, 3): its direction of motion, in the tool's own axes
    log_odds: float  # that there is such a wave on the array


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY)


def _wavelet(traces: Traces, wave: PickedWave, direction: np.ndarray) -> np.ndarray:
    """The picked waves' common shape, along their whitened directions (receivers, 3).

    Faint waves are picked only to a quarter of a period, so each is lined up with a first estimate.
    """
    starts = np.rint(wave.at).astype(int) - _WAVELET_LEAD - _OWN_REACH
    motion = cut(traces.filtered, starts, _WAVELET_LENGTH + 2 * _OWN_REACH) * traces.gain
    along = np.einsum("rc,rct->rt", direction, motion)[wave.used]
    shifted = sliding_window_view(along, _WAVELET_LENGTH, axis=-1)  # (picks, shifts, samples)
    best = np.abs(shifted @ _principal_component(shifted[:, _OWN_REACH])).argmax(axis=1)
    return _principal_component(shifted[np.arange(len(best)), best])


def _principal_component(waves: np.ndarray) -> np.ndarray:
    """Of waves (picks, samples) of either sign, among which the strongest do not prevail."""
    balanced = waves / np.sqrt(np.linalg.norm(waves, axis=1, keepdims=True) + TINY)
    _, _, components = np.linalg.svd(balanced, full_matrices=False)
    return components[0].astype(np.float32)


def _peak_lags(values: np.ndarray, centres: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The index (receivers,) of each row's peak within reach of its centre, and the fraction that a parabola adds."""
    offsets = np.arange(-reach, reach + 1)
    nearness = 1 / (1 + np.square(offsets / (reach + 1)))  # the side lobes of a correlation must not win by chance
    best = centres + offsets[(cut(values, centres - reach, len(offsets)) * nearness).argmax(axis=1)]
    before, top, after = np.sqrt(cut(values, best - 1, 3)).T
    curvature = np.maximum(2 * top - before - after, TINY)
    return best, np.clip((after - before) / (2 * curvature), -0.5, 0.5)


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
    traces: Traces, pickable: np.ndarray, wave: PickedWave, delay: np.ndarray, has_p: bool, tolerance: float
) -> OtherWave | None:
    """The other S wave, or None if the array does not show it.

    Args:
        traces: the history.
        pickable: a mask (receivers, samples) of where picks may fall.
        wave: the one that has been picked.
        delay: of the other wave after it (receivers,), as a preliminary origin predicts; negative where it is earlier.
        has_p: whether that origin's distance is known from P, and so the delays too.
        tolerance: by which a true S may miss its prediction.
    """
    stretch = SPLIT_SHEAR.stretch_with_p if has_p else SPLIT_SHEAR.stretch_without_p
    is_identified = traces.oriented[wave.used].sum() > wave.used.sum() / 2  # as SH or SV, by its polarization
    trials = _trial_delays(delay, stretch, may_be_reversed=not is_identified)
    is_apart = np.abs(trials) >= SPLIT_SHEAR.min_delay
    if wave.used.sum() < SPLIT_SHEAR.min_picks or is_apart.sum(axis=1).max() < SPLIT_SHEAR.min_picks:
        return None

    # Correlate. The picked wave lies at the sample `own` of each receiver's result.
    direction = _unit(wave.axis * traces.gain[..., 0])
    own = max(-int(trials.min()), 0) + _NOISE_REACH
    length = own + max(int(trials.max()), 0) + _NOISE_REACH
    starts = np.rint(wave.at).astype(int) - own
    motion = cut(traces.filtered, starts - _WAVELET_LEAD, length + _WAVELET_LENGTH - 1) * traces.gain
    correlation = sliding_window_view(motion, _WAVELET_LENGTH, axis=-1) @ _wavelet(traces, wave, direction)
    along = np.einsum("rc,rct->rt", direction, correlation)
    has_direction = wave.used & (traces.noise.min(axis=1) > 0)
    across = correlation - (has_direction[:, None] * direction)[..., None] * along[:, None]

    # Its energy, over that of the noise and of what the picked wave may scatter.
    own_lag, own_fraction = _peak_lags(np.square(along), np.full(len(starts), own), _OWN_REACH)
    own_energy = np.square(values_at(along, own_lag[None])[0])
    energy = np.square(across).sum(axis=1)
    level = medians(energy) / _MEDIAN_OF_CHI_SQUARE + SPLIT_SHEAR.scattered_share**2 * own_energy + TINY
    energy *= cut(pickable, starts, length) / level[:, None]

    # Stack along each trial's delays.
    reach = round(tolerance)
    log_ratios = (values_at(_log_likelihood_ratio(energy, reach), own + trials) * is_apart).sum(axis=1)
    best = int(log_ratios.argmax())
    log_odds = float(np.logaddexp.reduce(log_ratios) - np.log(len(trials)))
    if log_odds < SPLIT_SHEAR.min_log_odds:
        return None

    lag, fraction = _peak_lags(energy, own + trials[best], reach + _OWN_REACH)
    snr = np.sqrt(values_at(energy, lag[None])[0])
    used = is_apart[best] & (snr > SPLIT_SHEAR.min_snr) & (np.abs(lag - own) >= SPLIT_SHEAR.min_delay)
    if used.sum() < SPLIT_SHEAR.min_picks:
        return None
    to_onset = median((wave.at - starts - own_lag - own_fraction)[wave.used])
    return OtherWave(
        at=np.where(used, starts + lag + fraction + to_onset, wave.at + trials[best]),
        used=used,
        sigma=np.hypot(_SIGMA_FLOOR, _SIGMA_AT_UNIT_SNR / np.maximum(np.square(snr), 1)),
        snr=snr,
        axis=_unit(across[np.arange(len(lag)), :, lag] * traces.noise),
        log_odds=log_odds,
    )
