"""Events as plain values: the columns of the CSV files and the keys of the JSON payload."""

import math
from typing import Any

import numpy as np

from edge.catalogue.records import Estimate, Event, Motion, Pick
from firmware_bridge.frames import iso

AXES = ("east", "north", "depth")
_PAIRS = ((0, 1), (0, 2), (1, 2))
EVENT_COLUMNS = (
    *("event_id", "time"),
    *(f"{axis}_m" for axis in AXES),
    *(f"sigma_{axis}_m" for axis in AXES),
    *("mw", "flags", "corner_hz", "pgv_m_s", "n_p", "n_s", "rms_s"),
    *(f"cov_{AXES[i]}_{AXES[j]}_m2" for i, j in _PAIRS),
    *("model_version", "locator", "sigma_mw", "ml", "confidence"),
)
MOTION_COLUMNS = ("motion_id", "time", "end", "state", "pgv_m_s", "station", "receivers", "clipped", "event_id")
ESTIMATE_COLUMNS = ("event_id", "locator", *(f"{axis}_m" for axis in AXES), "confidence")
PICK_COLUMNS = ("event_id", "station", "phase", "time", "sigma_s", "probability", "deviation", "snr_db", "residual_s")
Row = dict[str, Any]


def _rounded(value: float | None, digits: int) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None


def _three_digits(value: float | None) -> float | None:
    return None if value is None else _rounded(float(f"{value:.3g}"), 18)


def _pick_row(pick: Pick) -> Row:
    return {
        "station": pick.station,
        "phase": pick.phase,
        "time": iso(pick.time_ns),
        "sigma_s": _rounded(pick.sigma_s, 6),
        "probability": _rounded(pick.probability, 3),
        "deviation": _rounded(pick.deviation, 3),
        "snr_db": _rounded(pick.snr_db, 1),
        "residual_s": _rounded(pick.residual_s, 6),
    }


def _estimate_row(estimate: Estimate) -> Row:
    place = {f"{axis}_m": _rounded(value, 2) for axis, value in zip(AXES, estimate.position_m, strict=True)}
    return {"locator": estimate.locator, **place, "confidence": _rounded(estimate.confidence, 3)}


def event_row(event: Event) -> Row:
    """Every one of `EVENT_COLUMNS`, None where unknown, and the lists `picks` and `estimates`."""
    row: Row = dict.fromkeys(EVENT_COLUMNS)
    row |= {
        "event_id": event.event_id,
        "time": iso(event.time_ns),
        "flags": list(event.flags),
        "model_version": event.model_version,
        "locator": event.locator,
        "confidence": _rounded(event.confidence, 3),
        "estimates": [_estimate_row(estimate) for estimate in event.estimates],
    }
    row |= {f"n_{phase.lower()}": sum(pick.phase == phase for pick in event.picks) for phase in "PS"}
    if event.position_m and event.covariance_m2:
        for i, axis in enumerate(AXES):
            row[f"{axis}_m"], row[f"sigma_{axis}_m"] = (
                _rounded(event.position_m[i], 2),
                _rounded(event.covariance_m2[i][i] ** 0.5, 2),
            )
        row |= {f"cov_{AXES[i]}_{AXES[j]}_m2": _rounded(event.covariance_m2[i][j], 2) for i, j in _PAIRS}
        row["rms_s"] = _rounded((sum((pick.residual_s or 0) ** 2 for pick in event.picks) / len(event.picks)) ** 0.5, 6)
    if size := event.size:
        row |= {
            "mw": _rounded(size.mw, 2),
            "corner_hz": _rounded(size.corner_hz, 1),
            "pgv_m_s": _three_digits(size.pgv_m_s),
            "sigma_mw": _rounded(size.sigma_mw, 2),
            "ml": _rounded(size.ml, 2),
        }
    return row | {"picks": [_pick_row(pick) for pick in event.picks]}


def motion_row(motion: Motion) -> Row:
    """Every one of `MOTION_COLUMNS`."""
    return {
        "motion_id": motion.motion_id,
        "time": iso(motion.start_ns),
        "end": iso(motion.end_ns),
        "state": motion.state,
        "pgv_m_s": _three_digits(motion.pgv_m_s),
        "station": motion.station,
        "receivers": motion.receivers,
        "clipped": motion.clipped,
        "event_id": motion.event_id,
    }


def covariance(row: Row) -> np.ndarray:
    """A row's covariance (3, 3) in square metres; NaN on the diagonal where it has no errors."""
    matrix = np.diag(np.array([row.get(f"sigma_{axis}_m") for axis in AXES], float) ** 2)
    for i, j in _PAIRS:
        matrix[i, j] = matrix[j, i] = row.get(f"cov_{AXES[i]}_{AXES[j]}_m2") or 0.0
    return matrix


def summary(row: Row) -> str:
    """One line for people."""
    parts = [row["time"][:-4].replace("T", " ")]
    if row["east_m"] is not None:
        error = math.hypot(*(row[f"sigma_{axis}_m"] or 0 for axis in AXES))
        parts.append(f"E {row['east_m']:6.0f}  N {row['north_m']:6.0f}  depth {row['depth_m']:5.0f}  +/-{error:4.0f} m")
    if row["mw"] is not None:
        parts.append(f"Mw {'>' if 'lower_bound' in row['flags'] else ''}{row['mw']:4.1f}")
    if row.get("ml") is not None:
        parts.append(f"ML {row['ml']:4.1f}")
    return "  ".join(
        [
            *parts,
            " ".join(f"{sum(p['phase'] == phase for p in row['picks']):2d} {phase}" for phase in "PS"),
            *row["flags"],
        ]
    )
