"""The events as files: all of them for other programs, and for the page those that its filters show."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from fastapi import Depends, FastAPI, HTTPException, Response

from control_room.room import Room
from control_room.web.routes.common import as_csv, download
from edge.catalogue.columns import EVENT_COLUMNS
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event
from edge.catalogue.rows import Row
from edge.site.settings import Anchor
from reporting.exchange.quakeml import quakeml
from reporting.stages.analysis import StageAnalysis
from reporting.stages.cloud import Cloud

_MS_NS = 1_000_000


@dataclass(frozen=True)
class _Filters:
    """As the page's `filters.js` applies them. `least` and `most` are magnitudes."""

    site: str
    stage: str | None = None
    least: float | None = None
    most: float | None = None
    confidence: float = 0.0
    kind: Literal["placed", "outside", "rejected"] | None = None
    from_ms: float = -math.inf
    to_ms: float = math.inf


def _chosen(analysis: StageAnalysis, filters: _Filters) -> list[Event]:
    """In time order."""
    if filters.kind == "rejected":
        cloud = Cloud.of([replace(event, flags=()) for event in analysis.job.events if "rejected" in event.flags])
    else:
        cloud = analysis.cloud
    time_ms = cloud.time_ns // _MS_NS
    shown = (time_ms >= filters.from_ms) & (time_ms <= filters.to_ms)
    shown &= ~(np.array([event.confidence for event in cloud.events], float) < filters.confidence)
    if filters.least is not None:
        shown &= cloud.magnitude >= filters.least
    if filters.most is not None:
        shown &= cloud.magnitude <= filters.most
    if filters.kind in ("placed", "outside"):
        shown &= cloud.is_well_located if filters.kind == "placed" else cloud.flagged("edge")
    if filters.stage is not None:
        shown &= _in_group(analysis, filters.stage, cloud.time_ns)
    return list(cloud.events[shown])


def _in_group(analysis: StageAnalysis, name: str, time_ns: np.ndarray) -> np.ndarray:
    """Which times lie in the stage of that name, or in none if it is the name of the events in no stage."""
    if name not in [group.name for group in analysis.groups]:
        raise HTTPException(404, "no such stage")
    limits_ns = {group.name: group.limits_ns for group in analysis.groups if group.stage}
    inside = {its: (time_ns >= start_ns) & (time_ns < end_ns) for its, (start_ns, end_ns) in limits_ns.items()}
    return inside[name] if name in inside else ~np.any([np.zeros(len(time_ns), bool), *inside.values()], axis=0)


def add_routes(app: FastAPI, room: Room) -> None:
    """Those under /api have no filters."""
    fleet = room.fleet

    def in_order(site: str | None) -> list[Row]:
        return sorted(fleet.events(site), key=lambda row: row["time"])

    def filtered(filters: _Filters) -> list[Row]:
        events = _chosen(room.analysis(filters.site), filters)
        rows = {(row["box"], row["event_id"]): row for row in fleet.events(filters.site)}
        return [rows[event.annotations.box, event.event_id] for event in events]

    def table(rows: Iterable[Row]) -> Response:
        return as_csv(rows, (*EVENT_COLUMNS, "site", "box", "revision"), "events.csv")

    def document(site: str, rows: Iterable[Row]) -> Response:
        anchor = next((o["anchor"] for (its, _), o in fleet.outlines().items() if its == site and o["anchor"]), None)
        events = (event_of_row(fleet.with_picks(row)) for row in rows)
        text = quakeml(events, anchor and Anchor(**anchor))
        return download(text, "events.xml", "application/xml")

    @app.get("/api/events.csv")
    def all_csv(site: str | None = None) -> Response:
        return table(in_order(site))

    @app.get("/api/events.xml")
    def all_xml(site: str) -> Response:
        return document(site, in_order(site))

    @app.get("/page/events.csv")
    def shown_csv(filters: Annotated[_Filters, Depends()]) -> Response:
        return table(filtered(filters))

    @app.get("/page/events.xml")
    def shown_xml(filters: Annotated[_Filters, Depends()]) -> Response:
        return document(filters.site, filtered(filters))
