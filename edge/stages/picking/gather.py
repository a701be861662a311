"""An event's waveforms and the ensemble's opinion of them, for people to look at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.inference.pickers import Pickers
from edge.rows import Row
from edge.site.velocity import PHASES
from edge.stages.conditioning.traces import Traces, cut
from edge.stages.picking.ensemble import Ensemble
from firmware_bridge.frames import from_iso

_BEFORE, _AFTER = 90, 130  # network samples around the arrivals
_PASSES = 16


@dataclass(frozen=True)
class Gather:
    """Sampled at the networks' rate."""

    start_ns: int
    rate_hz: float
    traces: np.ndarray  # (receivers, 3, samples), each receiver scaled to one
    starts: np.ndarray  # (2, receivers): the sample at which `mean` and `deviation` begin
    mean: np.ndarray  # (members, 2, receivers, samples)
    deviation: np.ndarray


def pick_positions(picks: Sequence[Row], names: Sequence[str], traces: Traces) -> np.ndarray:
    """Picks as positions (2, receivers) in the history; NaN where there is none."""
    at = np.full((2, len(names)), np.nan)
    for pick in picks:
        if pick["station"] in names:
            at[PHASES.index(pick["phase"]), names.index(pick["station"])] = traces.position(from_iso(pick["time"]))
    return at


def filled(at: np.ndarray) -> np.ndarray:
    """Arrivals (2, receivers) with the missing ones guessed from their neighbours. There must be at least one."""
    order, known = np.arange(at.shape[1]), np.isfinite(at)
    rows = {
        phase: np.interp(order, order[known[phase]], at[phase, known[phase]]) for phase in (0, 1) if known[phase].any()
    }
    return np.stack([rows[0] if 0 in rows else rows[1] - 110, rows[1] if 1 in rows else rows[0] + 110])


def make_gather(row: Row, names: Sequence[str], traces: Traces, pickers: Pickers) -> Gather:
    """`traces` must hold the event, and the event a pick on one of `names`."""
    arrivals = filled(pick_positions(row["picks"], names, traces))
    ensemble = Ensemble(pickers, traces, arrivals)
    ensemble.run(_PASSES)
    first = int(arrivals.min()) - _BEFORE
    shown = cut(traces.filtered, np.full(len(names), first), int(arrivals.max()) + _AFTER - first)
    shown /= np.abs(shown).max(axis=(1, 2), keepdims=True) + 1e-30
    return Gather(traces.time_ns(first), traces.rate_hz, shown, ensemble.starts - first, *ensemble.bands())
