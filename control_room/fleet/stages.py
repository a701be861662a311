"""What each stage's events say of its fracture."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from edge.rows import AXES, Row

_UNPLACED = {"edge", "unconstrained"}
_FEWEST_PLACED, _FEWEST_SIZED = 8, 30
_BIN = 0.1


def b_value(mw: np.ndarray) -> tuple[float, float, float] | None:
    """Aki's estimate, its standard error, and the completeness: the fullest bin plus 0.2. None with too few events."""
    if len(mw) < _FEWEST_SIZED:
        return None
    bins, counts = np.unique(np.round(mw / _BIN), return_counts=True)
    complete = bins[counts.argmax()] * _BIN + 0.2
    above = mw[mw >= complete - 1e-9]
    if len(above) < _FEWEST_SIZED:
        return None
    b = math.log10(math.e) / (above.mean() - complete + 0.005)  # magnitudes come in hundredths
    return round(float(b), 2), round(float(b / np.sqrt(len(above))), 2), round(float(complete), 1)


def _shape(places: np.ndarray) -> Row:
    """The long axis in map view, and the extents that hold nine tenths of the events."""
    if len(places) < _FEWEST_PLACED:
        return dict.fromkeys(("azimuth_deg", "length_m", "height_m"))
    flat = places[:, :2] - np.median(places[:, :2], axis=0)
    core = flat[np.linalg.norm(flat, axis=1) <= np.quantile(np.linalg.norm(flat, axis=1), 0.95)]
    along = np.linalg.eigh(np.cov(core.T))[1][:, 1]
    length, height = (
        round(float(np.ptp(np.quantile(values, [0.05, 0.95])))) for values in (flat @ along, places[:, 2])
    )
    return {"azimuth_deg": round(float(np.degrees(np.arctan2(*along)))) % 180, "length_m": length, "height_m": height}


def stage_figures(events: Sequence[Row], stages: Sequence[tuple[str, str]]) -> list[Row]:
    """A row for each stage (name and start, in time order), and one for any events before the first."""
    starts, groups = [start for _, start in stages], [list[Row]() for _ in range(len(stages) + 1)]
    for row in events:
        if "rejected" not in row["flags"]:
            groups[bisect_right(starts, row["time"])].append(row)
    out = []
    for (name, start), rows in zip([("before" if stages else "all", None), *stages], groups, strict=True):
        mw = np.array([row["mw"] for row in rows if row["mw"] is not None])
        places = np.array([[row[f"{axis}_m"] for axis in AXES] for row in rows if _UNPLACED.isdisjoint(row["flags"])])
        b, error, complete = b_value(mw) or (None, None, None)
        figures = {
            "events": len(rows),
            "largest_mw": float(mw.max()) if len(mw) else None,
            "b_value": b,
            "b_error": error,
            "complete_mw": complete,
        }
        out += [{"name": name, "start": start} | figures | _shape(places)] * bool(rows or start)
    return out
