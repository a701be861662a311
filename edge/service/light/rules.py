"""The traffic light's rules. It is green only when the box could see, and everything strong has been explained."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from edge.catalogue.rows import Row
from edge.site.settings import TrafficLight
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

RANK = ("green", "unknown", "amber", "red")
_LOUD_DB = 20.0  # an event this far above the noise, with no magnitude, could be of any size


class Call(NamedTuple):
    """The light that one event or one strong motion calls for."""

    light: str = "green"
    reason: str = ""
    magnitude_type: str | None = None  # of the threshold that was reached


def _reached(value: float | None, limit: float | None) -> bool:
    return value is not None and limit is not None and value >= limit


def _by_velocity(pgv_m_s: float | None, light: str, rules: TrafficLight) -> Call | None:
    limit_m_s = getattr(rules, f"{light}_pgv_m_s")
    if pgv_m_s is None or not _reached(pgv_m_s, limit_m_s):
        return None
    return Call(light, f"a ground velocity of {1e3 * pgv_m_s:.3g} mm/s reached the threshold of {1e3 * limit_m_s:g}")


def _by_magnitude(row: Row, light: str, rules: TrafficLight) -> Call | None:
    at_least = "at least " * ("lower_bound" in row["flags"])
    for name, kind in (("mw", "Mw"), ("ml", "ML")):
        if _reached(row.get(name), limit := getattr(rules, f"{light}_{name}")):
            return Call(light, f"{at_least}{kind} {row[name]:.2f} reached the threshold of {limit:g}", kind)
    most_ml, most_m_s = getattr(rules, f"{light}_ml_with_pgv") or (math.inf, math.inf)
    if _reached(row.get("ml"), most_ml) and _reached(row["pgv_m_s"], most_m_s):
        reached = f"ML {row['ml']:.2f} with {1e3 * row['pgv_m_s']:.3g} mm/s"
        return Call(light, f"{at_least}{reached} reached the threshold of {most_ml:g} with {1e3 * most_m_s:g}", "ML")
    return None


def _near(row: Row, site: Site) -> bool:
    """An event that may be inside the radius counts as inside."""
    rules = site.settings.traffic_light
    east_m, north_m = rules.centre_m or site.volume_m.mean(axis=0)[:2]
    distance_m = math.hypot(row["east_m"] - east_m, row["north_m"] - north_m)
    error_m = math.hypot(row["sigma_east_m"], row["sigma_north_m"])
    return rules.radius_m is None or distance_m - 2 * error_m <= rules.radius_m


def light_for_event(row: Row, site: Site) -> Call:
    """Of an event."""
    if "rejected" in row["flags"]:
        return Call()
    rules, near = site.settings.traffic_light, _near(row, site)
    for light in ("red", "amber"):
        if call := (near and _by_magnitude(row, light, rules)) or _by_velocity(row["pgv_m_s"], light, rules):
            return call
    if "clipped" in row["flags"] and (near or rules.pgv_limits_m_s):
        return Call("unknown", "an event clipped the sensors, so its size may be only a lower bound")
    if near and "lower_bound" in row["flags"]:
        cause = "a gap cut an event's waves, so its" if "gap" in row["flags"] else "an event's"
        return Call("unknown", f"{cause} size is only a lower bound")
    if "gap" in row["flags"]:  # it would have been given a bound, had it come near a threshold
        return Call()
    unsized = row["mw"] is None or (row.get("ml") is None and _needs_ml(row["mw"], rules))
    if near and unsized and max(pick["snr_db"] or 0 for pick in row["picks"]) > _LOUD_DB:
        return Call("unknown", "a strong event has no magnitude")
    return Call()


def _needs_ml(mw: float, rules: TrafficLight) -> bool:
    """Whether an event is within one unit of a threshold in ML, so that its Mw cannot speak for it."""
    return mw > min(rules.ml_limits, default=math.inf) - 1


def light_for_motion(row: Row, site: Site) -> Call:
    """Of strong motion, whatever made it."""
    rules = site.settings.traffic_light
    if call := _by_velocity(row["pgv_m_s"], "red", rules) or _by_velocity(row["pgv_m_s"], "amber", rules):
        return call
    if row["state"] == "open":
        return Call("unknown", "strong motion is not yet explained by an event")
    return Call("unknown", "no event explains a strong motion") if row["state"] == "unexplained" else Call()


def alert(rows: Iterable[Row], site: Site, now_ns: int, blind: str | None, motions: Iterable[Row] = ()) -> Row:
    """From the newest version of each recent event and motion. An amber or red that is held outlasts blindness."""
    rules, hold_ns = site.settings.traffic_light, round(site.settings.traffic_light.hold_s * NS)
    if not site.calibrated:
        blind = "the site file gives no sensitivity, so there are no magnitudes"
    elif not (rules.mw_limits or rules.ml_limits or rules.pgv_limits_m_s):
        blind = "the site file sets no thresholds"
    shown = Call("unknown", blind) if blind else Call("green", "no event has reached a threshold")
    cause: Row = {"event_id": None, "motion_id": None, "until": None}
    calls = [(row, light_for_event(row, site)) for row in rows] + [
        (row, light_for_motion(row, site)) for row in motions
    ]
    for row, call in sorted(calls, key=lambda pair: pair[0]["time"]):
        until_ns = from_iso(row["time"]) + hold_ns
        if until_ns > now_ns and call.light != "green" and RANK.index(call.light) >= RANK.index(shown.light):
            shown, cause = (
                call,
                {"event_id": row["event_id"], "motion_id": row.get("motion_id"), "until": iso(until_ns)},
            )
    usual_type = "ML" if rules.ml_limits and not rules.mw_limits else "Mw"
    said = {"light": shown.light, "reason": shown.reason, "magnitude_type": shown.magnitude_type or usual_type}
    return said | cause | {"thresholds": rules.model_dump()}
