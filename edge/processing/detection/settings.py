"""The hand-set values with which the searches propose candidates, and with which duplicates are removed.

They are internal: a site file cannot change them, since the classifier was trained on the candidates that they give.
Those of association and picking are in the `settings.py` of their own folders. A *score* is association's: the
characteristic function, which runs from 0 to about 1, summed over a candidate's arrivals.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class VolumeSearchSettings:
    """Which candidates the continuous search of the site's volume proposes."""

    max_candidates: int = 24
    """Candidates in one scan, other partners included. It bounds the work in a burst of noise."""

    certain_confidence: float = 0.95
    """Confidence below which a pair may join two events' waves, so that each wave is also tried with other partners."""

    least_screened_probability: float = 0.12
    """Probability that a candidate in a coda holds a wave of a new event. With less it is not picked, which spares over
    half of the scattered waves, and costs one in 200 of the events that follow another. A swarm is not screened."""

    saved_rejections: int = 30
    """Candidates that may be picked in vain, one after another. Beyond that, a scan ends at its first rejected one."""

    rejections_per_s: float = 10.0
    """By which that budget is refilled. They take about a third of a core, so no lasting noise puts the box behind."""

    min_score_per_root_arrival: float = 0.5
    """Score over the square root of the number of arrivals. Less is not picked, however quiet the traces are."""

    pick_exclusion: int = 7
    """Network samples on either side of an event's pick that no other event may use: half of a usual period."""

    stacked_exclusion: tuple[int, int] = (14, 56)
    """Network samples before and after an arrival of the stack's event that no other may use: one period, and four."""

    coda_length: int = 200
    """Network samples after S in which an event's coda may line up across the array."""

    coda_receivers: int = 16
    """Receivers. A coda is coherent, so in it a larger array needs as much score on each receiver as one this size."""

    max_contested_share: float = 1 / 3
    """Share of a phase's picks. With more on the arrivals of a stronger, incomplete candidate, a candidate waits."""


@dataclass(frozen=True)
class RegionalSearchSettings:
    """Which candidates the triggered search of the region proposes, and which of them it keeps."""

    max_candidates: int = 3
    """Candidates from one grid at one time scale. It bounds the delay of the traffic light."""

    min_partner_score: float = 0.12
    """Score for each receiver of the phase that goes with the sought wave. With less, there is nothing to pick."""

    min_onset_share: float = 0.5
    """Share of the sought wave's onsets that must lie on a candidate's arrivals, or it is some other event."""

    conclusive_confidence: float = 0.97
    """Confidence that ends the search, and with which an event is given while a later S wave may yet come. Below
    it, a conversion ahead of that S wave passes several times as often."""

    min_conclusive_s_over_p: float = 0.5
    """Ratio of peak amplitudes. A converted wave is weaker than the P wave that gave it, and a direct S seldom is."""

    max_s_minus_p_change: float = 0.1
    """Share of the S-P time. If picking again changes it by more, the onsets are uncertain, and a later search with
    more samples may do better."""

    min_confidence_of_strong_motion: float = 0.1
    """Confidence from which a hypothesis is kept for strong motion. Its magnitude may stop the job, so this lies
    below the site's `least_confidence`. With none, the motion has no event and stays unexplained."""

    error_coverage: float = 0.9
    """Probability that the stated errors are meant to cover. With a lower confidence they must cover a wrong S too."""

    wrong_phase_error: float = 0.5
    """Share of the distance by which an event is off if its S is another wave. Its square, times the probability of
    that, is then added to the location's variance."""

    min_refined_confidence_ratio: float = 0.6
    """Ratio of confidences. Picks with more passes are more precise, but with less they have moved to other waves."""


@dataclass(frozen=True)
class DuplicateSettings:
    """When an event is made of the waves of one that is already catalogued."""

    same_arrival_cycles: float = 3.0
    """Cycles of the top of the band. Two picks that are closer are of one arrival."""

    same_subtracted_arrival_cycles: float = 0.7
    """Likewise for a pick of the semblance search, which is made once the known waves have been subtracted."""

    min_shared_picks: int = 3
    """Picks of both phases together. Fewer coincide by chance."""

    coda_delay_cycles: float = 90.0
    """Cycles of the top of the band after S. Until then, the classifier's coda features tell reflections from
    events."""

    max_coda_durations: float = 10.0
    """Times the span of an event's direct waves and reflections. Its coda ends by then, even if the ground is not
    quiet."""

    max_small_coda_share: float = 0.3
    """Share of a small event's peak ground velocity. Its reflections are weaker after so long a delay."""

    late_scattering_db: float = 20.0
    """Decibels by which a wave from a distant point lies under the direct ones, at least."""

    clear_p_snr: float = 2.0
    """Ratio of RMS amplitudes, after and before P. An event in a strong coda needs this, as an aftershock has."""

    clear_s_snr: float = 1.4
    """Likewise for S, which has the coda of P ahead of it. A swell of the coda stays below this."""

    strong_snr_db: float = 40.0
    """Decibels. An event with no magnitude is taken to have a strong coda if any pick is above this."""


@dataclass(frozen=True)
class SwarmSettings:
    """When small events come so fast that their waves overlap, and what then counts as small."""

    window_s: float = 3.0
    """Seconds in which events are counted, at least. The light must not wait longer for a swarm to be recognised."""

    window_samples: int = 3000
    """Network samples in which they are counted, at least. At a site with a low band, waves overlap at a lower rate."""

    events_to_begin: int = 6
    """Events with both phases in that window. At one event a second, so many come in one window of twelve."""

    events_to_continue: int = 3
    """Likewise, once a swarm has begun. It is lower, since the waves of a larger event hide the next ones."""

    small_mw_margin: float = 0.3
    """Magnitude units under the lowest threshold, from which an event is small. It may be twice as far as it seems."""

    max_score_threshold_per_receiver: float = 0.25
    """Score for each working receiver that is always enough in a swarm. Its arrivals line up by no chance."""

    usual_events_per_sample: float = 1e-3
    """Events in a network sample, shortly after another, in the classifier's training. A swarm's rate is higher."""

    small_pgv_share: float = 0.25
    """Share of the lowest threshold of ground velocity. A vector's peak may be thrice a channel's amplitude."""

    long_period_corner: float = 1 / 12
    """Share of the top of the band. It is the bottom of a usual band, where a geophone still responds in full."""

    usual_long_period_share: float = 0.04
    """Share of a small event's amplitude that lies below that corner, until the swarm's own has been measured."""

    max_long_period_ratio: float = 3.0
    """Times the swarm's usual share. Its events scatter by a factor of two, and a distant one has ten times as much."""

    long_period_strong_ratio: float = 3.0
    """Times the usual amplitude below that corner that an onset must reach. In a swarm that is no longer noise."""

    max_small_velocity_ratio: float = 6.0
    """Times the least velocity of an event at a threshold. A small one, near the array, stays below this."""

    max_period_ratio: float = 2.0
    """Times the swarm's usual period. An onset with a longer one is of a larger or a more distant source."""

    sought_onset_share: float = 1 / 3
    """Share of a receiver's strongest unexplained onset. A weaker one is searched for later."""


VOLUME_SEARCH = VolumeSearchSettings()
REGIONAL_SEARCH = RegionalSearchSettings()
DUPLICATES = DuplicateSettings()
SWARM = SwarmSettings()
