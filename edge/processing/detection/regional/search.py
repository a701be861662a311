"""The search for the event that a wave belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge.catalogue.records import Event
from edge.inference.pickers import Pickers
from edge.processing.detection.association.candidates import Associator, Candidate, mask_around
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.detection.characterisation import DetectionCharacteriser
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.classification.features import measure_features
from edge.processing.detection.picking.gather import interpolate_missing
from edge.processing.detection.picking.picker import DEFAULT_PASSES, Picker, PickSet
from edge.processing.detection.regional.hypotheses import SHORTEST_LAG, WAVE, Hypothesis, better, holds
from edge.processing.detection.regional.scales import Scales, Scanned
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations, OriginFit
from edge.processing.strong_motion.predicted import CLEAR_S
from edge.processing.waveforms.first_motion import first_motion
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces, cut
from edge.site.channel_map import ChannelMap
from edge.site.site import Site
from edge.site.velocity import P, S

# Scores of a look: one that ends the search, and the least that is believed of strong and of weak motion.
_CONVINCING, _LEAST_STRONG, _LEAST_WEAK = 0.6, 0.12, 0.4
_FINER_WILL_DO = 0.6  # of the score at a slower scale
_MOST_CANDIDATES = 3  # of one associator
_CLAIM = 7  # network samples on either side of another event's arrival
_EARLIER_FIRST = 0.2  # the share of their evidence that the last samples lose
_OTHER_PHASE = 0.2  # that each phase lends the other
_LEAST_PARTNER = 0.12  # the evidence of the other phase, for each working receiver
_MOST_ONSETS = 0.5
_CLIPPED_WITHIN = 30  # grid samples after a pick
_SEARCH_PASSES = 1  # per member, for each of the many looks; the one that is chosen gets more
_FIRST_MOTION = (40, 200)  # network samples before and after P that are read for it


@dataclass(frozen=True)
class SearchRequest:
    """What is to be explained. Times are from 1970."""

    onsets_ns: np.ndarray  # (receivers,): of a wave that must be the event's; NaN where it was not seen
    end_ns: int
    period_s: float | None  # of the motion, if it was strong
    taken_ns: Sequence[np.ndarray]  # the arrivals (2, receivers) of events that are already known
    guesses_ns: Sequence[np.ndarray]  # likewise, of events that may be right
    final: bool  # no S wave can be yet to come


class _Region:
    """A `QuickLocator` to which outside is as good as inside."""

    def __init__(self, locator: Locator) -> None:
        self._locator = locator

    def quick_fit(self, observations: Observations) -> OriginFit:
        return replace(self._locator.quick_fit_in_region(observations), is_edge=False)

    quick_fit_in_region = quick_fit


class _Search:
    """Of one case at one scale."""

    def __init__(self, case: SearchRequest, scanned: Scanned, picker: Picker, site: Site, passes: int) -> None:
        self._scanned, self._picker, self._onsets = scanned, picker, scanned.positions(case.onsets_ns)
        self._passes = passes
        self._pulse = max((case.period_s or 0) * scanned.traces.rate_hz, SHORTEST_LAG)  # within which waves are one
        self._weak, self._shear_q = case.period_s is None, float(site.model.q[S].max())
        self._length, self._free = scanned.probability.shape[-1], scanned.traces.present.copy()
        self._tried: list[np.ndarray] = []
        for arrivals_ns in case.taken_ns:
            self._free &= ~mask_around(scanned.positions(arrivals_ns), _CLAIM, _CLAIM, self._length)

    def _holds(self, arrivals: np.ndarray) -> np.ndarray:
        return holds(arrivals, self._onsets, self._picker.tolerance)

    def _pick(self, arrivals: np.ndarray, free: np.ndarray) -> PickSet | None:
        scanned = self._scanned
        return self._picker.pick(scanned.traces, Candidate(arrivals, 0.0), scanned.probability, free, self._passes)

    def _repeats(self, arrivals: np.ndarray) -> bool:
        """Whether they would give the picks of an earlier try. The boxes overlap, so each may propose one source."""
        return any((np.abs(arrivals - tried) <= self._picker.tolerance[:, None]).all() for tried in self._tried)

    def at(self, arrivals: np.ndarray) -> Hypothesis | None:
        """The picks near some arrivals (2, receivers), if they are new, an event's, and hold the case's wave."""
        if self._holds(arrivals).sum() < _MOST_ONSETS or self._repeats(arrivals):
            return None
        self._tried.append(arrivals)
        picked = self._pick(arrivals, self._free)
        if picked is None or self._holds(picked.arrivals).sum() < _MOST_ONSETS:
            return None
        look = Hypothesis(picked, self._scanned)
        if not look.plausible(self._pulse):
            return None
        # Weak waves are many, so two of them may well line up by chance.
        by_chance = self._weak and (look.interrupted or look.too_sharp(self._shear_q))
        return None if by_chance else look

    def _evidence(self, phase: int) -> np.ndarray:
        """For an event that has the case's wave as `phase`, and its other phase elsewhere."""
        probability, onsets = self._scanned.probability, np.nan_to_num(self._onsets, nan=-self._length)[None]
        evidence = np.sqrt(probability + _OTHER_PHASE * probability[:, ::-1]) * self._free[:, None]
        # Of two events from one place, the first one's P fits the second one's S too. Earlier arrivals go first.
        evidence *= np.linspace(1, 1 - _EARLIER_FIRST, self._length, dtype=np.float32)
        # The case's own wave counts double, so that no other event's arrivals outbid it.
        evidence[:, phase] *= 1 + mask_around(onsets, WAVE[1] / 2, WAVE[0], self._length)
        evidence[:, 1 - phase] *= ~mask_around(onsets, self._pulse + _CLAIM, self._pulse, self._length)
        return evidence

    def by(self, associator: Associator, best: Hypothesis | None) -> Hypothesis | None:
        """The better of `best` and of what an associator proposes, with the case's wave as P and as S."""
        evidence, receivers = {phase: self._evidence(phase) for phase in (P, S)}, np.arange(len(self._onsets))
        least = ASSOCIATION.clear_score_per_receiver * self._scanned.traces.alive.sum()
        waiting = {phase: associator.best_candidate(evidence[phase], 0, least) for phase in (P, S)}
        for _ in range(_MOST_CANDIDATES):
            proposed = [(candidate.score, phase, candidate) for phase, candidate in waiting.items() if candidate]
            if not proposed:
                break
            _, phase, candidate = max(proposed)
            partner = np.clip(np.rint(candidate.arrivals[1 - phase]).astype(int), 0, self._length - 1)
            if evidence[phase][receivers, 1 - phase, partner].mean() < _LEAST_PARTNER:
                waiting[phase] = None
                continue
            if _unrivalled(best := better(best, self.at(candidate.arrivals))):
                break
            # The case's wave stays, and whatever else the candidate took gives way.
            others = np.flatnonzero(self._holds(candidate.arrivals) < _MOST_ONSETS).tolist() or [1 - phase]
            evidence[phase] *= ~mask_around(candidate.arrivals[others], 2 * _CLAIM, 2 * _CLAIM, self._length)[:, None]
            waiting[phase] = associator.best_candidate(evidence[phase], 0, least)
        return best

    def p_alone(self) -> Hypothesis | None:
        """Where the rails or the P wave's coda hide the S wave, the first onset is all that can be believed."""
        arrivals = interpolate_missing(np.stack([self._onsets, np.full(len(self._onsets), np.nan)]))
        first = np.rint(arrivals[P]).astype(int) - WAVE[1]
        arrivals[P] = first + cut(self._scanned.probability, first, sum(WAVE)).sum(axis=1).argmax(axis=1)
        only_p = self._free & mask_around(arrivals[:1], WAVE[0], WAVE[0], self._length)
        picked = self._pick(arrivals, only_p)
        return Hypothesis(picked, self._scanned) if picked and self._holds(picked.arrivals)[P] >= _MOST_ONSETS else None


