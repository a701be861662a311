"""A site to start from, for a well or for a surface array."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.sitefile.components import component_column
from calibration.sitefile.save import write_table
from edge.catalogue.columns import AXES, POSITION_COLUMNS
from edge.catalogue.csv_files import replacing
from edge.site.channel_table import VERTICAL
from edge.site.channels import USUAL_ENDINGS, component_of, possible_receiver_names, receiver_names
from firmware_bridge.errors import StateError
from firmware_bridge.files.recording import Recording

_FILES = ("site.toml", "receivers.csv", "velocity.csv")
Columns = dict[str, Sequence[object] | np.ndarray]

# A well
_LEVELS = 12
_TOP_LEVEL_M = 1600.0
_LEVEL_SPACING_M = 20.0
_AROUND_WELL_M = 300  # that the volume reaches beyond receivers of known position
_SECOND_LAYER_M = 1750  # below the top of the first

# What tells a surface array
_FEWEST_VERTICALS = 24  # receivers with no horizontals, which must also be most of the array
_LEAST_WIDTH = 0.1  # of its length on the map; a narrower array may be a well
_MOST_RELIEF = 0.2  # of that length
_LEAST_LENGTH_M = 50

# A surface array
_NODES = 100
_APERTURE_M = 4000.0  # of the grid that stands in for unknown positions
_DEPTH_APERTURES = 0.5  # the volume's depth; an array about twice as wide as that resolves it
_DEPTH_RANGE_M = (200, 3000)
_HALF_SIDES = (0.35, 0.35, 0.2)  # of the volume, over its depth
_LAYER_TOPS_M = (0, 30, 150, 600, 1500)  # below the highest receiver
_VP_M_S = (1800, 2400, 3000, 3700, 4400)
_VS_M_S = (750, 1200, 1650, 2100, 2550)
_HIGHEST_TOP_HZ = 80  # of the band; little that is higher reaches the surface
_TOP_OF_RATE = 0.24  # a lower limit on it, for a slow recording
_USUAL_LOW_HZ = 10  # the natural frequency of a node's geophone
_LEAST_BAND_RATIO = 6  # of its top over its bottom


@dataclass(frozen=True)
class _Starter:
    """The contents of the three files."""

    text: str
    receivers: Columns
    layers: Columns


def _template(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _with_range(text: str, key: str, low: float, high: float) -> str:
    """A template with other values for one key. The comment on its line stays."""
    return re.sub(rf"(?m)^{key} = \[.*?\]", f"{key} = [{low:.10g}, {high:.10g}]", text)


def _with_volume(text: str, low_m: np.ndarray, high_m: np.ndarray) -> str:
    for axis, low, high in zip(AXES, low_m.round() + 0.0, high_m.round() + 0.0, strict=True):
        text = _with_range(text, f"{axis}_m", low, high)
    return text


def _position_columns(names: Sequence[str], position_m: np.ndarray) -> Columns:
    return {"station": names, **dict(zip(POSITION_COLUMNS, position_m.T, strict=True))}


def _header_positions_m(recording: Recording | None, names: Sequence[str]) -> np.ndarray | None:
    """Those (receivers, 3) in a recording's headers, if it has all."""
    if recording is None or not set(names) <= set(recording.positions_m):
        return None
    return np.array([recording.positions_m[name] for name in names])


def _vertical_only(recording: Recording, names: Sequence[str]) -> frozenset[str]:
    """The receivers whose only recorded component is the vertical."""
    components: dict[str, set[int]] = {name: set() for name in names}
    for channel in recording.rates_hz:
        name = next(name for name in possible_receiver_names(channel) if name in components)
        if named := component_of(channel.code, USUAL_ENDINGS):
            components[name].add(named.component)
    return frozenset(name for name in names if components[name] == {VERTICAL})


def is_surface_recording(recording: Recording) -> bool:
    """Whether its headers spread the receivers over level ground, or else it has many with only a vertical."""
    names = receiver_names(recording.rates_hz)
    verticals = len(_vertical_only(recording, names))
    has_many_verticals = verticals >= _FEWEST_VERTICALS and 2 * verticals > len(names)
    position_m = _header_positions_m(recording, names)
    if position_m is None or not np.ptp(position_m, axis=0).any():
        return has_many_verticals

    map_m = position_m[:, :2] - position_m[:, :2].mean(axis=0)
    _, _, directions = np.linalg.svd(map_m, full_matrices=False)
    length_m, width_m = np.ptp(map_m @ directions.T, axis=0)
    is_level = length_m > _LEAST_LENGTH_M and np.ptp(position_m[:, 2]) < _MOST_RELIEF * length_m
    return bool(is_level and (has_many_verticals or width_m > _LEAST_WIDTH * length_m))


