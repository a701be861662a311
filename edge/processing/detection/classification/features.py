"""The features of a candidate. They are measurements only: what they mean is learnt.

Times are in network samples and amplitudes in units of the noise, so that one classifier serves every site and time
scale. Most features are natural logarithms, and are measured for P and for S apart.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from edge.numerics import median, running_max
from edge.processing.detection.classification.coda import SAME_WAVE, EarlierEvent, Pulses, coda_features, log_scatter
from edge.processing.detection.classification.derived import (
    Features,
    derived_candidate_features,
    derived_phase_features,
)
from edge.processing.detection.classification.waveform import (
    PowerProfile,
    gap_features,
    pulse_features,
    spike_features,
)
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.waveforms.traces import Traces, cut, values_at
from edge.site.velocity import PHASES, P, S

_NEAR = 4  # network samples on either side of an arrival, in which the scan's probability is read
_SURROUNDINGS = 150  # network samples before P and after S, in which other arrivals are looked for
_FEWEST_FOR_LINE = 3  # picks that can show a scatter about a line
# These are added ahead of a logarithm or a division. A trained classifier depends on them.
_LEAST_VALUE = 1e-3
_LEAST_BACKGROUND = 1e-4
_LEAST_PROBABILITY = 1e-9


def measure_features(
    picks: PickSet, traces: Traces, probability: np.ndarray, tolerance: np.ndarray, earlier: Sequence[EarlierEvent] = ()
) -> Features:
    """All features that can be measured. One that cannot is left out.

    Args:
        picks: the candidate's.
        traces: the history that holds it.
        probability: SeisFormer's (receivers, 2, samples) in that history.
        tolerance: network samples (2,) by which the site's model lets a P or an S miss.
        earlier: the events just before it.
    """
    has_samples = values_at(traces.present, picks.arrivals).any(axis=0)
    is_recording = (has_samples & traces.alive) | picks.used.any(axis=0)
    pulses = Pulses.of(picks, traces)
    power = PowerProfile(picks, traces, is_recording)

    features = _of_counts(picks, is_recording)
    features |= _of_both_phases(picks, pulses.peak)
    features |= _of_surroundings(picks, probability, is_recording)
    features |= power.event_features()
    features |= _of_split_s(picks, pulses.peak, traces.rate_hz, is_recording)
    if picks.fit:
        features["tolerance"] = tolerance[S]
        features["outside"] = picks.fit.is_edge
        features["misfit"] = picks.fit.misfit / picks.used.sum()

    by_phase = []
    for phase, used in enumerate(picks.used):
        of_phase = _of_networks(picks, phase, probability, is_recording)
        of_phase |= power.phase_features(phase)
        if used.any():
            of_phase |= _of_picks(picks, phase)
            of_phase |= _of_polarization(picks, phase)
            of_phase |= pulse_features(picks, phase, traces)
            of_phase |= spike_features(picks, phase, traces, is_recording)
            of_phase |= gap_features(picks, phase, traces)
            of_phase |= coda_features(traces.start + picks.at[phase, used], pulses[phase, used], used, earlier)
        of_phase |= derived_phase_features(_as_floats(of_phase), features.get("tolerance"))
        by_phase.append(of_phase)

    # A tree splits on one feature at a time, so the phase that has more picks is given under a name of its own too.
    prefixed = dict(zip(PHASES, by_phase, strict=True)) | {"main": by_phase[picks.main_phase]}
    for prefix, of_phase in prefixed.items():
        features |= {f"{prefix}.{name}": value for name, value in of_phase.items()}
    features = _as_floats(features)
    return features | derived_candidate_features(features)


def _of_counts(picks: PickSet, is_recording: np.ndarray) -> Features:
    receivers = is_recording.sum()
    with_both_phases = picks.used.all(axis=0).sum()
    return {
        "receivers": receivers,
        "picks": picks.used.sum(),
        "both_share": with_both_phases / receivers,
        "summed_probability": picks.peaks.probability[picks.used].sum(),
    }


def _of_networks(picks: PickSet, phase: int, probability: np.ndarray, is_recording: np.ndarray) -> Features:
    """What SeisFormer and the MD-Nets give on all recording receivers, picked or not."""
    starts = np.rint(picks.arrivals[phase]).astype(int) - _NEAR
    near_arrivals = cut(probability, starts, 2 * _NEAR + 1)[is_recording]
    scan = near_arrivals.max(axis=-1).mean(axis=0)
    return {
        "share": picks.used[phase].sum() / is_recording.sum(),
        "probability": picks.peaks.probability[phase, is_recording].mean(),
        "scan": scan[phase],
        "scan_other_phase": scan[1 - phase],
    }


def _of_picks(picks: PickSet, phase: int) -> Features:
    """How certain one phase's picks are, what their waves are like, and how they line up."""
    picked = phase, picks.used[phase]
    statistics = picks.statistics
    onsets = picks.onsets
    either_phase = statistics.picked_phase + statistics.other_phase + _LEAST_PROBABILITY
    features = {
        "pick_probability": picks.peaks.probability[picked].mean(),
        "other_phase": statistics.other_phase[picked].sum() / either_phase[picked].sum(),
        "deviation": statistics.deviation[picked].mean(),
        "disagreement": statistics.disagreement[picked].mean(),
        "snr": np.log(median(onsets.snr[picked]) + _LEAST_VALUE),
        "period": np.log(median(onsets.period[picked])),
        "spread": np.log(median(onsets.spread[picked]) + _LEAST_VALUE),
        "vertical": np.square(onsets.axis[picked][:, 2]).mean(),
    }
    at = picks.at[picked]
    if len(at) >= _FEWEST_FOR_LINE:
        features["moveout"] = log_scatter(at)
        features["moveout_curvature"] = np.log1p(median(np.abs(np.diff(at, 2))))
    if picks.fit:
        residuals = at - picks.predicted[picked]
        features["residual"] = np.log1p(median(np.abs(residuals)))
    return features


