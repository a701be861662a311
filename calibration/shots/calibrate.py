"""Calibration from shots: tool azimuths, then velocities and statics, then a leave-one-out test of the result."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.shots.finding import ShotRecord, find_shots
from calibration.shots.inversion import invert, residuals
from calibration.shots.orientation import Orientation, orient
from calibration.shots.table import Shot
from calibration.shots.wiring import wiring_warnings
from calibration.traveltimes.cache import site_tables
from edge.inference.pickers import Pickers
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations
from edge.site.array import Array
from edge.site.channel_table import COMPONENTS
from edge.site.settings import Volume
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording

_MAX_LEFT_OUT = 12  # shots, since each costs an inversion and new tables
_MEDIAN_LENGTH = 1.54  # of a vector with three Gaussian components of unit variance
_MAX_ERROR_PERCENT = 20  # of the velocities, that is written to the site file
_SEARCH_HALF_WIDTH = 0.3  # of a shot's distance from the receivers: the box in which it is located when left out
_POLARIZATION_SAMPLES = 14  # network samples of a P pulse that give its direction
_ERROR_AT_UNIT_SNR_RAD = 0.3  # of that direction
_MIN_SNR = 1e-6  # avoids a division by zero where P has no pick
_MAX_SCATTER_DEG = 10  # of the shots' azimuths for one tool, above which there is a warning
_SCATTER_MARGIN_DEG = 2  # a difference in scatter that is too small to blame on the wiring
_FINDING_PROGRESS = 0.4  # the fraction of the work that is done when the shots have been found
_FITTING_PROGRESS = 0.5  # and when they have been fitted


@dataclass(frozen=True)
class Calibration:
    """The calibrated site, and all that the report shows."""

    before: Site
    after: Site
    shots: list[Shot]  # those that were found
    recorded: list[ShotRecord]
    orientation: Orientation
    residuals_s: np.ndarray  # (2, shots, 2, receivers): before and after
    left_out_m: np.ndarray  # (shots, 3): the location error of each shot when it is left out; NaN if not tried
    warnings: list[str]


def _fit(site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord]) -> tuple[Site, Orientation]:
    """The site with the azimuths, velocities and statics that the shots give."""
    orientation = orient(site, positions_m, records, site.settings.sensor)
    is_unknown = np.isnan(orientation.azimuth_deg)
    azimuth_deg = np.where(is_unknown, site.receivers.azimuth_deg, orientation.azimuth_deg)
    oriented = replace(site, receivers=replace(site.receivers, azimuth_deg=azimuth_deg))
    return invert(oriented, positions_m, records), orientation


def _observations(site: Site, record: ShotRecord) -> Observations:
    """A shot's arrival times and P polarizations."""
    azimuth_deg = site.receivers.azimuth_deg
    tool_axes = site.receivers.axes(np.nan_to_num(azimuth_deg), site.settings.sensor)
    principal_axes, _, _ = np.linalg.svd(record.pulses[..., :_POLARIZATION_SAMPLES], full_matrices=False)
    axis = np.einsum("rij,rj->ri", tool_axes, principal_axes[..., 0])

    is_oriented = np.isfinite(azimuth_deg) & record.has_three_components
    p_spread = np.where(is_oriented, _ERROR_AT_UNIT_SNR_RAD / (record.snr + _MIN_SNR), np.inf)
    s_spread = np.full(len(axis), np.inf)
    return Observations(
        is_picked=np.isfinite(record.time_s),
        time_s=record.time_s,
        sigma_s=record.sigma_s,
        offset_s=float(np.median(record.sigma_s)),
        axis=np.stack([axis, axis]),
        spread=np.stack([p_spread, s_spread]),
    )


def _locate_shot(site: Site, position_m: np.ndarray, record: ShotRecord) -> np.ndarray:
    """A shot's location from its picks, searched for in a wide box around its true position."""
    if not site.settings.model.grids:
        distance_m = np.linalg.norm(site.receivers.position_m - position_m, axis=1).mean()
        half_m = _SEARCH_HALF_WIDTH * distance_m
        east_m, north_m, depth_m = ((centre_m - half_m, centre_m + half_m) for centre_m in position_m)
        volume = Volume(east_m=east_m, north_m=north_m, depth_m=depth_m)
        site = replace(site, settings=site.settings.model_copy(update={"volume": volume}))
    with tempfile.TemporaryDirectory() as cache:
        locator = Locator(site, site_tables(site, Path(cache)))
    observations = _observations(site, record)
    return locator.locate(observations, locator.quick_fit(observations)).position_m


def _leave_one_out(
    site: Site, positions_m: np.ndarray, records: list[ShotRecord], report: Callable[[float, str], None]
) -> np.ndarray:
    """Each shot's location error (shots, 3) under a calibration from the others; NaN if it was not tried."""
    shots = len(records)
    errors_m = np.full(positions_m.shape, np.nan)
    if shots == 1:
        return errors_m
    evenly_spaced = np.linspace(0, shots - 1, min(shots, _MAX_LEFT_OUT))
    for shot in evenly_spaced.round().astype(int):
        report(_FITTING_PROGRESS + (1 - _FITTING_PROGRESS) * shot / shots, "leaving each shot out")
        other_positions_m = np.delete(positions_m, shot, axis=0)
        other_records = records[:shot] + records[shot + 1 :]
        calibrated, _ = _fit(site, other_positions_m, other_records)
        errors_m[shot] = _locate_shot(calibrated, positions_m[shot], records[shot]) - positions_m[shot]
    return errors_m


