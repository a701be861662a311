"""Each shot's gather, with its picks and the arrivals that the calibrated model computes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from calibration.shots.arrivals import ONSETS, sh_directions
from calibration.shots.calibrate import Calibration
from calibration.shots.finding import ShotRecord
from calibration.shots.inversion import computed_times
from calibration.shots.orientation import rays_to_receivers
from calibration.shots.table import Shot
from edge.numerics import TINY
from edge.site.site import Site
from edge.site.velocity import SH, SV, P
from reporting.plots.canvas import PHASE_COLOURS, new_figure, save

_WAVES = ("P", "SH", "SV")
_WAVE_COLOURS = (*PHASE_COLOURS, "#1b8a4b")
_UNORIENTED_COLOUR = "0.45"
_COLUMNS = 2
_SHOTS_IN_A_PICTURE = 6
_MAX_RECEIVERS = 48  # of a gather; of a larger array, evenly spaced ones are drawn
_WIDTH_IN = 14
_RECEIVER_HEIGHT_IN = 0.2
_TITLE_HEIGHT_IN = 1.0
_TRACE_AMPLITUDE = 0.9  # in units of the spacing of the receivers' rows


@dataclass(frozen=True)
class _Panel:
    """What is drawn of one shot."""

    shot: Shot
    record: ShotRecord
    onset_s: np.ndarray | None = None  # (2, receivers), of SH and SV
    fault: str = ""  # why it is rejected


def _panels(result: Calibration) -> list[_Panel]:
    """In the order of firing."""
    onsets_s = result.inversion.arrivals.time_s[:, ONSETS]
    panels = [_Panel(*of_shot) for of_shot in zip(result.shots, result.recorded, onsets_s, strict=True)]
    panels += [_Panel(one.shot, one.record, fault=one.fault) for one in result.rejected]
    return sorted(panels, key=lambda panel: panel.record.start_ns)


def _draw_traces(axes: Axes, site: Site, panel: _Panel, receivers: np.ndarray, time_ms: np.ndarray) -> None:
    """Rotated to the directions of P, SH and SV, and scaled to each receiver's peak."""
    position_m = panel.shot.position_m[None]
    (p,) = rays_to_receivers(site, position_m)
    (sh,) = sh_directions(site, position_m)
    rotated = np.stack([p, sh, np.cross(sh, p)], axis=1) @ panel.record.rotated(site)
    is_oriented = panel.record.is_oriented(site)
    for row, receiver in enumerate(receivers):
        traces = rotated[receiver] if is_oriented[receiver] else panel.record.traces[receiver]
        scale = _TRACE_AMPLITUDE / (np.abs(traces).max() + TINY)
        for trace, colour in zip(traces, _WAVE_COLOURS, strict=True):
            axes.plot(
                time_ms, row - scale * trace, color=colour if is_oriented[receiver] else _UNORIENTED_COLOUR, lw=0.6
            )


def _draw_gather(axes: Axes, site: Site, panel: _Panel, receivers: np.ndarray) -> None:
    record = panel.record
    (computed_s,), _ = computed_times(site, panel.shot.position_m[None])
    firing_s = np.nanmedian(record.time_s[P] - computed_s[P])
    time_s = record.traces_start_s + np.arange(record.traces.shape[-1]) / record.rate_hz
    time_ms = 1e3 * (time_s - firing_s)
    _draw_traces(axes, site, panel, receivers, time_ms)

    rows = np.arange(len(receivers))
    for wave in (P, SH, SV) if site.model.thomsen.any() else (P, SH):
        axes.plot(1e3 * computed_s[wave, receivers], rows, "--", color=_WAVE_COLOURS[wave], linewidth=0.8)
    for pick_s in record.time_s:
        axes.plot(1e3 * (pick_s[receivers] - firing_s), rows, "k|", markersize=9, markeredgewidth=1.3)
    if panel.onset_s is not None:
        for onset_s, colour in zip(panel.onset_s, _WAVE_COLOURS[SH:], strict=True):
            axes.plot(1e3 * (onset_s[receivers] - firing_s), rows, "o", color=colour, markersize=3)

    title = f"{panel.shot.name} is rejected: {panel.fault}" if panel.fault else panel.shot.name
    axes.set_title(title, color=PHASE_COLOURS[P] if panel.fault else "black")
    axes.set_yticks(rows, [site.receivers.names[receiver] for receiver in receivers], fontsize=7)
    axes.set(xlabel="ms from firing", xlim=(time_ms[0], time_ms[-1]), ylim=(len(rows), -1))


def _legend_handles() -> list[Line2D]:
    traces = [
        Line2D([], [], color=colour, label=f"{wave} component")
        for wave, colour in zip(_WAVES, _WAVE_COLOURS, strict=True)
    ]
    return [
        *traces,
        Line2D([], [], color=_UNORIENTED_COLOUR, label="not rotated"),
        Line2D([], [], color="k", marker="|", linestyle="", label="P or S pick"),
        Line2D([], [], color="k", marker="o", markersize=3, linestyle="", label="SH or SV onset"),
        Line2D([], [], color="k", linestyle="--", linewidth=0.8, label="computed"),
    ]


def plot_shot_gathers(result: Calibration, folder: Path) -> Iterator[tuple[Path, str]]:
    """Draw the gathers, a few to a picture. Yields each picture with its description. Raises StateError."""
    site = result.after
    count = len(site.receivers.names)
    receivers = np.linspace(0, count - 1, min(count, _MAX_RECEIVERS)).round().astype(int)
    panels = _panels(result)
    for number, first in enumerate(range(0, len(panels), _SHOTS_IN_A_PICTURE), start=1):
        shown = panels[first : first + _SHOTS_IN_A_PICTURE]
        rows = math.ceil(len(shown) / _COLUMNS)
        height_in = _TITLE_HEIGHT_IN + rows * (_TITLE_HEIGHT_IN + _RECEIVER_HEIGHT_IN * len(receivers))
        figure = new_figure(_WIDTH_IN, height_in, "The shots' gathers")
        for index, panel in enumerate(shown, start=1):
            _draw_gather(figure.add_subplot(rows, _COLUMNS, index), site, panel, receivers)
        handles = _legend_handles()
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
        names = ", ".join(panel.shot.name for panel in shown)
        yield save(figure, folder / f"gathers-{number}.png"), f"The gathers of {names}, with their picks"
