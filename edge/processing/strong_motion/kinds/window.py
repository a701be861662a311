"""The seconds around a strong motion, as ground velocity east, north and up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.numerics import TINY, medians, running_mean
from edge.processing.waveforms.samples import Recall, Samples, recall_stretches
from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.instruments import SensorLog
from edge.site.orientation import tool_axes
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.frames import NS

LEAD_S = 1.0  # that is read ahead of the onset, for the level of the motion before it
_MOST_SAMPLES = 8192  # of a window; a longer one is decimated
_MOST_OVERSAMPLING = 8.0  # the window's rate, over the top of the band
_MOST_RECEIVERS = 24  # more add time and tell no more
_DRIFT_CYCLES = 4.0  # of the bottom of the band; the mean over so long a time is removed
_FEWEST_RECEIVERS = 3
_LEAST_PRESENT = 0.3  # share of the window that a channel must have samples for


@dataclass(frozen=True)
class MotionWindow:
    """Of some receivers that are working. Gaps and missing components are zero."""

    site: Site
    receivers: np.ndarray  # their indices at the site
    recorded: np.ndarray  # (receivers, 3, samples): on the channels' own axes, by the gain in the middle of the band
    axes: np.ndarray  # (receivers, 3, 3): from those to east, north and up
    is_oriented: np.ndarray  # (receivers,): whether it has three components and a known azimuth
    has_three_components: np.ndarray  # (receivers,)
    is_clipped: np.ndarray  # (receivers,)
    present_share: float  # of the working channels' samples
    rate_hz: float
    onset: int  # the sample near which the motion begins

    @cached_property
    def velocity(self) -> np.ndarray:
        """East, north and up (receivers, 3, samples). The horizontals of an unoriented receiver point anywhere."""
        return self.axes @ self.recorded

    @cached_property
    def amplitude(self) -> np.ndarray:
        """The length of the velocity vector (receivers, samples)."""
        return np.sqrt(np.square(self.recorded).sum(axis=1)) + TINY

    @cached_property
    def position_m(self) -> np.ndarray:
        """East, north and depth (receivers, 3)."""
        return self.site.receivers.position_m[self.receivers]

    @cached_property
    def speed_m_s(self) -> np.ndarray:
        """The P and S velocities (2,) at the typical receiver."""
        layers = self.site.model.layer_at(self.position_m[:, 2])
        return np.median(self.site.model.speed_m_s[:, layers], axis=1)

    @cached_property
    def aperture_m(self) -> float:
        """The diagonal of the box around the receivers; one metre at least."""
        return max(float(np.linalg.norm(np.ptp(self.position_m, axis=0))), 1.0)

    @property
    def crossing_s(self) -> float:
        """The time that an S wave takes over the aperture."""
        return float(self.aperture_m / self.speed_m_s[S])

    @cached_property
    def neighbour(self) -> np.ndarray:
        """The index (receivers,) in this window of each receiver's nearest other one."""
        distance_m = np.linalg.norm(self.position_m[:, None] - self.position_m, axis=-1)
        np.fill_diagonal(distance_m, np.inf)
        return distance_m.argmin(axis=1)

    @cached_property
    def spacing_m(self) -> np.ndarray:
        """From each receiver to that neighbour; one metre at least."""
        return np.maximum(np.linalg.norm(self.position_m - self.position_m[self.neighbour], axis=1), 1.0)


def _resampled(stretches: list[Samples], start_ns: int, time_s: np.ndarray, rate_hz: float) -> np.ndarray:
    """One channel's counts at some seconds from `start_ns`, which come at `rate_hz`; NaN in its gaps."""
    resampled = np.full(len(time_s), np.nan)
    for stretch in stretches:
        counts = stretch.counts
        width = round(stretch.rate_hz / rate_hz)
        if width > 1:  # against aliases
            counts = running_mean(counts - counts[0], width - 1, 0) + counts[0]
        own_s = (stretch.start_ns - start_ns) / NS + np.arange(len(counts)) / stretch.rate_hz
        first, last = np.searchsorted(time_s, own_s[[0, -1]])
        resampled[first:last] = np.interp(time_s[first:last], own_s, counts)
    return resampled


