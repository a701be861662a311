"""Finding and picking the shots in a recording, with velocities that may be several percent off."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import linear_sum_assignment

from calibration.shots.table import Shot
from calibration.traveltimes.layered import traveltimes
from edge.events import Event
from edge.inference.pickers import Pickers
from edge.pipeline import Pipeline
from edge.site.array import Array
from edge.site.site import Site
from edge.site.velocity import P, S
from edge.stages.association.candidates import Associator, Candidate
from edge.stages.conditioning.traces import Traces, cut
from edge.stages.kit import Kit
from edge.stages.picking.picker import Picked
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

PULSE_LEAD, PULSE = 3, 24  # network samples kept around each P
_SCALES = np.linspace(0.88, 1.12, 9)  # of the slowness
_S_OVER_P = np.linspace(0.93, 1.07, 15)  # of the S scale over the P scale


@dataclass(frozen=True)
class Recorded:
    """One event's picks and P waves. Arrays begin (2, receivers) or (receivers,)."""

    start_ns: int
    time_s: np.ndarray  # from `start_ns`; NaN where there is no pick
    sigma_s: np.ndarray
    pulses: np.ndarray  # (receivers, 3, PULSE), in the tools' own axes
    noise: np.ndarray  # (receivers, 3)
    snr: np.ndarray  # (receivers,), of P


class ShotAssociator(Associator):
    """Stacks along the shots' own moveouts, stretched and squeezed."""

    log_trials = 12.0

    def __init__(self, times: np.ndarray) -> None:
        self._times = times  # (shots, 2, receivers), in network samples
        self.slack = 2 + 0.01 * np.median(times, axis=(0, 2))
        self.span = int(1.25 * (times[:, S].max(axis=1) - 0.9 * times[:, P].min(axis=1)).max()) + 20

    def best(self, evidence: np.ndarray, since: int, least: float) -> Candidate | None:
        if evidence.max(axis=-1).sum() < least:
            return None
        pooled, order = 0.7 * maximum_filter1d(evidence, 5) + 0.3 * evidence, np.arange(len(evidence))
        first, best = max(since - self.span, 0), Candidate(self._times[0], 0.0)
        for times in self._times:
            for scale in _SCALES:
                lags = scale * (times[P] - times[P].min())
                stack = cut(pooled[:, P], first + np.rint(lags).astype(int), evidence.shape[-1] - first).sum(axis=0)
                origin = first + stack.argmax() - scale * times[P].min()
                trials = origin + scale * _S_OVER_P[:, None] * times[S]
                inside = trials < evidence.shape[-1] - 1
                support = (pooled[order, S, np.rint(trials * inside).astype(int).clip(0)] * inside).sum(
                    axis=1
                ) - np.abs(_S_OVER_P - 1)
                if (score := float(stack.max() + support.max())) > best.score and stack.max() > least / 2:
                    best = Candidate(np.stack([origin + scale * times[P], trials[support.argmax()]]), score)
        return best if best.score >= least else None


def _record(event: Event, picked: Picked, traces: Traces) -> Recorded:
    time_s = np.where(picked.used, picked.at - traces.position(event.time_ns), np.nan) / traces.rate_hz
    pulses = cut(traces.filtered, np.rint(picked.arrivals[P]).astype(int) - PULSE_LEAD, PULSE)
    return Recorded(
        event.time_ns,
        time_s,
        picked.sigma / traces.rate_hz,
        pulses,
        traces.noise.copy(),
        picked.onsets.snr[P] * picked.used[P],
    )


def _mismatch(event: Recorded, times_s: np.ndarray, rate_hz: float) -> float:
    """How badly an event's moveout fits a shot's, in network samples, with the velocities left loose."""
    used = np.isfinite(event.time_s)
    design = np.stack([np.ones_like(times_s), times_s * [[1], [0]], times_s * [[0], [1]]], axis=-1)[used]
    # Rows that hold both scales near one, and nearer still to each other.
    priors = np.array([[0, 10, 0], [0, 0, 10], [0, 40, -40]]) / rate_hz
    matrix, target = np.vstack([design, priors]), np.append((event.time_s - times_s)[used], np.zeros(3))
    miss = target - matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0]
    return float(np.sqrt(np.square(miss).sum() / used.sum()) * rate_hz)


def _assign(
    shots: Sequence[Shot], events: list[Recorded], times_s: np.ndarray, rate_hz: float, within_s: float
) -> dict[int, Recorded]:
    cost = np.array(
        [[2 * np.log1p(_mismatch(e, times, rate_hz)) - np.log1p(np.median(e.snr)) for e in events] for times in times_s]
    )
    if shots[0].time_ns is None:  # fired in the order listed: the cheapest match that keeps it
        if len(events) < len(shots):
            return {}
        for shot in range(1, len(shots)):
            cost[shot] += np.append(np.inf, np.minimum.accumulate(cost[shot - 1])[:-1])
        chosen, limit = {}, len(events)
        for shot in reversed(range(len(shots))):
            limit = int(cost[shot, :limit].argmin())
            chosen[shot] = events[limit]
        return chosen
    late = np.array(
        [
            [(e.start_ns - (shot.time_ns or 0)) / NS - times[P].min() for e in events]
            for shot, times in zip(shots, times_s, strict=True)
        ]
    )
    cost = np.where(np.abs(late) <= within_s, cost + 2 * (2 * late / within_s) ** 2, 1e3)
    return {
        int(shot): events[event]
        for shot, event in zip(*linear_sum_assignment(cost), strict=True)
        if cost[shot, event] < 1e3
    }


def find_shots(
    site: Site,
    shots: Sequence[Shot],
    recording: Recording,
    pickers: Pickers,
    within_s: float,
    report: Callable[[float], None],
) -> dict[int, Recorded]:
    """The shots that were found, by their index. Raises RecordError if the channels do not fit the site."""
    array = Array.of_site(site)
    times_s = traveltimes(site.model, np.array([shot.position_m for shot in shots]), site.receivers.position_m)
    pipeline, events = Pipeline(Kit(array, pickers, ShotAssociator(times_s * array.rate_hz))), list[Recorded]()
    pipeline.channels.check(recording.rates_hz)
    pipeline.observer = lambda event, judged, traces: events.append(_record(event, judged.picked, traces))
    known, margin_ns = (
        [shot.time_ns for shot in shots if shot.time_ns is not None],
        round((within_s + 20 * pipeline.block_s + times_s.max()) * NS),
    )
    for frame in recording.frames():
        if not known or any(frame.start_ns - margin_ns < time < frame.end_ns + margin_ns for time in known):
            list(pipeline.feed([frame]))
        report((frame.start_ns - recording.start_ns) / (recording.end_ns - recording.start_ns))
    list(pipeline.finish())
    events = sorted((e for e in events if np.isfinite(e.time_s[P]).sum() >= 3), key=lambda e: e.start_ns)
    return dict(sorted(_assign(shots, events, times_s, array.rate_hz, within_s).items())) if events else {}
