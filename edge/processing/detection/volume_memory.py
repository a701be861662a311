"""What the continuous search of the volume keeps from one scan to the next."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.association.candidates import (
    Candidate,
    mask_around,
    mask_peaks,
)
from edge.processing.detection.classification.coda import EarlierEvent
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.picking.station_qc import StationQC
from edge.processing.detection.settings import VOLUME_SEARCH
from edge.processing.detection.swarm import SwarmMonitor
from edge.processing.location.observations import is_single_phase
from edge.processing.waveforms.traces import Traces, push
from edge.site.velocity import P, S

_REMEMBERED_EVENTS = 16


@dataclass(frozen=True)
class PhaseProbabilities:
    """The result of one scan, with the traces that it covers."""

    traces: Traces
    probability: np.ndarray  # (receivers, 2, samples), of P and S
    moved: int  # network samples since the scan before


@dataclass(frozen=True)
class StackedWaves:
    """An event that the stack has found."""

    arrivals: np.ndarray  # (2, receivers), in network samples from 1970
    is_clear: bool  # whether it shows on single traces, and so counts towards a swarm


class VolumeMemory:
    """What one scan's search leaves for the next. The masks (receivers, samples) cover the history.

    Args:
        receivers: how many there are.
        length: of the history, in network samples.
    """

    def __init__(self, receivers: int, length: int) -> None:
        self.length = length
        self.is_tried = np.zeros((receivers, length), bool)  # is not proposed again
        self.is_tried_as = np.zeros((receivers, 2, length), bool)  # is not proposed again as P, or as S
        self.is_associated = np.zeros_like(self.is_tried)  # lies on a peak that belongs to an event
        self.is_picked = np.zeros_like(self.is_tried)  # is not picked again
        self.is_coda = np.zeros_like(self.is_tried)
        self.earlier_events: deque[EarlierEvent] = deque(maxlen=_REMEMBERED_EVENTS)
        self.station_qc = StationQC(receivers)
        self.swarm = SwarmMonitor()
        self.rejections_left = float(VOLUME_SEARCH.saved_rejections)
        self.deferred = 0  # network samples before the last scan's final labels, back to which candidates wait

    def advance(self, scanned: PhaseProbabilities, is_behind: bool) -> None:
        """Line the masks up with a new scan's history, in a box that is shedding work or not."""
        for mask in (self.is_tried, self.is_tried_as, self.is_associated, self.is_picked, self.is_coda):
            push(mask, np.zeros((*mask.shape[:-1], scanned.moved), bool))
        self.station_qc.forget_before(scanned.traces.end)
        earned = VOLUME_SEARCH.rejections_per_s * scanned.moved / scanned.traces.rate_hz
        self.rejections_left = min(max(self.rejections_left, 0) + earned, VOLUME_SEARCH.saved_rejections)
        self.swarm.update(scanned.traces.end, scanned.traces.rate_hz, is_behind)

    def add_stacked(self, event: StackedWaves, traces: Traces) -> None:
        """Take the waves of an event of the stack out of use, in the history that some traces hold."""
        if event.is_clear:
            self.swarm.add(event.arrivals[S].mean())
        arrivals = event.arrivals - traces.start
        before, after = VOLUME_SEARCH.stacked_exclusion
        is_taken = mask_around(arrivals, before, after, self.length)
        for mask in (self.is_tried, self.is_picked, self.is_associated):
            mask |= is_taken
        self.is_coda |= mask_around(arrivals[S:], arrivals[S] - arrivals[P], VOLUME_SEARCH.coda_length, self.length)

    def add_event(self, picks: PickSet, candidate: Candidate, characteristic: np.ndarray, traces: Traces) -> None:
        """Take an event's arrivals out of use.

        Args:
            picks: the event's.
            candidate: the one that they were picked from.
            characteristic: the characteristic function (receivers, 2, samples) of the history.
            traces: the history.
        """
        self.earlier_events.append(EarlierEvent.of(picks, traces))
        if not is_single_phase(picks.used):
            self.swarm.add(traces.start + picks.arrivals[S].mean())
        has_residual = picks.used & (picks.fit is not None)
        residual = np.where(has_residual, picks.at - picks.predicted, np.nan)
        self.station_qc.add_event(traces.end, picks.station_check, residual)

        exclusion = VOLUME_SEARCH.pick_exclusion
        picked_at = np.where(picks.used, picks.at, -self.length)
        if other := picks.other_wave:
            picked_at = np.vstack([picked_at, np.where(other.used, other.at, -self.length)])
        self.is_picked |= mask_around(picked_at, exclusion, exclusion, self.length)
        self.is_associated |= mask_peaks(characteristic, picks.all_arrivals, exclusion)
        self.is_tried |= self.is_associated
        self.is_tried |= mask_around(candidate.arrivals, exclusion, exclusion, self.length)

        if picks.has_split_s and not self.swarm.is_active:  # what lies between its S waves is scattered
            first_s, second_s = np.sort(picks.all_arrivals[S:], axis=0)
            self.is_tried |= mask_around(first_s[None], 0, second_s - first_s, self.length)

        s_minus_p = picks.arrivals[S] - picks.arrivals[P]
        self.is_coda |= mask_around(picks.arrivals[S:], s_minus_p, VOLUME_SEARCH.coda_length, self.length)
