"""What the judge is shown of a candidate. These are measures only: what they mean is learnt.

Times are in network samples and amplitudes in units of the noise, so that one judge serves every site.
Most measures are logarithms, and are taken for P and for S apart.
"""

from collections.abc import Sequence

import numpy as np

from edge.numerics import TINY, median, medians, running_max
from edge.processing.detection.classification.coda import ONE_WAVE, PULSE, Earlier, Pulses, of_shadow, scatter
from edge.processing.detection.classification.derived import Measures, candidate_contrasts, phase_contrasts
from edge.processing.detection.picking.picker import PickSet
from edge.processing.waveforms.traces import Traces, cut, values_at
from edge.site.velocity import PHASES, P, S

_NEAR = 4  # network samples on either side of an arrival
_TAIL = 32  # network samples that follow a wave's first cycles
_AHEAD_OF_WAVE, _AHEAD_OF_EVENT = 48, 128  # network samples, which show the motion that either rises from
_RISEN = 2.0  # times the power
_AROUND = 150  # network samples before P and after S in which other arrivals are looked for
_GAP_REACH = 512  # network samples before a pick in which a gap is looked for
_KINK_CONTEXT, _KINK_REACH = 128, 50  # grid samples on either side: that set the usual roughness, and that are searched
_MOST_RECEIVERS = 0.3  # the quantile over the receivers that stands for what most of them show
_KINK_EDGE = 4  # a kink is as wide as its samples that reach one in so many of its top
# What is added ahead of a logarithm or a division. A trained judge depends on these.
_LEAST_MEASURE, _LEAST_BUSY, _LEAST_POWER, _NO_PROBABILITY = 1e-3, 1e-4, 1e-6, 1e-9
_QUIETEST = 0.5  # of the noise's power: the least that a span is taken to have


def _of_networks(picked: PickSet, phase: int, scanned: np.ndarray, heard: np.ndarray) -> Measures:
    """What SeisFormer and the MD-Nets say on all receivers that were listening, picked or not."""
    near = cut(scanned, np.rint(picked.arrivals[phase]).astype(int) - _NEAR, 2 * _NEAR + 1)
    scan = near[heard].max(axis=-1).mean(axis=0)
    return {
        "share": picked.used[phase].sum() / heard.sum(),
        "probability": picked.peaks.probability[phase, heard].mean(),
        "scan": scan[phase],
        "scan_mistaken": scan[1 - phase],
    }


def _of_picks(picked: PickSet, phase: int) -> Measures:
    """How sure one phase's picks are, what their waves are like, and how they line up."""
    used, statistics, onsets = picked.used[phase], picked.statistics, picked.onsets
    at = picked.at[phase, used]
    measures = {
        "sureness": picked.peaks.probability[phase, used].mean(),
        "mistaken": statistics.other_phase[phase, used].sum()
        / (statistics.picked_phase + statistics.other_phase + _NO_PROBABILITY)[phase, used].sum(),
        "deviation": statistics.deviation[phase, used].mean(),
        "disagreement": statistics.disagreement[phase, used].mean(),
        "snr": np.log(median(onsets.snr[phase, used]) + _LEAST_MEASURE),
        "period": np.log(median(onsets.period[phase, used])),
        "spread": np.log(median(onsets.spread[phase, used]) + _LEAST_MEASURE),
        "vertical": np.square(onsets.axis[phase, used, 2]).mean(),
    }
    if len(at) >= 3:
        measures |= {"moveout": scatter(at), "bend": np.log1p(median(np.abs(np.diff(at, 2))))}
    if picked.fit:
        measures["residual"] = np.log1p(median(np.abs(at - picked.predicted[phase, used])))
    return measures


def _of_directions(picked: PickSet, phase: int) -> Measures:
    """A wave moves neighbours alike: P along its ray, and S across it. An echo comes from elsewhere."""
    known = picked.used[phase] & np.isfinite(picked.observations.spread[phase])
    if known.sum() < 2:
        return {}
    axis = picked.observations.axis[phase, known]
    measures = {"abreast": np.abs((axis[1:] * axis[:-1]).sum(axis=1)).mean()}
    if picked.fit:
        along = (axis * picked.fit.arriving[phase, known]).sum(axis=1)
        measures["askew"] = (1 - along**2 if phase == P else along**2).mean()
    return measures


