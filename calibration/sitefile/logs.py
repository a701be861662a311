"""A sonic log in LAS, blocked into layers."""

import io
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calibration.sitefile.layers import DEFAULT_Q, DENSITY, SLOWNESS, SPEED, VP_RANGE_M_S
from calibration.sitefile.survey import survey_of
from calibration.sitefile.table import LENGTH, header_key
from calibration.sitefile.text import read_text
from edge.site.settings import Settings
from edge.site.velocity import LayeredModel, gardner_density
from firmware_bridge.errors import SiteError, need_extra

log = logging.getLogger("fracbox")
_CURVES = {
    "P": ("DTCO", "DTC", "DT", "DTP", "DT4P", "DTCOMP", "AC", "SONIC", "VP", "PVEL"),
    "S": ("DTSM", "DTS", "DT4S", "DTSH", "DTSHEAR", "ACS", "VS", "SVEL"),
    "density": ("RHOB", "RHOZ", "DEN", "DENS", "ZDEN", "RHO"),
}
_RUNS_AGREE = 0.05  # in the log of their values, where two runs overlap
_LONGEST_GAP_M = 50.0
_MOST_LAYERS = 40
_CONTRAST = 0.012  # the least step in log slowness that is worth a boundary


@dataclass(frozen=True)
class Log:
    """Samples in order of depth; NaN where a curve has no value."""

    depth_m: np.ndarray
    speed_m_s: np.ndarray  # (2, samples)
    density_kg_m3: np.ndarray


def _open(path: Path, text: str) -> Any:
    need_extra("formats", "lasio", purpose=f"{path}: reading LAS")
    import lasio

    logging.getLogger("lasio").setLevel(logging.ERROR)
    try:
        header = lasio.read(io.StringIO(text), ignore_data=True)
        rows = [
            line.split()
            for line in re.split(r"(?im)^\s*~A.*", text)[-1].split("\n", 200)[:200]
            if line.strip() and line.lstrip()[0] != "#"
        ]
        wrapped = "WRAP" in header.version and str(header.version["WRAP"].value).upper() == "YES"
        columns = 0 if wrapped or not rows else int(np.median([len(row) for row in rows]))
        if columns > 1 and columns != len(header.curves):
            raise SiteError(
                f"{path}: its data has {columns} columns but ~Curve lists {len(header.curves)} curves, so any of them"
                " could be read from the wrong column; add or remove lines in ~Curve until they agree"
            )
        return lasio.read(io.StringIO(text), engine="normal" if wrapped else "numpy")
    except SiteError:
        raise
    except Exception as error:  # lasio's errors share no base class
        raise SiteError(
            f"{path}: not a LAS file that can be read; it needs the sections ~V, ~C and ~A, with a number for each"
            " curve in every row of ~A"
        ) from error


def _runs(las: Any, kind: str) -> list[Any]:
    """The curves of a kind, best first. A later run may have a number: DTCO2 or DT_2, but DT2 is a shear wave."""
    patterns = [
        name + (r"([_.: -]*(R|RUN)?\d+)?" if len(name) > 3 else r"([_.: -]+(R|RUN)?\d+)?") for name in _CURVES[kind]
    ]
    return [
        curve for name in patterns for curve in las.curves[1:] if re.fullmatch(name, curve.original_mnemonic.upper())
    ]


def _spliced(las: Any, path: Path, kind: str, low: float, high: float) -> np.ndarray:
    """Each run fills what those before it lack."""
    values = np.full(len(las.index), np.nan)
    used = list[str]()
    for curve in _runs(las, kind):
        try:
            run = _values(curve, path, kind, low, high)
        except SiteError as error:
            if not used:
                raise
            log.warning("%s; it is left out", error)
            continue
        is_new = np.isnan(values) & ~np.isnan(run)
        in_both = ~np.isnan(values + run)
        if not is_new.any():
            continue
        apart = abs(np.median(np.log(run[in_both] / values[in_both]))) if in_both.any() else 0
        if apart > _RUNS_AGREE:
            log.warning("%s: where they overlap, %s is %.0f%% from %s", path, curve.mnemonic, 100 * apart, used[0])
        values[is_new] = run[is_new]
        used.append(curve.mnemonic)
    if len(used) > 1:
        log.info("%s: spliced %s", path, ", ".join(used))
    return values


def _values(curve: Any, path: Path, kind: str, low: float, high: float) -> np.ndarray:
    """In m/s or kg/m3. Whatever is outside the limits is a null, declared or not."""
    unit = header_key(curve.unit)
    units = DENSITY if kind == "density" else SLOWNESS | SPEED
    if unit not in units and kind != "density":
        raise SiteError(f"{path}: curve {curve.mnemonic} has the unit {curve.unit!r}; write US/F, US/M, M/S or FT/S")
    try:
        values = np.asarray(curve.data, float) * units.get(unit, np.nan)
    except ValueError as error:
        raise SiteError(f"{path}: curve {curve.mnemonic} holds text ({error}); fix that row") from error
    with np.errstate(divide="ignore"):
        values = 1 / values if unit in SLOWNESS else values
    is_valid = (values >= low) & (values <= high)
    if kind == "P" and is_valid.sum() < 0.7 * (values > 0).sum():
        raise SiteError(
            f"{path}: in {curve.unit}, curve {curve.mnemonic} gives speeds that no rock has; check its unit"
        )
    return np.where(is_valid, values, np.nan)