class WindowReader:
    """Reads windows from the remembered frames.

    Args:
        site: gives the receivers and the band.
        channels: says which channel is which.
        recall: gives the raw frames.
    """

    def __init__(self, site: Site, channels: ChannelMap, recall: Recall) -> None:
        self._site = site
        self._array = Array.of_site(site)
        self._channels = channels
        self._recall = recall
        self._sensors = SensorLog(self._array.instruments, channels, self._array.sensor)

    def read(self, onset_ns: int, end_ns: int) -> MotionWindow | None:
        """From `LEAD_S` ahead of an onset to some time after it. None if fewer than three receivers have samples."""
        start_ns = onset_ns - round(LEAD_S * NS)
        receivers = self._chosen_receivers(onset_ns, end_ns)
        rows = [self._channels.table.row(receiver, component) for receiver in receivers for component in range(3)]
        stretches = [[] if row is None else recall_stretches(self._recall, row, start_ns, end_ns) for row in rows]
        if not any(stretches):
            return None
        time_s, rate_hz = self._sample_times([one for its in stretches for one in its], start_ns, end_ns)
        counts = np.array([_resampled(its, start_ns, time_s, rate_hz) for its in stretches])
        counts = counts.reshape(len(receivers), 3, -1)
        is_clipped = np.array([any(one.clipped().any() for one in its) for its in stretches])
        is_present = np.isfinite(counts)
        is_moving = np.fmax.reduce(counts, axis=-1) > np.fmin.reduce(counts, axis=-1)
        is_working = is_moving & (is_present.mean(axis=-1) > _LEAST_PRESENT)
        is_used = is_working.any(axis=1)
        if is_used.sum() < _FEWEST_RECEIVERS:
            return None

        sensors = self._sensors.at(end_ns)
        axes, has_azimuth = tool_axes(self._array, self._channels, sensors)
        motion = self._without_drift(counts, is_present & is_working[..., None], rate_hz)
        motion /= self._gain(end_ns)[receivers, :, None]
        used = receivers[is_used]
        has_three_components = is_working[is_used].all(axis=1)
        return MotionWindow(
            site=self._site,
            receivers=used,
            recorded=(motion[is_used] / (np.abs(motion).max() + TINY)).astype(np.float32),
            axes=axes[used],
            is_oriented=has_azimuth[used] & has_three_components,
            has_three_components=has_three_components,
            is_clipped=np.any(is_clipped.reshape(len(receivers), -1)[is_used], axis=1),
            present_share=float(is_present[is_working].mean()),
            rate_hz=rate_hz,
            onset=round(LEAD_S * rate_hz),
        )

    def _chosen_receivers(self, start_ns: int, end_ns: int) -> np.ndarray:
        """Those that deliver frames. Of a large array, pairs of neighbours that are spread evenly through it."""
        table = self._channels.table
        delivering = [
            receiver
            for receiver in range(len(table.receiver_names))
            if any(self._recall(row, start_ns, end_ns) for row in table.motion_rows(receiver))
        ]
        if len(delivering) <= _MOST_RECEIVERS:
            return np.array(delivering, int)
        firsts = np.linspace(0, len(delivering) - 2, _MOST_RECEIVERS // 2).astype(int)
        return np.array(delivering)[np.union1d(firsts, firsts + 1)]

    def _sample_times(self, stretches: list[Samples], start_ns: int, end_ns: int) -> tuple[np.ndarray, float]:
        """Seconds from the start, and their rate: those of the typical channel's samples, or of every so many."""
        typical = sorted(stretches, key=lambda one: one.rate_hz)[len(stretches) // 2]
        duration_s = (end_ns - start_ns) / NS
        highest_hz = min(_MOST_OVERSAMPLING * self._array.band_hz[1], _MOST_SAMPLES / duration_s)
        rate_hz = typical.rate_hz / np.ceil(typical.rate_hz / highest_hz)
        first_s = (typical.start_ns - start_ns) / NS % (1 / rate_hz)
        return np.arange(first_s, duration_s, 1 / rate_hz), float(rate_hz)

    def _gain(self, time_ns: int) -> np.ndarray:
        """Counts per m/s (receivers, 3) in the middle of the band. A channel with no response gets the usual one."""
        low_hz, high_hz = self._array.band_hz
        middle_hz = np.sqrt([low_hz * high_hz])
        gain = np.abs(self._sensors.at(time_ns).gain(middle_hz))[..., 0]
        is_known = np.isfinite(gain)
        usual = np.median(gain[is_known]) if is_known.any() else 1.0
        return np.where(is_known, gain, usual)

    def _without_drift(self, counts: np.ndarray, is_present: np.ndarray, rate_hz: float) -> np.ndarray:
        """Less a steady drift, and the mean of the samples before each, so that nothing rings ahead of an onset."""
        before = max(round(_DRIFT_CYCLES / self._array.band_hz[0] * rate_hz), 1)
        share = running_mean(is_present.astype(float), before, 0) + TINY

        def less_mean(values: np.ndarray) -> np.ndarray:
            values = np.where(is_present, values, 0.0)
            return (values - running_mean(values, before, 0) / share) * is_present

        # A drift is left as an offset. It is measured ahead of the onset, where there is no wave to bias it.
        motion = less_mean(counts)
        slope = medians(motion[..., : round(LEAD_S * rate_hz)]) / (before / 2)
        return motion - slope[..., None] * less_mean(np.arange(counts.shape[-1], dtype=float))
