"""The strong-motion trigger during a swarm, whose small events are themselves strong enough to trigger.

They would start one regional search after another, and they hide the onsets of larger events further away. But an
event's amplitude at long periods grows with its moment, and attenuation leaves a distant event little else. So in a
swarm a second trigger runs on low-passed samples, and the onsets of both that look like the swarm's own are left out.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.detection.settings import SWARM
from edge.processing.detection.swarm import small_pgv_m_s, small_velocity_m_s
from edge.processing.magnitude.source import peak_velocity_m_s, strong_velocity_m_s
from edge.processing.strong_motion.trigger import StrongMotionTrigger, TriggerOnset
from edge.processing.strong_motion.trigger_settings import TriggerSettings
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.samples import Recall, recall_amplitudes, recall_stretches
from edge.site.band import butterworth
from edge.site.instruments import SensorLog
from edge.site.site import Site
from firmware_bridge.frames import NS, Channel, Frame

_FILTER_ORDER = 4
_SETTLING_CYCLES = 4  # of the filter's corner, that are read ahead of the samples that are wanted
_HIGHEST_CORNER = 0.4  # of a channel's sample rate
_PULSE_PERIODS = 0.25  # the share of its period that a wave's displacement pulse lasts, at least
_STRESS_DROP_PA = 1e7  # a high one, which gives a magnitude its strongest motion
_MAX_AMPLIFICATION = 5.0  # of radiation and soft ground, at the periods of an onset
_REMEMBERED_WAVES = 15  # whose median shows what is usual in the swarm
_UNNAMED = Channel("", "", "", "")


class _LowPassed:
    """A `Recall` of the samples after a causal low-pass filter, which starts anew after each gap."""

    def __init__(self, recall: Recall, corner_hz: float) -> None:
        self._recall = recall
        self._corner_hz = corner_hz
        self._sections: dict[float, np.ndarray] = {}  # by sample rate

    def __call__(self, row: int, start_ns: int, end_ns: int) -> list[Frame]:
        settling_ns = round(_SETTLING_CYCLES / self._corner_hz * NS)
        frames = []
        for samples in recall_stretches(self._recall, row, start_ns - settling_ns, end_ns):
            offset = samples.counts[0]
            filtered = self._filter(samples.rate_hz).apply(samples.counts - offset) + offset
            frames.append(Frame(_UNNAMED, samples.start_ns, samples.rate_hz, filtered))
        return [frame for frame in frames if frame.end_ns > start_ns]

    def _filter(self, rate_hz: float) -> Filter:
        if rate_hz not in self._sections:
            corner = min(self._corner_hz / rate_hz, _HIGHEST_CORNER)
            self._sections[rate_hz] = butterworth(_FILTER_ORDER, corner)
        return Filter(self._sections[rate_hz])


class SwarmTrigger:
    """Chooses the onsets that need an event. Outside a swarm that is all of them.

    Args:
        site: gives the band and the light's thresholds.
        recall: gives the raw frames of each row.
        sensors: the table of channels, and their responses.
    """

    def __init__(self, site: Site, recall: Recall, sensors: SensorLog) -> None:
        self._site = site
        self._recall = recall
        self._sensors = sensors
        corner_hz = SWARM.long_period_corner * site.settings.signal.band_hz[1]
        self._low_passed = _LowPassed(recall, corner_hz)
        self._small_long_period_m_s = small_velocity_m_s(site, filter_s=_PULSE_PERIODS / corner_hz)
        self._long_period_trigger: StrongMotionTrigger | None = None
        self._periods_s: deque[float] = deque(maxlen=_REMEMBERED_WAVES)
        self._long_period_shares = deque([SWARM.usual_long_period_share], maxlen=_REMEMBERED_WAVES)

    @property
    def is_active(self) -> bool:
        """Whether a swarm is going on."""
        return self._long_period_trigger is not None

    def begin(self) -> None:
        """A swarm has begun."""
        strong_m_s = strong_velocity_m_s(self._site)
        settings = TriggerSettings(least_strong_ratio=SWARM.long_period_strong_ratio)
        trigger = StrongMotionTrigger(self._site, self._low_passed, self._sensors, strong_m_s, settings)
        self._long_period_trigger = trigger

    def end(self) -> None:
        """The swarm is over."""
        self._long_period_trigger = None

    def select(self, onsets: list[TriggerOnset], end_ns: int) -> list[TriggerOnset]:
        """The onsets of one tick that need an event.

        Args:
            onsets: those that the trigger has found in the raw samples.
            end_ns: the tick's end.
        """
        selected = onsets
        if self._long_period_trigger:
            long_period = self._long_period_onsets(self._long_period_trigger, end_ns)
            is_left_out = not long_period and self._resemble_swarm(onsets)
            selected = [] if is_left_out else onsets + long_period
        if onsets:
            self._periods_s.append(_median_period_s(onsets))
        return selected

    def are_small(self, onsets: Sequence[TriggerOnset]) -> bool:
        """Whether some onsets from before a swarm was recognised are of its first small events."""
        return self._resemble_swarm(onsets) and _median_amplitude_m_s(onsets) < small_velocity_m_s(self._site)

    def is_large_enough(self, arrivals: PredictedArrivals, onset: TriggerOnset) -> bool:
        """Whether an event's moment allows an onset's amplitude at its period.

        In a swarm some small event's waves are arriving at any time, so that their time alone shows nothing.
        """
        event = arrivals.event
        if not self.is_active or event.size is None:
            return True
        distance_m = np.linalg.norm(self._site.receivers.position_m[onset.receiver] - np.array(event.position_m))
        pulse_s = _PULSE_PERIODS * onset.period_s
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

    def _long_period_onsets(self, trigger: StrongMotionTrigger, end_ns: int) -> list[TriggerOnset]:
        """Those of a tick, if a small event could not give their amplitude, or so little else beside them."""
        onsets = trigger.look(end_ns).onsets
        if not onsets:
            return []
        start_ns = min(onset.time_ns - round(onset.period_s * NS) for onset in onsets)
        share = self._long_period_share(start_ns, end_ns)
        is_unusual = share > SWARM.max_long_period_ratio * np.median(self._long_period_shares)
        self._long_period_shares.append(share)
        is_large = _median_amplitude_m_s(onsets) >= self._small_long_period_m_s
        return onsets if is_large or is_unusual else []

    def _long_period_share(self, start_ns: int, end_ns: int) -> float:
        """The share of a typical channel's amplitude in a time window that passes the low-pass filter."""
        rows = self._sensors.table.motion_count
        raw = recall_amplitudes(self._recall, rows, start_ns, end_ns)
        low_passed = recall_amplitudes(self._low_passed, rows, start_ns, end_ns)
        return float(np.median(low_passed[raw > 0] / raw[raw > 0]))

    def _resemble_swarm(self, onsets: Sequence[TriggerOnset]) -> bool:
        """Whether they are ground motion of the swarm's usual period, which reaches no threshold of velocity."""
        if not (onsets and self._periods_s) or any(onset.is_electrical for onset in onsets):
            return False
        largest_m_s = max(onset.swing_m_s or 0 for onset in onsets)
        longest_s = SWARM.max_period_ratio * np.median(self._periods_s)
        return bool(_median_period_s(onsets) < longest_s and largest_m_s < small_pgv_m_s(self._site))


def _median_amplitude_m_s(onsets: Sequence[TriggerOnset]) -> float:
    return float(np.median([onset.swing_m_s or 0 for onset in onsets]))


def _median_period_s(onsets: Sequence[TriggerOnset]) -> float:
    return float(np.median([onset.period_s for onset in onsets]))
