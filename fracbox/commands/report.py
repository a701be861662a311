"""`report`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.errors import need_extra
from fracbox.commands import papers
from fracbox.commands.common import Out, say

log = logging.getLogger("fracbox")


def report(
    catalogue: Annotated[
        Path, typer.Argument(metavar="CATALOGUE", help="A results folder, a state folder, or a table of events.")
    ],
    out: Out,
    site: papers.Site = None,
    well: papers.Well = None,
    wellhead: papers.Wellhead = (0.0, 0.0, 0.0),
    perforations: papers.Perforations = None,
    stages: papers.Stages = None,
    pumps: papers.PumpFiles = None,
    pump_offset: papers.PumpOffset = 0.0,
    dates: papers.Dates = None,
    only: Annotated[list[str] | None, typer.Option(metavar="STAGE", help="Only this stage; may be repeated.")] = None,
    units: Annotated[str, typer.Option(metavar="m|ft", help="Metric, or feet, barrels and psi.")] = "m",
    zone: Annotated[str, typer.Option(metavar="ZONE", help="Of the times shown: America/Denver, or -6.")] = "UTC",
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="In place of the site's name.")] = None,
) -> None:
    """Write report.html: each stage's figures, views and curves, in one file that prints well."""
    need_extra("plots", "matplotlib", "jinja2")
    from calibration.sitefile.load import read_settings
    from control_room.fleet.dossiers import stored_dossier
    from control_room.fleet.store import FILE
    from edge.catalogue.csv_files import replacing
    from reporting.dossier import read_dossier, with_papers
    from reporting.report.page import render_report
    from reporting.stages.study import Study
    from reporting.units import Style

    style = Style.named(units, zone)
    given = papers.papers_of(site, well, wellhead, perforations, stages, pumps, pump_offset, dates)
    if (catalogue / FILE).is_file():
        site_file = site / "site.toml" if site and site.is_dir() else site
        dossier = stored_dossier(catalogue, read_settings(site_file).name if site_file else None)
    else:
        dossier = read_dossier(catalogue, with_picks=False)
    dossier = with_papers(dossier, given)
    study = Study(replace(dossier, name=title or dossier.name))
    for source in dossier.sources:
        log.info("%s", source)
    for doubt in study.doubts():
        log.warning("%s", doubt)
    page = render_report(study, style, only or ())
    with replacing(out / "report.html") as file:
        file.write(page)
    say(str(out / "report.html"))
