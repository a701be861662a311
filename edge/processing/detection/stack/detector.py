"""The stack as the pipeline calls it, and how it shares an array's events with the networks.

The networks leave the waves of the stack's events alone. The exception is a source that may be a side lobe, as where
the statics are poor. The networks then have the first try, and the stack's event follows only if they give none.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from edge.catalogue.records import Event
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE
from edge.processing.detection.stack.characterisation import StackCharacteriser, with_measured_magnitudes
from edge.processing.detection.stack.completion import ArrayState
from edge.processing.detection.stack.history import MatchedHistory
from edge.processing.detection.stack.search import StackSearch
from edge.processing.detection.stack.setup import StackDetection, StackSetup
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.station_qc import StackQC
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.detection.volume_memory import StackedWaves
from edge.processing.location.locator import Locator
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.orientation import upward_signs
from edge.site.sensors import Sensors
from firmware_bridge.alignment.aligner import Block

_AFTER_S_PERIODS = 7  # that the traces must hold after an event's last S arrival, for its picks and its magnitude


@dataclass(frozen=True)
class StackResult:
    """What the stack gives for one block."""

    events: list[Event]
    taken: list[StackedWaves]  # that the networks are to leave alone; their events may come with a later block
    rejected: int  # candidates
    state: ArrayState


@dataclass(frozen=True)
class _Waiting:
    """A detection whose S waves have yet to come. Times are grid samples from 1970."""

    detection: StackDetection
    first: int  # of the traces in which it was found
    end: float  # of the traces that its event needs


class SourceSearch(Protocol):
    """Finds the sources in one stream's matched traces."""

    rejected: int  # candidates, so far

    def detect(self, traces: MatchedTraces) -> Iterator[StackDetection]:
        """The sources whose P waves the newest block completes."""


class StackDetector:
    """The stack of one stream.

    Args:
        setup: the site's grid and threshold.
        characteriser: turns its sources into events.
        array: all receivers.
        channels: their map.
        picked: the site and the tables of the receivers that the networks see.
        search: finds the sources, in place of the stack's own scan.
    """

    def __init__(
        self,
        setup: StackSetup,
        characteriser: StackCharacteriser,
        array: Array,
        channels: ChannelMap,
        picked: Locator,
        search: SourceSearch | None = None,
    ) -> None:
        self._setup = setup
        self._characteriser = characteriser
        self._array = array
        self._channels = channels
        self._picked = picked
        self._history = MatchedHistory(setup.geometry, channels.table, setup.history_blocks)
        self._search = search or StackSearch(setup)
        self._station_qc = StackQC(len(setup.geometry.receivers))
        self._waiting: list[_Waiting] = []
        self._held: deque[tuple[float, Event]] = deque()  # for the networks, until so many network samples from 1970
        self._signs: tuple[Sensors, np.ndarray] | None = None

    @property
    def is_settled(self) -> bool:
        """Whether no event is held back."""
        return not (self._waiting or self._held)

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
        self._station_qc.forget_before(block.first)
        rejected_before = self._search.rejected
        taken = []
        for detection in self._search.detect(traces):
            source = detection.source
            self._wait_for_s(detection, traces)
            if source.is_reliable:
                self._station_qc.add_event(block.first, source, traces.amplitude_weight)
                taken.append(StackedWaves(self._picked_arrivals(source, traces), source.is_clear))

        events = list(self._complete_events(traces, picked_traces))
        while self._held and self._held[0][0] <= picked_traces.end:
            events.append(self._held.popleft()[1])
        state = ArrayState(sensors, states.noise, traces.filters, traces.rows)
        return StackResult(events, taken, self._search.rejected - rejected_before, state)

    def _wait_for_s(self, detection: StackDetection, traces: MatchedTraces) -> None:
        """A source far outside the volume waits only for as long as the traces keep its P wave."""
        setup = self._setup
        source = detection.source
        travel = setup.tables.times(source.position_m[None])[0].astype(float) * traces.grid_hz
        wanted = travel.max() + _AFTER_S_PERIODS * setup.geometry.period
        kept = travel.min() + traces.length - 2 * BLOCK
        self._waiting.append(_Waiting(detection, traces.first, traces.first + source.origin + min(wanted, kept)))

    def _complete_events(self, traces: MatchedTraces, picked_traces: Traces) -> Iterator[Event]:
        """Those of the detections whose S waves have come, unless they are held for the networks."""
        end = traces.first + traces.length
        complete = [one for one in self._waiting if one.end <= end]
        self._waiting = [one for one in self._waiting if one.end > end]
        for waiting in complete:
            detection = waiting.detection
            source = replace(detection.source, origin=detection.source.origin + waiting.first - traces.first)
            event = self._characteriser.event(source, detection.confidence, traces, detection.locator)
            event = with_measured_magnitudes(event, self._picked, picked_traces)
            if source.is_reliable:
                yield event
            else:
                self._held.append((self._picked_arrivals(source, traces).max() + LOOKAHEAD + STRIDE, event))

    def _picked_arrivals(self, source: Source, traces: MatchedTraces) -> np.ndarray:
        """A source's arrivals (2, receivers) on the receivers that the networks see, in network samples from 1970."""
        travel = self._picked.tables.times(source.position_m[None])[0].astype(float) * traces.grid_hz
        return (traces.first + source.origin + travel) / band.DECIMATION

    def _upward_signs(self, sensors: Sensors) -> np.ndarray:
        if self._signs is None or self._signs[0] is not sensors:
            self._signs = sensors, upward_signs(self._array, self._channels, sensors)
        return self._signs[1]
