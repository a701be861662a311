"""From picks and waveforms to an origin, magnitudes and quality flags. It needs no stream and no network.

1. Locate by grid search. An event with S picks alone also uses its faint P energy, and master events.
2. Compare the location with those of the neural locators, if there are any.
3. Measure the magnitudes, if there are waveforms.
4. Flag what limits the result.

Begin with `characterise`, which takes pick records.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from edge.catalogue.records import Estimate, Event, Pick, id_at
from edge.processing.location.estimates import GRID, NeuralEstimate, NeuralLocators
from edge.processing.location.faint_p import FaintP
from edge.processing.location.locator import Likelihood, Locator
from edge.processing.location.master_events import EarlierEvents, MasterEvents
from edge.processing.location.observations import Observations, OriginFit, is_single_phase
from edge.processing.location.observed_event import EventWaveforms, ObservedEvent, observe_picks, pick_indices
from edge.processing.location.split_picks import split_s_pick
from edge.processing.location.tolerance import longest_s_minus_p_s, traveltime_tolerance
from edge.processing.magnitude.estimate import MagnitudeEstimate, estimate_magnitude
from edge.processing.magnitude.gap_bound import GapBound
from edge.processing.magnitude.waves import Located
from edge.processing.waveforms.traces import Traces, cut
from edge.site.array import Array
from edge.site.site import Site
from edge.site.tables import Tables
from edge.site.velocity import P, S
from firmware_bridge.frames import NS

_MIN_PICKS_PER_PHASE = 3  # with fewer of either phase, an event is flagged `single_phase`
_STRAY_P_MISFIT = 2.0  # that so few P picks add, from which they are more likely noise than not
_UNCONSTRAINED_SHARE = 0.2  # the longest error, over the distance to the receivers, from which it is `unconstrained`
_CLIPPING_WINDOW = 200  # grid samples after an arrival, in which clipping flags the event


@dataclass(frozen=True)
class LocationSettings:
    """What a model bundle calibrates, and what the associator limits. The defaults need neither."""

    error_scale: float = 1.0  # the factor on the standard errors of a position
    phase_offset: float = 0.5  # the share of a typical pick's error that all picks of one phase have in common
    # Network samples ahead of S in which a faint P wave is looked for. None for the longest S-P time in the tables.
    p_search_samples: int | None = None


@dataclass(frozen=True)
class Characterised:
    """An event, and the grid search's origin, which is the event's own unless a neural locator is chosen."""

    event: Event
    grid_origin: OriginFit | None  # None with no site


class Characteriser:
    """Locates events at one site, and measures their magnitudes. It keeps nothing from one event to the next.

    Args:
        locator: the grid search, with the site and its traveltimes.
        settings: the calibration of the errors.
        neural_locators: are compared with the grid search, and one may give the position instead.
    """

    def __init__(
        self,
        locator: Locator,
        settings: LocationSettings | None = None,
        neural_locators: NeuralLocators | None = None,
    ) -> None:
        self._locator = locator
        self._site = locator.site
        self._settings = settings or LocationSettings()
        self._neural_locators = neural_locators or NeuralLocators()
        self._rate_hz = Array.of_site(locator.site).rate_hz

    @cached_property
    def _tolerance(self) -> np.ndarray:
        locator = self._locator
        return traveltime_tolerance(locator.tables, self._site.reach_m, self._rate_hz, locator.model_error)

    @cached_property
    def _p_search_samples(self) -> int:
        if self._settings.p_search_samples is not None:
            return self._settings.p_search_samples
        longest_s = longest_s_minus_p_s(self._locator.tables, self._site.reach_m)
        return int(np.ceil(longest_s * self._rate_hz))

    def from_picks(self, picks: Sequence[Pick], traces: Traces | None = None) -> Event:
        """As the function `characterise`, which see. For many events this is quicker, as it keeps the search grids."""
        observed = observe_picks(picks, traces, self._locator, self._tolerance, self._settings.phase_offset)
        earlier = MasterEvents(self._site).earlier(observed)
        return self.from_observed(observed, earlier).event

    def from_observed(self, observed: ObservedEvent, earlier: EarlierEvents | None = None) -> Characterised:
        """The origin, magnitudes and flags of one event.

        Args:
            observed: its picks, polarizations and waveforms.
            earlier: from `MasterEvents.earlier`. With it, the location also uses the energy of an unpicked P wave.
        """
        observations = observed.observations
        waveforms = observed.waveforms
        preliminary = observed.preliminary or self._locator.quick_fit(observations)
        flags = _pick_flags(observed)

        likelihoods = self._s_only_likelihoods(waveforms, earlier) if waveforms and earlier else []
        if likelihoods and self._has_stray_p(observations):
            observations = observations.of_phase(S)  # the energy of a true P wave still counts
        grid_origin = self._locator.locate(observations, preliminary, self._settings.error_scale, likelihoods)
        if earlier and earlier.prior:
            flags.add("neighbour")

        neural_estimates = self._neural_estimates(observed, grid_origin, likelihoods)
        origin = self._preferred_origin(observations, grid_origin, neural_estimates)
        origin = self._with_association_error(origin, observed.association_error)
        flags |= self._neural_flags(grid_origin, neural_estimates)
        if origin.is_edge:
            flags.add("edge")

        magnitude = self._magnitude(observations, origin, waveforms) if waveforms else None
        flags |= magnitude_flags(magnitude)
        if isinstance(magnitude, GapBound):
            origin = replace(origin, covariance_m2=origin.covariance_m2 + magnitude.added_covariance_m2)

        distance_m = self._site.receivers.mean_distance_m(preliminary.position_m)
        if origin.longest_error_m > _UNCONSTRAINED_SHARE * distance_m:
            flags.add("unconstrained")

        event = _located_event(observed, origin, flags)
        if magnitude:
            event = replace(event, size=magnitude.size)
        if neural_estimates:
            grid_estimate = Estimate(GRID, tuple(grid_origin.position_m.tolist()))
            estimates = (grid_estimate, *(neural.estimate for neural in neural_estimates))
            event = replace(event, locator=self._neural_locators.chosen, estimates=estimates)
        return Characterised(event, grid_origin)

    def _has_stray_p(self, observations: Observations) -> bool:
        """Whether it has so few P picks that they may be noise, and they spoil the fit of the S picks."""
        if not 0 < observations.is_picked[P].sum() < _MIN_PICKS_PER_PHASE:
            return False
        with_p, without = (self._locator.quick_fit(its) for its in (observations, observations.of_phase(S)))
        return with_p.misfit - without.misfit > _STRAY_P_MISFIT

    def _s_only_likelihoods(self, waveforms: EventWaveforms, earlier: EarlierEvents) -> list[Likelihood]:
        """For an event with S picks alone: the energy of its P wave, and its similarity to master events."""
        s_samples = waveforms.arrival_samples[S]
        faint_p = FaintP(waveforms.traces, self._locator, s_samples, self._p_search_samples, earlier.arrival_samples)
        return [faint_p, earlier.prior] if earlier.prior else [faint_p]

    def _neural_estimates(
        self, observed: ObservedEvent, grid_origin: OriginFit, likelihoods: Sequence[Likelihood]
    ) -> list[NeuralEstimate]:
        """One from each neural locator. They were trained inside the volume and at the site's rate, and run only so."""
        waveforms = observed.waveforms
        if waveforms is None or grid_origin.is_edge:
            return []
        if waveforms.traces.rate_hz != waveforms.site_rate_traces.rate_hz:
            return []
        s_samples = waveforms.arrival_samples[S]
        has_both_phases = not is_single_phase(observed.observations.is_picked)
        misfit = partial(self._locator.misfit, observed.observations, likelihoods)
        return [
            member.locate(waveforms.traces, s_samples, has_both_phases, misfit)
            for member in self._neural_locators.members
        ]

    def _chosen(self, neural_estimates: Sequence[NeuralEstimate]) -> NeuralEstimate | None:
        """The estimate that replaces the grid search's position, if there is one."""
        by_name = {neural.estimate.locator: neural for neural in neural_estimates}
        return by_name.get(self._neural_locators.chosen)

    def _preferred_origin(
        self, observations: Observations, grid_origin: OriginFit, neural_estimates: Sequence[NeuralEstimate]
    ) -> OriginFit:
        chosen = self._chosen(neural_estimates)
        if chosen is None:
            return grid_origin
        position_m = np.array(chosen.estimate.position_m)
        return self._locator.origin_at(observations, position_m, chosen.covariance_m2)

    def _with_association_error(self, origin: OriginFit, distance_share: float) -> OriginFit:
        error_m = distance_share * self._site.receivers.mean_distance_m(origin.position_m)
        return replace(origin, covariance_m2=origin.covariance_m2 + error_m**2 * np.eye(3))

    def _neural_flags(self, grid_origin: OriginFit, neural_estimates: Sequence[NeuralEstimate]) -> set[str]:
        flags = set()
        if any(neural.disputes(grid_origin.position_m, grid_origin.covariance_m2) for neural in neural_estimates):
            flags |= {"disputed", "review"}
        chosen = self._chosen(neural_estimates)
        if chosen and not chosen.is_confident:
            flags.add("review")
        return flags

    def _magnitude(
        self, observations: Observations, origin: OriginFit, waveforms: EventWaveforms
    ) -> MagnitudeEstimate | GapBound | None:
        """Measured at the site's own rate, at the picks or else at the predicted arrivals."""
        traces = waveforms.traces
        site_rate_traces = waveforms.site_rate_traces
        predicted_samples = origin.arrivals_s * traces.rate_hz
        arrival_samples = np.where(observations.is_picked, waveforms.arrival_samples, predicted_samples)
        if site_rate_traces is not traces:
            first_sample = site_rate_traces.position(traces.time_ns(0))
            arrival_samples = first_sample + arrival_samples * site_rate_traces.rate_hz / traces.rate_hz
        located = Located(
            position_m=origin.position_m,
            covariance_m2=origin.covariance_m2,
            travel_s=origin.arrivals_s - origin.origin_s,
            arrival_samples=arrival_samples,
            is_picked=observations.is_picked,
            is_edge=origin.is_edge,
        )
        return estimate_magnitude(self._site, site_rate_traces, located)


