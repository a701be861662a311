"""The traffic light's rules. It is green only when the box could have seen a reason for anything else."""

import math
from collections.abc import Iterable

from edge.rows import Row
from edge.site.site import Site
from firmware_bridge.frames import NS, from_iso, iso

_RANK = ("green", "unknown", "amber", "red")
_LOUD_DB = 20.0  # an event this far above the noise, with no magnitude, could be of any size


def judge(row: Row, site: Site) -> tuple[str, str]:
    """The light that one event calls for, and why."""
    rules, mw, pgv = site.settings.traffic_light, row["mw"], row["pgv_m_s"]
    if "rejected" in row["flags"]:
        return "green", ""
    east, north = rules.centre_m or site.volume_m.mean(axis=0)[:2]
    # An event that may be inside the radius counts as inside.
    distance = math.hypot(row["east_m"] - east, row["north_m"] - north) - 2 * math.hypot(
        row["sigma_east_m"], row["sigma_north_m"]
    )
    near = rules.radius_m is None or distance <= rules.radius_m
    for light, most_mw, most_pgv in (
        ("red", rules.red_mw, rules.red_pgv_m_s),
        ("amber", rules.amber_mw, rules.amber_pgv_m_s),
    ):
        if near and None not in (mw, most_mw) and mw >= most_mw:
            return light, f"Mw {mw:.2f} reached the threshold of {most_mw:g}"
        if None not in (pgv, most_pgv) and pgv >= most_pgv:
            return (
                light,
                f"a ground velocity of {1e3 * pgv:.3g} mm/s reached the threshold of {1e3 * (most_pgv or 0):g}",
            )
    if near and "clipped" in row["flags"]:
        return "unknown", "an event clipped the sensors, so its size is only a lower bound"
    if near and mw is None and max(pick["snr_db"] or 0 for pick in row["picks"]) > _LOUD_DB:
        return "unknown", "a strong event has no magnitude"
    return "green", ""


def alert(rows: Iterable[Row], site: Site, now_ns: int, blind: str | None) -> Row:
    """From the newest version of each recent event. An amber or red that is being held outlasts blindness."""
    rules, hold_ns = site.settings.traffic_light, round(site.settings.traffic_light.hold_s * NS)
    if site.settings.sensor.counts_per_m_s is None:
        blind = "the site file gives no sensitivity, so there are no magnitudes"
    elif {rules.amber_mw, rules.red_mw, rules.amber_pgv_m_s, rules.red_pgv_m_s} == {None}:
        blind = "the site file sets no thresholds"
    result: Row = {
        "light": "unknown" if blind else "green",
        "reason": blind or "no event has reached a threshold",
        "event_id": None,
        "until": None,
    }
    for row in sorted(rows, key=lambda row: row["time"]):
        (light, reason), until_ns = judge(row, site), from_iso(row["time"]) + hold_ns
        if until_ns > now_ns and light != "green" and _RANK.index(light) >= _RANK.index(result["light"]):
            result = {"light": light, "reason": reason, "event_id": row["event_id"], "until": iso(until_ns)}
    return result | {"magnitude_type": "Mw", "thresholds": rules.model_dump()}
