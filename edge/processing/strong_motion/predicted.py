"""How much of the ground's motion an event accounts for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.catalogue.records import Event
from edge.processing.detection.picking.settings import PICKING
from edge.processing.location.observations import is_single_phase
from edge.processing.strong_motion.trigger import TriggerOnset
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import PHASES, P, S
from firmware_bridge.frames import NS

# Cycles of the top of the band, by which a wave may be strong before or after its time.
_EARLY_CYCLES, _LATE_CYCLES = 6.0, 30.0
_TABLE_ERROR, _SPREAD = 0.03, 0.3  # of a traveltime: how wrong it may be, and for how long its wave goes on
_CODA = 3.0  # S traveltimes, in which surface waves and reflections may follow
_CODA_GAIN = 2.0  # times the event's peak ground velocity
_FEWEST_SHARED = 3  # picks of both phases together; fewer coincide by chance
CLEAR_P, CLEAR_S = 2.0, 1.4  # in RMS, over what comes just before each
_CLEAR_DB = 20 * np.log10([CLEAR_P, CLEAR_S])


@dataclass(frozen=True)
class PredictedArrivals:
    """An event as the watch would see it. Times are in nanoseconds from 1970, as floats."""

    event: Event
    arrivals_ns: np.ndarray  # (2, receivers): the picks, and predictions where there are none
    picked: np.ndarray  # (2, receivers)
    direct_ns: np.ndarray  # (2, receivers): when its direct waves begin and end
    coda_end_ns: np.ndarray  # (receivers,)
    most_m_s: np.ndarray  # (receivers,): what a source of its size can do there

    @classmethod
    def of(cls, event: Event, site: Site, tables: Tables, most_m_s: np.ndarray) -> "PredictedArrivals":
        """Of a located event."""
        travel_s = tables.times(np.array([event.position_m]))[0].astype(float)
        arrivals_ns, picked = event.time_ns + travel_s * NS, np.zeros(travel_s.shape, bool)
        for pick in event.picks:
            index = PHASES.index(pick.phase), site.receivers.names.index(pick.station)
            arrivals_ns[index], picked[index] = pick.time_ns, True
        cycle_s = 1 / site.settings.signal.band_hz[1]
        pulse_s = 1 / event.size.corner_hz if event.size and event.size.corner_hz else 0
        begins_ns = arrivals_ns[P] - (_EARLY_CYCLES * cycle_s + _TABLE_ERROR * travel_s[P]) * NS
        ends_ns = arrivals_ns[S] + (_LATE_CYCLES * cycle_s + _SPREAD * travel_s[S] + pulse_s) * NS
        return cls(
            event, arrivals_ns, picked, np.stack([begins_ns, ends_ns]), ends_ns + _CODA * travel_s[S] * NS, most_m_s
        )

    def _medians(self, measure: str) -> np.ndarray:
        """Of a field of the P picks and of the S picks."""
        values = ([getattr(pick, measure) for pick in self.event.picks if pick.phase == phase] for phase in PHASES)
        return np.array([np.median(its) if its else 0.0 for its in values])

    @cached_property
    def span_ns(self) -> tuple[float, float]:
        """Its first arrival and its last."""
        return float(self.arrivals_ns.min()), float(self.arrivals_ns.max())

    @cached_property
    def firm(self) -> bool:
        """Whether both phases were picked, and surely."""
        return not is_single_phase(self.picked) and bool(
            (self._medians("probability") >= PICKING.reliable_mean_probability).all()
        )

    @property
    def p_alone(self) -> bool:
        """Whether it has P picks, and hardly any of S."""
        return is_single_phase(self.picked) and bool(self.picked[P].sum() > self.picked[S].sum())

    @property
    def clear_s(self) -> bool:
        """Whether the S wave stands out of the P wave's coda, so that it is not just a swell of that."""
        return bool(self._medians("snr_db")[S] >= _CLEAR_DB[S])

    @property
    def stands_out(self) -> bool:
        """Whether both waves rise well above what came before them, as those of an aftershock in a coda do."""
        return self.firm and bool((self._medians("snr_db") >= _CLEAR_DB).all())

    @property
    def _adrift(self) -> bool:
        return is_single_phase(self.picked) and "edge" in self.event.flags

    def spans(self, onset: TriggerOnset) -> bool:
        """Whether a rise comes at the time of its direct waves."""
        begins_ns, ends_ns = self.direct_ns[:, onset.receiver]
        return bool(begins_ns <= onset.time_ns <= ends_ns)

    def covers(self, onsets_ns: np.ndarray) -> bool:
        """Whether most of a wave's onsets (receivers,), which are NaN where it was not seen, come at that time."""
        during = (self.direct_ns[0] <= onsets_ns) & (onsets_ns <= self.direct_ns[1])
        return bool(during[np.isfinite(onsets_ns)].mean() > 1 / 2)

    def explains(self, onset: TriggerOnset) -> bool:
        """Whether a rise is of its direct waves: at their time, and no larger than its size allows.

        One phase from who knows how far explains nothing, since its size is as uncertain as its distance.
        """
        small_enough = (onset.swing_m_s or 0) <= self.most_m_s[onset.receiver]
        return bool(self.spans(onset) and small_enough and not self._adrift)

    def excuses(self, onset: TriggerOnset) -> bool:
        """Whether a rise could be of its coda."""
        size = self.event.size
        most_m_s = min(self.most_m_s[onset.receiver], _CODA_GAIN * size.pgv_m_s if size else 0)
        in_time = self.direct_ns[0, onset.receiver] <= onset.time_ns <= self.coda_end_ns[onset.receiver]
        return bool(in_time and not self._adrift and (onset.swing_m_s or 0) <= most_m_s)

    def shared_phases(self, other: "PredictedArrivals", within_ns: float) -> int:
        """How many of `other`'s two phases have most of their picks on this event's arrivals.

        A doubtful event's mere predictions do not count against a firm event, which would be lost to an echo.
        """
        if other.span_ns[0] > self.span_ns[1] + within_ns:
            return 0
        counts = self.picked | self.firm | (not other.firm)
        near = (np.abs(other.arrivals_ns[:, None] - self.arrivals_ns) <= within_ns) & counts
        shared = (near.any(axis=1) & other.picked).sum(axis=1)
        if shared.sum() < _FEWEST_SHARED:
            return 0
        return int((shared > np.maximum(other.picked.sum(axis=1) / 2, 1)).sum())
