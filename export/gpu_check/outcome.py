"""What a part of the check gives. It returns its figures, or raises one of these."""

from typing import Any

Figures = dict[str, Any]


class Skipped(Exception):
    """The part cannot run on this machine. The message says what is missing."""


class Failed(Exception):
    """The part ran, and a result was wrong."""

    def __init__(self, reason: str, figures: Figures) -> None:
        super().__init__(reason)
        self.figures = figures


def verified(figures: Figures, conditions: dict[str, bool]) -> Figures:
    """The `figures`, if all the `conditions` hold. Raises Failed, which names those that do not."""
    if unmet := [text for text, holds in conditions.items() if not holds]:
        raise Failed("it is not true that " + ", nor that ".join(unmet), figures)
    return figures
