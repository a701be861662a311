"""SeisFormer on every receiver, block after block."""

import numpy as np

from edge.inference.pickers import SCAN_BATCH, SCAN_LENGTH, Pickers
from edge.stages.conditioning.conditioner import STEP, Conditioner, push

LOOKAHEAD = 160  # network samples that SeisFormer sees but does not label yet
_AFTER_GAP = 6  # network samples in which the data's return is not taken for an arrival


class Scanner:
    """`probability` (receivers, 2, samples) lines up with the conditioner's history."""

    def __init__(self, pickers: Pickers, traces: Conditioner) -> None:
        self._pickers, self._traces = pickers, traces
        receivers, _, length = traces.filtered.shape
        self.probability = np.zeros((receivers, 2, length), np.float32)
        self.frontier = length - LOOKAHEAD  # what lies beyond is provisional

    def scan(self) -> None:
        """Label the block that the conditioner has just taken."""
        traces, count = self._traces, STEP + LOOKAHEAD
        receivers, _, length = self.probability.shape
        labels = np.zeros((receivers, 2, count), np.float32)
        window = traces.window(np.full(receivers, length - SCAN_LENGTH), SCAN_LENGTH)
        seen = traces.present[:, -count:] & traces.present[:, -count - _AFTER_GAP : -_AFTER_GAP]
        active = np.flatnonzero(seen.any(axis=1) & traces.alive)
        batches = [active[first : first + SCAN_BATCH] for first in range(0, len(active), SCAN_BATCH)]
        answers = self._pickers.run([(self._pickers.scanner, {"traces": window[batch]}) for batch in batches])
        for batch, answer in zip(batches, answers, strict=True):
            labels[batch] = answer[..., -count:]
        push(self.probability, labels[..., LOOKAHEAD:])
        self.probability[..., -count:] = labels * seen[:, None]
