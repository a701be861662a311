"""The options that `report` and `control-room` share: the files that go with a catalogue."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from firmware_bridge.errors import FracboxError

if TYPE_CHECKING:
    from reporting.job_files import JobFiles

Site = Annotated[Path | None, typer.Option("--site", metavar="SITE", help="The site file.")]
Well = Annotated[Path | None, typer.Option(metavar="SURVEY", help="The treatment well's deviation survey.")]
Wellhead = Annotated[
    tuple[float, float, float], typer.Option(metavar="EAST NORTH DEPTH", help="Where that survey begins, in metres.")
]
Perforations = Annotated[Path | None, typer.Option(metavar="TABLE", help="Each stage's measured depths.")]
Stages = Annotated[Path | None, typer.Option(metavar="TABLE", help="When each stage starts, and perhaps ends.")]
PumpFiles = Annotated[
    list[Path] | None, typer.Option("--pumps", metavar="FILE...", help="The service company's files, or a folder.")
]
PumpOffset = Annotated[
    float,
    typer.Option("--pump-utc-offset", metavar="HOURS", min=-14, max=14, help="Of their clock, from the events'."),
]
Dates = Annotated[
    str | None,
    typer.Option(metavar="'day first'|'month first'|'year first'", help="Of their dates, if the events do not tell."),
]


def job_files_of(
    site: Path | None,
    well: Path | None,
    wellhead: tuple[float, float, float],
    perforations: Path | None,
    stages: Path | None,
    pumps: list[Path] | None,
    utc_offset_h: float,
    dates: str | None,
) -> "JobFiles":
    """Gather the values of the options above, in their order. Raises FracboxError if `dates` names no order."""
    from reporting.job_files import JobFiles
    from reporting.pumps.clock import ORDERS, Clock, Order

    if dates not in (None, *ORDERS):
        choices = ", ".join(map(repr, ORDERS))
        raise FracboxError(f"--dates {dates}: choose from {choices}")
    clock = Clock(cast(Order | None, dates), utc_offset_h)
    return JobFiles(site, well, wellhead, perforations, stages, pumps or (), clock)
