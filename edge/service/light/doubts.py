"""Thresholds that an event or a motion may have reached, although no measurement shows that it did."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from edge.catalogue.records import EARTHQUAKE, ELECTRICAL
from edge.catalogue.rows import Row, is_by_stack
from edge.processing.magnitude.source import ML_MARGIN
from edge.site.settings import TrafficLight

_STRONG_SNR_DB = 20.0  # an event this far above the noise, with no magnitude, could be of any size
_ML_MARGIN = 1.0  # magnitude units below a threshold in ML, within which an Mw cannot stand in for the ML


class Doubt(NamedTuple):
    """A light that may be called for, and what may call for it."""

    light: str  # the most severe of those whose thresholds apply
    subject: str  # such as "a clipped event"


def _doubt(subject: str, rules: TrafficLight, of_magnitude: bool, of_velocity: bool) -> Doubt | None:
    """The most severe light that has a threshold of a quantity in doubt. None if no light has.

    Args:
        subject: the event or the motion, in words.
        rules: the thresholds.
        of_magnitude: whether its magnitudes have no upper bound.
        of_velocity: whether its ground velocity has none.
    """
    keys = ["mw", "ml", "ml_with_pgv"] if of_magnitude else []
    keys += ["pgv_m_s"] if of_velocity else []
    for light in ("red", "amber"):
        if any(getattr(rules, f"{light}_{key}") is not None for key in keys):
            return Doubt(light, subject)
    return None


def most_severe_doubt(doubts: Iterable[Doubt | None]) -> Doubt | None:
    """The first of those with the most severe light."""
    return max(filter(None, doubts), key=lambda doubt: doubt.light == "red", default=None)


def doubt_of_event(row: Row, rules: TrafficLight, is_near: bool) -> Doubt | None:
    """Clipping and gaps cut the magnitudes and the ground velocity. Nothing bounds either from above.

    Args:
        row: the event's payload.
        rules: the thresholds.
        is_near: whether those of magnitude apply where it is.
    """
    flags = row["flags"]
    if "clipped" in flags:
        return _doubt("a clipped event", rules, of_magnitude=is_near, of_velocity=True)
    if "lower_bound" in flags and "gap" in flags:
        return _doubt("an event that a gap cut", rules, of_magnitude=is_near, of_velocity=True)
    if "lower_bound" in flags:
        return _doubt("an event with only a lower bound", rules, of_magnitude=is_near, of_velocity=False)
    if is_strong_with_no_magnitude(row, rules):
        return _doubt("an event with no magnitude", rules, of_magnitude=is_near, of_velocity=False)
    return None


def doubt_of_clipped_motion(row: Row, rules: TrafficLight) -> Doubt | None:
    """Its ground velocity is only a lower bound, unless the ground did not move."""
    if not row.get("clipped") or row.get("kind") == ELECTRICAL:
        return None
    return _doubt("a clipped motion", rules, of_magnitude=False, of_velocity=True)


def doubt_of_missed_event(row: Row, rules: TrafficLight) -> Doubt | None:
    """Unexplained motion that could be a local earthquake's says nothing of its magnitude."""
    if row["state"] != "unexplained" or row.get("kind") != EARTHQUAKE:
        return None
    return _doubt("an earthquake that was not located", rules, of_magnitude=True, of_velocity=False)


def _lacks_magnitude(row: Row, rules: TrafficLight) -> bool:
    """Whether an event has no Mw, or has no ML although its Mw is near a threshold in ML."""
    if row["mw"] is None:
        return True
    lowest_ml = min(rules.ml_limits, default=math.inf)
    return row.get("ml") is None and row["mw"] > lowest_ml - _ML_MARGIN


def is_strong_with_no_magnitude(row: Row, rules: TrafficLight) -> bool:
    """One that a gap cut does not count: it would have been given a bound, had it come near a threshold."""
    if "gap" in row["flags"] or not _lacks_magnitude(row, rules):
        return False
    if is_by_stack(row) and row["mw"] is not None and row["mw"] >= min(rules.ml_limits) - ML_MARGIN:
        return True  # at a noisy surface, even an event at the threshold may stand out on no single trace
    return any((pick["snr_db"] or 0) > _STRONG_SNR_DB for pick in row["picks"])
