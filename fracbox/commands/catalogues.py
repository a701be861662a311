"""The commands `evaluate`, `plot` and `export`."""

import json
import math
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firmware_bridge.errors import FracboxError, need_extra
from fracbox.commands.common import Models, Out, console, say
from fracbox.commands.job_options import Site
from fracbox.commands.output import out_option

if TYPE_CHECKING:
    from edge.catalogue.records import Event

_EXPORTED_FILES = {"csv": "events.csv", "quakeml": "events.xml", "nonlinloc": "events.obs"}  # by format

CatalogueDir = Annotated[
    Path, typer.Argument(metavar="CATALOGUE", help="A folder with events.csv and picks.csv, or a box's state folder.")
]


def evaluate(
    catalogue: CatalogueDir,
    reference: Annotated[Path, typer.Option(metavar="DIR", help="The catalogue to hold it against.")],
    out: Annotated[Path | None, out_option("Where scores.json and the plots go.")] = None,
    time_s: Annotated[
        float, typer.Option(min=0, max=3600, help="Events match if their origins are this near...")
    ] = 0.05,
    distance_m: Annotated[float, typer.Option(min=0, help="...and their positions this near,")] = 150.0,
    pick_s: Annotated[float, typer.Option(min=0, max=60, help="or if four of their picks are this near.")] = 0.015,
) -> None:
    """Score a catalogue against a reference. Prints JSON."""
    from edge.catalogue.csv_files import replacing
    from reporting.exchange.reading import read_catalogue
    from reporting.scoring import Comparison, Tolerance

    tolerance = Tolerance(time_s, distance_m, pick_s)
    comparison = Comparison(read_catalogue(reference), read_catalogue(catalogue), tolerance)
    if not comparison.reference:
        raise FracboxError(f"{reference}: the reference holds no events")
    scores = json.dumps(comparison.scores(), indent=1)
    say(scores)
    if out:
        need_extra("plots", "matplotlib")
        from reporting.plots.catalogue import plot_comparison

        with replacing(out / "scores.json") as file:
            file.write(scores + "\n")
        console.print(f"picture: {plot_comparison(comparison, out / 'comparison.png')}")


def plot(
    catalogue: CatalogueDir,
    out: Out,
    records: Annotated[
        list[Path] | None, typer.Argument(metavar="[RECORD]...", help="For --event, unless the box kept its waveforms.")
    ] = None,
    site_path: Site = None,
    event: Annotated[
        str | None, typer.Option(metavar="ID", help="Draw this event's gather in place of the map.")
    ] = None,
    band: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="In Hz, for a gather with no site.")
    ] = None,
    models: Models = None,
) -> None:
    """Draw a catalogue's map and sections, or one event's gather."""
    need_extra("plots", "matplotlib")
    from calibration.sitefile.load import load_site
    from edge.catalogue.rows import is_by_stack, unrounded_event_row
    from edge.service.state import EVENTS
    from edge.site.stacking import has_subarray
    from fracbox.jobs import event_gather, event_section
    from reporting.exchange.reading import read_catalogue, stream_catalogue
    from reporting.plots.catalogue import plot_catalogue
    from reporting.plots.gather import plot_gather
    from reporting.plots.record_section import plot_record_section

    site = load_site(site_path) if site_path else None
    if event is None:
        events = read_catalogue(catalogue, with_picks=False)
        if not any(located.position_m for located in events):
            raise FracboxError(f"{catalogue}: it has no located events to map; draw a gather with --event")
        say(str(plot_catalogue(events, site, out / "catalogue.png")))
        return
    matches = (found for found in stream_catalogue(catalogue) if found.event_id == event)
    chosen = next(matches, None)
    if chosen is None:
        raise FracboxError(f"{catalogue}: no event {event!r}; take an id from the column event_id")
    is_located = chosen.position_m is not None and all(map(math.isfinite, chosen.position_m))
    if not chosen.picks and not (site and is_located):
        raise FracboxError(f"{catalogue}: event {event!r} has no picks, so its gather needs a position and the --site")
    if not records and not (catalogue / EVENTS).is_dir():
        raise FracboxError("a gather needs the waveforms; name the recording after the catalogue")
    records = records or [catalogue / EVENTS / f"{event}.mseed"]
    path = out / (re.sub(r"[^\w.-]", "_", event) + ".png")
    if site and is_located and (has_subarray(site) or is_by_stack(unrounded_event_row(chosen))):
        plot_record_section(chosen, site.receivers.names, event_section(chosen, records, site), path)
    else:
        plot_gather(chosen, *event_gather(chosen, records, site, band, models), path)
    say(str(path))


def export(
    catalogue: CatalogueDir,
    out: Out,
    kind: Annotated[str, typer.Option("--format", metavar="csv|quakeml|nonlinloc", help="What to write.")] = "csv",
    site_path: Site = None,
) -> None:
    """Write a catalogue as CSV, as QuakeML 1.2 (which needs the site's anchor) or as a NonLinLoc phase file."""
    from calibration.sitefile.load import read_settings
    from edge.catalogue.csv_files import replacing, write_catalogue
    from reporting.exchange.nonlinloc import phase_file
    from reporting.exchange.quakeml import quakeml
    from reporting.exchange.reading import stream_catalogue

    if kind not in _EXPORTED_FILES:
        raise FracboxError(f"no format is called {kind!r}; choose from csv, quakeml, nonlinloc")
    if kind == "quakeml" and site_path is None:
        raise FracboxError("QuakeML holds latitude and longitude; add --site, with an [anchor] in it")
    counter = count()  # advances with each event that is written

    def counted(events: Iterator["Event"]) -> Iterator["Event"]:
        for event in events:
            if event.picks or kind != "nonlinloc":
                next(counter)
            yield event

    events = counted(stream_catalogue(catalogue))
    path = out / _EXPORTED_FILES[kind]
    if kind == "csv":
        write_catalogue(out, events)
    else:
        if kind == "quakeml" and site_path:
            text = quakeml(events, read_settings(site_path).anchor)
        else:
            text = phase_file(events)
        with replacing(path) as file:
            file.writelines(text)
    console.print(f"{next(counter)} events in {path}")
