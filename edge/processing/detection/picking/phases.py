"""Whether picks are of the phases they were taken for. A single wave may be the other, and one of a pair false."""

from collections.abc import Callable

import numpy as np

from edge.processing.detection.picking.criteria import is_confident
from edge.processing.detection.picking.peaks import Peaks
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.picking.settings import PICKING
from edge.processing.location.observations import (
    Observations,
    OriginFit,
    QuickLocator,
)
from edge.processing.waveforms.traces import Traces
from edge.site.channel_table import VERTICAL
from edge.site.velocity import P, S

_STEEP_COSINE = 0.8  # of a ray's angle from the vertical, from which a vertical geophone records P and hardly S


def relabelled_by_ensemble(picked: PickSet) -> np.ndarray | None:
    """A single-phase event's arrivals (2, receivers), if the ensemble takes its wave for the other phase; or None."""
    phase = picked.main_phase
    is_picked = picked.used[phase]
    as_picked = picked.statistics.picked_phase[phase, is_picked].mean()
    as_other = picked.statistics.other_phase[phase, is_picked].mean()
    if as_other <= as_picked:
        return None

    wave = picked.arrivals[phase]
    s_minus_p = np.median(picked.arrivals[S] - picked.arrivals[P])
    if phase == P:
        return np.stack([wave - s_minus_p, wave])
    return np.stack([wave, wave + s_minus_p])


def records_mostly_p(picked: PickSet, fit: OriginFit, traces: Traces) -> bool:
    """Whether most picks are on verticals under steep rays from an origin. They record its P wave, and hardly its S."""
    is_vertical_only = ~traces.noise[:, :VERTICAL].any(axis=1)
    is_steep = np.abs(fit.arriving[P, :, VERTICAL]) > _STEEP_COSINE
    return bool((is_vertical_only & is_steep)[picked.used[picked.main_phase]].mean() > 1 / 2)


def relabelled_by_moveout(picked: PickSet, locator: QuickLocator, traces: Traces) -> OriginFit | None:
    """A single-phase event's origin, if its moveout or its receivers say that it is the other phase; or None."""
    phase = picked.main_phase
    is_at_edge = picked.fit is not None and picked.fit.is_edge
    if phase == S and not is_at_edge:
        return None

    observations = picked.observations.of_phase(phase)
    fits = {
        phase: locator.quick_fit_in_region(observations),
        1 - phase: locator.quick_fit_in_region(observations.exchanged()),
    }
    preference = PICKING.s_preference * picked.used[phase].sum()
    fits_as_s = fits[S].misfit < fits[P].misfit + preference
    better = S if fits_as_s and not records_mostly_p(picked, fits[P], traces) else P
    return None if better == phase else fits[better]


def fit_origin(
    locator: QuickLocator, observations: Observations, peaks: Peaks, pick_near: Callable[[OriginFit], Peaks]
) -> tuple[OriginFit, Peaks]:
    """A preliminary origin, from both phases or from the main one alone, and the peaks near its arrivals.

    A converted wave, or the same wave again, that is taken for the other phase pulls the origin away from both.

    Args:
        locator: fits the origin.
        observations: the confident picks.
        peaks: those that gave them.
        pick_near: finds the peaks near an origin's predicted arrivals.
    """
    joint_fit = locator.quick_fit(observations)
    joint_peaks = pick_near(joint_fit)
    joint_picks = is_confident(joint_peaks).sum(axis=1)

    is_picked = observations.is_picked
    main = int((peaks.probability * is_picked).sum(axis=1).argmax())
    other_probabilities = peaks.probability[1 - main, is_picked[1 - main]]
    has_lost_picks = joint_picks[main] < PICKING.min_kept_fraction * is_picked[main].sum()
    is_suspect = joint_fit.is_edge or has_lost_picks
    if not is_suspect or not other_probabilities.size:
        return joint_fit, joint_peaks

    single_fit = locator.quick_fit(observations.of_phase(main))
    single_peaks = pick_near(single_fit)
    single_picks = is_confident(single_peaks).sum(axis=1)
    has_more_picks = single_picks.sum() > joint_picks.sum()

    is_other_reliable = other_probabilities.mean() >= PICKING.reliable_mean_probability
    picks_to_gain = 1 if is_other_reliable else 0
    keeps_main_phase = single_picks[main] >= joint_picks[main] + picks_to_gain
    moves_inside = joint_fit.is_edge and not single_fit.is_edge
    if has_more_picks or (moves_inside and keeps_main_phase):
        return single_fit, single_peaks
    return joint_fit, joint_peaks
