"""Where an electrical transient starts: at a discontinuity that many receivers share, in a way that no wave could.

A wave can also reach many receivers at once, if it strikes a string broadside or a network from below. But it then
comes from so far that the rock has smoothed it, and it moves all receivers in one direction.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, TINY_POWER, padded, running_max
from edge.processing.waveforms.electrical.shapes import (
    LEAST_SHARPNESS,
    centred,
    common_share,
    is_unfiltered,
    level,
    second_difference,
)
from edge.site.channel_table import VERTICAL, ChannelTable
from edge.site.site import Site
from edge.site.velocity import P

BEFORE = 24  # samples ahead of a discontinuity, that are read to judge it
AFTER = 12  # samples after it, likewise
_RINGS_AHEAD = 10  # samples for which a linear-phase filter rings strongly ahead of one
_LEAST_RISE = 3.0  # of the fourth difference, over its largest just before
_ONSET_SHARES = (0.5, 0.15)  # of its peak, at which it is timed. Ringing spoils the second, and a later peak the first.
_SIMULTANEOUS = 2  # samples to either side. Channels are digitized up to a sample apart, and ring differently.
_ERRORS_SIMULTANEOUS = 5  # likewise for a digitizer's errors, which hit its channels at random
_NEARBY = 24  # samples to either side, in which a wave's moveout would put other channels' onsets
_SIMULTANEOUS_SHARE = 0.55  # of the channels with an onset nearby; a later pulse may reach the rest
_ERRORS_SHARE = 0.75  # likewise for a digitizer's errors, whose wider tolerance takes in more of a wave's onsets
FEWEST_RECEIVERS = 3
_LEAST_RECEIVER_SHARE = 0.3  # since a few stations of a network may be equally far from a source
_FEWEST_ACROSS_ARRAY = 5  # receivers, and half of all, that stand for the array. Four may surround a source.
# The waves of a near source differ from tool to tool within a few cycles, through moveout, radiation and scattering.
_ONE_WAVEFORM_SHARE = 0.85  # of the power of a transient's first cycles, that one waveform holds
_TWO_WAVEFORMS_SHARE = 0.97  # or that two hold across the array, since its phase may differ between channels
_ONE_JUMP_SHARE = 0.93  # or that one holds of the discontinuity itself, since the channels may ring differently
_FEWEST_FOR_JUMP = 7  # receivers, for that to count. On a shorter string a wave's first swing is alike too.
_BRIEF_SHARE = 0.05  # of its level, that is left after the first cycles of a spike. A wave has a coda.
_JUMP_SAMPLES = 4  # to either side of a discontinuity, that hold it

_NEAREST_DISTANT_M = 20e3  # a source beyond this sends no discontinuity
_LEAST_AGREEMENT = 0.7  # the length of the sum of a plane wave's vectors, over the sum of their lengths
_LEAST_POWER_SHARE = 0.15  # of the vertical or of the horizontal motion, for its direction to mean anything
_LEAST_COMMON_SHARE = 0.9  # of the channels that go the same way, in a voltage that is common to all


@dataclass(frozen=True)
class Discontinuity:
    """One that enough receivers share."""

    index: int
    is_reached: np.ndarray  # (receivers,)
    growth: float  # of the range of the counts, over that just before
    is_unfiltered: bool  # whether it cannot have come through the digitizer's filter


def _window_max(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """At each sample, the maximum from `first` samples after it to `last`. Their difference is even."""
    centre = (first + last) // 2
    extended = padded(values, abs(centre), abs(centre))
    largest = running_max(extended, (last - first) // 2)
    return largest[..., abs(centre) + centre :][..., : values.shape[-1]]


def _channel_onsets(counts: np.ndarray, is_spoilt: np.ndarray) -> Iterator[np.ndarray]:
    """For each way of timing discontinuities, a mask (rows, samples) of their first samples."""
    curvature = second_difference(counts)
    roughness = np.abs(second_difference(curvature)).astype(np.float32)
    rough_after = _window_max(roughness, 0, AFTER)
    rough_before = _window_max(roughness, -BEFORE, -_RINGS_AHEAD)
    is_rising = rough_after > _LEAST_RISE * rough_before
    curvature_after = _window_max(np.abs(curvature).astype(np.float32), 0, AFTER)
    is_rising &= rough_after > LEAST_SHARPNESS * curvature_after
    is_rising[:, :BEFORE] = False
    is_rising[:, -AFTER:] = False
    if is_spoilt.any():
        is_rising &= _window_max(is_spoilt.astype(np.float32), -BEFORE, -_RINGS_AHEAD) == 0

    is_rising &= roughness > _LEAST_RISE / 2 * rough_before
    for share in _ONSET_SHARES:
        is_onset = is_rising & (roughness >= share * rough_after)
        follows_another = _window_max(is_onset.astype(np.float32), -AFTER - 1, -1) > 0
        yield is_onset & ~follows_another


def _simultaneous_rows(
    is_onset: np.ndarray, tolerance: int, share: float, fewest: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Each index at which most of the channels with an onset nearby have it, and those rows.

    Args:
        is_onset: a mask (rows, samples).
        tolerance: the samples to either side, within which onsets are simultaneous.
        share: of those channels, that must have it then.
        fewest: channels, in any case.
    """
    rows, indices = np.nonzero(is_onset)
    is_free = np.ones(len(rows), bool)  # of no earlier discontinuity
    votes = np.convolve(is_onset.sum(axis=0), np.ones(2 * tolerance + 1), "same")
    is_candidate = (votes >= fewest) & (votes == running_max(votes, AFTER))
    for index in np.flatnonzero(is_candidate).tolist():
        apart = np.abs(indices - index)
        is_voting = is_free & (apart <= tolerance)
        nearby_rows = np.unique(rows[is_free & (apart <= _NEARBY)])
        if is_voting.sum() >= max(fewest, share * len(nearby_rows)):
            is_free &= ~is_voting
            yield round(indices[is_voting].mean()), rows[is_voting]


