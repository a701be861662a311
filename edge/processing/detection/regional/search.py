"""The order in which a regional search tries its hypotheses, and the choice among them.

A *hypothesis* is a candidate that has the sought wave as its P or its S. The classifier's confidence ranks them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge.inference.pickers import Pickers
from edge.processing.detection.association.candidates import Associator, Candidate
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.classification.regional import SoughtWave
from edge.processing.detection.detector import Proposal
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.picking.picker import DEFAULT_PASSES, Picker
from edge.processing.detection.regional.pairing import Pairing
from edge.processing.detection.regional.polarization import unclipped_observations
from edge.processing.detection.regional.scales import ScannedWindow, TimeScales
from edge.processing.detection.settings import REGIONAL_SEARCH
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations, OriginFit, is_single_phase
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces
from edge.site.channel_map import ChannelMap
from edge.site.velocity import P, S

_OWN_SCALE = 0
_RANKING_PASSES = 1  # of each MD-Net, for each of the many hypotheses; the best one is picked again with more


@dataclass(frozen=True)
class SearchRequest:
    """A wave whose event is wanted. Times are from 1970."""

    onsets_ns: np.ndarray  # (receivers,); NaN where the wave was not seen
    end_ns: int  # of the samples that may be read
    period_s: float | None  # None unless it is strong motion
    catalogued_ns: Sequence[np.ndarray]  # the arrivals (2, receivers) of events that are already known
    guesses_ns: Sequence[np.ndarray]  # likewise, of detections that may be right
    is_final: bool  # no S wave can be yet to come
    is_shot: bool = False  # whether its waveforms are an explosion's, whose S wave is weak

    def on(self, receivers: np.ndarray) -> "SearchRequest":
        """The same request, for the receivers at some indices."""
        return replace(
            self,
            onsets_ns=self.onsets_ns[receivers],
            catalogued_ns=[arrivals_ns[:, receivers] for arrivals_ns in self.catalogued_ns],
            guesses_ns=[arrivals_ns[:, receivers] for arrivals_ns in self.guesses_ns],
        )


@dataclass(frozen=True)
class RegionalDetection:
    """The event of a wave."""

    detection: Detection
    traces: Traces  # in which it was picked, which may be at a slower scale
    recorded: Traces  # at the site's own scale, with any clipping as it was recorded
    association_error: float  # of the distance: the standard error that an S pick on the wrong wave may add


@dataclass(frozen=True)
class Region:
    """What all regional searches of one stream share."""

    scales: TimeScales
    recall: Recall  # gives the recorded samples
    channels: ChannelMap
    locator: Locator
    volume_associator: Associator
    pickers: Pickers
    least_confidence: float  # from which a candidate is an event


@dataclass(frozen=True)
class _Hypothesis:
    detection: Detection
    pairing: Pairing

    @property
    def confidence(self) -> float:
        return self.detection.confidence

    @property
    def s_minus_p_s(self) -> float:
        """On the typical receiver. It is one network sample at least."""
        arrivals = self.detection.picked.arrivals
        samples = max(float(np.median(arrivals[S] - arrivals[P])), 1)
        return samples / self.pairing.window.traces.rate_hz

    def is_conclusive(self, is_shot: bool) -> bool:
        """Whether no other hypothesis, and no S wave that is yet to come, is likely to be better."""
        s_over_p = math.exp(self.detection.features["s_over_p_peak"])
        could_be_conversion = not is_shot and s_over_p < REGIONAL_SEARCH.min_conclusive_s_over_p
        return self.confidence >= REGIONAL_SEARCH.conclusive_confidence and not could_be_conversion


class _RegionLocator:
    """A `QuickLocator` for which no location in the region is outside."""

    def __init__(self, locator: Locator) -> None:
        self._locator = locator

    def quick_fit(self, observations: Observations) -> OriginFit:
        return replace(self._locator.quick_fit_in_region(observations), is_edge=False)

    quick_fit_in_region = quick_fit


class RegionalSearch:
    """The `Search` for the event of one wave. Making it scans the wave's window, and may raise ModelError.

    Args:
        request: the wave.
        region: the tables, the networks and the samples.
        passes: the Monte Carlo passes of each MD-Net for the hypothesis that is chosen; None for the default.
    """

    def __init__(self, request: SearchRequest, region: Region, passes: int | None) -> None:
        self._request = request
        self._region = region
        self._passes = passes or DEFAULT_PASSES
        self._is_strong = request.period_s is not None
        self._picker = Picker(region.pickers, _RegionLocator(region.locator), region.scales.tolerance)
        self._own_scale = self._pairing_at(_OWN_SCALE)
        self._is_clipped = bool(self._own_scale.window.traces.clipped.any())
        self._pairing = self._own_scale  # of the proposal in hand
        self._latest: _Hypothesis | None = None  # what came of that proposal
        self._best: _Hypothesis | None = None
        self._is_conclusive = False

    def proposals(self) -> Iterator[Proposal]:
        """All hypotheses until one is conclusive; then perhaps P alone; or else the best again with more passes."""
        for pairing, candidate in self._candidates():
            yield self._proposal(pairing, candidate, _RANKING_PASSES)
            if self._latest and self._latest.confidence > self._best_confidence:
                self._best = self._latest
            self._is_conclusive = self._best is not None and self._best.is_conclusive(self._request.is_shot)
            if self._is_conclusive:
                break

        if not self._can_give_result:
            return
        if self._best_confidence < self._min_confidence:
            self._best = None

        if self._is_strong and self._is_s_hidden():
            yield self._p_alone()
            if self._latest and self._latest.confidence >= self._min_confidence:
                self._best = self._latest
                return
        if self._best:
            yield from self._refinements(self._best)

    def skips(self, proposal: Proposal, picks: PickSet) -> bool:
        """Picks that have left the sought wave are of another event. One phase alone says nothing new."""
        if proposal.picker is self._picker:
            return is_single_phase(picks.used) or not self._pairing.includes_wave(picks.arrivals)
        return bool(self._pairing.onset_shares(picks.arrivals)[P] < REGIONAL_SEARCH.min_onset_share)

    def record(self, proposal: Proposal, detection: Detection | None) -> None:
        """Keep a hypothesis until `proposals` has compared it."""
        self._latest = _Hypothesis(detection, self._pairing) if detection else None

    def result(self) -> RegionalDetection | None:
        """The best hypothesis, located in the whole region. None if there is none, or if a better may yet come."""
        if self._best is None or not self._can_give_result:
            return None
        detection = self._best.detection
        traces = self._best.pairing.window.traces
        own_scale = self._own_scale.window.traces
        observations = unclipped_observations(
            detection.picked, traces, own_scale, self._region.recall, self._region.channels
        )
        fit = self._region.locator.quick_fit_in_region(observations)
        picks = replace(detection.picked, observations=observations, fit=fit)
        recorded = self._read(_OWN_SCALE, pickers=None).traces if self._is_clipped else own_scale
        return RegionalDetection(replace(detection, picked=picks), traces, recorded, self._association_error())

    @property
    def _can_give_result(self) -> bool:
        """Otherwise a later search will have more samples, and nothing of this one is used."""
        return self._is_conclusive or self._is_clipped or self._request.is_final

    @property
    def _best_confidence(self) -> float:
        return self._best.confidence if self._best else 0.0

    @property
    def _min_confidence(self) -> float:
        if not self._is_strong:
            return self._region.least_confidence
        return min(REGIONAL_SEARCH.min_confidence_of_strong_motion, self._region.least_confidence)

    def _association_error(self) -> float:
        """The lower its confidence, the likelier it is that a hypothesis has the wrong S-P time."""
        if self._best_confidence >= REGIONAL_SEARCH.error_coverage:
            return 0.0
        return REGIONAL_SEARCH.wrong_phase_error * math.sqrt(1 - self._best_confidence)

    def _is_s_hidden(self) -> bool:
        """Whether clipping or the coda of P hides the S wave for good, so that only the first onset can be used."""
        if self._is_clipped:
            return self._best_confidence < self._region.least_confidence
        return self._request.is_final and self._best is None

    def _candidates(self) -> Iterator[tuple[Pairing, Candidate]]:
        """From the likeliest on: the guesses, the volume, and then ever wider grids at ever slower scales."""
        own_scale = self._own_scale
        for arrivals_ns in self._request.guesses_ns:
            for candidate in own_scale.untried(own_scale.window.positions(arrivals_ns)):
                yield own_scale, candidate

        if self._is_strong:
            for candidate in own_scale.candidates(self._region.volume_associator):
                yield own_scale, candidate

        scales = self._region.scales
        period_s = self._request.period_s
        for scale in scales.suited(period_s) if period_s else [_OWN_SCALE]:
            pairing = own_scale if scale == _OWN_SCALE else self._pairing_at(scale)
            for box_m in scales.boxes_m():
                for candidate in pairing.candidates(scales.associator(scale, box_m)):
                    yield pairing, candidate

    def _refinements(self, best: _Hypothesis) -> Iterator[Proposal]:
        """Pick the best hypothesis again with more passes: at the site's own scale if it holds there, or at its own."""
        arrivals = best.detection.picked.arrivals
        if best.pairing is not self._own_scale:
            # Picks there are more precise, but on a slow wave they may be of later cycles. So they must be as certain.
            arrivals_ns = best.pairing.window.times_ns(arrivals)
            candidate = Candidate(self._own_scale.window.positions(arrivals_ns), 0.0)
            yield self._proposal(self._own_scale, candidate, self._passes)
            if self._take_latest_picks(best, min(best.confidence, REGIONAL_SEARCH.conclusive_confidence)):
                return
        yield self._proposal(best.pairing, Candidate(arrivals, 0.0), self._passes)
        self._take_latest_picks(best, REGIONAL_SEARCH.min_refined_confidence_ratio * best.confidence)

    def _take_latest_picks(self, best: _Hypothesis, least_confidence: float) -> bool:
        """Whether they replace those of `best`. Its confidence stays, since the trees are calibrated on the ranking."""
        latest = self._latest
        if latest is None or latest.confidence < least_confidence:
            return False
        change = abs(latest.s_minus_p_s / best.s_minus_p_s - 1)
        if change > REGIONAL_SEARCH.max_s_minus_p_change:
            self._is_conclusive = False
        self._best = replace(latest, detection=replace(latest.detection, confidence=best.confidence))
        return True

    def _p_alone(self) -> Proposal:
        """It is picked with no location, since a fit to P alone could draw the picks off the first onset."""
        candidate, is_free = self._own_scale.as_p_alone()
        picker = Picker(self._region.pickers, None, self._region.scales.tolerance)
        return replace(self._proposal(self._own_scale, candidate, self._passes), picker=picker, is_free=is_free)

    def _proposal(self, pairing: Pairing, candidate: Candidate, passes: int) -> Proposal:
        self._pairing = pairing
        self._latest = None
        return Proposal(
            candidate,
            pairing.window.traces,
            pairing.window.probability,
            is_free=pairing.is_free,
            picker=self._picker,
            passes=passes,
            sought_wave=pairing.wave,
        )

    def _pairing_at(self, scale: int) -> Pairing:
        window = self._read(scale, self._region.pickers)
        period_s = self._request.period_s
        wave = SoughtWave(
            scale=scale,
            onsets=window.positions(self._request.onsets_ns),
            period=period_s * window.traces.rate_hz if period_s else None,
            longest_s_minus_p=self._region.scales.longest_s_minus_p_s * window.traces.rate_hz,
            shear_q=float(self._region.locator.site.model.q[S].max()),
        )
        return Pairing(window, wave, self._region.scales.tolerance, self._request.catalogued_ns)

    def _read(self, scale: int, pickers: Pickers | None) -> ScannedWindow:
        span_ns = np.nanmin(self._request.onsets_ns), self._request.end_ns
        return self._region.scales.read(scale, self._region.recall, self._region.channels, span_ns, pickers)
