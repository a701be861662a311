"""Station QC: finding receivers that miss clear events, or whose arrivals are always early or late.

The MD-Nets follow a receiver's neighbours, so they give picks even to one that recorded nothing at that time, as
when its clock is wrong. Only its own traces can show that it recorded the event.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.detection.picking.settings import STATION_QC
from edge.processing.location.neighbours import MEMORY_SAMPLES
from edge.processing.waveforms.traces import Traces, cut
from edge.site.channel_table import VERTICAL
from edge.site.velocity import P, S

SILENT = "shows none of the clear events at their time"
_HALF_WINDOW = 6  # network samples on either side of a pick, in which a receiver's own traces are examined
_USUAL_PERIOD = 8  # network samples
_EVENTS_KEPT = 9
_MIN_EVENTS = 3  # with both phases on a receiver, for its median residual to be reported
_ON_TIME = 2.0  # network samples of residual
_MIN_DELAY = 7.0  # network samples of median residual, above which a receiver is reported
_MIN_DELAY_RATIO = 5.0  # it must also exceed the receivers' median absolute residual so many times


@dataclass(frozen=True)
class StationCheck:
    """Masks (receivers,) for one event. Both are all False if the event is too weak to tell."""

    has_recorded: np.ndarray  # the receiver's own traces show the event
    has_missed: np.ndarray  # they do not, though it was working and near enough

    @classmethod
    def inconclusive(cls, receivers: int) -> "StationCheck":
        """The result for a weak event."""
        return cls(np.zeros(receivers, bool), np.zeros(receivers, bool))


def _is_clear_event(snr: np.ndarray, is_picked: np.ndarray) -> bool:
    """Whether one phase is so far above the noise that no working receiver should miss it."""
    for phase in (P, S):
        picked_snr = snr[phase, is_picked[phase]]
        if len(picked_snr) >= STATION_QC.min_clear_picks and median(picked_snr) > STATION_QC.clear_snr:
            return True
    return False


def _is_within_range(positions: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """A mask of the receivers that are no further from the source, by S-P time, than some with a clear arrival."""
    s_minus_p = positions[S] - positions[P]
    nearer = np.searchsorted(np.sort(s_minus_p[is_clear]), STATION_QC.reference_distance_ratio * s_minus_p)
    references = is_clear.sum() - nearer
    return np.asarray(references >= STATION_QC.min_reference_receivers)


def _is_quiet_enough(traces: Traces, snr: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """A mask of the receivers on which the typical clear arrival would stand out of their own noise, as near pumps."""
    if not is_clear.any():
        return is_clear
    gain = np.abs(traces.sensors.gain(np.array([traces.rate_hz / _USUAL_PERIOD])))[..., 0]
    has_gains = np.isfinite(gain[traces.noise > 0]).all()
    noise = (traces.noise / gain if has_gains else traces.noise).max(axis=1)
    typical = median((snr.max(axis=0) * noise)[is_clear])
    is_vertical_only = ~traces.noise[:, :VERTICAL].any(axis=1)
    least = np.where(is_vertical_only, STATION_QC.nodal_share * typical, typical)
    return np.asarray(least > STATION_QC.clear_snr * noise)


def check_stations(
    traces: Traces, scanned: np.ndarray, positions: np.ndarray, snr: np.ndarray, is_picked: np.ndarray
) -> StationCheck:
    """Which receivers recorded an event, and which missed it.

    Args:
        traces: the history.
        scanned: SeisFormer's probability (receivers, 2, samples) in it.
        positions: those (2, receivers) of the P and S peaks in it.
        snr: the signal-to-noise ratio at each peak.
        is_picked: which of the peaks are picks.
    """
    if not _is_clear_event(snr, is_picked):
        return StationCheck.inconclusive(is_picked.shape[1])

    width = 2 * _HALF_WINDOW + 1
    has_recorded = snr.max(axis=0) > STATION_QC.recorded_snr
    is_working = traces.alive.copy()
    for starts in np.rint(positions).astype(int) - _HALF_WINDOW:
        probability = cut(scanned, starts, width).max(axis=(1, 2))
        has_recorded |= probability > STATION_QC.recorded_probability
        is_working &= cut(traces.present, starts, width).all(axis=1)

    is_clear = (snr * is_picked).max(axis=0) > STATION_QC.clear_snr
    should_record = is_working & _is_within_range(positions, is_clear) & _is_quiet_enough(traces, snr, is_clear)
    return StationCheck(has_recorded, should_record & ~has_recorded)


def _common_delay(residual: np.ndarray) -> np.ndarray:
    """The smaller of each receiver's P and S residuals (2, receivers); 0 if their signs differ.

    Without both it is NaN, unless S is on time. Near a node of P, the only pairs may be those of a point that scatters.
    """
    smaller = np.sign(residual[P]) * np.abs(residual).min(axis=0)
    has_one_sign = residual[P] * residual[S] > 0
    delay = np.where(has_one_sign, smaller, 0)
    is_unknown = np.isnan(residual).any(axis=0) & ~(np.abs(residual[S]) < _ON_TIME)
    return np.where(is_unknown, np.nan, delay)


@dataclass(frozen=True)
class _ClearEvent:
    end: int  # of the traces, in network samples from 1970
    has_missed: np.ndarray  # (receivers,)
    delay: np.ndarray  # (receivers,): the residual that P and S have in common, in network samples; or NaN


class StationQC:
    """Each receiver's record over the last few clear events."""

    def __init__(self, receivers: int) -> None:
        self._receivers = receivers
        self._events: deque[_ClearEvent] = deque(maxlen=_EVENTS_KEPT)

    def add_event(self, end: int, station_check: StationCheck, residual: np.ndarray) -> None:
        """Remember an event, if it was clear.

        Args:
            end: the end of the traces that held it, in network samples from 1970.
            station_check: which receivers recorded it.
            residual: its picks' residuals (2, receivers), in network samples; NaN where there is no pick.
        """
        if station_check.has_recorded.any():
            self._events.append(_ClearEvent(end, station_check.has_missed, _common_delay(residual)))

    def forget_before(self, end: int) -> None:
        """Drop events long before `end`, so that the result does not depend on when the processing began."""
        while self._events and self._events[0].end < end - MEMORY_SAMPLES:
            self._events.popleft()

    @property
    def silent_stations(self) -> np.ndarray:
        """A mask of the receivers that missed the last few clear events."""
        latest = list(self._events)[-STATION_QC.missed_events :]
        if len(latest) < STATION_QC.missed_events:
            return np.zeros(self._receivers, bool)
        return np.logical_and.reduce([event.has_missed for event in latest])

    def faults(self, names: Sequence[str], rate_hz: float) -> dict[str, str]:
        """A description of each silent or delayed receiver, by its name.

        Args:
            names: of all receivers.
            rate_hz: the networks' rate.
        """
        faults = {}
        for receiver in np.flatnonzero(self.silent_stations).tolist():
            faults[names[receiver]] = SILENT
        for receiver, delay in self._outlying_delays().items():
            delay_ms = 1e3 * abs(delay) / rate_hz
            direction = "late" if delay > 0 else "early"
            faults.setdefault(names[receiver], f"has its P and S always {delay_ms:.0f} ms {direction}")
        return faults

    def _outlying_delays(self) -> dict[int, float]:
        """The median delay, in network samples, of each receiver whose delay is far beyond those of the others."""
        by_event = np.reshape([event.delay for event in self._events], (-1, self._receivers))
        delays = {}
        for receiver, column in enumerate(by_event.T):
            measured = column[~np.isnan(column)]
            if len(measured) >= _MIN_EVENTS:
                delays[receiver] = median(measured)
        if not delays:
            return {}

        typical = median(np.abs(list(delays.values())))
        limit = max(_MIN_DELAY, _MIN_DELAY_RATIO * typical)
        return {receiver: delay for receiver, delay in delays.items() if abs(delay) > limit}
