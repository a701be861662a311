"""`init`, `check` and `calibrate`."""

import logging
import math
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from firmware_bridge.errors import FracboxError, StateError, need_extra
from fracbox.commands.common import Backend, Models, Out, Records, SitePath, console, progress, say
from fracbox.commands.output import out_option

if TYPE_CHECKING:
    from edge.site.site import Site
    from firmware_bridge.files.recording import Recording

log = logging.getLogger("fracbox")
SomeRecords = Annotated[list[Path] | None, typer.Argument(metavar="[RECORD]...", help="A recording of the site.")]


def _can_plot() -> bool:
    try:
        need_extra("plots", "matplotlib", purpose="the picture")
    except FracboxError as error:
        log.warning("%s", error)
        return False
    return True


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where the site goes.")] = Path(),
    records: SomeRecords = None,
    surface: Annotated[
        bool | None,
        typer.Option(
            "--surface/--well", help="For a surface array, or with --well for a well; by default the recording tells."
        ),
    ] = None,
) -> None:
    """Write a commented site to start from. A recording fills in the receivers' names."""
    from calibration.sitefile.starter import is_surface_recording, write_starter
    from firmware_bridge.files.base import Reading
    from firmware_bridge.files.recording import Recording
    from firmware_bridge.frames import NUMBERED

    recording = Recording(records) if records else None
    if surface and records and recording and any(channel.network == NUMBERED for channel in recording.rates_hz):
        # Unless their headers say otherwise, numbered traces are then a receiver each.
        recording = Recording(records, Reading(receivers=len(recording.rates_hz)))
    if surface is None and recording and is_surface_recording(recording):
        console.print("The recording looks like a surface array's; if it is not, start again with --well.")
        surface = True
    write_starter(folder, recording, bool(surface))
    console.print(
        "Put your own values in site.toml, receivers.csv and velocity.csv, then run: fracbox check"
        f" {folder / 'site.toml'}"
    )


def check(
    site_path: SitePath,
    records: SomeRecords = None,
    out: Annotated[Path | None, out_option("Where the picture goes; a temporary folder by default.")] = None,
) -> None:
    """List the errors and warnings of a site, and of a recording of it."""
    from calibration.checks import baud_needed, check_recording, detection_summary, expected_channels, site_warnings
    from calibration.sitefile.load import load_site
    from calibration.traveltimes.cache import site_tables
    from edge.site.band import grid_rate_hz
    from firmware_bridge.files.recording import Recording
    from firmware_bridge.frames import iso

    site = load_site(site_path)
    settings = site.settings
    depth_m = site.receivers.position_m[:, 2]
    vp, vs = site.model.speed_m_s
    site_tables(site)
    say(f"site {settings.name}: {len(depth_m)} receivers at depths of {depth_m.min():.0f} to {depth_m.max():.0f} m")
    say(
        f"{len(vp)} layers from {site.model.top_m[0]:.0f} m: Vp {vp.min():.0f} to {vp.max():.0f} m/s, Vs {vs.min():.0f}"
        f" to {vs.max():.0f} m/s"
    )

    say(detection_summary(site))

    noise = None
    recording_warnings = []
    channels = expected_channels(site)
    rate_hz = float(grid_rate_hz(settings.signal.band_hz))
    if records:
        recording = Recording(records, site.reading)
        channels = len(recording.rates_hz)
        rate_hz = max(recording.rates_hz.values())
        say(
            f"recording: {channels} channels at {rate_hz:g} Hz, from {iso(recording.start_ns)} to"
            f" {iso(recording.end_ns)}"
        )
        survey = check_recording(site, recording)
        site = replace(site, recorded_channels=recording.channels)
        recording_warnings = survey.warnings
        noise = survey.noise
    warnings = site_warnings(site) + recording_warnings

    baud = baud_needed(site, channels, rate_hz)
    link = settings.link
    say(f"serial bandwidth: {channels} channels at {rate_hz:g} Hz as {link.wire} need up to {baud / 1e6:.2f} Mbaud")
    if baud > link.baud:
        ports = math.ceil(baud / link.baud)
        warnings.append(
            f"one port at {link.baud} baud may fall behind in strong events: use {ports} ports, a"
            " faster one, a leaner format or SeedLink; files are not affected"
        )
    say("\n".join(f"warning: {warning}" for warning in warnings) or "no warnings")
    if _can_plot():
        from reporting.plots.site import plot_site

        folder = out or Path(tempfile.mkdtemp(prefix="fracbox-"))
        picture = plot_site(site, noise, folder / "site.png")
        console.print(f"picture: {picture}")


