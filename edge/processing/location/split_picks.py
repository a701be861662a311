"""The records of S picks in anisotropic rock: each names its wave, and holds the second S wave of its receiver."""

from dataclasses import replace

from edge.catalogue.records import Pick
from edge.processing.location.observations import Observations, OriginFit
from edge.site.velocity import S


def split_s_pick(pick: Pick, other: Pick | None, receiver: int, observations: Observations, origin: OriginFit) -> Pick:
    """One receiver's S pick, as a catalogue gives it. In isotropic rock it is unchanged.

    Args:
        pick: the one in `observations`, with its residual. Its probability, deviation and SNR are kept.
        other: that of the other S wave, which may be the earlier.
        receiver: their index.
        observations: the event's.
        origin: says which wave is which.
    """
    delay_s = origin.other_s_delay_s
    if origin.is_sv is None or delay_s is None:
        return pick
    own_wave, other_wave = ("SV", "SH") if origin.is_sv[receiver] else ("SH", "SV")
    pick = replace(pick, wave=own_wave)
    if other is None or observations.other_s is None:
        return pick

    residual_s = observations.other_s.time_s[receiver] - origin.arrivals_s[S, receiver] - delay_s[receiver]
    other = replace(other, wave=other_wave, residual_s=float(residual_s))
    first, second = sorted([pick, other], key=lambda one: one.time_ns)
    return replace(
        pick,
        wave=first.wave,
        time_ns=first.time_ns,
        sigma_s=first.sigma_s,
        residual_s=first.residual_s,
        second_time_ns=second.time_ns,
        second_sigma_s=second.sigma_s,
        second_residual_s=second.residual_s,
    )
