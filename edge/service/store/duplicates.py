"""Comparing the payload of an event that is found again, after a restart, a silence or an update, with a stored one."""

import math

from edge.catalogue.columns import POSITION_COLUMNS, SIGMA_COLUMNS
from edge.catalogue.records import BY_SEMBLANCE
from edge.catalogue.rows import Row, is_by_stack
from firmware_bridge.frames import NS, from_iso

# What a new start of the filters can change.
_SAME_MW = 0.05
_SAME_PGV_SHARE = 0.1

_MANY_MORE_PICKS = 1.5  # times as many
_SEMBLANCE_RESOLUTION = 0.25  # of the usual tolerance of a pick; that search tells much closer events apart
_P_SPEED_M_S = 5000.0  # of fast rock; it turns a tolerance of time into one of distance
_SAME_POSITION_SIGMAS = 2.0


def is_by_semblance(row: Row) -> bool:
    """Whether the semblance search found it. Such an event gives way to the same one as the networks pick it."""
    return BY_SEMBLANCE in row["flags"]


def _has_same_origin(new: Row, old: Row, within_s: float) -> bool:
    """Whether their times agree, and their positions lie within their errors and a P wave's path in `within_s`."""
    if abs(from_iso(new["time"]) - from_iso(old["time"])) > within_s * NS:
        return False
    distance_m = math.hypot(*(new[column] - old[column] for column in POSITION_COLUMNS))
    error_m = math.hypot(*(row[column] or 0 for row in (new, old) for column in SIGMA_COLUMNS))
    return distance_m <= _P_SPEED_M_S * within_s + _SAME_POSITION_SIGMAS * error_m


def is_same_event(new: Row, old: Row, within_s: float) -> bool:
    """Whether they have one id, or half the picks of the one that has fewer are shared.

    An event of the stack may have no picks, so it is also compared by its origin.

    Args:
        new: the event that was just found.
        old: a stored one.
        within_s: how near a pick must be to one of either phase at the same station.
    """
    if new["event_id"] == old["event_id"]:
        return True
    if (is_by_stack(new) or is_by_stack(old)) and _has_same_origin(new, old, within_s):
        return True
    if is_by_semblance(new) or is_by_semblance(old):
        within_s *= _SEMBLANCE_RESOLUTION
    old_ns = {(pick["station"], pick["phase"]): from_iso(pick["time"]) for pick in old["picks"]}
    shared = 0
    for pick in new["picks"]:
        time_ns = from_iso(pick["time"])
        nearest_ns = min(abs(time_ns - old_ns.get((pick["station"], phase), 0)) for phase in "PS")
        shared += nearest_ns <= within_s * NS
    fewer = min(len(new["picks"]), len(old_ns))
    return fewer > 0 and 2 * shared >= fewer


def has_better_picks(new: Row, old: Row) -> bool:
    """Whether the new version is worth a revision for its picks alone: they are the networks', or many more."""
    if is_by_semblance(old) and not is_by_semblance(new):
        return True
    if is_by_stack(old) and not is_by_stack(new):  # the stack has used every receiver, whatever its picks
        return False
    return len(new["picks"]) >= max(_MANY_MORE_PICKS * len(old["picks"]), 1)


def is_same_size(new: Row, old: Row) -> bool:
    """Whether the traffic light would treat both alike."""
    if None in (new["mw"], old["mw"], new["pgv_m_s"], old["pgv_m_s"]):
        return (new["mw"] is None) == (old["mw"] is None)
    has_same_bound = ("lower_bound" in new["flags"]) == ("lower_bound" in old["flags"])
    has_same_mw = abs(new["mw"] - old["mw"]) <= _SAME_MW
    has_same_pgv = math.isclose(new["pgv_m_s"], old["pgv_m_s"], rel_tol=_SAME_PGV_SHARE)
    return has_same_bound and has_same_mw and has_same_pgv