def _convinced(look: Hypothesis | None) -> bool:
    return look is not None and look.score > _CONVINCING


def _unrivalled(look: Hypothesis | None) -> bool:
    """Whether no other S wave is worth a try."""
    return look is not None and _convinced(look) and not look.outshone


class RegionalSearch:
    """Reads the frames that `recall` gives. `associator` is the site's own, of its volume."""

    def __init__(
        self,
        scales: Scales,
        recall: Recall,
        channels: ChannelMap,
        locator: Locator,
        associator: Associator,
        pickers: Pickers,
    ) -> None:
        self._scales, self._recall, self._channels = scales, recall, channels
        self._locator, self._associator, self._pickers = locator, associator, pickers

    def examine(self, case: SearchRequest, characteriser: DetectionCharacteriser, passes: int | None) -> Event | None:
        """The best event that has the case's wave for its P or its S."""
        fine = self._read(0, case, self._pickers)
        passes = passes or DEFAULT_PASSES
        best = self._best(case, fine, passes)
        clipped = bool(fine.traces.clipped.any())
        hidden = clipped and (best is None or best.s_growth < CLEAR_S)
        if case.period_s and (hidden or (case.final and best is None)):
            best = self._search(case, fine, passes, located=False).p_alone() or best
        # An S wave that does not convince may be a conversion, with the true one yet to come.
        if best is None or not (case.final or clipped or _convinced(best)):
            return None
        picked = self._unclipped(best, fine.traces)
        recorded = self._read(0, case, None) if clipped else fine
        picked = replace(picked, fit=self._locator.quick_fit_in_region(picked.observations))
        evidence = measure_features(picked, best.scanned.traces, best.scanned.probability, self._scales.tolerance)
        # The judge's word is only recorded here, since it must not drop the cause of strong motion.
        detection = Detection(picked, evidence, self._pickers.classifier.real.probability(evidence))
        return characteriser.event_of(detection, best.scanned.traces, recorded.traces)

    def _read(self, scale: int, case: SearchRequest, pickers: Pickers | None) -> Scanned:
        return self._scales.read(scale, self._recall, self._channels, (np.nanmin(case.onsets_ns), case.end_ns), pickers)

    def _search(self, case: SearchRequest, scanned: Scanned, passes: int, located: bool = True) -> _Search:
        picker = Picker(self._pickers, _Region(self._locator) if located else None, self._scales.tolerance)
        return _Search(case, scanned, picker, self._locator.site, passes)

    def _best(self, case: SearchRequest, fine: Scanned, passes: int) -> Hypothesis | None:
        """From the likeliest to the least: the guesses, the volume, the region, and then slower scales."""
        at_own_scale, best = self._search(case, fine, _SEARCH_PASSES), None
        for arrivals_ns in case.guesses_ns:
            best = better(best, at_own_scale.at(fine.positions(arrivals_ns)))
        if case.period_s and not _convinced(best):
            best = at_own_scale.by(self._associator, best)
        for scale in self._scales.suited(case.period_s) if case.period_s else [0]:
            if _unrivalled(best):
                break
            search = at_own_scale
            if scale:
                search = self._search(case, self._read(scale, case, self._pickers), _SEARCH_PASSES)
            for box_m in self._scales.boxes_m():
                best = best if _unrivalled(best) else search.by(self._scales.associator(scale, box_m), best)
        if best is None or best.score < (_LEAST_STRONG if case.period_s else _LEAST_WEAK):
            return None
        if best.scanned.scale:
            finer = self._search(case, fine, passes).at(fine.positions(best.scanned.times_ns(best.picked.arrivals)))
            if finer and finer.score > _FINER_WILL_DO * best.score:
                return finer
        return self._search(case, best.scanned, passes).at(best.picked.arrivals) or best

    def _unclipped(self, look: Hypothesis, fine: Traces) -> PickSet:
        """Clipping bends the direction of motion. Where it does, P's is taken from before it, and S's is dropped."""
        picked, traces = look.picked, look.scanned.traces
        starts = np.rint(traces.on_grid(picked.arrivals)).astype(int)
        clipped = np.stack([cut(traces.clipped, start, _CLIPPED_WITHIN).any(axis=(1, 2)) for start in starts])
        axis, spread = picked.observations.axis.copy(), np.where(clipped, np.inf, picked.observations.spread)
        for receiver in np.flatnonzero(clipped[P] & fine.oriented).tolist():
            at = picked.arrivals[P, receiver]
            first, last = at - _FIRST_MOTION[0], min(at + _FIRST_MOTION[1], traces.present.shape[1])
            rows = self._channels.table.motion_rows(receiver)
            if found := first_motion(self._recall, rows, traces.time_ns(first), traces.time_ns(last)):
                axis[P, receiver], spread[P, receiver] = fine.axes[receiver] @ found[0], found[1]
        return replace(picked, observations=replace(picked.observations, axis=axis, spread=spread))
