"""Peak ground velocity, as both an event and a strong motion have it measured. No model of the source enters.

The sensor's response is removed down to the lowest of a few frequencies at which the wave stands well above what the
same filter makes of the samples ahead of it. Where there is none, as in the middle of a wave after a gap, the counts
are read at the gain of the middle of the band.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from edge.numerics import medians
from edge.processing.waveforms.clipping import main_frequency, with_restored_peaks
from edge.processing.waveforms.ground import GroundMotion, high_pass, with_start_at_rest
from edge.site.response import Response
from edge.site.sensors import Sensors
from firmware_bridge.alignment.render import runs

LEAD_CYCLES = 1.5  # of the lowest frequency: the samples ahead of a wave, in which the filter settles
_LOWEST_HZ = 1.0  # down to which ground velocity is restored
_MOST_BELOW_BAND = 30.0  # or down to the bottom of the band over this, if that is higher
_BELOW_CLIPPED = 3.0  # or down to a clipped wave's dominant frequency over this. Clipping adds false lower ones.
_CORNER_STEP = 3.2  # at most, from one corner of the high-pass to the next
_LEAST_LEAD_CYCLES = 0.75  # of a corner; a shorter lead serves only if the ground was at rest in it
_SHORTEST_LEAD = 16  # samples that show whether it was
_LEAD_PARTS = 3  # of which the last may hold the wave's own weak beginning
_RINGING_CYCLES = 2.0  # of the lowest corner, for which the filters ring after the last sample
_LEAST_SNR = 3.0  # of the peak over that of the restored noise, for a corner to be used
_GOING_ON_SHARE = 0.4  # of the peak ahead, that shaking which goes on keeps. Less may be the filter's ringing.
_GAIN_FREQUENCIES = 24  # at which the largest gain of a filter is looked for
_MOST_RESPONSES = 96  # that are removed one by one; of more, those that differ only in scale are removed together

_FEWEST_RECEIVERS = 3  # that a wave in the ground shakes. A knock, a slipping tool or a wrong gain affects fewer.
_OUTLIER_RATIO = 10.0  # times the third largest receiver's velocity, that any may count as where they are close
_CLOSE_M = 50.0  # at a wider spacing a source can lie much nearer to one of them, and the ratio grows in proportion


@dataclass(frozen=True)
class RecordedCounts:
    """A time window of the rows of ground motion: of all, or of all those of some consecutive receivers."""

    counts: np.ndarray  # (rows, samples), with NaN for gaps
    is_clipped: np.ndarray  # likewise
    rate_hz: float
    sensors: Sensors
    noise: np.ndarray  # (rows,): the most amplitude that the counts have while the ground is at rest
    first_row: int = 0  # in the table of channels


@dataclass(frozen=True)
class _Stretch:
    """Some channels with one response and no gap."""

    counts: np.ndarray  # (channels, samples)
    lead: int  # samples ahead of those that are read
    displaced: np.ndarray  # (channels,): the most by which the first counts differ from those at rest
    noise: np.ndarray  # (channels,)


def lowest_frequency_hz(band_hz: tuple[float, float]) -> float:
    """Down to which ground velocity is measured at a site with this band."""
    return min(max(_LOWEST_HZ, band_hz[0] / _MOST_BELOW_BAND), band_hz[0])


def most_m_s_per_count(response: Response, corner_hz: float, top_hz: float) -> float:
    """The largest gain with which velocity is restored.

    Args:
        response: the channel's.
        corner_hz: of the high-pass.
        top_hz: the top of the site's band.
    """
    frequency_hz = np.geomspace(corner_hz / 2, top_hz, _GAIN_FREQUENCIES)
    return float((np.abs(high_pass(frequency_hz, corner_hz)) / np.abs(response.known_at(frequency_hz))).max())


def peak_velocities(
    recorded: RecordedCounts, is_read: np.ndarray, band_hz: tuple[float, float], lowest_hz: float
) -> np.ndarray:
    """The greatest length of each receiver's velocity vector, in m/s. It is NaN where nothing could be measured.

    Args:
        recorded: if possible from `LEAD_CYCLES` of the lowest frequency ahead of the first sample that is read.
        is_read: a mask of the samples (receivers, samples) or (samples,) among which the peak is wanted.
        band_hz: the site's.
        lowest_hz: down to which the response may be removed.
    """
    first = int(np.atleast_2d(is_read).any(axis=0).argmax())
    is_missing = np.isnan(recorded.counts)
    table_rows = slice(recorded.first_row, recorded.first_row + len(recorded.counts))
    responses, scales = _shared_responses([channel.response for channel in recorded.sensors.channels[table_rows]])
    alike = defaultdict(list)  # rows that can be filtered together
    for row, has_clipped in enumerate(np.any(recorded.is_clipped, axis=1).tolist()):
        if response := responses[row]:
            alike[response, has_clipped, is_missing[row].tobytes()].append(row)

    velocity = np.full(recorded.counts[:, first:].shape, np.nan, np.float32)
    for (response, has_clipped, _), rows in alike.items():
        counts = recorded.counts[rows].astype(float)
        its_lowest_hz = lowest_hz
        if has_clipped:
            clipped_hz = main_frequency(counts) * recorded.rate_hz
            its_lowest_hz = max(lowest_hz, clipped_hz / _BELOW_CLIPPED)
            counts = with_restored_peaks(counts, recorded.is_clipped[rows])
        for start, end in runs(~is_missing[rows[0]]).tolist():
            if end > first:
                stretch = _stretch_of(counts[:, :end], start, max(first - start, 0), recorded.noise[rows])
                velocity[rows, max(start - first, 0) : end - first] = _velocity(
                    stretch, response, recorded.rate_hz, band_hz, its_lowest_hz
                )

    table = recorded.sensors.table
    velocity /= scales[:, None]
    return _peak_lengths(velocity, is_read[..., first:], table.receiver[table_rows], len(table.receiver_names))


def _shared_responses(responses: list[Response | None]) -> tuple[list[Response | None], np.ndarray]:
    """The response to remove from each row, and the factor (rows,) by which the row's own is larger."""
    if len(set(responses)) <= _MOST_RESPONSES:
        return responses, np.ones(len(responses), np.float32)
    scales = np.array([response.scale if response else 1 for response in responses])
    usual = float(np.abs(scales).max())
    return [response and replace(response, scale=usual) for response in responses], (scales / usual).astype(np.float32)


