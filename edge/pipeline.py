"""The method, in order. It has no clock and no I/O.

    condition -> scan -> associate -> pick -> classify -> locate -> magnitude -> reconcile -> events
    raw samples -> strong-motion trigger -----------------------------------------^   `-> regional search

On a large surface array, the stack of all waveforms goes ahead of the scan, and gives events of its own. The networks
may then see only a subarray.

In a swarm, the semblance search follows the classifier, and finds the events whose waves have no onset to pick.

`edge.streaming.scheduler` cuts the frames into blocks, and calls these steps. Each step sees the blocks in their order,
but an earlier step may be several blocks ahead of a later one.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from edge.catalogue.records import BY_SEMBLANCE, Event
from edge.inference.classifier import Features
from edge.inference.executor import Executor, PendingCalls
from edge.processing.context import ProcessingContext
from edge.processing.detection.characterisation import CharacterisationRequest
from edge.processing.detection.classification.confidence import Classify, Detection
from edge.processing.detection.classification.screening import Screen
from edge.processing.detection.detector import Detector
from edge.processing.detection.neural.search import NeuralSearch
from edge.processing.detection.picking.picker import MANY_RECEIVERS, Picker
from edge.processing.detection.regional.search import Region, RegionalSearch, SearchRequest
from edge.processing.detection.relative_magnitude import RelativeMagnitudes
from edge.processing.detection.scanning import Scan, Scanner, is_scan_due
from edge.processing.detection.semblance.search import ClassifyWaves, SemblanceDetection, SemblanceSearch
from edge.processing.detection.shedding import CandidateShedder
from edge.processing.detection.stack.completion import Completer
from edge.processing.detection.stack.detector import StackDetector, StackResult
from edge.processing.detection.swarm_events import SwarmEventQueue
from edge.processing.detection.volume import VolumeSearch, history
from edge.processing.detection.volume_memory import PhaseProbabilities, StackedWaves, VolumeMemory
from edge.processing.location.master_events import MasterEvents
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.strong_motion.kinds.identification import MotionIdentifier
from edge.processing.strong_motion.kinds.window import WindowReader
from edge.processing.strong_motion.reconciliation import Finding, Reconciler
from edge.processing.strong_motion.source_check import SourceCheck
from edge.processing.strong_motion.swarm_trigger import SwarmTrigger
from edge.processing.strong_motion.trigger import StrongMotionTrigger
from edge.processing.waveforms.channel_monitor import ChannelMonitor
from edge.processing.waveforms.conditioner import Conditioner
from edge.processing.waveforms.health import FEWEST_RECEIVERS, Health
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces
from edge.site.channel_map import ChannelMap
from edge.site.instruments import SensorLog
from edge.site.sensors import Sensors
from edge.site.subarray import Subarray
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS, Frame

_REMEMBERED_IDS = 201  # of the last events; far more than can share one millisecond
_SHED_PASSES = 2  # Monte Carlo passes of each MD-Net while a live box is behind


@dataclass(frozen=True)
class ConditionedBlock:
    """A block with the filtered traces that end with it."""

    block: Block
    sensors: Sensors  # of all its rows
    traces: Traces  # of the receivers that the networks see
    scan: Scan | None  # None if none is due


@dataclass(frozen=True)
class DetectedBlock:
    """A block with the detections that it completes."""

    block: Block
    sensors: Sensors
    traces: Traces
    stacked: StackResult | None = None
    detections: Sequence[Detection | SemblanceDetection] = ()
    unassociated_ns: Sequence[np.ndarray] = ()  # the onsets (receivers,) of clear waves that gave no event
    rejected: int = 0  # candidates
    is_swarm: bool = False  # whether small events come so fast that their waves overlap
    is_shed: bool = False  # whether work was shed on it
    left_out: int = 0  # candidates that were shed
    semblance_until_ns: float = math.inf  # the S arrival up to which the semblance search has come, if it is running


def _recall_rows(recall: Recall, rows: np.ndarray, row: int, start_ns: int, end_ns: int) -> list[Frame]:
    """A `Recall` for the table that holds only some rows of another."""
    return recall(int(rows[row]), start_ns, end_ns)


class Pipeline:
    """The steps, each with its memory of the samples so far.

    Args:
        context: the array, the networks and the site.
        channels: which channel fills each row of a block.
        recall: gives the raw frames of the last seconds.
        executor: runs the networks and the characteriser.
        passes: the Monte Carlo passes of each MD-Net; None for as many as settle the result.
        classify: gives each candidate's confidence; None for the bundle's classifier.
        screen: goes with `classify`, and says which candidates in a coda are worth picking; None for all.
        classify_waves: likewise for the semblance search's candidates.
        regional_search: whether strong motion is reconciled with the events. It needs a site.
        is_live: whether the samples come from a digitizer, and not from files.

    Attributes:
        shed_share: from 0 to 1; a live box raises it while it is behind. The continuous search then makes the fewest
            Monte Carlo passes, tries no other partners for a wave, and leaves out this share of a swarm's candidates.
            There is then no semblance search. The search for a strong motion's event sheds nothing.
    """

    def __init__(
        self,
        context: ProcessingContext,
        channels: ChannelMap,
        recall: Recall,
        executor: Executor,
        passes: int | None,
        classify: Classify | None,
        screen: Screen | None,
        classify_waves: ClassifyWaves | None,
        regional_search: bool,
        is_live: bool,
    ) -> None:
        self.shed_share = 0.0
        self._passes = passes
        self._context = context
        self._channels = channels
        self._is_live = is_live
        self._pickers = replace(context.pickers, executor=executor)
        if classify is None:
            screen = self._pickers.classifier.screen.probability
        self._detector = Detector(classify or self._bundle_confidence, context.least_confidence, screen)
        self._classify_waves = classify_waves or self._bundle_wave_confidences
        self._recall = recall
        self._sensor_log = SensorLog(context.array.instruments, channels, context.array.sensor)
        self._subarray = None if context.subarray is None else Subarray(context.array, channels, context.subarray)
        self._picked_names = (self._subarray.channels if self._subarray else channels).names
        picked = context.picked_locator
        self._picker = Picker(self._pickers, picked, context.associator.tolerance)
        self._shedder = CandidateShedder(picked.site) if picked else None
        self._recent_ids: deque[str] = deque(maxlen=_REMEMBERED_IDS)
        self._swarm_events = SwarmEventQueue(context.locator.site) if context.locator else None

        self._completer = None
        if context.stack and context.stack_characteriser:
            self._completer = Completer(context.stack, context.stack_characteriser, recall, self._subarray is not None)

        fewest_receivers = FEWEST_RECEIVERS if context.locator else 1
        self.channel_monitor = ChannelMonitor(channels.table, recall, context.array.sensor.floor_steps)
        self.health = Health(channels.table, fewest_receivers)
        self.reconciler = self._new_reconciler() if regional_search else None
        self.restart()

    def restart(self) -> None:
        """Forget the traces and their detections. The channels' health and open strong motion are kept."""
        context = self._context
        picked = context.picked_locator
        receivers = len(self._picked_names)
        length = history(context.associator)
        self._conditioner = Conditioner(
            context.array, self._channels, length, self.channel_monitor, self._is_live, self._subarray
        )
        self._stack = self._new_stack()
        self._stacked_waves: list[StackedWaves] = []  # of the stack's events since the last scan
        self._scanner = Scanner(receivers, length)
        self._volume_memory = VolumeMemory(receivers, length)
        self._semblance_search = (
            SemblanceSearch(picked, context.associator, self._classify_waves, context.least_confidence)
            if picked and not self._subarray
            else None
        )
        self._awaited_end = math.inf  # the end of the traces that would complete a candidate
        self._master_events = MasterEvents(picked.site) if picked else None
        self._relative_magnitudes = RelativeMagnitudes(picked.site) if picked else None

    def station_faults(self) -> dict[str, str]:
        """What is wrong with each receiver that has missed the last clear events, or is always late; by its name."""
        faults = self._volume_memory.station_qc.faults(self._picked_names, self._context.array.rate_hz)
        return faults | self._stack.station_faults() if self._stack else faults

    @property
    def is_swarm(self) -> bool:
        """Whether small events come so fast that their waves overlap."""
        return self._volume_memory.swarm.is_active

    @property
    def is_settled(self) -> bool:
        """Whether no event or motion is held back."""
        has_swarm_events = self._swarm_events is not None and not self._swarm_events.is_empty
        return not has_swarm_events and all(step.is_settled for step in (self.reconciler, self._stack) if step)

    def condition(self, block: Block) -> ConditionedBlock:
        """Filter a block, measure its noise, and start SeisFormer's scan if one is due."""
        if self._subarray:
            self._subarray.follow()
        traces = self._conditioner.add(block)
        sensors = self._sensor_log.at(block.first * NS // traces.grid_hz)
        scan = Scan.begin(self._pickers, traces) if is_scan_due(block, traces) else None
        return ConditionedBlock(block, sensors, traces, scan)

    def detect(self, conditioned: ConditionedBlock) -> DetectedBlock:
        """Stack; then associate, pick and classify. A block with no scan gets one if that completes a candidate."""
        traces = conditioned.traces
        detected = DetectedBlock(conditioned.block, conditioned.sensors, traces)
        if self._stack:
            stacked = self._stack.detect(conditioned.block, conditioned.sensors, traces)
            self._stacked_waves += stacked.taken
            detected = replace(detected, stacked=stacked, rejected=stacked.rejected)
        if conditioned.scan is None and traces.end < self._awaited_end:
            return replace(detected, is_swarm=self.is_swarm, semblance_until_ns=self._semblance_until_ns)
        scan = conditioned.scan or Scan.begin(self._pickers, traces, is_urgent=True)
        moved = self._scanner.take(scan)
        probabilities = PhaseProbabilities(traces, self._scanner.probability, moved)
        if self._shedder:
            self._shedder.share = self._share_to_leave_out()
        search = VolumeSearch(
            probabilities,
            self._volume_memory,
            self._context.associator,
            self._picker,
            self._passes_of_volume_search(),
            self._context.least_confidence,
            self._shedder,
            self._stacked_waves,
        )
        self._stacked_waves = []
        result = self._detector.detect(search)
        self._awaited_end = result.awaited_end
        missed = []
        if self._semblance_search:
            swarm = self._volume_memory.swarm
            missed = self._semblance_search.detect(result.detections, traces, swarm, is_behind=self.shed_share > 0)
        return replace(
            detected,
            detections=[*result.detections, *missed],
            unassociated_ns=[self._on_whole_array(onsets_ns) for onsets_ns in result.unassociated_ns],
            rejected=detected.rejected + result.rejected,
            is_swarm=self.is_swarm,
            is_shed=self.shed_share > 0,
            left_out=result.left_out,
            semblance_until_ns=self._semblance_until_ns,
        )

    def observe(self, detection: Detection | SemblanceDetection, traces: Traces) -> CharacterisationRequest:
        """A detection's picks and polarizations, as location and magnitude take them."""
        if isinstance(detection, SemblanceDetection):
            observed = self._context.characteriser.observe_semblance(detection, traces)
        else:
            observed = self._context.characteriser.observe(detection, traces)
        return CharacterisationRequest(detection, observed, is_swarm=self.is_swarm)

    def start_characterisation(self, request: CharacterisationRequest) -> PendingCalls:
        """Start on a detection's origin, magnitude and flags. The one before it must have been finished."""
        earlier = self._master_events.earlier(request.observed) if self._master_events else None
        call = self._context.characteriser, replace(request, earlier=earlier)
        return self._pickers.executor.submit([call], is_urgent=True)

    def finish_characterisation(self, request: CharacterisationRequest, started: PendingCalls) -> Event | None:
        """The detection's event, which from now on may serve as a master event. None if it is left to the trigger."""
        (characterised,) = started.results()
        if self._master_events and characterised.grid_origin:
            self._master_events.remember(request.observed, characterised.grid_origin)
        event: Event = characterised.event
        if self._relative_magnitudes and isinstance(request.detection, SemblanceDetection):
            return self._relative_magnitudes.from_peaks(event, request.detection.peak_m_s)
        if self._relative_magnitudes and request.observed.waveforms:
            return self._relative_magnitudes.corrected(event, request.observed.waveforms, request.is_swarm)
        return event

    def reconcile(self, events: Iterable[Event], detected: DetectedBlock) -> Iterator[Finding]:
        """Those of a block's events that can be published at once. The others are held for a further search."""
        if self.reconciler:
            self.reconciler.note_swarm(detected.is_swarm, detected.traces)
        if self._completer and detected.stacked:
            self._completer.state = detected.stacked.state
            events = [*detected.stacked.events, *events]
        end_ns = (detected.block.first + detected.block.samples.shape[1]) * NS // detected.traces.grid_hz
        for event in sorted(events, key=lambda event: event.time_ns):
            for passed in self._reconciled(self._completed(event, end_ns)):
                if not (self._swarm_events and detected.is_swarm and self._swarm_events.takes(passed)):
                    yield from self._with_unique_ids([passed])
        if self.reconciler:
            self.reconciler.add_unassociated(detected.unassociated_ns)
        yield from self._with_unique_ids(self._settled_swarm_events(detected.semblance_until_ns))

    def check_channels(self, detected: DetectedBlock) -> None:
        """Add a block to the record of which channels work."""
        self.health.add(detected.block, detected.traces, detected.sensors)

    def trigger(self, end_ns: int) -> Iterator[Finding]:
        """Look for strong motion in the raw samples up to a time, and for the events that explain it."""
        if self.reconciler:
            yield from self._with_unique_ids(self.reconciler.tick(end_ns))

    def end_stretch(self) -> Iterator[Finding]:
        """Settle the held events and open strong motion, when the next samples do not follow the last."""
        if self.reconciler:
            yield from self._with_unique_ids(self.reconciler.settle())
        yield from self._with_unique_ids(self._settled_swarm_events(math.inf))
        if self.reconciler:
            self.reconciler.forget()

    def _reconciled(self, event: Event) -> Iterable[Event]:
        """The semblance search's events pass by, so that they explain no strong motion."""
        return self.reconciler.add_event(event) if self.reconciler and BY_SEMBLANCE not in event.flags else [event]

    def _settled_swarm_events(self, semblance_until_ns: float) -> Iterator[Event]:
        """They wait for the regional search, whose event may be made of the same waves."""
        reconciler = self.reconciler
        if self._swarm_events is None or (reconciler and reconciler.is_deciding):
            return
        yield from self._swarm_events.semblance_events(reconciler.is_independent if reconciler else lambda _: True)
        yield from self._swarm_events.passed_events(semblance_until_ns)

    @property
    def _semblance_until_ns(self) -> float:
        return self._semblance_search.searched_until_ns if self._semblance_search else math.inf

    def _passes_of_volume_search(self) -> int | None:
        if not self.shed_share:
            return self._passes
        is_large_array = len(self._picked_names) > MANY_RECEIVERS
        return None if is_large_array else _SHED_PASSES  # so large an array needs even fewer

    def _share_to_leave_out(self) -> float:
        """While strong motion waits for its search, a box that is behind spends no time on small events."""
        is_urgent = self.reconciler is not None and self.reconciler.has_unexplained_motion
        return 1.0 if self.shed_share and is_urgent else self.shed_share

    def _bundle_confidence(self, features: Features, *_: object) -> float:
        return self._pickers.classifier.confidence(features)

    def _bundle_wave_confidences(self, features: Features, *_: object) -> tuple[float, float]:
        classifier = self._pickers.classifier
        return classifier.semblance.probability(features), classifier.paired.probability(features)

    def _new_stack(self) -> StackDetector | None:
        context = self._context
        if not (context.stack and context.stack_characteriser and context.picked_locator):
            return None
        search = NeuralSearch(context.stack, context.neural_detector) if context.neural_detector else None
        return StackDetector(
            context.stack, context.stack_characteriser, context.array, self._channels, context.picked_locator, search
        )

    def _completed(self, event: Event, end_ns: int) -> Event:
        return self._completer.completed(event, end_ns) if self._completer else event

    def _on_whole_array(self, onsets_ns: np.ndarray) -> np.ndarray:
        """Onsets on the receivers that the networks see, with NaN for the others."""
        if self._subarray is None:
            return onsets_ns
        whole_ns = np.full(len(self._channels.names), np.nan)
        whole_ns[self._subarray.receivers] = onsets_ns
        return whole_ns

    def _new_reconciler(self) -> Reconciler | None:
        context = self._context
        if not (context.locator and context.picked_locator and context.scales):
            return None
        site = context.locator.site
        recall = self._recall
        subarray = self._subarray
        sensors = SensorLog(context.array.instruments, self._channels, context.array.sensor)
        trigger = StrongMotionTrigger(site, recall, sensors, strong_velocity_m_s(site))
        self._region = Region(
            context.scales,
            partial(_recall_rows, recall, subarray.rows) if subarray else recall,
            subarray.channels if subarray else self._channels,
            context.picked_locator,
            context.associator,
            self._pickers,
            context.least_confidence,
        )
        swarm_trigger = SwarmTrigger(site, context.subarray)
        longest_s_minus_p_s = context.scales.longest_s_minus_p_s
        reader = WindowReader(site, self._channels, recall)
        identifier = MotionIdentifier(site, reader, self._pickers.classifier.motions, longest_s_minus_p_s)
        return Reconciler(context.locator, trigger, swarm_trigger, SourceCheck(site, identifier), self._search_region)

    def _search_region(self, request: SearchRequest) -> Event | None:
        if self._subarray:
            self._subarray.follow()
            request = request.on(self._subarray.receivers)
            if np.isfinite(request.onsets_ns).sum() < FEWEST_RECEIVERS:
                return None
        found = self._detector.detect(RegionalSearch(request, self._region, self._passes))
        return self._completed(self._context.characteriser.regional_event(found), request.end_ns) if found else None

    def _with_unique_ids(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        """An id is a time to the millisecond. A second event of that millisecond gets the suffix -2, and so on."""
        for finding in findings:
            if not isinstance(finding, Event):
                yield finding
                continue
            earlier = self._recent_ids.count(finding.event_id)
            self._recent_ids.append(finding.event_id)
            yield replace(finding, event_id=f"{finding.event_id}-{earlier + 1}") if earlier else finding
