"""An event's waveforms and the ensemble's phase probabilities, for display."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import Event, Pick
from edge.inference.pickers import Pickers
from edge.numerics import TINY
from edge.processing.detection.picking.ensemble import Ensemble
from edge.processing.waveforms.traces import Traces, cut
from edge.site.stacking import MOST_PICKED_WHOLE, SUBARRAY_RECEIVERS
from edge.site.velocity import PHASES, P, S

_BEFORE = 90  # network samples shown before the first arrival
_AFTER = 130  # network samples shown after the last
_PASSES = 16  # Monte Carlo passes of each member, for a smooth standard deviation
_DEFAULT_S_MINUS_P = 110  # network samples, where a whole phase is missing


@dataclass(frozen=True)
class Gather:
    """One event's filtered traces and phase probabilities, sampled at the networks' rate."""

    start_ns: int
    rate_hz: float
    traces: np.ndarray  # (receivers, 3, samples), each receiver scaled to a peak of one
    starts: np.ndarray  # (2, receivers): the sample at which `mean` and `deviation` begin
    mean: np.ndarray  # (members, 2, receivers, samples): each member's probability of P and S
    deviation: np.ndarray  # its standard deviation over the passes


def pick_positions(picks: Sequence[Pick], names: Sequence[str], traces: Traces) -> np.ndarray:
    """Picks as positions (2, receivers) in the history; NaN where there is none.

    Args:
        picks: those on other stations are left out.
        names: of the receivers, in the traces' order.
        traces: the history.
    """
    positions = np.full((2, len(names)), np.nan)
    for pick in picks:
        if pick.station in names:
            phase = PHASES.index(pick.phase)
            receiver = names.index(pick.station)
            positions[phase, receiver] = traces.position(pick.time_ns)
    return positions


def interpolate_missing(positions: np.ndarray) -> np.ndarray:
    """Arrivals (2, receivers), with each NaN interpolated from the neighbouring receivers. One must be finite."""
    receivers = np.arange(positions.shape[1])
    is_picked = np.isfinite(positions)
    has_phase = is_picked.any(axis=1)
    arrivals = np.empty(positions.shape)
    for phase in np.flatnonzero(has_phase):
        picked = receivers[is_picked[phase]]
        arrivals[phase] = np.interp(receivers, picked, positions[phase, picked])
    if not has_phase[P]:
        arrivals[P] = arrivals[S] - _DEFAULT_S_MINUS_P
    if not has_phase[S]:
        arrivals[S] = arrivals[P] + _DEFAULT_S_MINUS_P
    return arrivals


def shown_receivers(event: Event, names: Sequence[str]) -> np.ndarray:
    """The indices of the receivers in a gather: all, or of a large array a few that have picks, evenly chosen."""
    if len(names) <= MOST_PICKED_WHOLE:
        return np.arange(len(names))
    stations = {pick.station for pick in event.picks}
    picked = np.flatnonzero([name in stations for name in names])
    return picked[np.linspace(0, len(picked) - 1, min(len(picked), SUBARRAY_RECEIVERS)).round().astype(int)]


def make_gather(
    event: Event, names: Sequence[str], traces: Traces, pickers: Pickers, computed_ns: np.ndarray | None = None
) -> Gather:
    """Cut an event's gather, and run the ensemble on it.

    Args:
        event: it must have a pick on one of the receivers, unless `computed_ns` is given.
        names: of the receivers, in the traces' order.
        traces: a history that holds the event.
        pickers: the networks.
        computed_ns: the times (2, receivers) of P and S, along which it is cut in place of the picks.
    """
    if computed_ns is None:
        arrivals = interpolate_missing(pick_positions(event.picks, names, traces))
    else:
        arrivals = np.array([[traces.position(time_ns) for time_ns in times_ns] for times_ns in computed_ns.tolist()])
    ensemble = Ensemble(pickers, traces, arrivals)
    ensemble.run(_PASSES)
    mean, deviation = ensemble.member_statistics()

    first = int(arrivals.min()) - _BEFORE
    end = int(arrivals.max()) + _AFTER
    shown = cut(traces.filtered, np.full(len(names), first), end - first)
    shown /= np.abs(shown).max(axis=(1, 2), keepdims=True) + TINY
    return Gather(traces.time_ns(first), traces.rate_hz, shown, ensemble.starts - first, mean, deviation)
