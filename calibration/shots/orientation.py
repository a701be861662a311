"""Tool azimuths from the P waves of shots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.shots.finding import PULSE, PULSE_LEAD, Recorded
from calibration.synthetics.rays import trace_rays
from edge.site.settings import Sensor
from edge.site.site import Site
from edge.site.velocity import P

_TRIALS_DEG = np.arange(0, 360, 0.25)
_FLOOR_RAD = 0.03  # what coupling adds to the error of one polarization


@dataclass(frozen=True)
class Orientation:
    """Arrays of shape (receivers,); NaN where a tool could not be oriented."""

    azimuth_deg: np.ndarray
    scatter_deg: np.ndarray  # of the single shots about it


def first_motion(shot: Recorded) -> tuple[np.ndarray, np.ndarray]:
    """The first cycle's signed motion (receivers, 3) in the tools' axes, and its error across itself in radians."""
    scaled = shot.pulses / (np.abs(shot.pulses).max(axis=(1, 2), keepdims=True) + 1e-30)
    spectrum = np.square(np.abs(np.fft.rfft(scaled, 128))).sum(axis=(0, 1))
    period = 128 / np.average(np.arange(len(spectrum)), weights=spectrum**2 + 1e-30)
    early = shot.pulses * np.clip(PULSE_LEAD + 1.1 * period + 1 - np.arange(PULSE), 0, 1)
    axis = np.linalg.svd(early, full_matrices=False)[0][..., 0]
    velocity = np.einsum("rc,rcn->rn", axis, early)
    # Displacement is a one-sided pulse, so its first large swing has a sign that a late pick cannot turn.
    swing = np.cumsum(velocity, axis=1)
    first = np.argmax(np.abs(swing) >= 0.5 * np.abs(swing).max(axis=1, keepdims=True), axis=1)
    error = 1.5 * shot.noise[:, :2].max(axis=1) / (np.linalg.norm(velocity, axis=1) + 1e-30)
    return axis * np.sign(swing[np.arange(len(swing)), first])[:, None], np.where(shot.snr > 0, error, np.inf)


def rays_to_receivers(site: Site, positions_m: np.ndarray) -> np.ndarray:
    """The direction (shots, receivers, 3) in which each P wave arrives."""
    return np.array([trace_rays(site.model, place, site.receivers.position_m).arriving[P] for place in positions_m])


def orient(site: Site, positions_m: np.ndarray, shots: Sequence[Recorded], sensor: Sensor) -> Orientation:
    """The azimuths that point each tool's P motion along the rays.

    The half turn is settled by Z: motion that is upward along a rising ray is also outward.
    """
    count = len(site.receivers.names)
    rays = rays_to_receivers(site, positions_m)
    motion, error = map(np.array, zip(*map(first_motion, shots), strict=True))
    axes = np.array([site.receivers.axes(np.full(count, azimuth), sensor) for azimuth in (0.0, 90.0)])
    along_tool = axes[0, :, :, 2]
    rise = (rays * along_tool).sum(axis=-1)
    usable = np.array([(shot.noise > 0).all(axis=1) for shot in shots]) & np.isfinite(error)
    # Where the rays are level, Z says little, and a shot is taken to push outward.
    polarity = np.sign((motion[..., 2] * rise * usable).sum(axis=1) + 0.02 * usable.sum(axis=1) + 1e-9)
    at_0, at_90 = (
        (np.einsum("rij,srj->sri", a[..., :2], motion[..., :2]) * rays).sum(axis=-1) * polarity[:, None] for a in axes
    )
    single, across = np.arctan2(at_90, at_0), np.linalg.norm(motion[..., :2], axis=-1) + 1e-9
    variance = np.where(usable, (error**2 + _FLOOR_RAD**2) / np.minimum(across**2, 1.001 - rise**2), np.inf)
    turn = np.radians(_TRIALS_DEG)[:, None, None] - single
    best = np.log1p(np.sin(turn) ** 2 / (4 * variance)).sum(axis=1).argmin(axis=0)
    miss = np.radians(_TRIALS_DEG[best]) - single
    weight = 1 / variance + 1e-30
    azimuth = (_TRIALS_DEG[best] + 180 * ((np.cos(miss) * weight).sum(axis=0) < 0)) % 360
    scatter = np.degrees(np.arcsin(np.sqrt((np.sin(miss) ** 2 * weight).sum(axis=0) / weight.sum(axis=0))))
    known = weight.sum(axis=0) > np.radians(15) ** -2
    return Orientation(np.where(known, azimuth, np.nan), np.where(known, scatter, np.nan))
