"""The stack as the pipeline calls it, and how it shares an array's events with the networks.

Where the networks see a subarray, the stack's events come first, and the networks leave their waves alone. Where they
see every receiver, they get the first try at a clear event, which they pick on all components.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import BY_STACK, Event
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE
from edge.processing.detection.stack.characterisation import StackCharacteriser, is_clear, with_measured_magnitudes
from edge.processing.detection.stack.completion import EventWindow
from edge.processing.detection.stack.history import MatchedHistory
from edge.processing.detection.stack.search import StackSearch
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.station_qc import StackQC
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.detection.volume_memory import StackedWaves
from edge.processing.location.locator import Locator
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.channel_table import VERTICAL
from edge.site.orientation import tool_axes
from edge.site.sensors import Sensors
from edge.site.velocity import P
from firmware_bridge.alignment.aligner import Block

_UNSTACKABLE_FLAGS = {"clipped", "edge", "gap", "lower_bound"}  # of an event that keeps the origin that its picks give
_OF_PICKS_FLAGS = {"neighbour", "single_phase", "unconstrained"}  # that the stack's origin makes void
_BELOW_JOINT_THRESHOLD = 0.05  # of a threshold's ground velocity, from which every receiver is measured


@dataclass(frozen=True)
class StackResult:
    """What the stack gives for one block."""

    events: list[Event]
    taken: list[StackedWaves]  # that the networks are to leave alone
    rejected: int  # candidates


class StackDetector:
    """The stack of one stream.

    Args:
        setup: the site's grid and threshold.
        characteriser: turns its sources into events.
        array: all receivers.
        channels: their map.
        recall: gives their raw frames.
        picked: the site and the tables of the receivers that the networks see.
    """

    def __init__(
        self,
        setup: StackSetup,
        characteriser: StackCharacteriser,
        array: Array,
        channels: ChannelMap,
        recall: Recall,
        picked: Locator,
    ) -> None:
        self._setup = setup
        self._characteriser = characteriser
        self._array = array
        self._channels = channels
        self._recall = recall
        self._picked = picked
        self._receivers = len(array.receivers.names)
        self._has_subarray = len(picked.site.receivers.names) < self._receivers
        self._history = MatchedHistory(setup.geometry, channels.table, setup.history_blocks)
        self._search = StackSearch(setup)
        self._station_qc = StackQC(len(setup.geometry.receivers))
        self._held: deque[tuple[float, Event]] = deque()  # for the networks, until so many network samples from 1970
        self._latest: tuple[MatchedTraces, Sensors, np.ndarray] | None = None  # with each row's noise
        self._signs: tuple[Sensors, np.ndarray] | None = None

        light = setup.site.settings.traffic_light
        joint_m_s = [pair[1] for pair in (light.amber_ml_with_pgv, light.red_ml_with_pgv) if pair]
        self._strong_m_s = min([strong_velocity_m_s(setup.site), *np.multiply(joint_m_s, _BELOW_JOINT_THRESHOLD)])

    @property
    def is_settled(self) -> bool:
        """Whether no event is held back."""
        return not self._held

    def station_faults(self) -> dict[str, str]:
        """What is wrong with each stacked receiver that has missed the last clear events, by its name."""
        names = self._setup.geometry.site.receivers.names
        return {names[receiver]: fault for receiver, fault in self._station_qc.faults().items()}

    def detect(self, block: Block, sensors: Sensors, picked_traces: Traces) -> StackResult:
        """Take the next block.

        Args:
            block: of all channels.
            sensors: their responses.
            picked_traces: those that the networks see, up to the block's end.
        """
        states = picked_traces.channel_states
        assert states
        traces = self._history.add(block, sensors, self._upward_signs(sensors) * states.is_working)
        self._latest = traces, sensors, states.noise
        self._station_qc.forget_before(block.first)
        rejected_before = self._search.rejected
        events = []
        taken = []
        for detection in self._search.detect(traces):
            self._station_qc.add_event(block.first, detection.source, traces.amplitude_weight)
            event = self._characteriser.event(detection.source, detection.confidence, traces, detection.locator)
            travel_s = self._picked.tables.times(detection.source.position_m[None])[0].astype(float)
            arrivals = picked_traces.start + picked_traces.position(event.time_ns) + travel_s * picked_traces.rate_hz
            waves = StackedWaves(arrivals, is_clear(event, self._receivers))
            if waves.is_clear:
                event = with_measured_magnitudes(event, self._picked.site, travel_s, picked_traces)
                if not self._has_subarray:
                    self._held.append((arrivals.max() + LOOKAHEAD + STRIDE, event))
                    continue
            events.append(event)
            taken.append(waves)

        while self._held and self._held[0][0] <= picked_traces.end:
            events.append(self._held.popleft()[1])
        return StackResult(events, taken, self._search.rejected - rejected_before)

    def completed(self, event: Event, end_ns: int) -> Event:
        """An event with what the whole array adds to it, from the raw samples up to a time.

        An event of the networks gets its mechanism. If they saw only a subarray, it gets the stack's origin and picks
        too. A strong event of either gets the peak ground velocity of every receiver.
        """
        may_stack = BY_STACK not in event.flags and not _UNSTACKABLE_FLAGS & set(event.flags)
        is_strong = self._has_subarray and event.size is not None and event.size.pgv_m_s > self._strong_m_s
        if self._latest is None or not (may_stack or is_strong):
            return event
        latest, sensors, noise = self._latest
        window = EventWindow(event, self._setup, self._recall, sensors, end_ns)
        if is_strong:
            event = window.with_peak_velocity(event, noise)
        return self._stacked(event, window.matched(latest.filters, latest.rows)) if may_stack else event

    def _stacked(self, event: Event, traces: MatchedTraces) -> Event:
        """The event as it is, unless the stack finds a source near its origin."""
        setup = self._setup
        position_m = np.array(event.position_m)
        travel_s = setup.geometry.tables.times(position_m[None])[0, P].mean()
        mean_arrival = traces.position(event.time_ns) + float(travel_s) * traces.grid_hz
        source = self._search.source_near(traces, mean_arrival)
        confidence = setup.confidence(source, traces) if source else None
        if not (source and confidence):
            return event
        stacked = self._characteriser.event(source, confidence, traces)
        if not self._has_subarray or "edge" in stacked.flags:
            return replace(event, mechanism=stacked.mechanism)
        flags = {*event.flags, *stacked.flags} - _OF_PICKS_FLAGS
        return replace(stacked, size=event.size or stacked.size, flags=tuple(sorted(flags)))

    def _upward_signs(self, sensors: Sensors) -> np.ndarray:
        """By row: -1 for a vertical that is positive downward, and otherwise 1."""
        if self._signs is None or self._signs[0] is not sensors:
            axes, _ = tool_axes(self._array, self._channels, sensors)
            signs = np.ones((len(axes), 3))
            signs[axes[:, VERTICAL, VERTICAL] < 0, VERTICAL] = -1
            self._signs = sensors, self._channels.table.by_row(signs)
        return self._signs[1]
