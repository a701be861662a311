"""Tool azimuths from the P waves of shots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.shots.finding import PULSE, PULSE_LEAD, ShotRecord
from calibration.synthetics.rays import trace_rays
from edge.numerics import TINY
from edge.site.settings import Sensor
from edge.site.site import Site
from edge.site.velocity import P

_TRIALS_DEG = np.arange(0, 360, 0.25)
_FLOOR_RAD = 0.03  # what coupling adds to the error of one polarization
_SPECTRUM = 128  # samples that a pulse is padded to
_FIRST_CYCLE = 1.1  # periods after the pick
_LARGE_SWING = 0.5  # of the largest
_NOISE_TO_ANGLE = 1.5  # an error in radians, over the ratio of the noise to the pulse
_OUTWARD_VOTE = 0.02  # of each receiver, beside the up to 1 that its vertical has
_STEEPEST = 1.001  # keeps a vertical ray's variance finite
_OUTLIER_SIGMAS = 2  # beyond so many, a shot counts less and less (Cauchy's loss)
_WORST_ERROR_DEG = 15  # of an azimuth that counts as known
_LEAST = 1e-9


@dataclass(frozen=True)
class Orientation:
    """Arrays of shape (receivers,); NaN where a tool could not be oriented."""

    azimuth_deg: np.ndarray
    scatter_deg: np.ndarray  # of the single shots about it


def _period(pulses: np.ndarray) -> float:
    """The dominant one of all receivers, in samples."""
    scaled = pulses / (np.abs(pulses).max(axis=(1, 2), keepdims=True) + TINY)
    power = np.square(np.abs(np.fft.rfft(scaled, _SPECTRUM))).sum(axis=(0, 1))
    return _SPECTRUM / np.average(np.arange(len(power)), weights=power**2 + TINY)


def first_motion(shot: ShotRecord) -> tuple[np.ndarray, np.ndarray]:
    """The first cycle's signed motion (receivers, 3) in the tools' axes, and its error across itself in radians."""
    ends = PULSE_LEAD + _FIRST_CYCLE * _period(shot.pulses) + 1
    first_cycle = shot.pulses * np.clip(ends - np.arange(PULSE), 0, 1)
    axis = np.linalg.svd(first_cycle, full_matrices=False)[0][..., 0]
    velocity = np.einsum("rc,rcn->rn", axis, first_cycle)

    # Displacement is a one-sided pulse, so its first large swing has a sign that a late pick cannot turn.
    displacement = np.cumsum(velocity, axis=1)
    size = np.abs(displacement)
    first_large = np.argmax(size >= _LARGE_SWING * size.max(axis=1, keepdims=True), axis=1)
    sign = np.sign(displacement[np.arange(len(axis)), first_large])

    horizontal_noise = shot.noise[:, :2].max(axis=1)
    error = _NOISE_TO_ANGLE * horizontal_noise / (np.linalg.norm(velocity, axis=1) + TINY)
    return axis * sign[:, None], np.where(shot.snr > 0, error, np.inf)


def rays_to_receivers(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """The direction (shots, receivers, 3) in which each P wave arrives."""
    return np.array([trace_rays(site.model, place, site.receivers.position_m).arriving[P] for place in positions_m])


def _single_azimuths(
    site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], sensor: Sensor
) -> tuple[np.ndarray, np.ndarray]:
    """Each tool's azimuth in radians by each shot alone, and its variance: both (shots, receivers)."""
    count = len(site.receivers.names)
    rays = rays_to_receivers(site, positions_m)
    motion, error = map(np.array, zip(*map(first_motion, shots), strict=True))
    usable = np.array([(shot.noise > 0).all(axis=1) for shot in shots]) & np.isfinite(error)
    facing_north, facing_east = (site.receivers.axes(np.full(count, azimuth), sensor) for azimuth in (0, 90))

    # Whether each shot pushes or pulls. Where the rays are level, Z says little, and it is taken to push outward.
    along_tool = (rays * facing_north[:, :, 2]).sum(axis=-1)
    votes = (motion[..., 2] * along_tool + _OUTWARD_VOTE) * usable
    polarity = np.sign(votes.sum(axis=1) + _LEAST)[:, None]

    def along_ray(axes: np.ndarray) -> np.ndarray:
        sideways = np.einsum("rij,srj->sri", axes[..., :2], motion[..., :2])
        return (sideways * rays).sum(axis=-1) * polarity

    azimuth = np.arctan2(along_ray(facing_east), along_ray(facing_north))
    # The less of the motion or of the ray lies across the tool, the less it says.
    seen_across = np.linalg.norm(motion[..., :2], axis=-1) + _LEAST
    lever_squared = np.minimum(seen_across**2, _STEEPEST - along_tool**2)
    variance = (error**2 + _FLOOR_RAD**2) / lever_squared
    return azimuth, np.where(usable, variance, np.inf)


def orient(site: Site, positions_m: np.ndarray, shots: Sequence[ShotRecord], sensor: Sensor) -> Orientation:
    """The azimuths that point each tool's P motion along the rays from `positions_m` (shots, 3).

    The half turn is settled by Z: motion that is upward along a rising ray is also outward.
    """
    single, variance = _single_azimuths(site, positions_m, shots, sensor)
    turn = np.radians(_TRIALS_DEG)[:, None, None] - single
    misfit = np.log1p(np.sin(turn) ** 2 / (_OUTLIER_SIGMAS**2 * variance)).sum(axis=1)
    axis_deg = _TRIALS_DEG[misfit.argmin(axis=0)]

    miss = np.radians(axis_deg) - single
    weight = 1 / variance + TINY
    reversed_ = (np.cos(miss) * weight).sum(axis=0) < 0
    azimuth_deg = (axis_deg + 180 * reversed_) % 360
    mean_square = np.average(np.sin(miss) ** 2, axis=0, weights=weight)
    scatter_deg = np.degrees(np.arcsin(np.sqrt(mean_square)))
    known = weight.sum(axis=0) > np.radians(_WORST_ERROR_DEG) ** -2
    return Orientation(np.where(known, azimuth_deg, np.nan), np.where(known, scatter_deg, np.nan))
