"""Which channels hear only their own converter, as they do when a string is unplugged."""

import numpy as np

from edge.processing.waveforms.samples import Recall, recall_samples

_FALLEN = 4.0  # times below its usual noise, at least
_YOUNG_S = 10.0
_USUAL_S = 600.0  # the time over which a channel's usual noise follows its present one


class Floor:
    """A channel is silent at `floor_steps` of its converter, or when it has fallen nearer to that than to its past.

    Arrays are by row. `usual` may be handed on to another, so that a restart does not forget it.
    """

    def __init__(self, rows: int, floor_steps: float) -> None:
        self._floor_steps = floor_steps
        self._step = np.full(rows, np.inf)  # the least difference between two of a channel's values, so far
        self.usual = np.zeros(rows)  # its noise while it was not silent; zero if unknown
        self._heard_s = np.zeros(rows)
        self.silent = np.zeros(rows, bool)

    def measure_steps(self, recall: Recall, start_ns: int, end_ns: int, rows: np.ndarray) -> None:
        """On the samples as they came, since resampling blurs the steps."""
        for row in rows.tolist():
            if samples := recall_samples(recall, row, start_ns, end_ns):
                differences = np.diff(np.sort(samples.counts))
                self._step[row] = differences[differences > 0].min(initial=self._step[row])

    @property
    def unmeasured(self) -> np.ndarray:
        """The channels whose step is not known."""
        return np.isinf(self._step)

    def add(self, noise: np.ndarray, seconds: float) -> None:
        """Take the channels' noise in counts, zero where there is none, over the next so many seconds."""
        floor = self._floor_steps * np.where(self.unmeasured, 0, self._step)
        nearer_the_floor = (noise**2 < floor * self.usual) & (_FALLEN * noise < self.usual)  # on a log scale
        self.silent = (noise > 0) & ((noise < floor) | nearer_the_floor)
        sound = (noise > 0) & ~self.silent
        # Until the noise has been measured for a while, it may be that of an event in which the data began.
        self._heard_s += seconds * sound
        young = sound & ((self.usual == 0) | (self._heard_s < _YOUNG_S) & (noise < self.usual))
        self.usual = np.where(young, noise, self.usual)
        self.usual[sound] *= (noise[sound] / self.usual[sound]) ** min(seconds / _USUAL_S, 1)
