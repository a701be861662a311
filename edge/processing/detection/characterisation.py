"""From a detection to an event: the one place where the picker's output becomes what `characterise` takes."""

from dataclasses import dataclass, replace

from edge.catalogue.records import BY_SEMBLANCE, NETWORKS, Event, Pick
from edge.inference.classifier import Classifier
from edge.processing.characterise import Characterised, Characteriser, unlocated_event
from edge.processing.detection.classification.confidence import (
    Detection,
    misplaced_by_own_errors,
    needs_review,
    with_position,
)
from edge.processing.detection.picking.split_shear import OtherWave
from edge.processing.detection.regional.search import RegionalDetection
from edge.processing.detection.semblance.search import SemblanceDetection
from edge.processing.location.master_events import EarlierEvents
from edge.processing.location.observations import OriginFit
from edge.processing.location.observed_event import EventWaveforms, ObservedEvent, pick_indices, snr_db
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, values_at
from edge.site.site import Receivers
from edge.site.velocity import PHASES, S

_MAX_SHARE_AFTER_GAP = 0.5  # of an event's picks; with more just after a gap, it goes to review


@dataclass(frozen=True)
class CharacterisationRequest:
    """The input of `DetectionCharacteriser.run`, as one value that can be sent to another process."""

    detection: Detection | SemblanceDetection
    observed: ObservedEvent  # from `DetectionCharacteriser.observe`
    earlier: EarlierEvents | None = None  # from `MasterEvents.earlier`
    is_swarm: bool = False  # whether small events come so fast that their waves overlap


class DetectionCharacteriser:
    """Locates a detection, measures its magnitudes, and asks the classifier whether it needs review.

    It keeps nothing from one event to the next, so any process may run it.

    Args:
        receivers: name the picks.
        characteriser: None with no site, where an event is only its picks.
        classifier: gives the probability that an event is misplaced.
        model_version: is recorded on each event.
    """

    def __init__(
        self, receivers: Receivers, characteriser: Characteriser | None, classifier: Classifier, model_version: str
    ) -> None:
        self._receivers = receivers
        self._characteriser = characteriser
        self._classifier = classifier
        self._model_version = model_version

    def regional_event(self, found: RegionalDetection) -> Event:
        """`observe` and `run` in one call, for the result of a regional search. It has no master events."""
        observed = self.observe(found.detection, found.traces, found.recorded)
        observed = replace(observed, association_error=found.association_error)
        return self.run(CharacterisationRequest(found.detection, observed)).event

    def observe(self, detection: Detection, traces: Traces, site_rate_traces: Traces | None = None) -> ObservedEvent:
        """A detection's picks, polarizations and waveforms, with none of the picker's internals.

        Args:
            detection: the picks, with their features and confidence.
            traces: in which they were picked.
            site_rate_traces: the same time at the site's own rate, if `traces` are resampled or otherwise altered.
        """
        picked = detection.picked
        picks = []
        for index in pick_indices(picked.used):
            phase, receiver = index
            pick = Pick(
                station=self._receivers.names[receiver],
                phase=PHASES[phase],
                time_ns=traces.time_ns(picked.at[index]),
                sigma_s=float(picked.sigma[index] / traces.rate_hz),
                probability=float(picked.peaks.probability[index]),
                deviation=float(picked.statistics.deviation[index]),
                snr_db=snr_db(picked.onsets.snr[index]),
                method=NETWORKS,
            )
            picks.append(pick)
        waveforms = EventWaveforms(traces, site_rate_traces or traces, picked.first_arrivals)
        other_s = self._other_s_picks(picked.other_wave, traces) if picked.other_wave else {}
        return ObservedEvent(tuple(picks), picked.observations, traces.start_ns, picked.fit, waveforms, other_s=other_s)

    def _other_s_picks(self, wave: OtherWave, traces: Traces) -> dict[int, Pick]:
        """By receiver."""
        return {
            receiver: Pick(
                name, PHASES[S], traces.time_ns(wave.at[receiver]), float(wave.sigma[receiver] / traces.rate_hz)
            )
            for receiver, name in enumerate(self._receivers.names)
            if wave.used[receiver]
        }

    def observe_semblance(self, detection: SemblanceDetection, traces: Traces) -> ObservedEvent:
        """As `observe`, but with no waveforms: they are mostly other events', and would lend it their magnitude."""
        picked = detection.picks
        picks = []
        for index in pick_indices(picked.observations.is_picked):
            phase, receiver = index
            pick = Pick(
                station=self._receivers.names[receiver],
                phase=PHASES[phase],
                time_ns=traces.time_ns(picked.at[index] - traces.start),
                sigma_s=float(picked.sigma[index] / traces.rate_hz),
                method=BY_SEMBLANCE,
            )
            picks.append(pick)
        error = detection.association_error
        return ObservedEvent(tuple(picks), picked.observations, traces.start_ns, detection.origin, None, error)

    def run(self, request: CharacterisationRequest) -> Characterised:
        """The event, with the detection's confidence, and flagged `review` if it may be false or misplaced."""
        detection = request.detection
        observed = request.observed
        if self._characteriser:
            characterised = self._characteriser.from_observed(observed, request.earlier)
        else:
            characterised = Characterised(unlocated_event(observed), grid_origin=None)

        flags = set(characterised.event.flags)
        if isinstance(detection, SemblanceDetection):
            flags.add(BY_SEMBLANCE)
        if _follows_gap(observed) or self._is_uncertain(detection, characterised.grid_origin):
            flags.add("review")
        event = replace(
            characterised.event,
            flags=tuple(sorted(flags)),
            model_version=self._model_version,
            confidence=detection.confidence,
        )
        return replace(characterised, event=event)

    def _is_uncertain(self, detection: Detection | SemblanceDetection, origin: OriginFit | None) -> bool:
        """Whether the classifier finds the event likely to be false or misplaced."""
        if origin is None:
            return needs_review(detection.confidence, misplaced=0.0)
        distance_m = self._receivers.mean_distance_m(origin.position_m)
        misplaced = misplaced_by_own_errors(origin.covariance_m2, distance_m)
        if isinstance(detection, Detection):
            features = with_position(detection.features, origin.covariance_m2, distance_m, origin.is_edge)
            misplaced = max(misplaced, self._classifier.misplaced.probability(features))
        return needs_review(detection.confidence, misplaced)


def _follows_gap(observed: ObservedEvent) -> bool:
    """Whether most picks lie just after a gap, which may have hidden the true onsets."""
    if observed.waveforms is None:
        return False
    gap_mask = observed.waveforms.traces.near_gaps(after=BESIDE_GAP)
    is_after_gap = values_at(gap_mask, observed.waveforms.arrival_samples)
    return bool(is_after_gap[observed.observations.is_picked].mean() > _MAX_SHARE_AFTER_GAP)
