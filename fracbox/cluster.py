"""Reprocessing that is split by time, among local processes or on Dask. Each finished part is kept.

A worker takes a run of neighbouring parts in one pass, so that it needs only one lead-in for them all.
"""

import hashlib
import json
import logging
import math
import multiprocessing
import os
import signal
import sys
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import numpy as np

from edge.catalogue.csv_files import replacing
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row, event_row, motion_row
from edge.inference.lifetime import end_with_parent
from edge.processing.detection.detector import history
from edge.processing.detection.regional.scales import times_from_afar_s
from edge.processing.location.neighbours import MEMORY_SAMPLES
from edge.processing.strong_motion.trigger import crossing_s
from edge.service.store.coverage import Coverage
from edge.site.site import Site
from edge.streaming.results import ProcessedBlock, Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import FracboxError, LinkError, StateError, need_extra
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from fracbox import __version__
from fracbox.jobs import Job, site_pipeline

log = logging.getLogger("fracbox")
_PART_FORMAT = 6
_PARTS_IN_LEAD, _MOST_PARTS = 16, 2000
_BLOCKS_AT_ONCE = 12  # so that each stage has a run of them
_LONGEST_REMOTE_RUN = 16  # lead-ins; a cluster hands its parts back only at the end of a run
Part = tuple[int, dict[str, list[Any]]]  # its number, and the events, strong motions and coverage that begin in it


@dataclass(frozen=True)
class Work:
    """What every worker needs. Paths must mean the same on all of them."""

    site: Site
    models: Path | None
    backend: str
    passes: int | None
    locator: str

    def parts(self, run: "_Run") -> list[Part]:
        """With a pipeline of the worker's own."""
        return list(run.parts(site_pipeline(self.site, self.models, self.backend, self.passes, self.locator)))


