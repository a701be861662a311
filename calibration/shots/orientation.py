"""The azimuths of borehole tools, from the P polarization of shots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.shots.finding import PULSE, PULSE_LEAD, ShotRecord
from calibration.synthetics.rays import trace_rays
from edge.numerics import TINY
from edge.site.settings import Sensor
from edge.site.site import Site
from edge.site.velocity import P

_TRIAL_AZIMUTHS_DEG = np.arange(0, 360, 0.25)
_COUPLING_ERROR_RAD = 0.03  # what a tool's coupling adds to the error of one polarization
_FFT_LENGTH = 128  # samples that a pulse is padded to
_FIRST_CYCLE = 1.1  # periods after the pick, in which the polarization is measured
_LARGE_SWING = 0.5  # of the peak displacement: the first swing that reaches it gives the polarity
_NOISE_TO_ANGLE = 1.5  # an error in radians, over the ratio of the noise to the pulse
_COMPRESSION_PRIOR = 0.02  # each receiver's vote for a compressive shot, beside the up to 1 that its vertical has
_UNIT_WITH_MARGIN = 1.001  # keeps a vertical ray's variance finite
_OUTLIER_SIGMAS = 2  # beyond so many, a shot counts less and less (Cauchy's loss)
_MAX_ERROR_DEG = 15  # of an azimuth that counts as known
_MIN_TOOLS = 3  # that give the direction of a shot
_EPSILON = 1e-9


@dataclass(frozen=True)
class Orientation:
    """Arrays of shape (receivers,); NaN where a tool could not be oriented."""

    azimuth_deg: np.ndarray
    scatter_deg: np.ndarray  # of the single shots' estimates about it


def _dominant_period(pulses: np.ndarray) -> float:
    """The dominant period of all receivers' pulses (receivers, 3, samples), in samples."""
    peaks = np.abs(pulses).max(axis=(1, 2), keepdims=True)
    spectra = np.fft.rfft(pulses / (peaks + TINY), _FFT_LENGTH)
    power = np.square(np.abs(spectra)).sum(axis=(0, 1))
    dominant_bin = np.average(np.arange(len(power)), weights=power**2 + TINY)
    return _FFT_LENGTH / dominant_bin


def _first_motion(shot: ShotRecord) -> tuple[np.ndarray, np.ndarray]:
    """The signed direction (receivers, 3) of P's first cycle in the tools' axes, and its error in radians."""
    end = PULSE_LEAD + _FIRST_CYCLE * _dominant_period(shot.pulses) + 1
    window = np.clip(end - np.arange(PULSE), 0, 1)
    first_cycle = shot.pulses * window
    axes, _, _ = np.linalg.svd(first_cycle, full_matrices=False)
    axis = axes[..., 0]
    velocity = np.einsum("rc,rcn->rn", axis, first_cycle)

    # Displacement is a one-sided pulse, so its first large swing has a sign that a late pick cannot reverse.
    displacement = np.cumsum(velocity, axis=1)
    amplitude = np.abs(displacement)
    is_large = amplitude >= _LARGE_SWING * amplitude.max(axis=1, keepdims=True)
    first_swing = displacement[np.arange(len(axis)), is_large.argmax(axis=1)]
    direction = axis * np.sign(first_swing)[:, None]

    horizontal_noise = shot.noise[:, :2].max(axis=1)
    signal = np.linalg.norm(velocity, axis=1) + TINY
    error_rad = _NOISE_TO_ANGLE * horizontal_noise / signal
    return direction, np.where(shot.snr > 0, error_rad, np.inf)


def first_motions(shots: Sequence[ShotRecord]) -> tuple[np.ndarray, np.ndarray]:
    """The signed directions (shots, receivers, 3) of P in the tools' axes, and their errors in radians.

    The error is infinite where P was not picked, or a component is dead.
    """
    measured = [_first_motion(shot) for shot in shots]
    directions = np.array([direction for direction, _ in measured])
    errors_rad = np.array([error_rad for _, error_rad in measured])
    is_complete = np.array([shot.has_three_components for shot in shots])
    return directions, np.where(is_complete, errors_rad, np.inf)


