"""A catalogue as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.catalogue.columns import AXES
from edge.catalogue.rows import Row

POORLY_LOCATED_FLAGS = frozenset(
    {"edge", "unconstrained"}
)  # flags of events whose positions say nothing of the fracture
_MAGNITUDES = {"mw": "Mw", "ml": "ML", "magnitude": "M"}  # the best first


@dataclass(frozen=True)
class Cloud:
    """The events that were not rejected, in time order. NaN is unknown."""

    rows: np.ndarray  # of `Row`
    time_ns: np.ndarray
    place_m: np.ndarray  # (events, 3)
    placed: np.ndarray  # whether the position can be trusted
    magnitude: np.ndarray
    magnitude_type: str

    @classmethod
    def of(cls, events: Sequence[Row]) -> "Cloud":
        """All its magnitudes are of one kind: the best that any event has."""
        rows = sorted((row for row in events if "rejected" not in row["flags"]), key=lambda row: row["time"])
        key = next((key for key in _MAGNITUDES if any(row.get(key) is not None for row in rows)), "mw")
        place_m = np.array([[row[f"{axis}_m"] for row in rows] for axis in AXES], float).T
        trusted = np.array([POORLY_LOCATED_FLAGS.isdisjoint(row["flags"]) for row in rows], bool)
        return cls(
            rows=np.array(rows, object),
            time_ns=np.array([row["time"].removesuffix("Z") for row in rows], "datetime64[ns]").astype(np.int64),
            place_m=place_m,
            placed=trusted & np.isfinite(place_m).all(axis=1),
            magnitude=np.array([row.get(key) for row in rows], float),
            magnitude_type=_MAGNITUDES[key],
        )

    def __len__(self) -> int:
        return len(self.time_ns)

    def only(self, chosen: np.ndarray) -> "Cloud":
        """The events that a mask or some indices choose."""
        arrays = self.rows, self.time_ns, self.place_m, self.placed, self.magnitude
        rows, time_ns, place_m, placed, magnitude = (array[chosen] for array in arrays)
        return Cloud(rows, time_ns, place_m, placed, magnitude, self.magnitude_type)

    def flagged(self, flag: str) -> np.ndarray:
        """Which events have a flag."""
        return np.array([flag in row["flags"] for row in self.rows], bool)

    def largest(self, count: int) -> "Cloud":
        """So many of those that have a magnitude, the largest first."""
        order = np.argsort(-self.magnitude, kind="stable")[:count]
        return self.only(order[np.isfinite(self.magnitude[order])])
