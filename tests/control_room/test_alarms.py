"""Alarms, their record and the webhook, through a real broker."""

import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from control_room.alarming.alarms import Alarms
from control_room.alarming.monitor import BoxMonitor
from control_room.fleet.audit_log import AuditLog, stored_alarms, stored_log
from control_room.fleet.store import Fleet
from tests.support.hooks import receiver
from tests.support.network import until
from tests.support.room import Boxes, control_room


def standing(room):
    return [(alarm["kind"], alarm["times"]) for alarm in room.get("/page/fleet")["alarms"]]


def test_alarms_and_their_messages_outlast_the_light_and_a_restart(mosquitto, tmp_path):
    with Boxes(mosquitto) as box, receiver() as server:
        hook = ("--webhook", f"http://127.0.0.1:{server.server_port}/a-secret")
        box.speak("green")
        with control_room(tmp_path, mosquitto.url, *hook) as room:
            until(lambda: [its for its in room.get("/api/boxes") if its["alert"]["light"] == "green"])
            for light, event_id in (("red", "a"), ("red", "a"), ("red", "b"), ("green", None)):
                box.speak(light, event_id=event_id, reason=f"{light} for {event_id}")
            until(lambda: standing(room) == [("red", 2)] and len(server.tried) > 2)
            until(lambda: room.get("/api/boxes")[0]["alert"]["light"] == "green")
            assert "the webhook fails (status 503)" in until(lambda: room.get("/page/fleet")["faults"])[0]
            assert room.request("/page/acknowledge", {"number": 1, "times": 1, "name": "late"})[0] == 409
        assert "a-secret" not in (tmp_path / "room.log").read_text()
        box.die()
        for kind in ("status", "alert"):  # and the broker forgets it
            box.client.publish(f"fracbox/v1/pad/box/{kind}", b"", 1, retain=True).wait_for_publish()
        server.willing = True
        with control_room(tmp_path, mosquitto.url, *hook) as room:
            until(lambda: standing(room) == [("red", 2), ("silent", 1)])
            assert room.request("/page/acknowledge", {"number": 1, "times": 2, "name": "=crew"})[0] == 200
            until(lambda: len(server.taken) == 4)
            alarms, lights, log = (room.table(f"/api/{name}.csv") for name in ("alarms", "lights", "log"))
    assert [(row["kind"], row["by"]) for row in alarms] == [("red", "'=crew"), ("silent", "")]
    causes = [alarms[0][key] for key in ("reason", "event_id", "last_reason", "last_event_id")]
    assert causes == ["red for a", "a", "red for b", "b"]
    assert [message["alarm"]["reason"] for message in server.taken[:2]] == ["red for a", "red for b"]
    assert [row["text"].partition(": ")[0] for row in log] == [
        *("so green", "alarm 1 raised", "alarm 1 raised again", "green for None"),
        *("alarm 2 raised", "alarm 1 acknowledged by =crew"),
    ]
    assert [row["light"] for row in lights] == ["green", "red", "red", "green", "unknown"]
    assert [message["action"] for message in server.taken] == ["raised"] * 3 + ["acknowledged"]
    assert server.taken[0]["id"] == server.tried[0]["id"]


def test_a_forgotten_box_stays_away_until_it_speaks(mosquitto, tmp_path):
    def names(room):
        return [its["box"] for its in room.get("/api/boxes")]

    def received_all(room, event_id):
        """The broker keeps the order, so all that it had retained has come before this event."""
        until(lambda: boxes.event(event_id, "pad/other") or event_id in room.request("/api/events")[1])

    with Boxes(mosquitto) as boxes:
        boxes.speak("green", "pad/other")
        boxes.die()
        with control_room(tmp_path, mosquitto.url) as room:
            until(lambda: standing(room) == [("silent", 1)])
            room.post("/page/acknowledge", {"number": 1, "times": 1, "name": "crew"})
            room.post("/page/forget", {"site": "pad", "box": "box", "name": "crew"})
            boxes.die()  # a last will may come late
            received_all(room, "first")
            assert names(room) == ["other"] and "forgotten by crew" in room.request("/api/log.csv")[1]
        with control_room(tmp_path, mosquitto.url) as room:
            received_all(room, "second")
            assert names(room) == ["other"] and standing(room) == []
            boxes.speak("red")
            until(lambda: ("red", 1) in standing(room))
    with closing(Fleet(tmp_path / "room")) as fleet:
        assert fleet.query("SELECT * FROM forgotten") == []


