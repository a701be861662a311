"""Finding and picking the shots in a recording, with velocities that may be several percent off."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import linear_sum_assignment

from calibration.shots.table import Shot
from calibration.traveltimes.layered import traveltimes
from edge.catalogue.records import Event
from edge.inference.pickers import Pickers
from edge.processing.context import ProcessingContext
from edge.processing.detection.association.candidates import Associator, Candidate
from edge.processing.detection.picking.picker import PickSet
from edge.processing.waveforms.traces import Traces, cut
from edge.site.array import Array
from edge.site.site import Site
from edge.site.velocity import P, S
from edge.streaming.results import CharacterisedDetection, Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

PULSE_LEAD, PULSE = 3, 24  # network samples kept around each P
_SCALES = np.linspace(0.88, 1.12, 9)  # of the slowness
_S_OVER_P = np.linspace(0.93, 1.07, 15)  # of the S scale over the P scale
_SLACK, _SLACK_SHARE = 2, 0.01  # of an arrival: network samples, and a share of its traveltime
_EARLIEST, _LONGEST, _SPAN_MARGIN = 0.9, 1.25, 20  # factors on P's time and on the event's length; network samples
_POOL, _POOLED_SHARE = 5, 0.7  # network samples over which evidence is pooled, and what the pooled counts for
# Rows that hold the changes of both scales near zero, and nearer still to each other, in network samples.
_SCALE_PRIORS = np.array([[0, 10, 0], [0, 0, 10], [0, 40, -40]])
_IMPOSSIBLE = 1e3  # the cost of an event that lies too far from a shot's time
_LEAD_BLOCKS = 20  # that the pipeline sees on either side of a shot
_FEWEST_P = 3


@dataclass(frozen=True)
class ShotRecord:
    """One event's picks and P waves. Arrays begin (2, receivers) or (receivers,)."""

    start_ns: int
    time_s: np.ndarray  # from `start_ns`; NaN where there is no pick
    sigma_s: np.ndarray
    pulses: np.ndarray  # (receivers, 3, PULSE), in the tools' own axes
    noise: np.ndarray  # (receivers, 3)
    snr: np.ndarray  # (receivers,), of P


def _best_p(evidence: np.ndarray, times: np.ndarray, first: int) -> tuple[float, float]:
    """The origin from `first` on at which `evidence` (receivers, samples) stacks highest, and how high."""
    lags = np.rint(times - times.min()).astype(int)
    stack = cut(evidence, first + lags, evidence.shape[-1] - first).sum(axis=0)
    return first + stack.argmax() - times.min(), float(stack.max())


def _best_s(evidence: np.ndarray, origin: float, times: np.ndarray) -> tuple[np.ndarray, float]:
    """The S arrivals with the most evidence, as `times` are stretched a little, and how much that is."""
    trials = origin + _S_OVER_P[:, None] * times
    inside = trials < evidence.shape[-1] - 1
    at = np.rint(trials * inside).astype(int).clip(0)
    found = evidence[np.arange(len(evidence)), at] * inside
    support = found.sum(axis=1) - np.abs(_S_OVER_P - 1)  # of equals, the least stretched
    return trials[support.argmax()], float(support.max())


class ShotAssociator(Associator):
    """Stacks along the shots' own moveouts, stretched and squeezed."""

    log_trials = 12.0

    def __init__(self, times: np.ndarray) -> None:
        self._times = times  # (shots, 2, receivers), in network samples
        self.tolerance = _SLACK + _SLACK_SHARE * np.median(times, axis=(0, 2))
        lasts = times[:, S].max(axis=1) - _EARLIEST * times[:, P].min(axis=1)
        self.span = int(_LONGEST * lasts.max()) + _SPAN_MARGIN

    def best_candidate(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        if evidence.max(axis=-1).sum() < least:
            return None
        pooled = _POOLED_SHARE * maximum_filter1d(evidence, _POOL) + (1 - _POOLED_SHARE) * evidence
        first, best = max(since - self.span, 0), Candidate(self._times[0], 0.0)
        for times in self._times:
            for scale in _SCALES:
                origin, p_score = _best_p(pooled[:, P], scale * times[P], first)
                s_at, s_score = _best_s(pooled[:, S], origin, scale * times[S])
                if p_score + s_score > best.score and p_score > least / 2:
                    best = Candidate(np.stack([origin + scale * times[P], s_at]), p_score + s_score)
        return best if best.score >= least else None


def _record(event: Event, picked: PickSet, traces: Traces) -> ShotRecord:
    time_s = np.where(picked.used, picked.at - traces.position(event.time_ns), np.nan) / traces.rate_hz
    pulses = cut(traces.filtered, np.rint(picked.arrivals[P]).astype(int) - PULSE_LEAD, PULSE)
    return ShotRecord(
        event.time_ns,
        time_s,
        picked.sigma / traces.rate_hz,
        pulses,
        traces.noise.copy(),
        picked.onsets.snr[P] * picked.used[P],
    )


def _mismatch(event: ShotRecord, times_s: np.ndarray, rate_hz: float) -> float:
    """How badly an event's moveout fits a shot's, in network samples, with the velocities left loose."""
    used = np.isfinite(event.time_s)
    of_p, of_s = times_s * [[1], [0]], times_s * [[0], [1]]
    design = np.stack([np.ones_like(times_s), of_p, of_s], axis=-1)[used]  # the firing time, and the two scales
    matrix = np.vstack([design, _SCALE_PRIORS / rate_hz])
    target = np.append((event.time_s - times_s)[used], np.zeros(len(_SCALE_PRIORS)))
    miss = target - matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0]
    return float(np.sqrt(np.square(miss).sum() / used.sum()) * rate_hz)