def _of_pulses(picked: PickSet, phase: int, traces: Traces) -> Measures:
    """How loud the wave is, and whether it has a tail, as a spike has not."""
    starts = np.rint(picked.at[phase]).astype(int)
    power = np.square(cut(traces.filtered, starts, PULSE + _TAIL) * traces.gain)[picked.used[phase]]
    pulse = power[..., :PULSE].mean(axis=(1, 2)) + _LEAST_POWER
    tail = power[..., PULSE:].mean(axis=(1, 2)) + _LEAST_POWER
    return {"loudness": np.log(median(pulse)) / 2, "tail": np.log(median(tail / pulse)) / 2}


class _Power:
    """Each listening receiver's power over that of its noise, summed so that any span's mean is quick to find."""

    def __init__(self, picked: PickSet, traces: Traces, heard: np.ndarray) -> None:
        arrivals = np.rint(picked.arrivals).astype(int)
        first = arrivals.min(axis=0) - _AHEAD_OF_EVENT - _NEAR
        self.arrivals = (arrivals - first)[:, heard]  # (2, receivers), counted as `mean` counts
        motion = cut(traces.filtered, first, self.arrivals.max() + PULSE + _TAIL + 1) * traces.gain
        channels = np.maximum((traces.gain > 0).sum(axis=1), 1)
        self._energy = np.cumsum(np.square(motion, dtype=float).sum(axis=1) / channels, axis=1)[heard]

    def mean(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Between two samples (receivers,) of each. It is never far below the noise, not even in a gap."""
        rows = np.arange(len(first))
        energy = self._energy[rows, last] - self._energy[rows, first]
        return np.maximum(energy / np.maximum(last - first, 1), _QUIETEST)


def _of_swell(power: _Power, phase: int) -> Measures:
    """How the motion grows at a phase, picked or not. An emergent wave swells, and a loud coda may hide a wave."""
    at = power.arrivals[phase]
    ahead = power.mean(at - _NEAR - _AHEAD_OF_WAVE, at - _NEAR)
    after = power.mean(at, at + PULSE + _TAIL)
    return {"ahead": np.log(median(ahead)) / 2, "swell": np.log(median(after / ahead)) / 2}


def _of_rise(power: _Power) -> Measures:
    """From before P until after S. An event lifts the motion, while a coda only fades."""
    first, last = power.arrivals.min(axis=0), power.arrivals.max(axis=0)
    ahead = power.mean(first - _NEAR - _AHEAD_OF_EVENT, first - _NEAR)
    rise = power.mean(first, last + PULSE + _TAIL) / ahead
    return {"unrest": np.log(median(ahead)) / 2, "rise": np.log(median(rise)) / 2, "risen": (rise > _RISEN).mean()}


def _of_kinks(picked: PickSet, phase: int, traces: Traces, heard: np.ndarray) -> Measures:
    """A wave needs time to cross an array. A spike or a step bends all traces on the same sample."""
    middle = round(median(traces.on_grid(picked.at[phase, picked.used[phase]])))
    starts = np.full(len(heard), middle - _KINK_CONTEXT)
    level = cut(traces.broad, starts, 2 * _KINK_CONTEXT + 2)[heard]
    bends = np.abs(np.diff(level, 2)).astype(float)  # second differences show a kink even under loud hum
    roughness = np.square(bends / (medians(bends)[..., None] + TINY)).sum(axis=1)  # (receivers, samples)
    rank = round(_MOST_RECEIVERS * (len(roughness) - 1))
    shared = np.sort(roughness, axis=0)[rank] + _LEAST_POWER
    searched = shared[_KINK_CONTEXT - _KINK_REACH : _KINK_CONTEXT + _KINK_REACH]
    return {
        "kink": np.log(searched.max() / median(shared)),
        "kink_width": (searched > searched.max() / _KINK_EDGE).sum(),
    }


def _of_gaps(picked: PickSet, phase: int, traces: Traces) -> Measures:
    """A gap may have hidden a wave, whose echo or coda this is. The start of a recording does not count as one."""
    starts = np.rint(picked.at[phase]).astype(int) - _GAP_REACH
    present = cut(traces.present, starts, _GAP_REACH)[picked.used[phase]]
    lost = np.logical_or.accumulate(present, axis=1) & ~present
    if not lost.any():
        return {}
    since = np.where(lost.any(axis=1), lost[:, ::-1].argmax(axis=1), _GAP_REACH)
    return {"since_gap": median(since), "gap_length": median(lost.sum(axis=1))}


def _of_both_phases(picked: PickSet, peaks: np.ndarray) -> Measures:
    """Whether P and S look like two waves of one source, on the receivers that have both."""
    both = picked.used.all(axis=0)
    if not both.any():
        return {}
    (p_at, s_at), (p_axis, s_axis) = picked.at[:, both], picked.onsets.axis[:, both]
    lag = np.log1p(max(median(s_at - p_at), 0))
    measures = {
        "lag": np.nan if picked.fit and not picked.fit.is_edge else lag,  # in the volume, any lag is as the site has it
        "s_over_p": np.log(median(peaks[S, both] / peaks[P, both])),
        "parallel": np.abs((p_axis * s_axis).sum(axis=1)).mean(),
    }
    if both.sum() >= 3:  # Wadati's line: S moves out Vp/Vs times as far as P
        p_out, s_out = p_at - p_at.mean(), s_at - s_at.mean()
        ratio = p_out @ s_out / (p_out @ p_out + _LEAST_MEASURE)
        measures |= {"moveout_ratio": ratio, "off_line": scatter(s_out - ratio * p_out)}
    return measures


def _of_surroundings(picked: PickSet, scanned: np.ndarray, heard: np.ndarray) -> Measures:
    """How common arrivals are, and the clearest other one that keeps step with this candidate's."""
    p_at, s_at = np.rint(picked.arrivals).astype(int)
    spans = {
        "before": (p_at - ONE_WAVE - _AROUND, _AROUND),
        "between": (p_at + ONE_WAVE, int(np.min(s_at - p_at)) - 2 * ONE_WAVE),
        "after": (s_at + ONE_WAVE, _AROUND),
    }
    measures = {"busy": np.log(scanned[heard, :, ::_NEAR].mean() + _LEAST_BUSY)}
    for name, (starts, length) in spans.items():
        either = cut(scanned, starts, max(length, 1))[heard].max(axis=1)
        measures[name] = running_max(either, ONE_WAVE // 2).mean(axis=0).max() if length > 0 else 0.0
    return measures


def _as_floats(measures: Measures) -> Measures:
    return {name: float(value) for name, value in measures.items()}


def measure_features(
    picked: PickSet, traces: Traces, scanned: np.ndarray, tolerance: np.ndarray, earlier: Sequence[Earlier] = ()
) -> Measures:
    """All measures that can be taken.

    Args:
        picked: the candidate.
        traces: the history that holds it.
        scanned: SeisFormer's probability (receivers, 2, samples) there.
        slack: network samples (2,) by which the site's model lets a P or an S miss.
        earlier: the events just before it.
    """
    heard = (values_at(traces.present, picked.arrivals).any(axis=0) & traces.alive) | picked.used.any(axis=0)
    pulses, counts = Pulses.of(picked, traces), picked.used.sum(axis=1)
    power = _Power(picked, traces, heard)
    measures = {
        "receivers": heard.sum(),
        "picks": counts.sum(),
        "both_share": picked.used.all(axis=0).sum() / heard.sum(),
        "summed_probability": picked.peaks.probability[picked.used].sum(),
        **_of_both_phases(picked, pulses.peak),
        **_of_surroundings(picked, scanned, heard),
        **_of_rise(power),
    }
    if picked.fit:
        measures |= {"slack": tolerance[S], "outside": picked.fit.is_edge, "misfit": picked.fit.misfit / counts.sum()}
    phases = []
    for phase, used in enumerate(picked.used):
        phases.append(_of_networks(picked, phase, scanned, heard) | _of_swell(power, phase))
        if used.any():
            phases[phase] |= _of_picks(picked, phase) | _of_pulses(picked, phase, traces)
            phases[phase] |= _of_directions(picked, phase) | _of_kinks(picked, phase, traces, heard)
            phases[phase] |= _of_gaps(picked, phase, traces)
            phases[phase] |= of_shadow(traces.start + picked.at[phase, used], pulses[phase, used], used, earlier)
        phases[phase] |= phase_contrasts(_as_floats(phases[phase]), measures.get("slack"))
    # Trees ask about one measure at a time, so the phase that has more picks is shown under a name of its own too.
    for name, its in (*zip(PHASES, phases, strict=True), ("main", phases[picked.main_phase])):
        measures |= {f"{name}.{key}": value for key, value in its.items()}
    measures = _as_floats(measures)
    return measures | candidate_contrasts(measures)