def _of_polarization(picks: PickSet, phase: int) -> Features:
    """A wave moves neighbouring receivers alike: P along its ray, and S across it. A reflection has another ray."""
    has_direction = picks.used[phase] & np.isfinite(picks.observations.spread[phase])
    if has_direction.sum() < 2:
        return {}
    axis = picks.observations.axis[phase, has_direction]
    neighbour_cosines = (axis[1:] * axis[:-1]).sum(axis=1)
    features = {"coherence": np.abs(neighbour_cosines).mean()}
    if picks.fit:
        along_ray = (axis * picks.fit.arriving[phase, has_direction]).sum(axis=1) ** 2
        misfit = 1 - along_ray if phase == P else along_ray
        features["polarization_misfit"] = misfit.mean()
    return features


def _of_both_phases(picks: PickSet, peaks: np.ndarray) -> Features:
    """Whether P and S look like two waves of one source, on the receivers that have both."""
    has_both = picks.used.all(axis=0)
    if not has_both.any():
        return {}
    p_at, s_at = picks.at[:, has_both]
    p_axis, s_axis = picks.onsets.axis[:, has_both]
    s_minus_p = max(median(s_at - p_at), 0)
    is_in_volume = picks.fit is not None and not picks.fit.is_edge  # there any S-P time is as the site has it
    features = {
        "s_minus_p": np.nan if is_in_volume else np.log1p(s_minus_p),
        "s_over_p": np.log(median(peaks[S, has_both] / peaks[P, has_both])),
        "parallel": np.abs((p_axis * s_axis).sum(axis=1)).mean(),
    }
    if has_both.sum() >= _FEWEST_FOR_LINE:
        # The moveout of S is Vp/Vs times that of P (Wadati 1933).
        p_moveout = p_at - p_at.mean()
        s_moveout = s_at - s_at.mean()
        ratio = p_moveout @ s_moveout / (p_moveout @ p_moveout + _LEAST_VALUE)
        features["moveout_ratio"] = ratio
        features["wadati_scatter"] = log_scatter(s_moveout - ratio * p_moveout)
    return features


def _of_split_s(picks: PickSet, peaks: np.ndarray, rate_hz: float, is_recording: np.ndarray) -> Features:
    """In anisotropic rock: which S wave was picked, and whether the other shows where it should."""
    delay_s = picks.fit.other_s_delay_s if picks.fit else None
    used = picks.used[S]
    if delay_s is None or not used.any():
        return {}
    predicted_delay = delay_s[used] * rate_hz
    features = {"other_s.predicted_delay": median(predicted_delay), "other_s.share": 0.0}
    other = picks.other_wave
    if other and other.used.any():
        residual = other.at - picks.predicted[S] - delay_s * rate_hz
        features |= {
            "other_s.share": other.used.sum() / is_recording.sum(),
            "other_s.snr": np.log(median(other.snr[other.used])),
            "other_s.residual": np.log1p(median(np.abs(residual[other.used]))),
            "other_s.peak_ratio": np.log(median(peaks[-1, other.used] / peaks[S, other.used])),
        }
    return features


def _of_surroundings(picks: PickSet, probability: np.ndarray, is_recording: np.ndarray) -> Features:
    """How common arrivals are, and the clearest other one that has this candidate's moveout."""
    background = probability[is_recording, :, ::_NEAR].mean()
    features = {"background_probability": np.log(background + _LEAST_BACKGROUND)}
    p_at, s_at = np.rint(picks.arrivals).astype(int)
    shortest_s_minus_p = int(np.min(s_at - p_at))
    windows = {
        "before": (p_at - SAME_WAVE - _SURROUNDINGS, _SURROUNDINGS),
        "between": (p_at + SAME_WAVE, shortest_s_minus_p - 2 * SAME_WAVE),
        "after": (s_at + SAME_WAVE, _SURROUNDINGS),
    }
    for name, (starts, length) in windows.items():
        if length <= 0:
            features[name] = 0.0
            continue
        either_phase = cut(probability, starts, length)[is_recording].max(axis=1)
        stack = running_max(either_phase, SAME_WAVE // 2).mean(axis=0)
        features[name] = stack.max()
    return features


def _as_floats(features: Mapping[str, float]) -> Features:
    return {name: float(value) for name, value in features.items()}
