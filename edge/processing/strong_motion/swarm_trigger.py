"""The strong-motion trigger during a swarm, whose small events are themselves strong enough to trigger.

They would start one regional search after another, and they hide the onsets of larger events further away. So in a
swarm the onsets that look like its own are left out, and those of `long_period.py` are added.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.detection.settings import SWARM
from edge.processing.detection.swarm import small_mw, small_pgv_m_s, small_velocity_m_s
from edge.processing.magnitude.source import peak_velocity_m_s
from edge.processing.strong_motion.long_period import PULSE_PERIODS, LongPeriodTrigger
from edge.processing.strong_motion.trigger import TriggerOnset
from edge.processing.waveforms.traces import Traces
from edge.site.site import Site

_STRESS_DROP_PA = 1e7  # a high one, which gives a magnitude its strongest motion
_MAX_AMPLIFICATION = 5.0  # of radiation and soft ground, at the periods of an onset
_REMEMBERED_WAVES = 15  # whose median shows what is usual in the swarm


class SwarmTrigger:
    """Chooses the onsets that need an event. Outside a swarm that is all of them.

    Args:
        site: gives the thresholds and the rock.
        subarray: the indices of the receivers that the blocks' traces hold; None for all.
    """

    def __init__(self, site: Site, subarray: np.ndarray | None = None) -> None:
        self._site = site
        self._traced = np.arange(len(site.receivers.names)) if subarray is None else subarray
        self._small_m_s = small_velocity_m_s(site)
        self._small_mw = small_mw(site)
        self._long_period_trigger: LongPeriodTrigger | None = None
        self._long_period: list[TriggerOnset] = []  # that it has found since the last tick
        self._periods_s: deque[float] = deque(maxlen=_REMEMBERED_WAVES)

    @property
    def is_active(self) -> bool:
        """Whether a swarm is going on."""
        return self._long_period_trigger is not None

    def begin(self) -> None:
        """A swarm has begun."""
        self._long_period_trigger = LongPeriodTrigger(self._site.subset(self._traced))

    def end(self) -> None:
        """The swarm is over."""
        self._long_period_trigger = None

    def add_block(self, traces: Traces) -> None:
        """Take the traces that end with the next block."""
        if self._long_period_trigger:
            onsets = self._long_period_trigger.add(traces)
            self._long_period += [replace(onset, receiver=int(self._traced[onset.receiver])) for onset in onsets]

    def select(self, onsets: list[TriggerOnset]) -> list[TriggerOnset]:
        """The onsets that need an event, given those that the trigger has found in one tick's raw samples."""
        is_left_out = self.is_active and not self._long_period and self._resemble_swarm(onsets)
        selected = [] if is_left_out else onsets + self._long_period
        self._long_period = []
        if onsets:
            self._periods_s.append(_median_period_s(onsets))
        return selected

    def are_small(self, onsets: Sequence[TriggerOnset]) -> bool:
        """Whether some onsets from before a swarm was recognised are of its first small events."""
        return self._resemble_swarm(onsets) and _median_amplitude_m_s(onsets) < self._small_m_s

    def is_large_enough(self, arrivals: PredictedArrivals, onset: TriggerOnset) -> bool:
        """Whether an event's moment allows an onset's amplitude at its period, and its spectrum.

        In a swarm some small event's waves are arriving at any time, so that their time alone shows nothing. And a
        small one nearby is as strong at long periods as a large one far away, but has far more at short ones.
        """
        event = arrivals.event
        is_small = event.mw is None or event.mw < self._small_mw
        is_distant = "edge" in event.flags and arrivals.has_reliable_phases
        if onset.is_slower_than_swarm and is_small and not is_distant:
            return False
        if not self.is_active or event.size is None:
            return True
        distance_m = np.linalg.norm(self._site.receivers.position_m[onset.receiver] - np.array(event.position_m))
        pulse_s = PULSE_PERIODS * onset.period_s
        usual_m_s = peak_velocity_m_s(self._site, event.size.mw, float(distance_m), _STRESS_DROP_PA, pulse_s)
        return bool((onset.swing_m_s or 0) <= _MAX_AMPLIFICATION * usual_m_s)

    def sought_onsets(self, unexplained: list[TriggerOnset]) -> list[TriggerOnset]:
        """Those whose event is searched for first. In a swarm, weaker and earlier ones are likely another event's."""
        if not self.is_active:
            return unexplained
        largest_m_s: dict[int, float] = {}  # by receiver
        for onset in unexplained:
            largest_m_s[onset.receiver] = max(largest_m_s.get(onset.receiver, 0), onset.swing_m_s or 0)
        share = SWARM.sought_onset_share
        return [onset for onset in unexplained if (onset.swing_m_s or 0) >= share * largest_m_s[onset.receiver]]

    def _resemble_swarm(self, onsets: Sequence[TriggerOnset]) -> bool:
        """Whether they are ground motion of the swarm's usual period, which reaches no threshold of velocity."""
        if not (onsets and self._periods_s) or any(onset.is_electrical for onset in onsets):
            return False
        largest_m_s = max(onset.swing_m_s or 0 for onset in onsets)
        is_huge = _median_amplitude_m_s(onsets) > SWARM.max_small_velocity_ratio * self._small_m_s
        if is_huge or largest_m_s >= small_pgv_m_s(self._site):
            return False
        longest_s = SWARM.max_period_ratio * np.median(self._periods_s)
        return bool(_median_period_s(onsets) < longest_s)


def _median_amplitude_m_s(onsets: Sequence[TriggerOnset]) -> float:
    return float(np.median([onset.swing_m_s or 0 for onset in onsets]))


def _median_period_s(onsets: Sequence[TriggerOnset]) -> float:
    return float(np.median([onset.period_s for onset in onsets]))
