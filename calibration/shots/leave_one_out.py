"""The test of a calibration: each shot is located with the model that the other shots give."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.shots.arrivals import ShotArrivals
from calibration.shots.finding import ShotRecord, tool_axes
from calibration.shots.fitting import oriented
from calibration.shots.inversion import invert
from calibration.traveltimes.cache import site_tables
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations
from edge.site.settings import Volume
from edge.site.site import Site

_MAX_LEFT_OUT = 12  # shots, since each costs an inversion and new tables
_SEARCH_HALF_WIDTH = 0.3  # of a shot's distance from the receivers: the box in which it is located when left out
_POLARIZATION_SAMPLES = 14  # network samples of a P pulse that give its direction
_ERROR_AT_UNIT_SNR_RAD = 0.3  # of that direction
_MIN_SNR = 1e-6  # avoids a division by zero where P has no pick


def _observations(site: Site, record: ShotRecord) -> Observations:
    """A shot's arrival times and polarizations."""
    principal_axes, _, _ = np.linalg.svd(record.pulses[..., :_POLARIZATION_SAMPLES], full_matrices=False)
    p_axis = np.einsum("rij,rj->ri", tool_axes(site), principal_axes[..., 0])
    p_spread = np.where(record.is_oriented(site), _ERROR_AT_UNIT_SNR_RAD / (record.snr + _MIN_SNR), np.inf)
    s_axis, s_spread = record.s_polarization(site)
    return Observations(
        is_picked=np.isfinite(record.time_s),
        time_s=record.time_s,
        sigma_s=record.sigma_s,
        offset_s=float(np.median(record.sigma_s)),
        axis=np.stack([p_axis, s_axis]),
        spread=np.stack([p_spread, s_spread]),
    )


def location_error_m(site: Site, position_m: np.ndarray, record: ShotRecord) -> np.ndarray:
    """Where a shot's picks put it (3,), less its listed position. It is searched for in a wide box around that."""
    if not site.settings.model.grids:
        half_m = _SEARCH_HALF_WIDTH * site.receivers.mean_distance_m(position_m)
        east_m, north_m, depth_m = ((centre_m - half_m, centre_m + half_m) for centre_m in position_m)
        volume = Volume(east_m=east_m, north_m=north_m, depth_m=depth_m)
        site = replace(site, settings=site.settings.model_copy(update={"volume": volume}))
    with tempfile.TemporaryDirectory() as cache:
        locator = Locator(site, site_tables(site, Path(cache)))
    observations = _observations(site, record)
    return locator.locate(observations, locator.quick_fit(observations)).position_m - position_m


def leave_one_out(
    site: Site,
    arrivals: ShotArrivals,
    records: Sequence[ShotRecord],
    fits_anisotropy: bool,
    report: Callable[[float], None],
) -> np.ndarray:
    """Each shot's location error (shots, 3) under a calibration from the others; NaN if it was not tried.

    Args:
        site: the starting model.
        arrivals: of all shots.
        records: their picks and waveforms.
        fits_anisotropy: whether Thomsen's parameters may change.
        report: is called with the fraction of the shots that is done.
    """
    shots = len(records)
    errors_m = np.full((shots, 3), np.nan)
    if shots == 1:
        return errors_m
    evenly_spaced = np.linspace(0, shots - 1, min(shots, _MAX_LEFT_OUT))
    for shot in evenly_spaced.round().astype(int):
        report(shot / shots)
        others = arrivals.of_shots(np.arange(shots) != shot)
        model = invert(site, others, fits_anisotropy).site
        calibrated, _ = oriented(model, others.positions_m, [*records[:shot], *records[shot + 1 :]])
        errors_m[shot] = location_error_m(calibrated, arrivals.positions_m[shot], records[shot])
    return errors_m


def relative_errors(site: Site, positions_m: np.ndarray, errors_m: np.ndarray) -> np.ndarray:
    """The lengths of the shots' location errors (shots, 3), over their distances from the receivers."""
    distances_m = [site.receivers.mean_distance_m(position_m) for position_m in positions_m]
    return np.linalg.norm(errors_m, axis=1) / distances_m
