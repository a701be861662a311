"""A simulated surface job as a folder of files, with its truth."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from calibration.sitefile.save import save_site
from calibration.synthetics.surface_arrays import SurfaceJob, TrueEvent
from firmware_bridge.frames import iso
from firmware_bridge.wire.miniseed import pack

_FRAME_SAMPLES = 2048  # which about fill a record of 4096 bytes
_POSITION = ("east_m", "north_m", "depth_m")
_TENSOR = {"m_nn": (0, 0), "m_ee": (1, 1), "m_dd": (2, 2), "m_ne": (0, 1), "m_nd": (0, 2), "m_ed": (1, 2)}
_TO_NORTH_EAST_DOWN = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])  # from east, north and up


def north_east_down(tensor: np.ndarray) -> np.ndarray:
    """A moment tensor (3, 3) in Aki and Richards' axes, from one in east, north and up."""
    return _TO_NORTH_EAST_DOWN @ tensor @ _TO_NORTH_EAST_DOWN.T


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _event_row(event: TrueEvent) -> list[object]:
    tensor = north_east_down(event.tensor).round(3)
    sizes = [round(event.mw, 2), event.p_snr_db, event.grade]
    return [event.event_id, iso(event.time_ns), *event.position_m, *sizes, *(tensor[at] for at in _TENSOR.values())]


def _pick_rows(job: SurfaceJob) -> Iterator[list[object]]:
    for event in job.events:
        for pick in event.as_event(job.site.receivers.names).picks:
            yield [event.event_id, pick.station, pick.phase, iso(pick.time_ns), pick.snr_db]


def save_job(job: SurfaceJob, folder: Path) -> None:
    """Write the site, `recording.mseed`, `shots.csv` if there are shots, and `truth/` with the true site in it."""
    truth = folder / "truth"
    truth.mkdir(parents=True, exist_ok=True)
    save_site(job.site, folder)
    save_site(job.true_site, truth)
    header = ["event_id", "time", *_POSITION, "mw", "p_snr_db", "grade", *_TENSOR]
    _write(truth / "events.csv", header, map(_event_row, job.events))
    _write(truth / "picks.csv", ["event_id", "station", "phase", "time", "snr_db"], _pick_rows(job))
    if shots := [[event.event_id, iso(event.time_ns), *event.position_m] for event in job.events if event.is_shot]:
        _write(folder / "shots.csv", ["shot", "time", *_POSITION], shots)
    with (folder / "recording.mseed").open("wb") as file:
        for frame in job.frames(_FRAME_SAMPLES):
            file.writelines(pack(frame))
