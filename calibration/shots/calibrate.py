"""Orientation, then velocities, then the test of leaving each shot out."""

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
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording

_MOST_LEFT_OUT = 12
_MEDIAN_LENGTH = 1.54  # of a vector with three unit errors
_MOST_ERROR_PERCENT = 20
_HALF_BOX = 0.3  # of a shot's distance from the receivers, in which it is searched for when left out
_FIRST_SWINGS, _SPREAD_AT_UNIT_SNR = 14, 0.3  # network samples of a pulse; the error of its direction in radians
_NO_SIGNAL = 1e-6
_LOOSE_DEG, _ALIKE_DEG = 10, 2  # scatter of the shots that is named; and that no wiring is blamed for
_FINDING_SHARE = 0.4  # of the work


@dataclass(frozen=True)
class Calibration:
    """The result, and all that its report shows."""

    before: Site
    after: Site
    shots: list[Shot]  # those that were found
    recorded: list[ShotRecord]
    orientation: Orientation
    residuals_s: np.ndarray  # (2, shots, 2, receivers): before and after
    left_out_m: np.ndarray  # (shots, 3), found minus true place; NaN where not tried
    warnings: list[str]


def _fit(site: Site, positions_m: np.ndarray, recorded: Sequence[ShotRecord]) -> tuple[Site, Orientation]:
    orientation = orient(site, positions_m, recorded, site.settings.sensor)
    azimuth = np.where(np.isnan(orientation.azimuth_deg), site.receivers.azimuth_deg, orientation.azimuth_deg)
    return (
        invert(replace(site, receivers=replace(site.receivers, azimuth_deg=azimuth)), positions_m, recorded),
        orientation,
    )


def _relocate(site: Site, shot: Shot, recorded: ShotRecord) -> np.ndarray:
    """Where a shot is placed by a site that has not seen it, in a wide box around its true location."""
    if not site.settings.model.grids:
        half = _HALF_BOX * np.linalg.norm(site.receivers.position_m - shot.position_m, axis=1).mean()
        east, north, depth = ((centre - half, centre + half) for centre in shot.position_m)
        site = replace(
            site,
            settings=site.settings.model_copy(update={"volume": Volume(east_m=east, north_m=north, depth_m=depth)}),
        )
    with tempfile.TemporaryDirectory() as cache:
        locator = Locator(site, site_tables(site, Path(cache)))
    axes = site.receivers.axes(np.nan_to_num(site.receivers.azimuth_deg), site.settings.sensor)
    in_tool_axes = np.linalg.svd(recorded.pulses[..., :_FIRST_SWINGS], full_matrices=False)[0][..., 0]
    axis = np.einsum("rij,rj->ri", axes, in_tool_axes)
    oriented = np.isfinite(site.receivers.azimuth_deg) & (recorded.noise > 0).all(axis=1)
    p_spread = np.where(oriented, _SPREAD_AT_UNIT_SNR / (recorded.snr + _NO_SIGNAL), np.inf)
    spread = np.stack([p_spread, np.full(len(axis), np.inf)])
    seen = Observations(
        np.isfinite(recorded.time_s),
        recorded.time_s,
        recorded.sigma_s,
        float(np.median(recorded.sigma_s)),
        np.stack([axis, axis]),
        spread,
    )
    return locator.locate(seen, locator.quick_fit(seen)).position_m


def _doubts(site: Site, positions_m: np.ndarray, recorded: Sequence[ShotRecord], orientation: Orientation) -> list[str]:
    sensor, names = site.settings.sensor, np.array(site.receivers.names)
    other = "anticlockwise" if sensor.second == "clockwise" else "clockwise"
    mirrored = orient(site, positions_m, recorded, sensor.model_copy(update={"second": other}))
    known, loose = np.isfinite(orientation.azimuth_deg), orientation.scatter_deg > _LOOSE_DEG
    checks = [
        (
            known.any()
            and np.median(mirrored.scatter_deg[known]) + _ALIKE_DEG < 0.5 * np.median(orientation.scatter_deg[known]),
            (
                f'the shots agree far better if component 2 is {other} from 1: set second = "{other}" under [sensor],'
                " and calibrate again"
            ),
        ),
        (
            not known.all(),
            (
                f"no azimuth from the shots for {', '.join(names[~known])}: a component is dead, or P is too weak or"
                " too steep"
            ),
        ),
        (loose.any(), f"the shots disagree by over {_LOOSE_DEG} degrees on {', '.join(names[loose])}"),
        (
            not any(np.isfinite(shot.time_s[1]).any() for shot in recorded),
            "no shot shows S, so the S velocities only follow the P velocities",
        ),
        (len(recorded) < 2, "with one shot, none can be left out to test the result"),
    ]
    return [text for doubtful, text in checks if doubtful]


def _endings(site: Site, recording: Recording) -> list[str]:
    """Of the codes of the channels that are taken for components 1, 2 and Z."""
    rows = Array.of_site(site).channel_map()
    rows.check(recording.rates_hz)
    codes = {rows.table.component[row]: channel.code for row, channel in rows.owners.items()}
    whole = [codes.get(component, name) for component, name in enumerate(COMPONENTS)]
    last = [code[-1:] for code in whole]
    return last if len(set(last)) == len(last) else whole


def calibrate(
    site: Site,
    shots: Sequence[Shot],
    recording: Recording,
    pickers: Pickers,
    within_s: float,
    report: Callable[[float, str], None],
) -> Calibration:
    """Raises RecordError if no shot is found."""
    found = find_shots(
        site, shots, recording, pickers, within_s, lambda share: report(_FINDING_SHARE * share, "finding the shots")
    )
    if not found:
        where = "in the order listed" if shots[0].time_ns is None else f"within {within_s:g} s of its time"
        raise RecordError(
            f"the shots were not found in the recording {where}; check their times (UTC) and places, or widen --within"
        )
    used, recorded = [shots[i] for i in found], list(found.values())
    positions = np.array([shot.position_m for shot in used])
    after, orientation = _fit(site, positions, recorded)
    left_out = np.full(positions.shape, np.nan)
    count = min(len(used), _MOST_LEFT_OUT) * (len(used) > 1)
    tried = np.linspace(0, len(used) - 1, count).round().astype(int)
    for i in tried:
        report(0.5 + 0.5 * i / len(used), "leaving each shot out")
        without, _ = _fit(site, np.delete(positions, i, axis=0), recorded[:i] + recorded[i + 1 :])
        left_out[i] = _relocate(without, used[i], recorded[i]) - positions[i]
    warnings = [f"shot {shot.name} was not found" for i, shot in enumerate(shots) if i not in found] + _doubts(
        site, positions, recorded, orientation
    )
    warnings = wiring_warnings(site, positions, recorded, _endings(site, recording)) + warnings
    both = np.array([residuals(one, positions, recorded) for one in (site, after)])
    model = site.settings.model
    if len(tried):  # the shots show how far the new velocities can be trusted
        distance = np.linalg.norm(positions[:, None] - site.receivers.position_m, axis=-1).mean(axis=1)
        share = np.nanmedian(np.linalg.norm(left_out, axis=1) / distance) / _MEDIAN_LENGTH
        model = model.model_copy(update={"error_percent": min(round(100 * float(share), 2), _MOST_ERROR_PERCENT)})
    settings = site.settings.model_copy(update={"model": model})
    return Calibration(site, replace(after, settings=settings), used, recorded, orientation, both, left_out, warnings)
