"""The velocity table."""

import logging
from pathlib import Path

import numpy as np

from calibration.sitefile.table import FOOT_M, LENGTH, Column, Table
from edge.site.settings import Settings
from edge.site.velocity import THOMSEN_RANGE, LayeredModel, gardner_density

log = logging.getLogger("fracbox")
MAX_LAYERS = 200
_DEEPEST_KM = 70.0  # the base of the thickest crust
DEFAULT_Q = (150.0, 100.0)
VP_RANGE_M_S = (200.0, 8600.0)
SPEED = {
    "ms": 1.0,
    "mps": 1.0,
    "msec": 1.0,
    "kms": 1e3,
    "kmsec": 1e3,
    "fts": FOOT_M,
    "fps": FOOT_M,
    "ftsec": FOOT_M,
    "kfts": 1e3 * FOOT_M,
}
SLOWNESS = {
    "usft": 1e-6 / FOOT_M,
    "usf": 1e-6 / FOOT_M,
    "usecft": 1e-6 / FOOT_M,
    "uspf": 1e-6 / FOOT_M,
    "usm": 1e-6,
    "usecm": 1e-6,
}
DENSITY = {"kgm3": 1.0, "km3": 1.0, "gcm3": 1e3, "gcc": 1e3, "gc3": 1e3}
_COLUMNS = {
    "top": Column("top topdepth depthtop layertop depth tvd z", LENGTH),
    "vp": Column("vp pvelocity velocityp pwavevelocity velp dt dtc dtco dtp", SPEED | SLOWNESS, large=True),
    "vs": Column("vs svelocity velocitys swavevelocity vels dts dtsm", SPEED | SLOWNESS, large=True),
    "density": Column("density rho rhob dens", DENSITY),
    "qp": Column("qp", {}),
    "qs": Column("qs", {}),
    "epsilon": Column("epsilon eps", {}),
    "delta": Column("delta", {}),
    "gamma": Column("gamma", {}),
}


def _speed(table: Table, name: str, default: float | None, bare: float) -> np.ndarray:
    values = table.numbers(name, default, bare)
    with np.errstate(divide="ignore"):
        return 1 / values if name in table and table.unit(name) in SLOWNESS else values


def _require(table: Table, is_valid: np.ndarray, values: np.ndarray, message: str) -> None:
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise table.error(message.format(values[row]), table.lines[row])


def _tops(table: Table, settings: Settings) -> np.ndarray:
    """A header with no unit has the site's, unless the speeds beside it show another."""
    top = table.numbers("top", bare=LENGTH[settings.length_unit])
    speed_unit = table.unit("vp") if "vp" in table else ""
    if table.unit("top") or not top.any():
        return top
    if speed_unit.startswith("km") and np.abs(top).max() < _DEEPEST_KM < np.abs(settings.volume.depth_m).max():
        log.warning(
            "%s: %r is taken to be in km, as the speeds are; write top_m if it is not", table.path, table.header("top")
        )
        return table.numbers("top", bare=LENGTH["km"])
    if SPEED.get(speed_unit) == FOOT_M and "length_unit" not in settings.model_fields_set:
        log.warning(
            "%s: %r is taken to be in m, though the speeds are in feet; else write top_ft",
            table.path,
            table.header("top"),
        )
    return top


def read_layers(path: Path, settings: Settings) -> LayeredModel:
    """Raises SiteError, also for values that cannot be right in their unit."""
    table = Table(path, _COLUMNS)
    bare = LENGTH[settings.length_unit]
    ratio = settings.model.vp_vs
    top = _tops(table, settings)
    vp = _speed(table, "vp", None, bare)
    if len(top) > MAX_LAYERS:
        raise table.error(
            f"{len(top)} layers, and the limit is {MAX_LAYERS}; give a log as a LAS file, which is blocked"
        )
    if "vs" not in table and ratio is None:
        raise table.error("no column 'vs'; add it, or give vp_vs under [model] in the site file")
    vs = _speed(table, "vs", np.nan if ratio else None, bare)
    vs = np.where(np.isnan(vs), vp / (ratio or 1), vs)
    units = "name the unit in the header: vp_m_s, vp_km_s, vp_ft_s or vp_us_ft"
    _require(
        table, (vp >= VP_RANGE_M_S[0]) & (vp <= VP_RANGE_M_S[1]), vp, "no rock has a P velocity of {:g} m/s; " + units
    )
    _require(
        table,
        (vs >= vp / 10) & (vs <= vp / 1.2),
        vs,
        "an S velocity of {:g} m/s does not fit the P velocity; check the columns and their units",
    )
    _require(
        table,
        np.diff(top, prepend=-np.inf) > 0,
        top,
        "the top at {:g} m is not below the one before; list layers downward, depth positive down",
    )
    density = table.numbers("density", np.nan)
    density = np.where(np.isnan(density), gardner_density(vp), density)
    _require(
        table,
        (density > 300) & (density < 6000),
        density,
        "no rock has a density of {:g} kg/m3; for g/cm3, write density_g_cm3",
    )
    q = np.stack([table.numbers("qp", DEFAULT_Q[0]), table.numbers("qs", DEFAULT_Q[1])])
    _require(table, q.min(axis=0) >= 2, q.min(axis=0), "a Q of {:g} is too low; leave an unknown one empty")
    thomsen = np.stack([table.numbers(name, 0.0) for name in ("epsilon", "delta", "gamma")])
    lowest, highest = THOMSEN_RANGE
    is_weak = (thomsen.min(axis=0) >= lowest) & (thomsen.max(axis=0) <= highest)
    _require(
        table,
        is_weak,
        np.abs(thomsen).max(axis=0),
        "a Thomsen parameter of {:g} is not weak; " + f"give fractions from {lowest} to {highest}",
    )
    if table.unread():
        log.warning("%s: columns not used: %s", path, ", ".join(table.unread()))
    return LayeredModel(top, np.stack([vp, vs]), density, q, thomsen)
