"""The matched traces without the waves of the events found so far, whose side lobes would give others."""

from dataclasses import replace

import numpy as np

from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.traces import push

_MAX_STRETCH = 5.0  # of a mute; a stronger event's running variance keeps its coda down by itself


class Muting:
    """Keeps its own copy of a stream's traces. An S wave that is yet to come is muted when it does."""

    def __init__(self, setup: StackSetup) -> None:
        self._setup = setup
        self._traces: MatchedTraces | None = None
        self._windows: list[tuple[np.ndarray, int]] = []  # each row's first grid sample from 1970, and the length

    def add(self, traces: MatchedTraces) -> MatchedTraces:
        """The muted traces, given those that end with the next block. Later mutes change them in place."""
        samples = traces.samples.copy() if self._traces is None else self._traces.samples
        if self._traces is not None:
            push(samples, traces.samples[:, -BLOCK:])
        self._traces = replace(traces, samples=samples)
        newest = traces.first + traces.length - BLOCK
        self._windows = [(starts, length) for starts, length in self._windows if starts.max() + length > newest]
        for window in self._windows:
            self._apply(*window)
        return self._traces

    def mute(self, source: Source) -> None:
        """Set the P and S waves of a source in the present traces to zero."""
        traces = self._traces
        assert traces
        setup = self._setup
        arrivals = source.origin + setup.tables.times(source.position_m[None])[0].astype(float) * traces.grid_hz
        stretch = np.clip((source.energy / setup.threshold) ** (1 / 4), 1, _MAX_STRETCH)
        before, after = np.rint(np.multiply(STACK.mute_cycles, stretch * setup.geometry.period)).astype(int).tolist()
        for of_phase in np.rint(arrivals).astype(np.int64):
            window = traces.first + traces.table.to_rows(of_phase) - before, before + after + 1
            self._windows.append(window)
            self._apply(*window)

    def _apply(self, starts: np.ndarray, length: int) -> None:
        traces = self._traces
        assert traces
        positions = starts[:, None] - traces.first + np.arange(length)
        is_held = (positions >= 0) & (positions < traces.length)
        traces.samples[np.nonzero(is_held)[0], positions[is_held]] = 0
