"""The calibration's report, as text and as one HTML page."""

import base64
import html
from pathlib import Path

import numpy as np

from calibration.shots.calibrate import Calibration
from edge.catalogue.csv_files import replacing
from firmware_bridge.frames import iso


def _shot_lines(result: Calibration) -> list[str]:
    """Each shot's picks, and its location error when it is left out."""
    lines = [f"{'shot':14}{'first arrival':29}{'P':>3}{'S':>4}   location error if left out (m: east, north, depth)"]
    for shot, record, error_m in zip(result.shots, result.recorded, result.left_out_m, strict=True):
        p_picks, s_picks = np.isfinite(record.time_s).sum(axis=1)
        east_m, north_m, depth_m = error_m
        error = "-"
        if not np.isnan(east_m):
            error = f"{np.linalg.norm(error_m):5.1f} away ({east_m:+.1f}, {north_m:+.1f}, {depth_m:+.1f})"
        lines.append(f"{shot.name:14}{iso(record.start_ns):29}{p_picks:3d}{s_picks:4d}   {error}")
    return lines


def _receiver_lines(result: Calibration) -> list[str]:
    """Each receiver's azimuth and statics."""
    receivers = result.after.receivers
    lines = [f"{'receiver':14}{'azimuth':>8}{'scatter':>9}{'P static':>10}{'S static':>10}   (degrees, ms)"]
    for receiver, name in enumerate(receivers.names):
        azimuth_deg = receivers.azimuth_deg[receiver]
        scatter_deg = result.orientation.scatter_deg[receiver]
        p_ms, s_ms = 1e3 * receivers.static_s[:, receiver]
        figures = f"{azimuth_deg:8.1f}{scatter_deg:9.1f}{p_ms:10.2f}{s_ms:10.2f}"
        lines.append(f"{name:14}" + figures.replace("nan", "  -"))
    return lines


def _layer_lines(result: Calibration) -> list[str]:
    """Each layer's velocities, before and after."""
    lines = [f"{'top (m)':>8}{'Vp before':>12}{'after':>7}{'Vs before':>12}{'after':>7}   (m/s)"]
    for layer, top_m in enumerate(result.after.model.top_m):
        vp_before, vs_before = result.before.model.speed_m_s[:, layer]
        vp_after, vs_after = result.after.model.speed_m_s[:, layer]
        lines.append(f"{top_m:8.0f}{vp_before:12.0f}{vp_after:7.0f}{vs_before:12.0f}{vs_after:7.0f}")
    return lines


def report_text(result: Calibration) -> str:
    """The calibration's figures and warnings, for a terminal."""
    mean_squares_s2 = np.nanmean(result.residuals_s**2, axis=(1, 2, 3))
    before_ms, after_ms = 1e3 * np.sqrt(mean_squares_s2)
    sections = [
        [f"{len(result.shots)} shots; RMS residual {before_ms:.2f} ms before, {after_ms:.2f} ms after"],
        _shot_lines(result),
        _receiver_lines(result),
        _layer_lines(result),
        [f"warning: {warning}" for warning in result.warnings],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def write_report(result: Calibration, path: Path, picture: Path | None) -> None:
    """Write an HTML page that needs no other file.

    Args:
        result: the calibration.
        path: the page's file.
        picture: a PNG file to embed, if there is one.
    """
    title = html.escape(f"Calibration of {result.after.settings.name}")
    text = html.escape(report_text(result))
    image = ""
    if picture:
        alt = "Hodograms, the model before and after, residuals, and shots left out"
        encoded = base64.b64encode(picture.read_bytes()).decode()
        image = f'<img style="max-width:100%" alt="{alt}" src="data:image/png;base64,{encoded}">'
    with replacing(path) as file:
        file.write(f'<!doctype html><meta charset="utf-8"><title>{title}</title>')
        file.write('<body style="font-family:sans-serif;margin:2em">')
        file.write(f"<h1>{title}</h1>{image}<pre>{text}</pre>\n")
