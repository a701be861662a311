"""The hand-set values with which association decides what is a candidate, before the classifier sees it.

They are internal: a site file cannot change them, since the classifier was trained on the candidates that they give.
A *score* is the characteristic function, which runs from 0 to about 1, summed over a candidate's arrivals.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class AssociationSettings:
    """Limits on the characteristic function and on a candidate's score."""

    background_margin: float = 0.03
    """Characteristic function. Values less than this above a trace's median count as zero, so noise sums to little."""

    log_false_candidates: float = 3.0
    """Natural logarithm of a count. The noise threshold is the score at which Chernoff's bound allows e to this power
    false candidates a minute. The bound overstates a tail by about that factor, so about one really occurs."""

    clear_score_per_receiver: float = 0.6
    """Score for each working receiver. Above it, most receivers show the wave clearly."""

    wave_score_per_receiver: float = 0.2
    """Score of one phase for each working receiver. With less, there is no wave to pair with another."""

    max_other_partners: int = 2
    """Further partners that are tried for each wave of a doubtful pair. More seldom lie within the S-P times."""

    min_s_minus_p_on_grid: int = 14
    """Network samples. At a site, a P this close to its S lies on the same peak, and is left out of the score."""

    min_splitting_on_grid: int = 16
    """Network samples. A second S wave this close to the first lies on the same peak, and is left out of the score."""

    min_s_minus_p_without_site: int = 12
    """Network samples. With no site, two closer peaks cannot be told apart as P and S."""

    max_s_minus_p_without_site: int = 1200
    """Network samples. With no site, S is not sought later than this: an event waits so long to be reported."""


ASSOCIATION = AssociationSettings()
