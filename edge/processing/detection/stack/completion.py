"""What a whole array adds to an event that was found, or measured, on some of its receivers."""

from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import BY_STACK, Event
from edge.processing.detection.stack.characterisation import StackCharacteriser
from edge.processing.detection.stack.geometry import SCAN_STEP
from edge.processing.detection.stack.matched_filter import Filters
from edge.processing.detection.stack.peaks import SPAN_TIMES, best_source
from edge.processing.detection.stack.scan import CoarseScan
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.detection.stack.window import EventWindow
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.waveforms.samples import Recall
from edge.site.sensors import Sensors
from edge.site.velocity import P

_UNSTACKABLE_FLAGS = {"clipped", "edge", "gap", "lower_bound"}  # of an event that keeps the origin that its picks give
_FLAGS_OF_PICKS = {"neighbour", "single_phase", "unconstrained"}  # that the stack's origin makes void
_BELOW_JOINT_THRESHOLD = 0.05  # of a threshold's ground velocity, from which every receiver is measured


@dataclass(frozen=True)
class ArrayState:
    """All channels at the end of one block."""

    sensors: Sensors
    noise: np.ndarray  # each row's RMS counts in the band
    filters: Filters
    rows: np.ndarray  # the verticals that are stacked


class Completer:
    """Reads an event's window from the raw samples, so that it need not wait for a block.

    Args:
        setup: the site's stack.
        characteriser: turns its sources into events.
        recall: gives the raw frames.
        has_subarray: whether the magnitudes were measured on only some of the receivers.

    Attributes:
        state: as of the last block whose events have been given; None before the first.
    """

    def __init__(
        self, setup: StackSetup, characteriser: StackCharacteriser, recall: Recall, has_subarray: bool
    ) -> None:
        self.state: ArrayState | None = None
        self._setup = setup
        self._characteriser = characteriser
        self._recall = recall
        light = setup.site.settings.traffic_light
        joint_m_s = [
            _BELOW_JOINT_THRESHOLD * pair[1] for pair in (light.amber_ml_with_pgv, light.red_ml_with_pgv) if pair
        ]
        self._strong_m_s = min([strong_velocity_m_s(setup.site), *joint_m_s]) if has_subarray else np.inf

    def completed(self, event: Event, end_ns: int) -> Event:
        """An event as the whole array shows it, in the samples up to a time.

        A strong one gets the peak ground velocity of every receiver. One of the networks gets the stack's origin, picks
        and mechanism, if its P wave is coherent across the array.
        """
        state = self.state
        may_stack = BY_STACK not in event.flags and not _UNSTACKABLE_FLAGS & set(event.flags)
        is_strong = event.size is not None and event.size.pgv_m_s > self._strong_m_s
        if state is None or not (may_stack or is_strong):
            return event
        window = EventWindow(event, self._setup, self._recall, state.sensors, end_ns)
        if is_strong:
            event = window.with_peak_velocity(event, state.noise)
        return self._stacked(event, window.matched(state.filters, state.rows)) if may_stack else event

    def _stacked(self, event: Event, traces: MatchedTraces) -> Event:
        source = self._source_of(event, traces)
        detection = source and self._setup.detection(source, traces)
        if not (detection and detection.source.is_reliable):
            return event
        stacked = self._characteriser.event(detection.source, detection.confidence, traces)
        if "edge" in stacked.flags:
            return event
        flags = {*event.flags, *stacked.flags} - _FLAGS_OF_PICKS
        return replace(stacked, size=event.size or stacked.size, flags=tuple(sorted(flags)))

    def _source_of(self, event: Event, traces: MatchedTraces) -> Source | None:
        """The best in the volume whose P wave comes with the event's."""
        setup = self._setup
        geometry = setup.geometry
        travel_s = float(geometry.tables.times(np.array([event.position_m]))[0, P].mean())
        first = round(traces.position(event.time_ns) + travel_s * traces.grid_hz) - SPAN_TIMES
        if first + geometry.earliest < 0 or first + SCAN_STEP * SPAN_TIMES + geometry.latest >= traces.length:
            return None
        scan = CoarseScan(geometry, setup.layout, setup.graph)
        scan.weigh(traces, is_due=True)
        return best_source(setup, traces, scan.peaks(traces, first, scan.run(traces, first, SPAN_TIMES)))