def _cost(event: ShotRecord, times_s: np.ndarray, rate_hz: float) -> float:
    """Of taking an event for a shot: low if its moveout fits, and if it is loud."""
    return float(2 * np.log1p(_mismatch(event, times_s, rate_hz)) - np.log1p(np.median(event.snr)))


def _in_order(cost: np.ndarray) -> dict[int, int]:
    """Each shot's event, by the cheapest match that keeps the order of both. `cost` is (shots, events)."""
    shots, events = cost.shape
    if events < shots:
        return {}
    so_far = cost.copy()
    for shot in range(1, shots):
        best_until = np.minimum.accumulate(so_far[shot - 1])
        so_far[shot] += np.append(np.inf, best_until[:-1])
    chosen, before = {}, events
    for shot in reversed(range(shots)):
        chosen[shot] = before = int(so_far[shot, :before].argmin())
    return chosen


def _by_time(cost: np.ndarray, late: np.ndarray) -> dict[int, int]:
    """Each shot's event, if it has one. `late` (shots, events) is in units of how late it may be."""
    sigmas = 2 * late
    cost = np.where(np.abs(late) <= 1, cost + 2 * sigmas**2, _IMPOSSIBLE)
    pairs = zip(*linear_sum_assignment(cost), strict=True)
    return {int(shot): int(event) for shot, event in pairs if cost[shot, event] < _IMPOSSIBLE}


def _assign(
    shots: Sequence[Shot], events: list[ShotRecord], times_s: np.ndarray, rate_hz: float, within_s: float
) -> dict[int, ShotRecord]:
    cost = np.array([[_cost(event, times, rate_hz) for event in events] for times in times_s])
    if shots[0].time_ns is None:
        chosen = _in_order(cost)
    else:
        after_s = np.array([[(event.start_ns - (shot.time_ns or 0)) / NS for event in events] for shot in shots])
        first_p_s = times_s[:, P].min(axis=1, keepdims=True)
        chosen = _by_time(cost, (after_s - first_p_s) / within_s)
    return {shot: events[event] for shot, event in chosen.items()}


def _records(results: Iterable[Result]) -> list[ShotRecord]:
    """Of each detection among a pipeline's results."""
    found = [result for result in results if isinstance(result, CharacterisedDetection)]
    return [_record(one.event, one.detection.picked, one.traces) for one in found]


def find_shots(
    site: Site,
    shots: Sequence[Shot],
    recording: Recording,
    pickers: Pickers,
    within_s: float,
    report: Callable[[float], None],
) -> dict[int, ShotRecord]:
    """The shots that were found, by their index. Raises RecordError if the channels do not fit the site."""
    array = Array.of_site(site)
    times_s = traveltimes(site.model, np.array([shot.position_m for shot in shots]), site.receivers.position_m)
    pipeline, events = (
        StreamingPipeline(ProcessingContext(array, pickers, ShotAssociator(times_s * array.rate_hz))),
        list[ShotRecord](),
    )
    pipeline.channels.check(recording.rates_hz)
    known = [shot.time_ns for shot in shots if shot.time_ns is not None]
    margin_ns = round((within_s + _LEAD_BLOCKS * pipeline.block_s + times_s.max()) * NS)
    for frame in recording.frames():
        if not known or any(frame.start_ns - margin_ns < time < frame.end_ns + margin_ns for time in known):
            events += _records(pipeline.feed([frame]))
        report((frame.start_ns - recording.start_ns) / (recording.end_ns - recording.start_ns))
    events += _records(pipeline.finish())
    events = sorted((e for e in events if np.isfinite(e.time_s[P]).sum() >= _FEWEST_P), key=lambda e: e.start_ns)
    return dict(sorted(_assign(shots, events, times_s, array.rate_hz, within_s).items())) if events else {}
