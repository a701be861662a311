"""The one file that a piece of the recipe leaves: a zip of a working folder.

| Member | Holds |
|---|---|
| `state.json` | `State` |
| `NAME.pt` | A network's shrunk checkpoint |
| `sites.npz` | The classifier's candidates |
"""

import json
import logging
import lzma
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from export.recipe.candidates import read_sites, write_sites
from firmware_bridge.errors import StateError

log = logging.getLogger("fracbox")
FORMAT = 1
MOST_BYTES = 16_000_000
_STATE = "state.json"
_SITES = "sites.npz"
_MARGIN = 0.98  # of the sites that should just fit


@dataclass
class State:
    """What is known beside the weights and the candidates."""

    settings: dict[str, Any]  # which all pieces must share
    errors: dict[str, float] | None = None  # the error model, once it is fitted
    is_full: bool = False  # whether the checkpoint has room for no more sites
    format: int = FORMAT


class Checkpoint:
    """Unpacks `path`, if it exists, into the empty `folder`. Raises StateError unless it was made with `settings`."""

    def __init__(self, path: Path, folder: Path, settings: dict[str, Any]) -> None:
        self._path = path
        self._folder = folder
        self.sites_path = folder / _SITES
        self.state = self._unpack() if path.exists() else State(settings)
        if self.state.settings != settings:
            raise StateError(f"{path}: it is of a run with {self.state.settings}; repeat that, or choose another --out")

    def _unpack(self) -> State:
        try:
            with zipfile.ZipFile(self._path) as archive:
                archive.extractall(self._folder)
            stored = json.loads((self._folder / _STATE).read_text())
            if stored["format"] != FORMAT:
                raise StateError(f"{self._path}: format {stored['format']} needs a newer fracbox; this reads {FORMAT}")
            return State(**stored)
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, lzma.LZMAError) as error:
            raise StateError(f"{self._path}: not a whole checkpoint of the recipe ({error}); copy it again") from error

    def forget_results(self) -> None:
        """Drop the error model and the candidates, which hold only for the weights that gave them."""
        self.state = State(self.state.settings)
        self.sites_path.unlink(missing_ok=True)

    def _pack(self, path: Path) -> int:
        """Returns the bytes that the sites take."""
        (self._folder / _STATE).write_text(json.dumps(asdict(self.state)))
        with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
            for member in sorted(self._folder.iterdir()):
                archive.write(member, member.name)
            return archive.getinfo(_SITES).compress_size if self.sites_path.exists() else 0

    def save(self) -> None:
        """Write it in under `MOST_BYTES`, without the last sites if they do not fit. Raises StateError."""
        partial = self._path.with_suffix(".part")
        try:
            while (sites_bytes := self._pack(partial)) > (excess := partial.stat().st_size - MOST_BYTES) >= 0:
                sites = sorted(read_sites(self.sites_path).items())
                kept = int(len(sites) * _MARGIN * (1 - excess / sites_bytes))
                write_sites(self.sites_path, dict(sites[:kept]))
                self.state.is_full = True
                log.info("the checkpoint has room for %d sites, so the classifier learns from no more", kept)
            partial.replace(self._path)
        except OSError as error:
            raise StateError(f"{self._path}: {error.strerror}; choose an --out that can be written") from error
