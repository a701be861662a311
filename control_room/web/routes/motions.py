"""The routes for strong motion, and for the commands with which an operator dismisses it or announces work."""

import time
import uuid

from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import BaseModel, ConfigDict

from control_room.fleet.store import Key
from control_room.review.motion_view import motion_view
from control_room.room import Room
from control_room.web.routes.common import EventId, as_json
from edge.catalogue.rows import Row
from edge.service.operator.commands import parse_command
from firmware_bridge.frames import iso

_ACCEPTED = 202  # HTTP's status for a request that has not been carried out yet


class _Addressed(BaseModel):
    """The other keys are those of the operator topic, but for the two that the control room adds."""

    model_config = ConfigDict(extra="allow")

    site: str
    box: str


def add_routes(app: FastAPI, room: Room) -> None:
    """Those under /api are for the page and for other programs alike."""
    fleet = room.fleet

    @app.get("/api/motions")
    def motions(site: str | None = None) -> Response:
        sites = fleet.sites() if site is None else [site]
        return as_json([motion for name in sites for motion in fleet.motions(name)])

    @app.get("/page/motion")
    def waveforms(site: str, box: str, event_id: EventId) -> Response:
        return as_json(motion_view(fleet, room.fetcher, Key(site, box, event_id)))

    @app.post("/api/operator")
    def operator(request: Request, response: Response, body: _Addressed) -> Row:
        if not room.live:
            raise HTTPException(409, "only a box can change its light, so this needs --broker")
        shown = next((its for its in room.boxes() if (its["site"], its["box"]) == (body.site, body.box)), None)
        if shown is None:
            raise HTTPException(404, "no such box")

        payload = body.model_dump(exclude={"site", "box"}) | {"command_id": uuid.uuid4().hex}
        if request.state.user:  # a login overrules a name that was typed
            payload["by"] = request.state.user
        if payload.get("action") == "announce":
            payload["time"] = iso(time.time_ns())
        try:
            command = parse_command(payload)
        except ValueError as error:
            raise HTTPException(422, str(error)) from None

        answer = room.live.listener.commands.submit(shown, command)
        if "waiting" in answer:
            response.status_code = _ACCEPTED
        return answer
