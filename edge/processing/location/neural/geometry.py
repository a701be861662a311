"""The part of a site that a network was trained for, as a bundle stores it."""

from dataclasses import MISSING, dataclass, fields
from typing import TypeVar

import numpy as np

from edge.site.boxes import corners
from edge.site.site import Site
from edge.site.tables import Tables

_MAX_SHIFT_M = 1.0  # of a receiver or of the volume, before a network is out of date
_MAX_TRAVELTIME_CHANGE = 0.02  # likewise, as a share of the traveltimes
_PREFIX = "view."  # of the arrays' names in a bundle
_Stored = TypeVar("_Stored", bound="TrainedGeometry")


@dataclass(frozen=True)
class TrainedGeometry:
    """Its fields, and those of a subclass, are stored in bundles under these names."""

    names: np.ndarray  # (receivers,), of those in use
    position_m: np.ndarray  # (receivers, 3)
    volume_m: np.ndarray  # (2, 3)
    reach_m: np.ndarray  # (2, 3), which the network's output spans
    band_hz: np.ndarray  # (2,)
    corner_s: np.ndarray  # (8, 2, receivers): the traveltimes from the volume's corners

    @classmethod
    def from_arrays(cls: type[_Stored], arrays: dict[str, np.ndarray]) -> _Stored:
        """The inverse of `arrays`. Raises KeyError if one is missing that has no default."""
        names = [field.name for field in fields(cls) if field.default is MISSING or _PREFIX + field.name in arrays]
        return cls(**{name: arrays[_PREFIX + name] for name in names})

    def arrays(self) -> dict[str, np.ndarray]:
        """As a bundle stores it."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {_PREFIX + name: value for name, value in values.items() if value is not None}

    def rows(self, site: Site) -> np.ndarray:
        """The indices of its receivers among those of a site that has them all."""
        row_of = {name: row for row, name in enumerate(site.receivers.names)}
        return np.array([row_of[name] for name in self.names.tolist()])

    def difference_from(self, site: Site, tables: Tables) -> str | None:
        """In words, how a site and its traveltimes differ from those that were trained for. None if they do not."""
        missing = set(self.names.tolist()) - set(site.receivers.names)
        if missing:
            return f"the site has no receiver {min(missing)}"
        rows = self.rows(site)
        moved_m = np.linalg.norm(site.receivers.position_m[rows] - self.position_m, axis=1)
        if moved_m.max() > _MAX_SHIFT_M:
            return f"receiver {self.names[moved_m.argmax()]} is {moved_m.max():.0f} m from where it was"
        if np.abs(site.volume_m - self.volume_m).max() > _MAX_SHIFT_M:
            return "the volume differs"
        if not np.allclose(site.settings.signal.band_hz, self.band_hz):
            return "the band differs"
        corner_s = tables.times(corners(self.volume_m))[..., rows]
        change = np.abs(corner_s - self.corner_s).mean() / self.corner_s.mean()
        if change > _MAX_TRAVELTIME_CHANGE:
            return f"the traveltimes have changed by {change:.0%}"
        return None
