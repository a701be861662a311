"""Only motion that a seismic source can explain gets a magnitude.

The networks pick onsets in any strong signal, and a location can be fitted to most picks. So an event that is strong,
or large enough to matter to the light, must also look like an earthquake in its raw waveforms.
"""

import math

import numpy as np

from edge.catalogue.records import Event
from edge.numerics import logit
from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.magnitude.source import lowest_threshold_mw
from edge.processing.strong_motion.kinds.identification import Identification, MotionIdentifier
from edge.processing.strong_motion.reconciliation_settings import IDENTIFICATION
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

_AFTER_LAST_PICK_CYCLES = 12  # of the top of the band; the continuous search has seen more than that of every event


class SourceCheck:
    """Identifies strong motion, and says whether an event of it may be catalogued.

    Args:
        site: gives the thresholds.
        identifier: examines the waveforms.
    """

    def __init__(self, site: Site, identifier: MotionIdentifier) -> None:
        self._site = site
        self._identifier = identifier
        self._after_last_pick_ns = _AFTER_LAST_PICK_CYCLES / site.settings.signal.band_hz[1] * NS
        threshold_mw = lowest_threshold_mw(site.settings.traffic_light)
        self._least_mw = threshold_mw - IDENTIFICATION.checked_below_threshold
        self._nuisance_start_ns = math.inf  # of the last strong motion, if it was a nuisance
        self._nuisance_end_ns = math.inf  # when the ground was calm again

    def note_calm(self, now_ns: int) -> None:
        """Most channels were near their noise in the tick that ends at this time."""
        self._nuisance_end_ns = min(self._nuisance_end_ns, now_ns - TICK_NS)

    def matters(self, event: Event) -> bool:
        """Whether an event is, or may be, near a threshold of magnitude."""
        is_bound = bool({"clipped", "lower_bound"} & set(event.flags))
        return is_bound or (event.mw is not None and event.mw >= self._least_mw)

    def is_during_nuisance(self, time_ns: float) -> bool:
        """Whether a time lies in the last nuisance, before it had died down."""
        return self._nuisance_start_ns <= time_ns < self._nuisance_end_ns

    def is_amid_nuisance(self, arrivals: PredictedArrivals) -> bool:
        """Likewise for an event's first pick."""
        return self.is_during_nuisance(arrivals.arrivals_ns[arrivals.is_picked].min())

    def of_motion(self, onset_ns: int, now_ns: int) -> Identification:
        """As `of_wave`, for strong motion that no event explains. A nuisance is remembered until it has died down."""
        identification = self.of_wave(onset_ns, now_ns)
        start_ns = onset_ns - TICK_NS
        if identification.is_nuisance and not self.is_during_nuisance(onset_ns):
            self._nuisance_start_ns = start_ns
            self._nuisance_end_ns = math.inf
        elif not identification.is_nuisance and start_ns == self._nuisance_start_ns:  # more samples show otherwise
            self._nuisance_start_ns = math.inf
        return identification

    def of_wave(self, onset_ns: float, now_ns: int) -> Identification:
        """What the motion is that begins at `onset_ns`, by the samples up to `now_ns`."""
        return self._identifier.identify(round(onset_ns), now_ns)

    def of_event(self, arrivals: PredictedArrivals, now_ns: int) -> Identification:
        """Likewise for the motion in which an event was picked."""
        picks_ns = arrivals.arrivals_ns[arrivals.is_picked]
        end_ns = max(now_ns, round(picks_ns.max() + self._after_last_pick_ns))
        return self.of_wave(picks_ns.min(), end_ns)

    def could_admit(self, onset_ns: float, identification: Identification) -> bool:
        """Whether any event of the wave that begins at `onset_ns` could pass, so that a search for it has a use."""
        if self.is_during_nuisance(onset_ns):
            return identification.is_conclusive
        return not identification.is_nuisance

    def admits(self, arrivals: PredictedArrivals, identification: Identification, is_early: bool = False) -> bool:
        """Whether an event's source is seismic.

        The waveforms and the picks are taken as independent evidence. But the classifier of picks has met few kinds
        of noise, so its part is limited, and one phase adds nothing. If a nuisance could well have given the picks,
        the waveforms must be conclusive.

        Args:
            arrivals: the event's.
            identification: of its motion.
            is_early: whether its coda has yet to be seen, so that more evidence is needed.
        """
        if not self._are_picks_evidence(arrivals):
            return identification.is_conclusive
        most_log_odds = 0 if arrivals.is_single_phase else IDENTIFICATION.max_log_odds_of_picks
        of_picks = min(logit(arrivals.confidence), most_log_odds)
        needed = IDENTIFICATION.min_early_support if is_early else IDENTIFICATION.min_support
        return identification.log_odds + of_picks >= needed

    def _are_picks_evidence(self, arrivals: PredictedArrivals) -> bool:
        """Whether they are confident, have both phases or a reason for one, and are of no known nuisance or blow."""
        if self.is_amid_nuisance(arrivals):
            return False
        is_confident = arrivals.confidence >= self._site.settings.judge.least_confidence
        has_its_phases = not arrivals.is_single_phase or _has_reason_for_one_phase(arrivals)
        return is_confident and has_its_phases and not self._is_at_surface(arrivals.event)

    def _is_at_surface(self, event: Event) -> bool:
        """Whether it lies above the volume, and within its error so near the ground that it could be a blow."""
        position_m = np.array(event.position_m)
        sigma_depth_m = math.sqrt(event.covariance_m2[2][2]) if event.covariance_m2 else 0
        below_ground_m = position_m[2] - sigma_depth_m - self._site.region_m[0, 2]
        shallow_m = IDENTIFICATION.surface_depth_share * self._site.receivers.mean_distance_m(position_m)
        return bool(position_m[2] < self._site.volume_m[0, 2] and below_ground_m < shallow_m)


def _has_reason_for_one_phase(arrivals: PredictedArrivals) -> bool:
    """Clipping or a gap may hide either phase, and the P wave of a faint S lies in the noise."""
    if {"clipped", "gap"} & set(arrivals.event.flags):
        return True
    if arrivals.main_phase != S:
        return False
    snr_db = np.median([pick.snr_db or 0 for pick in arrivals.event.picks])
    return bool(snr_db < IDENTIFICATION.max_snr_of_s_alone_db)
