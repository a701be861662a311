"""A site to start from."""

import os
import re
from pathlib import Path

import numpy as np

from calibration.sitefile.save import write_table
from edge.catalogue.csv_files import replacing
from edge.site.channels import receiver_names
from firmware_bridge.errors import StateError
from firmware_bridge.files.recording import Recording

_FILES = ("site.toml", "receivers.csv", "velocity.csv")


def write_starter(folder: Path, recording: Recording | None = None) -> None:
    """With a recording, its receivers' names and any positions in its headers are filled in. Raises StateError."""
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise StateError(f"{folder / taken[0]}: it exists, and would be lost; choose an empty folder")
    names = receiver_names(recording.rates_hz) if recording else tuple(f"L{i + 1:02d}" for i in range(12))
    position = np.array([(0.0, 0.0, 1600.0 + 20 * i) for i in range(len(names))])
    text = Path(__file__).with_name("template.toml").read_text("utf-8")
    top_m = 0.0
    if recording and set(names) <= set(recording.positions_m):
        position = np.array([recording.positions_m[name] for name in names])
        for axis, low, high in zip(
            ("east", "north", "depth"), position.min(axis=0) - 300, position.max(axis=0) + 300, strict=True
        ):
            text = re.sub(rf"(?m)^{axis}_m = \[.*", f"{axis}_m = [{low:.0f}, {high:.0f}]", text)
        top_m = min(np.floor(position[:, 2].min()) - 301, 0)
    east, north, depth = position.T
    write_table(
        folder / "receivers.csv",
        {"station": names, "east_m": east, "north_m": north, "depth_m": depth, "azimuth_deg": east * np.nan},
    )
    write_table(
        folder / "velocity.csv", {"top_m": [top_m, top_m + 1750], "vp_m_s": [3900, 4300], "vs_m_s": [2200, 2500]}
    )
    with replacing(folder / "site.toml") as file:
        file.write(text)
