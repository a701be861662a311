"""The page's routes for events, and for their review."""

import threading

from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import BaseModel

from control_room.fleet.store import Key
from control_room.review.confirmations import confirmations, held_light
from control_room.review.decisions import is_rejected, open_reviews, outcome, submit, undo_rejection
from control_room.review.view import mechanism_facts, review_view
from control_room.room import Room
from control_room.web.routes.common import EventId, Name, as_json, download, name_of
from edge.catalogue.columns import EVENT_COLUMNS
from edge.catalogue.rows import Row, is_by_stack
from edge.service.revisions import ReviewedPick

_POINT_KEYS = (
    *("number", "box", "revision", *EVENT_COLUMNS[:10], "ml", "magnitude", "confidence", "review"),
    *(column for column in EVENT_COLUMNS if column.startswith("cov_")),
)
_REVIEW_FLAGS = {"edge", "review", "unconstrained"}
_FEWEST_PICKS = 4
_MOST_QUEUED = 100


class _Signed(BaseModel):
    site: str
    box: str
    event_id: str
    analyst: Name


class _Review(_Signed):
    accepted: bool
    picks: list[ReviewedPick]
    revision: int | None = None  # that the analyst worked on
    confirmed: list[str] = []  # the warnings that the analyst has read


def _needs_review(row: Row) -> bool:
    """A review that the box could not carry out has to be made again."""
    failed = bool(row["review"] and row["review"]["fault"])
    return failed or ("reviewed" not in row["flags"] and not _REVIEW_FLAGS.isdisjoint(row["flags"]))


def add_routes(app: FastAPI, room: Room) -> None:
    """All are under /page."""
    fleet = room.fleet
    reviewing = threading.Lock()  # so that no decision comes between a review's warnings and its count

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
        reviewed = "SELECT box, event_id FROM reviews WHERE site = ? AND analyst = ? AND NOT settled"
        done = set(fleet.query(reviewed, site, name_of(request, analyst)) if room.quorum > 1 else ())
        pending = fleet.query("SELECT box, event_id FROM verdicts WHERE site = ? ORDER BY rowid", site)
        done.update(pending)
        waiting = [
            row for row in fleet.events(site) if _needs_review(row) and (row["box"], row["event_id"]) not in done
        ]
        waiting.sort(key=lambda row: (row["mw"] is None, -(row["mw"] or 0)))
        return as_json({"waiting": len(waiting), "queue": waiting[:_MOST_QUEUED], "pending": pending})

    @app.get("/page/event")
    def event(site: str, box: str, event_id: EventId) -> Response:
        versions = versions_of(key := Key(site, box, event_id))
        decision = fleet.pending_decision(key)
        return as_json(
            {
                "versions": versions,
                "mechanism": mechanism_facts(versions[-1]),
                "rejected": is_rejected(fleet, key),
                "pending": outcome(decision) if decision else None,
                "reviews": len(open_reviews(fleet, key)) if room.quorum > 1 else 0,
                "quorum": room.quorum,
            }
        )

    @app.get("/page/gather")
    def gather(site: str, box: str, event_id: EventId) -> Response:
        versions = versions_of(key := Key(site, box, event_id))
        # With several analysts each starts from the automatic picks, never from a colleague's.
        shown = [row for row in versions if room.quorum == 1 or not row["review"]] or versions
        return as_json(review_view(fleet, room.fetcher, room.pickers, key, shown[-1]))

    @app.get("/page/waveforms")
    def waveforms(site: str, box: str, event_id: EventId) -> Response:
        """A strong motion's id has `motion-` in front."""
        room.fetcher.fetch(key := Key(site, box, event_id))
        return download(iter([fleet.waveform(key).read_bytes()]), "waveforms.mseed", "application/vnd.fdsn.mseed")

    def reviewable(body: _Signed) -> Key:
        versions_of(key := Key(body.site, body.box, body.event_id))
        if not room.live:
            raise HTTPException(409, "only a box can relocate an event, so review needs --broker")
        return key

    @app.post("/page/review")
    def review(request: Request, body: _Review) -> Row:
        """A review with warnings that are not confirmed is not kept, and the answer lists them under `confirm`."""
        key = reviewable(body)
        stands_as_it_is = not body.picks and is_by_stack(fleet.versions(key)[-1])
        if (
            body.accepted
            and not stands_as_it_is
            and len({(pick.station, pick.phase) for pick in body.picks}) < _FEWEST_PICKS
        ):
            raise HTTPException(422, "a location needs four picks")
        alerts = (its["alert"] for its in room.boxes() if (its["site"], its["box"]) == (key.site, key.box))
        alert = next(alerts, {"light": "unknown"})
        its = {"accepted": body.accepted, "picks": [pick.row() for pick in body.picks]}
        with reviewing:
            to_confirm = confirmations(fleet, key, alert, body.accepted, body.revision)
            if not set(to_confirm) <= set(body.confirmed):
                return {"settled": False, "confirm": to_confirm}
            return submit(fleet, key, name_of(request, body.analyst), its, room.quorum, held_light(key, alert))

    @app.post("/page/undo")
    def undo(request: Request, body: _Signed) -> None:
        with reviewing:
            undo_rejection(fleet, reviewable(body), name_of(request, body.analyst))
