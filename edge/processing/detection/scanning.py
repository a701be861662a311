"""Phase probabilities from SeisFormer, on every receiver, in windows that overlap."""

import math
from dataclasses import dataclass

import numpy as np

from edge.inference.executor import PendingCalls
from edge.inference.pickers import SCAN_BATCH, SCAN_LENGTH, SCAN_TAIL, Pickers
from edge.numerics import medians
from edge.processing.waveforms.conditioner import BLOCK, STEP
from edge.processing.waveforms.traces import Traces, push
from edge.site import band
from firmware_bridge.alignment.aligner import Block

LOOKAHEAD = 128  # network samples at the end of a scan, whose probabilities are provisional
STRIDE = SCAN_TAIL - LOOKAHEAD  # network samples from one scan to the next, at most
_AFTER_GAP = 6  # network samples after a gap, in which the return of the data is not taken for an arrival
_POWER_WINDOW = 16  # network samples over which the power is summed; about one pulse
_ARRIVAL_POWER_RATIO = 2.0  # of a window's power to the median of the block before; noise alone reaches 1.5


def is_scan_due(block: Block, traces: Traces) -> bool:
    """Whether a block ends a stride, or holds an arrival whose event should not wait for the stride's end.

    Args:
        block: the newest.
        traces: the history that ends with it.
    """
    is_end_of_stride = (block.first + BLOCK) % (STRIDE * band.DECIMATION) == 0
    return is_end_of_stride or _has_early_arrival(traces)


def _has_early_arrival(traces: Traces) -> bool:
    """Whether the power rises on most receivers in the last block, ahead of its provisional samples."""
    normalised = traces.filtered[..., -2 * STEP : -LOOKAHEAD] * traces.gain
    power = np.square(normalised, dtype=float).sum(axis=1)[traces.alive]
    if not power.size:
        return False
    window_power = power.reshape(len(power), -1, _POWER_WINDOW).sum(axis=-1)
    previous_block, last_block = np.split(window_power, [STEP // _POWER_WINDOW], axis=1)
    has_arrival = last_block.max(axis=1) > _ARRIVAL_POWER_RATIO * medians(previous_block)
    return bool(has_arrival.mean() > 1 / 2)


@dataclass(frozen=True)
class Scan:
    """SeisFormer on the last window of some traces. It runs on another core, if one is free before it is needed."""

    end: int  # as that of the traces
    has_samples: np.ndarray  # (receivers, SCAN_TAIL): where the probabilities count
    receivers: np.ndarray  # the indices of those that are scanned
    calls: PendingCalls

    @classmethod
    def begin(cls, pickers: Pickers, traces: Traces, is_urgent: bool = False) -> "Scan":
        """Submit a scan, and return at once.

        Args:
            pickers: give SeisFormer, and the executor that runs it.
            traces: the history whose end is scanned.
            is_urgent: whether the scan goes ahead of all calls that wait.
        """
        receiver_count, length = traces.present.shape
        starts = np.full(receiver_count, length - SCAN_LENGTH)
        window = traces.window(starts, SCAN_LENGTH)
        has_samples = ~traces.near_gaps(after=_AFTER_GAP)[:, -SCAN_TAIL:]
        receivers = np.flatnonzero(has_samples.any(axis=1) & traces.alive)

        cores = pickers.executor.cores if pickers.backend == "cpu" else 1
        batch_count = max(math.ceil(len(receivers) / SCAN_BATCH), cores)
        batches = np.array_split(receivers, batch_count)
        calls = [(pickers.scanner, {"traces": window[batch]}) for batch in batches if len(batch)]
        return cls(traces.end, has_samples, receivers, pickers.executor.submit(calls, is_urgent))

    def probability(self) -> np.ndarray:
        """The probability (receivers, 2, SCAN_TAIL) of P and S. Waits for it if need be.

        Raises:
            ModelError: if SeisFormer cannot be run.
        """
        probability = np.zeros((len(self.has_samples), 2, SCAN_TAIL), np.float32)
        if len(self.receivers):
            tails = [output[..., -SCAN_TAIL:] for output in self.calls.results()]
            probability[self.receivers] = np.concatenate(tails)
        return probability * self.has_samples[:, None]


class Scanner:
    """Joins scans into `probability` (receivers, 2, samples), which lines up with the last traces that were scanned.

    Args:
        receivers: how many there are.
        length: the network samples of history.
    """

    def __init__(self, receivers: int, length: int) -> None:
        self.probability = np.zeros((receivers, 2, length), np.float32)
        self._end: int | None = None

    def take(self, scan: Scan) -> int:
        """Add the next scan, which also replaces the provisional end of the one before.

        Returns:
            The network samples by which the history has moved on.
        """
        newest = scan.probability()
        moved = STRIDE if self._end is None else scan.end - self._end
        push(self.probability, newest[..., -moved:])
        self.probability[..., -SCAN_TAIL:] = newest
        self._end = scan.end
        return moved
