"""A job's events from several workers, by way of one file for each finished part."""

import hashlib
import json
import logging
import math
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from edge.catalogue.csv_files import replacing
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS
from fracbox import __version__
from fracbox.cluster.parts import Contents, Part, Partition
from fracbox.cluster.workers import Work, parts_from_dask, parts_from_forks
from fracbox.jobs import Job

log = logging.getLogger("fracbox")
_PART_FORMAT = 7
_LONGEST_REMOTE_RUN = 16  # lead-ins; a cluster hands its parts back only at the end of a run


def spread_events(
    job: Job,
    work: Work,
    records: list[Path],
    out: Path,
    workers: int | None,
    scheduler: str | None,
    report: Callable[[float, str], None],
) -> Iterator[Event]:
    """A job's events. Parts that an earlier command has finished are not done again.

    Args:
        job: gives the recording, and takes the strong motion and the coverage.
        work: what a worker needs.
        records: the recording's files and folders.
        out: the results folder, which also holds the parts.
        workers: the number of local processes.
        scheduler: or the address of a Dask cluster.
        report: is told the share that is done.

    Raises:
        FracboxError: if a worker fails, or a part cannot be stored.
    """
    partition = Partition.of(job.pipeline, job.recording)
    fingerprint = _fingerprint(job, work, records)
    paths = {number: out / "parts" / f"{fingerprint}-{number}.part" for number in partition.numbers(job.recording)}
    missing = [number for number, path in paths.items() if _read_part(path) is None]
    finished = len(paths) - len(missing)
    log.info("%d parts of %.0f s, of which %d are already done", len(paths), partition.part_ns / NS, finished)

    os.environ["OMP_NUM_THREADS"] = "1"  # each worker has a core
    parts = _process(job, work, partition, missing, workers, scheduler) if missing else ()
    for done, (number, contents) in enumerate(parts, start=1):
        _write_part(paths[number], contents)
        report(done / len(missing), "")
    yield from _merge(job, paths.values())


def _process(
    job: Job, work: Work, partition: Partition, numbers: list[int], workers: int | None, scheduler: str | None
) -> Iterator[Part]:
    """A forked process cannot use its parent's GPU, so local workers on a GPU go through Dask too."""
    make_runs = partial(partition.runs, job.recording, numbers)
    if workers and scheduler is None and job.pipeline.pickers.backend == "cpu":
        return parts_from_forks(make_runs(workers), job.pipeline, workers)
    longest_run_ns = _LONGEST_REMOTE_RUN * partition.lead_ns
    fewest_runs = math.ceil(len(numbers) * partition.part_ns / longest_run_ns)
    return parts_from_dask(make_runs, fewest_runs, work, workers, scheduler)


def _merge(job: Job, paths: Iterable[Path]) -> Iterator[Event]:
    """The events of the parts' files. Their strong motion and coverage are added to the job."""
    found = 0
    for path in paths:
        text = _read_part(path)
        if text is None:
            raise StateError(f"{path}: it was lost or damaged while the command ran; repeat the command")
        contents = json.loads(text)
        job.motions |= {row["motion_id"]: row for row in contents["motions"]}
        for stretch in contents["coverage"]:
            job.coverage.add(*stretch)
        found += len(contents["events"])
        yield from map(event_of_row, contents["events"])
    job.warn_of_motions()
    if not found:
        log.warning("no events; a run with no workers says why")


def _fingerprint(job: Job, work: Work, records: list[Path]) -> str:
    """A digest of all that a part depends on."""
    site = work.site
    fields = [*vars(site.model).values(), *vars(site.receivers).values()]
    arrays = [field.tolist() for field in fields if hasattr(field, "tolist")]
    settings = [
        __version__,
        _PART_FORMAT,
        job.pipeline.pickers.version,
        work.passes,
        work.locator,
        work.detector,
        site.settings.model_dump_json(),
        site.receivers.names,
        arrays,
        site.instruments,
    ]
    paths = [path for record in records for path in (record, *record.rglob("*"))]
    files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(paths) if path.is_file()]
    return hashlib.sha256(repr([settings, files]).encode()).hexdigest()[:16]


def _write_part(path: Path, contents: Contents) -> None:
    """A line with the CRC-32 of the JSON, and then the JSON."""
    text = json.dumps(contents)
    with replacing(path) as file:
        file.write(f"{zlib.crc32(text.encode())}\n{text}")


def _read_part(path: Path) -> bytes | None:
    """A part's JSON. None if it has not been written, or is damaged."""
    try:
        checksum, _, text = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    if checksum == b"%d" % zlib.crc32(text):
        return text
    log.warning("%s: this finished part is damaged, so it has to be done again", path)
    return None
