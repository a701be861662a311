"""From a stacked source to an event: its errors, its picks, its magnitudes and its flags."""

from dataclasses import replace

import numpy as np

from edge.catalogue.records import BY_STACK, Event, Pick, id_at
from edge.processing.characterise import magnitude_flags
from edge.processing.detection.classification.confidence import misplaced_by_own_errors, needs_review
from edge.processing.detection.stack.errors import StackErrors
from edge.processing.detection.stack.moment import measure_moment
from edge.processing.detection.stack.picking import best_s_pulse, pick_wave
from edge.processing.detection.stack.setup import StackSetup
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.location.locator import Locator
from edge.processing.location.observed_event import pick_indices, snr_db
from edge.processing.magnitude.estimate import estimate_magnitude
from edge.processing.magnitude.source import must_detect_mw
from edge.processing.magnitude.waves import Located
from edge.processing.waveforms.traces import Traces
from edge.site.boxes import is_inside
from edge.site.velocity import PHASES, P, S

_STEEP_COSINE = 0.3  # of a ray's incidence angle, from which upward motion is surely a compression
_S_DELAY_SHARE = 0.03  # of the S-P time, by which all S arrivals may miss theirs in addition
_MIN_MEASURED_SNR_DB = 15.0  # of the median P pick, from which single traces give the better magnitude
_MEASURED_BELOW_THRESHOLD = 1.0  # magnitude units, from which they are tried however noisy they are


class StackCharacteriser:
    """It keeps nothing from one event to the next.

    Args:
        setup: the site's stack.
        model_version: is recorded on each event.
    """

    def __init__(self, setup: StackSetup, model_version: str) -> None:
        self._setup = setup
        self._site = setup.site
        self._errors = StackErrors(setup.geometry)
        self._model_version = model_version

    def event(self, source: Source, confidence: float, traces: MatchedTraces, locator: str = BY_STACK) -> Event:
        """A source's event, with the magnitude that the stack gives.

        Args:
            source: its position and its P wave.
            confidence: that it is real.
            traces: hold its P and S waves.
            locator: the name of the method that gave the position.
        """
        is_edge = not is_inside(self._site.volume_m, source.position_m)
        covariance_m2 = self._errors.covariance_m2(source, is_edge)
        mechanism, size = measure_moment(source, traces, self._setup.geometry)
        distance_m = self._site.receivers.mean_distance_m(source.position_m)
        flags = {BY_STACK}
        if is_edge:
            flags.add("edge")
        if not source.is_reliable or needs_review(confidence, misplaced_by_own_errors(covariance_m2, distance_m)):
            flags.add("review")

        time_ns = traces.time_ns(source.origin)
        east_m2, north_m2, depth_m2 = map(tuple, covariance_m2.tolist())
        return Event(
            event_id=id_at(time_ns),
            time_ns=time_ns,
            picks=self._picks(source, traces),
            flags=tuple(sorted(flags)),
            model_version=self._model_version,
            position_m=tuple(source.position_m.tolist()),
            covariance_m2=(east_m2, north_m2, depth_m2),
            size=size,
            locator=locator,
            confidence=confidence,
            mechanism=mechanism,
        )

    def _picks(self, source: Source, traces: MatchedTraces) -> tuple[Pick, ...]:
        period = self._setup.geometry.period
        predicted = source.origin + self._setup.tables.times(source.position_m[None])[0].astype(float) * traces.grid_hz
        s_reach = round(_S_DELAY_SHARE * float(np.median(predicted[S] - predicted[P])) + period)
        waves = [pick_wave(traces, predicted[P], period)]
        if waves[P].is_picked.any() and (pulse := best_s_pulse(traces, predicted[S], s_reach, period)):
            waves.append(pick_wave(traces, predicted[S] + pulse.delay, pulse.period, pulse.t_star_s))

        is_from_below = self._setup.tables.cos_incidence(source.position_m[None])[0, P] > _STEEP_COSINE
        picks = []
        for phase, receiver in pick_indices(np.array([wave.is_picked for wave in waves])):
            wave = waves[phase]
            at = float(wave.at[receiver])
            has_polarity = phase == P and is_from_below[receiver] and wave.polarity[receiver]
            pick = Pick(
                station=self._site.receivers.names[receiver],
                phase=PHASES[phase],
                time_ns=traces.time_ns(at),
                sigma_s=float(wave.sigma[receiver]) / traces.grid_hz,
                snr_db=snr_db(wave.snr[receiver]),
                residual_s=float(at - predicted[phase, receiver]) / traces.grid_hz,
                method=BY_STACK,
                polarity=int(wave.polarity[receiver]) if has_polarity else None,
            )
            picks.append(pick)
        return tuple(picks)


def with_measured_magnitudes(event: Event, locator: Locator, traces: Traces) -> Event:
    """A clear or a large event with the magnitudes and flags that single traces give, as for one of the networks.

    Those allow for clipping, for gaps, and for a corner frequency in or below the band.

    Args:
        event: of the stack. It keeps its own magnitude if they give none.
        locator: gives the site and the tables of the traces' receivers.
        traces: hold the event.
    """
    site = locator.site
    p_snr_db = [pick.snr_db or 0 for pick in event.picks if pick.phase == PHASES[P]]
    is_clear = bool(p_snr_db) and np.median(p_snr_db) >= _MIN_MEASURED_SNR_DB
    least_large_mw = must_detect_mw(site.settings.traffic_light) - _MEASURED_BELOW_THRESHOLD
    may_be_large = bool(event.picks) if event.mw is None else event.mw >= least_large_mw
    if not (is_clear or may_be_large):
        return event

    travel_s = locator.tables.times(np.array([event.position_m]))[0].astype(float)
    arrival_samples = traces.position(event.time_ns) + travel_s * traces.rate_hz
    is_picked = np.zeros(travel_s.shape, bool)
    receiver_of = {name: receiver for receiver, name in enumerate(site.receivers.names)}
    for pick in event.picks:
        if pick.station in receiver_of:
            is_picked[PHASES.index(pick.phase), receiver_of[pick.station]] = True

    covariance_m2 = np.array(event.covariance_m2)
    is_edge = "edge" in event.flags
    located = Located(np.array(event.position_m), covariance_m2, travel_s, arrival_samples, is_picked, is_edge)
    magnitude = estimate_magnitude(site, traces, located)
    flags = tuple(sorted({*event.flags, *magnitude_flags(magnitude)}))
    return replace(event, flags=flags, size=magnitude.size if magnitude and magnitude.size else event.size)
