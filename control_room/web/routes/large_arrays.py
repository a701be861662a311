"""A large array's health in a size that the page can draw."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from edge.site.stacking import MOST_PICKED_WHOLE

_MOST_ROWS = 64  # of a large array's noise through time
_MAP_STEPS = 1000  # across its map


def is_large(receivers: Mapping[str, Sequence[float]]) -> bool:
    """Whether an outline has too many receivers to show one by one."""
    return len(receivers) > MOST_PICKED_WHOLE


def map_places(receivers: Mapping[str, Sequence[float]]) -> list[list[int]]:
    """Each one's place on a map, eastward and southward from its corner, in thousandths of its longer side."""
    flipped_m = np.array(list(receivers.values()))[:, :2] * [1, -1]
    from_corner_m = flipped_m - flipped_m.min(axis=0)
    return np.rint(_MAP_STEPS * from_corner_m / (from_corner_m.max() or 1)).astype(int).tolist()


def row_labels(receivers: Mapping[str, Sequence[float]]) -> dict[str, str]:
    """For each receiver, the label of the row that it shares with its neighbours in the table."""
    names = list(receivers)
    size = math.ceil(len(names) / _MOST_ROWS)
    groups = (names[first : first + size] for first in range(0, len(names), size))
    return {name: f"{group[0]} to {group[-1]}" for group in groups for name in group}


def noisiest_by_row(noise: Mapping[str, float], labels: Mapping[str, str]) -> dict[str, float]:
    """The largest noise in each row, from that of each receiver and from `row_labels`."""
    rows: dict[str, float] = {}
    for name, level in noise.items():
        if label := labels.get(name):
            rows[label] = max(level, rows.get(label, level))
    return rows
