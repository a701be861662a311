"""Detecting and picking the shots in a recording, and matching the detections with the table of shots."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from calibration.shots.association import ShotAssociator
from calibration.shots.table import Shot
from calibration.traveltimes.layered import traveltimes
from edge.catalogue.records import Event
from edge.inference.pickers import Pickers
from edge.processing.context import ProcessingContext
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.waveforms.onsets import Onsets
from edge.processing.waveforms.traces import Traces, cut
from edge.site.array import Array
from edge.site.site import Site
from edge.site.velocity import P, S
from edge.streaming.results import CharacterisedDetection, Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

PULSE = 24  # network samples that are kept of each P wave
PULSE_LEAD = 3  # how many of them lie before its pick
# Damping rows, in network samples, that hold the changes of P and S slowness near zero, and nearer still to each other.
_DAMPING = np.array([[0, 10, 0], [0, 0, 10], [0, 40, -40]])
_IMPOSSIBLE = 1e3  # the cost of a detection that lies too far from a shot's time, and of a shot with none
_MARGIN_BLOCKS = 20  # that are processed on either side of a shot's time
_MIN_P_PICKS = 3  # of a detection that may be a shot
_TRACE_MARGIN = 40  # network samples that are kept before a shot's first arrival, and after its last
_SLOW_S_ROOM = 0.8  # of the longest S-P time, that is kept in addition for the slower S wave


def tool_axes(site: Site) -> np.ndarray:
    """Matrices (receivers, 3, 3) from each tool's axes to east, north and up. An unknown azimuth is taken as north."""
    return site.receivers.axes(np.nan_to_num(site.receivers.azimuth_deg), site.settings.sensor)


@dataclass(frozen=True)
class ShotRecord:
    """One detection's picks and waveforms."""

    start_ns: int
    time_s: np.ndarray  # (2, receivers), from `start_ns`; NaN where there is no pick
    sigma_s: np.ndarray  # (2, receivers)
    pulses: np.ndarray  # (receivers, 3, PULSE), in the tools' own axes
    noise: np.ndarray  # (receivers, 3); zero on a dead component
    snr: np.ndarray  # (receivers,), of P; zero where it has no pick
    s_axis: np.ndarray  # (receivers, 3): the direction of motion at the S pick, in the tools' own axes
    s_spread: np.ndarray  # (receivers,): its standard error in radians
    traces: np.ndarray  # (receivers, 3, samples), band-passed and in the tools' own axes
    traces_start_s: float  # from `start_ns`
    rate_hz: float  # of the traces and the pulses

    @property
    def has_three_components(self) -> np.ndarray:
        """A mask of the receivers on which no component is dead."""
        return np.asarray((self.noise > 0).all(axis=1))

    def of_receivers(self, chosen: np.ndarray) -> "ShotRecord":
        """The record on the receivers at some indices."""
        by_receiver = ("pulses", "noise", "snr", "s_axis", "s_spread", "traces")
        kept = {name: getattr(self, name)[chosen] for name in by_receiver}
        return replace(self, time_s=self.time_s[:, chosen], sigma_s=self.sigma_s[:, chosen], **kept)

    def is_oriented(self, site: Site) -> np.ndarray:
        """A mask of the receivers whose three components are alive, and point in directions that a site knows."""
        return self.has_three_components & np.isfinite(site.receivers.azimuth_deg)

    def rotated(self, site: Site) -> np.ndarray:
        """The traces as east, north and up."""
        return tool_axes(site) @ self.traces

    def s_polarization(self, site: Site) -> tuple[np.ndarray, np.ndarray]:
        """The S picks' directions (receivers, 3) as east, north and up, and their errors, infinite if unknown."""
        axis = np.einsum("rij,rj->ri", tool_axes(site), self.s_axis)
        return axis, np.where(self.is_oriented(site), self.s_spread, np.inf)


