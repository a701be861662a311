"""Picking one candidate: the ensemble's peaks, a preliminary origin, picking again near it, and station QC."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from edge.inference.pickers import Pickers
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.picking.criteria import has_enough_picks, is_confident, is_supported, working_receivers
from edge.processing.detection.picking.ensemble import Ensemble, EnsembleStatistics
from edge.processing.detection.picking.errors import error_model, features, onset_weights_and_errors, stated_error
from edge.processing.detection.picking.peaks import Peaks, combined_probability, find_peaks, receiver_delays
from edge.processing.detection.picking.settings import PICKING, SPLIT_SHEAR
from edge.processing.detection.picking.split_shear import OtherWave, pick_other_wave
from edge.processing.detection.picking.station_qc import StationCheck, check_stations
from edge.processing.detection.picking.wavelet import PickedWave, correlated_picks
from edge.processing.location.observations import (
    Observations,
    OriginFit,
    QuickLocator,
    is_single_phase,
    observed_times,
    with_other_s,
    with_polarizations,
)
from edge.processing.waveforms.onsets import Onsets, measure_onsets
from edge.processing.waveforms.traces import FIRST_WAVE_LEAD, Traces
from edge.site.velocity import P, S

DEFAULT_PASSES = 4  # Monte Carlo passes of each member of the ensemble
_FIRST_PASSES = 2  # after which noise is dropped, and most events need no more
_MARGINAL_LOW = 0.35  # from this probability to the next, more passes could change whether a peak is a pick
_MARGINAL_HIGH = 0.65
_MAX_MARGINAL_FRACTION = 0.15  # of the peaks; with more, the remaining passes are run
_AVERAGING_RECEIVERS = 32  # more receivers than these average out more of the passes' scatter than more passes would
MANY_RECEIVERS = 64  # on more than these, one pass of each member is enough
_PASSES_ON_MANY = (1, 1, _FIRST_PASSES)  # the member with most dropout makes two, to give the picks a deviation

# A pick's tolerance is so many network samples, plus a multiple of the traveltime tolerance.
_CANDIDATE_SAMPLES = 4  # around a candidate's arrivals
_CANDIDATE_FACTOR = 2
_ORIGIN_SAMPLES = 1.5  # around those of a fitted origin, which are better known
_ORIGIN_FACTOR = 1.2

_PeakFinder = Callable[[np.ndarray, np.ndarray], Peaks]  # takes the predicted arrivals and their tolerance


@dataclass(frozen=True)
class PickSet:
    """One candidate's picks. Arrays have shape (2, receivers), for P and S."""

    used: np.ndarray  # whether each is a pick
    at: np.ndarray  # its position in the history
    sigma: np.ndarray  # its standard error, in network samples
    predicted: np.ndarray  # the predicted arrival's position in the history
    peaks: Peaks
    onsets: Onsets
    statistics: EnsembleStatistics
    observations: Observations
    fit: OriginFit | None  # the preliminary origin; None with no site
    station_check: StationCheck
    other_wave: OtherWave | None = None  # in anisotropic rock, the other of SH and SV, if it shows

    @property
    def arrivals(self) -> np.ndarray:
        """The picks, and the predicted arrivals where there are none."""
        return np.where(self.used, self.at, self.predicted)

    @property
    def all_arrivals(self) -> np.ndarray:
        """Those (waves, receivers) of P and S, and of the other S wave if it shows."""
        return np.vstack([self.arrivals, self.other_wave.at]) if self.other_wave else self.arrivals

    @property
    def first_arrivals(self) -> np.ndarray:
        """Those (2, receivers) of P, and of the first S wave that shows."""
        arrivals = self.all_arrivals
        return np.stack([arrivals[P], arrivals[S:].min(axis=0)])

    @property
    def main_phase(self) -> int:
        """The phase with more picks."""
        return int(self.used.sum(axis=1).argmax())


def _has_converged(peaks: Peaks, receivers: int) -> bool:
    """Whether so few peaks are near the picking threshold that more passes would give the same event."""
    if receivers > _AVERAGING_RECEIVERS:
        return True
    is_marginal = (peaks.probability > _MARGINAL_LOW) & (peaks.probability < _MARGINAL_HIGH)
    return bool(is_marginal.sum() <= _MAX_MARGINAL_FRACTION * 2 * receivers)


