"""From a candidate to picks that agree with each other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from edge.inference.pickers import Pickers
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.picking.ensemble import Ensemble, EnsembleStatistics
from edge.processing.detection.picking.errors import (
    error_model,
    features,
    onset_weights_and_errors,
    stated_error,
)
from edge.processing.detection.picking.peaks import Peaks, find_peaks, fuse, out_of_step
from edge.processing.detection.picking.settings import PICKING
from edge.processing.detection.picking.station_qc import StationCheck, check_stations
from edge.processing.location.observations import (
    Observations,
    OriginFit,
    QuickLocator,
    fewest_of_one_phase,
    is_single_phase,
    observed_times,
    with_polarizations,
)
from edge.processing.waveforms.onsets import Onsets, measure_onsets
from edge.processing.waveforms.traces import FIRST_WAVE_LEAD, Traces, values_at
from edge.site.velocity import P, S

DEFAULT_PASSES = 4  # per member
_FIRST_PASSES = 2  # after which noise is dropped, and most events are settled
_IN_DOUBT, _BEARABLE_DOUBT = (0.35, 0.65), 0.15
_ENOUGH_RECEIVERS = 32  # beyond so many, the receivers average out more of the passes' scatter than more passes would
# On more receivers than these, one pass of each member is enough. That with most dropout makes a second, which gives
# the picks their deviation.
MANY_RECEIVERS, _PASSES_ON_MANY = 64, (1, 1, _FIRST_PASSES)
_FEWEST_PICKS, _RECEIVERS_PER_PICK = 5, 12  # with both phases: so many, and one more for so many receivers
_FEWEST_TO_VOUCH = 3  # sure picks of a phase, beside which its likely ones stand too
# Tolerances, each so many network samples and so many times the slack: about a candidate, and about a fitted source.
_WIDE, _NEAR = (4, 2), (1.5, 1.2)
_PREFER_S = 0.4  # misfit for each pick, by which a lone wave must fit better as P
_KEPT_SHARE = 0.8  # of the main phase's sure picks, that a joint fit should keep
_PeakFinder = Callable[[np.ndarray, np.ndarray], Peaks]  # given the predicted arrivals and their tolerance


@dataclass(frozen=True)
class PickSet:
    """Arrays of shape (2, receivers); times are positions in the history."""

    used: np.ndarray
    at: np.ndarray
    sigma: np.ndarray
    predicted: np.ndarray
    peaks: Peaks
    onsets: Onsets
    statistics: EnsembleStatistics
    observations: Observations
    fit: OriginFit | None  # None with no site
    station_check: StationCheck

    @property
    def arrivals(self) -> np.ndarray:
        """The picks, and the predictions where there are none."""
        return np.where(self.used, self.at, self.predicted)

    @property
    def main_phase(self) -> int:
        """The one with more picks."""
        return int(self.used.sum(axis=1).argmax())


def enough(used: np.ndarray, receivers: int) -> bool:
    """Whether these picks, among so many working receivers, could be an event."""
    if used.sum(axis=1).max() >= fewest_of_one_phase(receivers):
        return True
    pairs = int(used.all(axis=0).sum())
    possible = 2 * receivers - (receivers > 2)  # from three receivers on, one pick may be missing
    wanted = min(_FEWEST_PICKS + receivers // _RECEIVERS_PER_PICK, possible)
    return bool(pairs >= min(2, receivers) and used.sum() >= wanted)


def _working_receivers(traces: Traces, free: np.ndarray, predicted: np.ndarray) -> int:
    """How many could have picked an event. A few in a gap's corner do not stand for the whole array."""
    listening = values_at(free, predicted).any(axis=0)
    return max(int(listening.sum()), min(_FEWEST_TO_VOUCH, len(free)), int(traces.alive.sum()) // 2)


def _settled(peaks: Peaks, receivers: int) -> bool:
    """Whether so few picks are in doubt that more passes would give the same event."""
    in_doubt = (peaks.probability > _IN_DOUBT[0]) & (peaks.probability < _IN_DOUBT[1])
    return receivers > _ENOUGH_RECEIVERS or bool(in_doubt.sum() <= _BEARABLE_DOUBT * 2 * receivers)


def _vouched_for(peaks: Peaks, receivers: int) -> np.ndarray:
    """The sure picks (2, receivers), and the likely ones of a phase that has some sure ones."""
    sure = (peaks.probability > PICKING.confident_probability).sum(axis=1, keepdims=True)
    vouched = sure >= min(_FEWEST_TO_VOUCH, receivers)
    vouched |= receivers < _FEWEST_TO_VOUCH  # with so few neighbours, one phase vouches for the other
    return peaks.probability > np.where(vouched, PICKING.supported_probability, PICKING.confident_probability)


class Picker:
    """With no `locator` there is no site. `tolerance` (2,) is by how much a true P or S may miss its prediction."""

    def __init__(self, pickers: Pickers, locator: QuickLocator | None, tolerance: np.ndarray) -> None:
        self._pickers, self._locator, self.tolerance = pickers, locator, tolerance
        self._wide = _WIDE[0] + _WIDE[1] * tolerance
        self._near = _NEAR[0] + _NEAR[1] * tolerance
        self.errors = error_model(pickers.errors)

    def pick(
        self,
        traces: Traces,
        candidate: Candidate,
        scanned: np.ndarray,
        free: np.ndarray,
        passes: int | None,
        silent_stations: np.ndarray | None = None,
    ) -> PickSet | None:
        """None if the ensemble sees no event.

        Args:
            traces: the history.
            candidate: where the associator expects the arrivals.
            scanned: SeisFormer's probability (receivers, 2, samples) in the history.
            free: a mask (receivers, samples) of where picks may fall.
            passes: the Monte Carlo passes of each member; None for as many as settle the result.
            truants: the receivers that are picked only if their own traces show the event.
        """
        picked = self._pick(traces, candidate, scanned, free, passes, silent_stations)
        if (
            picked
            and is_single_phase(picked.used)
            and (renamed := self._as_other_phase(picked, traces.rate_hz)) is not None
        ):
            return (
                self._pick(traces, Candidate(renamed, candidate.score), scanned, free, passes, silent_stations)
                or picked
            )
        return picked

    def _as_other_phase(self, picked: PickSet, rate_hz: float) -> np.ndarray | None:
        """The arrivals (2, receivers) of a lone wave's event, if the wave has been given the wrong name."""
        phase, used = picked.main_phase, picked.used[picked.main_phase]
        if self._locator is None:  # the ensemble sees its polarization across the array
            if picked.statistics.other_phase[phase, used].mean() <= picked.statistics.picked_phase[phase, used].mean():
                return None
            lag = np.median(picked.arrivals[S] - picked.arrivals[P])
            return picked.arrivals[phase] + lag * (np.array([[-1], [0]]) if phase == P else np.array([[0], [1]]))
        if phase == S and not (picked.fit and picked.fit.is_edge):
            return None
        # A lone arrival is far more often S than P, so it is P only if S explains it much worse.
        observations = replace(picked.observations, is_picked=picked.used & (np.arange(2) == phase)[:, None])
        fits = {
            phase: self._locator.quick_fit_in_region(observations),
            1 - phase: self._locator.quick_fit_in_region(observations.exchanged()),
        }
        better = S if fits[S].misfit < fits[P].misfit + _PREFER_S * used.sum() else P
        return None if better == phase else fits[better].arrivals_s * rate_hz

    def _pick(
        self,
        traces: Traces,
        candidate: Candidate,
        scanned: np.ndarray,
        free: np.ndarray,
        passes: int | None,
        silent_stations: np.ndarray | None,
    ) -> PickSet | None:
        late = np.zeros(len(free))
        if self._locator:
            late = out_of_step(scanned, free, candidate.arrivals, self._near)
        predicted = candidate.arrivals + late
        receivers = _working_receivers(traces, free, predicted)
        ensemble = Ensemble(self._pickers, traces, predicted)
        free_for = free & ~traces.near_gaps(after=FIRST_WAVE_LEAD), free  # P and S

        # Ask the ensemble: a few passes first, which drop noise and settle most events.
        wanted = passes or DEFAULT_PASSES
        for so_far in sorted({min(_FIRST_PASSES, wanted), wanted}):
            ensemble.run(_PASSES_ON_MANY if passes is None and receivers > MANY_RECEIVERS else so_far)
            fused = fuse(ensemble, scanned)
            peaks = find_peaks(fused, ensemble.starts, free_for, predicted, self._wide)
            done = so_far == wanted or (passes is None and _settled(peaks, receivers))
            if not enough(
                peaks.probability > (PICKING.confident_probability if done else PICKING.supported_probability),
                receivers,
            ):
                return None
            if done:
                break

        # Fit a source to the sure picks, and pick again near its arrivals.
        fit, first_at, onsets = None, peaks.at, measure_onsets(traces, peaks.at)
        if self._locator:
            *_, observations = self._observe(traces, peaks, onsets, peaks.probability > PICKING.confident_probability)
            peaks_near = partial(find_peaks, fused, ensemble.starts, free_for)
            fit, peaks = self._fit(observations, traces.rate_hz, peaks_near, peaks, late)
            predicted = fit.arrivals_s * traces.rate_hz
        if not enough(peaks.probability > PICKING.confident_probability, receivers):
            return None

        # Keep the picks that the others vouch for, on the receivers that really recorded the event.
        used = _vouched_for(peaks, receivers)
        if not np.array_equal(peaks.at, first_at):
            onsets = measure_onsets(traces, peaks.at)
        station_check = check_stations(traces, scanned, peaks.at, onsets.snr, used)
        used = used & ~station_check.absent
        if silent_stations is not None:
            used &= station_check.present | ~silent_stations
        if not enough(used, receivers):
            return None
        at, sigma, observations = self._observe(traces, peaks, onsets, used)
        return PickSet(
            used,
            at,
            sigma,
            predicted,
            peaks,
            onsets,
            ensemble.statistics_at(peaks.at),
            observations,
            fit,
            station_check,
        )

    def _fit(
        self, observations: Observations, rate_hz: float, peaks_near: _PeakFinder, sure: Peaks, late: np.ndarray
    ) -> tuple[OriginFit, Peaks]:
        """The source of the sure picks, and the peaks near its arrivals, which each receiver has so `late`."""
        assert self._locator
        locator = self._locator

        def tried(used: np.ndarray) -> tuple[OriginFit, Peaks]:
            fit = locator.quick_fit(replace(observations, is_picked=used))
            return fit, peaks_near(fit.arrivals_s * rate_hz + late, self._near)

        joint, joint_peaks = tried(observations.is_picked)
        main = int((sure.probability * observations.is_picked).sum(axis=1).argmax())
        of_other_phase = sure.probability[1 - main, observations.is_picked[1 - main]]
        kept_jointly = (joint_peaks.probability > PICKING.confident_probability).sum(axis=1)
        strained = joint.is_edge or kept_jointly[main] < _KEPT_SHARE * observations.is_picked[main].sum()
        if not (of_other_phase.size and strained):
            return joint, joint_peaks

        # A converted wave, or the same wave again, taken for the other phase pulls the source away from both.
        alone, alone_peaks = tried(observations.is_picked & (np.arange(2) == main)[:, None])
        kept_alone = (alone_peaks.probability > PICKING.confident_probability).sum(axis=1)
        no_loss = kept_alone[main] >= kept_jointly[main] + (of_other_phase.mean() >= PICKING.reliable_mean_probability)
        comes_inside = joint.is_edge and not alone.is_edge
        if kept_alone.sum() > kept_jointly.sum() or (comes_inside and no_loss):
            return alone, alone_peaks
        return joint, joint_peaks

    def _observe(
        self, traces: Traces, peaks: Peaks, onsets: Onsets, used: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Observations]:
        share, sigma = onset_weights_and_errors(self.errors, features(peaks, onsets))
        at = peaks.at + share * onsets.shift
        times = observed_times(traces.rate_hz, used, at, sigma, self.tolerance, self.errors["phase_offset"])
        observations = with_polarizations(times, traces, onsets)
        return at, stated_error(self.errors, sigma), observations