def characterise(
    site: Site,
    tables: Tables,
    picks: Sequence[Pick],
    traces: Traces | None = None,
    settings: LocationSettings | None = None,
) -> Event:
    """Locate an event from its picks, and measure its magnitudes from its waveforms.

    Args:
        site: the receivers, the velocities and the search volume.
        tables: the site's traveltimes.
        picks: P and S arrival times. One with no standard error is given two network samples. Those at stations that
            the site lacks are left out.
        traces: the waveforms at the site's receivers. Without them the location uses no polarizations, and the event
            has no magnitude.
        settings: the calibration of the errors.

    Returns:
        The event, whose picks have their residuals. It has no confidence and no model version.

    Raises:
        RecordError: if there are fewer than four picks, or one is malformed or lies outside the waveforms.
    """
    return Characteriser(Locator(site, tables), settings).from_picks(picks, traces)


def unlocated_event(observed: ObservedEvent) -> Event:
    """An event at an array with no site file. Its time is that of its first pick."""
    first_ns = min(pick.time_ns for pick in observed.picks)
    flags = tuple(sorted(_pick_flags(observed)))
    return Event(id_at(first_ns), first_ns, observed.picks, flags, model_version="")


def _located_event(observed: ObservedEvent, origin: OriginFit, flags: set[str]) -> Event:
    """The record of an event at an origin, with each pick's residual, and its time rounded to the microsecond."""
    residuals_s = observed.observations.time_s - origin.arrivals_s
    indices = pick_indices(observed.observations.is_picked)
    picks = []
    for pick, (phase, receiver) in zip(observed.picks, indices, strict=True):
        located = replace(pick, residual_s=float(residuals_s[phase, receiver]))
        if phase == S:
            located = split_s_pick(located, observed.other_s.get(receiver), receiver, observed.observations, origin)
        picks.append(located)
    exact_ns = observed.time_zero_ns + round(origin.origin_s * NS)
    time_ns = (exact_ns + 500) // 1000 * 1000
    east_m2, north_m2, depth_m2 = map(tuple, origin.covariance_m2.tolist())
    return Event(
        event_id=id_at(time_ns),
        time_ns=time_ns,
        picks=tuple(picks),
        flags=tuple(sorted(flags)),
        model_version="",
        position_m=tuple(origin.position_m.tolist()),
        covariance_m2=(east_m2, north_m2, depth_m2),
        locator=GRID,
    )


def _pick_flags(observed: ObservedEvent) -> set[str]:
    """The flags that need no location."""
    flags = set()
    counts = observed.observations.is_picked.sum(axis=1)
    if counts.min() < min(_MIN_PICKS_PER_PHASE, counts.max()):
        flags.add("single_phase")
    if observed.waveforms and _has_clipped_arrival(observed.waveforms):
        flags.add("clipped")
    return flags


def _has_clipped_arrival(waveforms: EventWaveforms) -> bool:
    traces = waveforms.traces
    grid_samples = np.rint(traces.on_grid(waveforms.arrival_samples)).astype(int)
    return any(cut(traces.clipped, starts, _CLIPPING_WINDOW).any() for starts in grid_samples)


def magnitude_flags(magnitude: MagnitudeEstimate | GapBound | None) -> set[str]:
    """What limits an event's magnitudes."""
    if magnitude is None:
        return set()
    if isinstance(magnitude, GapBound):
        return {"gap", "review", "lower_bound"} if magnitude.size else {"gap", "review"}
    flags = set()
    if magnitude.is_clipped:
        flags.add("clipped")
    if magnitude.is_lower_bound:
        flags.add("lower_bound")
    return flags
