"""`process` and `pick`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast, get_args

import typer

from firmware_bridge.errors import FracboxError
from fracbox.commands.common import (
    Backend,
    DetectorName,
    LocatorName,
    Models,
    Out,
    Passes,
    Records,
    SitePath,
    console,
    printable,
    progress,
    show_event,
)

if TYPE_CHECKING:
    from edge.catalogue.records import Event
    from fracbox.jobs import Job


Advance = Callable[[float, str], None]
Events = Iterator["Event"]


def _events(job: "Job", advance: Advance) -> Events:
    from edge.catalogue.rounding import rounded

    events = job.events(report=lambda time_ns: advance(job.share_done(time_ns), ""))
    return map(rounded, events)


def _write(job: "Job", events: Callable[[Advance], Events], out: Path) -> None:
    from edge.catalogue.csv_files import write_catalogue, write_motions
    from edge.catalogue.rows import event_row
    from edge.service.store.coverage import write_coverage
    from fracbox.job_summary import LightSummary, summary_lines

    locator = job.pipeline.locator
    light = LightSummary(locator.site if locator else None)

    def shown(advance: Advance) -> Events:
        for event in events(advance):
            row = event_row(event)
            show_event(row)
            light.add_event(row)
            yield event

    with progress("processing") as advance:
        count = write_catalogue(out, shown(advance))
    write_motions(out, list(job.motions.values()))
    write_coverage(out, job.coverage)
    for line in (*summary_lines(job.recording, job.pipeline), *light.lines(job.motions.values())):
        console.print(printable(line))
    written = "1 event" if count == 1 else f"{count} events"
    console.print(f"{written} in {out / 'events.csv'}, with picks in {out / 'picks.csv'}")


def process(
    site: SitePath,
    records: Records,
    out: Out,
    models: Models = None,
    backend: Backend = "auto",
    passes: Passes = None,
    locator: LocatorName = "grid",
    detector: DetectorName = "stack",
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, help="Split the work by time among local processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Or among a Dask cluster that sees the same files.")
    ] = None,
) -> None:
    """Locate the events in recorded files. A split run that is cut short goes on where it stopped."""
    from fracbox.jobs import locating_job

    if workers is None and scheduler is None:
        with ExitStack() as forking:
            job = locating_job(site, records, models, backend, passes, locator, forking, detector)
            return _write(job, partial(_events, job), out)
    from fracbox.cluster.spread import spread_events
    from fracbox.cluster.workers import Work

    # Workers on other machines have other working folders.
    records = [path.resolve() for path in records]
    models = models.resolve() if models else None
    job = locating_job(site.resolve(), records, models, backend, passes, locator, detector=detector)
    assert job.pipeline.locator
    work = Work(job.pipeline.locator.site, models, backend, passes, locator, detector)
    return _write(job, partial(spread_events, job, work, records, out, workers, scheduler), out)


def pick(
    records: Records,
    out: Out,
    band: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The band of the arrivals, in Hz.")
    ] = None,
    models: Models = None,
    backend: Backend = "auto",
    passes: Passes = None,
    channels: Annotated[
        str | None, typer.Option(metavar="PATTERN,...", help="Only these: codes such as 'GP?', or 'XX.L0*.*.*'.")
    ] = None,
    components: Annotated[
        tuple[str, str, str] | None, typer.Option(metavar="1 2 Z", help="The endings of their channel codes.")
    ] = None,
    utc_offset: Annotated[
        float | None, typer.Option(min=-14, max=14, metavar="HOURS", help="Of headers' times that are not UTC.")
    ] = None,
    dates: Annotated[
        str | None, typer.Option(metavar="'day first'|'month first'|ignore", help="How the headers' dates are read.")
    ] = None,
) -> None:
    """Pick P and S in recorded files, with no site. Receivers are taken in name order."""
    from edge.site.settings import Sensor
    from firmware_bridge.files.base import Dates, Reading
    from fracbox.jobs import picking_job
    from fracbox.no_site import Choices

    date_orders = get_args(Dates)
    if dates not in (None, *date_orders):
        raise FracboxError(f"--dates {dates}: choose from {', '.join(map(repr, date_orders))}")
    reading = Reading(utc_offset_h=utc_offset, dates=cast("Dates | None", dates), by_flags=True)
    choices = Choices(band, channels, Sensor(components=components), reading)
    with ExitStack() as forking:
        job = picking_job(records, choices, models, backend, passes, forking)
        _write(job, partial(_events, job), out)
