"""Where an electrical transient starts: at a discontinuity that many receivers share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from edge.numerics import TINY, padded, running_max
from edge.processing.waveforms.electrical.shapes import (
    LEAST_SHARPNESS,
    common_share,
    is_unfiltered,
    level,
    second_difference,
    sharpness,
)
from edge.site.channel_table import ChannelTable

BEFORE = 24  # samples ahead of a discontinuity, that are read to judge it
AFTER = 12  # samples after it, likewise
_RINGS_AHEAD = 10  # samples for which a linear-phase filter rings strongly ahead of one
_LEAST_RISE = 3.0  # of the fourth difference, over its largest just before
_ONSET_SHARES = (0.5, 0.15)  # of its peak, at which it is timed. Ringing spoils the second, and a later peak the first.
SIMULTANEOUS = 2  # samples to either side. Channels are digitized up to a sample apart, and ring differently.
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
_QUIET_SHARE = 0.01  # of a signal's level, under which it has not reached the other receivers
_JUMP_SAMPLES = 4  # to either side of a discontinuity, that hold it
PULSE_WAVEFORMS = 2  # that pulses may need, since a spark and a step reach the cables in different ways
LEAST_PULSE_CURVATURE = 0.06  # of their level, in the second difference; half of that of a filtered step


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


def spans_array(is_reached: np.ndarray) -> bool:
    """Whether so many receivers stand for the whole array."""
    return bool(is_reached.sum() >= max(_FEWEST_ACROSS_ARRAY, len(is_reached) / 2))


def first_cycles(counts: np.ndarray, index: int) -> np.ndarray:
    """The samples around a discontinuity."""
    return counts[:, index - AFTER // 2 : index + AFTER]


def _is_coherent(counts: np.ndarray, index: int, is_reached: np.ndarray) -> bool:
    """Whether the channels of some receivers start alike, as they do from one voltage."""
    if common_share(first_cycles(counts, index)) > _ONE_WAVEFORM_SHARE:
        return True
    if not spans_array(is_reached):
        return False
    jump = np.diff(counts[:, index - _JUMP_SAMPLES - 2 : index + _JUMP_SAMPLES + 2], 4)
    has_two_waveforms = common_share(first_cycles(counts, index), waveforms=2) > _TWO_WAVEFORMS_SHARE
    return has_two_waveforms or (is_reached.sum() >= _FEWEST_FOR_JUMP and common_share(jump) > _ONE_JUMP_SHARE)


def _is_isolated(counts: np.ndarray, index: int, rows: np.ndarray) -> bool:
    """Whether all but a mask of rows stay quiet. A near event reaches further receivers a moment later."""
    level_of_others = level(counts[~rows, index : index + AFTER + BEFORE])
    return level_of_others < _QUIET_SHARE * level(first_cycles(counts[rows], index))


def _is_coherent_but_for_clipping(
    counts: np.ndarray, is_clipped: np.ndarray, index: int, is_reached: np.ndarray
) -> bool:
    """Whether no unclipped channel starts otherwise than the rest. Clipping gives each a waveform of its own."""
    is_linear = ~first_cycles(is_clipped, index).any(axis=1)
    return not is_linear.any() or _is_coherent(counts[is_linear], index, is_reached)


class SharedPulses:
    """The pulses of a window (channels, samples) of the channels that a transient has reached."""

    def __init__(self, counts: np.ndarray) -> None:
        self._curvature = second_difference(counts)
        self._waveforms: dict[int, np.ndarray] = {}  # the strongest around an index

    def are_in(self, counts: np.ndarray) -> bool:
        """Whether the sharpest pulse in the same window of other channels makes their level, and is one of these."""
        curvature = second_difference(counts)
        index = int(np.square(curvature).sum(axis=0).argmax())
        around = slice(max(index - _JUMP_SAMPLES, 0), index + _JUMP_SAMPLES + 1)
        pulse = curvature[:, around]
        if sharpness(pulse) <= LEAST_SHARPNESS or level(pulse) <= LEAST_PULSE_CURVATURE * level(counts):
            return False
        if index not in self._waveforms:
            _, _, waveforms = np.linalg.svd(self._curvature[:, around], full_matrices=False)
            self._waveforms[index] = waveforms[:PULSE_WAVEFORMS]
        shared_power = np.square(pulse @ self._waveforms[index].T).sum()
        return bool(shared_power > _ONE_WAVEFORM_SHARE * np.square(pulse).sum())


def _is_spike(counts: np.ndarray, index: int) -> bool:
    """Whether a signal is over within its first cycles."""
    later = counts[:, index + AFTER : index + AFTER + BEFORE]
    return later.shape[-1] == BEFORE and level(later) < _BRIEF_SHARE * level(first_cycles(counts, index))


def common_discontinuities(
    counts: np.ndarray,
    is_missing: np.ndarray,
    is_clipped: np.ndarray,
    table: ChannelTable,
    nyquist: float,
    needs_distant_source: Callable[[np.ndarray], bool],
) -> list[Discontinuity]:
    """Those that many receivers have at one instant, and that are alike, unfiltered or brief, in their order.

    One may be listed at two nearby indices.

    Args:
        counts: shape (rows, samples), with no NaN.
        is_missing: which lie in a gap.
        is_clipped: which are at the digitizer's limit.
        table: gives each row's receiver.
        nyquist: the digitizer's Nyquist frequency, in cycles per sample of the counts.
        needs_distant_source: says of a mask of receivers that no local wave reaches them at once. They need not be
            alike then.
    """
    is_spoilt = is_missing | is_clipped  # where such a run ends, the counts change with no transient
    working = np.count_nonzero(table.receiver_maximum(np.any(~is_spoilt, axis=1)))
    fewest = max(FEWEST_RECEIVERS, _LEAST_RECEIVER_SHARE * working)
    found: dict[int, Discontinuity] = {}
    for is_onset in _channel_onsets(counts, is_spoilt):
        for tolerance, share in (_ERRORS_SIMULTANEOUS, _ERRORS_SHARE), (SIMULTANEOUS, _SIMULTANEOUS_SHARE):
            for index, rows in _simultaneous_rows(is_onset, tolerance, share, fewest):
                is_reached = np.bincount(table.receiver[rows], minlength=len(table.receiver_names)) > 0
                if is_reached.sum() < fewest:
                    continue
                its_rows = table.to_rows(is_reached)
                its_counts = counts[its_rows]
                if tolerance == SIMULTANEOUS:
                    has_errors = False
                    is_found = _is_coherent(its_counts, index, is_reached)
                    if not is_found and spans_array(is_reached) and _is_isolated(counts, index, its_rows):
                        is_found = needs_distant_source(is_reached)
                        is_found |= _is_coherent_but_for_clipping(its_counts, is_clipped[its_rows], index, is_reached)
                else:
                    is_wide = spans_array(is_reached)
                    has_errors = is_wide and is_unfiltered(counts[rows, index : index + BEFORE], nyquist)
                    is_found = has_errors or (is_wide and _is_spike(its_counts, index))
                if is_found:
                    after = level(counts[rows, index - SIMULTANEOUS : index + AFTER])
                    before = level(counts[rows, index - BEFORE : index - _RINGS_AHEAD])
                    found.setdefault(index, Discontinuity(index, is_reached, after / (before + TINY), has_errors))
    return [found[index] for index in sorted(found)]
