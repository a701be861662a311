"""The traffic light's rules. It is green only while monitoring works, and all strong motion has been explained."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from edge.catalogue.causes import likely_cause
from edge.catalogue.rows import Row
from edge.site.settings import TrafficLight
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

RANK = ("green", "unknown", "amber", "red")  # from the least severe to the most
_STRONG_SNR_DB = 20.0  # an event this far above the noise, with no magnitude, could be of any size
_RADIUS_SIGMAS = 2  # standard errors by which an epicentre may lie outside the radius, and count as inside
_ML_MARGIN = 1.0  # magnitude units below a threshold in ML, within which an Mw cannot stand in for the ML


class Assessment(NamedTuple):
    """The light that one event or one strong motion calls for."""

    light: str = "green"
    reason: str = ""
    magnitude_type: str | None = None  # of the threshold that was reached


def light_for_event(row: Row, site: Site) -> Assessment:
    """What an event calls for.

    Args:
        row: the event's payload.
        site: gives the thresholds.
    """
    flags = row["flags"]
    if "rejected" in flags:
        return Assessment()
    rules = site.settings.traffic_light
    is_near = _is_within_radius(row, site)
    for light in ("red", "amber"):
        by_magnitude = _by_magnitude(row, light, rules) if is_near else None
        if reached := by_magnitude or _by_velocity(row["pgv_m_s"], light, rules):
            return reached

    if "clipped" in flags and (is_near or rules.pgv_limits_m_s):
        return Assessment("unknown", "an event clipped the sensors, so its size may be only a lower bound")
    if is_near and "lower_bound" in flags:
        whose = "a gap cut an event's waves, so its" if "gap" in flags else "an event's"
        return Assessment("unknown", f"{whose} size is only a lower bound")
    if "gap" in flags:  # it would have been given a bound, had it come near a threshold
        return Assessment()
    if is_near and _lacks_magnitude(row, rules) and _is_strong(row):
        return Assessment("unknown", "a strong event has no magnitude")
    return Assessment()


def light_for_motion(row: Row, site: Site) -> Assessment:
    """What strong motion calls for, whatever made it.

    Args:
        row: the motion's payload.
        site: gives the thresholds.
    """
    cause = "" if row["state"] == "explained" else likely_cause(row)
    for light in ("red", "amber"):
        if reached := _by_velocity(row["pgv_m_s"], light, site.settings.traffic_light):
            return reached._replace(reason=reached.reason + cause)
    if row["state"] == "open":
        return Assessment("unknown", f"strong motion is not yet explained by an event{cause}")
    if row["state"] == "unexplained":
        return Assessment("unknown", f"no event explains a strong motion{cause}")
    return Assessment()


def alert(rows: Iterable[Row], site: Site, now_ns: int, fault: str | None, motions: Iterable[Row] = ()) -> Row:
    """The payload of the alert topic, less its labels and time. An amber or red that is held outranks a fault.

    Args:
        rows: the newest version of each recent event.
        site: gives the thresholds, and how long each light is held.
        now_ns: the data's time.
        fault: why the light cannot be green; None if monitoring works.
        motions: the newest version of each recent strong motion.
    """
    rules = site.settings.traffic_light
    hold_ns = round(rules.hold_s * NS)
    if not site.calibrated:
        fault = "the site file gives no sensitivity, so there are no magnitudes"
    elif not (rules.mw_limits or rules.ml_limits or rules.pgv_limits_m_s):
        fault = "the site file sets no thresholds"
    shown = Assessment("unknown", fault) if fault else Assessment("green", "no event has reached a threshold")
    cause: Row = {"event_id": None, "motion_id": None, "until": None}

    assessed = [(row, light_for_event(row, site)) for row in rows]
    assessed += [(row, light_for_motion(row, site)) for row in motions]
    for row, assessment in sorted(assessed, key=lambda pair: pair[0]["time"]):
        until_ns = from_iso(row["time"]) + hold_ns
        is_held = until_ns > now_ns and assessment.light != "green"
        if is_held and RANK.index(assessment.light) >= RANK.index(shown.light):
            shown = assessment
            cause = {"event_id": row["event_id"], "motion_id": row.get("motion_id"), "until": iso(until_ns)}

    usual_type = "ML" if rules.ml_limits and not rules.mw_limits else "Mw"
    return {
        "light": shown.light,
        "reason": shown.reason,
        "magnitude_type": shown.magnitude_type or usual_type,
        **cause,
        "thresholds": rules.model_dump(),
    }


def _reaches(value: float | None, limit: float | None) -> bool:
    return value is not None and limit is not None and value >= limit


def _by_velocity(pgv_m_s: float | None, light: str, rules: TrafficLight) -> Assessment | None:
    """None unless a peak ground velocity reaches the threshold of this light."""
    limit_m_s = getattr(rules, f"{light}_pgv_m_s")
    if pgv_m_s is None or not _reaches(pgv_m_s, limit_m_s):
        return None
    reason = f"a ground velocity of {1e3 * pgv_m_s:.3g} mm/s reached the threshold of {1e3 * limit_m_s:g}"
    return Assessment(light, reason)


def _by_magnitude(row: Row, light: str, rules: TrafficLight) -> Assessment | None:
    """None unless an event reaches a threshold of this light in Mw, in ML, or in ML together with ground velocity."""
    at_least = "at least " if "lower_bound" in row["flags"] else ""
    for key, magnitude_type in (("mw", "Mw"), ("ml", "ML")):
        limit = getattr(rules, f"{light}_{key}")
        if _reaches(row.get(key), limit):
            reason = f"{at_least}{magnitude_type} {row[key]:.2f} reached the threshold of {limit:g}"
            return Assessment(light, reason, magnitude_type)

    limit_ml, limit_m_s = getattr(rules, f"{light}_ml_with_pgv") or (math.inf, math.inf)
    if _reaches(row.get("ml"), limit_ml) and _reaches(row["pgv_m_s"], limit_m_s):
        measured = f"ML {row['ml']:.2f} with {1e3 * row['pgv_m_s']:.3g} mm/s"
        reason = f"{at_least}{measured} reached the threshold of {limit_ml:g} with {1e3 * limit_m_s:g}"
        return Assessment(light, reason, "ML")
    return None


def _is_within_radius(row: Row, site: Site) -> bool:
    """Whether an epicentre may lie within the radius in which the thresholds of magnitude apply."""
    rules = site.settings.traffic_light
    east_m, north_m = rules.centre_m or site.volume_m.mean(axis=0)[:2]
    distance_m = math.hypot(row["east_m"] - east_m, row["north_m"] - north_m)
    error_m = math.hypot(row["sigma_east_m"], row["sigma_north_m"])
    return rules.radius_m is None or distance_m - _RADIUS_SIGMAS * error_m <= rules.radius_m


def _lacks_magnitude(row: Row, rules: TrafficLight) -> bool:
    """Whether an event has no Mw, or has no ML although its Mw is near a threshold in ML."""
    if row["mw"] is None:
        return True
    lowest_ml = min(rules.ml_limits, default=math.inf)
    return row.get("ml") is None and row["mw"] > lowest_ml - _ML_MARGIN


def _is_strong(row: Row) -> bool:
    highest_snr_db: float = max(pick["snr_db"] or 0 for pick in row["picks"])
    return highest_snr_db > _STRONG_SNR_DB
