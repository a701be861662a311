"""The method: frames in, events out, with no clock and no I/O.

    condition -> scan -> associate -> pick -> judge -> locate -> size -> inquiry
            `-> watch for strong motion --------------------------------^

`flow.py` cuts the frames into blocks, and calls the steps below in their order.
"""

import math
from collections.abc import Callable, Iterator

from edge.catalogue.records import Event, Motion
from edge.processing.context import ProcessingContext
from edge.processing.detection.classification.confidence import Classify, Detection
from edge.processing.detection.detector import Detector, PhaseProbabilities, history
from edge.processing.detection.picking.picker import MANY_RECEIVERS, Picker
from edge.processing.detection.regional.search import RegionalSearch, SearchRequest
from edge.processing.detection.scanning import STRIDE, Scan, Scanner, stirred
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.strong_motion.reconciliation import Finding, Reconciler, Searching
from edge.processing.strong_motion.trigger import StrongMotionTrigger
from edge.processing.waveforms.conditioner import BLOCK, NOISE_MEMORY, STEP, Conditioner
from edge.processing.waveforms.health import FEWEST_RECEIVERS, Health
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.instruments import SensorLog
from edge.streaming.characterising import CharacterisationQueue
from edge.streaming.flow import Conditioned, Detected, Flow
from firmware_bridge.alignment.aligner import Block, Tick

_SHED_PASSES = 2


