"""The hand-set values of the stack. A site file can change only the rate of false events."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StackSettings:
    """How the traces are weighted, how finely the volume is scanned, and what counts as an event."""

    max_weight_ratio: float = 4.0
    """Times the median trace's weight. A trace that is quieter still is more likely badly planted, or of low gain."""

    patches: int = 32
    """Groups of neighbouring receivers, each of which is taken to see one part of the radiation pattern."""

    cell_rad: float = 2.4
    """RMS change of phase across the array, at the pulse's main frequency, from one side of a cell to the other."""

    max_operations_per_s: float = 4e9
    """Additions and multiplications for one second of data. Beyond that, a lower band gives a coarser grid."""

    coarse_share: float = 0.5
    """Share of the threshold that the scan must reach. A source between two nodes and two samples loses the rest."""

    coarse_over_noise: float = 1.45
    """Times the scan's median energy that it must reach too, so that coherent noise cannot multiply the work."""

    refined_nodes: int = 24
    """The best nodes of a candidate, around each of which the grid is made twice as fine."""

    fine_share: float = 0.7
    """Share of the threshold that the finer grid must reach."""

    rival_share: float = 0.5
    """Share of a source's energy. A point elsewhere that has as much on the finer grid is refined too."""

    fits_of_candidate: int = 3
    """Peaks of one wave that are refined, while none has reached the threshold."""

    fits_of_event: int = 12
    """Likewise once one has. A weak source between the points of the finer grid can rank below several side lobes."""

    max_candidates: int = 16
    """Candidates that are refined in one block, strongest first. It bounds the work in a burst of noise."""

    min_explained_share: float = 0.5
    """Share of the energy that is coherent within the patches. A side lobe is in phase on only a few of them."""

    reliable_explained_share: float = 0.8
    """Likewise. With less, an event goes to review, and its errors reach to its side lobes."""

    max_stray_ratio: float = 2.0
    """Times a source's energy, in pulses around its P wave. With more it is part of a wave from outside the volume."""

    reliable_stray_ratio: float = 0.7
    """Likewise for review. An event's own coda stays below this."""

    min_coherence: float = 0.4
    """Share of a wave's energy on the single traces. Side lobes have that much, so with less it gives no event."""

    reliable_coherence: float = 0.6
    """Likewise for review."""

    clear_share: float = 0.4
    """Share of the traces on which a clear event's P wave could be picked."""

    mute_cycles: tuple[float, float] = (1.5, 3.0)
    """Periods before and after an event's P and S arrivals, in which its traces are kept from other candidates. They
    grow with the fourth root of its energy over the threshold, as its side lobes and its coda do."""

    min_pick_snr: float = 4.5
    """Times the noise, after the matched filter. Noise alone gives one such pick in 50,000 traces."""

    power_per_component: float = 3.0
    """Times the noise's power, that each further component of a receiver adds to that threshold's square."""

    min_picks: int = 4
    """Of one phase. Fewer are not kept, as they may be bursts of noise."""


STACK = StackSettings()
