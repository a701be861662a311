"""Positions in a table: by coordinates, by latitude and longitude, or by measured depth."""

from pathlib import Path

import numpy as np

from calibration.sitefile.survey import MEASURED_DEPTH, VERTICAL, read_survey
from calibration.sitefile.table import ANGLE, LENGTH, Column, Table
from edge.site.geography import to_site
from edge.site.settings import Settings, Well

PLACE_COLUMNS = {
    "east": Column("east easting eastings x ew", LENGTH),
    "north": Column("north northing northings y ns", LENGTH),
    "depth": Column("depth tvd z", LENGTH),
    "elevation": Column("elevation elev altitude", LENGTH),
    "latitude": Column("latitude lat", ANGLE),
    "longitude": Column("longitude lon long", ANGLE),
    "md": MEASURED_DEPTH,
    "well": Column("well borehole"),
}


def _along_wells(table: Table, settings: Settings, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    bare, wells = LENGTH[settings.length_unit], settings.wells or {"": Well()}
    if "well" not in table and len(wells) > 1:
        raise table.error(f"the site has wells {', '.join(wells)}; say which in a column 'well'")
    names = np.array(table.texts("well") if "well" in table else list(wells) * len(table.lines))
    md = table.numbers("md", bare=bare)
    position, tilt = np.zeros((len(md), 3)), np.zeros((len(md), 2))
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        if name not in wells:
            raise table.error(
                f"the site file has no [wells.{name}]; add it, with its wellhead and survey", table.lines[rows[0]]
            )
        well = wells[name]
        survey = read_survey(folder / well.survey, bare) if well.survey else VERTICAL
        if len(outside := rows[(md[rows] < 0) | (md[rows] > survey.md_m[-1] + 1e-6)]):
            message = (
                f"measured depth {md[outside[0]]:g} m is outside the survey (0 to {survey.md_m[-1]:g} m); check the"
                " units"
            )
            raise table.error(message, table.lines[outside[0]])
        offset, tilt[rows] = survey.at(md[rows])
        position[rows] = offset + np.array([well.east_m, well.north_m, well.depth_m])
    return position, tilt


def read_places(table: Table, settings: Settings, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Positions (rows, 3), and the well's inclination and azimuth (rows, 2) where a survey gives them."""
    bare, anchor = LENGTH[settings.length_unit], settings.anchor
    if "md" in table and "east" not in table and "latitude" not in table:
        return _along_wells(table, settings, folder)
    if "latitude" in table and "east" not in table:
        if anchor is None:
            raise table.error(
                "latitude and longitude need an [anchor] in the site file, to say where east and north are zero"
            )
        latitude, longitude = table.numbers("latitude"), table.numbers("longitude")
        away = (np.abs(latitude - anchor.latitude) > 1) | (
            np.abs((longitude - anchor.longitude + 180) % 360 - 180) > 10
        )
        if away.any():
            raise table.error(
                "far from the site's [anchor]; are latitude and longitude swapped, or a sign lost?",
                table.lines[away.argmax()],
            )
        flat = to_site(anchor, latitude, longitude)
    else:
        flat = np.stack([table.numbers("east", bare=bare), table.numbers("north", bare=bare)], axis=1)
    if "elevation" in table and "depth" not in table:
        depth = (anchor.elevation_m if anchor else 0.0) - table.numbers("elevation", bare=bare)
    else:
        depth = table.numbers("depth", bare=bare)
    return np.column_stack([flat, depth]), np.zeros((len(depth), 2))
