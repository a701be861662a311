"""What the judge is shown of a candidate. These are measures only: what they mean is learnt.

Times are in network samples and amplitudes in units of the noise, so that one judge serves every site.
Most measures are logarithms, and are taken for P and for S apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge.numerics import TINY, median, medians, running_max
from edge.site.velocity import PHASES, P, S
from edge.stages.conditioning.traces import Traces, cut, values_at
from edge.stages.picking.picker import Picked, lone

Measures = dict[str, float]
_NEAR = 4  # network samples on either side of an arrival
_PULSE, _TAIL = 16, 32  # network samples of a wave's first cycles, and of what follows them
_AHEAD_OF_WAVE, _AHEAD_OF_EVENT = 48, 128  # network samples, which show the motion that either rises from
_RISEN = 2.0  # times the power
_ONE_WAVE = 15  # network samples between picks that could be of the same wave
_AROUND = 150  # network samples before P and after S in which other arrivals are looked for
_KINK_CONTEXT, _KINK_REACH = 128, 50  # grid samples on either side: that set the usual roughness, and that are searched
_MOST_RECEIVERS = 0.3  # the quantile over the receivers that stands for what most of them show
_LONG_AGO = 2000  # network samples; an event that far back casts no shadow
_AHEAD = 40  # network samples before its P in which an event may cast one
_FADING = (30.0, 1.5)  # a coda falls with this power of the time after S, counted in so many network samples
_KINK_EDGE = 4  # a kink is as wide as its samples that reach one in so many of its top
# What is added ahead of a logarithm or a division. A trained judge depends on these.
_LEAST_MEASURE, _LEAST_BUSY, _LEAST_POWER, _NO_PROBABILITY = 1e-3, 1e-4, 1e-6, 1e-9
_MOST_NEPERS = 10  # between two amplitudes, of which one may be nothing
_QUIETEST = 0.5  # of the noise's power: the least that a span is taken to have


@dataclass(frozen=True)
class _Pulses:
    """The first cycles of some waves. The arrays are of one shape, whose last axis is the receivers."""

    peak: np.ndarray  # in counts
    excess: np.ndarray  # the power beyond the noise's, in counts squared; chance may make it negative
    period: np.ndarray  # network samples

    @classmethod
    def of(cls, picked: Picked, traces: Traces) -> "_Pulses":
        """Of both phases (2, receivers), picked or not."""
        motion = np.stack([cut(traces.filtered, start, _PULSE) for start in np.rint(picked.arrivals).astype(int)])
        excess = np.square(motion, dtype=float).mean(axis=-1) - np.square(traces.noise, dtype=float)
        return cls(np.abs(motion).max(axis=(-2, -1)) + TINY, excess.sum(axis=-1), picked.onsets.period)

    def __getitem__(self, index: Any) -> "_Pulses":
        return _Pulses(self.peak[index], self.excess[index], self.period[index])

    @property
    def stronger(self) -> "_Pulses":
        """Of the two phases, on each receiver."""
        return self[self.peak.argmax(axis=0), np.arange(self.peak.shape[1])]


@dataclass(frozen=True)
class Earlier:
    """An event that has been accepted, whose later waves could pass for new events."""

    arrivals: np.ndarray  # (2, receivers), network samples from 1970
    pulses: _Pulses  # the stronger of its two on each receiver
    lone: bool

    @classmethod
    def of(cls, picked: Picked, traces: Traces) -> "Earlier":
        """As it was picked."""
        return cls(traces.start + picked.arrivals, _Pulses.of(picked, traces).stronger, lone(picked.used))


def _scatter(values: np.ndarray) -> float:
    """The log of one more than their median absolute deviation."""
    return float(np.log1p(median(np.abs(values - median(values)))))


def _of_networks(picked: Picked, phase: int, scanned: np.ndarray, heard: np.ndarray) -> Measures:
    """What SeisFormer and the MD-Nets say on all receivers that were listening, picked or not."""
    near = cut(scanned, np.rint(picked.arrivals[phase]).astype(int) - _NEAR, 2 * _NEAR + 1)
    scan = near[heard].max(axis=-1).mean(axis=0)
    return {
        "share": picked.used[phase].sum() / heard.sum(),
        "probability": picked.peaks.probability[phase, heard].mean(),
        "scan": scan[phase],
        "scan_mistaken": scan[1 - phase],
    }


def _of_picks(picked: Picked, phase: int) -> Measures:
    """How sure one phase's picks are, what their waves are like, and how they line up."""
    used, opinion, onsets = picked.used[phase], picked.opinion, picked.onsets
    at = picked.at[phase, used]
    measures = {
        "sureness": picked.peaks.probability[phase, used].mean(),
        "mistaken": opinion.mistaken[phase, used].sum()
        / (opinion.own + opinion.mistaken + _NO_PROBABILITY)[phase, used].sum(),
        "deviation": opinion.deviation[phase, used].mean(),
        "disagreement": opinion.disagreement[phase, used].mean(),
        "snr": np.log(median(onsets.snr[phase, used]) + _LEAST_MEASURE),
        "period": np.log(median(onsets.period[phase, used])),
        "spread": np.log(median(onsets.spread[phase, used]) + _LEAST_MEASURE),
        "vertical": np.square(onsets.axis[phase, used, 2]).mean(),
    }
    if len(at) >= 3:
        measures |= {"moveout": _scatter(at), "bend": np.log1p(median(np.abs(np.diff(at, 2))))}
    if picked.fit:
        measures["residual"] = np.log1p(median(np.abs(at - picked.predicted[phase, used])))
    return measures


