"""The page's routes for events, and for their review."""

from typing import Annotated

from fastapi import FastAPI, HTTPException, Query, Request, Response
from pydantic import BaseModel

from control_room.fleet.store import Key
from control_room.review.consensus import submit
from control_room.review.view import review_view
from control_room.room import Room
from control_room.web.routes.common import Name, as_json, download, name_of
from edge.rows import EVENT_COLUMNS, Row
from edge.service.revisions import ReviewedPick

_POINT_KEYS = (
    *("number", "box", "revision", *EVENT_COLUMNS[:10], "ml", "magnitude", "confidence"),
    *(column for column in EVENT_COLUMNS if column.startswith("cov_")),
)
_DOUBTFUL = {"edge", "review", "unconstrained"}
_FEWEST_PICKS, _MOST_QUEUED = 4, 100
EventId = Annotated[str, Query(max_length=200)]


class _Review(BaseModel):
    site: str
    box: str
    event_id: str
    analyst: Name
    accepted: bool
    picks: list[ReviewedPick]


def add_routes(app: FastAPI, room: Room) -> None:
    """All are under /page."""
    fleet = room.fleet

    def versions_of(key: Key) -> list[Row]:
        if versions := fleet.versions(key):
            return versions
        raise HTTPException(404, "no such event")

    @app.get("/page/points")
    def points(site: str, after: int = 0) -> Response:
        rows = fleet.events(site, after)
        return as_json({key: [row.get(key) for row in rows] for key in _POINT_KEYS})

    @app.get("/page/queue")
    def queue(request: Request, site: str, analyst: str = "") -> Response:
        reviewed = "SELECT box, event_id FROM reviews WHERE site = ? AND analyst = ?"
        done = set(fleet.query(reviewed, site, name_of(request, analyst)))
        done |= set(fleet.query("SELECT box, event_id FROM verdicts WHERE site = ?", site))
        doubtful = (row for row in fleet.events(site) if not _DOUBTFUL.isdisjoint(row["flags"]))
        waiting = [
            row for row in doubtful if "reviewed" not in row["flags"] and (row["box"], row["event_id"]) not in done
        ]
        waiting.sort(key=lambda row: (row["mw"] is None, -(row["mw"] or 0)))
        return as_json({"waiting": len(waiting), "queue": waiting[:_MOST_QUEUED]})

    @app.get("/page/event")
    def event(site: str, box: str, event_id: EventId) -> Response:
        return as_json(versions_of(Key(site, box, event_id)))

    @app.get("/page/gather")
    def gather(site: str, box: str, event_id: EventId) -> Response:
        versions = versions_of(key := Key(site, box, event_id))
        # With several analysts each starts from the automatic picks, never from a colleague's.
        shown = [row for row in versions if room.quorum == 1 or not row["review"]] or versions
        fault = (versions[-1]["review"] or {}).get("fault")
        return as_json(review_view(fleet, room.fetcher, room.pickers, key, shown[-1]) | {"fault": fault})

    @app.get("/page/waveforms")
    def waveforms(site: str, box: str, event_id: EventId) -> Response:
        """A strong motion's id has `motion-` in front."""
        room.fetcher.fetch(key := Key(site, box, event_id))
        return download(iter([fleet.waveform(key).read_bytes()]), "waveforms.mseed", "application/vnd.fdsn.mseed")

    @app.post("/page/review")
    def review(request: Request, body: _Review) -> Row:
        versions_of(key := Key(body.site, body.box, body.event_id))
        if not room.live:
            raise HTTPException(409, "only a box can relocate an event, so review needs --broker")
        if body.accepted and len({(pick.station, pick.phase) for pick in body.picks}) < _FEWEST_PICKS:
            raise HTTPException(422, "a location needs four picks")
        its = {"accepted": body.accepted, "picks": [pick.row() for pick in body.picks]}
        return submit(fleet, key, name_of(request, body.analyst), its, room.quorum)
