"""The picks' error model: how far to move a network's pick towards the AIC onset, and the result's standard error.

Both are log-linear in a few features of a pick. The coefficients are fitted on held-out synthetics, and are stored in
the model bundle's manifest under the keys `PHASE.KIND.FEATURE`.
"""

from collections.abc import Mapping

import numpy as np

from edge.numerics import expit
from edge.processing.detection.picking.peaks import Peaks
from edge.processing.waveforms.onsets import Onsets
from edge.site.velocity import PHASES

FEATURES = ("one", "snr", "snr2", "period", "doubt", "width", "disagreement")
_UNCALIBRATED_OF_PHASE = {
    "sigma.one": 0.1,
    "sigma.snr": -0.35,
    "sigma.doubt": 1.0,
    "aic.one": -2.0,
    "aic.snr": 1.5,
}
# Cautious coefficients, for a bundle that has none.
UNCALIBRATED = {f"{phase}.{key}": value for phase in PHASES for key, value in _UNCALIBRATED_OF_PHASE.items()}
UNCALIBRATED["phase_offset"] = 0.5
UNCALIBRATED["location_scale"] = 1.0

_SNR_RANGE = (1, 30)  # beyond which a pick gets no better or worse
_USUAL_PERIOD = 8  # network samples, of the wave
_USUAL_WIDTH = 10  # network samples, of the probability's peak
_MIN_RELATIVE_WIDTH = 0.1  # added to a peak's width over the usual, so that its logarithm is finite
_SIGMA_RANGE = (0.1, 12)  # network samples


def error_model(of_bundle: Mapping[str, float]) -> Mapping[str, float]:
    """A bundle's coefficients, or cautious ones if it has none."""
    return of_bundle or UNCALIBRATED


def features(peaks: Peaks, onsets: Onsets) -> np.ndarray:
    """Each of `FEATURES` for each pick, of shape (2, receivers, features).

    Args:
        peaks: the networks' picks.
        onsets: what was measured on the waveforms there.
    """
    log_snr = np.log(np.clip(onsets.snr, *_SNR_RANGE))
    columns = {
        "one": np.ones_like(log_snr),
        "snr": log_snr,
        "snr2": log_snr**2,
        "period": np.log(onsets.period / _USUAL_PERIOD),
        "doubt": 1 - peaks.probability,
        "width": np.log(peaks.width / _USUAL_WIDTH + _MIN_RELATIVE_WIDTH),
        "disagreement": np.log1p(np.abs(onsets.shift)),  # between the networks and the AIC
    }
    return np.stack([columns[name] for name in FEATURES], axis=-1)


def _linear_model(errors: Mapping[str, float], kind: str, pick_features: np.ndarray) -> np.ndarray:
    """The features (2, receivers, features), weighted by each phase's coefficients of one kind, and summed."""
    coefficients = np.empty((len(PHASES), 1, len(FEATURES)))
    for row, phase in zip(coefficients, PHASES, strict=True):
        row[:] = [errors.get(f"{phase}.{kind}.{name}", 0.0) for name in FEATURES]
    return (pick_features * coefficients).sum(axis=-1)


def onset_weights_and_errors(errors: Mapping[str, float], pick_features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight (2, receivers) of the AIC onset in each pick, and the pick's random error in network samples.

    Args:
        errors: the error model's coefficients.
        pick_features: of shape (2, receivers, features).
    """
    aic_weight = expit(_linear_model(errors, "aic", pick_features))
    sigma = np.exp(_linear_model(errors, "sigma", pick_features))
    return aic_weight, np.clip(sigma, *_SIGMA_RANGE)


def stated_error(errors: Mapping[str, float], sigma: np.ndarray) -> np.ndarray:
    """The standard error that is reported: the random error, with the bias that all picks of a phase may share.

    Args:
        errors: the error model's coefficients.
        sigma: the random errors (2, receivers), in network samples.
    """
    floors = [[errors.get(f"{phase}.floor", 0.0)] for phase in PHASES]
    return np.hypot(sigma, floors)
