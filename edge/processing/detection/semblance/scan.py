"""The semblance along a swarm's S moveouts, and its peaks from the highest down."""

from collections.abc import Iterable, Iterator

import numpy as np

from edge.processing.detection.semblance.candidates import ScoredWave, refined_s_wave
from edge.processing.detection.semblance.residual import Residual
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.trial_sources import TrialSources
from edge.processing.detection.semblance.waves import Wave

# In network samples:
_OVERLAP = 24  # that are scanned beyond the end, so that a wave there does not pass for an earlier, weaker one
_PEAK_REACH = 2  # on either side of a peak, which are not tried again
_RESCAN_REACH = 32  # on either side of a subtracted wave's mean arrival, in which the semblance changes


class SemblanceScan:
    """Times are those of an S wave's mean arrival, in network samples from 1970.

    Args:
        residual: the traces less the events' waves. The scan works on a copy.
        sources: give the moveouts.
        start: of the stretch.
        end: of it.
        rejected: earlier waves that gave no event.

    Attributes:
        background: the median over time of the best moveout's score. Hum and pumps raise it.
    """

    def __init__(
        self, residual: Residual, sources: TrialSources, start: int, end: int, rejected: Iterable[Wave]
    ) -> None:
        self._residual = residual.copy()
        for wave in rejected:
            self._residual.subtract(wave.starts, wave.pulses)
        self._sources = sources
        self._moveouts = sources.moveouts(sources.distinct())
        self._start = start - _PEAK_REACH
        self._end = end
        self._scores = self._residual.scores(self._start + self._moveouts, end + _OVERLAP - self._start)
        self._is_untried = np.ones(self._scores.shape[1], bool)
        self.background = float(np.median(self._scores.max(axis=0)))

    def peaks(self) -> Iterator[ScoredWave]:
        """The waves in the stretch. Each is subtracted before the next is looked for."""
        for _ in range(SEMBLANCE.max_candidates):
            untried = self._scores * self._is_untried
            moveout, time = np.unravel_index(untried.argmax(), untried.shape)
            if untried[moveout, time] < SEMBLANCE.min_score:
                return
            self._is_untried[max(time - _PEAK_REACH, 0) : time + _PEAK_REACH + 1] = False
            s_wave = refined_s_wave(self._residual, self._sources, self._start + time + self._moveouts[moveout])
            self.subtract(s_wave.wave)
            if self._start + time < self._end:
                yield s_wave

    def subtract(self, wave: Wave) -> None:
        """Take a wave out of the traces, and scan again around it."""
        self._residual.subtract(wave.starts, wave.pulses)
        middle = round(wave.at.mean()) - self._start
        first = max(middle - _RESCAN_REACH, 0)
        last = min(middle + _RESCAN_REACH, self._scores.shape[1])
        if first < last:
            self._scores[:, first:last] = self._residual.scores(self._start + first + self._moveouts, last - first)
