"""The precision to which fracbox publishes and stores what it has measured."""

import math
from dataclasses import replace
from typing import cast

from edge.catalogue.records import (
    Estimate,
    Event,
    FocalMechanism,
    Matrix,
    Origin,
    OriginQuality,
    Pick,
    Size,
    Tensor,
    Vector,
)

_LENGTH_DECIMALS = 2  # centimetres, for positions, their errors and their covariances
_TIME_DECIMALS = 6  # microseconds
_PROBABILITY_DECIMALS = 3
_SNR_DECIMALS = 1
_MAGNITUDE_DECIMALS = 2
_FREQUENCY_DECIMALS = 1
_ANGLE_DECIMALS = 1
_TENSOR_DIGITS = 5  # significant ones, of its largest component
_VELOCITY_DIGITS = 3  # significant ones, since ground velocities span many decades


def _number(value: float, decimals: int) -> float:
    """NaN if the value is not finite."""
    return round(float(value), decimals) if math.isfinite(value) else math.nan


def _optional(value: float | None, decimals: int) -> float | None:
    """None if the value is not finite."""
    if value is None or not math.isfinite(value):
        return None
    return round(float(value), decimals)


def rounded_velocity(velocity_m_s: float) -> float:
    """A peak ground velocity, as it is published."""
    return float(f"{velocity_m_s:.{_VELOCITY_DIGITS}g}")


def _position(position_m: Vector) -> Vector:
    return cast(Vector, tuple(_number(coordinate_m, _LENGTH_DECIMALS) for coordinate_m in position_m))


def _covariance(covariance_m2: Matrix) -> Matrix:
    """The diagonal is published as standard errors, so it is those that are rounded."""
    matrix = [[_number(value, _LENGTH_DECIMALS) for value in row] for row in covariance_m2]
    for axis, row in enumerate(covariance_m2):
        sigma_m = _number(row[axis] ** 0.5, _LENGTH_DECIMALS)
        matrix[axis][axis] = sigma_m * sigma_m
    return cast(Matrix, tuple(map(tuple, matrix)))


def _quality(quality: OriginQuality) -> OriginQuality:
    return replace(quality, rms_s=_optional(quality.rms_s, _TIME_DECIMALS))


def _origin(origin: Origin) -> Origin:
    return replace(
        origin,
        position_m=_position(origin.position_m),
        covariance_m2=_covariance(origin.covariance_m2) if origin.covariance_m2 else None,
        quality=_quality(origin.quality),
    )


def _pick(pick: Pick) -> Pick:
    return replace(
        pick,
        sigma_s=_optional(pick.sigma_s, _TIME_DECIMALS),
        probability=_optional(pick.probability, _PROBABILITY_DECIMALS),
        deviation=_optional(pick.deviation, _PROBABILITY_DECIMALS),
        snr_db=_optional(pick.snr_db, _SNR_DECIMALS),
        residual_s=_optional(pick.residual_s, _TIME_DECIMALS),
        polarity=None if pick.polarity is None else int(pick.polarity),
        second_sigma_s=_optional(pick.second_sigma_s, _TIME_DECIMALS),
        second_residual_s=_optional(pick.second_residual_s, _TIME_DECIMALS),
    )


def _size(size: Size) -> Size:
    return Size(
        mw=_number(size.mw, _MAGNITUDE_DECIMALS),
        corner_hz=_optional(size.corner_hz, _FREQUENCY_DECIMALS),
        pgv_m_s=rounded_velocity(size.pgv_m_s),
        sigma_mw=_optional(size.sigma_mw, _MAGNITUDE_DECIMALS),
        ml=_optional(size.ml, _MAGNITUDE_DECIMALS),
    )


def _estimate(estimate: Estimate) -> Estimate:
    confidence = _optional(estimate.confidence, _PROBABILITY_DECIMALS)
    return Estimate(estimate.locator, _position(estimate.position_m), confidence)


def _tensor(tensor: Tensor) -> Tensor:
    """Its scale is free, so the precision follows its largest component."""
    largest = max((abs(component) for component in tensor if math.isfinite(component)), default=0.0)
    decimals = _TENSOR_DIGITS - math.ceil(math.log10(largest or 1))
    return cast(Tensor, tuple(_number(component, decimals) for component in tensor))


def _mechanism(mechanism: FocalMechanism) -> FocalMechanism | None:
    """None unless its nodal plane is known."""
    angles_deg = mechanism.strike_deg, mechanism.dip_deg, mechanism.rake_deg
    if not all(map(math.isfinite, angles_deg)):
        return None
    strike_deg, dip_deg, rake_deg = (_number(angle_deg, _ANGLE_DECIMALS) for angle_deg in angles_deg)
    return FocalMechanism(
        strike_deg=strike_deg,
        dip_deg=dip_deg,
        rake_deg=rake_deg,
        moment_tensor=_tensor(mechanism.moment_tensor) if mechanism.moment_tensor else None,
        uncertainty_deg=_optional(mechanism.uncertainty_deg, _ANGLE_DECIMALS),
    )


def rounded(event: Event) -> Event:
    """The event as it is published. Its `quality` is stated, since the RMS is that of the unrounded residuals."""
    return replace(
        event,
        picks=tuple(map(_pick, event.picks)),
        position_m=_position(event.position_m) if event.position_m else None,
        covariance_m2=_covariance(event.covariance_m2) if event.covariance_m2 else None,
        size=_size(event.size) if event.size else None,
        estimates=tuple(map(_estimate, event.estimates)),
        confidence=_optional(event.confidence, _PROBABILITY_DECIMALS),
        quality=_quality(event.preferred_quality),
        other_origins=tuple(map(_origin, event.other_origins)),
        mechanism=_mechanism(event.mechanism) if event.mechanism else None,
    )
