"""The calibration's report, as text and as one HTML page."""

import base64
import html
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from calibration.correlation.statics import statics_lines
from calibration.shots.anisotropy import THOMSEN_NAMES, Anisotropy
from calibration.shots.arrivals import ONSETS
from calibration.shots.calibrate import Calibration
from calibration.shots.finding import ShotRecord
from calibration.shots.table import Shot
from edge.catalogue.csv_files import replacing
from firmware_bridge.frames import iso


def _verdict_lines(result: Calibration) -> list[str]:
    """Whether the calibration is good enough to use, and if not, what to do."""
    if result.problems:
        return ["This calibration is NOT good enough to use:", *(f"- {problem}." for problem in result.problems)]
    errors_m = np.linalg.norm(result.left_out_m, axis=1)
    return [
        "This calibration is good enough to use.",
        f"A shot that is left out is located {np.nanmedian(errors_m):.1f} m off in the median, and"
        f" {np.nanmax(errors_m):.1f} m at worst.",
    ]


def _anisotropy_lines(anisotropy: Anisotropy | None) -> list[str]:
    """Thomsen's parameters along the shots' rays, and which of them the shots resolve."""
    if anisotropy is None:
        return ["The grids give the traveltimes, so the velocities and their anisotropy are not fitted."]
    estimate = anisotropy.along_rays
    if anisotropy.is_fitted:
        lines = ["The shots show anisotropy, and Thomsen's parameters are fitted."]
    else:
        lines = ["The shots give no reason to change Thomsen's parameters, so they stay as they started."]
    lines.append(f"{'':14}{'before':>15}{'after':>18}   (means along the shots' rays)")
    for index, name in enumerate(THOMSEN_NAMES):
        before = f"{estimate.before[index]:.2f} +- {estimate.prior_sigma[index]:.2f}"
        after = f"{estimate.after[index]:.3f} +- {estimate.sigma[index]:.3f}"
        lines.append(
            f"{name:14}{before:>15}{after:>18}   {'resolved' if estimate.is_resolved[index] else 'NOT resolved'}"
        )
    if not estimate.is_resolved.all():
        lines.append("Shots at other angles to the receivers, or with SH and SV, would resolve more.")
        lines.append("The errors of the events allow for what is not resolved.")
    return lines


def _offset(error_m: np.ndarray) -> str:
    east_m, north_m, depth_m = error_m
    if np.isnan(east_m):
        return "-"
    return f"{np.linalg.norm(error_m):5.1f} away ({east_m:+.1f}, {north_m:+.1f}, {depth_m:+.1f})"


def _shot_lines(result: Calibration) -> list[str]:
    """Each shot's picks and onsets, and its location error when it is left out."""
    counts = "".join(f"{kind:>4}" for kind in ("P", "S", "SH", "SV"))
    lines = [f"{'shot':14}{'first arrival':28}{counts}   location error if left out (m: east, north, depth)"]

    def line(shot: Shot, record: ShotRecord, onsets: Iterable[object], remark: str) -> str:
        counts = "".join(f"{count:>4}" for count in (*np.isfinite(record.time_s).sum(axis=1), *onsets))
        return f"{shot.name:14}{iso(record.start_ns):28}{counts}   {remark}"

    onsets = np.isfinite(result.inversion.arrivals.time_s[:, ONSETS]).sum(axis=2)
    for index, (shot, record) in enumerate(zip(result.shots, result.recorded, strict=True)):
        lines.append(line(shot, record, onsets[index] if onsets.any() else "--", _offset(result.left_out_m[index])))
    return lines + [line(one.shot, one.record, "--", f"{_offset(one.error_m)} REJECTED") for one in result.rejected]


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


def _whole_array_lines(result: Calibration) -> list[str]:
    """The statics of a stacked site, which has too many receivers to list; no lines for any other."""
    if result.whole_array is None:
        return []
    fitted = f"The picks and the velocities are of {len(result.after.receivers.names)} evenly spread receivers."
    return [fitted, *statics_lines(result.site.receivers.names, result.whole_array.static_change_s)]


def _layer_lines(result: Calibration) -> list[str]:
    """Each layer's vertical velocities before and after, and its Thomsen's parameters if it has any."""
    header = f"{'top (m)':>8}{'Vp before':>12}{'after':>7}{'Vs before':>12}{'after':>7}"
    model = result.after.model
    thomsen = result.anisotropy.by_layer if result.anisotropy and model.thomsen.any() else None
    if thomsen:
        header += "".join(f"{name:>9} " for name in THOMSEN_NAMES)
    lines = [header + ("   (vertical, m/s; ? is not resolved)" if thomsen else "   (m/s)")]
    for layer, top_m in enumerate(model.top_m):
        vp_before, vs_before = result.before.model.speed_m_s[:, layer]
        vp_after, vs_after = model.speed_m_s[:, layer]
        line = f"{top_m:8.0f}{vp_before:12.0f}{vp_after:7.0f}{vs_before:12.0f}{vs_after:7.0f}"
        if thomsen:
            marks = np.where(thomsen.is_resolved[:, layer], " ", "?")
            line += "".join(f"{value:9.3f}{mark}" for value, mark in zip(thomsen.after[:, layer], marks, strict=True))
        lines.append(line.rstrip())
    return lines


def report_text(result: Calibration) -> str:
    """The calibration's figures, its warnings and the verdict on it, for a terminal."""
    mean_squares_s2 = np.nanmean(result.residuals_s**2, axis=(1, 2, 3))
    before_ms, after_ms = 1e3 * np.sqrt(mean_squares_s2)
    sections = [
        [f"{len(result.shots)} shots; RMS residual {before_ms:.2f} ms before, {after_ms:.2f} ms after"],
        _shot_lines(result),
        _whole_array_lines(result) or _receiver_lines(result),
        _layer_lines(result),
        _anisotropy_lines(result.anisotropy),
        [f"warning: {warning}" for warning in result.warnings],
        _verdict_lines(result),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _image(picture: Path, description: str) -> str:
    encoded = base64.b64encode(picture.read_bytes()).decode()
    return f'<p><img style="max-width:100%" alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'


def write_report(result: Calibration, path: Path, pictures: Mapping[Path, str]) -> None:
    """Write an HTML page that needs no other file.

    Args:
        result: the calibration.
        path: the page's file.
        pictures: PNG files to embed, each with its description.
    """
    title = html.escape(f"Calibration of {result.after.settings.name}")
    verdict, *details = map(html.escape, _verdict_lines(result))
    with replacing(path) as file:
        file.write(f'<!doctype html><meta charset="utf-8"><title>{title}</title>')
        file.write('<body style="font-family:sans-serif;margin:2em">')
        file.write(f"<h1>{title}</h1><h2>{verdict}</h2><p>{'<br>'.join(details)}</p>")
        file.write(f'<pre style="white-space:pre-wrap">{html.escape(report_text(result))}</pre>')
        file.writelines(_image(picture, description) for picture, description in pictures.items())
        file.write("\n")
