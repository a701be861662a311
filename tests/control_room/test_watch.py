"""Alarms, their record and the webhook, through a real broker."""

import csv
import json
import sqlite3
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from control_room.fleet.ledger import Ledger, stored_alarms
from control_room.fleet.store import Fleet
from control_room.watch.alarms import Alarms
from control_room.watch.keeper import Keeper
from control_room.watch.webhook import checked_address
from firmware_bridge.errors import FracboxError
from tests.support.network import Subscriber, until
from tests.support.room import control_room, speak


@contextmanager
def receiver():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.tried.append(message := json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            server.taken += [message] * server.willing
            self.send_response(204 if server.willing else 503)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.tried, server.taken, server.willing = [], [], False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def standing(room):
    return [(alarm["kind"], alarm["times"]) for alarm in room.get("/page/fleet")["alarms"]]


def test_alarms_and_their_messages_outlast_the_light_and_a_restart(mosquitto, tmp_path):
    with Subscriber(mosquitto) as box, receiver() as server:
        hook = ("--webhook", f"http://127.0.0.1:{server.server_port}/a-secret")
        speak(box, "green")
        with control_room(tmp_path, mosquitto.url, *hook) as room:
            until(lambda: [its for its in room.get("/api/boxes") if its["alert"]["light"] == "green"])
            for light, event_id in (("red", "a"), ("red", "a"), ("red", "b"), ("green", None)):
                speak(box, light, event_id=event_id)
            until(lambda: standing(room) == [("red", 2)] and len(server.tried) > 2)
            assert "the webhook fails (status 503)" in room.get("/page/fleet")["faults"][0]
            assert room.request("/page/acknowledge", {"number": 1, "times": 1, "name": "late"})[0] == 409
        assert "a-secret" not in (tmp_path / "room.log").read_text()
        for kind in ("status", "alert"):  # the box dies meanwhile, and the broker forgets it
            box.client.publish(f"fracbox/v1/pad/box/{kind}", b"", 1, retain=True)
        server.willing = True
        with control_room(tmp_path, mosquitto.url, *hook) as room:
            until(lambda: standing(room) == [("red", 2), ("silent", 1)])
            assert room.request("/page/acknowledge", {"number": 1, "times": 2, "name": "=crew"})[0] == 200
            until(lambda: len(server.taken) == 4)
            alarms, lights = (
                list(csv.DictReader(room.request(f"/api/{name}.csv")[1].splitlines())) for name in ("alarms", "lights")
            )
            assert (
                room.request("/page/forget", {"site": "pad", "box": "box"})[0] == 200 and room.get("/api/boxes") == []
            )
    assert [(row["kind"], row["by"]) for row in alarms] == [("red", "'=crew"), ("silent", "")]
    assert [row["light"] for row in lights] == ["green", "red", "red", "green", "unknown"]
    assert [message["action"] for message in server.taken] == ["raised"] * 3 + ["acknowledged"]
    assert server.taken[0]["id"] == server.tried[0]["id"]


def test_a_box_that_goes_blind_while_amber_is_held_raises_an_alarm(tmp_path):
    with closing(Fleet(tmp_path)) as fleet:
        alarms = Alarms(fleet, ledger := Ledger(fleet), lambda *_: None)
        keeper, held = (
            Keeper(fleet, ledger, alarms),
            {"site": "pad", "box": "box", "alert": {"light": "amber", "reason": ""}},
        )
        for state in ("ok", "blind", "blind"):
            keeper.see([held | {"status": {"state": state, "problems": []}}])
        assert [(alarm["kind"], alarm["times"]) for alarm in alarms.standing()] == [("amber", 1), ("unknown", 1)]


def test_an_alarm_sounds_on_a_full_disk_and_is_written_later(tmp_path):
    with closing(Fleet(tmp_path)) as fleet:
        alarms = Alarms(fleet, ledger := Ledger(fleet), lambda *_: None)
        fleet.query("PRAGMA query_only = ON")
        alarms.sound("pad", "box", "red", "", None)
        assert len(alarms.standing()) == 1 and "cannot be written" in ledger.error
        fleet.query("PRAGMA query_only = OFF")
        alarms.acknowledge(1, 1, "crew")
        assert [alarm["by"] for alarm in stored_alarms(fleet)] == ["crew"] and ledger.error is None


@pytest.mark.parametrize("address", ["file:///x", "hook", "http://user:word@127.0.0.1/", "http://["])
def test_a_webhook_is_a_web_address(address):
    with pytest.raises(FracboxError, match="--webhook: write"):
        checked_address(address)


def test_a_newer_catalogue_is_left_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / "fleet.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(FracboxError, match="needs a newer fracbox"):
        Fleet(tmp_path)
