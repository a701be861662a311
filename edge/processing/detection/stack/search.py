"""The stack on a stream: scan each block, and refine its peaks from the strongest down.

An event's P and S waves are muted once it has been found, so that their side lobes give no others.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import BY_STACK
from edge.numerics import median
from edge.processing.detection.stack.geometry import SCAN_STEP
from edge.processing.detection.stack.matched_filter import REACH
from edge.processing.detection.stack.refinement import Source, likeliest
from edge.processing.detection.stack.scan import BLOCK_TIMES, CoarseScan, Peak
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.traces import push

_WEIGHING_BLOCKS = 8  # from one renewal of the patches' weights to the next
_SPAN_TIMES = 32  # around a candidate, in which its best source is sought: over three periods on either side
_UNMUTED_SHARE = 0.8  # of a time's energy. With less when it is scanned again, another time may now be stronger.
_MAX_MUTE_STRETCH = 5.0  # a stronger event's running variance keeps its coda down by itself
_SAME_PEAK_CELLS = 0.6  # a point so near to one that has been tried would lead to the same source


@dataclass(frozen=True)
class StackDetection:
    """A source that has passed the tests."""

    source: Source
    confidence: float
    locator: str = BY_STACK  # the method that gave its position


class StackSearch:
    """The search of one stream.

    Args:
        setup: the site's grid and threshold.

    Attributes:
        rejected: the candidates that were strong enough, but were not of a source near their node.
    """

    def __init__(self, setup: StackSetup) -> None:
        geometry = setup.geometry
        self.rejected = 0
        self._setup = setup
        self._scan = CoarseScan(geometry, setup.layout, setup.graph)
        length = setup.history_blocks * BLOCK
        # The position of the mean arrival for each scanned time. The last has all its arrivals in the traces.
        last = (length - 1 - geometry.latest) // SCAN_STEP * SCAN_STEP
        self._positions = np.arange(last, -geometry.earliest - 1, -SCAN_STEP)[::-1]
        self._energy = np.zeros(len(self._positions), np.float32)  # of the best node, as it was scanned
        self._untried = np.zeros(len(self._positions), np.float32)  # likewise, less what has been refined or muted

    def detect(self, traces: MatchedTraces) -> Iterator[StackDetection]:
        """The sources that the newest block completes. Take each one's measurements before asking for the next."""
        setup = self._setup
        self._scan_block(traces)
        least_coarse = self._coarse_threshold()
        end = len(self._positions)  # of the times that may be decided now
        budget = STACK.max_candidates
        while budget and end > 0 and self._untried[:end].max() >= least_coarse:
            time = int(self._untried[:end].argmax())
            start = min(max(time - _SPAN_TIMES // 2, 0), len(self._positions) - _SPAN_TIMES - 1)
            span = slice(start, start + _SPAN_TIMES)
            scanned = self._scan.run(traces, int(self._positions[start]), _SPAN_TIMES)
            expected = self._untried[time]
            self._untried[span] = scanned.max(axis=0) * (self._untried[span] > 0)
            if self._untried[time] < _UNMUTED_SHARE * expected:
                continue
            if time >= span.stop or not self._is_complete(time, int(scanned[:, time - start].argmax()), traces):
                end = time - setup.geometry.moveout_spread // SCAN_STEP  # the times between may hold its side lobes
                continue

            budget -= 1
            source = self._best_source(traces, self._scan.peaks(traces, int(self._positions[start]), scanned))
            confidence = setup.confidence(source, traces) if source else None
            if source and confidence:
                yield StackDetection(source, confidence)
                self._mute(source, traces)
            else:
                self.rejected += bool(source and source.energy > setup.threshold)
                self._untried[span] = 0

    def source_near(self, traces: MatchedTraces, mean_arrival: float) -> Source | None:
        """The best source of a wave whose mean arrival is about a position, in other traces with the same weights."""
        geometry = self._setup.geometry
        first = round(mean_arrival) - _SPAN_TIMES
        if first + geometry.earliest < 0 or first + SCAN_STEP * _SPAN_TIMES + geometry.latest >= traces.length:
            return None
        return self._best_source(traces, self._scan.peaks(traces, first, self._scan.run(traces, first, _SPAN_TIMES)))

    def _scan_block(self, traces: MatchedTraces) -> None:
        block_number = (traces.first + traces.length + REACH) // BLOCK
        self._scan.weigh(traces, is_due=block_number % _WEIGHING_BLOCKS == 0)
        energy = self._scan.run(traces, int(self._positions[-BLOCK_TIMES]), BLOCK_TIMES).max(axis=0)
        push(self._energy, energy)
        push(self._untried, energy)

    def _coarse_threshold(self) -> float:
        scanned = self._energy[self._energy > 0]
        of_noise = STACK.coarse_over_noise * median(scanned) if len(scanned) else 0.0
        return max(STACK.coarse_share * self._setup.threshold, of_noise)

    def _is_complete(self, time: int, node: int, traces: MatchedTraces) -> bool:
        """Whether the traces hold its S waves, and any stronger source of which it could be a side lobe is scanned."""
        setup = self._setup
        position = self._positions[time]
        has_rivals = position + setup.geometry.moveout_spread <= self._positions[-1]
        return bool(has_rivals and position + setup.wait[node] <= traces.length)

    def _best_source(self, traces: MatchedTraces, peaks: list[Peak]) -> Source | None:
        """That of the highest peak, or of one nearly as high. With another tensor, a side lobe fits well too."""
        setup = self._setup
        sources: list[Source] = []
        tried_m: list[np.ndarray] = []
        least_energy = STACK.fine_share * setup.threshold
        for peak in peaks:
            if peak.energy < least_energy or len(tried_m) > 2 * STACK.max_rivals:
                break
            cells_apart = [np.linalg.norm((peak.position_m - point_m) / setup.geometry.cell_m) for point_m in tried_m]
            if min(cells_apart, default=np.inf) <= _SAME_PEAK_CELLS:
                continue
            source = setup.refiner.fit(traces, peak.position_m, peak.mean_arrival, setup.threshold)
            tried_m += [peak.position_m, source.position_m if source else peak.position_m]
            if source:
                sources.append(source)
                least_energy = max(least_energy, STACK.rival_share * source.energy)
        return likeliest(sources) if sources else None

    def _mute(self, source: Source, traces: MatchedTraces) -> None:
        """Set an event's P and S waves to zero."""
        arrivals = source.origin + self._setup.tables.times(source.position_m[None])[0].astype(float) * traces.grid_hz
        stretch = min((source.energy / self._setup.threshold) ** (1 / 4), _MAX_MUTE_STRETCH)
        before, after = np.rint(np.multiply(STACK.mute_cycles, stretch * self._setup.geometry.period)).astype(int)
        rows = np.arange(len(traces.samples))[:, None]
        for of_phase in np.rint(arrivals).astype(int):
            positions = traces.table.to_rows(of_phase)[:, None] + np.arange(-before, after + 1)
            traces.samples[rows, np.clip(positions, 0, traces.length - 1)] = 0