def shot_record(
    start_ns: int, traces: Traces, arrivals: np.ndarray, is_picked: np.ndarray, sigma: np.ndarray, onsets: Onsets
) -> ShotRecord:
    """A shot's record. Arrays have shape (2, receivers).

    Args:
        start_ns: from which its times are counted.
        traces: hold it.
        arrivals: the positions in them of its picks, and of the predicted arrivals where it has none.
        is_picked: which are picks.
        sigma: their standard errors, in network samples.
        onsets: as measured at the picks.
    """
    time_zero = traces.position(start_ns)
    first = int(arrivals.min()) - _TRACE_MARGIN
    longest_s_minus_p = max((arrivals[S] - arrivals[P]).max(), 0)
    end = int(arrivals.max() + _SLOW_S_ROOM * longest_s_minus_p) + _TRACE_MARGIN
    pulse_starts = np.rint(arrivals[P]).astype(int) - PULSE_LEAD
    return ShotRecord(
        start_ns=start_ns,
        time_s=np.where(is_picked, arrivals - time_zero, np.nan) / traces.rate_hz,
        sigma_s=sigma / traces.rate_hz,
        pulses=cut(traces.filtered, pulse_starts, PULSE),
        noise=traces.noise.copy(),
        snr=onsets.snr[P] * is_picked[P],
        s_axis=onsets.axis[S],
        s_spread=onsets.spread[S],
        traces=cut(traces.filtered, np.full(len(traces.filtered), first), end - first),
        traces_start_s=(first - time_zero) / traces.rate_hz,
        rate_hz=traces.rate_hz,
    )


def _record(event: Event, picked: PickSet, traces: Traces) -> ShotRecord:
    return shot_record(event.time_ns, traces, picked.arrivals, picked.used, picked.sigma, picked.onsets)


def _records(results: Iterable[Result]) -> list[ShotRecord]:
    """A record of each detection among a pipeline's results that has enough P picks to be a shot."""
    found = [result for result in results if isinstance(result, CharacterisedDetection)]
    with_p = [one for one in found if one.detection.picked.used[P].sum() >= _MIN_P_PICKS]
    return [_record(one.event, one.detection.picked, one.traces) for one in with_p]


def _moveout_misfit(record: ShotRecord, times_s: np.ndarray, rate_hz: float) -> float:
    """The RMS residual in network samples, after fitting a firing time and damped scales of the P and S times."""
    is_picked = np.isfinite(record.time_s)
    by_firing = np.ones_like(times_s)
    by_p_scale = times_s * [[1], [0]]
    by_s_scale = times_s * [[0], [1]]
    design = np.stack([by_firing, by_p_scale, by_s_scale], axis=-1)[is_picked]
    matrix = np.vstack([design, _DAMPING / rate_hz])
    delays_s = (record.time_s - times_s)[is_picked]
    target_s = np.append(delays_s, np.zeros(len(_DAMPING)))

    solution = np.linalg.lstsq(matrix, target_s, rcond=None)[0]
    residual_s = target_s - matrix @ solution
    mean_square = np.square(residual_s).sum() / is_picked.sum()
    return float(np.sqrt(mean_square) * rate_hz)


def _cost(record: ShotRecord, times_s: np.ndarray, rate_hz: float) -> float:
    """The cost of taking a detection for a shot: low if its moveout fits the shot's traveltimes, and it is strong."""
    misfit = _moveout_misfit(record, times_s, rate_hz)
    snr = np.median(record.snr)
    return float(2 * np.log1p(misfit) - np.log1p(snr))


def _match_in_order(cost: np.ndarray) -> dict[int, int]:
    """Each shot's detection, by the cheapest match that keeps the order of both.

    A shot is left out only if there are too few detections, since the starting model can hardly tell neighbours apart.

    Args:
        cost: of shape (shots, detections).
    """
    shots, detections = cost.shape
    total = np.zeros((shots + 1, detections + 1))  # of the first so many shots, among the first so many detections
    for shot in range(shots):
        if_matched = np.append(np.inf, total[shot, :-1] + cost[shot])
        total[shot + 1] = np.minimum(np.minimum.accumulate(if_matched), total[shot] + _IMPOSSIBLE)

    matches = {}
    end = detections
    for shot in reversed(range(shots)):
        if_matched = total[shot, :end] + cost[shot, :end]
        if end and if_matched.min() <= total[shot, end] + _IMPOSSIBLE:
            end = int(if_matched.argmin())
            matches[shot] = end
    return matches


