"""The hand-set values of the semblance search.

They are internal: a site file cannot change them, since the classifier was trained on the candidates that they give.
A *score* is a semblance, in standard deviations of that of incoherent noise. Two moveouts' *difference* is the RMS
difference of their delays between neighbouring receivers.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SemblanceSettings:
    """Which receivers are compared, which moveouts are tried, and which waves are candidates."""

    neighbours: int = 8
    """Nearest receivers with which each is compared. More gain little, and need the moveout more exactly."""

    max_neighbour_angle_deg: float = 30.0
    """Degrees between two receivers, as seen from the swarm. Beyond it the radiation often changes its sign."""

    min_pairs: int = 10
    """Pairs of neighbours. With fewer, noise is too often as coherent as a wave, and there is no search."""

    master_events: int = 64
    """The last events with P and S, around which the trial sources lie."""

    master_samples: int = 15_000
    """Network samples for which an event stays one of those."""

    min_master_events: int = 3
    """Of those events. Fewer give no receiver's usual residual."""

    max_moveouts: int = 48
    """Moveouts that are scanned. It bounds the work where a swarm is wide."""

    same_moveout: float = 0.5
    """Network samples of difference. A pulse at the top of the band keeps three quarters of its semblance."""

    min_score: float = 6.0
    """Score of a candidate's S wave. Incoherent noise reaches it about once in ten scans."""

    max_share_along_ray: float = 0.4
    """Share of a wave's energy. With more along the ray from every source that fits its moveout, it is no S wave."""

    min_p_score: float = 3.5
    """Score from which a wave ahead of that S is tried as its P. It is sought at far fewer times."""

    min_p_picks: int = 5
    """Picks of that P wave. With fewer, the event is located as one of S alone."""

    max_candidates: int = 16
    """Candidates in one scan. It bounds the work in coherent noise."""

    same_wave: float = 2.5
    """Network samples. A wave that lies closer to a subtracted one, on most receivers, is what is left of that."""

    longest_split: int = 60
    """Network samples between a fast and a slow S wave. The networks may pick either."""

    min_paired_confidence: float = 0.7
    """Confidence that a P wave is of the same event as an S wave, from which its picks are used."""

    wrong_p_error: float = 0.3
    """Share of the distance by which an event is off if its P is another event's."""


SEMBLANCE = SemblanceSettings()
