"""Further features of a regional search's candidate, whose P and S may lie seconds apart.

Over so long a time, a converted wave or another event's arrival can pass for the missing phase. These features say
whether the two phases are the direct waves of one source. Ratios are natural logarithms, and times network samples.
"""

from dataclasses import dataclass

import numpy as np

from edge.inference.classifier import REGIONAL_MARK
from edge.numerics import TINY, median
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.waveforms.traces import Traces, cut
from edge.site import band
from edge.site.velocity import PHASES, P, S

WAVE_LENGTH = 60  # network samples after an arrival, in which its wave reaches its peak
_P_WINDOW_SHARE = 0.75  # of the S-P time, in which the P wave's peak is read
_NEAR = 4  # network samples on either side of a pick, in which the scan's probability is read
_UNDECIDED = 0.1  # is added to the probability of each phase, so that a scan which saw nothing favours neither


@dataclass(frozen=True)
class SoughtWave:
    """The wave that a regional search must account for, as seen at one time scale."""

    scale: int  # 0 is the site's own, and each further one is slower
    onsets: np.ndarray  # (receivers,): positions in the history; NaN where it was not seen
    period: float | None  # network samples; None unless it is strong motion
    longest_s_minus_p: float  # network samples, from anywhere in the region
    shear_q: float  # the highest of the site's rocks


def regional_features(picks: PickSet, traces: Traces, probability: np.ndarray, wave: SoughtWave) -> dict[str, float]:
    """The features that are added to those of every candidate.

    Args:
        picks: the candidate's.
        traces: the history that holds it, at the search's time scale.
        probability: SeisFormer's (receivers, 2, samples) in that history.
        wave: what the search was started for.
    """
    features = {REGIONAL_MARK: float(wave.scale)}
    features |= _of_phases(picks, traces, probability)
    features |= _of_amplitudes(picks, traces)
    features |= _of_sought_wave(picks, wave)
    features |= _of_recorded_time(picks, traces, wave)
    features |= _of_attenuation(picks, traces, wave)
    return {name: float(value) for name, value in features.items()}


def _of_phases(picks: PickSet, traces: Traces, probability: np.ndarray) -> dict[str, float]:
    """How well the weaker phase is picked, and whether the scan names each phase as the candidate does."""
    summed_probability = (picks.peaks.probability * picks.used).sum(axis=1)
    features = {"weaker_phase_probability": summed_probability.min() / traces.alive.sum()}
    for phase, name in enumerate(PHASES):
        starts = np.rint(picks.at[phase]).astype(int) - _NEAR
        near_picks = cut(probability, starts, 2 * _NEAR + 1)[picks.used[phase]]
        by_name = near_picks.max(axis=-1).sum(axis=0) + _UNDECIDED
        features[f"{name}.scan_agreement"] = by_name[phase] / by_name.sum()
    return features


def _peak(traces: Traces, starts: np.ndarray, length: int) -> float:
    """The median over the receivers of the largest amplitude in a window."""
    window = cut(traces.filtered, starts, max(length, 1))
    peaks = np.abs(window).max(axis=(1, 2))
    return median(peaks[traces.alive]) + TINY


def _of_amplitudes(picks: PickSet, traces: Traces) -> dict[str, float]:
    """A conversion has a far larger wave behind it, and a coda wave has one ahead of it."""
    starts = np.rint(picks.arrivals).astype(int)
    length = traces.filtered.shape[-1]
    s_minus_p = max(median(starts[S] - starts[P]), 1)
    p_window = int(_P_WINDOW_SHARE * s_minus_p)

    earlier_peak = _peak(traces, starts[P] - _NEAR - length, length)
    p_peak = _peak(traces, starts[P], p_window)
    p_onset_peak = _peak(traces, starts[P], min(p_window, WAVE_LENGTH))
    s_peak = _peak(traces, starts[S], WAVE_LENGTH)
    later_peak = _peak(traces, starts[S] + WAVE_LENGTH, length)

    grid_starts = np.rint(traces.on_grid(picks.arrivals)).astype(int)
    clipped = [cut(traces.clipped, start, band.DECIMATION * WAVE_LENGTH).any(axis=(1, 2)) for start in grid_starts]
    return {
        "s_minus_p_samples": np.log(s_minus_p),
        "earlier_over_p": np.log(earlier_peak / p_onset_peak),
        "p_coda_over_p": np.log(p_peak / p_onset_peak),
        "s_over_p_peak": np.log(s_peak / p_peak),
        "later_over_s": np.log(later_peak / s_peak),
        "P.clipped_share": clipped[P].mean(),
        "S.clipped_share": clipped[S].mean(),
    }


def _of_sought_wave(picks: PickSet, wave: SoughtWave) -> dict[str, float]:
    """Which phase the sought wave is, and whether P and S are further apart than its period."""
    was_seen = np.isfinite(wave.onsets)
    delays = (wave.onsets - picks.arrivals)[:, was_seen]
    phase = int(np.median(np.abs(delays), axis=1).argmin())
    features = {"sought_phase": float(phase), "sought_delay": median(delays[phase])}
    if wave.period:
        s_minus_p = max(median(picks.arrivals[S] - picks.arrivals[P]), 1)
        features["sought_period"] = np.log(wave.period)
        features["s_minus_p_periods"] = np.log(s_minus_p / wave.period)
    return features


def _of_recorded_time(picks: PickSet, traces: Traces, wave: SoughtWave) -> dict[str, float]:
    """The less has been recorded after the picks, the likelier it is that the true S wave is yet to come."""
    length = traces.filtered.shape[-1]
    after_p = max(length - median(picks.arrivals[P]), 1)
    after_s = max(length - median(picks.arrivals[S]), 1)
    return {
        "recorded_after_p": np.log(after_p / wave.longest_s_minus_p),
        "recorded_after_s": np.log(after_s / after_p),
    }


def _of_attenuation(picks: PickSet, traces: Traces, wave: SoughtWave) -> dict[str, float]:
    """Attenuation leaves an S wave no period much under t* = traveltime / Q (Aki and Richards 2002, section 5.5)."""
    if picks.fit is None or not picks.used.any(axis=1).all():
        return {}
    traveltime_s = median(picks.fit.arrivals_s[S] - picks.fit.origin_s)
    t_star = traveltime_s / wave.shear_q * traces.rate_hz
    p_period = median(picks.onsets.period[P, picks.used[P]])
    s_period = median(picks.onsets.period[S, picks.used[S]])
    return {
        "s_period_over_t_star": np.log(s_period / (t_star + TINY)),
        "s_over_p_period": np.log(s_period / p_period),
    }