def _match_by_time(cost: np.ndarray, offset: np.ndarray) -> dict[int, int]:
    """Each shot's detection, if it has one.

    Args:
        cost: of shape (shots, detections).
        offset: each detection's time from each shot's, over the largest that is allowed.
    """
    sigmas = 2 * offset
    is_allowed = np.abs(offset) <= 1
    cost = np.where(is_allowed, cost + 2 * sigmas**2, _IMPOSSIBLE)
    shots, detections = linear_sum_assignment(cost)
    pairs = zip(shots.tolist(), detections.tolist(), strict=True)
    return {shot: detection for shot, detection in pairs if cost[shot, detection] < _IMPOSSIBLE}


def match_shots(
    shots: Sequence[Shot], cost: np.ndarray, detected_ns: np.ndarray, travel_s: np.ndarray, within_s: float
) -> dict[int, int]:
    """The index of each shot's detection: by time if the shots have times, and otherwise by order.

    Args:
        shots: as they are listed.
        cost: of taking each detection for each shot (shots, detections).
        detected_ns: the detections' times, in order.
        travel_s: from each shot's firing to such a time.
        within_s: how far a shot may lie from its listed time.
    """
    if shots[0].time_ns is None:
        return _match_in_order(cost)
    fired_ns = np.array([shot.time_ns for shot in shots])
    after_s = (detected_ns - fired_ns[:, None]) / NS
    return _match_by_time(cost, (after_s - travel_s[:, None]) / within_s)


def _match(
    shots: Sequence[Shot], records: list[ShotRecord], times_s: np.ndarray, rate_hz: float, within_s: float
) -> dict[int, int]:
    """The index of each shot's record."""
    cost = np.empty((len(shots), len(records)))
    for row, of_shot_s in zip(cost, times_s, strict=True):
        row[:] = [_cost(record, of_shot_s, rate_hz) for record in records]
    detected_ns = np.array([record.start_ns for record in records])
    return match_shots(shots, cost, detected_ns, times_s[:, P].min(axis=1), within_s)


def find_shots(
    site: Site,
    shots: Sequence[Shot],
    recording: Recording,
    pickers: Pickers,
    within_s: float,
    report: Callable[[float], None],
) -> dict[int, ShotRecord]:
    """The shots that were found, by their index.

    Args:
        site: gives the receivers and the starting velocities.
        shots: in the order of firing, if they have no times.
        recording: holds the shots.
        pickers: the networks.
        within_s: how far a shot may lie from its listed time.
        report: is called with the fraction of the recording that has been read.

    Raises:
        RecordError: the channels do not fit the site.
    """
    array = Array.of_site(site)
    positions_m = np.array([shot.position_m for shot in shots])
    times_s = traveltimes(site.model, positions_m, site.receivers.position_m)
    associator = ShotAssociator(times_s * array.rate_hz)
    pipeline = StreamingPipeline(ProcessingContext(array, pickers, associator))
    pipeline.channels.check(recording.rates_hz)

    fired_ns = [shot.time_ns for shot in shots if shot.time_ns is not None]
    margin_s = within_s + _MARGIN_BLOCKS * pipeline.block_s + times_s.max()
    margin_ns = round(margin_s * NS)
    duration_ns = recording.end_ns - recording.start_ns
    records = []
    for frame in recording.frames():
        is_near_shot = any(frame.start_ns - margin_ns < time_ns < frame.end_ns + margin_ns for time_ns in fired_ns)
        if is_near_shot or not fired_ns:
            records += _records(pipeline.feed([frame]))
        report((frame.start_ns - recording.start_ns) / duration_ns)
    records += _records(pipeline.finish())

    if not records:
        return {}
    records.sort(key=lambda record: record.start_ns)
    matches = _match(shots, records, times_s, array.rate_hz, within_s)
    return {shot: records[matches[shot]] for shot in sorted(matches)}