def calibrate(
    site_path: SitePath,
    records: Records,
    out: Out,
    shots: Annotated[
        Path | None, typer.Option(metavar="CSV", help="The shots' locations, and their rough times if known.")
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(metavar="CATALOGUE", help="In place of shots: strong events give a surface array's statics."),
    ] = None,
    within: Annotated[
        float, typer.Option(min=0.01, max=86400, metavar="SECONDS", help="How far off the shots' times may be.")
    ] = 2.0,
    models: Models = None,
    backend: Backend = "auto",
) -> None:
    """Find tool azimuths, velocities, anisotropy and statics from shots, and write a calibrated site with a report."""
    from calibration.sitefile.load import load_site

    if (shots is None) == (events is None):
        raise FracboxError("give either --shots, or --events for the statics alone")
    site = load_site(site_path)
    folder = site.path.parent
    inputs = site.path, folder / site.settings.receivers, folder / site.settings.velocity
    outputs = {(out / name).resolve() for name in ("site.toml", "receivers.csv", "velocity.csv")}
    if any(path.resolve() in outputs for path in inputs):
        raise StateError(f"{out}: the calibrated site would replace the one that it starts from; choose another --out")
    if shots:
        _calibrate_from_shots(site, shots, records, out, within, models, backend)
    elif events:
        _calibrate_from_events(site, events, records, out)


def _open_recording(site: "Site", records: list[Path]) -> tuple["Site", "Recording"]:
    """The recording, and the site as it was at its time."""
    from calibration.sitefile.stationxml.stations import during
    from firmware_bridge.files.recording import Recording

    recording = Recording(records, site.reading)
    return during(site, recording.start_ns, recording.end_ns), recording


def _calibrate_from_events(site: "Site", catalogue: Path, records: list[Path], out: Path) -> None:
    from calibration.correlation.events import statics_from_events
    from calibration.correlation.statics import statics_lines
    from calibration.sitefile.save import save_site
    from edge.site.stacking import is_stacked
    from reporting.exchange.reading import read_catalogue

    if not is_stacked(site):
        raise FracboxError(f"{site.path}: --events needs a stacked site; set [stack] enabled = true, or use --shots")
    events = read_catalogue(catalogue, with_picks=False)
    site, recording = _open_recording(site, records)
    with progress("calibrating") as advance:
        result = statics_from_events(site, events, recording, lambda share: advance(share, "correlating the events"))
    path = save_site(result.site, out)
    before_ms, after_ms = (1e3 * scatter_s for scatter_s in result.scatter_s)
    say(f"{result.events} events; median P residual {before_ms:.2f} ms before, {after_ms:.2f} ms after")
    say("\n".join(statics_lines(site.receivers.names, result.change_s)))
    error_percent = result.site.settings.model.error_percent
    say(f"Events cannot show an error that moves them all, as shots can. The site allows {error_percent:g}% for it.")
    console.print(f"The calibrated site is {path}")


def _calibrate_from_shots(
    site: "Site", shots: Path, records: list[Path], out: Path, within_s: float, models: Path | None, backend: str
) -> None:
    from calibration.shots import calibrate as method
    from calibration.shots.report import report_text, write_report
    from calibration.shots.stacked import calibrate_stacked
    from calibration.shots.table import read_shots
    from calibration.sitefile.save import save_site
    from edge.inference.bundle import open_bundle
    from edge.inference.pickers import load_pickers
    from edge.site.stacking import is_stacked

    listed = read_shots(shots, site)
    site, recording = _open_recording(site, records)
    if is_stacked(site):
        calibrated = partial(calibrate_stacked, site, listed, recording)
    else:
        pickers = load_pickers(open_bundle(models), backend, len(site.receivers.names))
        calibrated = partial(method.calibrate, site, listed, recording, pickers)
    with progress("calibrating") as advance:
        result = calibrated(within_s, advance)
    path = save_site(result.site, out)
    with tempfile.TemporaryDirectory() as gathers:
        pictures = {}
        if _can_plot():
            from reporting.plots.shot_gathers import plot_shot_gathers
            from reporting.plots.shots import plot_calibration

            overview = plot_calibration(result, out / "report.png")
            pictures[overview] = "Hodograms, the model before and after, residuals, and shots left out"
            pictures.update(plot_shot_gathers(result, Path(gathers)))
        write_report(result, out / "report.html", pictures)
    say(report_text(result))
    console.print(f"The calibrated site is {path}, and its report {out / 'report.html'}")
