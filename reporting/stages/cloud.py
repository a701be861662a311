"""A cloud of microseismic events, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from edge.catalogue.records import Event
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import iso

POORLY_LOCATED_FLAGS = frozenset({"edge", "unconstrained"})  # such positions say nothing of the fracture
_NO_POSITION = (np.nan, np.nan, np.nan)
_MAGNITUDE_OF = {  # by type, in order of preference
    "Mw": attrgetter("mw"),
    "ML": attrgetter("ml"),
    "M": attrgetter("annotations.magnitude"),
}


def magnitudes_of(events: Sequence[Event] | np.ndarray, magnitude_type: str) -> np.ndarray:
    """The events' magnitudes of one type, which is Mw, ML or M. NaN where an event has none."""
    return np.array(list(map(_MAGNITUDE_OF[magnitude_type], events)), float)


def _preferred_magnitudes(events: Sequence[Event]) -> tuple[np.ndarray, str]:
    """Those of the best type that any event has, and that type."""
    for magnitude_type in _MAGNITUDE_OF:
        magnitudes = magnitudes_of(events, magnitude_type)
        if np.isfinite(magnitudes).any():
            return magnitudes, magnitude_type
    return magnitudes, "Mw"


def _times_ns(events: Sequence[Event]) -> np.ndarray:
    """Raises FracboxError for a time that 64 bits do not hold."""
    try:
        return np.array([event.time_ns for event in events], np.int64)
    except OverflowError:
        event = max(events, key=lambda event: abs(event.time_ns))
        raise FracboxError(f"event {event.event_id} is dated {iso(event.time_ns)}; correct its year") from None


@dataclass(frozen=True)
class Cloud:
    """The events that were not rejected, in time order. Each array has one item for each. NaN is unknown."""

    events: np.ndarray  # of `Event`
    time_ns: np.ndarray
    position_m: np.ndarray  # (events, 3)
    is_well_located: np.ndarray  # whether it has a position, and none of `POORLY_LOCATED_FLAGS`
    magnitude: np.ndarray
    magnitude_type: str  # of all of them

    @classmethod
    def of(cls, catalogue: Sequence[Event]) -> "Cloud":
        """From events in any order. Raises FracboxError if one has an impossible time."""
        accepted = (event for event in catalogue if "rejected" not in event.flags)
        events = sorted(accepted, key=attrgetter("time_ns"))
        position_m = np.array([event.position_m or _NO_POSITION for event in events], float).reshape(-1, 3)
        has_position = np.isfinite(position_m).all(axis=1)
        is_unflagged = np.array([POORLY_LOCATED_FLAGS.isdisjoint(event.flags) for event in events], bool)
        magnitude, magnitude_type = _preferred_magnitudes(events)
        return cls(
            events=np.fromiter(events, object, len(events)),
            time_ns=_times_ns(events),
            position_m=position_m,
            is_well_located=has_position & is_unflagged,
            magnitude=magnitude,
            magnitude_type=magnitude_type,
        )

    def __len__(self) -> int:
        return len(self.time_ns)

    @property
    def has_position(self) -> np.ndarray:
        """Which events are located, however poorly."""
        return np.isfinite(self.position_m).all(axis=1)

    @property
    def well_located_m(self) -> np.ndarray:
        """The positions (events, 3) of the well-located events."""
        return self.position_m[self.is_well_located]

    def only(self, chosen: np.ndarray) -> "Cloud":
        """The events that a mask or some indices choose."""
        return Cloud(
            events=self.events[chosen],
            time_ns=self.time_ns[chosen],
            position_m=self.position_m[chosen],
            is_well_located=self.is_well_located[chosen],
            magnitude=self.magnitude[chosen],
            magnitude_type=self.magnitude_type,
        )

    def flagged(self, flag: str) -> np.ndarray:
        """Which events have a flag."""
        return np.array([flag in event.flags for event in self.events], bool)

    def largest(self, count: int) -> "Cloud":
        """Up to `count` of those that have a magnitude, the largest first."""
        order = np.argsort(-self.magnitude, kind="stable")[:count]
        has_magnitude = np.isfinite(self.magnitude[order])
        return self.only(order[has_magnitude])