class Pipeline(Flow):
    """The stages, each with what it remembers of the samples so far.

    Args:
        kit: the array, the networks and the site.
        patience_s: how long live frames may be late; None for files.
        passes: the Monte Carlo passes of each MD-Net; None for as many as settle the result.
        second_looks: whether strong motion and doubtful events are examined again. It needs a site.
    """

    def __init__(
        self,
        context: ProcessingContext,
        patience_s: float | None = None,
        passes: int | None = None,
        regional_search: bool = True,
    ) -> None:
        self.context, self.pickers, self.locator, self._passes = context, context.pickers, context.locator, passes
        super().__init__(context.array, patience_s, context.look_back_s, context.associator.span)
        company = FEWEST_RECEIVERS if context.locator else 1
        self.health = Health(
            context.array.receivers.names, self.aligner.frames, context.array.sensor.floor_steps, company
        )
        self.reconciler = self._new_reconciler() if regional_search else None
        self.done_ns: int | None = None  # the end of the last block
        self.blocks = self.rejected = 0
        self.shedding = False  # while set, only the fewest passes are made
        self.classify: Classify = lambda features, *_: context.pickers.classifier.real.probability(features)
        self.observer: Callable[[Event, Detection, Traces], None] = lambda *_: None  # sees how each event was made
        self.on_motion: Callable[[Motion], None] = lambda _: None  # hears of strong motion as soon as it is seen
        self.on_search: Callable[[float], None] = lambda _: None  # hears for how many seconds a motion has had no event
        self.on_block: Callable[[int, int, float], None] = lambda *_: None  # hears each one's span and its coverage

    def _start_stages(self) -> None:
        context, receivers, length = self.context, len(self.array.receivers.names), history(self.context.associator)
        picker = Picker(context.pickers, context.locator, context.associator.tolerance, meanwhile=self._chore)
        self._conditioner = Conditioner(context.array, self.channels, length)
        self._scanner = Scanner(receivers, length)
        self.detector = Detector(receivers, context.associator, picker, context.least_confidence)
        self._awaited_end = math.inf
        self._descriptions = CharacterisationQueue(context)

    def _condition(self, block: Block) -> Conditioned:
        """Filter, measure the noise, and set SeisFormer going at every stride, or sooner if a wave has come."""
        traces = self._conditioner.add(block)
        ends_a_stride = (block.first + BLOCK) % (STRIDE * band.DECIMATION) == 0
        due = ends_a_stride or stirred(traces)
        return Conditioned(block, traces, Scan.begin(self.pickers, traces) if due else None)

    def _detect(self, step: Conditioned) -> Detected:
        """Associate, pick and judge. A block that has no scan yet gets one if a candidate waits for it."""
        if step.scan is None and step.traces.end < self._awaited_end:
            return Detected(step.block, step.traces)
        scan = step.scan or Scan.begin(self.pickers, step.traces, urgent=True)
        moved = self._scanner.take(scan, meanwhile=self._chore)
        scanned = PhaseProbabilities(step.traces, self._scanner.probability, moved)
        result = self.detector.detect(scanned, self.classify, self._passes_now)
        judged, self._awaited_end = result.detections, result.awaited_end
        self.rejected += result.rejected
        for one in judged:
            self._descriptions.add(one, step.traces)
        return Detected(step.block, step.traces, judged, result.unassociated_ns)

    def _described(self, step: Detected) -> bool:
        return self._descriptions.ready(len(step.judged))

    def _describe(self, step: Detected) -> Iterator[Event]:
        """Locate and size. The inquiry passes plain events on at once, and holds the others for a second look."""
        events = []
        for judged in step.judged:
            events.append(self._descriptions.take())
            self.observer(events[-1], judged, step.traces)
        for event in sorted(events, key=lambda event: event.time_ns):
            yield from self.reconciler.take(event) if self.reconciler else [event]
        if self.reconciler:
            self.reconciler.note(step.unassociated_ns)
        if step.block:
            self.health.add(step.block, step.traces)
            if self.patience_s is not None and not self.health.working.any():
                # Once the string is plugged in again, the ground's noise would pass for one event after another.
                self._conditioner.forget_noise(self.health.floor.silent)
            self.blocks += 1
            start_ns, self.done_ns = self._span_ns(step.block)
            self.on_block(start_ns, self.done_ns, self.health.last_coverage)

    def _trigger(self, tick: Tick) -> Iterator[Event]:
        """Look for strong motion, and for the events that explain it."""
        if self.reconciler:
            yield from self._events_among(self.reconciler.tick(tick.end_ns))

    def _break_off(self) -> Iterator[Event]:
        if self.reconciler:
            yield from self._events_among(self.reconciler.settle())
            self.reconciler.forget()

    def _new_reconciler(self) -> Reconciler | None:
        context, recall = self.context, self.aligner.frames
        if not (context.locator and context.scales):
            return None
        sensors = SensorLog(context.array.instruments, self.channels, context.array.sensor)
        trigger = StrongMotionTrigger(context.locator.site, recall, sensors, strong_velocity_m_s(context.locator.site))
        self._regional_search = RegionalSearch(
            context.scales, recall, self.channels, context.locator, context.associator, context.pickers
        )
        return Reconciler(context.locator, trigger, self._examine)

    # This is a method, so that a copy of the pipeline calls its own.
    def _examine(self, case: SearchRequest) -> Event | None:
        return self._regional_search.examine(case, self.context.characteriser, self._passes_now)

    def _events_among(self, findings: Iterator[Finding]) -> Iterator[Event]:
        for finding in findings:
            if isinstance(finding, Motion):
                self.on_motion(finding)
            elif isinstance(finding, Searching):
                self.on_search(finding.waited_s)
            else:
                yield finding

    @property
    def _passes_now(self) -> int | None:
        if not self.shedding:
            return self._passes
        fewest_already = len(self.array.receivers.names) > MANY_RECEIVERS
        return None if fewest_already else _SHED_PASSES

    @property
    def memory(self) -> int:
        """The network samples that a pick depends on: the history, and the noise that it is measured against."""
        return history(self.context.associator) + NOISE_MEMORY

    @property
    def warm_up_blocks(self) -> int:
        """After so many, a pipeline that began later gives the same events as one that began earlier."""
        waiting_s = 3 * (self.patience_s or 0) + self.context.look_back_s
        return self.memory // STEP + round(waiting_s / self.block_s)

    def anew(self) -> "Pipeline":
        """One of the same kit, which has seen no frame."""
        return Pipeline(self.context, self.patience_s, self._passes)
