"""Pictures of catalogues."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

from edge.catalogue.rows import Row, covariance
from edge.site.site import Site
from edge.site.velocity import PHASES
from firmware_bridge.frames import NS, from_iso
from reporting.plots.canvas import PHASE_COLOURS, VIEWS, draw_view, new_figure, save
from reporting.scoring import Comparison, position

_NINETY_PERCENT = 2.146  # standard deviations, in two dimensions
_MOST_ELLIPSES = 500
_DOUBTFUL = {"edge", "unconstrained"}


def _ellipse(row: Row, view: tuple[int, int]) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance(row))[np.ix_(view, view)])
    turn = np.linspace(0, 2 * np.pi, 40)
    return (
        position(row)[list(view)]
        + _NINETY_PERCENT * (np.stack([np.cos(turn), np.sin(turn)], axis=1) * np.sqrt(values.clip(0))) @ vectors.T
    )


def plot_catalogue(rows: Sequence[Row], site: Site | None, path: Path) -> Path:
    """Map, two sections, and magnitude against time."""
    figure = new_figure(
        14,
        8,
        f"{len(rows)} events from {rows[0]['time'][:19]}Z, with 90% error ellipses; crosses are on the edge or"
        " unconstrained",
    )
    panels = figure.subplot_mosaic("abc;ttt", height_ratios=[2.4, 1])
    minutes = np.array([from_iso(row["time"]) - from_iso(rows[0]["time"]) for row in rows]) / NS / 60
    places, mw = np.array([position(row) for row in rows]), np.array([row.get("mw") for row in rows], float)
    sure = np.array([not _DOUBTFUL & set(row["flags"]) for row in rows])
    area = 10 + 18 * np.nan_to_num(mw - np.nanmin(np.append(mw, np.inf))) ** 2
    for name, view in zip("abc", VIEWS, strict=True):
        draw_view(panels[name], view, site)
        ellipses = [_ellipse(row, view) for row, shown in zip(rows, sure, strict=True) if shown][:_MOST_ELLIPSES]
        panels[name].add_collection(LineCollection(ellipses, colors="0.75", linewidths=0.5, zorder=1), autolim=False)
        across, up = places[:, view].T
        shade = minutes[sure]
        panels[name].scatter(across[sure], up[sure], area[sure], shade, vmin=0, vmax=minutes.max(), zorder=2)
        panels[name].scatter(across[~sure], up[~sure], 14, "0.5", marker="x", linewidths=0.7)
    sized = np.isfinite(mw).any()
    panels["t"].scatter(minutes, mw if sized else np.arange(1, len(rows) + 1), area, minutes)
    panels["t"].set(xlabel="minutes (which also give the colour)", ylabel="Mw" if sized else "events so far")
    return save(figure, path)


def plot_comparison(comparison: Comparison, path: Path) -> Path:
    """Where the matched events moved, and the errors of positions, picks and magnitudes."""
    scores = comparison.scores()
    figure = new_figure(
        14,
        8,
        "{} of {reference} reference events found, and {unmatched} others".format(len(comparison.pairs), **scores),
    )
    panels = figure.subplot_mosaic("abc;epm")
    true, found = (np.array([position(pair[side]) for pair in comparison.pairs]).reshape(-1, 3) for side in (0, 1))
    for name, view in zip("abc", VIEWS, strict=True):
        draw_view(panels[name], view, None)
        panels[name].add_collection(
            LineCollection(list(np.stack([true, found], axis=1)[..., view]), colors="0.7", linewidths=0.6)
        )
        panels[name].plot(
            *np.array([position(row) for row in comparison.reference])[:, view].T, "k+", markersize=5, label="reference"
        )
        panels[name].plot(*found[:, view].T, ".", color=PHASE_COLOURS[0], markersize=5, label="found")
    panels["a"].legend()
    for grade in sorted({row.get("grade") or "" for row in comparison.reference}):
        distance = np.sort(np.linalg.norm(comparison.offsets_m(grade or None), axis=1))
        panels["e"].plot(
            distance,
            np.arange(1, len(distance) + 1) / max(len(distance), 1),
            drawstyle="steps-post",
            label=grade or "all",
        )
    panels["e"].set_xscale("symlog", linthresh=1)
    panels["e"].set(xlabel="distance from the reference (m)", ylabel="share of matched events", xlim=(0, None))
    panels["e"].legend()
    for phase, colour in zip(PHASES, PHASE_COLOURS, strict=True):
        late = 1e3 * comparison.pick_errors_s(phase)[:, 0]
        panels["p"].hist(late[np.isfinite(late)], 50, histtype="step", color=colour, label=phase)
    panels["p"].set(xlabel="pick minus reference (ms)", ylabel="picks")
    panels["p"].legend()
    sizes = np.array([(t.get("mw"), f.get("mw")) for t, f in comparison.pairs], float).reshape(-1, 2)
    panels["m"].plot(*sizes.T, "k.", sizes[:, 0], sizes[:, 0], "0.7")
    panels["m"].set(xlabel="reference Mw", ylabel="found Mw")
    return save(figure, path)