def amber(event_id="a"):
    return {"light": "amber", "reason": "", "event_id": event_id, "thresholds": {}}


WILL = {"light": "unknown", "reason": "the box is offline", "instance": "i", "thresholds": {}}
NO_WORD = {"light": "unknown", "reason": "no word from the box"}
AWAY = [("ok", amber()), ("offline", amber()), ("offline", WILL)]
RESTART, MINUTE = "the control room restarts", "a minute passes"


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([("ok", amber()), ("blind", amber()), RESTART, ("blind", amber())], ["amber", "unknown"]),
        ([*AWAY, MINUTE, *AWAY[-1:], ("offline", amber()), ("blind", amber()), ("ok", amber())], ["amber", "silent"]),
        ([*AWAY, RESTART, *AWAY[-1:], ("blind", WILL), ("blind", amber()), ("ok", amber())], ["amber", "silent"]),
        ([*AWAY, ("ok", NO_WORD), ("ok", amber(None)), ("ok", amber())], ["amber", "silent"]),
        ([*AWAY, ("ok", amber("b"))], ["amber", "silent", "amber"]),
        ([*AWAY, ("ok", amber() | {"light": "red"})], ["amber", "silent", "red"]),
        ([*AWAY, ("blind", amber()), MINUTE, ("blind", amber())], ["amber", "silent", "unknown"]),
        ([*AWAY, ("ok", NO_WORD), MINUTE, ("ok", NO_WORD)], ["amber", "silent", "unknown"]),
        ([*AWAY[:2], MINUTE, ("offline", amber())], ["amber", "unknown"]),
        ([("ok", amber()), ("ok", amber() | {"light": "green"}), ("ok", amber())], ["amber", "amber"]),
    ],
    ids=[
        *("blind in amber", "back, light first", "back, status first", "back after a cut link"),
        *("back with a new event", "back with red", "back but blind", "back with no light"),
        *("only the status is lost", "a rejection is undone"),
    ],
)
def test_alarms_while_amber_is_held(tmp_path, monkeypatch, steps, expected):
    clock, raised = SimpleNamespace(monotonic=lambda: now_s, time_ns=time.time_ns), []
    now_s = 0
    monkeypatch.setattr("control_room.alarming.monitor.time", clock)
    with closing(Fleet(tmp_path)) as fleet:
        alarms = Alarms(fleet, audit_log := AuditLog(fleet), lambda _, alarm: raised.append(alarm["kind"]))
        monitor = BoxMonitor(fleet, audit_log, alarms)
        for step in steps:
            if step == MINUTE:
                now_s += 60
            elif step == RESTART:
                monitor = BoxMonitor(fleet, audit_log, alarms)
            else:
                monitor.see([{"site": "s", "box": "b", "status": {"state": step[0], "problems": []}, "alert": step[1]}])
        assert raised == expected
        assert [line["kind"] for line in stored_log(fleet) if line["text"].startswith("alarm")] == expected


def test_an_alarm_sounds_on_a_full_disk_and_is_written_later(tmp_path):
    with closing(Fleet(tmp_path)) as fleet:
        alarms = Alarms(fleet, audit_log := AuditLog(fleet), lambda *_: None)
        fleet.query("PRAGMA query_only = ON")
        alarms.sound("pad", "box", "red", "", None)
        assert len(alarms.standing()) == 1 and "cannot be written" in audit_log.error
        fleet.query("PRAGMA query_only = OFF")
        alarms.acknowledge(1, 1, "crew")
        assert [alarm["by"] for alarm in stored_alarms(fleet)] == ["crew"] and audit_log.error is None
