"""The stack on a stream: scan each block, and refine its peaks from the strongest down.

An event's P and S waves are muted once it has been found, so that their side lobes give no others.
"""

from collections.abc import Iterator

import numpy as np

from edge.numerics import median
from edge.processing.detection.stack.geometry import SCAN_STEP
from edge.processing.detection.stack.matched_filter import REACH
from edge.processing.detection.stack.muting import Muting
from edge.processing.detection.stack.peaks import SPAN_TIMES, best_source
from edge.processing.detection.stack.scan import BLOCK_TIMES, CoarseScan
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.setup import StackDetection, StackSetup
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.traces import push

_WEIGHING_BLOCKS = 8  # from one renewal of the patches' weights to the next
_UNMUTED_SHARE = 0.8  # of a time's energy. With less when it is scanned again, another time may now be stronger.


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
        self._muting = Muting(setup)
        # How far a source's side lobes lie from it. Those beyond the filter's reach are too weak to pass for sources.
        self._lobe_times = max(min(geometry.moveout_spread, REACH) // SCAN_STEP, SPAN_TIMES // 2 + 1)
        length = setup.history_blocks * BLOCK
        # The position of the mean arrival for each scanned time. The last has all its arrivals in the traces.
        last = (length - 1 - geometry.latest) // SCAN_STEP * SCAN_STEP
        self._positions = np.arange(last, -geometry.earliest - 1, -SCAN_STEP)[::-1]
        self._energy = np.zeros(len(self._positions), np.float32)  # of the best node, as it was scanned
        self._untried = np.zeros(len(self._positions), np.float32)  # likewise, less what has been refined or muted

    def detect(self, traces: MatchedTraces) -> Iterator[StackDetection]:
        """The sources whose P waves the newest block completes."""
        setup = self._setup
        traces = self._muting.add(traces)
        self._scan_block(traces)
        least_coarse = self._coarse_threshold()
        end = len(self._positions)  # of the times that may be decided now
        budget = STACK.max_candidates
        while budget and end > 0 and self._untried[:end].max() >= least_coarse:
            time = int(self._untried[:end].argmax())
            start = min(max(time - SPAN_TIMES // 2, 0), len(self._positions) - SPAN_TIMES - 1)
            span = slice(start, start + SPAN_TIMES)
            scanned = self._scan.run(traces, int(self._positions[start]), SPAN_TIMES)
            expected = self._untried[time]
            self._untried[span] = scanned.max(axis=0) * (self._untried[span] > 0)
            if self._untried[time] < _UNMUTED_SHARE * expected:
                continue
            if time + self._lobe_times >= len(self._positions):  # a stronger source may yet come
                end = time - self._lobe_times
                continue

            budget -= 1
            source = best_source(setup, traces, self._scan.peaks(traces, int(self._positions[start]), scanned))
            if detection := source and setup.detection(source, traces):
                yield detection
                self._muting.mute(detection.source)
            else:
                self.rejected += bool(source and source.energy > setup.threshold)
                self._untried[span] = 0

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
