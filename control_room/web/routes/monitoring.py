"""The page's routes for the lights, the alarms and the boxes' health."""

import json
import uuid
from collections import defaultdict

from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import BaseModel, Field

from control_room.alarming.monitor import NOTE_EVERY_S
from control_room.fleet.actions import planned_work
from control_room.fleet.audit_log import stored_log
from control_room.fleet.store import Fleet
from control_room.room import Live, Room
from control_room.web.routes.common import Name, as_json, name_of
from control_room.web.routes.large_arrays import is_large, map_places, noisiest_by_row, row_labels
from edge.catalogue.rows import Row

_MOST_NOTES = 400
_MOST_NOTES_OF_LARGE_ARRAY = 100  # each of which holds every receiver's noise
_NOISE_KEYS = ("noise_m_s", "noise_counts")
_MOST_LOGGED = 200
_LAST_NOTE_MS = 4000  # for which a note holds if none follows it
_MS_NS = 1_000_000
_LATEST_MS = 9e12


class _Acknowledgement(BaseModel):
    number: int
    times: int
    name: Name


class _Box(BaseModel):
    site: Name
    box: Name
    name: str = Field(default="", max_length=100)  # of the user


def _outline_facts(site: str, box: str, outline: Row) -> Row:
    receivers = outline["receivers"]
    facts = {"site": site, "box": box, "receivers": list(receivers), "anchored": bool(outline["anchor"])}
    return facts | {"places": map_places(receivers)} if is_large(receivers) else facts


def _without_noise(shown: Row) -> Row:
    """A box as the page asks for it every second. The noise comes with the health."""
    return shown | {"status": {key: value for key, value in shown["status"].items() if key not in _NOISE_KEYS}}


def _notes(fleet: Fleet, site: str, start_ns: int, end_ns: int, labels: dict[str, Row]) -> dict[str, list[Row]]:
    """By box, evenly thinned. Each holds from its `time_ms` to its `until_ms`, and nothing is known in between.

    `labels` has the `row_labels` of each box with a large array, whose noise is given by row.
    """
    inside = "FROM notes WHERE site = ? AND time_ns BETWEEN ? AND ?"
    values = (site, start_ns, end_ns)
    ((span_ns,),) = fleet.query(f"SELECT coalesce(max(time_ns) - min(time_ns), 0) {inside}", *values)
    step_ms = span_ns // (_MOST_NOTES_OF_LARGE_ARRAY if labels else _MOST_NOTES) // _MS_NS + 1
    thinned = f"SELECT box, max(time_ns), note, noise {inside} GROUP BY box, time_ns / ? ORDER BY 2"
    notes: dict[str, list[Row]] = defaultdict(list)
    for box, time_ns, text, noise in fleet.query(thinned, *values, step_ms * _MS_NS):
        note = json.loads(text)
        time_ms = time_ns // _MS_NS
        if notes[box] and time_ms - notes[box][-1]["time_ms"] < 2 * (step_ms + 1000 * NOTE_EVERY_S):
            notes[box][-1]["until_ms"] = time_ms
        measured = note["coverage"] and not note.get("blind")  # a box with no data repeats its last noise
        levels = json.loads(noise) if measured else {"noise_m_s": {}, "noise_counts": {}}
        if box in labels:
            levels = {key: noisiest_by_row(levels[key], labels[box]) for key in _NOISE_KEYS}
        notes[box].append(note | levels | {"time_ms": time_ms, "until_ms": time_ms + max(step_ms, _LAST_NOTE_MS)})
    return notes


def add_routes(app: FastAPI, room: Room) -> None:
    """All are under /page."""
    fleet = room.fleet
    run = uuid.uuid4().hex  # tells the page that the control room has restarted

    def live() -> Live:
        if room.live is None:
            raise HTTPException(409, "this control room has no broker")
        return room.live

    @app.get("/page/fleet")
    def overview(request: Request) -> Response:
        outlines = [_outline_facts(site, box, outline) for (site, box), outline in fleet.outlines().items()]
        boxes = room.boxes()
        announced = [
            work | {"site": shown["site"], "box": shown["box"]}
            for shown in boxes
            for work in planned_work(fleet, shown)
        ]
        return as_json(
            {
                "run": run,
                "live": room.live is not None,
                "sites": room.sites(),
                "changes": dict(fleet.changes),
                "boxes": [_without_noise(shown) for shown in boxes],
                "planned_work": announced,
                "outlines": outlines,
                "alarms": room.live.alarms.standing() if room.live else [],
                "faults": room.faults(),
                "user": name_of(request, ""),
            }
        )

    @app.get("/page/health")
    def health(site: str, start_ms: int = 0, end_ms: int = int(_LATEST_MS)) -> Response:
        start_ns, end_ns = (int(min(max(ms, 0), _LATEST_MS)) * _MS_NS for ms in (start_ms, end_ms))
        log = stored_log(fleet, site, _MOST_LOGGED + 1)
        labels = {
            box: row_labels(outline["receivers"])
            for (its_site, box), outline in fleet.outlines().items()
            if its_site == site and is_large(outline["receivers"])
        }
        return as_json(
            {
                "notes": _notes(fleet, site, start_ns, end_ns, labels),
                "rows": {box: list(dict.fromkeys(its.values())) for box, its in labels.items()},
                "log": log[-_MOST_LOGGED:],
                "log_is_whole": len(log) <= _MOST_LOGGED,
            }
        )

    @app.post("/page/acknowledge")
    def acknowledge(request: Request, body: _Acknowledgement) -> None:
        live().alarms.acknowledge(body.number, body.times, name_of(request, body.name))

    @app.post("/page/forget")
    def forget(request: Request, body: _Box) -> None:
        states = {(shown["site"], shown["box"]): shown["status"]["state"] for shown in room.boxes()}
        if states.get((body.site, body.box)) != "offline":
            raise HTTPException(409, "only a box that is offline can be taken off the page")
        live().listener.forget(body.site, body.box)
        live().monitor.forget(body.site, body.box, name_of(request, body.name))
