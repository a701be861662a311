"""Fitting a bundle's error model on simulated sites that training has not seen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import make_stage, random_plan
from edge.catalogue.arrays import covariance, position
from edge.catalogue.records import Event
from edge.inference.bundle import Bundle
from edge.inference.pickers import load_pickers
from edge.processing.detection.classification.confidence import Detection
from edge.processing.detection.picking.errors import (
    FEATURES,
    UNCALIBRATED,
    features,
    onset_weights_and_errors,
)
from edge.processing.detection.picking.gather import pick_positions
from edge.processing.location.misfit import student
from edge.processing.location.observations import typical_error
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import PHASES
from export.bundling.writer import write_manifest
from export.training.machine import cores, worker_pool
from reporting.trials import trial

_EVENTS = 30  # at each site
_FIRST_SEED = 9000
_MINUTES_PER_SITE = 2
_MOST_SITES = 12
_COVERED = 0.9  # of the errors
_COVERED_SIGMAS = 1.645  # standard deviations within which so much of a Gaussian lies
_ONE_SIGMA = 0.68  # of a Gaussian lies within one standard deviation
_RIDGE = 1e-3  # keeps weights near zero where the picks say nothing
_FEWEST_PICKS = 3  # of each phase, for an event's offset
_WRONG_WAVE = 15  # network samples; beyond this a pick is of something else


def _stage(seed: int) -> Simulation:
    return make_stage(random_plan(np.random.default_rng(seed)), _EVENTS, seed)


def _pick_samples(bundle: Bundle, seed: int) -> list[np.ndarray]:
    """For each event, (2, receivers, 2 + features): the networks' error, the AIC's shift, the features."""
    stage = _stage(seed)
    samples = []
    names = stage.site.receivers.names

    def observe(_: Event, detection: Detection, traces: Traces) -> None:
        picked = detection.picked
        true_at = np.array([pick_positions(event.picks, names, traces) for event in stage.truth])
        delay = np.where(picked.used, picked.peaks.at - true_at, np.nan)
        nearest = delay[np.nanmedian(np.abs(delay), axis=(1, 2)).argmin()]
        nearest[~(np.abs(nearest) < _WRONG_WAVE)] = np.nan
        samples.append(np.dstack([nearest, picked.onsets.shift, features(picked.peaks, picked.onsets)]))

    trial(stage, load_pickers(bundle, "cpu"), observe)
    return samples


def _fit_phase(name: str, rows: np.ndarray) -> dict[str, float]:
    """The AIC's share and log sigma, by maximum likelihood with heavy tails.

    Where on its first swing a wave is said to begin is a convention. So an offset common to all
    picks is left free and is not corrected, but it is added to the stated error as `floor`.
    """
    delay = rows[:, 0]
    shift = rows[:, 1]
    pick_features = rows[:, 2:]

    def errors(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = unknowns[0]
        weights = unknowns[1:].reshape(2, -1)
        share_logit, log_sigma = weights @ pick_features.T
        return delay + expit(share_logit) * shift - offset, log_sigma

    def cost(unknowns: np.ndarray) -> float:
        error, log_sigma = errors(unknowns)
        minus_log_likelihood = student(error**2 * np.exp(-2 * log_sigma)) + log_sigma
        return float(minus_log_likelihood.mean() + _RIDGE * np.square(unknowns).sum())

    best = minimize(cost, np.zeros(1 + 2 * len(FEATURES))).x
    offset = best[0]
    share_weights, sigma_weights = best[1:].reshape(2, -1)
    error, log_sigma = errors(best)

    # Widen sigma until it covers nine errors in ten, and let the floor do the same with the offset put back.
    widening = np.quantile(np.abs(error) * np.exp(-log_sigma), _COVERED) / _COVERED_SIGMAS
    sigma_weights[0] += np.log(widening)
    needed = (error + offset) / _COVERED_SIGMAS
    stated = widening * np.exp(log_sigma)
    floor = np.sqrt(max(np.quantile(needed**2 - stated**2, _COVERED), 0))

    fitted = {f"aic.{feature}": weight for feature, weight in zip(FEATURES, share_weights, strict=True)}
    fitted |= {f"sigma.{feature}": weight for feature, weight in zip(FEATURES, sigma_weights, strict=True)}
    fitted["floor"] = floor
    return {f"{name}.{key}": round(float(value), 3) for key, value in fitted.items()}


def _phase_offset(samples: list[np.ndarray], errors: dict[str, float]) -> float:
    """The error of the S-P time that an event's receivers share, over that of one receiver's."""
    ratios = []
    for sample in samples:
        share, sigma = onset_weights_and_errors(errors, sample[..., 2:])
        delay = sample[..., 0] + share * sample[..., 1]
        if np.isfinite(delay).sum(axis=1).min() >= _FEWEST_PICKS:
            p_bias, s_bias = np.nanmedian(delay, axis=1)
            ratios.append((s_bias - p_bias) / typical_error(sigma, np.isfinite(delay)))
    if not ratios:
        return errors["phase_offset"]
    return round(float(np.quantile(np.abs(ratios), _ONE_SIGMA)), 2)


def _location_scores(bundle: Bundle, errors: dict[str, float], seed: int) -> list[np.ndarray]:
    """For each event of a site, its true errors (3,) over those that the posterior states."""
    pairs = trial(_stage(seed), replace(load_pickers(bundle, "cpu"), errors=errors)).pairs
    scores = []
    for true, found in pairs:
        if "edge" not in found.flags:
            sigma_m = np.sqrt(np.diag(covariance(found)))
            scores.append((position(found) - position(true)) / sigma_m)
    return scores


def calibration_sites(minutes: float) -> int:
    """How many are worth their time after so many minutes of training."""
    return min(int(minutes / _MINUTES_PER_SITE), _MOST_SITES)


def calibrate_errors(bundle: Bundle, sites: int, report: Callable[[float, str], None]) -> Bundle:
    """Rewrite the bundle's manifest. Picks are fitted on `sites` sites, and positions on as many others.

    Networks that find too little to fit anything keep the error model that they have.

    Args:
        bundle: its networks are run, and its manifest is rewritten.
        sites: how many are simulated for each of the two fits.
        report: is called with the fraction of the work that is done, and the name of the step.
    """
    with worker_pool(min(cores(), sites)) as pool:

        def gathered(of_site: Callable[[int], list[np.ndarray]], first: int) -> list[np.ndarray]:
            found = []
            seeds = range(_FIRST_SEED + first, _FIRST_SEED + first + sites)
            for done, its in enumerate(pool.map(of_site, seeds), first + 1):
                found += its
                report(done / (2 * sites), "calibrating the errors")
            return found

        samples = gathered(partial(_pick_samples, bundle), 0)
        if len(samples) < sites * _EVENTS / 3:
            return bundle
        errors = UNCALIBRATED | {"location_scale": 1.0}
        for phase, name in enumerate(PHASES):
            rows = np.concatenate([sample[phase] for sample in samples])
            errors |= _fit_phase(name, rows[np.isfinite(rows[:, 0])])
        errors["phase_offset"] = _phase_offset(samples, errors)
        scores = gathered(partial(_location_scores, bundle, errors), sites)
    if scores:  # the factor that puts 90% of the true errors inside the 90% intervals
        errors["location_scale"] = round(float(np.quantile(np.abs(scores), _COVERED) / _COVERED_SIGMAS), 2)
    return write_manifest(bundle.folder, bundle.manifest.networks, errors, bundle.manifest.judge)