def _relabelled_by_ensemble(picked: PickSet) -> np.ndarray | None:
    """A single-phase event's arrivals (2, receivers), if the ensemble takes its wave for the other phase; or None."""
    phase = picked.main_phase
    is_picked = picked.used[phase]
    as_picked = picked.statistics.picked_phase[phase, is_picked].mean()
    as_other = picked.statistics.other_phase[phase, is_picked].mean()
    if as_other <= as_picked:
        return None

    wave = picked.arrivals[phase]
    s_minus_p = np.median(picked.arrivals[S] - picked.arrivals[P])
    if phase == P:
        return np.stack([wave - s_minus_p, wave])
    return np.stack([wave, wave + s_minus_p])


def _relabelled_by_moveout(picked: PickSet, locator: QuickLocator, rate_hz: float) -> np.ndarray | None:
    """A single-phase event's arrivals (2, receivers), if its moveout fits the other phase better; or None."""
    phase = picked.main_phase
    is_at_edge = picked.fit is not None and picked.fit.is_edge
    if phase == S and not is_at_edge:
        return None

    observations = picked.observations.of_phase(phase)
    fits = {
        phase: locator.quick_fit_in_region(observations),
        1 - phase: locator.quick_fit_in_region(observations.exchanged()),
    }
    preference = PICKING.s_preference * picked.used[phase].sum()
    better = S if fits[S].misfit < fits[P].misfit + preference else P
    if better == phase:
        return None
    return fits[better].arrivals_s * rate_hz


def _fit_origin(
    locator: QuickLocator, observations: Observations, peaks: Peaks, pick_near: Callable[[OriginFit], Peaks]
) -> tuple[OriginFit, Peaks]:
    """A preliminary origin, from both phases or from the main one alone, and the peaks near its arrivals.

    A converted wave, or the same wave again, that is taken for the other phase pulls the origin away from both.

    Args:
        locator: fits the origin.
        observations: the confident picks.
        peaks: those that gave them.
        pick_near: finds the peaks near an origin's predicted arrivals.
    """
    joint_fit = locator.quick_fit(observations)
    joint_peaks = pick_near(joint_fit)
    joint_picks = is_confident(joint_peaks).sum(axis=1)

    is_picked = observations.is_picked
    main = int((peaks.probability * is_picked).sum(axis=1).argmax())
    other_probabilities = peaks.probability[1 - main, is_picked[1 - main]]
    has_lost_picks = joint_picks[main] < PICKING.min_kept_fraction * is_picked[main].sum()
    is_suspect = joint_fit.is_edge or has_lost_picks
    if not is_suspect or not other_probabilities.size:
        return joint_fit, joint_peaks

    single_fit = locator.quick_fit(observations.of_phase(main))
    single_peaks = pick_near(single_fit)
    single_picks = is_confident(single_peaks).sum(axis=1)
    has_more_picks = single_picks.sum() > joint_picks.sum()

    is_other_reliable = other_probabilities.mean() >= PICKING.reliable_mean_probability
    picks_to_gain = 1 if is_other_reliable else 0
    keeps_main_phase = single_picks[main] >= joint_picks[main] + picks_to_gain
    moves_inside = joint_fit.is_edge and not single_fit.is_edge
    if has_more_picks or (moves_inside and keeps_main_phase):
        return single_fit, single_peaks
    return joint_fit, joint_peaks


