"""Large signals that are no wave in the rock: electrical spikes and steps, and tube waves in a well's fluid."""

from dataclasses import replace

import numpy as np

from edge.numerics import medians
from edge.processing.strong_motion.trigger_settings import TransientSettings, TriggerSettings
from edge.processing.waveforms.samples import Samples, by_length
from edge.site.channel_table import ChannelTable
from firmware_bridge.frames import NS

_LEAST_SPACING_M = 1e-6  # keeps the slowness between co-located receivers finite


def sustained_level(values: np.ndarray, settings: TransientSettings) -> np.ndarray:
    """Along the last axis, the level that so many values reach as a wave lasts, or half of them if they are few."""
    count = min(settings.least_duration_samples, (values.shape[-1] + 1) // 2)
    return np.partition(values, -count)[..., -count]


def wave_amplitude(counts: np.ndarray, noise: np.ndarray, settings: TriggerSettings) -> np.ndarray:
    """Half of each channel's range, or zero if it stays above its noise for no longer than a spike.

    Args:
        counts: the channels (..., samples), with no gaps.
        noise: the noise amplitude of each.
        settings: the thresholds.
    """
    motion = np.abs(counts - medians(counts)[..., None])
    is_wave = sustained_level(motion, settings.transients) > settings.above_noise_ratio * noise
    return np.where(is_wave, np.ptp(counts, axis=-1) / 2, 0.0)


def _is_clipped_wave(samples: Samples, settings: TransientSettings) -> bool:
    """Whether a channel clips for longer than a spike lasts."""
    return bool(np.count_nonzero(samples.clipped()) >= settings.least_duration_samples)


def without_common_jumps(
    channels: dict[int, Samples], table: ChannelTable, settings: TransientSettings
) -> dict[int, Samples]:
    """Remove a spike or step that several receivers have at one instant. A wave needs time to cross an array.

    Args:
        channels: the samples of some rows, with no gaps.
        table: gives each row's receiver.
        settings: the thresholds.
    """
    jumps_ns = _first_jumps_ns(channels, settings)
    if len({table.receiver[row] for row in jumps_ns}) < 2:
        return channels

    times_ns = np.array(list(jumps_ns.values()))
    median_ns = np.sort(times_ns)[len(times_ns) // 2]
    interval_ns = NS / min(channels[row].rate_hz for row in jumps_ns)
    is_simultaneous = np.abs(times_ns - median_ns) <= settings.simultaneous_samples * interval_ns
    if is_simultaneous.mean() < settings.simultaneous_share:
        return channels
    return channels | {row: _without_jumps(channels[row], settings) for row in jumps_ns}


def _first_jumps_ns(channels: dict[int, Samples], settings: TransientSettings) -> dict[int, int]:
    """By row, the time of the first difference between samples that stands far above the rest, where there is one.

    A wave that swings from one clip level to the other has none.
    """
    jumps_ns = {}
    for rows, counts in by_length(channels):
        differences = np.abs(np.diff(counts))
        is_jump = differences > settings.jump_ratio * sustained_level(differences, settings)[:, None]
        for index in np.flatnonzero(is_jump.any(axis=1)).tolist():
            samples = channels[rows[index]]
            if not _is_clipped_wave(samples, settings):
                jumps_ns[rows[index]] = samples.time_ns(int(is_jump[index].argmax()))
    return jumps_ns


def _without_jumps(samples: Samples, settings: TransientSettings) -> Samples:
    """The samples rebuilt from their differences, leaving out those above the sustained level."""
    differences = np.diff(samples.counts, prepend=samples.counts[0])
    sizes = np.abs(differences)
    differences[sizes > sustained_level(sizes, settings)] = 0
    return replace(samples, counts=np.cumsum(differences))


def is_tube_wave(
    position_m: np.ndarray, onset_s: np.ndarray, shear_m_s: np.ndarray, settings: TransientSettings
) -> bool:
    """Whether a wave goes from each receiver to the next more slowly than S can.

    Args:
        position_m: (receivers, 3), of the receivers that it reached, in the order of the receiver table.
        onset_s: when it reached each.
        shear_m_s: the S velocity at each.
        settings: the thresholds.
    """
    spacing_m = np.linalg.norm(np.diff(position_m, axis=0), axis=1) + _LEAST_SPACING_M
    slowest_shear_m_s = np.minimum(shear_m_s[1:], shear_m_s[:-1])
    slowness_ratio = np.diff(onset_s) / spacing_m * slowest_shear_m_s
    forward_share = np.mean(slowness_ratio > settings.tube_slowness_ratio)
    backward_share = np.mean(slowness_ratio < -settings.tube_slowness_ratio)
    return bool(max(forward_share, backward_share) >= settings.tube_share)
