"""Candidates at one time scale that have the sought wave as their P or their S."""

from collections.abc import Iterator, Sequence

import numpy as np

from edge.processing.detection.association.candidates import Associator, Candidate, mask_around
from edge.processing.detection.association.settings import ASSOCIATION
from edge.processing.detection.classification.regional import WAVE_LENGTH, SoughtWave
from edge.processing.detection.picking.gather import interpolate_missing
from edge.processing.detection.regional.scales import ScannedWindow
from edge.processing.detection.settings import REGIONAL_SEARCH, VOLUME_SEARCH
from edge.processing.waveforms.traces import cut, values_at
from edge.site.velocity import P, S

_PRECURSOR = 12  # network samples ahead of an arrival, in which its onset may be seen
_SHORTEST_PULSE = 12  # network samples
_EXCLUSION = VOLUME_SEARCH.pick_exclusion
_OTHER_PHASE_WEIGHT = 0.2  # the scan may misname a wave, so each phase's probability counts so much for the other
_LATE_PENALTY = 0.2  # the share of the characteristic function that the window's last samples lose


class Pairing:
    """Looks for the other phase of a wave in one window.

    Args:
        window: the traces around the wave, with their scan.
        wave: the sought wave in that window.
        tolerance: network samples (2,) by which a true P or S may miss its prediction.
        catalogued_ns: the arrivals (2, receivers) of known events, which cannot be used again.
    """

    def __init__(
        self, window: ScannedWindow, wave: SoughtWave, tolerance: np.ndarray, catalogued_ns: Sequence[np.ndarray]
    ) -> None:
        self.window = window
        self.wave = wave
        self._tolerance = tolerance[:, None]
        self._length = window.probability.shape[-1]
        self._tried: list[np.ndarray] = []
        self.is_free = window.traces.present.copy()  # (receivers, samples): where picks may fall
        for arrivals_ns in catalogued_ns:
            self.is_free &= ~mask_around(window.positions(arrivals_ns), _EXCLUSION, _EXCLUSION, self._length)

    def onset_shares(self, arrivals: np.ndarray) -> np.ndarray:
        """For P and for S (2,): the share of the wave's onsets that belong to these arrivals (2, receivers)."""
        was_seen = np.isfinite(self.wave.onsets)
        delays = (self.wave.onsets - arrivals)[:, was_seen]
        margin = 2 * self._tolerance
        belongs = (delays > -_PRECURSOR - margin) & (delays < WAVE_LENGTH + margin)
        return belongs.mean(axis=1)

    def includes_wave(self, arrivals: np.ndarray) -> bool:
        """Whether the sought wave is among these arrivals (2, receivers)."""
        return bool(self.onset_shares(arrivals).sum() >= REGIONAL_SEARCH.min_onset_share)

    def untried(self, arrivals: np.ndarray) -> Iterator[Candidate]:
        """These arrivals (2, receivers) as a candidate, if they include the wave and have not been given before.

        The grids overlap, so several may propose one source.
        """
        is_repeat = any((np.abs(arrivals - tried) <= self._tolerance).all() for tried in self._tried)
        if self.includes_wave(arrivals) and not is_repeat:
            self._tried.append(arrivals)
            yield Candidate(arrivals, 0.0)

    def candidates(self, associator: Associator) -> Iterator[Candidate]:
        """The best few on an associator's grid, with the wave as P and as S."""
        threshold = ASSOCIATION.clear_score_per_receiver * self.window.traces.alive.sum()
        characteristic = {phase: self._characteristic(phase) for phase in (P, S)}
        best_as = {phase: associator.best_candidate(characteristic[phase], 0, threshold) for phase in (P, S)}
        for _ in range(REGIONAL_SEARCH.max_candidates):
            remaining = [(candidate.score, phase, candidate) for phase, candidate in best_as.items() if candidate]
            if not remaining:
                return
            _, phase, candidate = max(remaining)
            partner = 1 - phase
            partner_at = np.rint(candidate.arrivals[[partner]])
            partner_score = values_at(characteristic[phase][:, partner], partner_at).mean()
            if partner_score < REGIONAL_SEARCH.min_partner_score:
                best_as[phase] = None
                continue
            yield from self.untried(candidate.arrivals)
            characteristic[phase] *= ~self._around_partner(candidate, partner)[:, None]
            best_as[phase] = associator.best_candidate(characteristic[phase], 0, threshold)

    def as_p_alone(self) -> tuple[Candidate, np.ndarray]:
        """The wave as a P with no S, and the mask (receivers, samples) to which its picks must keep."""
        no_s = np.full_like(self.wave.onsets, np.nan)
        arrivals = interpolate_missing(np.stack([self.wave.onsets, no_s]))
        starts = np.rint(arrivals[P]).astype(int) - WAVE_LENGTH
        either_phase = cut(self.window.probability, starts, WAVE_LENGTH + _PRECURSOR).sum(axis=1)
        arrivals[P] = starts + either_phase.argmax(axis=1)
        is_near_p = mask_around(arrivals[[P]], _PRECURSOR, _PRECURSOR, self._length)
        return Candidate(arrivals, 0.0), self.is_free & is_near_p

    def _characteristic(self, phase: int) -> np.ndarray:
        """The characteristic function (receivers, 2, samples) for an event that has the wave as `phase`."""
        probability = self.window.probability
        characteristic = np.sqrt(probability + _OTHER_PHASE_WEIGHT * probability[:, ::-1])
        characteristic *= self.is_free[:, None]
        # Of two events from one location, the first one's P fits the second one's S too. Earlier arrivals go first.
        characteristic *= np.linspace(1, 1 - _LATE_PENALTY, self._length, dtype=np.float32)

        # The wave counts double, so that no other event's arrivals score higher. It cannot be its own partner.
        onsets = np.nan_to_num(self.wave.onsets, nan=-self._length)[None]
        pulse = max(self.wave.period or 0, _SHORTEST_PULSE)
        characteristic[:, phase] *= 1 + mask_around(onsets, WAVE_LENGTH / 2, _PRECURSOR, self._length)
        characteristic[:, 1 - phase] *= ~mask_around(onsets, pulse + _EXCLUSION, pulse, self._length)
        return characteristic

    def _around_partner(self, candidate: Candidate, partner: int) -> np.ndarray:
        """A mask (receivers, samples) of those arrivals of a candidate that are not the sought wave."""
        is_other_wave = self.onset_shares(candidate.arrivals) < REGIONAL_SEARCH.min_onset_share
        phases = np.flatnonzero(is_other_wave).tolist() or [partner]
        return mask_around(candidate.arrivals[phases], 2 * _EXCLUSION, 2 * _EXCLUSION, self._length)
