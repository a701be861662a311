"""Whether an event that is found again is one that is stored already."""

import math

from edge.catalogue.rows import Row
from firmware_bridge.frames import NS, from_iso

_SAME_MW, _SAME_PGV = 0.05, 0.1  # in magnitude units, and as a share: what a new start of the filters can change


def same_event(new: Row, old: Row, within_s: float) -> bool:
    """Whether half of the picks are the other's: the same data, met again after a restart, a silence or an update."""
    times = {(pick["station"], pick["phase"]): from_iso(pick["time"]) for pick in old["picks"]}
    shared = sum(
        any(abs(from_iso(pick["time"]) - times.get((pick["station"], phase), 0)) <= within_s * NS for phase in "PS")
        for pick in new["picks"]
    )
    return bool(new["event_id"] == old["event_id"] or 2 * shared >= min(len(new["picks"]), len(times)) > 0)


def same_size(new: Row, old: Row) -> bool:
    """Whether the traffic light would make the same of both."""
    if None in (new["mw"], old["mw"], new["pgv_m_s"], old["pgv_m_s"]):
        return (new["mw"] is None) == (old["mw"] is None)
    same_kind = ("lower_bound" in new["flags"]) == ("lower_bound" in old["flags"])
    same_mw = abs(new["mw"] - old["mw"]) <= _SAME_MW
    return same_kind and same_mw and math.isclose(new["pgv_m_s"], old["pgv_m_s"], rel_tol=_SAME_PGV)