def _well(recording: Recording | None) -> _Starter:
    names = receiver_names(recording.rates_hz) if recording else tuple(f"L{i + 1:02d}" for i in range(_LEVELS))
    text = _template("template.toml")
    position_m = _header_positions_m(recording, names)
    top_m = 0.0
    if position_m is None:
        position_m = np.array([(0.0, 0.0, _TOP_LEVEL_M + _LEVEL_SPACING_M * level) for level in range(len(names))])
    else:
        text = _with_volume(text, position_m.min(axis=0) - _AROUND_WELL_M, position_m.max(axis=0) + _AROUND_WELL_M)
        top_m = min(np.floor(position_m[:, 2].min()) - _AROUND_WELL_M - 1, 0)
    receivers = _position_columns(names, position_m) | {"azimuth_deg": np.full(len(names), np.nan)}
    layers: Columns = {"top_m": [top_m, top_m + _SECOND_LAYER_M], "vp_m_s": [3900, 4300], "vs_m_s": [2200, 2500]}
    return _Starter(text, receivers, layers)


def _grid_m(count: int) -> np.ndarray:
    """So many positions (count, 3) on a square grid around the origin."""
    side = max(math.ceil(math.sqrt(count)), 2)
    row, column = np.divmod(np.arange(count), side)
    east_m, north_m = _APERTURE_M * (np.array([column, row]) / (side - 1) - 0.5)
    return np.stack([east_m, north_m, np.zeros(count)], axis=1).round()


def _volume_under_m(position_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest corner of a volume under the middle of an array, to ten metres."""
    aperture_m = np.ptp(position_m[:, :2], axis=0).max()
    depth_m = np.clip(_DEPTH_APERTURES * aperture_m, *_DEPTH_RANGE_M)
    centre_m = (position_m.min(axis=0) + position_m.max(axis=0)) / 2 + [0, 0, depth_m]
    half_m = depth_m * np.array(_HALF_SIDES)
    return (centre_m - half_m).round(-1), (centre_m + half_m).round(-1)


def _surface_array(recording: Recording | None) -> _Starter:
    names = receiver_names(recording.rates_hz) if recording else tuple(f"N{i + 1:03d}" for i in range(_NODES))
    position_m = _header_positions_m(recording, names)
    if position_m is None or not np.ptp(position_m, axis=0).any():
        position_m = _grid_m(len(names))
    text = _with_volume(_template("surface_template.toml"), *_volume_under_m(position_m))
    if recording:
        high_hz = min(_HIGHEST_TOP_HZ, math.ceil(_TOP_OF_RATE * max(recording.rates_hz.values())))
        text = _with_range(text, "band_hz", min(_USUAL_LOW_HZ, round(high_hz / _LEAST_BAND_RATIO, 1)), high_hz)

    vertical_only = _vertical_only(recording, names) if recording else frozenset(names)
    unknown = np.full(len(names), np.nan)
    receivers = _position_columns(names, position_m) | component_column(names, vertical_only)
    if len(vertical_only) < len(names):
        receivers["azimuth_deg"] = unknown
    receivers |= {"static_p_ms": unknown, "static_s_ms": unknown}
    tops_m = np.floor(position_m[:, 2].min()) + np.array(_LAYER_TOPS_M)
    return _Starter(text, receivers, {"top_m": tops_m, "vp_m_s": _VP_M_S, "vs_m_s": _VS_M_S})


def write_starter(folder: Path, recording: Recording | None = None, on_surface: bool = False) -> None:
    """Write a commented site file and its two tables.

    Args:
        folder: where they go.
        recording: gives the receivers' names, and any positions in its headers. For a surface array it also gives the
            band, and which receivers have only a vertical.
        on_surface: whether the site has a surface array, and not a well.

    Raises:
        StateError: if one of the files exists, or they cannot be written.
    """
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise StateError(f"{folder / taken[0]}: it exists, and would be lost; choose an empty folder")
    starter = _surface_array(recording) if on_surface else _well(recording)
    write_table(folder / "receivers.csv", starter.receivers)
    write_table(folder / "velocity.csv", starter.layers)
    with replacing(folder / "site.toml") as file:
        file.write(starter.text)