def _of_directions(picked: Picked, phase: int) -> Measures:
    """A wave moves neighbours alike: P along its ray, and S across it. An echo comes from elsewhere."""
    known = picked.used[phase] & np.isfinite(picked.seen.spread[phase])
    if known.sum() < 2:
        return {}
    axis = picked.seen.axis[phase, known]
    measures = {"abreast": np.abs((axis[1:] * axis[:-1]).sum(axis=1)).mean()}
    if picked.fit:
        along = (axis * picked.fit.arriving[phase, known]).sum(axis=1)
        measures["askew"] = (1 - along**2 if phase == P else along**2).mean()
    return measures


def _of_pulses(picked: Picked, phase: int, traces: Traces) -> Measures:
    """How loud the wave is, and whether it has a tail, as a spike has not."""
    starts = np.rint(picked.at[phase]).astype(int)
    power = np.square(cut(traces.filtered, starts, _PULSE + _TAIL) * traces.gain)[picked.used[phase]]
    pulse = power[..., :_PULSE].mean(axis=(1, 2)) + _LEAST_POWER
    tail = power[..., _PULSE:].mean(axis=(1, 2)) + _LEAST_POWER
    return {"loudness": np.log(median(pulse)) / 2, "tail": np.log(median(tail / pulse)) / 2}


class _Power:
    """Each listening receiver's power over that of its noise, summed so that any span's mean is quick to find."""

    def __init__(self, picked: Picked, traces: Traces, heard: np.ndarray) -> None:
        arrivals = np.rint(picked.arrivals).astype(int)
        first = arrivals.min(axis=0) - _AHEAD_OF_EVENT - _NEAR
        self.arrivals = (arrivals - first)[:, heard]  # (2, receivers), counted as `mean` counts
        motion = cut(traces.filtered, first, self.arrivals.max() + _PULSE + _TAIL + 1) * traces.gain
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
    after = power.mean(at, at + _PULSE + _TAIL)
    return {"ahead": np.log(median(ahead)) / 2, "swell": np.log(median(after / ahead)) / 2}


def _of_rise(power: _Power) -> Measures:
    """From before P until after S. An event lifts the motion, while a coda only fades."""
    first, last = power.arrivals.min(axis=0), power.arrivals.max(axis=0)
    ahead = power.mean(first - _NEAR - _AHEAD_OF_EVENT, first - _NEAR)
    rise = power.mean(first, last + _PULSE + _TAIL) / ahead
    return {"unrest": np.log(median(ahead)) / 2, "rise": np.log(median(rise)) / 2, "risen": (rise > _RISEN).mean()}


def _of_kinks(picked: Picked, phase: int, traces: Traces, heard: np.ndarray) -> Measures:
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


def _of_both_phases(picked: Picked, peaks: np.ndarray) -> Measures:
    """Whether P and S look like two waves of one source, on the receivers that have both."""
    both = picked.used.all(axis=0)
    if not both.any():
        return {}
    (p_at, s_at), (p_axis, s_axis) = picked.at[:, both], picked.onsets.axis[:, both]
    lag = np.log1p(max(median(s_at - p_at), 0))
    measures = {
        "lag": np.nan if picked.fit and not picked.fit.edge else lag,  # in the volume, any lag is as the site has it
        "s_over_p": np.log(median(peaks[S, both] / peaks[P, both])),
        "parallel": np.abs((p_axis * s_axis).sum(axis=1)).mean(),
    }
    if both.sum() >= 3:  # Wadati's line: S moves out Vp/Vs times as far as P
        p_out, s_out = p_at - p_at.mean(), s_at - s_at.mean()
        ratio = p_out @ s_out / (p_out @ p_out + _LEAST_MEASURE)
        measures |= {"moveout_ratio": ratio, "off_line": _scatter(s_out - ratio * p_out)}
    return measures


