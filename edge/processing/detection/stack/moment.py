"""A stacked source's moment tensor and magnitude, from the amplitudes of its P wave."""

from typing import NamedTuple

import numpy as np

from edge.catalogue.mechanisms import mechanism_of_tensor
from edge.catalogue.records import FocalMechanism, Size
from edge.numerics import median
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.matched_filter import causal_attenuation
from edge.processing.detection.stack.radiation import COMPONENTS, OFF_DIAGONAL
from edge.processing.detection.stack.source import Source
from edge.processing.detection.stack.traces import MatchedTraces
from edge.processing.magnitude.source import (
    LOW_STRESS_DROP_PA,
    MW_PER_LN_MOMENT,
    RADIATION,
    brune_corner_hz,
    moment_magnitude,
)
from edge.processing.magnitude.spectral import moment_per_plateau, path_t_star_s
from edge.site.velocity import P

_ISOTROPIC = np.array([1, 1, 1, 0, 0, 0]) / np.sqrt(3)
# The prior variance of the isotropic part over that of any other. From above, it can hardly be told from a vertical
# dipole, and most events are of shear.
_ISOTROPIC_PRIOR = 0.1
_PRIOR_ROUNDS = 8  # of expectation-maximisation, for the prior's scale
_CORNER_ROUNDS = 8  # in which the moment and the corner frequency are made to agree
_LAGS = 65  # within a period either way, at which the peak of a modelled pulse is sought
_MIN_UNCERTAINTY_DEG = 10.0  # for the errors of the take-off angles, and of the receivers' gains
_MAX_UNCERTAINTY_DEG = 60.0  # with more, an event has no mechanism
_ASSUMED_SPECTRUM_ERROR = 0.55  # in the natural log of the moment: the rock, its Q, and the stress drop


class TensorFit(NamedTuple):
    """The posterior of a tensor's vector."""

    vector: np.ndarray  # (6,)
    variance: float  # summed over its components

    @property
    def norm(self) -> float:
        """The root of the expected square, which makes up for what the array cannot see."""
        return float(np.sqrt(self.vector @ self.vector + self.variance))


def fit_tensor(design: np.ndarray, samples: np.ndarray) -> TensorFit:
    """Least squares with a Gaussian prior, whose scale the data give (MacKay 1992).

    Args:
        design: the samples (traces, 6) that each component would give, in units of their errors.
        samples: as observed, in those units.
    """
    normal = design.T @ design
    projected = design.T @ samples
    prior_shape = np.eye(COMPONENTS) + (1 / _ISOTROPIC_PRIOR - 1) * np.outer(_ISOTROPIC, _ISOTROPIC)
    prior_variance = float(projected @ projected / np.square(normal).sum())
    for _ in range(_PRIOR_ROUNDS):
        covariance = np.linalg.inv(normal + prior_shape / prior_variance)
        vector = covariance @ projected
        prior_variance = float(vector @ prior_shape @ vector + np.trace(prior_shape @ covariance)) / COMPONENTS
    return TensorFit(vector, float(np.trace(covariance)))


def focal_mechanism(fit: TensorFit) -> FocalMechanism | None:
    """With the tensor scaled to a norm of one. None if it is not resolved."""
    length = float(np.linalg.norm(fit.vector))
    uncertainty_deg = float(np.hypot(np.degrees(np.arctan2(np.sqrt(fit.variance), length)), _MIN_UNCERTAINTY_DEG))
    if uncertainty_deg > _MAX_UNCERTAINTY_DEG:
        return None
    return mechanism_of_tensor(fit.vector / length / OFF_DIAGONAL, uncertainty_deg)


def measure_moment(
    source: Source, traces: MatchedTraces, geometry: StackGeometry
) -> tuple[FocalMechanism | None, Size | None]:
    """The mechanism; and the magnitude, unless most of the traces have no known response."""
    site = geometry.site
    is_used = source.trace_gain > 0
    per_plateau = moment_per_plateau(site, source.position_m, P) * RADIATION[P]
    plateau_m_s = source.rays.upward[0] / per_plateau[:, None]  # for each component, at a moment of 1 N m
    sensitivity = traces.amplitude_weight * median(traces.sensitivity[traces.sensitivity > 0])
    error = np.sqrt(source.residual_variance)
    fit = fit_tensor(plateau_m_s * (sensitivity * source.trace_gain / error)[:, None], source.at_arrival / error)
    mechanism = focal_mechanism(fit)
    if traces.filters.is_calibrated[traces.rows[is_used]].mean() < 1 / 2:
        return mechanism, None

    frequency_hz = traces.filters.frequency_hz
    gain = np.square(source.trace_gain) @ traces.filters.velocity_gain[traces.rows]
    pulse = traces.filters.pulse
    of_expected_pulse = gain @ np.abs(pulse)
    lags_s = np.linspace(-1, 1, _LAGS) * geometry.period / traces.grid_hz
    to_time = np.exp(2j * np.pi * np.outer(lags_s, frequency_hz))
    to_output = to_time * gain * pulse.conj() / np.abs(pulse)
    attenuation_s = median(path_t_star_s(site, source.position_m, source.rays.time_s[0], P))
    attenuated = 2j * np.pi * frequency_hz * causal_attenuation(frequency_hz, attenuation_s)
    p_speed_m_s = site.model.speed_m_s[P, site.model.layer_at(source.position_m[2])]

    scale = 1.0  # of the source's true moment over that of the expected pulse
    for _ in range(_CORNER_ROUNDS):
        mw = moment_magnitude(scale * fit.norm / np.sqrt(2))
        velocity = attenuated / np.square(1 + 1j * frequency_hz / brune_corner_hz(mw, p_speed_m_s, LOW_STRESS_DROP_PA))
        scale = float(of_expected_pulse / np.abs((to_output @ velocity).real).max())

    peak_per_plateau = 2 * frequency_hz[0] * np.abs((to_time @ velocity).real).max()  # the first is the step
    pgv_m_s = float(scale * np.abs(plateau_m_s @ fit.vector).max() * peak_per_plateau)
    sigma_mw = float(MW_PER_LN_MOMENT * np.hypot(np.sqrt(fit.variance) / fit.norm, _ASSUMED_SPECTRUM_ERROR))
    return mechanism, Size(mw, corner_hz=None, pgv_m_s=pgv_m_s, sigma_mw=sigma_mw)
