"""The hand-set values with which picking keeps or drops a candidate, before the classifier sees it.

They are internal: a site file cannot change them, since the classifier was trained on the candidates that they pass.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PickingSettings:
    """Which peaks of the networks' probability are picks, and how many picks an event needs."""

    confident_probability: float = 0.5
    """Probability. A peak above it is more likely an arrival than not, and is a pick by itself."""

    supported_probability: float = 0.3
    """Probability. A peak above it is a pick if its phase has confident picks, since the moveout then supports it."""

    min_supporting_picks: int = 3
    """Confident picks of a phase that support its weaker ones. Fewer do not show a moveout."""

    reliable_mean_probability: float = 0.65
    """Mean probability of a phase's picks. Below it, the phase may be a converted wave, and needs other support."""

    min_picks: int = 5
    """Picks of both phases that an event needs: one more than the four unknowns of its origin."""

    receivers_per_extra_pick: int = 12
    """Working receivers for each further pick that is needed, since noise gives more picks on a larger array."""

    min_receivers_with_both_phases: int = 2
    """Receivers with both P and S that an event needs. One pair may be two unrelated transients."""

    search_tolerances: float = 3.0
    """Pick tolerances. A peak further from its predicted arrival is not picked."""

    s_preference: float = 0.4
    """Misfit for each pick by which a single phase must fit better as P to be called P. It is far more often S."""

    min_wavelet_coefficient: float = 0.7
    """Correlation coefficient with the wave's common shape, from which a lone S wave's pick is moved to fit that."""

    min_alike_share: float = 0.6
    """Share of its picks that must reach that. With fewer, each receiver has a waveform of its own."""

    min_kept_fraction: float = 0.8
    """Fraction of the main phase's confident picks. If an origin fitted to both phases keeps fewer, the other phase
    may be a converted wave, and the main phase is also tried alone."""


@dataclass(frozen=True)
class StationQCSettings:
    """When a receiver's picks are dropped because its own traces do not show the event."""

    clear_snr: float = 3.5
    """Ratio of RMS amplitudes. With a median above it on one phase, no working receiver should miss the event."""

    min_clear_picks: int = 4
    """Picks of that phase. The median of fewer says little about the array."""

    recorded_snr: float = 1.6
    """Ratio of RMS amplitudes. Above it, a receiver's own traces show the wave; noise alone gives about 1."""

    recorded_probability: float = 0.15
    """Probability from SeisFormer, which reads one receiver at a time. Above it, too, the traces show the wave."""

    min_reference_receivers: int = 2
    """Receivers with a clear SNR, about as far from the source or further, that show a receiver should have recorded
    the event. One alone may have a local transient."""

    reference_distance_ratio: float = 0.85
    """Ratio of S-P times, which stand for distances. From it on, a reference receiver counts as about as far."""

    nodal_share: float = 0.2
    """Share of the typical amplitude that a lone vertical may have. Near a node of P, it has no S to show instead."""

    missed_events: int = 2
    """Clear events in a row that a receiver misses before it is a silent station. One miss may be a nodal plane."""


@dataclass(frozen=True)
class SplitShearSettings:
    """When the other of SH and SV is picked, beside the one that the networks have picked."""

    min_delay: int = 7
    """Network samples between the two waves. Within less than a period, the first one's onset hides the second's."""

    stretch_with_p: float = 1.25
    """Factor by which the delays may differ from those predicted, if P gives the distance. It allows for anisotropy
    that is not well known."""

    stretch_without_p: float = 1.8
    """Likewise where only the curvature of one wave's moveout gives the distance."""

    scattered_share: float = 0.05
    """Share of the picked wave's amplitude that counts as noise. Its scattered waves are coherent, and this strong."""

    min_log_odds: float = 4.0
    """Natural logarithm of the odds of a wave against noise, over the whole array."""

    min_snr: float = 1.9
    """Ratio of amplitudes after the correlation. Noise reaches it at about one predicted arrival in ten."""

    min_picks: int = 4
    """Picks of each of the two waves. Fewer give no wavelet, and do not show a moveout."""


PICKING = PickingSettings()
SPLIT_SHEAR = SplitShearSettings()
STATION_QC = StationQCSettings()
