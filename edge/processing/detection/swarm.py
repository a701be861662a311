"""Swarms: times at which small events come so fast that their waves overlap."""

from collections import deque

import numpy as np

from edge.processing.detection.settings import SWARM
from edge.processing.magnitude.source import LOW_STRESS_DROP_PA, must_detect_mw, peak_velocity_m_s
from edge.site.site import Site

_WEAK_DIRECTION = 0.5  # of the mean radiation


def small_velocity_m_s(site: Site, filter_s: float = 0.0) -> float:
    """The ground velocity below which no event in the volume can reach a threshold of the traffic light.

    Args:
        site: gives the thresholds, the volume and the rock.
        filter_s: by how much a low-pass filter lengthens a pulse.
    """
    rules = site.settings.traffic_light
    from_array_m = site.volume_m - site.receivers.position_m.mean(axis=0)
    furthest_m = float(np.linalg.norm(np.abs(from_array_m).max(axis=0)))
    mean_m_s = peak_velocity_m_s(site, must_detect_mw(rules), furthest_m, LOW_STRESS_DROP_PA, filter_s)
    return min(_WEAK_DIRECTION * float(mean_m_s), small_pgv_m_s(site))


def small_mw(site: Site) -> float:
    """The magnitude below which an event lies well under every threshold of the traffic light."""
    return must_detect_mw(site.settings.traffic_light) - SWARM.small_mw_margin


def small_pgv_m_s(site: Site) -> float:
    """A channel's amplitude below which a small event reaches no threshold of ground velocity. Infinite with none."""
    return SWARM.small_pgv_share * min(site.settings.traffic_light.pgv_limits_m_s, default=np.inf)


class SwarmMonitor:
    """Tells from the times of the last events whether a swarm is going on.

    Attributes:
        log_excess_rate: the natural logarithm of its rate over the classifier's usual one; zero if that is lower.
    """

    def __init__(self) -> None:
        self.is_active = False
        self.log_excess_rate = 0.0
        self._samples: deque[float] = deque()  # each event's time, in network samples from 1970

    def add(self, sample: float) -> None:
        """Count an event, at a time in network samples from 1970."""
        self._samples.append(sample)

    def update(self, now: int, rate_hz: float, is_behind: bool) -> None:
        """Begin or end a swarm.

        Args:
            now: the end of the samples so far, in network samples from 1970.
            rate_hz: the networks' rate.
            is_behind: whether a live box is shedding work. It cannot wait as long to recognise a swarm.
        """
        window = max(SWARM.window_s * rate_hz, SWARM.window_samples)
        while self._samples and self._samples[0] < now - window:
            self._samples.popleft()
        needed = SWARM.events_to_continue if self.is_active or is_behind else SWARM.events_to_begin
        self.is_active = len(self._samples) >= needed
        rate_ratio = len(self._samples) / window / SWARM.usual_events_per_sample
        self.log_excess_rate = float(np.log(max(rate_ratio, 1))) * self.is_active
