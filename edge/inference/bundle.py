"""A model bundle: ONNX graphs, dropout masks, known inputs and outputs, and a manifest with their hashes."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from zipfile import BadZipFile

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from firmware_bridge.errors import ModelError

FORMAT = 1
MANIFEST = "manifest.json"
DEFAULT = Path(__file__).parent.parent / "models" / "default"
SCANNER = "seisformer"
MEMBERS = {"mdnet-1": 0.1, "mdnet-2": 0.2, "mdnet-3": 0.3}  # name: dropout rate
PASSES = 75  # masks per member
FileName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,80}$")]


class Network(BaseModel):
    """One network of a bundle."""

    graph: FileName = Field(description="ONNX file")
    half_graph: FileName = Field(description="the same in half precision")
    int8_graph: FileName | None = Field(default=None, description="and in 8-bit integers, with weights of its own")
    tail_graph: FileName | None = Field(default=None, description="a scanner's that labels only a window's end")
    weights: FileName = Field(description="the matrices, which the other graphs read")
    arrays: FileName = Field(description="npz file: `in.NAME` and `out.NAME` known pairs, and `masks`")
    settings: dict[str, Any] = Field(description="arguments that rebuild it in PyTorch")
    training: list[dict[str, Any]] = Field(description="the runs that made it, oldest first")

    @property
    def files(self) -> tuple[str, ...]:
        """The names of all its files."""
        graphs = self.graph, self.half_graph, self.int8_graph, self.tail_graph
        return (*filter(None, graphs), self.weights, self.arrays)


class ClassifierEntry(BaseModel):
    """The event classifier of a bundle."""

    arrays: FileName = Field(description="npz file of its trees")
    training: list[dict[str, Any]] = Field(description="the run that made it")


class Manifest(BaseModel):
    """The contents of `manifest.json`."""

    format: int = FORMAT
    version: str
    networks: dict[str, Network]
    sha256: dict[FileName, str]
    errors: dict[str, float] = Field(default={}, description="the calibrated error model")
    judge: ClassifierEntry | None = Field(default=None, description="the default bundle's is used if absent")


def file_hash(path: Path) -> str:
    """SHA-256 in hexadecimal."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an npz file.

    Raises:
        ModelError: if it cannot be read, or holds pickled objects.
    """
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, TypeError, EOFError, BadZipFile) as error:
        raise ModelError(f"{path}: not a file of plain arrays ({error})") from error


@dataclass(frozen=True)
class Bundle:
    """A folder whose files match its manifest."""

    folder: Path
    manifest: Manifest

    def network(self, name: str) -> Network:
        """A network's entry in the manifest.

        Raises:
            ModelError: if the bundle has no such network.
        """
        if name not in self.manifest.networks:
            raise ModelError(f"{self.folder / MANIFEST}: it has no network {name!r}; train one, or use another bundle")
        return self.manifest.networks[name]

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """A network's masks and known pairs."""
        return read_arrays(self.folder / self.network(name).arrays)


def open_bundle(folder: Path | None = None) -> Bundle:
    """The bundle in a folder, or the default one.

    Raises:
        ModelError: if it is missing, altered or too new.
    """
    folder = folder or DEFAULT
    manifest = _read_manifest(folder / MANIFEST)
    names = set(manifest.sha256)
    for network in manifest.networks.values():
        names.update(network.files)
    if manifest.judge:
        names.add(manifest.judge.arrays)
    for name in sorted(names):
        path = folder / name
        if not path.is_file() or file_hash(path) != manifest.sha256.get(name):
            raise ModelError(f"{path}: missing, or not the file that the manifest names; copy the bundle again")
    return Bundle(folder, manifest)


def _read_manifest(path: Path) -> Manifest:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ModelError(f"{path}: bundle format {stored['format']} needs a newer fracbox; this one reads {FORMAT}")
        return Manifest.model_validate(stored)
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}; name a folder written by `fracbox train`") from error
    except (ValueError, ValidationError, KeyError, TypeError) as error:
        raise ModelError(f"{path}: not a bundle's manifest ({error}); copy the bundle again") from error
