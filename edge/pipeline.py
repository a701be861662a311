"""Frames in, events out. No clock and no I/O, and the same events however the samples are framed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import chain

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
from edge.stages.conditioning.health import Health
from edge.stages.describer import Describer
from edge.stages.detector import Detector, history
from edge.stages.examiner.examiner import Case, Examiner
from edge.stages.examiner.scales import Scales
from edge.stages.inquiry import Inquiry, memory_s
from edge.stages.judging.verdicts import Judged, Referee
from edge.stages.location.locator import Locator
from edge.stages.location.networks.panel import Panel
from edge.stages.magnitude.source import strong_velocity_m_s
from edge.stages.picking.gather import pick_positions
from edge.stages.picking.picker import Picker
from edge.stages.scanning.scanner import LOOKAHEAD, Scanner
from edge.stages.strong_motion.watch import Watch
from firmware_bridge.alignment.aligner import Aligner, Block, Tick
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS, Frame

_BLOCK = STEP * band.DECIMATION
_SHED_PASSES = 2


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
        self._passes, self._panel = passes, panel or Panel()
        names = array.receivers.names
        self.channels = array.channel_map()
        self.block_s = _BLOCK / band.grid_rate_hz(array.band_hz)
        scales = Scales(array, locator.site, locator.tables, associator.slack + 1) if locator else None
        self.inquiry_s = self.block_s + memory_s(locator.site, scales) if locator and scales else 0.0
        self.aligner = Aligner(3 * len(names), band.grid_rate_hz(array.band_hz), _BLOCK, patience_s, self.inquiry_s)
        self.health = Health(names)
        self.done_ns: int | None = None  # the end of the last block
        self.blocks = self.rejected = 0
        # Blocks after which a pipeline that began later gives the same events as one that began earlier.
        self.warm_up_blocks = (history(self._associator) + NOISE_MEMORY) // STEP + round(
            (3 * (patience_s or 0) + self.inquiry_s) / self.block_s
        )
        self.shedding = False  # make only the fewest ensemble passes
        self.observer: Callable[[Event, Judged, Conditioner], None] = lambda *_: None  # sees how each event was made
        self.referee: Referee = lambda evidence, *_: pickers.judge.real.probability(evidence)
        self.on_motion: Callable[[Motion], None] = lambda _: None  # hears of strong motion as soon as it is seen
        self._ids: list[str] = []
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
        """One of the same parts for recorded files, which has seen no frame."""
        return Pipeline(self.array, self._associator, self.locator, self.pickers, None, self._passes, self._panel)

    @property
    def shaken(self) -> bool:
        """Whether there is strong motion that no event explains yet. Any thread may ask."""
        return bool(self._inquiry and self._inquiry.shaken)

    def skip_second_looks(self) -> None:
        """From now on give the ordinary stages' events as they are, as the judge's training wants them."""
        self._inquiry = None

    def begin(self) -> None:
        """Start a stretch of data with no memory of any other."""
        array = self.array
        self._next: int | None = None
        self.traces = Conditioner(array, self.channels, history(self._associator))
        self._scanner = Scanner(self.pickers, self.traces)
        self.picker = Picker(self.pickers, self.traces, self.locator, self._associator.slack)
        least_confidence = (self.locator.site.settings.judge if self.locator else Judging()).least_confidence
        self._detector = Detector(self.traces, self._scanner, self._associator, self.picker, least_confidence)
        self._describer = self._new_describer(self._panel)

    def feed(self, frames: Iterable[Frame]) -> Iterator[Event]:
        """The events that these frames complete."""
        for frame in frames:
            if (row := self.channels.take(frame)) is not None:
                self.aligner.add(row, frame)
        yield from map(self._named, self._advance(last=False))

    def finish(self) -> Iterator[Event]:
        """The events in what remains, when no more frames will come."""
        yield from map(self._named, chain(self._advance(last=True), self._bridge(None)))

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
        picker = Picker(self.pickers, traces, self.locator, self._associator.slack)
        return self._new_describer(Panel()).describe(Judged(picker.adopt(at, sigma), {}, None), traces)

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

    def _advance(self, last: bool) -> Iterator[Event]:
        for step in self.aligner.steps(last):
            if not isinstance(step, Tick):
                yield from self._take(step)
            elif self._inquiry:
                if step.resumes is not None:
                    yield from self._bridge(step.resumes)
                yield from self._inquiry.tick(step.end_ns)

    def _take(self, block: Block) -> Iterator[Event]:
        yield from self._bridge(block.first)
        yield from self._step(block)
        self.health.add(block, self.traces)
        self._next, self.blocks = block.first + _BLOCK, self.blocks + 1
        self.done_ns = self._next * NS // self.traces.grid_hz

    def _step(self, block: Block) -> Iterator[Event]:
        self.traces.add(block)
        self._scanner.scan()
        events = []
        for judged in self._detector.detect(self.referee, self._passes_now):
            events.append(self._describer.describe(judged, self.traces))
            self.observer(events[-1], judged, self.traces)
        self.rejected += self._detector.rejected
        for event in sorted(events, key=lambda event: event.time_ns):
            yield from self._inquiry.take(event) if self._inquiry else [event]

    def _bridge(self, first: int | None) -> Iterator[Event]:
        """Run on through a gap up to `first`, or until all before it is settled and then begin anew."""
        if self._next is None:
            return
        shape = (3 * len(self.array.receivers.names), _BLOCK)
        for _ in range((self._associator.span + LOOKAHEAD) // STEP + 1):
            if self._next == first:
                return
            yield from self._step(Block.blank(self._next, shape))
            self._next += _BLOCK
        if self._next != first:
            self.begin()
            if self._inquiry:
                yield from self._inquiry.settle()
                self._inquiry.forget()

    def _named(self, event: Event) -> Event:
        """Tell apart two events of one millisecond."""
        twins = self._ids.count(event.event_id)
        self._ids = [*self._ids[-200:], event.event_id]
        return replace(event, event_id=f"{event.event_id}-{twins + 1}") if twins else event
