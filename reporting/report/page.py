"""From a study to the report's text."""

import re
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np

from calibration.sitefile.treatment import stage_key
from edge.catalogue.rows import Row
from edge.site.channels import listed
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import from_iso
from reporting.report.plates import Plate, job_plate, part_colour, stage_plate, time_colours
from reporting.stages import record, shape, sizes
from reporting.stages.cloud import Cloud
from reporting.stages.record import Spell
from reporting.stages.study import Part, Study
from reporting.units import MISSING, Style, Unit

_LARGEST, _MOST_LISTED = 5, 40


@dataclass(frozen=True)
class _Section:
    """All that is printed of one part."""

    part: Part
    figures: Row
    colour: str
    plate: Plate | None
    largest: Cloud
    lights: list[Spell]
    light_s: dict[str, float]  # how long each light stood
    coverage: float | None
    detectable_mw: tuple[float, float] | None  # the median, and the worst
    motions: list[Row]
    reached: dict[str, int]  # events at or above each threshold of magnitude


def _unexplained(motions: Sequence[Row], start_ns: int, end_ns: int) -> list[Row]:
    return [row for row in motions if row["state"] != "explained" and start_ns <= from_iso(row["time"]) < end_ns]


def _reached(cloud: Cloud, thresholds: Row) -> dict[str, int]:
    counts = {}
    for light, (key, kind) in ((light, its) for light in ("amber", "red") for its in (("mw", "Mw"), ("ml", "ML"))):
        magnitudes = np.array([row.get(key) for row in cloud.rows], float)
        if (limit := thresholds.get(f"{light}_{key}")) is not None and np.isfinite(magnitudes).any():
            counts[f"{light} ({kind} {limit:g})"] = int((magnitudes >= limit).sum())
    return counts


def _section(study: Study, part: Part, style: Style, drawn: bool) -> _Section:
    """The events in no stage have no span of their own, so nothing is said of their light."""
    dossier, timed = study.dossier, bool(part.stage) or part is study.whole
    span_ns = (part.span_ns if timed else None) or (0, 0)
    if part is study.whole and dossier.spells:
        ends_ns = [time_ns for spell in dossier.spells for time_ns in (spell.start_ns, spell.end_ns)]
        span_ns = min(*ends_ns, *part.span_ns or ()), max(*ends_ns, *part.span_ns or ())
    spells = record.within(dossier.spells, *span_ns)
    lights, motions = record.lights(spells), _unexplained(dossier.motions, *part.limits_ns) if timed else []
    light_s: dict[str, float] = {}
    for spell in lights:
        light_s[spell.light or ""] = light_s.get(spell.light or "", 0) + spell.seconds
    detectable = [spell.detectable_mw for spell in spells if spell.detectable_mw is not None]
    return _Section(
        part=part,
        figures=part.figures(),
        colour=part_colour(study, part) if part is not study.whole else "transparent",
        plate=stage_plate(study, part, lights, motions, style) if drawn and part.span_ns else None,
        largest=part.cloud.largest(_LARGEST),
        lights=lights,
        light_s=light_s,
        coverage=record.coverage(dossier.spells, *span_ns),
        detectable_mw=(float(np.median(detectable)), max(detectable)) if detectable else None,
        motions=motions,
        reached=_reached(part.cloud, dossier.thresholds),
    )


def _chosen(study: Study, only: Sequence[str]) -> list[Part]:
    """Raises FracboxError."""
    by_key = {stage_key(part.name): part for part in study.parts}
    if unknown := [name for name in only if stage_key(name) not in by_key]:
        raise FracboxError(f"no stage is called {unknown[0]!r}; choose from {listed([p.name for p in study.parts])}")
    return [part for key, part in by_key.items() if key in map(stage_key, only)] or study.parts


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _title(part: Part) -> str:
    return f"Stage {part.name}" if part.stage and re.match(r"\d", part.name) else part.name


def render_report(study: Study, style: Style, only: Sequence[str] = ()) -> str:
    """With `only`, of those stages alone. Raises FracboxError."""
    parts, staged = _chosen(study, only), study.parts[0] is not study.whole
    sections = [_section(study, part, style, drawn=True) for part in parts]
    whole = _section(study, study.whole, style, drawn=False) if staged else sections[0]
    overview = staged and not only and len(study.cloud) > 0
    rows = [row for part in parts for row in part.cloud.rows]
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"duration": _duration, "ns": from_iso, "title_of": _title}
    return templates.get_template("report.html.jinja").render(
        dossier=study.dossier,
        doubts=study.doubts(),
        sections=sections,
        whole=None if only else whole,
        overview=job_plate(study, whole.lights, whole.motions, style) if overview else None,
        outside=[row for row in rows if "edge" in row["flags"]],
        motions=[row for section in (sections if only else [whole]) for row in section.motions],
        lights=[spell for section in (sections if only else [whole]) for spell in section.lights],
        models=Counter(row["model_version"] for row in rows if row.get("model_version")),
        locators=sorted({row["locator"] for row in rows if row.get("locator")}),
        reviewed=sum("reviewed" in row["flags"] for row in rows),
        rejected=len(study.dossier.events) - len(study.cloud),
        kind=study.cloud.magnitude_type,
        style=style,
        units=style.units,
        plain=Unit(""),
        missing=MISSING,
        time_colours=time_colours(),
        fewest={"placed": shape.FEWEST_PLACED, "sized": sizes.FEWEST_SIZED},
        most=_MOST_LISTED,
        made=style.time(time.time_ns(), "%Y-%m-%d %H:%M"),
        version=version("fracbox"),
    )
