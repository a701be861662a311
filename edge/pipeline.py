"""Frames in, events out. No clock and no I/O, and the same events however the samples are framed."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edge.events import Event, Motion
from edge.inference.pickers import Pickers
from edge.rows import Row
from edge.site import band
from edge.site.array import Array
from edge.site.instruments import SensorLog
from edge.site.settings import Judging
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import PHASES
from edge.stages.association.candidates import Associator
from edge.stages.association.stacking import GridAssociator, slack_of
from edge.stages.conditioning.conditioner import NOISE_MEMORY, STEP, Conditioner
from edge.stages.conditioning.excerpt import condition
from edge.stages.conditioning.health import FEWEST_RECEIVERS, Health
from edge.stages.conditioning.traces import Traces
from edge.stages.describer import Describer
from edge.stages.detector import Detector, Sight, history
from edge.stages.examiner.examiner import Case, Examiner
from edge.stages.examiner.scales import Scales
from edge.stages.inquiry import Inquiry, memory_s
from edge.stages.judging.verdicts import Judged, Referee
from edge.stages.location.locator import Locator
from edge.stages.location.networks.panel import Panel
from edge.stages.magnitude.source import strong_velocity_m_s
from edge.stages.picking.gather import pick_positions
from edge.stages.picking.picker import Picker
from edge.stages.picking.roll import Roll
from edge.stages.scanning.scanner import LOOKAHEAD, STRIDE, Scan, Scanner
from edge.stages.strong_motion.watch import Watch
from firmware_bridge.alignment.aligner import Aligner, Block, Tick
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS, Frame

_BLOCK = STEP * band.DECIMATION
_SHED_PASSES = 2
# Blocks of a whole recording by which the scan may run ahead of the picking, and the locating lag behind it.
_LEAD_BLOCKS, _LEAD_RECEIVER_BLOCKS = (2, 16), 300


@dataclass(frozen=True)
class _Conditioned:
    """A block that waits to be picked."""

    block: Block
    traces: Traces
    scan: Scan | None  # None between two strides


@dataclass(frozen=True)
class _Picked:
    """A block whose events wait to be located and sized."""

    block: Block | None  # None if it only stands in for a gap
    traces: Traces
    judged: list[Judged]


class Pipeline:
    """`patience_s` is for live frames, which may come late; `passes` fixes the Monte Carlo passes."""

    def __init__(
        self,
        array: Array,
        associator: Associator,
        locator: Locator | None,
        pickers: Pickers,
        patience_s: float | None = None,
        passes: int | None = None,
        panel: Panel | None = None,
    ) -> None:
        self.array, self._associator, self.locator, self.pickers = array, associator, locator, pickers
        self.patience_s, self._passes, self._panel = patience_s, passes, panel or Panel()
        names = array.receivers.names
        self.channels = array.channel_map()
        self.block_s = _BLOCK / band.grid_rate_hz(array.band_hz)
        scales = Scales(array, locator.site, locator.tables, associator.slack + 1) if locator else None
        self.inquiry_s = STRIDE / array.rate_hz + memory_s(locator.site, scales) if locator and scales else 0.0
        self._lead = 0 if patience_s is not None else int(np.clip(_LEAD_RECEIVER_BLOCKS // len(names), *_LEAD_BLOCKS))
        remembered_s = self.inquiry_s + 2 * (self._lead + 1) * self.block_s
        self.aligner = Aligner(3 * len(names), band.grid_rate_hz(array.band_hz), _BLOCK, patience_s, remembered_s)
        self.health = Health(names, self.aligner.frames, array.sensor.floor_steps, FEWEST_RECEIVERS if locator else 1)
        self.done_ns: int | None = None  # the end of the last block
        self.blocks = self.rejected = 0
        # Blocks after which a pipeline that began later gives the same events as one that began earlier.
        self.warm_up_blocks = (history(self._associator) + NOISE_MEMORY) // STEP + round(
            (3 * (patience_s or 0) + self.inquiry_s) / self.block_s
        )
        self.shedding = False  # make only the fewest ensemble passes
        self.observer: Callable[[Event, Judged, Traces], None] = lambda *_: None  # sees how each event was made
        self.referee: Referee = lambda evidence, *_: pickers.judge.real.probability(evidence)
        self.on_motion: Callable[[Motion], None] = lambda _: None  # hears of strong motion as soon as it is seen
        self.on_block: Callable[[int, int, float], None] = lambda *_: None  # hears each one's span and its coverage
        self.picker = Picker(pickers, locator, associator.slack, self._finish_one)
        self._ids: list[str] = []
        self._finished: deque[Event] = deque()
        self._inquiry: Inquiry | None = None
        if locator and scales:
            watch = Watch(
                locator.site,
                self.aligner.frames,
                SensorLog(array.instruments, self.channels, array.sensor),
                strong_velocity_m_s(locator.site),
            )
            self._examiner = Examiner(scales, self.aligner.frames, self.channels, locator, associator, pickers)
            self._inquiry = Inquiry(locator, watch, self._examine, self._tell)
        self.begin()

    @classmethod
    def at_site(
        cls,
        site: Site,
        tables: Tables,
        pickers: Pickers,
        patience_s: float | None = None,
        passes: int | None = None,
        panel: Panel | None = None,
    ) -> "Pipeline":
        """One that locates."""
        array, locator = Array.of_site(site), Locator(site, tables)
        associator = GridAssociator(
            tables, site.reach_m, array.rate_hz, slack_of(tables, site.reach_m, array.rate_hz, locator.model_error)
        )
        return cls(array, associator, locator, pickers, patience_s, passes, panel)

    def anew(self) -> "Pipeline":
        """One of the same parts, which has seen no frame."""
        return Pipeline(
            self.array, self._associator, self.locator, self.pickers, self.patience_s, self._passes, self._panel
        )

    @property
    def shaken(self) -> bool:
        """Whether there is strong motion that no event explains yet. Any thread may ask."""
        return bool(self._inquiry and self._inquiry.shaken)

    @property
    def settled(self) -> bool:
        """Whether no event is held back, and no strong motion is still going on."""
        return self._inquiry is None or self._inquiry.settled

    @property
    def roll(self) -> Roll:
        """Of the receivers that keep step."""
        return self._detector.roll

    def skip_second_looks(self) -> None:
        """From now on give the ordinary stages' events as they are, as the judge's training wants them."""
        self._inquiry = None

    def begin(self) -> None:
        """Start a stretch of data with no memory of any other."""
        receivers, length = len(self.array.receivers.names), history(self._associator)
        self._next: int | None = None  # the first sample of the block that the conditioner expects
        self._conditioned: deque[_Conditioned | Tick] = deque()
        self._picked: deque[_Picked | Tick] = deque()
        self._conditioner = Conditioner(self.array, self.channels, length)
        self._scanner = Scanner(receivers, length)
        least_confidence = (self.locator.site.settings.judge if self.locator else Judging()).least_confidence
        self._detector = Detector(receivers, self._associator, self.picker, least_confidence)
        self._describer = self._new_describer(self._panel)

    def feed(self, frames: Iterable[Frame]) -> Iterator[Event]:
        """The events that these frames complete."""
        self._align(frames)
        yield from self._advance(last=False, lead=0)

    def finish(self) -> Iterator[Event]:
        """The events in what remains, when no more frames will come."""
        yield from self._advance(last=True, lead=0)
        self._bridge(None)
        yield from self._hand_over()

    def process(self, batches: Iterable[Iterable[Frame]]) -> Iterator[Event]:
        """The events of a whole recording, as `feed` and `finish` give them, but with the stages overlapping."""
        for frames in batches:
            self._align(frames)
            yield from self._advance(last=False, lead=self._lead)
        yield from self.finish()

    def peek(self) -> Iterator[Event]:
        """What `finish` would give, leaving the pipeline ready for more. `feed` may find these events again."""
        yield from deepcopy(self).finish()

    def relocate(self, frames: Sequence[Frame], picks: Sequence[Row]) -> Event:
        """An event from people's picks and its own waveforms. The stream is left undisturbed. Raises RecordError."""
        traces, names = condition(frames, self.array), self.array.receivers.names
        at = pick_positions(picks, names, traces)
        if not ((np.isnan(at) | ((at >= 0) & (at < traces.present.shape[1]))).all() and np.isfinite(at).sum() >= 4):
            raise RecordError("a location needs four picks, all within the event's waveforms")
        sigma = np.ones(at.shape)
        for pick in (pick for pick in picks if pick["station"] in names):
            sigma[PHASES.index(pick["phase"]), names.index(pick["station"])] = pick["sigma_s"] * traces.rate_hz
        return self._new_describer(Panel()).describe(Judged(self.picker.adopt(traces, at, sigma), {}, None), traces)

    def _new_describer(self, panel: Panel) -> Describer:
        scale = self.picker.errors["location_scale"]
        return Describer(self.array.receivers.names, self.locator, panel, self.pickers, scale, self._associator.span)

    @property
    def _passes_now(self) -> int | None:
        return _SHED_PASSES if self.shedding else self._passes

    def _examine(self, case: Case) -> Event | None:
        return self._examiner.examine(case, self._describer, self._passes_now)

    def _tell(self, motion: Motion) -> None:
        self.on_motion(motion)

    def _align(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            if (row := self.channels.take(frame)) is not None:
                self.aligner.add(row, frame)

    def _advance(self, last: bool, lead: int) -> Iterator[Event]:
        """Take what the aligner has ready through the stages, and leave `lead` blocks waiting in either queue."""
        for step in self.aligner.steps(last):
            resumes = step.resumes if isinstance(step, Tick) else step.first
            if resumes is not None and self._next not in (None, resumes):
                self._bridge(resumes)
            self._conditioned.append(step if isinstance(step, Tick) else self._condition(step))
            self._work_off(lead)
            yield from self._hand_over()
        self._work_off(lead)
        yield from self._hand_over()

    def _work_off(self, lead: int) -> None:
        while _longer(self._conditioned, lead):
            step = self._conditioned.popleft()
            done = step if isinstance(step, Tick) else _Picked(step.block, step.traces, self._detect(step))
            self._picked.append(done)
            while _longer(self._picked, lead):
                self._finish_one()
        while _longer(self._picked, lead):
            self._finish_one()

    def _condition(self, block: Block) -> _Conditioned:
        traces, self._next = self._conditioner.add(block), block.first + _BLOCK
        due = self._next % (STRIDE * band.DECIMATION) == 0
        return _Conditioned(block, traces, Scan.begin(self.pickers, traces) if due else None)

    def _detect(self, step: _Conditioned) -> list[Judged]:
        """Between two strides there is a scan only if a candidate waits for it, which halves the wait of events."""
        traces = step.traces
        if step.scan is None and traces.end < self._detector.awaited_end:
            return []
        moved = self._scanner.take(step.scan or Scan.begin(self.pickers, traces, urgent=True), self._finish_one)
        sight = Sight(traces, self._scanner.probability, moved)
        judged = list(self._detector.detect(sight, self.referee, self._passes_now))
        self.rejected += self._detector.rejected
        return judged

    def _finish_one(self) -> bool:
        """Locate and size the events of the next block, or show the watch the next tick. False if none waits."""
        if not self._picked:
            return False
        step = self._picked.popleft()
        if isinstance(step, Tick):
            self._finished.extend(self._inquiry.tick(step.end_ns) if self._inquiry else ())
            return True
        events = []
        for judged in step.judged:
            events.append(self._describer.describe(judged, step.traces))
            self.observer(events[-1], judged, step.traces)
        for event in sorted(events, key=lambda event: event.time_ns):
            self._finished.extend(self._inquiry.take(event) if self._inquiry else [event])
        if step.block:
            self.health.add(step.block, step.traces)
            self.blocks += 1
            self.done_ns = (step.block.first + _BLOCK) * NS // self.aligner.grid_hz
            self.on_block(step.block.first * NS // self.aligner.grid_hz, self.done_ns, self.health.last_coverage)
        return True

    def _bridge(self, first: int | None) -> None:
        """Run on through a gap up to `first`, or until all before it is settled and then begin anew."""
        self._work_off(0)
        if self._next is None:
            return
        shape = (3 * len(self.array.receivers.names), _BLOCK)
        for _ in range((self._associator.span + LOOKAHEAD + STRIDE) // STEP + 1):
            if self._next == first:
                return
            blank = self._condition(Block.blank(self._next, shape))
            self._picked.append(_Picked(None, blank.traces, self._detect(blank)))
            self._finish_one()
        if self._next != first:
            self.begin()
            if self._inquiry:
                self._finished.extend(self._inquiry.settle())
                self._inquiry.forget()

    def _hand_over(self) -> Iterator[Event]:
        while self._finished:
            yield self._named(self._finished.popleft())

    def _named(self, event: Event) -> Event:
        """Tell apart two events of one millisecond."""
        twins = self._ids.count(event.event_id)
        self._ids = [*self._ids[-200:], event.event_id]
        return replace(event, event_id=f"{event.event_id}-{twins + 1}") if twins else event


def _longer(queue: deque[Any], blocks: int) -> bool:
    """Whether more than so many blocks wait in it, or with none allowed, anything."""
    return sum(not isinstance(step, Tick) for step in queue) > blocks if blocks else bool(queue)
