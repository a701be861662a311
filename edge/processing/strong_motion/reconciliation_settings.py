"""The hand-set values with which strong motion is matched with events. A site file cannot change them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReconciliationSettings:
    """When the event of a strong motion is searched for, and how much motion an event explains."""

    pulse_periods: float = 8.0
    """Periods of the motion. A search waits so long after the last onset, so that the S wave's pulse is whole."""

    pulse_range_s: tuple[float, float] = (0.5, 0.8)
    """Seconds. The least and the most of that wait: the networks need samples after a wave, and the light is urgent."""

    pulse_cycles_of_band: float = 1.5
    """Cycles of the bottom of the band. The wait is never shorter, since a magnitude needs them."""

    wait_after_clipped_p_s: float = 1.0
    """Seconds for which an S wave is waited for, where the P wave is already enough to stop a job."""

    repeated_searches: int = 3
    """Searches within the longest S-P time of the region, while no new onset comes."""

    min_search_interval_s: float = 0.75
    """Seconds between such searches, so that they leave time for the continuous one."""

    overdue_s: float = 2.0
    """Seconds after the last onset. A motion that has no event by then is published as open."""

    max_coda_over_peak: float = 2.0
    """Ratio of ground velocities. Surface waves may exceed an event's direct waves, but stronger motion is no coda."""


RECONCILIATION = ReconciliationSettings()