@dataclass(frozen=True)
class _Cutting:
    """Parts are counted from 1970."""

    part_ns: int
    lead_ns: int  # after which a pipeline remembers all that one which began earlier would
    settling_ns: int  # after an event's origin, by when it has been given unless the inquiry is at work

    @classmethod
    def of(cls, pipeline: StreamingPipeline, recording: Recording) -> "_Cutting":
        assert pipeline.locator
        site, sample_s = pipeline.locator.site, 1 / pipeline.array.rate_hz
        history_s = history(pipeline.context.associator) * sample_s
        travel_s = float(times_from_afar_s(site, pipeline.locator.tables).max())
        settling_ns = round((travel_s + crossing_s(site) + history_s) * NS)
        # The oldest event that is remembered must itself have been picked with the noise known.
        remembering_s = (MEMORY_SAMPLES + pipeline.memory) * sample_s
        lead_ns = round(max(remembering_s, pipeline.warm_up_blocks * pipeline.block_s + travel_s) * NS)
        part_ns = max(lead_ns // _PARTS_IN_LEAD, (recording.end_ns - recording.start_ns) // _MOST_PARTS)
        return cls(part_ns, lead_ns, settling_ns)

    def numbers(self, recording: Recording) -> list[int]:
        """Of the parts that may hold an event. An origin can precede the first sample."""
        spans = (
            range((start - self.settling_ns) // self.part_ns, end // self.part_ns + 1)
            for start, end in recording.spans_ns()
        )
        return sorted({number for span in spans for number in span})

    def runs(self, recording: Recording, numbers: list[int], count: int) -> list["_Run"]:
        """`count` runs of about equal work, and one more wherever so many parts are done that it saves any."""
        lead = self.lead_ns // self.part_ns
        breaks = {index + 1 for index, (one, next_) in enumerate(pairwise(numbers)) if next_ - one > lead}
        # The first run has no lead-in to work through, so it gets that much more.
        head_start = min(lead, len(numbers) // (2 * count))
        breaks |= set(np.linspace(head_start, len(numbers), count + 1)[1:-1].round().astype(int).tolist())
        runs = []
        for first, last in pairwise(sorted({0, *breaks, len(numbers)})):
            start_ns, end_ns = numbers[first] * self.part_ns, (numbers[last - 1] + 1) * self.part_ns
            within = recording.between(start_ns - self.lead_ns, end_ns + self.lead_ns)
            runs.append(_Run(self, within, numbers[first:last]))
        return runs


@dataclass(frozen=True)
class _Run:
    """Parts that one pipeline works through."""

    cutting: _Cutting
    recording: Recording
    numbers: list[int]

    def parts(self, pipeline: StreamingPipeline) -> Iterator[Part]:
        """Each as soon as it is settled. The recording is read no further than that takes."""
        part_ns, waiting = self.cutting.part_ns, self.numbers[::-1]
        events: dict[int, list[Row]] = defaultdict(list)
        motions: dict[int, dict[str, Row]] = defaultdict(dict)
        coverage: dict[int, Coverage] = defaultdict(Coverage)

        def collect(results: Iterable[Result]) -> None:
            for result in results:
                if isinstance(result, Event):
                    events[result.time_ns // part_ns].append(event_row(result))
                elif isinstance(result, Motion):
                    motions[result.start_ns // part_ns][result.motion_id] = motion_row(result)
                elif isinstance(result, ProcessedBlock):
                    coverage[result.start_ns // part_ns].add(result.start_ns, result.end_ns, result.coverage)

        def settled(before_ns: float) -> Iterator[Part]:
            while waiting and (waiting[-1] + 1) * part_ns <= before_ns:
                number = waiting.pop()
                part: dict[str, list[Any]] = {
                    "events": events.pop(number, []),
                    "motions": list(motions.pop(number, {}).values()),
                    "coverage": coverage.pop(number, Coverage()).stretches,
                }
                yield number, part

        for frames in self.recording.batches(round(_BLOCKS_AT_ONCE * pipeline.block_s * NS)):
            collect(pipeline.feed(frames))
            if pipeline.steps.reconciler is None or pipeline.steps.reconciler.settled:
                yield from settled((pipeline.done_ns or 0) - self.cutting.settling_ns)
            if not waiting:
                return
        collect(pipeline.finish())
        yield from settled(math.inf)


def _fingerprint(job: Job, work: Work, records: list[Path]) -> str:
    site = work.site
    files = sorted(p for record in records for p in (record, *record.rglob("*")) if p.is_file())
    tables = [
        array.tolist()
        for part in (site.model, site.receivers)
        for array in vars(part).values()
        if hasattr(array, "tolist")
    ]
    parts = [
        __version__,
        _PART_FORMAT,
        job.pipeline.pickers.version,
        work.passes,
        work.locator,
        site.settings.model_dump_json(),
        site.receivers.names,
        tables,
        site.instruments,
    ]
    return hashlib.sha256(
        repr([parts, [(str(p), p.stat().st_size, p.stat().st_mtime_ns) for p in files]]).encode()
    ).hexdigest()[:16]


def _write_part(path: Path, part: dict[str, list[Any]]) -> None:
    """A line with the CRC-32 of the JSON, and then the JSON. Raises StateError."""
    text = json.dumps(part)
    with replacing(path) as file:
        file.write(f"{zlib.crc32(text.encode())}\n{text}")


def _part_json(path: Path) -> bytes | None:
    """None if the part has not been written, or is damaged."""
    try:
        checksum, _, text = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    if checksum == b"%d" % zlib.crc32(text):
        return text
    log.warning("%s: this finished part is damaged, so it has to be done again", path)
    return None


def _work_through(runs: list[_Run], pipeline: StreamingPipeline, results: Connection, parent_pid: int) -> None:
    """A local worker's whole life."""
    end_with_parent(parent_pid)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stderr = sys.__stderr__  # the progress bar is the parent's
    try:
        for run in runs:
            for part in run.parts(pipeline.fresh()):
                results.send(part)
    except FracboxError as error:
        results.send(error)


def _locally(runs: list[_Run], pipeline: StreamingPipeline, workers: int) -> Iterator[Part]:
    """On copies of this process, which have the networks, the tables and the files' indexes already."""
    margin, processes = multiprocessing.get_context("fork"), {}
    for index in range(min(workers, len(runs))):
        receiving, sending = margin.Pipe(duplex=False)
        arguments = runs[index::workers], pipeline, sending, os.getpid()
        processes[receiving] = margin.Process(target=_work_through, args=arguments, daemon=True)
        processes[receiving].start()
        sending.close()
    try:
        while processes:
            ready = wait(list(processes))
            for receiving in [its for its in processes if its in ready]:
                try:
                    result = receiving.recv()
                except EOFError:
                    (ended := processes.pop(receiving)).join()
                    if ended.exitcode:
                        raise FracboxError(
                            f"a worker ended with code {ended.exitcode}; if memory ran out, use fewer --workers. The"
                            " finished parts are kept"
                        ) from None
                    continue
                if isinstance(result, FracboxError):
                    raise result
                yield result
    finally:
        for process in processes.values():
            process.terminate()


def _on_dask(
    plan: Callable[[int], list[_Run]], fewest: int, work: Work, workers: int | None, scheduler: str | None
) -> Iterator[Part]:
    """`plan` gives so many runs, of which there must be `fewest`."""
    need_extra("cluster", "distributed", purpose="--scheduler, or --workers on a GPU,")
    from distributed import Client, LocalCluster, as_completed

    with ExitStack() as stack:
        if scheduler is None:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(Client(scheduler, timeout=10))
        except (OSError, ValueError) as error:
            raise LinkError(
                f"--scheduler {scheduler}: {error}; give the address that `dask scheduler` prints"
            ) from error
        workers = workers or max(len(client.nthreads()), 1)
        runs = plan(math.ceil(fewest / workers) * workers)
        for future in as_completed([client.submit(work.parts, run, pure=False) for run in runs]):
            yield from future.result()


def spread_events(
    job: Job,
    work: Work,
    records: list[Path],
    out: Path,
    workers: int | None,
    scheduler: str | None,
    report: Callable[[float, str], None],
) -> Iterator[Event]:
    """The events of `job`, from local `workers` or a `scheduler`. Raises FracboxError."""
    cutting, fingerprint = _Cutting.of(job.pipeline, job.recording), _fingerprint(job, work, records)
    paths = {number: out / "parts" / f"{fingerprint}-{number}.part" for number in cutting.numbers(job.recording)}
    todo = [number for number, path in paths.items() if _part_json(path) is None]
    part_s = cutting.part_ns / NS
    log.info("%d parts of %.0f s, of which %d are already done", len(paths), part_s, len(paths) - len(todo))
    os.environ["OMP_NUM_THREADS"] = "1"  # each worker has a core
    plan = partial(cutting.runs, job.recording, todo)
    if not todo:
        parts: Iterator[Part] = iter(())
    elif workers and scheduler is None and job.pipeline.pickers.backend == "cpu":
        parts = _locally(plan(workers), job.pipeline, workers)
    else:  # a copy of a process cannot use its GPU
        fewest = math.ceil(len(todo) * cutting.part_ns / (_LONGEST_REMOTE_RUN * cutting.lead_ns))
        parts = _on_dask(plan, fewest, work, workers, scheduler)
    for done, (number, rows) in enumerate(parts, start=1):
        _write_part(paths[number], rows)
        report(done / len(todo), "")
    found = 0
    for path in paths.values():
        if (text := _part_json(path)) is None:
            raise StateError(f"{path}: it was lost or damaged while the command ran; repeat the command")
        part = json.loads(text)
        found += len(part["events"])
        job.motions |= {row["motion_id"]: row for row in part["motions"]}
        for stretch in part["coverage"]:
            job.coverage.add(*stretch)
        yield from map(event_of_row, part["events"])
    job.warn_of_motions()
    if not found:
        log.warning("no events; a run with no workers says why")
