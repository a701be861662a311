"""Pieces of the messages in a box's status and traffic light."""

import re
from collections.abc import Sequence

MOST_NAMES = 8  # in one message
_UNITS_S = {"days": 86400, "hours": 3600, "minutes": 60}


def duration(seconds: float) -> str:
    """The length of a time, whatever its sign, in the largest unit of which there are at least two."""
    seconds = abs(seconds)
    for unit, unit_s in _UNITS_S.items():
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.0f} {unit}"
    decimals = 2 if seconds < 0.1 else 1
    return f"{seconds:.{decimals}f} s"


def first_names(names: Sequence[str]) -> str:
    """The first few names, with an ellipsis if there are more."""
    text = ", ".join(names[:MOST_NAMES])
    return f"{text} ..." if len(names) > MOST_NAMES else text


def without_numbers(message: str) -> str:
    """A message less its figures, so that one whose age or count changes can be recognised as the same."""
    return re.sub(r"[\d.]+", "", message)
