"""Finding the shots on a stacked array, whose statics are not yet known.

Without them waveforms do not add up, so the traces' power is stacked instead, with its peaks widened by a period.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calibration.correlation.arrivals import RoughSource
from calibration.correlation.reading import MatchedRecording
from calibration.shots.finding import match_shots
from calibration.shots.table import Shot
from edge.numerics import running_max
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.traces import cut
from edge.site.stacking import spread_evenly
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_SLOWNESS_SCALES = np.linspace(0.85, 1.15, 7)  # trial factors on the traveltimes
_MOST_RECEIVERS = 400  # evenly spread, whose power is stacked
_WIDENING_PERIODS = 0.6  # on either side of a peak
_NOISE_QUANTILE = 0.25  # of the stack, which the shots' own waves leave alone
_TRACE_SCATTER = 0.6  # the standard deviation in noise of one trace's widened logarithmic power
_MIN_SIGMAS = 8.0  # of the stack's scatter in noise, by which a wave stands above that quantile
_S_MARGIN = 0.3  # of the S-P time, within which a wave that follows a shot is taken for its S
_COST_PER_LN_SCORE = 3.0  # beside that of a detection's distance from the listed time


class _Wave(NamedTuple):
    """A peak of the stack. Arrays are by shot."""

    mean_arrival_ns: int
    score: np.ndarray  # standard deviations of the noise, along each shot's best moveout
    scale: np.ndarray  # the factor on the traveltimes that gave it


def _spans_ns(shots: Sequence[Shot], recording_ns: tuple[int, int], margin_ns: int) -> list[tuple[int, int]]:
    """The times to search: around each listed one, joined where they overlap; or else the whole recording."""
    spans: list[tuple[int, int]] = []
    for time_ns in sorted(shot.time_ns for shot in shots if shot.time_ns is not None):
        start_ns = spans.pop()[0] if spans and spans[-1][1] >= time_ns - margin_ns else time_ns - margin_ns
        spans.append((start_ns, time_ns + margin_ns))
    return spans or [recording_ns]


def _waves_in(traces: MatchedTraces, chosen: np.ndarray, delays: np.ndarray, period: float) -> Iterator[_Wave]:
    """The peaks among the mean arrivals that the newest block completes.

    Args:
        traces: end with that block.
        chosen: the stacked receivers that are used.
        delays: from the mean arrival (shots, scales, chosen), in grid samples.
        period: the pulse's.
    """
    power = np.log1p(np.square(traces.samples[traces.rows[chosen]]))
    widened = running_max(power, round(_WIDENING_PERIODS * period))
    with_samples = widened.mean(axis=0)[(power > 0).mean(axis=0) > 1 / 2]
    if not len(with_samples):
        return
    usual = np.quantile(with_samples, _NOISE_QUANTILE)
    sigma = _TRACE_SCATTER / np.sqrt(len(chosen))

    spread = int(np.ptp(delays))  # within which a stronger peak may be of the same wave
    length = BLOCK + 2 * spread
    first = traces.length - int(delays.max()) - length
    stacks = np.array([[cut(widened, first + moveout, length).mean(axis=0) for moveout in shot] for shot in delays])
    score = (stacks - usual) / sigma
    best = score.max(axis=(0, 1)).astype(np.float32)
    is_peak = (best == running_max(best, spread)) & (best > _MIN_SIGMAS)
    for time in np.flatnonzero(is_peak[spread:-spread]) + spread:
        at_peak = score[..., time]
        yield _Wave(traces.time_ns(first + int(time)), at_peak.max(axis=1), _SLOWNESS_SCALES[at_peak.argmax(axis=1)])


def _without_s_waves(waves: list[_Wave], s_minus_p_s: np.ndarray) -> list[_Wave]:
    """Leave out those that follow another by about a shot's mean S-P time (shots,)."""
    earliest_ns = (1 - _S_MARGIN) * s_minus_p_s.min() * NS
    latest_ns = (1 + _S_MARGIN) * s_minus_p_s.max() * NS
    kept: list[_Wave] = []
    for wave in waves:
        after_ns = [(wave.mean_arrival_ns - earlier.mean_arrival_ns, earlier) for earlier in kept[-3:]]
        rivals = [earlier.score.max() for delay_ns, earlier in after_ns if earliest_ns < delay_ns < latest_ns]
        if wave.score.max() > 2 * max(rivals, default=0):
            kept.append(wave)
    return kept


def find_stacked_shots(
    matched: MatchedRecording, shots: Sequence[Shot], within_s: float, report: Callable[[float], None]
) -> dict[int, RoughSource]:
    """The shots that were found, by their index.

    Args:
        matched: holds the shots.
        shots: in the order of firing, if they have no times.
        within_s: how far a shot may lie from its listed time.
        report: is called with the fraction of the recording that has been read.
    """
    recording = matched.recording
    travel_s = np.array([matched.traveltimes_s(shot.position_m) for shot in shots])
    chosen = spread_evenly(matched.site.receivers.position_m[matched.stacked], _MOST_RECEIVERS)
    p_s = travel_s[:, P, matched.stacked[chosen]]
    mean_p_s = p_s.mean(axis=1)
    moveout = (p_s - mean_p_s[:, None]) * matched.grid_hz
    delays = np.rint(moveout[:, None] * _SLOWNESS_SCALES[:, None]).astype(int)

    waves: list[_Wave] = []
    margin_ns = round((within_s + 2 * travel_s.max()) * NS)
    for span_ns in _spans_ns(shots, (recording.start_ns, recording.end_ns + margin_ns), margin_ns):
        for traces in matched.stream(*span_ns):
            waves += _waves_in(traces, chosen, delays, matched.period)
            done_ns = traces.time_ns(traces.length) - recording.start_ns
            report(min(done_ns / (recording.end_ns - recording.start_ns), 1))
    waves = sorted({wave.mean_arrival_ns: wave for wave in waves}.values(), key=lambda wave: wave.mean_arrival_ns)
    waves = _without_s_waves(waves, (travel_s[:, S] - travel_s[:, P]).mean(axis=1))
    if not waves:
        return {}

    cost = -_COST_PER_LN_SCORE * np.log(np.maximum([wave.score for wave in waves], 1)).T
    arrivals_ns = np.array([wave.mean_arrival_ns for wave in waves])
    found = {}
    for shot, index in sorted(match_shots(shots, cost, arrivals_ns, mean_p_s, within_s).items()):
        wave = waves[index]
        scale = wave.scale[shot]
        time_ns = wave.mean_arrival_ns - round(scale * mean_p_s[shot] * NS)
        terms = np.stack([np.ones_like(travel_s[shot]), travel_s[shot]], axis=-1)
        found[shot] = RoughSource(time_ns, scale * travel_s[shot], terms)
    return found
