"""Windows of a site's own beams: around the stack's events, and of the noise between them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from calibration.correlation.reading import MatchedRecording
from edge.catalogue.arrays import position
from edge.catalogue.records import BY_STACK, Event
from edge.processing.detection.neural.beams import Beamformer
from edge.processing.detection.neural.view import ArrayView
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.site.velocity import P, S
from export.detectors.scenes import SLOTS, Scene
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

_UNSOUND = {"edge", "rejected"}  # the flags of an event that is no label
_MOST_EVENTS = 2000  # the latest that are used
_MOST_NOISE = 3000  # windows
_LEAD_BLOCKS = 8  # ahead of an event, from which windows of noise are cut
_TRAILING_BLOCKS = 2  # and after its S wave
_CODA_SHARE = 0.5  # of the S traveltime, for which no window after S counts as noise
_LEAST_RECORDED = 0.9  # the share of a window's columns that must have samples


def is_label(event: Event) -> bool:
    """Whether the stack located an event inside the volume. A network's own events are no labels."""
    return event.locator == BY_STACK and not _UNSOUND & set(event.flags)


@dataclass(frozen=True)
class FieldEvent:
    """The beams around one of the stack's events, and every such event that a shifted window may have to report."""

    event_id: str
    beams: np.ndarray  # (patches, foci, samples): a window, with its core's length to spare at either end
    points_m: np.ndarray  # (events, 3), its own first
    arrivals: np.ndarray  # (events,): grid samples from the middle


def field_scene(view: ArrayView, events: Sequence[FieldEvent], rng: np.random.Generator) -> Scene:
    """A window for each event, which lies anywhere in its core."""
    step = int(view.step)
    spare = view.core // step
    scene = Scene.empty(np.empty((len(events), *events[0].beams.shape[:2], view.samples), np.float32))
    for window, event in enumerate(events):
        start = int(rng.integers(2 * spare + 1))
        arrivals = event.arrivals - (start - spare) * step
        reported = np.flatnonzero(np.abs(arrivals) <= view.core)[:SLOTS]
        scene.beams[window] = event.beams[..., start : start + view.samples]
        scene.points_m[window, : len(reported)] = event.points_m[reported]
        scene.arrivals[window, : len(reported)] = arrivals[reported]
    return scene


class _Catalogue:
    """The located events in order of their arrival. Times are grid samples from 1970."""

    def __init__(self, events: Iterable[Event], geometry: StackGeometry) -> None:
        timed = []
        for event in {event.event_id: event for event in events if event.position_m}.values():
            travel = geometry.tables.times(position(event)[None])[0].astype(float) * geometry.grid_hz
            origin = event.time_ns * geometry.grid_hz / NS
            timed.append((round(origin + travel[P].mean()), round(origin + (1 + _CODA_SHARE) * travel[S].max()), event))
        timed.sort(key=lambda its: its[0])
        self.arrivals = np.array([arrival for arrival, _, _ in timed], np.int64)
        self.ends = np.array([end for _, end, _ in timed], np.int64)  # of their codas
        self.events = [event for _, _, event in timed]
        self.is_label = np.array([is_label(event) for event in self.events], bool)
        self.wanted = np.flatnonzero(self.is_label)[-_MOST_EVENTS:]

    def spans(self) -> list[tuple[int, int]]:
        """The starts and the ends of the stretches that hold the wanted events."""
        spans: list[tuple[int, int]] = []
        for index in self.wanted:
            start = int(self.arrivals[index]) - _LEAD_BLOCKS * BLOCK
            end = int(self.ends[index]) + _TRAILING_BLOCKS * BLOCK
            if spans and start <= spans[-1][1]:
                start, earlier_end = spans.pop()
                end = max(end, earlier_end)
            spans.append((start, end))
        return spans


@dataclass
class FieldWindows:
    """What has been cut from a site's recordings. Beams are held in half precision."""

    events: list[FieldEvent] = field(default_factory=list)
    noise: list[np.ndarray] = field(default_factory=list)  # windows (patches, foci, samples), in order of time


def read_field_windows(
    events: Iterable[Event], recording: Recording, view: ArrayView, stack: StackSetup
) -> FieldWindows:
    """The windows of those of the stack's events that a recording holds, and of the noise around them.

    Args:
        events: all that are known in the recording. None of their waves is taken for noise.
        recording: is read only around them.
        view: gives the beams and the window.
        stack: the site's.

    Raises:
        FracboxError: if the recording cannot be read.
    """
    grid_hz = stack.geometry.grid_hz
    catalogue = _Catalogue(events, stack.geometry)
    matched = MatchedRecording(stack.site, recording)
    beamformer = Beamformer(view, matched.tables.subset(matched.stacked), grid_hz)
    windows = FieldWindows()
    for start, end in catalogue.spans():
        for traces in matched.stream(start * NS // grid_hz, end * NS // grid_hz):
            last = traces.first + beamformer.middles(traces, view.core).stop
            newest = range(max(last - BLOCK, start), min(last, end))
            windows.events += _events_in(newest, catalogue, traces, beamformer, view)
            windows.noise += _noise_in(newest, catalogue, traces, beamformer, view)
            del windows.noise[:-_MOST_NOISE]
    return windows


def _is_recorded(beams: np.ndarray) -> bool:
    return bool(beams.any(axis=(0, 1)).mean() >= _LEAST_RECORDED)


def _events_in(
    times: range, catalogue: _Catalogue, traces: MatchedTraces, beamformer: Beamformer, view: ArrayView
) -> Iterator[FieldEvent]:
    """The wanted events whose arrivals lie at some times, in grid samples from 1970."""
    arrivals = catalogue.arrivals[catalogue.wanted]
    for index in catalogue.wanted[(arrivals >= times.start) & (arrivals < times.stop)].tolist():
        start = int(catalogue.arrivals[index]) - traces.first - view.half_window - view.core
        beams = beamformer.beams(traces, start, view.samples + 2 * view.core // int(view.step))
        if not _is_recorded(beams):
            continue
        apart = catalogue.arrivals - catalogue.arrivals[index]
        others = np.flatnonzero(catalogue.is_label & (np.abs(apart) <= 2 * view.core)).tolist()
        near = [index, *(other for other in others if other != index)]
        points_m = np.array([position(catalogue.events[one]) for one in near])
        yield FieldEvent(catalogue.events[index].event_id, beams.astype(np.float16), points_m, apart[near])


def _noise_in(
    times: range, catalogue: _Catalogue, traces: MatchedTraces, beamformer: Beamformer, view: ArrayView
) -> Iterator[np.ndarray]:
    """Windows that follow one another, with their middles at some times and no known event's waves in them."""
    length = 2 * view.half_window
    for middle in range(times.start + -times.start % length, times.stop, length):
        if ((catalogue.arrivals - 2 * length < middle) & (middle < catalogue.ends + length)).any():
            continue
        (beams,) = beamformer.windows(traces, middle - traces.first, 1)
        if _is_recorded(beams):
            yield beams.astype(np.float16)