def _peak_lengths(velocity: np.ndarray, is_read: np.ndarray, receiver: np.ndarray, receivers: int) -> np.ndarray:
    """The greatest length (receivers,) of each velocity vector; NaN where there is none.

    Args:
        velocity: of some rows (rows, samples), with NaN where it is not known.
        is_read: as for `peak_velocities`.
        receiver: the index of each row's, in order.
        receivers: their number at the site.
    """
    present, first_rows, counts = np.unique(receiver, return_index=True, return_counts=True)
    squared = np.zeros((len(present), velocity.shape[1]))
    is_measured = np.zeros(squared.shape, bool)
    for component in range(counts.max(initial=0)):
        has_it = counts > component
        its_velocity = velocity[first_rows[has_it] + component]
        is_known = ~np.isnan(its_velocity)
        squared[has_it] += np.square(np.where(is_known, its_velocity, 0), dtype=float)
        is_measured[has_it] |= is_known
    is_measured &= np.broadcast_to(is_read, (receivers, velocity.shape[1]))[present]

    peaks_m_s = np.full(receivers, np.nan)
    largest = np.sqrt(squared.max(axis=1, where=is_measured, initial=0))
    peaks_m_s[present] = np.where(is_measured.any(axis=1), largest, np.nan)
    return peaks_m_s


