"""How events are encoded in a neural detector's output, and read from it."""

from typing import NamedTuple

import numpy as np

from edge.processing.detection.neural.view import ArrayView
from edge.processing.location.neural.outputs import peaks


class Candidate(NamedTuple):
    """An event as a network reports it."""

    confidence: float
    position_m: np.ndarray
    arrival: float | None  # grid samples from the window's middle; QNet gives none


def scaled_positions(view: ArrayView, points_m: np.ndarray) -> np.ndarray:
    """The depth, north and east (..., 3) of points, from 0 to 1 across the box that the output spans."""
    return ((points_m - view.reach_m[0]) / np.ptp(view.reach_m, axis=0))[..., ::-1]


def scaled_arrivals(view: ArrayView, arrivals: np.ndarray) -> np.ndarray:
    """Grid samples from a window's middle, as from 0 to 1 across the window."""
    return (arrivals / view.half_window + 1) / 2


def highest_confidence(name: str, output: np.ndarray) -> float:
    """In one window's output of the network of that name."""
    return float(output.max() if name == "qnet" else output[:, 0].max())


def read_candidates(name: str, view: ArrayView, output: np.ndarray, threshold: float) -> list[Candidate]:
    """The events in one window, the most confident first.

    Args:
        name: "qnet", which gives one event at most, or "detr".
        view: gives the box and the window.
        output: QNet's volume, or the transformer's queries. Each of those is a probability, a position and a time.
        threshold: the confidence that an event must exceed.
    """
    if not highest_confidence(name, output) > threshold:
        return []
    if name == "qnet":
        positions, heights = peaks(output, threshold)
        return [Candidate(float(heights[0]), _position_m(view, positions[0]), None)]
    queries = output[np.argsort(-output[:, 0], kind="stable")].astype(float)
    return [
        Candidate(float(query[0]), _position_m(view, query[1:4]), (2 * query[4] - 1) * view.half_window)
        for query in queries[queries[:, 0] > threshold]
    ]


def _position_m(view: ArrayView, scaled: np.ndarray) -> np.ndarray:
    return view.reach_m[0] + scaled[::-1] * np.ptp(view.reach_m, axis=0)
