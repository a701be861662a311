"""The page's routes. Those under /api are kept from release to release; those under /page are the page's own."""

import csv
import io
import json
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, JSONResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles
from pydantic import AwareDatetime, BaseModel, Field

from calibration.exchange.quakeml import quakeml
from control_room.fleet.fetcher import Fetcher
from control_room.fleet.listener import Listener
from control_room.fleet.stages import stage_figures
from control_room.fleet.store import Fleet, Key
from control_room.review.consensus import submit
from control_room.review.view import review_view
from control_room.web.access import Gate
from edge.inference.pickers import Pickers
from edge.rows import EVENT_COLUMNS, Row
from edge.service.revisions import ReviewedPick
from edge.service.store.csv_files import as_cell
from edge.site.settings import Anchor
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import iso, to_ns

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": (  # Plotly's WebGL code compiles functions
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "script-src 'self' 'unsafe-eval'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}
_POINT_KEYS = ("number", "box", "revision", *EVENT_COLUMNS[:10], *(c for c in EVENT_COLUMNS if c.startswith("cov_")))
_DOUBTFUL = {"edge", "review", "unconstrained"}
Name = Annotated[str, Field(min_length=1, max_length=100)]


@dataclass(frozen=True)
class Room:
    """All that the routes use."""

    fleet: Fleet
    listener: Listener
    fetcher: Fetcher
    pickers: Pickers
    gate: Gate
    quorum: int


class _Stage(BaseModel):
    site: Name
    name: Name
    start: AwareDatetime | None  # None removes it


class _Review(BaseModel):
    site: str
    box: str
    event_id: str
    analyst: Name
    accepted: bool
    picks: list[ReviewedPick]


def _json(content: object) -> Response:
    return Response(json.dumps(content, separators=(",", ":")), media_type="application/json")


def _download(pieces: Iterator[str], name: str, kind: str) -> Response:
    return StreamingResponse(pieces, media_type=kind, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def _add_api(app: FastAPI, room: Room) -> None:
    fleet = room.fleet

    def in_order(site: str | None) -> list[Row]:
        return sorted(fleet.events(site), key=lambda row: row["time"])

    @app.get("/api/events")
    def events(site: str | None = None, after: int = 0) -> Response:
        return _json(fleet.events(site, after))

    @app.get("/api/boxes")
    def boxes() -> Response:
        return _json(room.listener.boxes())

    @app.get("/api/events.csv")
    def events_csv(site: str | None = None) -> Response:
        text, columns = io.StringIO(), (*EVENT_COLUMNS, "site", "box", "revision")
        csv.writer(text, lineterminator="\n").writerows(
            [columns, *([as_cell(row.get(c)) for c in columns] for row in in_order(site))]
        )
        return _download(iter([text.getvalue()]), "events.csv", "text/csv")

    @app.get("/api/events.xml")
    def events_xml(site: str) -> Response:
        anchor = next((o["anchor"] for (its, _), o in fleet.outlines().items() if its == site and o["anchor"]), None)
        return _download(
            quakeml(map(fleet.with_picks, in_order(site)), anchor and Anchor(**anchor)), "events.xml", "application/xml"
        )


def _add_page(app: FastAPI, room: Room) -> None:
    fleet = room.fleet

    def analyst_of(request: Request, typed: str) -> str:
        return room.gate.user(request.headers.get("authorization", "")) or typed

    def versions_of(key: Key) -> list[Row]:
        if versions := fleet.versions(key):
            return versions
        raise HTTPException(404, "no such event")

    @app.get("/page/points")
    def points(site: str, after: int = 0) -> Response:
        rows = fleet.events(site, after)
        return _json({key: [row[key] for row in rows] for key in _POINT_KEYS})

    @app.get("/page/fleet")
    def overview(request: Request) -> Response:
        outlines = [{"site": site, "box": box} | outline for (site, box), outline in fleet.outlines().items()]
        sites = sorted(
            {site for (site,) in fleet.query("SELECT DISTINCT site FROM versions")} | {o["site"] for o in outlines}
        )
        return _json(
            {"sites": sites, "boxes": room.listener.boxes(), "outlines": outlines, "user": analyst_of(request, "")}
        )

    @app.get("/page/work")
    def work(request: Request, site: str, analyst: str = "") -> Response:
        rows = fleet.events(site)
        done = fleet.query(
            "SELECT box, event_id FROM reviews WHERE site = ? AND analyst = ?", site, analyst_of(request, analyst)
        )
        mine = set(done) | set(fleet.query("SELECT box, event_id FROM verdicts WHERE site = ?", site))
        queue = [
            r
            for r in rows
            if not _DOUBTFUL.isdisjoint(r["flags"])
            and "reviewed" not in r["flags"]
            and (r["box"], r["event_id"]) not in mine
        ]
        stages = fleet.query("SELECT name, start FROM stages WHERE site = ? ORDER BY start", site)
        return _json(
            {
                "stages": stage_figures(rows, stages),
                "waiting": len(queue),
                "queue": sorted(queue, key=lambda r: -(r["mw"] or -99))[:100],
            }
        )

    @app.post("/page/stage")
    def mark_stage(stage: _Stage) -> None:
        if stage.start is None:
            fleet.query("DELETE FROM stages WHERE site = ? AND name = ?", stage.site, stage.name)
        else:
            fleet.query(
                "INSERT OR REPLACE INTO stages VALUES (?, ?, ?)", stage.site, stage.name, iso(to_ns(stage.start))
            )

    @app.get("/page/gather")
    def gather(site: str, box: str, event_id: Annotated[str, Query(max_length=100)]) -> Response:
        versions = versions_of(key := Key(site, box, event_id))
        # With several analysts each starts from the automatic picks, never from a colleague's.
        shown = [row for row in versions if room.quorum == 1 or not row["review"]] or versions
        return _json(
            review_view(fleet, room.fetcher, room.pickers, key, shown[-1])
            | {"fault": (versions[-1]["review"] or {}).get("fault")}
        )

    @app.post("/page/review")
    def review(request: Request, body: _Review) -> Row:
        versions_of(key := Key(body.site, body.box, body.event_id))
        if body.accepted and len({(pick.station, pick.phase) for pick in body.picks}) < 4:
            raise HTTPException(422, "a location needs four picks")
        its = {"accepted": body.accepted, "picks": [pick.row() for pick in body.picks]}
        return submit(fleet, key, analyst_of(request, body.analyst), its, room.quorum)


def make_app(room: Room) -> FastAPI:
    """The page and its routes, behind the gate."""
    app = FastAPI(openapi_url=None)
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    library = Path(plotly.origin).parent / "package_data" / "plotly.min.js"

    @app.middleware("http")
    async def guard(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        if refusal := await run_in_threadpool(room.gate.refusal, request.method, request.headers):
            challenge = {"WWW-Authenticate": 'Basic realm="fracbox", charset="UTF-8"'} if refusal[0] == 401 else {}
            return JSONResponse({"detail": refusal[1]}, refusal[0], challenge)
        response = await proceed(request)
        response.headers.update(_HEADERS)
        return response

    app.add_exception_handler(FracboxError, lambda _, error: JSONResponse({"detail": str(error)}, 409))
    app.add_api_route("/plotly.js", lambda: FileResponse(library, media_type="text/javascript"))
    _add_api(app, room)
    _add_page(app, room)
    app.mount("/", StaticFiles(directory=_STATIC, html=True))
    return app