def _section(path: Path, text: str) -> np.ndarray:
    """Depth, Vp, Vs and density (4, samples) of one LAS text."""
    las = _open(path, text)
    if not las.curves or not len(las.index) or las.index.dtype.kind != "f":
        raise SiteError(f"{path}: no rows of numbers follow ~A")
    unit = header_key(las.curves[0].unit or (las.well["STRT"].unit if "STRT" in las.well else ""))
    if unit not in LENGTH:
        raise SiteError(f"{path}: the depth curve {las.curves[0].mnemonic} has the unit {unit!r}; write M or FT")
    vp = _spliced(las, path, "P", 1200, VP_RANGE_M_S[1])
    vs = _spliced(las, path, "S", 400, 5500)
    vs[~(vs < vp / 1.25)] = np.nan
    return np.stack([las.index * LENGTH[unit], vp, vs, _spliced(las, path, "density", 1000, 4000)])


def read_log(folder: Path, settings: Settings) -> Log:
    """The log of the site file in `folder`. Runs may be curves side by side, or whole files one after another.

    Raises SiteError.
    """
    path = folder / settings.velocity
    head, *runs = re.split(r"(?im)^(?=\s*~V)", read_text(path))
    texts = [text for text in runs if text.strip()] or [head]
    values = np.hstack([_section(path, text) for text in texts])
    rows = np.flatnonzero(np.isfinite(values[0] + values[1]))
    if len(rows) < 2:
        raise SiteError(f"{path}: no P sonic curve with values; one must be called {', '.join(_CURVES['P'])}")
    depth, vp, vs, density = values[:, rows[np.argsort(values[0, rows], kind="stable")]]
    if name := settings.model.log_well:
        if name not in settings.wells:
            raise SiteError(f"{path}: log_well is {name!r}, but the site file has no [wells.{name}]")
        well = settings.wells[name]
        depth = np.maximum.accumulate(survey_of(well, settings, folder).at(depth)[0][:, 2] + well.depth_m)
    return Log(depth, np.stack([vp, vs]), density)


def unlogged(depth_m: np.ndarray, top_m: float, bottom_m: float) -> list[str]:
    """The long stretches between two depths that a log has no value for."""
    edges_m = np.concatenate([[top_m], depth_m[(depth_m > top_m) & (depth_m < bottom_m)], [bottom_m]])
    return [f"{edges_m[i]:.0f} to {edges_m[i + 1]:.0f} m" for i in np.flatnonzero(np.diff(edges_m) > _LONGEST_GAP_M)]


def _boundaries(depth_m: np.ndarray, values: np.ndarray, thinnest_m: float) -> list[int]:
    """The sample indices of layer tops, by binary segmentation: each split removes as much variance as one can.

    Args:
        depth_m: of each sample, in order.
        values: the log that is blocked.
        thinnest_m: the least thickness of a layer.
    """
    cumulative = np.concatenate([[0], np.cumsum(values)])

    def best_split(first: int, end: int) -> tuple[float, int]:
        """The sum of squares that the best split of a layer removes, or 0 if none is worth making; and its index."""
        splits = np.arange(first + 1, end)
        has_room_above = depth_m[splits] - depth_m[first] >= thinnest_m
        has_room_below = depth_m[end - 1] - depth_m[splits] >= thinnest_m
        splits = splits[has_room_above & has_room_below]
        if len(splits) == 0:
            return 0.0, first

        above = splits - first
        below = end - splits
        mean_above = (cumulative[splits] - cumulative[first]) / above
        mean_below = (cumulative[end] - cumulative[splits]) / below
        contrast = mean_above - mean_below
        gain = contrast**2 * above * below / (end - first)
        best = gain.argmax()
        if abs(contrast[best]) > _CONTRAST:
            return float(gain[best]), int(splits[best])
        return 0.0, first

    layers = {(0, len(values)): best_split(0, len(values))}
    while len(layers) < _MOST_LAYERS:
        first, end = max(layers, key=layers.__getitem__)
        gain, split = layers[first, end]
        if gain == 0:
            break
        del layers[first, end]
        layers[first, split] = best_split(first, split)
        layers[split, end] = best_split(split, end)
    return sorted(first for first, _ in layers)


def read_log_layers(folder: Path, settings: Settings) -> tuple[LayeredModel, np.ndarray]:
    """The blocked log, and the depths of its samples. Slowness is averaged, which keeps vertical traveltimes."""
    sonic = read_log(folder, settings)
    ratio = settings.model.vp_vs
    vp, vs = sonic.speed_m_s
    if ratio is None and np.isnan(vs).all():
        raise SiteError(
            f"{folder / settings.velocity}: it has no shear log; give the ratio as vp_vs under [model] in the site"
            " file, such as 1.75"
        )
    vs = np.where(np.isnan(vs), vp / (ratio or np.nanmedian(vp / vs)), vs)
    density = np.where(np.isnan(sonic.density_kg_m3), gardner_density(vp), sonic.density_kg_m3)
    tops = _boundaries(sonic.depth_m, np.log(vp * vs) / 2, settings.model.block_m)
    sums = np.add.reduceat(np.stack([1 / vp, 1 / vs, density]), tops, axis=1)
    means = sums / np.diff(tops, append=len(vp))
    q = np.outer(DEFAULT_Q, np.ones(len(tops)))
    isotropic = np.zeros((3, len(tops)))
    model = LayeredModel(sonic.depth_m[tops], 1 / means[:2], means[2], q, isotropic)
    return model, sonic.depth_m
