"""Records as rows of plain values, in which they travel over MQTT and are kept in SQLite. None is unknown."""

import math
from collections.abc import Iterable
from typing import Any

from edge.catalogue.columns import (
    COVARIANCE_COLUMNS,
    EVENT_COLUMNS,
    PICK_DETAIL_COLUMNS,
    POSITION_COLUMNS,
    SIGMA_COLUMNS,
    TENSOR_COLUMNS,
)
from edge.catalogue.records import (
    BY_STACK,
    Estimate,
    Event,
    FocalMechanism,
    Motion,
    Origin,
    OriginQuality,
    Pick,
    Size,
    implied_pick_method,
)
from edge.catalogue.rounding import rounded, rounded_velocity
from firmware_bridge.frames import iso

Row = dict[str, Any]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _cells(columns: Iterable[str], values: Iterable[float]) -> Row:
    return dict(zip(columns, map(_finite, values), strict=True))


def _quality_cells(quality: OriginQuality) -> Row:
    return {"n_p": quality.p_count, "n_s": quality.s_count, "rms_s": quality.rms_s}


def _hypocentre_cells(located: Event | Origin) -> Row:
    cells = _cells(POSITION_COLUMNS, located.position_m) if located.position_m else {}
    if located.covariance_m2:
        east, north, depth = located.covariance_m2
        cells |= _cells(SIGMA_COLUMNS, map(math.sqrt, (east[0], north[1], depth[2])))
        cells |= _cells(COVARIANCE_COLUMNS, (east[1], east[2], north[2]))
    return cells


def _size_cells(size: Size) -> Row:
    return {
        "mw": _finite(size.mw),
        "corner_hz": size.corner_hz,
        "pgv_m_s": _finite(size.pgv_m_s),
        "sigma_mw": size.sigma_mw,
        "ml": size.ml,
    }


def event_cells(event: Event) -> Row:
    """Every one of `EVENT_COLUMNS`, in their order and not rounded."""
    row: Row = dict.fromkeys(EVENT_COLUMNS)
    row["event_id"] = event.event_id
    row["time"] = iso(event.time_ns)
    row["flags"] = list(event.flags)
    row["model_version"] = event.model_version or None
    row["locator"] = event.locator
    row["confidence"] = event.confidence
    row |= _quality_cells(event.preferred_quality)
    row |= _hypocentre_cells(event)
    if event.size:
        row |= _size_cells(event.size)
    return row


def origin_row(origin: Origin) -> Row:
    """Those of `ORIGIN_COLUMNS` that the origin has."""
    row = {"locator": origin.method, "time": iso(origin.time_ns)}
    return row | _hypocentre_cells(origin) | _quality_cells(origin.quality)


def estimate_row(estimate: Estimate) -> Row:
    """`ESTIMATE_COLUMNS`, but for the event's id."""
    position = _cells(POSITION_COLUMNS, estimate.position_m)
    return {"locator": estimate.locator, **position, "confidence": estimate.confidence}


def mechanism_row(mechanism: FocalMechanism) -> Row:
    """Those of `MECHANISM_COLUMNS` that the mechanism has."""
    tensor = _cells(TENSOR_COLUMNS, mechanism.moment_tensor) if mechanism.moment_tensor else {}
    return {
        "strike_deg": mechanism.strike_deg,
        "dip_deg": mechanism.dip_deg,
        "rake_deg": mechanism.rake_deg,
        **tensor,
        "uncertainty_deg": mechanism.uncertainty_deg,
    }


def pick_detail_cells(pick: Pick, implied_method: str | None) -> tuple[str | float | None, ...]:
    """The values of `PICK_DETAIL_COLUMNS`. The method is stated only if it is not the one that its event implies."""
    stated_method = None if pick.method == implied_method else pick.method
    second_time = None if pick.second_time_ns is None else iso(pick.second_time_ns)
    of_split_s = pick.wave, second_time, pick.second_sigma_s, pick.second_residual_s
    return pick.channel, stated_method, pick.polarity, *of_split_s


def _pick_row(pick: Pick, implied_method: str | None) -> Row:
    """It has those of `PICK_DETAIL_COLUMNS` for which the pick has a value."""
    row = {
        "station": pick.station,
        "phase": pick.phase,
        "time": iso(pick.time_ns),
        "sigma_s": pick.sigma_s,
        "probability": pick.probability,
        "deviation": pick.deviation,
        "snr_db": pick.snr_db,
        "residual_s": pick.residual_s,
    }
    details = zip(PICK_DETAIL_COLUMNS, pick_detail_cells(pick, implied_method), strict=True)
    return row | {column: value for column, value in details if value is not None}


def unrounded_event_row(event: Event) -> Row:
    """Every one of `EVENT_COLUMNS`, the lists `estimates` and `picks`, and the `mechanism` if there is one."""
    row = event_cells(event)
    row["estimates"] = [estimate_row(estimate) for estimate in event.estimates]
    implied_method = implied_pick_method(event.model_version, event.flags)
    row["picks"] = [_pick_row(pick, implied_method) for pick in event.picks]
    if event.mechanism:
        row["mechanism"] = mechanism_row(event.mechanism)
    return row


def event_row(event: Event) -> Row:
    """The payload of an event that the pipeline has found: `unrounded_event_row`, at the published precision."""
    return unrounded_event_row(rounded(event))


def is_by_stack(row: Row) -> bool:
    """Whether an event's payload has an origin that does not rest on its picks, of which it may have none."""
    picks = row["picks"]
    return BY_STACK in row["flags"] or not picks or picks[0].get("method") == BY_STACK


def _rounded_azimuth(azimuth_deg: float | None) -> float | None:
    """To a tenth of a degree, from 0 up to 360."""
    if azimuth_deg is None or not math.isfinite(azimuth_deg):
        return None
    return round(float(azimuth_deg) % 360, 1) % 360


def motion_row(motion: Motion) -> Row:
    """Every one of `MOTION_COLUMNS`, at the published precision."""
    pgv_m_s = None if motion.pgv_m_s is None else _finite(rounded_velocity(motion.pgv_m_s))
    return {
        "motion_id": motion.motion_id,
        "time": iso(motion.start_ns),
        "end": iso(motion.end_ns),
        "state": motion.state,
        "pgv_m_s": pgv_m_s,
        "station": motion.station,
        "receivers": motion.receivers,
        "clipped": motion.clipped,
        "event_id": motion.event_id,
        "kind": motion.kind,
        "back_azimuth_deg": _rounded_azimuth(motion.back_azimuth_deg),
    }


def summary(row: Row) -> str:
    """An event's payload as one line for people."""
    to_the_millisecond = row["time"][:-4]
    parts = [to_the_millisecond.replace("T", " ")]
    if row["east_m"] is not None:
        error_m = math.hypot(*(row[column] or 0 for column in SIGMA_COLUMNS))
        parts.append(f"E {row['east_m']:6.0f}  N {row['north_m']:6.0f}  depth {row['depth_m']:5.0f}")
        parts.append(f"+/-{error_m:4.0f} m")
    if row["mw"] is not None:
        bound = ">" if "lower_bound" in row["flags"] else ""
        parts.append(f"Mw {bound}{row['mw']:4.1f}")
    if row.get("ml") is not None:
        parts.append(f"ML {row['ml']:4.1f}")
    parts.append(f"{row['n_p'] or 0:2d} P {row['n_s'] or 0:2d} S")
    return "  ".join([*parts, *row["flags"]])
