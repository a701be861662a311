"""Picking one candidate: the ensemble's peaks, a preliminary origin, picking again near it, and station QC."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from edge.inference.pickers import Pickers
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.picking.criteria import has_enough_picks, is_confident, is_supported, working_receivers
from edge.processing.detection.picking.ensemble import Ensemble
from edge.processing.detection.picking.errors import error_model, features, onset_weights_and_errors, stated_error
from edge.processing.detection.picking.peaks import Peaks, combined_probability, find_peaks, receiver_delays
from edge.processing.detection.picking.phases import (
    fit_origin,
    records_mostly_p,
    relabelled_by_ensemble,
    relabelled_by_moveout,
)
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.picking.settings import PICKING, SPLIT_SHEAR
from edge.processing.detection.picking.split_shear import OtherWave, pick_other_wave
from edge.processing.detection.picking.station_qc import check_stations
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


class _Measured(NamedTuple):
    """Peaks, with the waveforms' measurements there, and all else that is known of them so far."""

    peaks: Peaks
    onsets: Onsets
    fit: OriginFit | None = None
    other_wave: OtherWave | None = None

    def moved_to(self, peaks: Peaks, traces: Traces) -> "_Measured":
        """Other peaks, which are measured again only if they lie elsewhere."""
        is_same = np.array_equal(peaks.at, self.peaks.at)
        return _Measured(peaks, self.onsets if is_same else measure_onsets(traces, peaks.at))


def _has_converged(peaks: Peaks, receivers: int) -> bool:
    """Whether so few peaks are near the picking threshold that more passes would give the same event."""
    if receivers > _AVERAGING_RECEIVERS:
        return True
    is_marginal = (peaks.probability > _MARGINAL_LOW) & (peaks.probability < _MARGINAL_HIGH)
    return bool(is_marginal.sum() <= _MAX_MARGINAL_FRACTION * 2 * receivers)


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
            relabelled = relabelled_by_ensemble(picked)
        elif fit := relabelled_by_moveout(picked, self._locator, traces):
            relabelled = fit.arrivals_s * traces.rate_hz
            if picked.main_phase == S and records_mostly_p(picked, fit, traces):
                picked = replace(picked, fit_as_p=fit)  # on a vertical alone, the networks may insist that it is S
        else:
            relabelled = None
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
        peaks, peak_finder = found

        def pick_near_origin(origin: OriginFit) -> Peaks:
            return peak_finder(origin.arrivals_s * traces.rate_hz + delays, self._origin_tolerance)

        measured = _Measured(peaks, measure_onsets(traces, peaks.at))
        if self._locator:
            measured = self._with_origin(self._locator, traces, pickable, measured, pick_near_origin)
        peaks, onsets, fit, other_wave = measured
        if not has_enough_picks(is_confident(peaks), receivers):
            return None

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
            predicted=fit.arrivals_s * traces.rate_hz if fit else predicted,
            peaks=peaks,
            onsets=onsets,
            statistics=ensemble.statistics_at(peaks.at),
            observations=observations,
            fit=fit,
            station_check=station_check,
            other_wave=other_wave,
        )

    def _with_origin(
        self,
        locator: QuickLocator,
        traces: Traces,
        pickable: np.ndarray,
        first: _Measured,
        pick_near: Callable[[OriginFit], Peaks],
    ) -> _Measured:
        """The peaks near the arrivals of a preliminary origin, which is fitted to the first ones.

        Args:
            locator: fits the origin.
            traces: the history.
            pickable: a mask (receivers, samples) of where picks may fall.
            first: the peaks near the candidate's arrivals.
            pick_near: finds those near an origin's.
        """
        _, _, observations = self._measure(traces, first.peaks, first.onsets, is_confident(first.peaks))
        fit, peaks = fit_origin(locator, observations, first.peaks, pick_near)
        measured = first.moved_to(peaks, traces)
        other_wave = self._other_wave(traces, pickable, peaks, measured.onsets, fit)
        if other_wave and is_single_phase(is_confident(peaks)):  # the two S waves say where to look for P
            _, _, observations = self._measure(traces, peaks, measured.onsets, is_confident(peaks))
            fit = locator.quick_fit(self._with_other_wave(observations, traces, other_wave))
            measured = measured.moved_to(pick_near(fit), traces)
        return measured._replace(fit=fit, other_wave=other_wave)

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