class Picker:
    """Picks candidates with the MD-Net ensemble.

    Args:
        pickers: the networks and their error model.
        locator: gives a preliminary origin; None with no site.
        tolerance: network samples (2,) by which a true P or S may miss its prediction.
    """

    def __init__(self, pickers: Pickers, locator: QuickLocator | None, tolerance: np.ndarray) -> None:
        self.tolerance = tolerance
        self.errors = error_model(pickers.errors)
        self._pickers = pickers
        self._locator = locator
        self._candidate_tolerance = _CANDIDATE_SAMPLES + _CANDIDATE_FACTOR * tolerance
        self._origin_tolerance = _ORIGIN_SAMPLES + _ORIGIN_FACTOR * tolerance

    def pick(
        self,
        traces: Traces,
        candidate: Candidate,
        scanned: np.ndarray,
        pickable: np.ndarray,
        passes: int | None,
        silent_stations: np.ndarray | None = None,
    ) -> PickSet | None:
        """A candidate's picks, or None if there are too few for an event.

        Args:
            traces: the history.
            candidate: where the associator expects the arrivals.
            scanned: SeisFormer's probability (receivers, 2, samples) in the history.
            pickable: a mask (receivers, samples) of where picks may fall.
            passes: the Monte Carlo passes of each member; None to stop when the result has converged.
            silent_stations: a mask of the receivers that are picked only if their own traces show the event.

        Raises:
            ModelError: a network failed.
        """
        picked = self._pick_near(traces, candidate.arrivals, scanned, pickable, passes, silent_stations)
        if picked is None or not is_single_phase(picked.used):
            return picked

        if self._locator is None:
            relabelled = _relabelled_by_ensemble(picked)
        else:
            relabelled = _relabelled_by_moveout(picked, self._locator, traces.rate_hz)
        if relabelled is None:
            return picked
        return self._pick_near(traces, relabelled, scanned, pickable, passes, silent_stations) or picked

    def _pick_near(
        self,
        traces: Traces,
        arrivals: np.ndarray,
        scanned: np.ndarray,
        pickable: np.ndarray,
        passes: int | None,
        silent_stations: np.ndarray | None,
    ) -> PickSet | None:
        """The picks near some predicted arrivals (2, receivers). The other arguments are those of `pick`."""
        delays = np.zeros(len(pickable))
        if self._locator:
            delays = receiver_delays(scanned, pickable, arrivals, self._origin_tolerance)
        predicted = arrivals + delays
        receivers = working_receivers(traces, pickable, predicted)

        ensemble = Ensemble(self._pickers, traces, predicted)
        pickable_p = pickable & ~traces.near_gaps(after=FIRST_WAVE_LEAD)
        found = self._run_ensemble(ensemble, scanned, (pickable_p, pickable), predicted, receivers, passes)
        if found is None:
            return None
        first_peaks, peak_finder = found
        onsets = measure_onsets(traces, first_peaks.at)

        def pick_near_origin(origin: OriginFit) -> Peaks:
            return peak_finder(origin.arrivals_s * traces.rate_hz + delays, self._origin_tolerance)

        fit = None
        other_wave = None
        peaks = measured = first_peaks
        if self._locator:
            _, _, observations = self._measure(traces, peaks, onsets, is_confident(peaks))
            fit, peaks = _fit_origin(self._locator, observations, peaks, pick_near_origin)
            if not np.array_equal(peaks.at, first_peaks.at):
                onsets = measure_onsets(traces, peaks.at)
            measured = peaks
            other_wave = self._other_wave(traces, pickable, peaks, onsets, fit)
            if other_wave and is_single_phase(is_confident(peaks)):  # the two S waves say where to look for P
                _, _, observations = self._measure(traces, peaks, onsets, is_confident(peaks))
                fit = self._locator.quick_fit(self._with_other_wave(observations, traces, other_wave))
                peaks = pick_near_origin(fit)
            predicted = fit.arrivals_s * traces.rate_hz
        if not has_enough_picks(is_confident(peaks), receivers):
            return None
        if not np.array_equal(peaks.at, measured.at):
            onsets = measure_onsets(traces, peaks.at)

        is_picked = is_supported(peaks, receivers)
        station_check = check_stations(traces, scanned, peaks.at, onsets.snr, is_picked)
        is_picked &= ~station_check.has_missed
        if silent_stations is not None:
            is_picked &= station_check.has_recorded | ~silent_stations
        if not has_enough_picks(is_picked, receivers):
            return None

        positions, sigma, observations = self._measure(traces, peaks, onsets, is_picked)
        if other_wave:
            is_apart = np.abs(other_wave.at - positions[S]) >= SPLIT_SHEAR.min_delay
            other_wave = replace(other_wave, used=other_wave.used & is_picked[S] & is_apart)
            observations = self._with_other_wave(observations, traces, other_wave)
        return PickSet(
            used=is_picked,
            at=positions,
            sigma=sigma,
            predicted=predicted,
            peaks=peaks,
            onsets=onsets,
            statistics=ensemble.statistics_at(peaks.at),
            observations=observations,
            fit=fit,
            station_check=station_check,
            other_wave=other_wave,
        )

    def _other_wave(
        self, traces: Traces, pickable: np.ndarray, peaks: Peaks, onsets: Onsets, fit: OriginFit
    ) -> OtherWave | None:
        """The other of SH and SV, beside the S among the peaks. None in isotropic rock, or if it does not show."""
        delay_s = fit.other_s_delay_s
        if delay_s is None:
            return None
        is_picked = is_confident(peaks)
        at = np.where(is_picked[S], peaks.at[S], fit.arrivals_s[S] * traces.rate_hz)
        wave = PickedWave(traces, at, is_picked[S], onsets.axis[S])
        has_p = not is_single_phase(is_picked)
        return pick_other_wave(wave, pickable, delay_s * traces.rate_hz, has_p, self.tolerance[S])

    def _with_other_wave(self, observations: Observations, traces: Traces, wave: OtherWave) -> Observations:
        picked_at = np.where(wave.used, wave.at, np.nan)
        observations = with_other_s(observations, traces.rate_hz, picked_at, wave.sigma, self.tolerance)
        if observations.other_s is None:
            return observations
        axis = np.einsum("rij,rj->ri", traces.axes, wave.axis)
        spread = np.where(traces.oriented, 1 / np.maximum(wave.snr, 1), np.inf)
        return replace(observations, other_s=replace(observations.other_s, axis=axis, spread=spread))

    def _run_ensemble(
        self,
        ensemble: Ensemble,
        scanned: np.ndarray,
        pickable: tuple[np.ndarray, np.ndarray],
        predicted: np.ndarray,
        receivers: int,
        passes: int | None,
    ) -> tuple[Peaks, _PeakFinder] | None:
        """Run a few passes, which drop noise and are enough for most events, and then the rest if they are needed.

        Returns:
            The peaks near the predicted arrivals, and a function that finds those near any others; or None if there
            are too few for an event.
        """
        is_adaptive = passes is None
        has_many_receivers = is_adaptive and receivers > MANY_RECEIVERS
        all_passes = passes or DEFAULT_PASSES
        first_passes = min(_FIRST_PASSES, all_passes)
        for passes_so_far in sorted({first_passes, all_passes}):
            ensemble.run(_PASSES_ON_MANY if has_many_receivers else passes_so_far)
            probability = combined_probability(ensemble, scanned)
            peak_finder = partial(find_peaks, probability, ensemble.starts, pickable)
            peaks = peak_finder(predicted, self._candidate_tolerance)

            has_converged = is_adaptive and _has_converged(peaks, receivers)
            is_final = has_converged or passes_so_far == all_passes
            threshold = PICKING.confident_probability if is_final else PICKING.supported_probability
            if not has_enough_picks(peaks.probability > threshold, receivers):
                return None
            if is_final:
                break
        return peaks, peak_finder

    def _measure(
        self, traces: Traces, peaks: Peaks, onsets: Onsets, is_picked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Observations]:
        """The picks' positions after the AIC refinement, their reported errors, and the same as a locator's input."""
        aic_weight, sigma = onset_weights_and_errors(self.errors, features(peaks, onsets))
        positions = peaks.at + aic_weight * onsets.shift
        relative_sigma = sigma.copy()
        if self._locator and is_single_phase(is_picked) and is_picked[S].sum() > is_picked[P].sum():
            # The curvature of its moveout must then give the distance.
            wave = PickedWave(traces, positions[S], is_picked[S], onsets.axis[S])
            positions[S], relative_sigma[S] = correlated_picks(wave, sigma[S], onsets.period[S])
        phase_offset = self.errors["phase_offset"]
        times = observed_times(traces.rate_hz, is_picked, positions, relative_sigma, self.tolerance, phase_offset)
        observations = with_polarizations(times, traces, onsets)
        return positions, stated_error(self.errors, sigma), observations
