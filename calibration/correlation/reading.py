"""A recording's traces after the stack's matched filter, in which statics are measured as the stack will need them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calibration.traveltimes.cache import site_tables
from edge.processing.detection.stack.history import MatchedHistory
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.site.array import Array
from edge.site.orientation import upward_signs
from edge.site.site import Site
from edge.site.stacking import FEWEST_FOR_TENSOR, stacked_receivers
from firmware_bridge.alignment.aligner import Aligner, Block
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS

_NOISE_BLOCKS = 4  # that are read ahead of a time window, for the noise


class MatchedRecording:
    """Reads any part of a recording.

    Args:
        site: the receivers and their band.
        recording: of them.

    Attributes:
        site: with the recording's channels.
        tables: its traveltimes.
        period: of the matched filter's output, in grid samples.

    Raises:
        RecordError: if the channels do not fit the site, or hold too few verticals.
    """

    def __init__(self, site: Site, recording: Recording) -> None:
        self.site = replace(site, recorded_channels=recording.channels)
        self.recording = recording
        self.tables = site_tables(site)
        self.array = Array.of_site(self.site)
        self._channels = self.array.channel_map()
        self._channels.check(recording.rates_hz)
        self.table = self._channels.table
        self.stacked = stacked_receivers(site, self.table)
        if len(self.stacked) < FEWEST_FOR_TENSOR:
            raise RecordError(f"a stack needs {FEWEST_FOR_TENSOR} verticals, and the recording has {len(self.stacked)}")
        self._setup = StackSetup(self.site, self.tables, self.stacked)
        self.period = self._setup.geometry.period
        self.grid_hz = self._setup.geometry.grid_hz

    def stream(self, start_ns: int, end_ns: int) -> Iterator[MatchedTraces]:
        """The traces that end with each block, until they reach past `end_ns`. Each is overwritten by the next."""
        block_ns = BLOCK * NS // self.grid_hz
        history = MatchedHistory(self._setup.geometry, self.table, self._setup.history_blocks)
        sensors = self.site.instruments.at(max(start_ns, self.recording.start_ns), self._channels, self.array.sensor)
        signs = upward_signs(self.array, self._channels, sensors)
        for block in self._blocks(start_ns - _NOISE_BLOCKS * block_ns, end_ns + 2 * block_ns):
            traces = history.add(block, sensors, signs)
            yield traces
            if traces.position(end_ns) < traces.length:
                return

    def around(self, start_ns: int, end_ns: int) -> MatchedTraces | None:
        """Traces that hold an event's time window. None if the recording has no sample of it."""
        traces = None
        for latest in self.stream(start_ns, end_ns):
            traces = latest
        return traces if traces and traces.position(end_ns) < traces.length else None

    def _blocks(self, start_ns: int, end_ns: int) -> Iterator[Block]:
        """Those of a time window. Blank ones stand for a gap, up to the history's length, and follow the last."""
        shape = (self.table.motion_count, BLOCK)
        expected = None
        for block in self._recorded_blocks(start_ns, end_ns):
            missing = range(block.first if expected is None else expected, block.first, BLOCK)
            yield from (Block.blank(first, shape) for first in missing[: self._setup.history_blocks])
            yield block
            expected = block.first + BLOCK
        if expected is not None:
            yield from (Block.blank(expected + count * BLOCK, shape) for count in range(2))

    def _recorded_blocks(self, start_ns: int, end_ns: int) -> Iterator[Block]:
        aligner = Aligner(self.table.motion_count, self.grid_hz, BLOCK)
        for frames in self.recording.between(start_ns, end_ns).batches(BLOCK * NS // self.grid_hz):
            for frame in frames:
                row = self._channels.take(frame)
                part = frame.between(start_ns, end_ns)
                if row is not None and len(part.samples):
                    aligner.add(row, part)
            yield from aligner.blocks()
        yield from aligner.blocks(last=True)

    def traveltimes_s(self, position_m: np.ndarray) -> np.ndarray:
        """Of P and S (2, receivers) from one position, with the site's statics."""
        return self.tables.times(position_m[None])[0].astype(float)
