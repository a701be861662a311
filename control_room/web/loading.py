"""Taking in the files that are loaded on the page."""

import time
from functools import partial
from pathlib import Path

import numpy as np

from calibration.sitefile.treatment import read_stages
from control_room.fleet.files import Kind, LoadedFile, record_file
from control_room.room import Room
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import from_iso
from reporting.pumps.clock import Clock, of_another_job, read_stage_times
from reporting.pumps.curves import Pumps
from reporting.pumps.files import clock_warnings, read_pumps
from reporting.table_warnings import table_warnings

_Sentences = tuple[list[str], list[str]]  # notes, and warnings


def _job_times(events_ns: np.ndarray) -> np.ndarray:
    """The present stands in for the events of a site that has none yet."""
    return events_ns if len(events_ns) else np.array([time.time_ns()])


def _check_dates(path: Path, time_ns: np.ndarray, events_ns: np.ndarray) -> list[str]:
    """Raises SiteError if the events show that the file is of another job. With no events, that is only a warning."""
    if reason := of_another_job(time_ns, events_ns):
        raise SiteError(f"{path}: {reason}; check that it is of this job, and the order of its dates")
    if not len(events_ns) and of_another_job(time_ns, _job_times(events_ns)):
        return [f"{path.name}: when it was loaded, its times lay over a month from the present and from any event."]
    return []


def _load_pumps(room: Room, site: str, path: Path, clock: Clock, events_ns: np.ndarray) -> _Sentences:
    pumps, notes = read_pumps(path, clock, _job_times(events_ns))
    warnings = _check_dates(path, pumps.time_ns, events_ns)
    room.pumps.put(site, path.name, pumps)
    return notes, warnings + [f"{path.name}: {warning}" for warning in clock_warnings(pumps, clock, events_ns)]


def _load_stages(room: Room, site: str, path: Path, clock: Clock, events_ns: np.ndarray) -> _Sentences:
    read_times = partial(read_stage_times, clock=clock, events_ns=_job_times(events_ns))
    stages = read_stages(path, None, read_times=read_times)
    starts = sorted(stage.start for stage in stages if stage.start)
    warnings = _check_dates(path, np.array([from_iso(start) for start in starts]), events_ns)
    with room.fleet.transaction():
        for stage in stages:
            if stage.start:
                room.fleet.mark(site, stage, path.name)
    count = f"{len(starts)} stage{'s' * (len(starts) > 1)}"
    return [f"{path.name}: {count}, from {starts[0][:16].replace('T', ' ')} UTC."], warnings


def load_file(room: Room, site: str, kind: Kind, path: Path, clock: Clock) -> LoadedFile:
    """Add a file to a site. Raises FracboxError, and then nothing has changed.

    Pump curves replace those of a file of the same name. A table replaces only the stages that it names.
    """
    events_ns = room.analysis(site).cloud.time_ns
    load = _load_pumps if kind == "pumps" else _load_stages
    with table_warnings() as of_the_table:
        notes, warnings = load(room, site, path, clock, events_ns)
    if clock.utc_offset_h:
        notes.append(f"{path.name}: times that name no zone are taken to be {clock.utc_offset_h:+g} h from UTC.")
    file = LoadedFile(kind, path.name, notes, [*of_the_table, *warnings])
    record_file(room.fleet, site, file)
    return file


def remove_file(room: Room, site: str, kind: Kind, name: str) -> None:
    """Take away the curves or the stages that a file gave."""
    if kind == "pumps":
        room.pumps.put(site, name, Pumps())
    else:
        room.fleet.query("DELETE FROM stages WHERE site = ? AND source = ?", site, name)
        room.fleet.changes[site] += 1
