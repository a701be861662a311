"""SeisFormer on every receiver, block after block."""

import numpy as np

from edge.conditioning.conditioner import STEP, Conditioner, push
from edge.inference.backend import Graph

WINDOW = 1024  # network samples that SeisFormer sees
LOOKAHEAD = 160  # of them, those that it sees but does not label yet
_AFTER_GAP = 6  # network samples in which the data's return is not taken for an arrival
_BATCH = 16


class Scanner:
    """`probability` (receivers, 2, samples) lines up with the conditioner's history."""

    def __init__(self, graph: Graph, traces: Conditioner) -> None:
        self._graph, self._traces = graph, traces
        receivers, _, length = traces.filtered.shape
        self.probability = np.zeros((receivers, 2, length), np.float32)
        self.frontier = length - LOOKAHEAD  # what lies beyond is provisional

    def scan(self) -> None:
        """Label the block that the conditioner has just taken."""
        traces, count = self._traces, STEP + LOOKAHEAD
        receivers, _, length = self.probability.shape
        labels = np.zeros((receivers, 2, count), np.float32)
        window = traces.window(np.full(receivers, length - WINDOW), WINDOW)
        seen = traces.present[:, -count:] & traces.present[:, -count - _AFTER_GAP : -_AFTER_GAP]
        active = np.flatnonzero(seen.any(axis=1) & traces.alive)
        for first in range(0, len(active), _BATCH):
            batch = active[first : first + _BATCH]
            labels[batch] = self._graph.run({"traces": window[batch]})[..., -count:]
        push(self.probability, labels[..., LOOKAHEAD:])
        self.probability[..., -count:] = labels * seen[:, None]