def _of_surroundings(picked: Picked, scanned: np.ndarray, heard: np.ndarray) -> Measures:
    """How common arrivals are, and the clearest other one that keeps step with this candidate's."""
    p_at, s_at = np.rint(picked.arrivals).astype(int)
    spans = {
        "before": (p_at - _ONE_WAVE - _AROUND, _AROUND),
        "between": (p_at + _ONE_WAVE, int(np.min(s_at - p_at)) - 2 * _ONE_WAVE),
        "after": (s_at + _ONE_WAVE, _AROUND),
    }
    measures = {"busy": np.log(scanned[heard, :, ::_NEAR].mean() + _LEAST_BUSY)}
    for name, (starts, length) in spans.items():
        either = cut(scanned, starts, max(length, 1))[heard].max(axis=1)
        measures[name] = running_max(either, _ONE_WAVE // 2).mean(axis=0).max() if length > 0 else 0.0
    return measures


def _of_likeness(pulses: _Pulses, earlier: _Pulses) -> Measures:
    """An echo is its event's pulse again, and weaker by about the same factor on every receiver."""
    excess, earlier_excess = (max(its.excess.sum(), TINY) for its in (pulses, earlier))
    return {
        "earlier_stronger": np.clip(np.log(earlier_excess / excess) / 2, -_MOST_NEPERS, _MOST_NEPERS),
        "earlier_slower": np.log(median(earlier.period / pulses.period)),
        "uneven_gain": _scatter(np.log(earlier.peak / pulses.peak)),
    }


def _of_shadow(at: np.ndarray, pulses: _Pulses, used: np.ndarray, earlier: Sequence[Earlier]) -> Measures:
    """One phase's picks, in network samples from 1970, against the event whose coda is loudest there."""
    earlier_at = np.reshape([event.arrivals for event in earlier], (-1, 2, len(used)))[..., used]
    delays = medians(at - earlier_at)
    casting = np.flatnonzero((delays[:, P] > -_AHEAD) & (delays[:, S] < _LONG_AGO)).tolist()
    if not casting:
        return {"after_p": _LONG_AGO, "after_s": _LONG_AGO, "on_earlier": 0.0}
    louder = np.array([np.log(median(earlier[i].pulses.peak[used] / pulses.peak)) for i in casting])
    faded = louder - _FADING[1] * np.log1p(np.maximum(delays[casting, S], 0) / _FADING[0])
    loudest = int(faded.argmax())
    event, (after_p, after_s) = earlier[casting[loudest]], delays[casting[loudest]]
    apart = np.abs(at - earlier_at[casting].reshape(-1, len(at)))
    return {
        "after_p": after_p,
        "after_s": after_s,
        "on_earlier": (apart.min(axis=0) < _ONE_WAVE).mean(),
        "earlier_louder": louder[loudest],
        "coda_louder": faded[loudest],
        "unlike_earlier": min(_scatter(at - arrivals) for arrivals in event.arrivals[:, used]),
        "earlier_lone": float(event.lone),
        **_of_likeness(pulses, event.pulses[used]),
    }


def gather_evidence(
    picked: Picked, traces: Traces, scanned: np.ndarray, slack: np.ndarray, earlier: Sequence[Earlier] = ()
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
    pulses, counts = _Pulses.of(picked, traces), picked.used.sum(axis=1)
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
        measures |= {"slack": slack[S], "outside": picked.fit.edge, "misfit": picked.fit.misfit / counts.sum()}
    phases = []
    for phase, used in enumerate(picked.used):
        phases.append(_of_networks(picked, phase, scanned, heard) | _of_swell(power, phase))
        if used.any():
            phases[phase] |= _of_picks(picked, phase) | _of_pulses(picked, phase, traces)
            phases[phase] |= _of_directions(picked, phase) | _of_kinks(picked, phase, traces, heard)
            phases[phase] |= _of_shadow(traces.start + picked.at[phase, used], pulses[phase, used], used, earlier)
        if "residual" in phases[phase]:  # against what the site's own model allows, and against the wave's period
            phases[phase]["off_beat"] = phases[phase]["residual"] - phases[phase]["period"]
            phases[phase]["astray"] = phases[phase]["residual"] - np.log(slack[S])
    # Trees ask about one measure at a time, so the phase that has more picks is shown under a name of its own too.
    for name, its in (*zip(PHASES, phases, strict=True), ("main", phases[picked.main_phase])):
        measures |= {f"{name}.{key}": value for key, value in its.items()}
    if "P.after_p" in measures and "S.after_s" in measures:
        measures["lag_unlike_earlier"] = abs(measures["P.after_p"] - measures["S.after_s"])
    return {name: float(value) for name, value in measures.items()}
