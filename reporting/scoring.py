"""A catalogue against a reference. Both are lists of rows as in `events.csv`, each with its `picks`."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from edge.catalogue.rows import AXES, Row
from firmware_bridge.frames import NS, from_iso

_NINETY = 1.645  # standard deviations
_CLEAR_DB = 6.0


@dataclass(frozen=True)
class Tolerance:
    """How near two events must be to count as one."""

    time_s: float = 0.05
    distance_m: float = 150.0
    pick_s: float = 0.015  # four picks this near also make a match, wherever the events are placed


def position(row: Row) -> np.ndarray:
    """East, north and depth; NaN if the event has none."""
    return np.array([row.get(f"{axis}_m") for axis in AXES], float)


def _arrivals(row: Row) -> dict[tuple[str, str], int]:
    return {(pick["station"], pick["phase"]): from_iso(pick["time"]) for pick in row["picks"]}


def _statistic(function: str, values: Sequence[float] | np.ndarray, digits: int = 3) -> float | None:
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    if not len(values):
        return None
    return round(float(np.quantile(values, 0.9) if function == "p90" else getattr(np, function)(values)), digits)


def tolerance_for(band_hz: tuple[float, float]) -> Tolerance:
    """The default, which suits a band up to 350 Hz, scaled to another."""
    return Tolerance(*(value * 350 / band_hz[1] for value in astuple(Tolerance())))


@dataclass(frozen=True)
class Comparison:
    """Events are matched one to one, those that share most picks first."""

    reference: Sequence[Row]
    found: Sequence[Row]
    tolerance: Tolerance = Tolerance()

    @cached_property
    def pairs(self) -> list[tuple[Row, Row]]:
        """The reference event and the found one."""
        near = self.tolerance
        order = sorted((from_iso(row["time"]), j) for j, row in enumerate(self.found))
        links = []
        for i, true in enumerate(self.reference):
            time, arrivals = from_iso(true["time"]), _arrivals(true)
            window = round(max(40 * near.pick_s, near.time_s) * NS) + max(arrivals.values(), default=time) - time
            for its_time, j in order[bisect_left(order, (time - window, 0)) : bisect_left(order, (time + window, 0))]:
                shared = sum(
                    min(abs(at - arrivals.get((station, phase), 0)) for phase in "PS") <= near.pick_s * NS
                    for (station, _), at in _arrivals(self.found[j]).items()
                )
                close = (
                    abs(its_time - time) <= near.time_s * NS
                    and np.linalg.norm(position(true) - position(self.found[j])) <= near.distance_m
                )
                if shared >= min(4, len(arrivals) or 4) or close:
                    links.append((-shared, abs(its_time - time), i, j))
        partner: dict[int, int] = {}
        taken: set[int] = set()
        for *_, i, j in sorted(links):
            if i not in partner and j not in taken:
                partner[i] = j
                taken.add(j)
        return [(self.reference[i], self.found[j]) for i, j in sorted(partner.items())]

    def offsets_m(self, grade: str | None = None) -> np.ndarray:
        """Found minus reference position, shape (events, 3)."""
        return np.array([position(f) - position(t) for t, f in self.pairs if grade in (None, t.get("grade"))]).reshape(
            -1, 3
        )

    def sigmas_m(self) -> np.ndarray:
        """The errors that the found events state for those offsets, shape (events, 3)."""
        stated = [[found.get(f"sigma_{axis}_m") for axis in AXES] for _, found in self.pairs]
        return np.array(stated, float).reshape(-1, 3)

    def misses_m(self) -> tuple[np.ndarray, np.ndarray]:
        """How far off each found event (events,) is, and how far its three stated errors together would have it."""
        return np.linalg.norm(self.offsets_m(), axis=1), np.linalg.norm(self.sigmas_m(), axis=1)

    def pick_errors_s(self, phase: str) -> np.ndarray:
        """Found minus reference time for each clear arrival of a clear event, and the stated error: (picks, 2).

        Both are NaN where the arrival was not picked. With no grades or SNRs in the reference, all count as clear.
        """
        partner, errors = {id(true): found for true, found in self.pairs}, []
        for true in (row for row in self.reference if row.get("grade") in (None, "clear")):
            picks = {p["station"]: p for p in partner.get(id(true), {"picks": []})["picks"] if p["phase"] == phase}
            for wanted in true["picks"]:
                if wanted["phase"] == phase and (wanted.get("snr_db") is None or wanted["snr_db"] >= _CLEAR_DB):
                    pick = picks.get(wanted["station"])
                    late = (from_iso(pick["time"]) - from_iso(wanted["time"])) / NS if pick else np.inf
                    errors.append(
                        (late, pick.get("sigma_s"))
                        if pick and abs(late) <= self.tolerance.pick_s * 4 / 3
                        else (np.nan, np.nan)
                    )
        return np.array(errors, float).reshape(-1, 2)

    def scores(self) -> dict[str, float | None]:
        """Counts, and recall and errors by grade. A figure that the data cannot give is None."""
        matched = {id(true) for true, _ in self.pairs}
        out: dict[str, float | None] = {
            "reference": len(self.reference),
            "found": len(self.found),
            "unmatched": len(self.found) - len(self.pairs),
        }
        for grade in [None, *sorted({row["grade"] for row in self.reference if row.get("grade")})]:
            prefix, distance = f"{grade}_" if grade else "", np.linalg.norm(self.offsets_m(grade), axis=1)
            out[f"{prefix}recall"] = _statistic(
                "mean", [id(row) in matched for row in self.reference if grade in (None, row.get("grade"))]
            )
            out |= {f"{prefix}{name}_m": _statistic(name, distance, 1) for name in ("median", "p90")}
        for phase in "PS":
            late, sigma = self.pick_errors_s(phase).T
            out[f"{phase.lower()}_found"] = _statistic("mean", ~np.isnan(late))
            out[f"{phase.lower()}_mean_error_ms"] = _statistic("mean", 1e3 * np.abs(late), 2)
            out[f"{phase.lower()}_inside_90"] = _statistic("mean", np.heaviside(_NINETY * sigma - np.abs(late), 1))
        room_m = _NINETY * self.sigmas_m() - np.abs(self.offsets_m())
        out["inside_90"] = _statistic("mean", np.heaviside(room_m, 1).ravel())
        sizes = np.array(
            [(t.get("mw"), f.get("mw")) for t, f in self.pairs if t.get("grade") in (None, "clear")], float
        ).reshape(-1, 2)
        out["mw_mean_error"] = _statistic("mean", np.abs(sizes[:, 1] - sizes[:, 0]), 2)
        return out
