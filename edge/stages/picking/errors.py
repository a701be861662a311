"""The error model: how far to trust the AIC onset, and how wrong the result may be.

Both are log-linear in a few features of a pick. The coefficients are fitted on held-out
synthetics and travel in the bundle.
"""

from collections.abc import Mapping

import numpy as np

from edge.numerics import expit, median
from edge.site.velocity import PHASES
from edge.stages.picking.onsets import Onsets
from edge.stages.picking.peaks import Peaks

FEATURES = ("one", "snr", "snr2", "period", "doubt", "width", "disagreement")
# What a bundle with no calibration gets.
UNCALIBRATED = {f"{p}.sigma.{k}": v for p in PHASES for k, v in (("one", 0.1), ("snr", -0.35), ("doubt", 1.0))}
UNCALIBRATED |= {f"{p}.aic.{k}": v for p in PHASES for k, v in (("one", -2.0), ("snr", 1.5))}
UNCALIBRATED |= {"phase_offset": 0.5, "location_scale": 1.0}


def features(peaks: Peaks, onsets: Onsets) -> np.ndarray:
    """Shape (2, receivers, features)."""
    snr = np.log(np.clip(onsets.snr, 1, 30))
    columns = (
        np.ones_like(snr),
        snr,
        snr**2,
        np.log(onsets.period / 8),
        1 - peaks.probability,
        np.log(peaks.width / 10 + 0.1),
        np.log1p(np.abs(onsets.shift)),
    )
    return np.stack(columns, axis=-1)


def weigh_onsets(errors: Mapping[str, float], described: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `features`: the share of the AIC's shift to take, and the random error in network samples."""

    def linear(kind: str) -> np.ndarray:
        weights = np.array([[errors.get(f"{phase}.{kind}.{name}", 0.0) for name in FEATURES] for phase in PHASES])
        return (described * weights[:, None]).sum(axis=-1)

    return expit(linear("aic")), np.clip(np.exp(linear("sigma")), 0.1, 12)


def stated_error(errors: Mapping[str, float], sigma: np.ndarray) -> np.ndarray:
    """The random error (2, receivers) with the offset that all picks may share, which moves no event."""
    return np.hypot(sigma, [[errors.get(f"{phase}.floor", 0.0)] for phase in PHASES])


def typical_error(sigma: np.ndarray, used: np.ndarray) -> float:
    """Of S minus P at one receiver."""
    return float(np.linalg.norm([median(its[mask]) for its, mask in zip(sigma, used, strict=True) if mask.any()]))
