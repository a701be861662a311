"""A trigger on low-passed samples, which finds a larger or more distant event among the small ones of a swarm.

An event's amplitude at long periods grows with its moment, and attenuation leaves a distant event little else.
"""

from collections import deque

import numpy as np

from edge.processing.detection.settings import SWARM
from edge.processing.detection.swarm import small_velocity_m_s
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.processing.strong_motion.trigger import TriggerOnset
from edge.processing.strong_motion.trigger_settings import TriggerSettings
from edge.processing.waveforms.conditioner import BLOCK
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.site import Site

PULSE_PERIODS = 0.25  # the share of its period that a wave's displacement pulse lasts, at least
_TRIGGER = TriggerSettings()
_CORNER = SWARM.long_period_corner * band.TOP_OF_BAND  # cycles per grid sample
_SECTIONS = band.butterworth(4, _CORNER)
_CYCLE = round(1 / _CORNER)  # grid samples
_SETTLING = 4 * _CYCLE  # that are filtered ahead of those that are measured
_OVERLAP = 2 * _CYCLE  # that are measured again with the next block, so that no pulse is cut in two
_REMEMBERED_BLOCKS = 60  # whose amplitudes show what is usual
_REMEMBERED_WAVES = 15  # likewise, by their long-period shares


class LongPeriodTrigger:
    """Takes every block of one swarm. An amplitude is half the peak-to-peak range of a channel's ground velocity."""

    def __init__(self, site: Site) -> None:
        band_hz = site.settings.signal.band_hz
        corner_hz = SWARM.long_period_corner * band_hz[1]
        self._middle_hz = np.sqrt([np.prod(band_hz)])
        self._strong_m_s = strong_velocity_m_s(site)
        self._small_m_s = small_velocity_m_s(site, filter_s=PULSE_PERIODS / corner_hz)
        self._amplitudes_m_s: deque[np.ndarray] = deque(maxlen=_REMEMBERED_BLOCKS)  # of each receiver
        self._before_m_s = np.zeros(len(site.receivers.names))  # what a new onset must stand above
        self._shares = deque([SWARM.usual_long_period_share], maxlen=_REMEMBERED_WAVES)

    def add(self, traces: Traces) -> list[TriggerOnset]:
        """The onsets in the last block of some traces, if they are of no small event."""
        broad_m_s = self._velocity_m_s(traces)
        slow_m_s = Filter(_SECTIONS).apply(broad_m_s)
        by_channel_m_s = np.ptp(slow_m_s[..., _SETTLING:], axis=-1) / 2
        amplitude_m_s = by_channel_m_s.max(axis=1)
        receivers = self._receivers_with_onsets(amplitude_m_s)
        if not len(receivers):
            return []

        components = by_channel_m_s[receivers].argmax(axis=1)
        waves_m_s = slow_m_s[receivers, components, _SETTLING:]
        waves_m_s = waves_m_s - np.median(waves_m_s, axis=1, keepdims=True)
        sizes_m_s = np.abs(waves_m_s)
        onset_samples = _SETTLING + np.argmax(sizes_m_s >= sizes_m_s.max(axis=1, keepdims=True) / 2, axis=1)

        first = onset_samples.min() - _OVERLAP  # the filter delays a pulse by less
        broad_amplitude_m_s = np.ptp(broad_m_s[receivers, :, first:], axis=-1).max(axis=1) / 2
        is_unusual = self._is_unusual(float(np.median(amplitude_m_s[receivers] / broad_amplitude_m_s)))
        if not (is_unusual or np.median(amplitude_m_s[receivers]) >= self._small_m_s):
            return []

        self._before_m_s[receivers] = amplitude_m_s[receivers]
        grid_samples = onset_samples + traces.raw.shape[-1] - broad_m_s.shape[-1]
        positions = (grid_samples + band.LOWPASS_DELAY) / band.DECIMATION
        radians_per_sample = np.linalg.norm(np.diff(waves_m_s), axis=1) / np.linalg.norm(waves_m_s, axis=1)
        periods_s = 2 * np.pi / radians_per_sample / traces.grid_hz
        return [
            TriggerOnset(
                int(receiver),
                traces.time_ns(position),
                float(amplitude_m_s[receiver]),
                float(period_s),
                is_slower_than_swarm=is_unusual,
            )
            for receiver, position, period_s in zip(receivers, positions, periods_s, strict=True)
        ]

    def _velocity_m_s(self, traces: Traces) -> np.ndarray:
        """The last samples, by the gain in the middle of the band. They start from zero, and stay level in a gap."""
        counts = traces.raw[..., -(_SETTLING + _OVERLAP + BLOCK) :]
        steps = np.nan_to_num(np.diff(counts, prepend=counts[..., :1]))
        return np.cumsum(steps, axis=-1) / np.abs(traces.sensors.gain(self._middle_hz))

    def _receivers_with_onsets(self, amplitude_m_s: np.ndarray) -> np.ndarray:
        """Those that stand out of the swarm and of their last onset. None, if they are too few for a wave."""
        self._amplitudes_m_s.append(amplitude_m_s)
        history_m_s = np.array(self._amplitudes_m_s)
        usual_m_s = np.quantile(history_m_s, _TRIGGER.noise_quantile, axis=0, method="lower")
        has_onset = amplitude_m_s > np.maximum(self._strong_m_s, SWARM.long_period_strong_ratio * usual_m_s)
        has_onset &= amplitude_m_s > _TRIGGER.onset_ratio * self._before_m_s
        recent_m_s = history_m_s[-_TRIGGER.least_quiet_ticks :].max(axis=0)
        self._before_m_s = np.minimum(self._before_m_s, recent_m_s)

        needed = max(_TRIGGER.fewest_receivers, _TRIGGER.least_receiver_share * np.count_nonzero(amplitude_m_s))
        return np.flatnonzero(has_onset & (has_onset.sum() >= needed))

    def _is_unusual(self, share: float) -> bool:
        """Whether far more of a wave's amplitude passes the filter than of the swarm's waves."""
        if share > SWARM.max_long_period_ratio * np.median(self._shares):
            return True
        self._shares.append(share)
        return False