def _with_model_error(site: Site, positions_m: np.ndarray, errors_m: np.ndarray) -> Site:
    """The site with the velocities' error that the location errors (shots, 3) of the left-out shots imply."""
    offsets_m = positions_m[:, None] - site.receivers.position_m
    distance_m = np.linalg.norm(offsets_m, axis=-1).mean(axis=1)
    relative_errors = np.linalg.norm(errors_m, axis=1) / distance_m
    fraction = float(np.nanmedian(relative_errors) / _MEDIAN_LENGTH)
    percent = min(round(100 * fraction, 2), _MAX_ERROR_PERCENT)
    model = site.settings.model.model_copy(update={"error_percent": percent})
    return replace(site, settings=site.settings.model_copy(update={"model": model}))


def _fit_warnings(
    site: Site, positions_m: np.ndarray, records: Sequence[ShotRecord], orientation: Orientation
) -> list[str]:
    """What the shots could not determine, or disagree on."""
    names = np.array(site.receivers.names)
    is_known = np.isfinite(orientation.azimuth_deg)
    warnings = []
    if is_known.any():
        sensor = site.settings.sensor
        other = "anticlockwise" if sensor.second == "clockwise" else "clockwise"
        mirrored = orient(site, positions_m, records, sensor.model_copy(update={"second": other}))
        scatter_deg = np.median(orientation.scatter_deg[is_known])
        mirrored_scatter_deg = np.median(mirrored.scatter_deg[is_known])
        if mirrored_scatter_deg + _SCATTER_MARGIN_DEG < scatter_deg / 2:
            warnings.append(
                f'the shots agree far better if component 2 is {other} from 1: set second = "{other}" under [sensor],'
                " and calibrate again"
            )
    if not is_known.all():
        unknown = ", ".join(names[~is_known])
        warnings.append(f"no azimuth from the shots for {unknown}: a component is dead, or P is too weak or too steep")

    is_scattered = orientation.scatter_deg > _MAX_SCATTER_DEG
    if is_scattered.any():
        warnings.append(f"the shots disagree by over {_MAX_SCATTER_DEG} degrees on {', '.join(names[is_scattered])}")
    has_s = any(np.isfinite(record.time_s[S]).any() for record in records)
    if not has_s:
        warnings.append("no shot shows S, so the S velocities only follow the P velocities")
    if len(records) == 1:
        warnings.append("with one shot, none can be left out to test the result")
    return warnings


def _code_endings(site: Site, recording: Recording) -> list[str]:
    """The endings that tell apart the codes of the channels that are taken for components 1, 2 and Z."""
    rows = Array.of_site(site).channel_map()
    rows.check(recording.rates_hz)
    code_of = {rows.table.component[row]: channel.code for row, channel in rows.owners.items()}
    codes = [code_of.get(component, name) for component, name in enumerate(COMPONENTS)]
    last_letters = [code[-1:] for code in codes]
    are_distinct = len(set(last_letters)) == len(last_letters)
    return last_letters if are_distinct else codes


def calibrate(
    site: Site,
    shots: Sequence[Shot],
    recording: Recording,
    pickers: Pickers,
    within_s: float,
    report: Callable[[float, str], None],
) -> Calibration:
    """Calibrate a site from shots at known positions.

    Args:
        site: the starting model.
        shots: in the order of firing, if they have no times.
        recording: holds the shots.
        pickers: the networks.
        within_s: how far a shot may lie from its listed time.
        report: is called with the fraction of the work that is done, and the name of the step.

    Raises:
        RecordError: no shot was found, or the channels do not fit the site.
    """

    def report_finding(fraction: float) -> None:
        report(_FINDING_PROGRESS * fraction, "finding the shots")

    found = find_shots(site, shots, recording, pickers, within_s, report_finding)
    if not found:
        where = "in the order listed" if shots[0].time_ns is None else f"within {within_s:g} s of its time"
        raise RecordError(
            f"the shots were not found in the recording {where}; check their times (UTC) and positions,"
            " or widen --within"
        )
    found_shots = [shots[index] for index in found]
    records = list(found.values())
    positions_m = np.array([shot.position_m for shot in found_shots])

    calibrated, orientation = _fit(site, positions_m, records)
    left_out_m = _leave_one_out(site, positions_m, records, report)
    if len(records) > 1:
        calibrated = _with_model_error(calibrated, positions_m, left_out_m)

    warnings = wiring_warnings(site, positions_m, records, _code_endings(site, recording))
    warnings += [f"shot {shot.name} was not found" for index, shot in enumerate(shots) if index not in found]
    warnings += _fit_warnings(site, positions_m, records, orientation)
    return Calibration(
        before=site,
        after=calibrated,
        shots=found_shots,
        recorded=records,
        orientation=orientation,
        residuals_s=np.array([residuals(model, positions_m, records) for model in (site, calibrated)]),
        left_out_m=left_out_m,
        warnings=warnings,
    )
