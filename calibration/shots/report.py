"""The calibration's report, as text and as one HTML page."""

import base64
import html
from pathlib import Path

import numpy as np

from calibration.shots.calibrate import Calibration
from edge.catalogue.csv_files import replacing
from firmware_bridge.frames import iso


def report_text(result: Calibration) -> str:
    """The figures, for a terminal."""
    before, after = (1e3 * np.sqrt(np.nanmean(late**2)) for late in result.residuals_s)
    lines = [f"{len(result.shots)} shots; RMS residual {before:.2f} ms before, {after:.2f} ms after", ""]
    lines.append(f"{'shot':14}{'first arrival':29}{'P':>3}{'S':>4}   left out, it lands (m: east, north, depth)")
    for shot, seen, miss in zip(result.shots, result.recorded, result.left_out_m, strict=True):
        east, north, depth = miss
        lands = "-" if np.isnan(east) else f"{np.linalg.norm(miss):5.1f} away ({east:+.1f}, {north:+.1f}, {depth:+.1f})"
        p, s = np.isfinite(seen.time_s).sum(axis=1)
        lines.append(f"{shot.name:14}{iso(seen.start_ns):29}{p:3d}{s:4d}   {lands}")
    lines += ["", f"{'receiver':14}{'azimuth':>8}{'scatter':>9}{'P static':>10}{'S static':>10}   (degrees, ms)"]
    receivers = result.after.receivers
    for row in zip(
        receivers.names, receivers.azimuth_deg, result.orientation.scatter_deg, *(1e3 * receivers.static_s), strict=True
    ):
        lines.append(f"{row[0]:14}" + "{:8.1f}{:9.1f}{:10.2f}{:10.2f}".format(*row[1:]).replace("nan", "  -"))
    lines += ["", f"{'top (m)':>8}{'Vp before':>12}{'after':>7}{'Vs before':>12}{'after':>7}   (m/s)"]
    vp0, vs0 = result.before.model.speed_m_s
    vp1, vs1 = result.after.model.speed_m_s
    lines += [
        "{:8.0f}{:12.0f}{:7.0f}{:12.0f}{:7.0f}".format(*row)
        for row in zip(result.after.model.top_m, vp0, vp1, vs0, vs1, strict=True)
    ]
    return "\n".join(lines + [""] * bool(result.warnings) + [f"warning: {warning}" for warning in result.warnings])


def write_report(result: Calibration, path: Path, picture: Path | None) -> None:
    """A page that needs no other file."""
    title = html.escape(f"Calibration of {result.after.settings.name}")
    image = ""
    if picture:
        alt = "Hodograms, the model before and after, residuals, and shots left out"
        image = (
            f'<img style="max-width:100%" alt="{alt}"'
            f' src="data:image/png;base64,{base64.b64encode(picture.read_bytes()).decode()}">'
        )
    with replacing(path) as file:
        file.write(
            f'<!doctype html><meta charset="utf-8"><title>{title}</title><body'
            ' style="font-family:sans-serif;margin:2em">'
        )
        file.write(f"<h1>{title}</h1>{image}<pre>{html.escape(report_text(result))}</pre>\n")
