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
    """Seconds for which an S wave is waited for, after a clipped P wave that may yet prove to reach red."""

    repeated_searches: int = 3
    """Searches within the longest S-P time of the region, while no new onset comes."""

    min_search_interval_s: float = 0.75
    """Seconds between such searches, so that they leave time for the continuous one."""

    overdue_s: float = 2.0
    """Seconds after the last onset. A motion that has no event by then is published as open."""

    max_coda_over_peak: float = 2.0
    """Ratio of ground velocities. Surface waves may exceed an event's direct waves, but stronger motion is no coda."""


RECONCILIATION = ReconciliationSettings()


@dataclass(frozen=True)
class IdentificationSettings:
    """What follows from the log odds that a strong motion's source is seismic and local."""

    likely_log_odds: float = 1.0
    """From this, its event is searched for at once. Below it, only when all its waves have come."""

    possible_log_odds: float = -1.5
    """Below this, the motion is a nuisance, and starts no search. Above it, it counts as an earthquake."""

    air_wave_log_odds: float = -5.0
    """At most, of a motion that crosses the array as sound does, unless its waveforms are conclusive."""

    min_support: float = 1.0
    """Log odds of the waveforms and of the picks together, that an event of strong motion needs to be catalogued."""

    min_early_support: float = 4.0
    """Likewise, to be catalogued at once. With less, an event waits until its coda can be seen."""

    max_log_odds_of_picks: float = min_support - possible_log_odds
    """The most that the confidence of an event's picks adds to that, so that none makes an event of a nuisance."""

    conclusive_log_odds: float = 3.5
    """Of the waveforms alone, that an event needs if its picks are no evidence of a seismic source."""

    surface_depth_share: float = 0.1
    """Share of its distance from the receivers. A source at a lesser depth cannot be told from one on the ground."""

    max_snr_of_s_alone_db: float = 20.0
    """Decibels. P is usually a fifth as large as S, so ahead of a clearer S wave it would have been seen."""

    checked_below_threshold: float = 0.5
    """Magnitude units under the lowest threshold, from which an event needs that support even if it is not strong."""

    min_shot_probability: float = 0.25
    """Of a shot against an earthquake. Some shots have a strong S wave, and no large earthquake comes near this."""

    min_kind_share: float = 0.5
    """Of the probability of all kinds of nuisance. If no one kind has so much, the motion has none."""

    distant_duration_s: float = 60.0
    """Seconds after a distant earthquake's first wave, in which further distant waves are taken to be its own."""

    same_bearing_deg: float = 30.0
    """Degrees by which such a wave's own bearing may differ, if it has one. A polarization is seldom further off."""


IDENTIFICATION = IdentificationSettings()


@dataclass(frozen=True)
class BudgetSettings:
    """The budget of regional searches that find nothing. Each takes up to about a second of one core."""

    searches: int = 7
    """That can be saved up. An earthquake whose S wave is hard to pick needs five."""

    refill_s: float = 2.5
    """Seconds of data that earn one more search."""

    usual_receivers: int = 20
    """Receivers. A larger array earns searches more slowly, in proportion."""

    overriding_ratio: float = 2.0
    """Ratio of amplitudes, to the last motion that was searched in vain, from which an earthquake needs no budget."""

    weak_searches: int = 3
    """That can be saved up for waves which are no strong motion. These have a budget of their own, which every such
    search draws on, since they never bear on the light."""

    weak_refill_s: float = 30.0
    """Seconds of data that earn one more of those, so that they take about a hundredth of a core."""

    weak_share_if_found: float = 1 / 30
    """Share of one such search that is counted if it finds a clear event outside the volume. So one a second can be."""


BUDGET = BudgetSettings()
