"""An event's waveforms and the ensemble's opinion of them, for people to look at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import Event, Pick
from edge.inference.pickers import Pickers
from edge.numerics import TINY
from edge.processing.detection.picking.ensemble import Ensemble
from edge.processing.waveforms.traces import Traces, cut
from edge.site.velocity import PHASES, P, S

_BEFORE, _AFTER = 90, 130  # network samples around the arrivals
_PASSES = 16
_GUESSED_LAG = 110  # network samples of S minus P, where a whole phase is missing


@dataclass(frozen=True)
class Gather:
    """Sampled at the networks' rate."""

    start_ns: int
    rate_hz: float
    traces: np.ndarray  # (receivers, 3, samples), each receiver scaled to one
    starts: np.ndarray  # (2, receivers): the sample at which `mean` and `deviation` begin
    mean: np.ndarray  # (members, 2, receivers, samples)
    deviation: np.ndarray


def pick_positions(picks: Sequence[Pick], names: Sequence[str], traces: Traces) -> np.ndarray:
    """Picks as positions (2, receivers) in the history; NaN where there is none."""
    at = np.full((2, len(names)), np.nan)
    for pick in picks:
        if pick.station in names:
            at[PHASES.index(pick.phase), names.index(pick.station)] = traces.position(pick.time_ns)
    return at


def interpolate_missing(at: np.ndarray) -> np.ndarray:
    """Arrivals (2, receivers) with the missing ones guessed from their neighbours. There must be at least one."""
    order, known = np.arange(at.shape[1]), np.isfinite(at)
    arrivals = np.empty(at.shape)
    for phase in np.flatnonzero(known.any(axis=1)):
        arrivals[phase] = np.interp(order, order[known[phase]], at[phase, known[phase]])
    if not known[P].any():
        arrivals[P] = arrivals[S] - _GUESSED_LAG
    if not known[S].any():
        arrivals[S] = arrivals[P] + _GUESSED_LAG
    return arrivals


def make_gather(event: Event, names: Sequence[str], traces: Traces, pickers: Pickers) -> Gather:
    """`traces` must hold the event, and the event a pick on one of `names`."""
    arrivals = interpolate_missing(pick_positions(event.picks, names, traces))
    ensemble = Ensemble(pickers, traces, arrivals)
    ensemble.run(_PASSES)
    first = int(arrivals.min()) - _BEFORE
    shown = cut(traces.filtered, np.full(len(names), first), int(arrivals.max()) + _AFTER - first)
    shown /= np.abs(shown).max(axis=(1, 2), keepdims=True) + TINY
    return Gather(traces.time_ns(first), traces.rate_hz, shown, ensemble.starts - first, *ensemble.member_statistics())
