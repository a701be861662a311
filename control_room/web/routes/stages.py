"""The page's routes for stages, pumps and the report."""

import math
import re
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI, HTTPException, Query, Response
from fastapi.responses import HTMLResponse
from pydantic import Base64Bytes, BaseModel, Field

from calibration.sitefile.treatment import stage_key
from control_room.fleet.files import Kind, loaded_files
from control_room.fleet.job_data import with_record
from control_room.review.motion_view import motion_facts
from control_room.room import Room
from control_room.web.loading import load_file, remove_file
from control_room.web.routes.common import Name, as_json
from edge.catalogue.rows import Row
from edge.site.treatment import Stage, Time
from firmware_bridge.errors import FracboxError
from reporting.pumps.clock import Clock, Order
from reporting.pumps.curves import CURVES
from reporting.stages.analysis import EventGroup, StageAnalysis
from reporting.stages.magnitudes import binned
from reporting.units import Style

UPLOAD = "/page/upload"
_CURVE_POINTS = 2000
_MS_NS = 1_000_000


class _Mark(BaseModel):
    site: Name
    name: Name
    start: Time | None  # None removes it


class _File(BaseModel):
    site: Name
    kind: Kind
    name: Annotated[str, Field(min_length=1, max_length=200)]


class _Upload(_File):
    content: Base64Bytes
    utc_offset_h: float = Field(default=0.0, ge=-14, le=14)
    dates: Order | None = None


def _described(analysis: StageAnalysis, group: EventGroup) -> Row:
    span_ms = [time_ns / _MS_NS for time_ns in group.span_ns] if group.span_ns else None
    return group.figures() | {"heading": asdict(analysis.heading(group)), "span_ms": span_ms}


def _growth(group: EventGroup) -> Row:
    volume_m3, moment_n_m = group.growth()
    middles, counts = binned(group.cloud.magnitude)
    return {
        "name": group.name,
        "time_ms": group.cloud.time_ns // _MS_NS,
        "volume_m3": volume_m3.round(2),
        "moment_n_m": moment_n_m.round(),
        "distance_m": group.distance_m().round(1),
        "bins": middles,
        "counts": counts,
        "law": asdict(group.gutenberg_richter) if group.gutenberg_richter else None,
    }


def add_routes(app: FastAPI, room: Room) -> None:
    """All are under /page."""

    @app.get("/page/study")
    def overview(site: str) -> Response:
        analysis = room.analysis(site)
        layout = analysis.job.layout
        marked = {stage_key(stage.name): stage.name for stage in room.fleet.marks(site)}
        return as_json(
            {
                "parts": [
                    _described(analysis, group) | {"mark": marked.get(stage_key(group.name))}
                    for group in analysis.groups
                ],
                "whole": _described(analysis, analysis.whole),
                "perforations": [{"stage": stage.name, "positions": stage.perforations} for stage in analysis.stages],
                "wells": layout.wells,
                "receivers": layout.receivers,
                "volume_m": layout.volume_m,
                "motions": [
                    motion_facts(motion, analysis.job.rules)
                    for motion in analysis.job.motions
                    if motion.state != "explained"
                ],
                "thresholds": analysis.job.thresholds,
                "magnitude_type": analysis.cloud.magnitude_type,
                "files": [
                    {"kind": file.kind, "name": file.name} for file in loaded_files(room.fleet, room.pumps, site)
                ],
                "warnings": analysis.warnings(),
            }
        )

    @app.get("/page/pumps")
    def curves(site: str, start_ms: float = -math.inf, end_ms: float = math.inf) -> Response:
        pumps = room.analysis(site).job.pumps.between(start_ms * _MS_NS, end_ms * _MS_NS).thinned(_CURVE_POINTS)
        return as_json({"time_ms": pumps.time_ns // _MS_NS, **dict(zip(CURVES, pumps.values.T.round(4), strict=True))})

    @app.get("/page/growth")
    def growth(site: str, stage: str | None = None) -> Response:
        """Of a stage; with none named, of the last that has events."""
        parts = room.analysis(site).groups
        named = [group for group in parts if group.name == stage]
        return as_json(_growth((named or [group for group in parts if group.stage and len(group.cloud)] or parts)[-1]))

    @app.get("/page/report")
    def report(
        site: str, only: Annotated[list[str] | None, Query()] = None, units: str = "m", zone: str = "UTC"
    ) -> Response:
        from reporting.report.page import render_report

        analysis = StageAnalysis(with_record(room.analysis(site).job, room.fleet))
        return HTMLResponse(render_report(analysis, Style.named(units, zone), only or ()))

    @app.post("/page/stage")
    def mark_stage(mark: _Mark) -> None:
        with room.fleet.transaction():
            room.fleet.mark(mark.site, Stage(name=mark.name, start=mark.start))

    @app.post(UPLOAD)
    def upload(body: _Upload) -> Row:
        fixes = "choose the order of its dates", "give those hours and load it again"
        with tempfile.TemporaryDirectory(prefix="fracbox-") as folder:
            path = Path(folder) / (re.sub(r"[^\w .#&()+-]", "_", body.name, flags=re.ASCII).strip(". ") or "file")
            path.write_bytes(body.content)
            try:
                return asdict(load_file(room, body.site, body.kind, path, Clock(body.dates, body.utc_offset_h, *fixes)))
            except FracboxError as error:
                raise HTTPException(422, str(error).replace(f"{folder}/", "")) from None

    @app.post("/page/remove-file")
    def remove(file: _File) -> None:
        remove_file(room, file.site, file.kind, file.name)
