"""Rows read back into records. A row may be a payload of any release, or a line of a table; it may lack columns."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from edge.catalogue.columns import COVARIANCE_COLUMNS, POSITION_COLUMNS, SIGMA_COLUMNS, TENSOR_COLUMNS
from edge.catalogue.records import (
    Annotations,
    Estimate,
    Event,
    FocalMechanism,
    Matrix,
    Motion,
    OperatorNote,
    Origin,
    OriginQuality,
    Pick,
    Size,
    implied_pick_method,
)
from edge.catalogue.rows import Row
from firmware_bridge.frames import from_iso

_UNKNOWN_POSITION = (math.nan, math.nan, math.nan)
_MICROSECOND_DIGITS = 6
_SIZE_COLUMNS = ("mw", "corner_hz", "pgv_m_s", "sigma_mw", "ml")


def _numbers(row: Row, columns: Sequence[str]) -> Any:
    """A tuple of the values in some columns, with NaN for those that are unknown. None if all are."""
    values = [row.get(column) for column in columns]
    if values.count(None) == len(values):
        return None
    return tuple([math.nan if value is None else value for value in values])


def _covariance(row: Row) -> Matrix | None:
    errors = _numbers(row, SIGMA_COLUMNS + COVARIANCE_COLUMNS)
    if errors is None:
        return None
    east, north, depth, east_north, east_depth, north_depth = errors
    return (
        (east * east, east_north, east_depth),
        (east_north, north * north, north_depth),
        (east_depth, north_depth, depth * depth),
    )


def _count(value: float | None) -> int | None:
    return None if value is None else round(value)


def _quality(row: Row) -> OriginQuality:
    return OriginQuality(_count(row.get("n_p")), _count(row.get("n_s")), row.get("rms_s"))


def _size(row: Row) -> Size | None:
    mw, corner_hz, pgv_m_s, sigma_mw, ml = values = [row.get(column) for column in _SIZE_COLUMNS]
    if values.count(None) == len(values):
        return None
    return Size(
        mw=math.nan if mw is None else mw,
        corner_hz=corner_hz,
        pgv_m_s=math.nan if pgv_m_s is None else pgv_m_s,
        sigma_mw=sigma_mw,
        ml=ml,
    )


def _annotations(row: Row) -> Annotations:
    review = row.get("review") or {}
    return Annotations(
        site=row.get("site"),
        box=row.get("box"),
        reviewers=tuple(review.get("by", ())),
        stage=row.get("stage") or None,
        grade=row.get("grade") or None,
        magnitude=row.get("magnitude"),
    )


def _estimate(row: Row) -> Estimate:
    position_m = _numbers(row, POSITION_COLUMNS) or _UNKNOWN_POSITION
    return Estimate(row["locator"], position_m, row.get("confidence"))


def _mechanism(row: Row) -> FocalMechanism:
    return FocalMechanism(
        strike_deg=row["strike_deg"],
        dip_deg=row["dip_deg"],
        rake_deg=row["rake_deg"],
        moment_tensor=_numbers(row, TENSOR_COLUMNS),
        uncertainty_deg=row.get("uncertainty_deg"),
    )


def origin_of_row(row: Row) -> Origin:
    """From a row of `ORIGIN_COLUMNS`, or from an event's."""
    return Origin(
        method=row.get("locator") or None,
        time_ns=from_iso(row["time"]),
        position_m=_numbers(row, POSITION_COLUMNS) or _UNKNOWN_POSITION,
        covariance_m2=_covariance(row),
        quality=_quality(row),
    )


@lru_cache(maxsize=64)
def _second_ns(text: str) -> int:
    return from_iso(text)


def _pick_time_ns(text: str) -> int:
    """The same as `from_iso`, and faster for times within a few seconds of each other."""
    second, _, fraction = text.removesuffix("Z").partition(".")
    if len(fraction) != _MICROSECOND_DIGITS or not fraction.isdigit():
        return from_iso(text)
    return _second_ns(second) + 1000 * int(fraction)


def _pick(row: Row, implied_method: str | None) -> Pick:
    """From a row of `PICK_COLUMNS`. It takes `implied_method` unless it states its own.

    A catalogue has millions of picks, so the fields are set at once, as unpickling does. A frozen dataclass's own
    constructor takes several times as long.
    """
    fields = {
        "station": row["station"],
        "phase": row["phase"],
        "time_ns": _pick_time_ns(row["time"]),
        "sigma_s": row.get("sigma_s"),
        "probability": row.get("probability"),
        "deviation": row.get("deviation"),
        "snr_db": row.get("snr_db"),
        "residual_s": row.get("residual_s"),
        "channel": row.get("channel") or None,
        "method": row.get("method") or implied_method,
        "polarity": row.get("polarity"),
        "wave": row.get("wave") or None,
        "second_time_ns": _pick_time_ns(row["second_time"]) if row.get("second_time") else None,
        "second_sigma_s": row.get("second_sigma_s"),
        "second_residual_s": row.get("second_residual_s"),
    }
    pick = object.__new__(Pick)
    object.__setattr__(pick, "__dict__", fields)
    return pick


def event_of_row(row: Row) -> Event:
    """From a row with an `event_id` and a `time`.

    It may hold the rows of the event's `mechanism`, and lists of those of its `picks`, `estimates` and `other_origins`.
    """
    flags = tuple(row.get("flags") or ())
    model_version = row.get("model_version") or ""
    pick_method = implied_pick_method(model_version, flags)
    return Event(
        event_id=row["event_id"],
        time_ns=from_iso(row["time"]),
        picks=tuple([_pick(pick, pick_method) for pick in row.get("picks", ())]),
        flags=flags,
        model_version=model_version,
        position_m=_numbers(row, POSITION_COLUMNS),
        covariance_m2=_covariance(row),
        size=_size(row),
        locator=row.get("locator") or None,
        estimates=tuple(map(_estimate, row.get("estimates") or ())),
        confidence=row.get("confidence"),
        quality=_quality(row),
        other_origins=tuple(map(origin_of_row, row.get("other_origins", ()))),
        mechanism=_mechanism(row["mechanism"]) if row.get("mechanism") else None,
        annotations=_annotations(row),
    )


def _operator_note(note: Row | None) -> OperatorNote | None:
    return OperatorNote(note["by"], note["reason"]) if note else None


def motion_of_row(row: Row) -> Motion:
    """From a row with a `motion_id`, a `time` and a `state`."""
    return Motion(
        motion_id=row["motion_id"],
        start_ns=from_iso(row["time"]),
        end_ns=from_iso(row.get("end") or row["time"]),
        state=row["state"],
        pgv_m_s=row.get("pgv_m_s"),
        station=row.get("station") or "",
        receivers=round(row.get("receivers") or 0),
        clipped=bool(row.get("clipped")),
        event_id=row.get("event_id") or None,
        box=row.get("box"),
        kind=row.get("kind") or None,
        back_azimuth_deg=row.get("back_azimuth_deg"),
        dismissal=_operator_note(row.get("dismissal")),
        planned_work=_operator_note(row.get("planned_work")),
        revision=row.get("revision", 0),
    )
