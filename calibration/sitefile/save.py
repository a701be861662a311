"""Writing a site file and its tables."""

import csv
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from calibration.sitefile.components import component_column
from calibration.sitefile.posterior import POSTERIOR_FILE, write_posterior
from calibration.sitefile.sensors import sensor_columns
from calibration.sitefile.survey import survey_of
from edge.catalogue.csv_files import as_cell, replacing
from edge.site.site import Site
from firmware_bridge.errors import StateError


def write_table(path: Path, columns: dict[str, Sequence[object] | np.ndarray], digits: int = 3) -> None:
    """NaN is written as an empty cell."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return as_cell(value)
        return "" if np.isnan(float(value)) else np.format_float_positional(round(float(value), digits) + 0.0, trim="-")  # type: ignore[arg-type]

    with replacing(path) as file:
        csv.writer(file, lineterminator="\n").writerows(
            [columns, *([cell(v) for v in row] for row in zip(*columns.values(), strict=True))]
        )


def _copy(source: Path, target: Path) -> str:
    """StationXML and the tables of stages go along as they are. Gives the copy's name."""
    try:
        with suppress(shutil.SameFileError):
            shutil.copyfile(source, target)
    except OSError as error:
        raise StateError(f"{error.filename}: {error.strerror}; choose a folder that can be written") from error
    return target.name


def save_site(site: Site, folder: Path) -> Path:
    """Write `site.toml` and its tables, all in metres and by coordinates. Raises StateError."""
    receivers = site.receivers
    model = site.model
    columns = {
        "station": receivers.names,
        **dict(zip(("east_m", "north_m", "depth_m"), receivers.position_m.T, strict=True)),
    }
    columns["azimuth_deg"] = receivers.azimuth_deg.round(1)
    if receivers.tilt_deg[:, 0].any():
        columns |= {"tilt_deg": receivers.tilt_deg[:, 0], "tilt_azimuth_deg": receivers.tilt_deg[:, 1]}
    if receivers.static_s.any():
        columns |= {"static_p_ms": 1e3 * receivers.static_s[0], "static_s_ms": 1e3 * receivers.static_s[1]}
    if site.vertical_only:
        columns |= component_column(receivers.names, site.vertical_only)
    if site.instruments.declared:
        columns |= sensor_columns(receivers.names, dict(site.instruments.declared))
    write_table(folder / "receivers.csv", columns)
    layers = {
        "top_m": model.top_m.round(2),
        "vp_m_s": model.speed_m_s[0].round(1),
        "vs_m_s": model.speed_m_s[1].round(1),
    }
    layers |= {"density_kg_m3": model.density_kg_m3.round(), "qp": model.q[0], "qs": model.q[1]}
    if model.thomsen.any():
        layers |= dict(zip(("epsilon", "delta", "gamma"), model.thomsen, strict=True))
    write_table(folder / "velocity.csv", dict(layers), 4)
    keys: dict[str, Any] = {"format": site.settings.format} | site.settings.model_dump(
        mode="json", exclude_unset=True, exclude_none=True
    )
    keys |= {"receivers": "receivers.csv", "velocity": "velocity.csv"}
    keys.pop("responses", None)
    if site.instruments.epochs:
        stations = site.path.parent / (site.settings.responses or site.settings.receivers)
        keys["responses"] = _copy(stations, folder / "stations.xml")
    keys.get("model", {}).pop("log_well", None)
    keys.get("model", {}).pop("posterior", None)
    if site.posterior:
        write_posterior(site.posterior, folder / POSTERIOR_FILE)
        keys.setdefault("model", {})["posterior"] = POSTERIOR_FILE
    if site.settings.model.grids:
        keys["model"]["grids"] = str((site.path.parent / site.settings.model.grids).resolve())
    for i, (name, well) in enumerate(site.settings.wells.items()):
        for key, table in (("perforations", well.perforations), ("stages", well.stages)):
            if table:
                copy = folder / f"well-{i + 1}-{key}{Path(table).suffix}"
                keys["wells"][name][key] = _copy(site.path.parent / table, copy)
        if well.survey:
            survey = survey_of(well, site.settings, site.path.parent)
            inclination, azimuth = survey.at(survey.md_m)[1].T
            keys["wells"][name].pop("north", None)  # the azimuths are now from the site's own
            keys["wells"][name]["survey"] = f"well-{i + 1}.csv"
            write_table(
                folder / f"well-{i + 1}.csv",
                {"md_m": survey.md_m, "inclination_deg": inclination, "azimuth_deg": azimuth},
            )
    if not site.stages:  # only the tables that were copied may have lengths with no unit
        keys.pop("length_unit", None)
    with replacing(folder / "site.toml") as file:
        file.write(tomli_w.dumps(keys))
    return folder / "site.toml"