def _spans_array(is_reached: np.ndarray) -> bool:
    return bool(is_reached.sum() >= max(_FEWEST_ACROSS_ARRAY, len(is_reached) / 2))


def first_cycles(counts: np.ndarray, index: int) -> np.ndarray:
    """The samples around a discontinuity."""
    return counts[:, index - AFTER // 2 : index + AFTER]


def _is_coherent(counts: np.ndarray, index: int, is_reached: np.ndarray) -> bool:
    """Whether the channels of some receivers start alike, as they do from one voltage."""
    if common_share(first_cycles(counts, index)) > _ONE_WAVEFORM_SHARE:
        return True
    if not _spans_array(is_reached):
        return False
    jump = np.diff(counts[:, index - _JUMP_SAMPLES - 2 : index + _JUMP_SAMPLES + 2], 4)
    has_two_waveforms = common_share(first_cycles(counts, index), waveforms=2) > _TWO_WAVEFORMS_SHARE
    return has_two_waveforms or (is_reached.sum() >= _FEWEST_FOR_JUMP and common_share(jump) > _ONE_JUMP_SHARE)


def _is_spike(counts: np.ndarray, index: int) -> bool:
    """Whether a signal is over within its first cycles."""
    later = counts[:, index + AFTER : index + AFTER + BEFORE]
    return later.shape[-1] == BEFORE and level(later) < _BRIEF_SHARE * level(first_cycles(counts, index))


def common_discontinuities(
    counts: np.ndarray, is_spoilt: np.ndarray, table: ChannelTable, nyquist: float
) -> list[Discontinuity]:
    """Those that many receivers have at one instant, and that are alike, unfiltered or brief, in their order.

    One may be listed at two nearby indices.

    Args:
        counts: shape (rows, samples), with no NaN.
        is_spoilt: which are missing or clipped. Where such a run ends, the counts change with no transient.
        table: gives each row's receiver.
        nyquist: the digitizer's Nyquist frequency, in cycles per sample of the counts.
    """
    working = np.count_nonzero(table.receiver_maximum(np.any(~is_spoilt, axis=1)))
    fewest = max(FEWEST_RECEIVERS, _LEAST_RECEIVER_SHARE * working)
    found: dict[int, Discontinuity] = {}
    for is_onset in _channel_onsets(counts, is_spoilt):
        for tolerance, share in (_ERRORS_SIMULTANEOUS, _ERRORS_SHARE), (_SIMULTANEOUS, _SIMULTANEOUS_SHARE):
            for index, rows in _simultaneous_rows(is_onset, tolerance, share, fewest):
                is_reached = np.bincount(table.receiver[rows], minlength=len(table.receiver_names)) > 0
                if is_reached.sum() < fewest:
                    continue
                its_counts = counts[table.to_rows(is_reached)]
                if tolerance == _SIMULTANEOUS:
                    has_errors = False
                    is_found = _is_coherent(its_counts, index, is_reached)
                else:
                    is_wide = _spans_array(is_reached)
                    has_errors = is_wide and is_unfiltered(counts[rows, index : index + BEFORE], nyquist)
                    is_found = has_errors or (is_wide and _is_spike(its_counts, index))
                if is_found:
                    after = level(counts[rows, index - _SIMULTANEOUS : index + AFTER])
                    before = level(counts[rows, index - BEFORE : index - _RINGS_AHEAD])
                    found.setdefault(index, Discontinuity(index, is_reached, after / (before + TINY), has_errors))
    return [found[index] for index in sorted(found)]


def _agreement(vectors: np.ndarray) -> float:
    """One if some vectors (count, dimensions) all point the same way, and near zero if they point anywhere."""
    return float(np.linalg.norm(vectors.sum(axis=0)) / (np.linalg.norm(vectors, axis=1).sum() + TINY_POWER))


class PlaneWaveTest:
    """Tells whether a signal with no moveout can be a wave in the ground.

    Args:
        site: gives the receivers and the rock.
        table: gives each row's receiver and component.
        rate_hz: of the samples.
    """

    def __init__(self, site: Site, table: ChannelTable, rate_hz: float) -> None:
        receivers = site.receivers
        self._table = table
        self._position_m = receivers.position_m
        self._is_oriented = np.isfinite(receivers.azimuth_deg)
        self._axes = receivers.axes(np.nan_to_num(receivers.azimuth_deg), site.settings.sensor)
        self._axes[~self._is_oriented] = np.eye(3)
        self._unresolved_m = _SIMULTANEOUS / rate_hz * site.model.speed_m_s[P].max()  # of a difference in path

    def could_be_wave(self, counts: np.ndarray, is_reached: np.ndarray, is_sharp: bool) -> bool:
        """Whether its pattern over the channels is that of a plane wave.

        Args:
            counts: its first cycles (rows, samples).
            is_reached: the receivers that have it.
            is_sharp: whether it starts with a discontinuity.
        """
        if is_sharp and self._needs_distant_source(is_reached):
            return False
        patterns, _, _ = np.linalg.svd(centred(counts), full_matrices=False)
        in_tool_axes = self._table.to_three_components(patterns[:, 0])[is_reached]
        if _is_common_mode(in_tool_axes):
            return False

        motion = np.einsum("rij,rj->ri", self._axes[is_reached], in_tool_axes)
        least_power = _LEAST_POWER_SHARE * np.square(motion).sum()
        vertical = motion[:, VERTICAL:]
        horizontal = motion[self._is_oriented[is_reached], :VERTICAL]
        telling = [part for part in (vertical, horizontal) if np.square(part).sum() > least_power]
        return all(_agreement(part) >= _LEAST_AGREEMENT for part in telling)

    def _needs_distant_source(self, is_reached: np.ndarray) -> bool:
        """Whether any local source would show a moveout. A wavefront of radius r sags by a^2 / 2r at an offset a."""
        if not _spans_array(is_reached):
            return False
        position_m = self._position_m[is_reached]
        offset_m = np.linalg.norm(position_m - position_m.mean(axis=0), axis=1)
        least_radius_m = np.ptp(offset_m**2) / (2 * self._unresolved_m)
        return bool(least_radius_m > _NEAREST_DISTANT_M)


def _is_common_mode(in_tool_axes: np.ndarray) -> bool:
    """Whether all three components (receivers, 3) go the same way on every tool, however the tools are turned."""
    power_shares = np.square(in_tool_axes).sum(axis=0) / (np.square(in_tool_axes).sum() + TINY_POWER)
    has_all_components = power_shares.min() > _LEAST_POWER_SHARE / 2
    return bool(has_all_components and _agreement(in_tool_axes.reshape(-1, 1)) > _LEAST_COMMON_SHARE)
