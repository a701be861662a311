"""Calibration from shots: find them, reject those that do not fit, fit the others, and test the result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.shots.anisotropy import Anisotropy, anisotropy_of
from calibration.shots.finding import ShotRecord, find_shots
from calibration.shots.fitting import fit_model, oriented
from calibration.shots.inversion import Inversion, pick_residuals
from calibration.shots.leave_one_out import leave_one_out, location_error_m, relative_errors
from calibration.shots.orientation import Orientation
from calibration.shots.screening import rejected_shots
from calibration.shots.table import Shot
from calibration.shots.verdict import MISWIRED, fit_problems, table_problems
from calibration.shots.wiring import handedness_warnings, polarity_warnings, vertical_warnings
from edge.inference.pickers import Pickers
from edge.site.array import Array
from edge.site.channel_table import COMPONENTS, VERTICAL
from edge.site.site import Site
from edge.site.velocity import S
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording

_MEDIAN_LENGTH = 1.54  # of a vector with three Gaussian components of unit variance
_MAX_ERROR_PERCENT = 20  # of the velocities, that is written to the site file
_MAX_SCATTER_DEG = 10  # of the shots' azimuths for one tool, above which there is a warning
FINDING_PROGRESS = 0.4  # the fraction of the work that is done when the shots have been found
_FITTING_PROGRESS = 0.5  # and when they have been fitted


@dataclass(frozen=True)
class RejectedShot:
    """A shot that was found, but is not used."""

    shot: Shot
    record: ShotRecord
    fault: str
    error_m: np.ndarray  # (3,): where its picks put it, less its listed position


@dataclass(frozen=True)
class WholeArray:
    """A stacked site with the statics that correlation gives."""

    site: Site
    static_change_s: np.ndarray  # (2, receivers); NaN where no wave showed


@dataclass(frozen=True)
class Calibration:
    """The calibrated site, and all that the report shows."""

    before: Site
    after: Site
    shots: list[Shot]  # those that were used
    recorded: list[ShotRecord]
    rejected: list[RejectedShot]
    orientation: Orientation
    inversion: Inversion
    anisotropy: Anisotropy | None  # None where grids give the traveltimes
    residuals_s: np.ndarray  # (2, shots, 2, receivers): before and after
    left_out_m: np.ndarray  # (shots, 3): the location error of each shot when it is left out; NaN if not tried
    problems: list[str]  # why it is not good enough to use; none if it is
    warnings: list[str]
    whole_array: WholeArray | None = None  # of a stacked site, for which all above is of a spread of the receivers

    @property
    def site(self) -> Site:
        """The calibrated site, with all its receivers."""
        return self.whole_array.site if self.whole_array else self.after


def _positions_m(shots: Sequence[Shot]) -> np.ndarray:
    return np.array([shot.position_m for shot in shots])


def _with_model_error(site: Site, positions_m: np.ndarray, errors_m: np.ndarray) -> Site:
    """The site with the velocities' error that the location errors (shots, 3) of the left-out shots imply."""
    fraction = float(np.nanmedian(relative_errors(site, positions_m, errors_m)) / _MEDIAN_LENGTH)
    percent = min(round(100 * fraction, 2), _MAX_ERROR_PERCENT)
    model = site.settings.model.model_copy(update={"error_percent": percent})
    return replace(site, settings=site.settings.model_copy(update={"model": model}))


def _shot_warnings(missing: Sequence[Shot], rejected: Sequence[RejectedShot]) -> list[str]:
    """Name each shot that is not used."""
    warnings = [f"shot {shot.name} was not found" for shot in missing]
    warnings += [
        f"shot {one.shot.name} is rejected: {one.fault}, and it is located {np.linalg.norm(one.error_m):.0f} m from its"
        " listed position. Check its position and time, and whether it fired"
        for one in rejected
    ]
    return warnings


def _fit_warnings(site: Site, records: Sequence[ShotRecord], orientation: Orientation) -> list[str]:
    """What the shots could not determine, or disagree on."""
    names = np.array(site.receivers.names)
    is_known = np.isfinite(orientation.azimuth_deg)
    warnings = []
    has_horizontals = np.any([record.noise[:, :VERTICAL] > 0 for record in records], axis=(0, 2))
    lacks_azimuth = ~is_known & (has_horizontals | ~site.on_surface)
    if lacks_azimuth.any():
        unknown = ", ".join(names[lacks_azimuth])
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
        report(FINDING_PROGRESS * fraction, "finding the shots")

    found = find_shots(site, shots, recording, pickers, within_s, report_finding)
    return calibrate_found(site, shots, found, recording, within_s, report)


def calibrate_found(
    site: Site,
    shots: Sequence[Shot],
    found: Mapping[int, ShotRecord],
    recording: Recording,
    within_s: float,
    report: Callable[[float, str], None],
) -> Calibration:
    """As `calibrate`, given the record of each shot that was found, by its index."""
    if not found:
        where = "in the order listed" if shots[0].time_ns is None else f"within {within_s:g} s of its time"
        raise RecordError(
            f"the shots were not found in the recording {where}; check their times (UTC) and positions,"
            " or widen --within"
        )
    missing = [shot for index, shot in enumerate(shots) if index not in found]
    found_shots = [shots[index] for index in found]
    found_records = list(found.values())
    site = replace(site, posterior=None)  # that of an earlier calibration

    report(FINDING_PROGRESS, "fitting the shots")
    faults = rejected_shots(site, _positions_m(found_shots), found_records)
    used = [shot for index, shot in enumerate(found_shots) if index not in faults]
    records = [record for index, record in enumerate(found_records) if index not in faults]
    positions_m = _positions_m(used)
    start, _ = oriented(site, positions_m, records)
    inversion, fits_anisotropy = fit_model(start, positions_m, records)
    calibrated, orientation = oriented(inversion.site, positions_m, records)  # a tilted tool's depends on the rays' dip

    def report_testing(fraction: float) -> None:
        report(_FITTING_PROGRESS + (1 - _FITTING_PROGRESS) * fraction, "leaving each shot out")

    left_out_m = leave_one_out(site, inversion.arrivals, records, fits_anisotropy, report_testing)
    rejected = []
    for index, fault in sorted(faults.items()):
        shot = found_shots[index]
        record = found_records[index]
        rejected.append(RejectedShot(shot, record, fault, location_error_m(calibrated, shot.position_m, record)))
    if len(records) > 1:
        calibrated = _with_model_error(calibrated, positions_m, left_out_m)

    swapped = vertical_warnings(calibrated, positions_m, records, _code_endings(site, recording))
    mirrored = handedness_warnings(calibrated, positions_m, records, orientation)
    warnings = (swapped or polarity_warnings(calibrated, positions_m, records)) + mirrored
    problems = [MISWIRED] if swapped or mirrored else []
    problems += table_problems(shots, len(missing), len(rejected)) + fit_problems(site, inversion, records, left_out_m)
    is_layered = not site.settings.model.grids
    return Calibration(
        before=site,
        after=replace(calibrated, posterior=inversion.posterior() if is_layered else None),
        shots=used,
        recorded=records,
        rejected=rejected,
        orientation=orientation,
        inversion=inversion,
        anisotropy=anisotropy_of(site, inversion, fits_anisotropy) if is_layered else None,
        residuals_s=np.array([pick_residuals(model, inversion.arrivals) for model in (site, calibrated)]),
        left_out_m=left_out_m,
        problems=problems,
        warnings=warnings + _shot_warnings(missing, rejected) + _fit_warnings(site, records, orientation),
    )