def without_outliers(peaks_m_s: np.ndarray, position_m: np.ndarray) -> np.ndarray:
    """The receivers' peaks, each limited to what the others bear out. There is no limit if too few were measured.

    Args:
        peaks_m_s: (receivers,); NaN for one that was not measured, which becomes zero.
        position_m: (receivers, 3).
    """
    is_measured = ~np.isnan(peaks_m_s)
    if is_measured.sum() < _FEWEST_RECEIVERS:
        return np.nan_to_num(peaks_m_s)
    shared_m_s = np.sort(peaks_m_s[is_measured])[-_FEWEST_RECEIVERS]
    limited_m_s = np.nan_to_num(peaks_m_s)
    for receiver in np.flatnonzero(limited_m_s > shared_m_s):  # at most two
        distance_m = np.linalg.norm(position_m[is_measured] - position_m[receiver], axis=-1)
        spacing_m = np.sort(distance_m)[_FEWEST_RECEIVERS - 1]
        ratio = _OUTLIER_RATIO * max(spacing_m / _CLOSE_M, 1)
        limited_m_s[receiver] = min(limited_m_s[receiver], ratio * shared_m_s)
    return limited_m_s


def _stretch_of(counts: np.ndarray, start: int, lead: int, noise: np.ndarray) -> _Stretch:
    """The samples from the end of a gap on. All before them, in front of the gap too, shows the level at rest."""
    lead_end = start + max(lead, _SHORTEST_LEAD)
    ahead = counts[:, :lead_end]
    at_rest = medians(ahead[:, ~np.isnan(ahead[0])])
    displaced = np.abs(ahead[:, start:] - at_rest[:, None]).max(axis=1)
    return _Stretch(counts[:, start:], lead, displaced, noise)


def _velocity(
    stretch: _Stretch, response: Response, rate_hz: float, band_hz: tuple[float, float], lowest_hz: float
) -> np.ndarray:
    """The velocity (channels, samples) after a stretch's lead."""
    # About the middle of their range, the counts' peak is the least that the wave had.
    wave = stretch.counts[:, stretch.lead :]
    middle = (wave.max(axis=1, keepdims=True) + wave.min(axis=1, keepdims=True)) / 2
    velocity = (wave - middle) / np.abs(response.known_at(np.sqrt(np.prod(band_hz, keepdims=True))))

    highest_hz = max(band_hz[0], lowest_hz)
    lead_s = stretch.lead / rate_hz
    starts_at_rest = np.ptp(wave, axis=1) > _LEAST_SNR * stretch.displaced
    if lead_s * highest_hz < _LEAST_LEAD_CYCLES and not starts_at_rest.any():
        return velocity

    motion = GroundMotion(with_start_at_rest(stretch.counts, stretch.lead), rate_hz, _RINGING_CYCLES / lowest_hz)
    motion.remove(response.known_at(motion.frequency_hz))
    steps = int(np.ceil(np.log(highest_hz / lowest_hz) / np.log(_CORNER_STEP)))
    is_pending = np.ones(len(wave), bool)
    for step, corner_hz in enumerate(np.geomspace(lowest_hz, highest_hz, steps + 1)):
        restored = motion.through(high_pass(motion.frequency_hz, corner_hz))
        size = np.abs(restored)
        peak_m_s = size[:, stretch.lead :].max(axis=1)
        most_gain = most_m_s_per_count(response, corner_hz, band_hz[1])
        if lead_s * corner_hz < _LEAST_LEAD_CYCLES:
            noise_m_s = most_gain * stretch.displaced
        elif step == steps:  # the site's own band is always measured
            noise_m_s = np.zeros(len(wave))
        else:
            ahead_m_s = size[:, : stretch.lead - stretch.lead // _LEAD_PARTS].max(axis=1)
            goes_on = peak_m_s > _GOING_ON_SHARE * size[:, : stretch.lead].max(axis=1)
            noise_m_s = np.where(goes_on, np.minimum(ahead_m_s, most_gain * stretch.noise), ahead_m_s)
        is_clear = is_pending & (peak_m_s > _LEAST_SNR * noise_m_s)
        velocity[is_clear] = restored[is_clear, stretch.lead :]
        is_pending &= ~is_clear
        if not is_pending.any():
            break
    return velocity
