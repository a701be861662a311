"""The traffic light's rules. It is green only while monitoring works, and all strong motion has been explained."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from edge.catalogue.causes import likely_cause
from edge.catalogue.records import EARTHQUAKE
from edge.catalogue.rows import Row
from edge.service.light.doubts import (
    Doubt,
    doubt_of_clipped_motion,
    doubt_of_event,
    doubt_of_missed_event,
    is_strong_with_no_magnitude,
    most_severe_doubt,
)
from edge.site.settings import TrafficLight
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

RANK = ("green", "unknown", "amber", "red")  # from the least severe to the most
_RADIUS_SIGMAS = 2  # standard errors by which an epicentre may lie outside the radius, and count as inside


class Assessment(NamedTuple):
    """The light that one event or one strong motion calls for."""

    light: str = "green"
    reason: str = ""
    magnitude_type: str | None = None  # of the threshold that was reached
    doubt: Doubt | None = None  # only of a light that is more severe than `light`

    def with_doubt(self, doubt: Doubt | None) -> "Assessment":
        """With that doubt if it is of a more severe light, and otherwise with none."""
        is_more_severe = doubt is not None and RANK.index(doubt.light) > RANK.index(self.light)
        return self._replace(doubt=doubt if is_more_severe else None)

    @property
    def full_reason(self) -> str:
        """The reason, and then why the light may be too low, if it may."""
        if self.doubt is None:
            return self.reason
        return f"{self.reason}; the light may be too low: {self.doubt.subject} may have reached {self.doubt.light}"


def light_for_event(row: Row, site: Site) -> Assessment:
    """What an event calls for.

    Args:
        row: the event's payload.
        site: gives the thresholds.
    """
    if "rejected" in row["flags"]:
        return Assessment()
    rules = site.settings.traffic_light
    is_near = _is_within_radius(row, site)
    doubt = doubt_of_event(row, rules, is_near)
    reached = _threshold_reached(row, rules, is_near)
    assessment = reached or _below_thresholds(row, rules, is_near)
    return assessment if assessment.light == "green" else assessment.with_doubt(doubt)


def light_in_doubt(row: Row, rules: TrafficLight) -> str | None:
    """The light that an event may have called for, if that is more severe than its measurements give, wherever it is.

    Args:
        row: the event's payload.
        rules: the thresholds.
    """
    measured = _threshold_reached(row, rules, is_near=True) or Assessment()
    doubt = measured.with_doubt(doubt_of_event(row, rules, is_near=True)).doubt
    return doubt.light if doubt else None


def velocity_threshold_reached(pgv_m_s: float | None, rules: TrafficLight) -> Assessment | None:
    """The most severe light whose threshold a ground velocity in m/s reaches, if there is one."""
    return _by_velocity(pgv_m_s, "red", rules) or _by_velocity(pgv_m_s, "amber", rules)


def may_be_planned(row: Row, rules: TrafficLight) -> bool:
    """Whether planned work can cover a motion: it is no local earthquake, and cannot have reached a threshold."""
    may_reach_threshold = velocity_threshold_reached(row["pgv_m_s"], rules) or doubt_of_clipped_motion(row, rules)
    return row.get("kind") != EARTHQUAKE and not may_reach_threshold


def light_for_motion(row: Row, site: Site) -> Assessment:
    """What strong motion calls for, whatever made it. An operator can lift only its `unknown`, once it has ended.

    Args:
        row: the motion's payload.
        site: gives the thresholds.
    """
    rules = site.settings.traffic_light
    cause = "" if row["state"] == "explained" else likely_cause(row)
    clipping = doubt_of_clipped_motion(row, rules)
    doubt = most_severe_doubt([clipping, doubt_of_missed_event(row, rules)])
    if reached := velocity_threshold_reached(row["pgv_m_s"], rules):
        return reached._replace(reason=reached.reason + cause).with_doubt(doubt)
    if row["state"] == "open":
        return Assessment("unknown", f"strong motion is not yet explained by an event{cause}").with_doubt(doubt)
    if row["state"] == "explained":
        reason = "a strong motion clipped the sensors, so its ground velocity is only a lower bound"
        return Assessment("unknown", reason).with_doubt(clipping) if clipping else Assessment()

    is_planned = row.get("planned_work") and may_be_planned(row, rules)
    if is_planned or row.get("dismissal"):
        return Assessment()
    return Assessment("unknown", f"no event explains a strong motion{cause}").with_doubt(doubt)


def most_severe(assessments: Sequence[Assessment]) -> Assessment:
    """The last of those with the most severe light, with any doubt of a still more severe one. Green if none."""
    shown = max(reversed(assessments), key=lambda assessment: RANK.index(assessment.light), default=Assessment())
    doubts = [assessment.doubt for assessment in (shown, *reversed(assessments))]
    return shown.with_doubt(most_severe_doubt(doubts))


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
    elif not rules.has_thresholds:
        fault = "the site file sets no thresholds"
    baseline = Assessment("unknown", fault) if fault else Assessment("green", "no event has reached a threshold")

    assessed = [(row, light_for_event(row, site)) for row in rows]
    assessed += [(row, light_for_motion(row, site)) for row in motions]
    held = [
        (row, assessment)
        for row, assessment in sorted(assessed, key=lambda pair: pair[0]["time"])
        if assessment.light != "green" and from_iso(row["time"]) + hold_ns > now_ns
    ]
    shown = most_severe([baseline, *(assessment for _, assessment in held)])
    causes = [row for row, assessment in held if assessment.light == shown.light]
    cause = causes[-1] if causes else {}

    usual_type = "ML" if rules.ml_limits and not rules.mw_limits else "Mw"
    return {
        "light": shown.light,
        "reason": shown.full_reason,
        "may_be_too_low": shown.doubt is not None,
        "magnitude_type": shown.magnitude_type or usual_type,
        "event_id": cause.get("event_id"),
        "motion_id": cause.get("motion_id"),
        "until": iso(from_iso(cause["time"]) + hold_ns) if cause else None,
        "thresholds": rules.model_dump(),
    }


def _threshold_reached(row: Row, rules: TrafficLight, is_near: bool) -> Assessment | None:
    """The most severe light that an event's measurements give. Its magnitudes count only if it `is_near`."""
    for light in ("red", "amber"):
        by_magnitude = _by_magnitude(row, light, rules) if is_near else None
        if reached := by_magnitude or _by_velocity(row["pgv_m_s"], light, rules):
            return reached
    return None


def _below_thresholds(row: Row, rules: TrafficLight, is_near: bool) -> Assessment:
    """An event that reaches no threshold gives green, unless it may be larger than it seems."""
    flags = row["flags"]
    if "clipped" in flags and (is_near or rules.pgv_limits_m_s):
        return Assessment("unknown", "an event clipped the sensors, so its size may be only a lower bound")
    if is_near and "lower_bound" in flags:
        whose = "a gap cut an event's waves, so its" if "gap" in flags else "an event's"
        return Assessment("unknown", f"{whose} size is only a lower bound")
    if is_near and is_strong_with_no_magnitude(row, rules):
        return Assessment("unknown", "a strong event has no magnitude")
    return Assessment()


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
