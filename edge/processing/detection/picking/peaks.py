"""The networks' picks: peaks of their combined probability near the predicted arrivals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.numerics import running_max
from edge.processing.detection.picking.ensemble import Ensemble
from edge.processing.detection.picking.settings import PICKING
from edge.processing.waveforms.traces import cut
from edge.site.velocity import P, S

_SCAN_WEIGHT = 0.25  # of SeisFormer in the combined probability; the rest is the ensemble's
_OTHER_PHASE_WEIGHT = 0.7  # the moveout has identified the phase, so an onset of either phase counts
_RESIDUAL_COST = 0.25  # a peak's height is divided by one plus this times its squared residual, in tolerances
_PEAK_OFFSETS = np.arange(-9, 10)  # network samples about a peak's maximum, that give its shape
_CENTROID_LEVEL = 0.6  # of a peak's height: the part above it gives the centroid
_EPSILON = 1e-9  # avoids a division by zero where the probability is flat

_MAX_DELAY = 60  # network samples by which a receiver's P and S may both be early or late
_MIN_PAIR_PROBABILITY = 0.4  # the geometric mean of those of a delayed P and S
_MIN_PAIR_RATIO = 2.0  # of that, over the same with no delay
_MAX_DELAYED_FRACTION = 0.25  # of the receivers; if more are far off, they show another event


@dataclass(frozen=True)
class Peaks:
    """The best peak for each phase and receiver. All are of shape (2, receivers)."""

    at: np.ndarray  # position in the history
    probability: np.ndarray
    width: np.ndarray  # network samples


def combined_probability(ensemble: Ensemble, scanned: np.ndarray) -> np.ndarray:
    """The probability (2, receivers, samples) of an onset in the ensemble's gathers, from both kinds of network.

    Args:
        ensemble: the MD-Nets, after their passes.
        scanned: SeisFormer's probability (receivers, 2, samples) in the history.
    """
    combined = ensemble.mean() + _OTHER_PHASE_WEIGHT * ensemble.mean_of_other_phase()
    combined = np.minimum(combined, 1)
    for phase, starts in enumerate(ensemble.starts):
        scan = cut(scanned, starts, combined.shape[-1])
        either_phase = scan[:, phase] + _OTHER_PHASE_WEIGHT * scan[:, 1 - phase]
        # One receiver alone gives lower probabilities than the ensemble does, which the root makes up for.
        from_scan = np.sqrt(either_phase)
        combined[phase] += _SCAN_WEIGHT * (from_scan - combined[phase])
    return np.minimum(combined, 1)


def _local_maxima(probability: np.ndarray) -> np.ndarray:
    """A mask of the local maxima along the last axis."""
    middle = probability[..., 1:-1]
    has_risen = middle >= probability[..., :-2]
    will_fall = middle > probability[..., 2:]
    is_maximum = np.zeros(probability.shape, bool)
    is_maximum[..., 1:-1] = has_risen & will_fall
    return is_maximum


def find_peaks(
    probability: np.ndarray,
    starts: np.ndarray,
    pickable: Sequence[np.ndarray],
    predicted: np.ndarray,
    tolerance: np.ndarray,
) -> Peaks:
    """The best peak near each predicted arrival. Of two equal peaks, the nearer is taken.

    Args:
        probability: the combined probability (2, receivers, samples).
        starts: where its windows (2, receivers) begin in the history.
        pickable: a mask (receivers, samples) of the history for each phase. A peak's maximum must lie on it, so the
            flank of another event's peak is not picked.
        predicted: the arrivals (2, receivers), as positions in the history.
        tolerance: network samples (2,) by which a true P or S may miss them.
    """
    length = probability.shape[-1]
    time = np.arange(length) + starts[..., None]
    residual = (time - predicted[..., None]) / tolerance[:, None, None]
    midway = predicted.mean(axis=0)[:, None]

    is_allowed = _local_maxima(probability)
    is_allowed &= np.abs(residual) < PICKING.search_tolerances
    is_allowed[P] &= time[P] < midway
    is_allowed[S] &= time[S] > midway
    for phase in (P, S):
        is_allowed[phase] &= cut(pickable[phase], starts[phase], length)

    heights = probability * is_allowed
    penalised = heights / (1 + _RESIDUAL_COST * residual**2)
    best = penalised.argmax(axis=-1)[..., None]
    height = np.take_along_axis(heights, best, axis=-1)

    around_best = np.clip(best + _PEAK_OFFSETS, 0, length - 1)
    shape = np.take_along_axis(probability, around_best, axis=-1)
    upper_part = np.maximum(shape - _CENTROID_LEVEL * height, 0) + _EPSILON
    centroid = (upper_part * _PEAK_OFFSETS).sum(axis=-1) / upper_part.sum(axis=-1)
    width = shape.sum(axis=-1) / (shape.max(axis=-1) + _EPSILON)
    return Peaks(starts + best[..., 0] + centroid, height[..., 0], width)


def receiver_delays(
    scanned: np.ndarray, pickable: np.ndarray, predicted: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Network samples (receivers,) by which both P and S come late, where they clearly do; zero elsewhere.

    A clock error or deep soil delays P and S alike on one receiver. Only SeisFormer can show that, since the MD-Nets
    follow a receiver's neighbours.

    Args:
        scanned: SeisFormer's probability (receivers, 2, samples) in the history.
        pickable: a mask (receivers, samples) of where picks may fall.
        predicted: the arrivals (2, receivers), as positions in the history.
        tolerance: network samples (2,) by which a true P or S may miss them.
    """
    delays = np.arange(-_MAX_DELAY, _MAX_DELAY + 1)
    starts = np.rint(predicted).astype(int) - _MAX_DELAY

    def at_each_delay(phase: int) -> np.ndarray:
        probability = cut(scanned[:, phase], starts[phase], len(delays))
        return probability * cut(pickable, starts[phase], len(delays))

    widened_s = running_max(at_each_delay(S), round(tolerance[S]))
    pair_probability = np.sqrt(at_each_delay(P) * widened_s)  # (receivers, delays)
    best = pair_probability.max(axis=1)
    best_delay = delays[pair_probability.argmax(axis=1)]
    is_on_time = np.abs(delays) <= tolerance[P]
    best_on_time = pair_probability[:, is_on_time].max(axis=1)

    is_delayed = (best > _MIN_PAIR_PROBABILITY) & (best > best_on_time)
    is_far_off = np.abs(best_delay) > 2 * tolerance[P]
    if (is_delayed & is_far_off).mean() > _MAX_DELAYED_FRACTION:
        return np.zeros(len(best))
    # Near a node of P, a scattered P and S may be the only pair. The S wave that is on time gives that away.
    delayed_s = widened_s[np.arange(len(best)), best_delay + _MAX_DELAY]
    has_s_on_time = is_far_off & (best_delay > 0) & (_MIN_PAIR_RATIO * widened_s[:, _MAX_DELAY] > delayed_s)
    is_clearly_delayed = is_delayed & (best > _MIN_PAIR_RATIO * best_on_time) & ~has_s_on_time
    return np.where(is_clearly_delayed, best_delay, 0)
