"""SeisFormer on every receiver."""

import math
from dataclasses import dataclass

import numpy as np

from edge.inference.pickers import SCAN_BATCH, SCAN_LENGTH, SCAN_TAIL, Pickers
from edge.inference.workers import Answers, Chore, idle, spare_cores
from edge.numerics import medians
from edge.processing.waveforms.conditioner import STEP
from edge.processing.waveforms.traces import Traces, push

LOOKAHEAD = 128  # network samples at the end of a scan, whose labels are provisional
STRIDE = SCAN_TAIL - LOOKAHEAD  # network samples from one scan to the next, at most
_AFTER_GAP = 6  # network samples in which the data's return is not taken for an arrival
_PULSE, _STIRRED = 16, 2.0  # network samples; and their power over that before. Noise alone reaches 1.5.


def stirred(traces: Traces) -> bool:
    """Whether the last block opens with a wave on most receivers, early enough for a scan to give its event now."""
    power = np.square(traces.filtered[..., -2 * STEP : -LOOKAHEAD] * traces.gain, dtype=float).sum(axis=1)[traces.alive]
    if not power.size:
        return False
    pulses = power.reshape(len(power), power.shape[1] // _PULSE, _PULSE).sum(axis=-1)
    before, opening = np.split(pulses, [STEP // _PULSE], axis=1)
    return bool((opening.max(axis=1) > _STIRRED * medians(before)).mean() > 1 / 2)


@dataclass(frozen=True)
class Scan:
    """One look at the end of some traces. It is worked out on another core, if one is free before it is wanted."""

    end: int  # as that of the traces
    seen: np.ndarray  # (receivers, SCAN_TAIL): where there are samples to label
    active: np.ndarray  # the receivers that have any
    answers: Answers

    @classmethod
    def begin(cls, pickers: Pickers, traces: Traces, urgent: bool = False) -> "Scan":
        """Returns at once."""
        receivers, length = traces.present.shape
        window = traces.window(np.full(receivers, length - SCAN_LENGTH), SCAN_LENGTH)
        seen = ~traces.near_gaps(after=_AFTER_GAP)[:, -SCAN_TAIL:]
        active = np.flatnonzero(seen.any(axis=1) & traces.alive)
        sharing = 1 + spare_cores() if pickers.backend == "cpu" else 1
        batches = np.array_split(active, max(math.ceil(len(active) / SCAN_BATCH), sharing))
        calls = [(pickers.scanner, {"traces": window[batch]}) for batch in batches if len(batch)]
        return cls(traces.end, seen, active, pickers.ask(calls, urgent))

    def labels(self, meanwhile: Chore) -> np.ndarray:
        """The probability (receivers, 2, SCAN_TAIL) of P and S. Raises ModelError."""
        labels = np.zeros((len(self.seen), 2, SCAN_TAIL), np.float32)
        if len(self.active):
            answers = self.answers.wait(meanwhile)
            labels[self.active] = np.concatenate([answer[..., -SCAN_TAIL:] for answer in answers])
        return labels * self.seen[:, None]


class Scanner:
    """`probability` (receivers, 2, samples) lines up with the history of the last traces that were scanned."""

    def __init__(self, receivers: int, length: int) -> None:
        self.probability = np.zeros((receivers, 2, length), np.float32)
        self._end: int | None = None

    def take(self, scan: Scan, meanwhile: Chore = idle) -> int:
        """Returns the network samples by which the history has moved on."""
        labels = scan.labels(meanwhile)
        moved = STRIDE if self._end is None else scan.end - self._end
        push(self.probability, labels[..., -moved:])
        self.probability[..., -SCAN_TAIL:], self._end = labels, scan.end
        return moved
