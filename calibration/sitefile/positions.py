"""Positions in a table: by coordinates, by latitude and longitude, or by measured depth."""

import logging
from pathlib import Path

import numpy as np

from calibration.sitefile.survey import MEASURED_DEPTH, survey_of
from calibration.sitefile.table import ANGLE, LENGTH, Column, Table
from edge.site.geography import to_site
from edge.site.settings import Anchor, Settings, Well

log = logging.getLogger("fracbox")
_DEEPEST_BURIAL_M = 200.0
_SAME_M = 0.05
POSITION_COLUMNS = {
    "east": Column("east easting eastings x ew", LENGTH),
    "north": Column("north northing northings y ns", LENGTH),
    "depth": Column("depth tvd z", LENGTH),
    "subsea": Column("tvdss sstvd subsea", LENGTH),
    "elevation": Column("elevation elev altitude height groundelevation surfaceelevation", LENGTH),
    "burial": Column("burial burialdepth localdepth sensordepth holedepth", LENGTH),
    "latitude": Column("latitude lat", ANGLE),
    "longitude": Column("longitude lon long", ANGLE),
    "md": MEASURED_DEPTH,
    "well": Column("well borehole"),
}


def _along_wells(table: Table, settings: Settings, folder: Path, bare: float) -> tuple[np.ndarray, np.ndarray]:
    wells = settings.wells or {"": Well()}
    if "well" not in table and len(wells) > 1:
        raise table.error(f"the site has wells {', '.join(wells)}; say which in a column 'well'")
    names = np.array(table.texts("well") if "well" in table else list(wells) * len(table.lines))
    md = table.numbers("md", bare=bare)
    position = np.zeros((len(md), 3))
    tilt = np.zeros((len(md), 2))
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        if name not in wells:
            raise table.error(
                f"the site file has no [wells.{name}]; add it, with its wellhead and survey", table.lines[rows[0]]
            )
        well = wells[name]
        survey = survey_of(well, settings, folder)
        if len(outside := rows[(md[rows] < 0) | (md[rows] > survey.md_m[-1] + 1e-6)]):
            message = (
                f"measured depth {md[outside[0]]:g} m is outside the survey (0 to {survey.md_m[-1]:g} m); check the"
                " units"
            )
            raise table.error(message, table.lines[outside[0]])
        offset, tilt[rows] = survey.at(md[rows])
        position[rows] = offset + np.array([well.east_m, well.north_m, well.depth_m])
    return position, tilt


def _name_unused(table: Table, used: set[str]) -> None:
    if unused := [table.header(name) for name in POSITION_COLUMNS if name in table and name not in {*used, "well"}]:
        given = ", ".join(table.header(name) for name in POSITION_COLUMNS if name in table and name in used)
        log.warning(
            "%s: the positions are from %s, so these columns are not used: %s", table.path, given, ", ".join(unused)
        )


def _depths(table: Table, anchor: Anchor | None, bare: float) -> tuple[np.ndarray, set[str]]:
    """Below the site's datum, and the columns that they come from."""
    datum_m = anchor.elevation_m if anchor else 0.0
    if "elevation" not in table:
        name = next((name for name in ("depth", "subsea", "burial") if name in table), "depth")
        return table.numbers(name, bare=bare) + datum_m * (name == "subsea"), {name}
    ground_m = datum_m - table.numbers("elevation", bare=bare)
    if "depth" not in table:
        return ground_m + table.numbers("burial", 0.0, bare), {"elevation", "burial"}
    depth_m = table.numbers("depth", 0.0, bare)
    is_same_twice = np.ptp(depth_m - ground_m) < _SAME_M < np.ptp(depth_m)
    is_one_well = np.ptp(ground_m) < _SAME_M and depth_m.max() > _DEEPEST_BURIAL_M and anchor is None
    if is_same_twice or is_one_well or "burial" in table:
        return depth_m, {"depth"}
    if ground_m.any():
        elevation = table.header("elevation")
        depth = table.header("depth")
        log.warning("%s: %r is taken for the ground's, and %r to be below it", table.path, elevation, depth)
    return ground_m + depth_m, {"elevation", "depth"}


def read_positions(table: Table, settings: Settings, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Positions (rows, 3), and the well's inclination and azimuth (rows, 2) where a survey gives them."""
    bare = LENGTH[settings.length_unit]
    anchor = settings.anchor
    table.warn_of_mixed_units(bare)
    if "md" in table and "east" not in table and "latitude" not in table:
        _name_unused(table, {"md", "well"})
        return _along_wells(table, settings, folder, bare)
    if "latitude" in table and "east" not in table:
        if anchor is None:
            raise table.error(
                "latitude and longitude need an [anchor] in the site file, to say where east and north are zero"
            )
        latitude = table.numbers("latitude")
        longitude = table.numbers("longitude")
        north_deg = latitude - anchor.latitude
        east_deg = (longitude - anchor.longitude + 180) % 360 - 180
        is_far = (np.abs(north_deg) > 1) | (np.abs(east_deg) > 10)
        if is_far.any():
            raise table.error(
                "far from the site's [anchor]; are latitude and longitude swapped, or a sign lost?",
                table.lines[is_far.argmax()],
            )
        flat = to_site(anchor, latitude, longitude)
    else:
        flat = np.stack([table.numbers("east", bare=bare), table.numbers("north", bare=bare)], axis=1)
    depth, used = _depths(table, anchor, bare)
    _name_unused(table, used | ({"east", "north"} if "east" in table else {"latitude", "longitude"}))
    return np.column_stack([flat, depth]), np.zeros((len(depth), 2))
