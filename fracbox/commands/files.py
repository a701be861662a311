"""`process` and `pick`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fracbox.commands.common import Backend, Models, Out, Passes, Records, SitePath, console, progress, say

if TYPE_CHECKING:
    from fracbox.jobs import Job


def _write(job: "Job", out: Path) -> None:
    from edge.store.csv_files import write_catalogue
    from edge.store.rows import event_row, summary

    start, span = job.recording.start_ns, max(job.recording.end_ns - job.recording.start_ns, 1)

    def rows() -> Iterator[dict[str, Any]]:
        with progress("processing") as advance:
            for row in map(event_row, job.events(lambda time_ns: advance((time_ns - start) / span, ""))):
                say(summary(row))
                yield row

    count = write_catalogue(out, rows())
    console.print(f"{count} event{'s' * (count != 1)} in {out / 'events.csv'}, with picks in {out / 'picks.csv'}")


def process(
    site: SitePath, records: Records, out: Out, models: Models = None, backend: Backend = "auto", passes: Passes = None
) -> None:
    """Locate the events in recorded files."""
    from fracbox.jobs import locating_job

    _write(locating_job(site, records, models, backend, passes), out)


def pick(
    records: Records,
    out: Out,
    band: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The band of the arrivals, in Hz.")
    ] = None,
    models: Models = None,
    backend: Backend = "auto",
    passes: Passes = None,
) -> None:
    """Pick P and S in recorded files, with no site. Receivers are taken in name order."""
    from fracbox.jobs import picking_job

    _write(picking_job(records, band, models, backend, passes), out)
