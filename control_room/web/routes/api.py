"""The routes for other programs."""

from fastapi import FastAPI, Response

from control_room.alarming.alarms import ALARM_COLUMNS
from control_room.fleet.audit_log import LIGHT_COLUMNS, LOG_COLUMNS, stored_alarms, stored_lights, stored_log
from control_room.room import Room
from control_room.web.routes.common import as_csv, as_json


def add_routes(app: FastAPI, room: Room) -> None:
    """All are under /api."""
    fleet = room.fleet

    @app.get("/api/events")
    def events(site: str | None = None, after: int = 0) -> Response:
        return as_json(fleet.events(site, after))

    @app.get("/api/boxes")
    def boxes() -> Response:
        return as_json(room.boxes())

    @app.get("/api/alarms.csv")
    def alarms_csv(site: str | None = None) -> Response:
        return as_csv(stored_alarms(fleet, site), ALARM_COLUMNS, "alarms.csv")

    @app.get("/api/lights.csv")
    def lights_csv(site: str | None = None) -> Response:
        return as_csv(stored_lights(fleet, site), LIGHT_COLUMNS, "lights.csv")

    @app.get("/api/log.csv")
    def log_csv(site: str | None = None) -> Response:
        return as_csv(stored_log(fleet, site), LOG_COLUMNS, "log.csv")
