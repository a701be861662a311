"""The routes for other programs."""

from fastapi import FastAPI, Response

from control_room.fleet.ledger import LIGHT_COLUMNS, stored_alarms, stored_lights
from control_room.room import Room
from control_room.watch.alarms import ALARM_COLUMNS
from control_room.web.routes.common import as_csv, as_json, download
from edge.rows import EVENT_COLUMNS, Row
from edge.site.settings import Anchor
from reporting.exchange.quakeml import quakeml


def add_routes(app: FastAPI, room: Room) -> None:
    """All are under /api."""
    fleet = room.fleet

    def in_order(site: str | None) -> list[Row]:
        return sorted(fleet.events(site), key=lambda row: row["time"])

    @app.get("/api/events")
    def events(site: str | None = None, after: int = 0) -> Response:
        return as_json(fleet.events(site, after))

    @app.get("/api/boxes")
    def boxes() -> Response:
        return as_json(room.boxes())

    @app.get("/api/events.csv")
    def events_csv(site: str | None = None) -> Response:
        return as_csv(in_order(site), (*EVENT_COLUMNS, "site", "box", "revision"), "events.csv")

    @app.get("/api/events.xml")
    def events_xml(site: str) -> Response:
        anchor = next((o["anchor"] for (its, _), o in fleet.outlines().items() if its == site and o["anchor"]), None)
        text = quakeml(map(fleet.with_picks, in_order(site)), anchor and Anchor(**anchor))
        return download(text, "events.xml", "application/xml")

    @app.get("/api/alarms.csv")
    def alarms_csv(site: str | None = None) -> Response:
        return as_csv(stored_alarms(fleet, site), ALARM_COLUMNS, "alarms.csv")

    @app.get("/api/lights.csv")
    def lights_csv(site: str | None = None) -> Response:
        return as_csv(stored_lights(fleet, site), LIGHT_COLUMNS, "lights.csv")