def rays_to_receivers(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """The direction (shots, receivers, 3) in which P arrives from each of the positions (shots, 3)."""
    rays = [trace_rays(site.model, source_m, site.receivers.position_m) for source_m in positions_m]
    return np.array([of_shot.arriving[P] for of_shot in rays])


def _single_shot_azimuths(
    site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], sensor: Sensor
) -> tuple[np.ndarray, np.ndarray]:
    """Each tool's azimuth in radians by each shot alone, and its variance: both (shots, receivers)."""
    receivers = len(site.receivers.names)
    rays = rays_to_receivers(site, positions_m)
    motion, error_rad = first_motions(shots)
    is_usable = np.isfinite(error_rad)
    facing_north = site.receivers.axes(np.full(receivers, 0), sensor)
    facing_east = site.receivers.axes(np.full(receivers, 90), sensor)

    # Whether each shot is compressive. Where the rays are horizontal Z says little, and it is taken to be so.
    along_tool = (rays * facing_north[:, :, 2]).sum(axis=-1)
    votes = (motion[..., 2] * along_tool + _COMPRESSION_PRIOR) * is_usable
    polarity = np.sign(votes.sum(axis=1) + _EPSILON)[:, None]

    def along_ray(axes: np.ndarray) -> np.ndarray:
        transverse = np.einsum("rij,srj->sri", axes[..., :2], motion[..., :2])
        return (transverse * rays).sum(axis=-1) * polarity

    azimuth_rad = np.arctan2(along_ray(facing_east), along_ray(facing_north))

    # The less of the motion or of the ray lies across the tool, the less it says of the azimuth.
    motion_across = np.linalg.norm(motion[..., :2], axis=-1) + _EPSILON
    ray_across_squared = _UNIT_WITH_MARGIN - along_tool**2
    across_squared = np.minimum(motion_across**2, ray_across_squared)
    variance = (error_rad**2 + _COUPLING_ERROR_RAD**2) / across_squared
    return azimuth_rad, np.where(is_usable, variance, np.inf)


def orient(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], sensor: Sensor) -> Orientation:
    """The azimuths that point each tool's P motion along the rays from the shots.

    Z resolves the 180 degree ambiguity: motion that is upward along a rising ray is also away from the source.

    Args:
        site: gives the rays.
        positions_m: the shots' (shots, 3).
        shots: their P waves.
        sensor: says how a tool's three components are arranged.
    """
    single_rad, variance = _single_shot_azimuths(site, positions_m, shots, sensor)
    trial_residuals_rad = np.radians(_TRIAL_AZIMUTHS_DEG)[:, None, None] - single_rad
    normalised = np.sin(trial_residuals_rad) ** 2 / (_OUTLIER_SIGMAS**2 * variance)
    misfit = np.log1p(normalised).sum(axis=1)
    axis_deg = _TRIAL_AZIMUTHS_DEG[misfit.argmin(axis=0)]

    residual_rad = np.radians(axis_deg) - single_rad
    weight = 1 / variance + TINY
    is_reversed = (np.cos(residual_rad) * weight).sum(axis=0) < 0
    azimuth_deg = (axis_deg + 180 * is_reversed) % 360

    mean_square = np.average(np.sin(residual_rad) ** 2, axis=0, weights=weight)
    scatter_deg = np.degrees(np.arcsin(np.sqrt(mean_square)))
    is_known = weight.sum(axis=0) > np.radians(_MAX_ERROR_DEG) ** -2
    return Orientation(
        azimuth_deg=np.where(is_known, azimuth_deg, np.nan),
        scatter_deg=np.where(is_known, scatter_deg, np.nan),
    )


def azimuth_misfits_deg(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord]) -> np.ndarray:
    """The median angle (shots,) by which each shot would turn the tools; NaN if it shows on too few.

    Args:
        site: gives the rays, and the azimuths that all shots together give the tools.
        positions_m: the shots' (shots, 3).
        shots: their P waves.
    """
    single_rad, variance = _single_shot_azimuths(site, positions_m, shots, site.settings.sensor)
    turn_deg = (np.degrees(single_rad) - site.receivers.azimuth_deg + 90) % 180 - 90  # the polarity does not count
    is_usable = np.isfinite(turn_deg) & (variance < np.radians(_MAX_ERROR_DEG) ** 2)
    misfit_deg = np.ma.median(np.ma.masked_array(turn_deg, ~is_usable), axis=1).filled(np.nan)
    return np.where(is_usable.sum(axis=1) >= _MIN_TOOLS, misfit_deg, np.nan)
