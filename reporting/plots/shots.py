"""The picture in the calibration's report."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from calibration.shots.calibrate import Calibration
from edge.site.velocity import PHASES
from reporting.plots.canvas import PHASE_COLOURS, draw_view, new_figure, save

_COLUMNS = 10


def _hodograms(part: SubFigure, result: Calibration) -> None:
    site = result.after
    best = int(np.argmax([np.median(shot.snr) for shot in result.recorded]))
    motion = (
        site.receivers.axes(np.nan_to_num(site.receivers.azimuth_deg), site.settings.sensor)
        @ result.recorded[best].pulses[..., :16]
    )
    part.suptitle(f"P motion of {result.shots[best].name} seen from above, north up; dashed, the line to the shot")
    panels = part.subplots(-(-len(motion) // _COLUMNS), _COLUMNS, squeeze=False).ravel()
    for axes in panels:
        axes.set_axis_off()
    for axes, name, azimuth, position, (east, north, _) in zip(
        panels, site.receivers.names, site.receivers.azimuth_deg, site.receivers.position_m, motion, strict=False
    ):
        size, line = np.hypot(east, north).max() + 1e-30, (result.shots[best].position_m - position)[:2]
        axes.plot(*np.outer(line / (np.linalg.norm(line) + 1e-9), [-1.1, 1.1]), "--", color="0.6", linewidth=0.8)
        axes.plot(east / size, north / size, color=PHASE_COLOURS[0], linewidth=1)
        axes.set(
            xlim=(-1.15, 1.15),
            ylim=(-1.15, 1.15),
            aspect="equal",
            title=f"{name} {'?' if np.isnan(azimuth) else round(azimuth)}°",
        )


def _model(axes: Axes, result: Calibration) -> None:
    depths = np.append(result.after.receivers.position_m[:, 2], result.after.volume_m[:, 2])
    edges = np.append(result.after.model.top_m, max(depths.max(), result.after.model.top_m[-1]) + 50)
    for site, when, style in ((result.before, "before", ":"), (result.after, "after", "-")):
        for phase, speed, colour in zip(PHASES, site.model.speed_m_s, PHASE_COLOURS, strict=True):
            axes.stairs(
                speed,
                edges,
                orientation="horizontal",
                baseline=None,
                color=colour,
                linestyle=style,
                label=f"{phase} {when}",
            )
    axes.set(title="Velocities", xlabel="m/s", ylabel="depth (m)", ylim=(depths.max() + 50, depths.min() - 50))
    axes.legend()


def plot_calibration(result: Calibration, path: Path) -> Path:
    """Hodograms, the model before and after, residuals, and where each shot lands when left out."""
    names = result.after.receivers.names
    rows = -(-len(names) // _COLUMNS)
    figure = new_figure(14, 5 + 1.5 * rows, f"Calibration of {result.after.settings.name}")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1.5 * rows, 4.6]).ravel()
    _hodograms(top, result)
    model, misfit, plan, section = bottom.subplots(1, 4)
    _model(model, result)
    order = np.broadcast_to(np.arange(1, len(names) + 1), result.residuals_s.shape[1::2]).ravel()
    for late, (when, marker, alpha) in zip(
        1e3 * result.residuals_s, (("before", "x", 0.3), ("after", ".", 1.0)), strict=True
    ):
        for phase, colour in enumerate(PHASE_COLOURS):
            label = f"{PHASES[phase]} {when}"
            misfit.scatter(late[:, phase].ravel(), order, 18, colour, marker=marker, alpha=alpha, label=label)
    misfit.set(title="Residuals", xlabel="observed minus computed (ms)", ylabel="receiver", ylim=(len(names) + 1, 0))
    misfit.legend()
    true = np.array([shot.position_m for shot in result.shots])
    for axes, view in ((plan, (0, 1)), (section, (0, 2))):
        draw_view(axes, view, None)
        axes.plot(*true[:, view].T, "k*", markersize=9, label="true place")
        axes.plot(
            *(true + result.left_out_m)[:, view].T,
            "o",
            color=PHASE_COLOURS[0],
            fillstyle="none",
            label="located when left out",
        )
        axes.set(title="Shots")
    plan.legend()
    return save(figure, path)
