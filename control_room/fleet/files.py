"""The pump files and the tables of stages that were loaded on the page, with what was said of each."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from control_room.fleet.pumps import LIVE, PumpStore
from control_room.fleet.store import Fleet

Kind = Literal["pumps", "stages"]


@dataclass(frozen=True)
class LoadedFile:
    """`notes` are sentences on how it was read, and `warnings` on what may be wrong with it."""

    kind: Kind
    name: str
    notes: Sequence[str]
    warnings: Sequence[str] = ()


def record_file(fleet: Fleet, site: str, file: LoadedFile) -> None:
    """Keep what was said of a file, in place of what was said of an earlier one of its name."""
    said = json.dumps(file.notes), json.dumps(file.warnings)
    fleet.query("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)", site, file.kind, file.name, *said)
    fleet.changes[site] += 1


def loaded_files(fleet: Fleet, pumps: PumpStore, site: str) -> list[LoadedFile]:
    """Those of which a curve or a stage is still in use. The live readings of the pumps count as one."""
    stored = fleet.query("SELECT kind, name, notes, warnings FROM files WHERE site = ?", site)
    said = {(kind, name): (json.loads(notes), json.loads(warnings)) for kind, name, notes, warnings in stored}
    files = []
    for name in pumps.sources(site):
        note = "The pumps reported live." if name == LIVE else f"{name}: pump curves."
        files.append(LoadedFile("pumps", name, *said.get(("pumps", name), ([note], []))))
    for (name,) in fleet.query("SELECT DISTINCT source FROM stages WHERE site = ? AND source NOT NULL", site):
        files.append(LoadedFile("stages", name, *said.get(("stages", name), ([], []))))
    return files
