"""Traveltime tables on disk. A file's name holds the checksum of its contents, which is verified at each load."""

import logging
import os
import tempfile
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

log = logging.getLogger("fracbox")
_MAX_TABLES = 32  # that are kept; the oldest are deleted
_SUFFIXES = ("time", "rise")  # of a table's two files: the traveltimes, and the cosines of the incidence angles
_READ_BYTES = 1 << 20

TableArrays = tuple[np.ndarray, np.ndarray]  # in the order of `_SUFFIXES`


def _checksum(path: Path) -> str:
    """CRC-32. The file is read and not mapped, so its pages do not count as memory in use."""
    crc = 0
    with path.open("rb") as file:
        for chunk in iter(partial(file.read, _READ_BYTES), b""):
            crc = zlib.crc32(chunk, crc)
    return f"{crc:08x}"


def _file_name(key: str, checksum: str, suffix: str) -> str:
    return f"{key}-{checksum}.{suffix}.npy"


def _load_array(folder: Path, key: str, suffix: str) -> np.ndarray | None:
    """Mapped into memory. None if there is no undamaged file; a damaged one is deleted."""
    with suppress(OSError):
        for path in folder.glob(_file_name(key, "*", suffix)):
            if path.name == _file_name(key, _checksum(path), suffix):
                return np.asarray(np.load(path, mmap_mode="r"))
            log.warning("%s: this cached traveltime table is damaged, so it is built again", path)
            path.unlink()
    return None


def load_table(folder: Path, key: str) -> TableArrays | None:
    """The table that was stored in a folder under a key. None if it is missing or damaged."""
    time_s, scaled_cosine = (_load_array(folder, key, suffix) for suffix in _SUFFIXES)
    if time_s is None or scaled_cosine is None:
        return None
    return time_s, scaled_cosine


def store_table(folder: Path, key: str, arrays: TableArrays) -> None:
    """Write a table, and delete the oldest.

    Args:
        folder: is made if need be.
        key: a digest of all that the table depends on.
        arrays: its traveltimes and cosines.

    Raises:
        OSError: if the folder cannot be written.
    """
    folder.mkdir(parents=True, exist_ok=True)
    oldest_first = sorted(folder.glob("*.npy"), key=lambda path: path.stat().st_mtime)
    for path in oldest_first[: -len(_SUFFIXES) * _MAX_TABLES]:
        path.unlink(missing_ok=True)

    for suffix, values in zip(_SUFFIXES, arrays, strict=True):
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".npy", delete=False) as file:
            np.save(file, values)
            file.flush()
            os.fsync(file.fileno())
        written = Path(file.name)
        written.replace(folder / _file_name(key, _checksum(written), suffix))
