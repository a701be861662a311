"""Which receivers keep step with the others.

The MD-Nets go by a receiver's neighbours, so they give picks even to one that recorded nothing at that time, as
when its clock is wrong. Only its own traces can show that it was there.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.location.neighbours import MEMORY_SAMPLES
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import P, S

_CLEAR_SNR = 3.5  # of a phase on the typical receiver, in RMS, for an event that none should miss
_OWN_SNR, _OWN_SCAN = 1.6, 0.15  # either is a sign of the wave on a receiver's own traces
_NEAR = 6  # network samples on either side of a pick
_FEWEST_RECEIVERS = 4
_WITNESSES, _AS_FAR = (
    2,
    0.85,
)  # so many loud receivers, at this share of one's distance or more, say that it should hear
_MISSED = 2  # clear events in a row, after which a receiver is a truant
_FEWEST_EVENTS, _REMEMBERED = 3, 9
_OFF_SAMPLES, _OFF_SPREADS = 7.0, 5.0  # a steady residual counts from both: the latter is of the other receivers'


@dataclass(frozen=True)
class StationCheck:
    """Masks (receivers,). In a weak event none is either."""

    present: np.ndarray  # its own traces show the event
    absent: np.ndarray  # it was listening, and they do not

    @classmethod
    def inconclusive(cls, receivers: int) -> "StationCheck":
        """Of an event that says nothing."""
        return cls(np.zeros(receivers, bool), np.zeros(receivers, bool))


def _should_have_heard(at: np.ndarray, loud: np.ndarray) -> np.ndarray:
    """The receivers that are no further from the source than some `loud` ones. S minus P stands for the distance."""
    lag = at[S] - at[P]
    witnesses = loud & (lag >= _AS_FAR * lag[:, None])
    return np.asarray(witnesses.sum(axis=1) >= _WITNESSES)


def check_stations(
    traces: Traces, scanned: np.ndarray, at: np.ndarray, snr: np.ndarray, used: np.ndarray
) -> StationCheck:
    """From the picks' positions and their SNR (2, receivers), and the scan's probability (receivers, 2, samples)."""
    clear = any(
        its.sum() >= _FEWEST_RECEIVERS and median(snr[phase, its]) > _CLEAR_SNR for phase, its in enumerate(used)
    )
    if not clear:
        return StationCheck.inconclusive(used.shape[1])
    starts = np.rint(at).astype(int) - _NEAR
    scan = np.stack([cut(scanned, start, 2 * _NEAR + 1).max(axis=(1, 2)) for start in starts])
    listening = np.all([cut(traces.present, start, 2 * _NEAR + 1).all(axis=1) for start in starts], axis=0)
    present = (snr.max(axis=0) > _OWN_SNR) | (scan.max(axis=0) > _OWN_SCAN)
    expected = _should_have_heard(at, (snr * used).max(axis=0) > _CLEAR_SNR)
    return StationCheck(present, expected & listening & traces.alive & ~present)


@dataclass(frozen=True)
class _Call:
    end: int  # of the traces, in network samples from 1970
    station_check: StationCheck
    residual: np.ndarray  # (receivers,), in network samples: the lesser of P and S if they agree in sign; or NaN


class StationQC:
    """The last clear events."""

    def __init__(self, receivers: int) -> None:
        self._receivers = receivers
        self._calls: deque[_Call] = deque(maxlen=_REMEMBERED)

    def add_event(self, end: int, station_check: StationCheck, residual: np.ndarray) -> None:
        """Take an event, with its picks' residuals (2, receivers), NaN where there is none."""
        if station_check.present.any():
            shared = np.where(residual[0] * residual[1] > 0, np.sign(residual[0]) * np.abs(residual).min(axis=0), 0)
            self._calls.append(_Call(end, station_check, np.where(np.isnan(residual).any(axis=0), np.nan, shared)))

    def forget_before(self, end: int) -> None:
        """So that a pipeline which began a little earlier has the same roll."""
        while self._calls and self._calls[0].end < end - MEMORY_SAMPLES:
            self._calls.popleft()

    @property
    def silent_stations(self) -> np.ndarray:
        """The receivers that missed the last few clear events."""
        last = list(self._calls)[-_MISSED:]
        if len(last) < _MISSED:
            return np.zeros(self._receivers, bool)
        return np.logical_and.reduce([call.station_check.absent for call in last])

    def faults(self, names: Sequence[str], rate_hz: float) -> dict[str, str]:
        """What is wrong with each receiver that is out of step."""
        faults = {
            names[r]: "shows none of the clear events at their time"
            for r in np.flatnonzero(self.silent_stations).tolist()
        }
        residuals = np.reshape([call.residual for call in self._calls], (-1, self._receivers)).T
        usual = {
            r: median(seen) for r, its in enumerate(residuals) if len(seen := its[~np.isnan(its)]) >= _FEWEST_EVENTS
        }
        limit = max(_OFF_SAMPLES, _OFF_SPREADS * median(np.abs([*usual.values()]))) if usual else np.inf
        for receiver, late in usual.items():
            if abs(late) > limit:
                how = f"{1e3 * abs(late) / rate_hz:.0f} ms {'late' if late > 0 else 'early'}"
                faults.setdefault(names[receiver], f"has its P and S always {how}")
        return faults
