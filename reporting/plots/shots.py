"""The picture in the calibration's report."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from calibration.shots.calibrate import Calibration
from calibration.shots.finding import tool_axes
from edge.numerics import TINY
from edge.site.velocity import PHASES
from reporting.plots.canvas import PHASE_COLOURS, draw_view, new_figure, save

_HODOGRAMS_IN_A_ROW = 10
_HODOGRAM_SAMPLES = 16  # of the P pulse
_HODOGRAM_HEIGHT_IN = 1.5
_DEPTH_MARGIN_M = 50


def _hodogram_rows(result: Calibration) -> int:
    return math.ceil(len(result.after.receivers.names) / _HODOGRAMS_IN_A_ROW)


def _draw_hodogram(axes: Axes, motion: np.ndarray, to_shot_m: np.ndarray) -> None:
    """The horizontal part of a receiver's motion (3, samples), scaled to one, and the direction to the shot."""
    east, north, _ = motion
    peak = np.hypot(east, north).max() + TINY
    direction = to_shot_m[:2] / (np.linalg.norm(to_shot_m[:2]) + TINY)
    axes.plot(*np.outer(direction, [-1.1, 1.1]), "--", color="0.6", linewidth=0.8)
    axes.plot(east / peak, north / peak, color=PHASE_COLOURS[0], linewidth=1)
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")


def _draw_hodograms(figure: SubFigure, result: Calibration) -> None:
    """Of the clearest shot, with each tool turned to its calibrated azimuth."""
    receivers = result.after.receivers
    clearest = int(np.argmax([np.median(recorded.snr) for recorded in result.recorded]))
    shot = result.shots[clearest]
    motions = tool_axes(result.after) @ result.recorded[clearest].pulses[..., :_HODOGRAM_SAMPLES]
    figure.suptitle(f"P motion of {shot.name} seen from above, north up; dashed, the line to the shot")
    panels = figure.subplots(_hodogram_rows(result), _HODOGRAMS_IN_A_ROW, squeeze=False).ravel()
    for axes in panels:
        axes.set_axis_off()
    for receiver, name in enumerate(receivers.names):
        _draw_hodogram(panels[receiver], motions[receiver], shot.position_m - receivers.position_m[receiver])
        azimuth_deg = receivers.azimuth_deg[receiver]
        azimuth = "?" if np.isnan(azimuth_deg) else round(azimuth_deg) % 360
        panels[receiver].set_title(f"{name} {azimuth}°")


def _draw_velocities(axes: Axes, result: Calibration) -> None:
    tops_m = result.after.model.top_m
    depths_m = np.append(result.after.receivers.position_m[:, 2], result.after.volume_m[:, 2])
    edges_m = np.append(tops_m, max(depths_m.max(), tops_m[-1]) + _DEPTH_MARGIN_M)
    for site, when, linestyle in ((result.before, "before", ":"), (result.after, "after", "-")):
        for phase, speed_m_s, colour in zip(PHASES, site.model.speed_m_s, PHASE_COLOURS, strict=True):
            axes.stairs(
                speed_m_s,
                edges_m,
                orientation="horizontal",
                baseline=None,
                color=colour,
                linestyle=linestyle,
                label=f"{phase} {when}",
            )
    axes.set(title="Vertical velocities", xlabel="m/s", ylabel="depth (m)")
    axes.set_ylim(depths_m.max() + _DEPTH_MARGIN_M, depths_m.min() - _DEPTH_MARGIN_M)
    axes.legend()


def _draw_residuals(axes: Axes, result: Calibration) -> None:
    before_ms, after_ms = 1e3 * result.residuals_s
    shots, _, receivers = before_ms.shape
    numbers = np.tile(np.arange(1, receivers + 1), shots)
    for residuals_ms, when, marker, alpha in ((before_ms, "before", "x", 0.3), (after_ms, "after", ".", 1.0)):
        for phase, colour in enumerate(PHASE_COLOURS):
            label = f"{PHASES[phase]} {when}"
            axes.scatter(residuals_ms[:, phase].ravel(), numbers, 18, colour, marker=marker, alpha=alpha, label=label)
    axes.set(title="Residuals", xlabel="observed minus computed (ms)", ylabel="receiver", ylim=(receivers + 1, 0))
    axes.legend()


def _draw_shots(axes: Axes, view: tuple[int, int], result: Calibration) -> None:
    true_m = np.array([shot.position_m for shot in result.shots])
    located_m = true_m + result.left_out_m
    draw_view(axes, view, None)
    axes.plot(*true_m[:, view].T, "k*", markersize=9, label="true position")
    axes.plot(*located_m[:, view].T, "o", color=PHASE_COLOURS[0], fillstyle="none", label="located when left out")
    if result.rejected:
        rejected_m = np.array([one.shot.position_m for one in result.rejected])
        axes.plot(*rejected_m[:, view].T, "x", color=PHASE_COLOURS[0], label="rejected")
    axes.set_title("Shots")


def plot_calibration(result: Calibration, path: Path) -> Path:
    """Draw hodograms, velocities, residuals, and where each shot is located when left out. Raises StateError."""
    hodograms_in = _HODOGRAM_HEIGHT_IN * _hodogram_rows(result)
    figure = new_figure(14, 5 + hodograms_in, f"Calibration of {result.after.settings.name}")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[hodograms_in, 4.6]).ravel()
    _draw_hodograms(top, result)
    velocity_axes, residual_axes, map_axes, section_axes = bottom.subplots(1, 4)
    _draw_velocities(velocity_axes, result)
    _draw_residuals(residual_axes, result)
    _draw_shots(map_axes, (0, 1), result)
    _draw_shots(section_axes, (0, 2), result)
    map_axes.legend()
    return save(figure, path)
