"""Leaving out a swarm's faintest candidates, while a live box is behind."""

from collections import deque

import numpy as np

from edge.numerics import median
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.swarm import small_velocity_m_s
from edge.processing.waveforms.traces import Traces, cut
from edge.site.site import Site

_REMEMBERED_CANDIDATES = 32  # among which a new one is ranked; a few seconds of a swarm
_LEAD = 8  # network samples by which a wave may come ahead of its predicted arrival
_WINDOW = 40  # network samples from then, in which it reaches its peak


class CandidateShedder:
    """Ranks candidates by their amplitude. One that could reach a threshold of the traffic light is never left out.

    Attributes:
        share: of the candidates, from the faintest up, that are to be left out; from 0 to 1.
    """

    def __init__(self, site: Site) -> None:
        self.share = 0.0
        self._small_m_s = small_velocity_m_s(site)
        self._middle_hz = np.sqrt([np.prod(site.settings.signal.band_hz)])
        self._recent_counts: deque[float] = deque(maxlen=_REMEMBERED_CANDIDATES)

    def leaves_out(self, candidate: Candidate, traces: Traces) -> bool:
        """Whether a candidate is neither to be picked nor classified."""
        if not self.share:
            return False
        starts = np.rint(candidate.arrivals).astype(int) - _LEAD
        waves = np.stack([cut(traces.filtered, start, _WINDOW) for start in starts])
        peak_counts = np.abs(waves).max(axis=(0, -1))  # (receivers, 3), of both phases
        typical_counts = median(peak_counts.max(axis=1)[traces.alive])
        self._recent_counts.append(typical_counts)
        fainter_share = np.mean(np.less(self._recent_counts, typical_counts))

        gain = np.abs(traces.sensors.gain(self._middle_hz))[..., 0]
        peak_m_s = (peak_counts / gain).max(axis=1)
        is_small = not peak_m_s.any() or median(peak_m_s[peak_m_s > 0]) < self._small_m_s
        return bool(is_small and fainter_share < self.share)
