"""The command `report`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firmware_bridge.errors import need_extra
from fracbox.commands import job_options
from fracbox.commands.common import Out, say

if TYPE_CHECKING:
    from reporting.stages.job_data import JobData

log = logging.getLogger("fracbox")


def _job_data(catalogue: Path, site: Path | None) -> "JobData":
    """In a control room's state folder, the site file chooses among the sites. Raises FracboxError."""
    from calibration.sitefile.load import read_settings
    from control_room.fleet.job_data import stored_job_data
    from control_room.fleet.store import FILE
    from reporting.job_files import read_job_data

    if not (catalogue / FILE).is_file():
        return read_job_data(catalogue, with_picks=False)
    if site is None:
        return stored_job_data(catalogue, None)
    site_file = site / "site.toml" if site.is_dir() else site
    return stored_job_data(catalogue, read_settings(site_file).name)


def report(
    catalogue: Annotated[
        Path, typer.Argument(metavar="CATALOGUE", help="A results folder, a state folder, or a table of events.")
    ],
    out: Out,
    site: job_options.Site = None,
    well: job_options.Well = None,
    wellhead: job_options.Wellhead = (0.0, 0.0, 0.0),
    perforations: job_options.Perforations = None,
    stages: job_options.Stages = None,
    pumps: job_options.PumpFiles = None,
    pump_offset: job_options.PumpOffset = 0.0,
    dates: job_options.Dates = None,
    only: Annotated[list[str] | None, typer.Option(metavar="STAGE", help="Only this stage; may be repeated.")] = None,
    units: Annotated[str, typer.Option(metavar="m|ft", help="Metric, or feet, barrels and psi.")] = "m",
    zone: Annotated[str, typer.Option(metavar="ZONE", help="Of the times shown: America/Denver, or -6.")] = "UTC",
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="In place of the site's name.")] = None,
) -> None:
    """Write report.html: each stage's figures, views and curves, in one file that prints well."""
    need_extra("plots", "matplotlib", "jinja2")
    from edge.catalogue.csv_files import replacing
    from reporting.job_files import complete_job_data
    from reporting.report.page import render_report
    from reporting.stages.analysis import StageAnalysis
    from reporting.units import Style

    style = Style.named(units, zone)
    files = job_options.job_files_of(site, well, wellhead, perforations, stages, pumps, pump_offset, dates)
    job = complete_job_data(_job_data(catalogue, site), files)
    analysis = StageAnalysis(replace(job, name=title or job.name))
    for source in job.sources:
        log.info("%s", source)
    for warning in analysis.warnings():
        log.warning("%s", warning)
    page = render_report(analysis, style, only or ())
    path = out / "report.html"
    with replacing(path) as file:
        file.write(page)
    say(str(path))
