"""The hand-set values for events of which only one phase is picked. A site file cannot change them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SinglePhaseSettings:
    """When picks count as those of one phase, and how many of them make an event."""

    max_other_phase_share: float = 0.35
    """Share of the main phase's picks. Fewer of the other phase are too likely noise to give an S-P time."""

    receiver_share: float = 0.4
    """Share of the working receivers on which one phase must be picked. The others may lie near a nodal plane."""

    min_picks: int = 4
    """Picks that are needed on however small an array, for the four unknowns of an origin."""

    max_picks: int = 12
    """Picks that are enough on however large an array, whose far receivers may not record a small event."""


SINGLE_PHASE = SinglePhaseSettings()
