"""When a located event's waves are at each receiver, and how well they were picked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.catalogue.records import BY_STACK, Event
from edge.processing.detection.picking.settings import PICKING
from edge.processing.detection.settings import DUPLICATES
from edge.processing.location.observations import is_single_phase
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import PHASES, P, S
from firmware_bridge.frames import NS

_PRECURSOR_CYCLES = 6.0  # of the top of the band, by which a wave may be strong ahead of its pick
_RINGING_CYCLES = 30.0  # of the top of the band, for which a wave stays strong
_TABLE_ERROR = 0.03  # of the P traveltime, by which the tables may be late
_SCATTERING = 0.3  # of the S traveltime, for which scattering spreads the direct wave
_CODA_TRAVELTIMES = 3.0  # S traveltimes after that, in which surface waves and reflections may follow


def _is_stacked_inside(event: Event) -> bool:
    """Whether the stack has found it in the volume, where the moveout of P alone gives its distance."""
    return BY_STACK in event.flags and "edge" not in event.flags


@dataclass(frozen=True)
class PredictedArrivals:
    """Of one event. Times are in nanoseconds from 1970, as floats."""

    event: Event
    arrivals_ns: np.ndarray  # (2, receivers): the picks, and the computed times where there are none
    is_picked: np.ndarray  # (2, receivers); a stack has used every receiver's P, and inside the volume fixes S too
    # (2, receivers): the times of SH and SV, computed unless the second was picked; no rows in isotropic rock
    split_s_ns: np.ndarray
    direct_start_ns: np.ndarray  # (receivers,): when its direct waves begin
    direct_end_ns: np.ndarray  # (receivers,)
    coda_end_ns: np.ndarray  # (receivers,)

    @classmethod
    def of(cls, event: Event, site: Site, tables: Tables) -> "PredictedArrivals":
        """Of an event that has a location."""
        traveltime_s = tables.times(np.array([event.position_m]))[0].astype(float)
        arrivals_ns = event.time_ns + traveltime_s * NS
        split_s_ns = np.empty((0, len(site.receivers.names)))
        if tables.has_sv:
            sv_delay_s = tables.sv_delay_s(np.array([event.position_m]))[:, 0].astype(float)
            split_s_ns = np.array([arrivals_ns[S], arrivals_ns[S] + sv_delay_s * NS])
        is_picked = np.full(traveltime_s.shape, _is_stacked_inside(event))
        is_picked[P] |= BY_STACK in event.flags
        receiver_of = {name: receiver for receiver, name in enumerate(site.receivers.names)}
        for pick in event.picks:
            index = PHASES.index(pick.phase), receiver_of[pick.station]
            arrivals_ns[index] = pick.time_ns
            is_picked[index] = True
            if pick.second_time_ns is not None and tables.has_sv:
                later = split_s_ns[:, index[1]].argmax()
                split_s_ns[later, index[1]] = pick.second_time_ns

        cycle_s = 1 / site.settings.signal.band_hz[1]
        corner_hz = event.size.corner_hz if event.size else None
        source_duration_s = 1 / corner_hz if corner_hz else 0
        before_p_s = _PRECURSOR_CYCLES * cycle_s + _TABLE_ERROR * traveltime_s[P]
        after_s_s = _RINGING_CYCLES * cycle_s + _SCATTERING * traveltime_s[S] + source_duration_s
        direct_start_ns = arrivals_ns[P] - before_p_s * NS
        direct_end_ns = arrivals_ns[S] + after_s_s * NS
        coda_end_ns = direct_end_ns + _CODA_TRAVELTIMES * traveltime_s[S] * NS
        return cls(event, arrivals_ns, is_picked, split_s_ns, direct_start_ns, direct_end_ns, coda_end_ns)

    @property
    def confidence(self) -> float:
        """The classifier's, that it is a real event."""
        return self.event.confidence or 0.0

    @property
    def peak_snr_db(self) -> float:
        """Of its clearest pick."""
        return max((pick.snr_db or 0 for pick in self.event.picks), default=0.0)

    @property
    def is_single_phase(self) -> bool:
        """Whether nearly all of its picks are of one phase."""
        return is_single_phase(self.is_picked)

    @property
    def main_phase(self) -> int:
        """The phase that has more picks."""
        return int(self.is_picked.sum(axis=1).argmax())

    @property
    def has_p_alone(self) -> bool:
        """Whether it has P picks, and hardly any of S."""
        return self.is_single_phase and self.main_phase == P

    @cached_property
    def has_reliable_phases(self) -> bool:
        """Whether both P and S were picked with a high probability, or the stack has placed it."""
        if _is_stacked_inside(self.event):
            return True
        probabilities = [self._median(phase, "probability") for phase in (P, S)]
        return not self.is_single_phase and min(probabilities) >= PICKING.reliable_mean_probability

    @property
    def has_clear_s(self) -> bool:
        """Whether the S wave rises out of the coda of P, or the stack has made it needless."""
        if _is_stacked_inside(self.event):
            return True
        return bool(self._median(S, "snr_db") >= 20 * np.log10(DUPLICATES.clear_s_snr))

    @property
    def has_clear_phases(self) -> bool:
        """Whether both waves are reliable, and rise well above what came before them, as a stack's must."""
        if _is_stacked_inside(self.event):
            return True
        has_clear_p = bool(self._median(P, "snr_db") >= 20 * np.log10(DUPLICATES.clear_p_snr))
        return self.has_reliable_phases and has_clear_p and self.has_clear_s

    @property
    def has_clear_split_s(self) -> bool:
        """Whether its S wave rises out of what came before, and most receivers show the second S wave too."""
        seconds = sum(pick.second_time_ns is not None for pick in self.event.picks)
        return self.has_clear_s and seconds > self.is_picked.shape[1] / 2

    def covers(self, onsets_ns: np.ndarray) -> bool:
        """Whether most of a wave's onsets (receivers,) come during the direct waves. NaN is an onset not seen."""
        is_during = (self.direct_start_ns <= onsets_ns) & (onsets_ns <= self.direct_end_ns)
        was_seen = np.isfinite(onsets_ns)
        return bool(is_during[was_seen].mean() > 1 / 2)

    def _median(self, phase: int, field: str) -> float:
        """Of a field of one phase's picks; zero if it has none, or they lack the field."""
        values = [getattr(pick, field) or 0 for pick in self.event.picks if pick.phase == PHASES[phase]]
        return float(np.median(values)) if values else 0.0
