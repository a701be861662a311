"""Which peaks count as picks, and whether there are enough picks for an event."""

import numpy as np

from edge.processing.detection.picking.peaks import Peaks
from edge.processing.detection.picking.settings import PICKING
from edge.processing.location.observations import fewest_of_one_phase
from edge.processing.waveforms.traces import Traces, values_at


def working_receivers(traces: Traces, pickable: np.ndarray, predicted: np.ndarray) -> int:
    """How many receivers could have picked an event. The few at the edge of a gap do not stand for the whole array.

    Args:
        traces: the history.
        pickable: a mask (receivers, samples) of where picks may fall.
        predicted: the arrivals (2, receivers), as positions in the history.
    """
    has_data = values_at(pickable, predicted).any(axis=0)
    fewest = min(PICKING.min_supporting_picks, len(pickable))
    half_of_array = int(traces.alive.sum()) // 2
    return max(int(has_data.sum()), fewest, half_of_array)


def has_enough_picks(is_picked: np.ndarray, receivers: int) -> bool:
    """Whether the picks could be an event: many of one phase, or fewer of both.

    Args:
        is_picked: of shape (2, receivers).
        receivers: how many are working.
    """
    picks_of_phase = is_picked.sum(axis=1)
    if picks_of_phase.max() >= fewest_of_one_phase(receivers):
        return True

    pairs = int(is_picked.all(axis=0).sum())
    min_pairs = min(PICKING.min_receivers_with_both_phases, receivers)
    may_be_missing = 1 if receivers > 2 else 0
    min_picks = PICKING.min_picks + receivers // PICKING.receivers_per_extra_pick
    min_picks = min(min_picks, 2 * receivers - may_be_missing)
    return bool(pairs >= min_pairs and picks_of_phase.sum() >= min_picks)


def is_confident(peaks: Peaks) -> np.ndarray:
    """A mask (2, receivers) of the peaks that are picks by themselves."""
    return peaks.probability > PICKING.confident_probability


def is_supported(peaks: Peaks, receivers: int) -> np.ndarray:
    """A mask (2, receivers) of the confident peaks, and of the weaker ones of a phase that has some confident ones.

    Args:
        peaks: near the predicted arrivals.
        receivers: how many are working.
    """
    confident_picks = is_confident(peaks).sum(axis=1, keepdims=True)
    has_support = confident_picks >= min(PICKING.min_supporting_picks, receivers)
    has_support |= receivers < PICKING.min_supporting_picks  # on so small an array, one phase supports the other
    threshold = np.where(has_support, PICKING.supported_probability, PICKING.confident_probability)
    return peaks.probability > threshold
