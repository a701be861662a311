"""The error model: how far to trust the AIC onset, and how wrong the result may be.

Both are log-linear in a few features of a pick. The coefficients are fitted on held-out
synthetics and travel in the bundle.
"""

from collections.abc import Mapping

import numpy as np

from edge.numerics import expit
from edge.processing.detection.picking.peaks import Peaks
from edge.processing.waveforms.onsets import Onsets
from edge.site.velocity import PHASES

FEATURES = ("one", "snr", "snr2", "period", "doubt", "width", "disagreement")
# What a bundle with no calibration gets.
UNCALIBRATED = {f"{p}.sigma.{k}": v for p in PHASES for k, v in (("one", 0.1), ("snr", -0.35), ("doubt", 1.0))}
UNCALIBRATED |= {f"{p}.aic.{k}": v for p in PHASES for k, v in (("one", -2.0), ("snr", 1.5))}
UNCALIBRATED |= {"phase_offset": 0.5, "location_scale": 1.0}
_SNR_RANGE = (1, 30)  # beyond which a pick gets no better or worse
_USUAL_PERIOD, _USUAL_WIDTH = 8, 10  # network samples
_NARROWEST = 0.1  # of the usual width
_SIGMA_RANGE = (0.1, 12)  # network samples


def error_model(of_bundle: Mapping[str, float]) -> Mapping[str, float]:
    """A bundle's coefficients, or cautious ones if it has none."""
    return of_bundle or UNCALIBRATED


def features(peaks: Peaks, onsets: Onsets) -> np.ndarray:
    """Each of `FEATURES` for each pick, of shape (2, receivers, features)."""
    log_snr = np.log(np.clip(onsets.snr, *_SNR_RANGE))
    columns = {
        "one": np.ones_like(log_snr),
        "snr": log_snr,
        "snr2": log_snr**2,
        "period": np.log(onsets.period / _USUAL_PERIOD),
        "doubt": 1 - peaks.probability,
        "width": np.log(peaks.width / _USUAL_WIDTH + _NARROWEST),
        "disagreement": np.log1p(np.abs(onsets.shift)),  # between the networks and the AIC
    }
    return np.stack([columns[name] for name in FEATURES], axis=-1)


def onset_weights_and_errors(errors: Mapping[str, float], described: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `features`: the share of the AIC's shift to take, and the random error in network samples."""

    def linear(kind: str) -> np.ndarray:
        weights = np.array([[errors.get(f"{phase}.{kind}.{name}", 0.0) for name in FEATURES] for phase in PHASES])
        return (described * weights[:, None]).sum(axis=-1)

    return expit(linear("aic")), np.clip(np.exp(linear("sigma")), *_SIGMA_RANGE)


def stated_error(errors: Mapping[str, float], sigma: np.ndarray) -> np.ndarray:
    """The random error (2, receivers) with the offset that all picks may share, which moves no event."""
    return np.hypot(sigma, [[errors.get(f"{phase}.floor", 0.0)] for phase in PHASES])
