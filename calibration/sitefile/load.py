"""From a site file to a `Site`, refusing what cannot be right."""

import difflib
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from calibration.sitefile.layers import read_layers
from calibration.sitefile.logs import read_log_layers, unlogged
from calibration.sitefile.posterior import read_posterior
from calibration.sitefile.receivers import read_receivers
from calibration.sitefile.table import FOOT_M
from calibration.sitefile.text import UNKNOWN_CHARACTER, read_unicode
from calibration.sitefile.treatment import read_wells
from edge.site.channels import listed
from edge.site.posterior import ModelPosterior
from edge.site.settings import FORMAT, Settings
from edge.site.site import Site
from edge.site.velocity import LayeredModel, S
from firmware_bridge.errors import SiteError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

log = logging.getLogger("fracbox")
MAX_CYCLES = 6000  # of the top of the band, in the longest S traveltime


def _in_metres(value: Any, path: Path) -> Any:
    """Turn every key that ends in _ft into the same key in _m."""
    if not isinstance(value, dict):
        return value
    out = {}
    for key, item in value.items():
        numbers = item if isinstance(item, list) else [item]
        if key.endswith("_ft") and all(isinstance(n, int | float) for n in numbers):
            metric_key = key.removesuffix("_ft") + "_m"
            if metric_key in value:
                raise SiteError(f"{path}: both {key} and {metric_key} are given; remove one")
            out[metric_key] = (np.array(item) * FOOT_M).tolist()
        else:
            out[key] = _in_metres(item, path)
    return out


def _explain(fault: Any) -> str:
    key_path = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        schema = Settings.model_json_schema()
        keys = [key for model in (schema, *schema["$defs"].values()) for key in model.get("properties", ())]
        near = difflib.get_close_matches(str(fault["loc"][-1]).lower(), keys, 1)
        hint = (
            "move it to its own section" if near == [fault["loc"][-1]] else f"is it {near[0]}?" if near else "remove it"
        )
        return f"{key_path} is no setting; {hint}"
    return (
        f"{key_path} is missing; add it"
        if fault["type"] == "missing"
        else f"{key_path}: {fault['msg'].removeprefix('Value error, ')}"
    )


def read_settings(path: Path) -> Settings:
    """The site file alone. Raises SiteError."""
    text = read_unicode(path, 1_000_000)
    try:
        keys = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SiteError(f'{path}: {error}; write key = value, with text in plain "quotes" and / in paths') from error
    if isinstance(keys.get("format"), int) and keys["format"] > FORMAT:
        raise SiteError(f"{path}: site format {keys['format']} needs a newer fracbox; this one reads {FORMAT}")
    try:
        settings = Settings.model_validate(_in_metres(keys, path))
    except ValidationError as error:
        raise SiteError(f"{path}: " + "\n  ".join(_explain(fault) for fault in error.errors())) from error
    if UNKNOWN_CHARACTER.search(settings.model_dump_json()):
        raise SiteError(f"{path}: a value is in an unknown code page; save the file as UTF-8")
    return settings


def _check_geometry(site: Site) -> None:
    low, high = site.volume_m
    position = site.receivers.position_m
    top = site.model.top_m[0]
    depth = position[:, 2]
    table = site.settings.receivers
    if depth.max() < min(top - 500, 0) and low[2] > 0:
        raise SiteError(
            f"{site.path}: the receivers in {table} are at depths of {depth.min():g} to {depth.max():g} m, far above"
            f" the velocity model, and the volume is at {low[2]:g} to {high[2]:g} m; depth is positive down, so call a"
            " column of heights elevation_m"
        )
    if low[2] < top - 1:
        raise SiteError(
            f"{site.path}: the volume begins at a depth of {low[2]:g} m, above the velocity model in"
            f" {site.settings.velocity}, which begins at {top:g} m; extend the model upward, or check the sign and unit"
            " of the depths"
        )
    furthest = np.linalg.norm(np.maximum(np.abs(position - low), np.abs(position - high)), axis=1).max()
    if furthest / site.model.speed_m_s[S].max() * site.settings.signal.band_hz[1] > MAX_CYCLES:
        raise SiteError(
            f"{site.path}: the volume reaches {furthest / 1e3:.1f} km from a receiver in {table}, too far for its band;"
            " give both in the same coordinates and units, or shrink the volume"
        )
    if len(depth) < 3:
        raise SiteError(
            f"{site.path}: {table} has fewer than the three receivers that a location needs; `fracbox pick` needs none"
        )


def _read_model(folder: Path, settings: Settings, receivers_m: np.ndarray) -> LayeredModel:
    path = folder / settings.velocity
    if path.suffix.lower() != ".las":
        return read_layers(path, settings)
    model, logged_m = read_log_layers(folder, settings)
    if settings.volume.depth_m[0] > (bottom_m := logged_m[-1]):
        raise SiteError(
            f"{path}: the log ends at a depth of {bottom_m:.0f} m, above the volume; check the units, or give a"
            " velocity table"
        )
    depths_m = [*settings.volume.depth_m, *receivers_m[:, 2]]
    if gaps := unlogged(logged_m, min(depths_m), max(depths_m)):
        log.warning(
            "%s: rays cross depths that it has no value for, and the nearest layer is used: %s", path, listed(gaps)
        )
    return model


def _read_posterior(folder: Path, settings: Settings, model: LayeredModel) -> ModelPosterior | None:
    if not settings.model.posterior:
        return None
    path = folder / settings.model.posterior
    posterior = read_posterior(path)
    if settings.model.grids or not posterior.is_of(model):
        log.warning(
            "%s: it is of other layers than the site now has, so the errors of positions leave it out; calibrate again",
            path,
        )
        return None
    return posterior


def load_site(path: Path) -> Site:
    """Read a site file and its tables. Raises SiteError."""
    path = path / "site.toml" if path.is_dir() else path
    settings = read_settings(path)
    receivers, instruments = read_receivers(path.parent, settings)
    if strangers := set(settings.local_magnitude.stations) - set(receivers.names):
        raise SiteError(
            f"{path}: [local_magnitude.stations] names {listed(strangers)}, which {settings.receivers} lacks"
        )
    model = _read_model(path.parent, settings, receivers.position_m)
    wells_m, stages = read_wells(path.parent, settings)
    posterior = _read_posterior(path.parent, settings, model)
    site = Site(
        path,
        settings,
        receivers,
        model,
        wells_m,
        instruments,
        stages,
        vertical_only=instruments.declared_vertical,
        posterior=posterior,
    )
    _check_geometry(site)
    return site
