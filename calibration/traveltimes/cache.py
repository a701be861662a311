"""A site's tables: built on first use, then mapped from a cache keyed by all that they depend on.

A file's name holds the checksum of its contents, which is verified each time that the file is mapped.
"""

import hashlib
import logging
import os
import tempfile
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from calibration.traveltimes.layered import first_arrivals
from edge.cache import default_cache
from edge.site.site import Site
from edge.site.tables import LayeredTables, SiteTables, Tables
from edge.site.velocity import P, S

log = logging.getLogger("fracbox")
_VERSION = 2  # of the method and the layout
_MOST_CELLS = 12e6
_REGION_STEPS, _MOST_REGION_CELLS = 250, 1e6
_KEPT = 32  # tables in the cache
_PARTS = ("time", "rise")  # a table's two files
_READ_BYTES = 1 << 20


def _fill(site: Site, levels: np.ndarray, depths: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(depths), len(offsets), len(levels), 2)
    time, rise = np.empty(shape, np.float32), np.empty(shape, np.int8)
    for sheet, level in enumerate(levels):
        for phase in (P, S):
            first = first_arrivals(
                site.model, phase, depths, np.full(len(depths), level), np.broadcast_to(offsets, shape[:2])
            )
            sine = np.minimum(first.slowness_s_m * site.model.speed_m_s[phase, site.model.layer_at(level)], 1)
            upward = np.where(first.turn == 0, np.sign(depths - level)[:, None], first.turn)
            time[..., sheet, phase], rise[..., sheet, phase] = (
                first.time_s,
                np.rint(127 * upward * np.sqrt(1 - sine**2)),
            )
    return time, rise


def _checksum(path: Path) -> str:
    """CRC-32. The file is read and not mapped, so its pages do not count as memory in use."""
    crc = 0
    with path.open("rb") as file:
        for chunk in iter(partial(file.read, _READ_BYTES), b""):
            crc = zlib.crc32(chunk, crc)
    return f"{crc:08x}"


def _load(folder: Path, key: str, part: str) -> np.ndarray | None:
    """One of a table's `_PARTS`, or None if the cache has no sound copy."""
    with suppress(OSError):
        for path in folder.glob(f"{key}-*.{part}.npy"):
            if path.name == f"{key}-{_checksum(path)}.{part}.npy":
                return np.asarray(np.load(path, mmap_mode="r"))
            log.warning("%s: this cached traveltime table is damaged, so it is built again", path)
            path.unlink()
    return None


def _store(folder: Path, key: str, arrays: tuple[np.ndarray, np.ndarray]) -> None:
    """Raises OSError."""
    folder.mkdir(parents=True, exist_ok=True)
    for stale in sorted(folder.glob("*.npy"), key=lambda p: p.stat().st_mtime)[: -len(_PARTS) * _KEPT]:
        stale.unlink(missing_ok=True)
    for part, values in zip(_PARTS, arrays, strict=True):
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".npy", delete=False) as file:
            np.save(file, values)
            file.flush()
            os.fsync(file.fileno())
        written = Path(file.name)
        written.replace(folder / f"{key}-{_checksum(written)}.{part}.npy")


def site_tables(site: Site, cache: Path | None = None) -> SiteTables:
    """The tables of a site. A cache that is damaged or cannot be written only costs time."""
    (low, high), model = site.reach_m, site.model
    slowest = model.speed_m_s[S, model.layer_at(low[2]) : model.layer_at(high[2]) + 1].min()
    # A quarter of the shortest wavelength keeps interpolation within 0.1 ms at 350 Hz.
    step_m = slowest / site.settings.signal.band_hz[1] / 4
    fine: Tables
    if site.settings.model.grids:
        from calibration.traveltimes.nonlinloc import read_grids  # it needs scipy, which is slow to import

        fine = read_grids(site)
    else:
        fine = _layered(site, site.reach_m, step_m, _MOST_CELLS, cache)
    coarse_step_m = max(step_m, np.ptp(site.region_m, axis=0).max() / _REGION_STEPS)
    coarse = _layered(site, site.region_m, coarse_step_m, _MOST_REGION_CELLS, cache)
    return SiteTables(site.receivers, site.reach_m, fine, coarse)


def _layered(site: Site, box_m: np.ndarray, step_m: float, most_cells: float, cache: Path | None) -> LayeredTables:
    (low, high), position, model = box_m, site.receivers.position_m, site.model
    levels, sheet = np.unique(position[:, 2].round(2), return_inverse=True)
    furthest = np.hypot(*np.maximum(np.abs(position - low), np.abs(position - high))[:, :2].T).max()
    step = max(step_m, np.sqrt(len(levels) * furthest * (high[2] - low[2]) / most_cells))
    depths, offsets = np.arange(low[2], high[2] + 2 * step, step), np.arange(0, furthest + 2 * step, step)
    inputs = (np.array(_VERSION), levels, depths, offsets, model.top_m, model.speed_m_s, model.thomsen)
    key = hashlib.sha256(b"|".join(np.asarray(a, float).tobytes() for a in inputs)).hexdigest()[:24]
    folder = (cache or default_cache()) / "tables"
    time, rise = (_load(folder, key, part) for part in _PARTS)
    if time is None or rise is None:
        time, rise = _fill(site, levels, depths, offsets)
        try:
            _store(folder, key, (time, rise))
        except OSError as error:
            log.warning("%s: %s; the traveltime tables will be built again next time", folder, error.strerror)
    return LayeredTables(site.receivers, sheet, float(low[2]), float(step), time, rise)
