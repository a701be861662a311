"""Reprocessing on Dask: the recording is cut by time, and each finished part is kept."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from edge.events import Motion
from edge.rows import Row, event_row, motion_row
from edge.service.store.csv_files import replacing
from edge.site.site import Site
from edge.stages.location.neighbours import MEMORY
from firmware_bridge.errors import LinkError, need_extra
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from fracbox import __version__
from fracbox.jobs import Job, site_pipeline

log = logging.getLogger("fracbox")
_PART_FORMAT = 2
_LONGEST_PART, _SHORTEST_PART = 16, 2  # in lead-ins, which every part must process over again


@dataclass(frozen=True)
class Work:
    """What every worker needs. Paths must mean the same on all of them."""

    site: Site
    models: Path | None
    backend: str
    passes: int | None
    locator: str

    def events(self, recording: Recording, start_ns: int, end_ns: int) -> dict[str, list[Row]]:
        """The events and strong motions that begin in a span, from a recording that reaches well beyond it."""
        pipeline = site_pipeline(self.site, self.models, self.backend, self.passes, self.locator)
        motions: dict[str, Motion] = {}
        pipeline.on_motion = lambda motion: motions.update({motion.motion_id: motion})
        found = [event for frame in recording.frames() for event in pipeline.feed([frame])]
        events = [event_row(event) for event in (*found, *pipeline.finish()) if start_ns <= event.time_ns < end_ns]
        return {
            "events": events,
            "motions": [motion_row(m) for m in motions.values() if start_ns <= m.start_ns < end_ns],
        }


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


def spread_events(
    job: Job,
    work: Work,
    records: list[Path],
    out: Path,
    workers: int | None,
    scheduler: str | None,
    report: Callable[[float, str], None],
) -> Iterator[Row]:
    """The events of `job`, from local `workers` or a `scheduler`. Raises FracboxError."""
    need_extra("cluster", "distributed", purpose="--workers or --scheduler")
    from distributed import Client, LocalCluster, as_completed

    pipeline, recording = job.pipeline, job.recording
    settling_ns = round(pipeline.warm_up_blocks * pipeline.block_s * NS)
    lead_ns = settling_ns + round(MEMORY / pipeline.array.rate_hz * NS)
    part_ns = min(max((recording.end_ns - recording.start_ns) // 32, _SHORTEST_PART * lead_ns), _LONGEST_PART * lead_ns)
    # An origin can precede the first sample, so parts begin a little earlier.
    indices = sorted(
        {i for start, end in recording.spans_ns() for i in range((start - settling_ns) // part_ns, end // part_ns + 1)}
    )
    fingerprint = _fingerprint(job, work, records)
    paths = {i: out / "parts" / f"{fingerprint}-{i}.json" for i in indices}
    todo = [i for i in indices if not paths[i].exists()]
    log.info("%d parts of %.0f s, of which %d are already done", len(indices), part_ns / NS, len(indices) - len(todo))
    with ExitStack() as stack:
        if todo:
            if scheduler is None:
                os.environ["OMP_NUM_THREADS"] = "1"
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
            spans = {i: (i * part_ns, (i + 1) * part_ns) for i in todo}
            futures = {
                client.submit(
                    work.events, recording.between(start - lead_ns, end + settling_ns), start, end, pure=False
                ): i
                for i, (start, end) in spans.items()
            }
            for done, future in enumerate(as_completed(futures), start=1):
                rows = future.result()
                with replacing(paths[futures.pop(future)]) as file:
                    json.dump(rows, file)
                report(done / len(todo), "")
    for path in paths.values():
        part = json.loads(path.read_bytes())
        job.motions |= {row["motion_id"]: row for row in part["motions"]}
        yield from part["events"]
    job.warn_of_motions()
