"""Operators' commands on their way to a box and back, through Mosquitto with the access list that is shipped."""

import base64
import json
import subprocess
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from control_room.alarming.alarms import Alarms
from control_room.alarming.monitor import BoxMonitor
from control_room.fleet import commands
from control_room.fleet.actions import planned_work, stored_actions
from control_room.fleet.audit_log import AuditLog, stored_log
from control_room.fleet.job_data import stored_job_data
from control_room.fleet.listener import Listener
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import Fleet
from control_room.web.access import add_user
from edge.service.mqtt.broker import Broker
from edge.service.operator.commands import blank_action, parse_command
from edge.site.settings import TrafficLight
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import NS, iso
from reporting.report.page import render_report
from reporting.stages.analysis import StageAnalysis
from reporting.units import Style
from tests.support.inside import threads
from tests.support.network import PATIENCE_S, ROOT, Mosquitto, Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.room import control_room, page_of, wait
from tests.support.scenes import simulate, small_site, with_settings, write_mseed

ACL = (ROOT / "deploy" / "mosquitto.acl").read_text()
OLD_ACL = "".join(line for line in ACL.splitlines(True) if not line.endswith(("/operator\n", "/action\n")))
PASSWORD = "a long password"
TOPIC = "fracbox/v1/simulated/box-1"
NEW_ALERT = {"light": "unknown", "thresholds": {"red_mw": 1}, "planned_work": []}


def guarded(folder, acl):
    """A broker whose users have the names that the manual gives to certificates."""
    (folder / "acl").write_text(acl)
    (folder / "passwords").write_text("".join(f"{name}:{PASSWORD}\n" for name in ("control-room", "box-1", "box-2")))
    subprocess.run(["mosquitto_passwd", "-U", folder / "passwords"], check=True, capture_output=True)
    access = f"password_file {folder / 'passwords'}\nacl_file {folder / 'acl'}\n"
    return Mosquitto(folder / "broker", "listener {port} 127.0.0.1\n" + access)


def client(broker, name):
    return Subscriber(broker, lambda its: its.username_pw_set(name, PASSWORD))


def shaking_now(path):
    """All receivers shake hard, in a way that no source explains."""
    simulation = simulate([], 9)
    simulation.start_ns = time.time_ns() // NS * NS
    time_s = np.arange(simulation.counts.shape[-1]) / 2000 - 3
    phases = 2 * np.pi * 40 * time_s + simulation.rng.uniform(0, 7, (8, 3, 1))
    simulation.counts += 3e5 * np.exp(-np.square(time_s / 0.4)) * np.sin(phases)
    return write_mseed(path, simulation.frames())


def announcement(command_id, **changes):
    command = {"command_id": command_id, "action": "announce", "by": "Bo", "reason": "shots", "duration_s": 3600}
    return command | {"time": iso(time.time_ns())} | changes


def test_from_the_page_to_a_box_and_into_the_log_and_the_report(tmp_path, monkeypatch):
    monkeypatch.setenv("FRACBOX_MQTT_PASSWORD", PASSWORD)
    add_user(tmp_path / "users.json", "Ann", PASSWORD)
    login = {"Authorization": "Basic " + base64.b64encode(f"Ann:{PASSWORD}".encode()).decode()}
    site = save_site(with_settings(small_site(), traffic_light=TrafficLight(red_mw=2.0)), tmp_path)
    with guarded(tmp_path, ACL) as broker, client(broker, "control-room") as watcher:
        rig = PatientRig(tmp_path, site, broker.url.replace("//", "//box-1@"))
        url = broker.url.replace("//", "//control-room@")

        def holding_motion():
            return watcher.payloads("alert")[-1].get("motion_id")

        def submit(page, reason):
            page.fill("#command [name=reason]", reason)
            page.click("#command-send")
            page.locator("#command").wait_for(state="hidden")

        with (
            rig.box(),
            control_room(tmp_path, url, "--users", tmp_path / "users.json") as room,
            page_of(room, extra_http_headers=login) as page,
        ):
            page.locator(".box .badge:not(.offline)").wait_for()
            page.click("#announce")
            submit(page, "<i>shots</i>")
            page.locator(".work.active", has_text="<i>shots</i> (Ann)").wait_for()
            rig.play(shaking_now(tmp_path / "a.mseed"), speed=1)
            motion = until(lambda: next((m for m in watcher.payloads("motion") if m["state"] == "unexplained"), None))
            assert motion["planned_work"]["by"] == "Ann"
            validate(watcher.payloads("alert")[-1], "alert")
            until(lambda: not holding_motion())
            page.click(".work button")
            submit(page, "")
            page.locator(".work").wait_for(state="detached")

            page.locator("#list .motion", has_text="planned").click()
            wait(page, lambda: page.locator("#motion-traces path").count() == 24)
            page.click("#restore")
            submit(page, "it was no shot")
            until(holding_motion)
            page.click("#close")
            page.click("#dismiss-motions")
            submit(page, "a truck")
            until(lambda: not holding_motion())

            end = {"site": "simulated", "box": "box-1", "action": "end", "work_id": "none", "by": "Eve"}
            assert room.request("/api/operator", end)[0] == 401
            assert room.request("/api/operator", end | {"work_id": ""}, **login)[0] == 422
            status, text = room.request("/api/operator", end, **login)
            assert status == 409 and "never announced" in text
            (listed,) = json.loads(room.request("/api/motions", **login)[1])
            assert listed["dismissal"] == {"by": "Ann", "reason": "a truck"}

            for name in ("box-2", "box-1"):  # neither may, although the second reads the topic
                with client(broker, name) as other:
                    sent = json.dumps(announcement(name))
                    other.client.publish(f"{TOPIC}/operator", sent, 1).wait_for_publish()
            for command in (
                announcement("twice"),
                {"command_id": "end", "action": "end", "by": "Bo", "work_id": "twice"},
            ):
                watcher.client.publish(f"{TOPIC}/operator", json.dumps(command), 1)
            watcher.client.publish(f"{TOPIC}/operator", json.dumps(announcement("twice")), 1)
            until(lambda: [its["command_id"] for its in watcher.payloads("action")].count("twice") == 2)
            log = until(lambda: "Bo ended" in (text := room.request("/api/log.csv", **login)[1]) and text)
    answers = {answer["command_id"]: answer for answer in watcher.payloads("action")}
    assert [answer["action"] for answer in answers.values()] == [
        *("announce", "end", "restore", "dismiss", "end", "announce", "end")
    ]
    report = render_report(StageAnalysis(stored_job_data(tmp_path / "room", None)), Style())
    for words in ("Ann announced planned work", "Ann restored motion", ": a truck", "Ann asked to end", "Bo announced"):
        assert log.count(words) == 1 and words in report


@contextmanager
def listening(folder, broker):
    with closing(Fleet(folder / "room")) as fleet:
        address = Broker("127.0.0.1", broker.port, user="control-room", password=PASSWORD)
        listener = Listener(address, fleet, PumpStore(fleet), lambda _: None)
        with threads(listener.listen_until):
            until(lambda: listener.connection.connected)
            yield fleet, listener.commands


def shown(state="ok", **alert):
    return {"site": "simulated", "box": "box-1", "status": {"state": state}, "alert": NEW_ALERT | alert}


@pytest.mark.parametrize(
    ("acl", "box", "patience_s", "words"),
    [
        (OLD_ACL, shown(), PATIENCE_S, "the broker refused the command .Not authorized"),
        (ACL, shown(), 0.1, "has not answered"),
        (ACL, shown(planned_work=None), PATIENCE_S, "takes no commands"),
        (ACL, shown("offline"), PATIENCE_S, "offline"),
    ],
    ids=["an old access list", "no answer", "an old box", "a box that is offline"],
)
def test_a_command_that_does_not_get_through_fails_and_is_logged(tmp_path, monkeypatch, acl, box, patience_s, words):
    monkeypatch.setattr(commands, "PATIENCE_S", patience_s)
    with guarded(tmp_path, acl) as broker, listening(tmp_path, broker) as (fleet, sender):
        with pytest.raises(FracboxError, match=words):
            sender.submit(box, parse_command(announcement("a")))
        assert not sender._pending
        assert stored_log(fleet)[-1]["text"].startswith("Bo asked to announce planned work: shots; this was given up")


def test_the_end_of_work_waits_for_a_box_that_is_offline_also_across_a_restart(tmp_path):
    offline = shown("offline", planned_work=None, thresholds={})
    end = parse_command({"command_id": "b", "action": "end", "by": "Bo", "work_id": "a"})

    def answer(command, sequence, catalogue="c"):
        now_ns = time.time_ns()
        row = blank_action(command) | {"work_id": "a", "start": iso(now_ns), "end": iso(now_ns + 3600 * NS)}
        row |= {"time": iso(now_ns), "catalogue": catalogue, "sequence": sequence}
        box.client.publish(f"{TOPIC}/action", json.dumps(row), 1)

    with guarded(tmp_path, ACL) as broker:
        with listening(tmp_path, broker) as (fleet, sender):
            with client(broker, "box-1") as box:
                answer(parse_command(announcement("a")), 1)
                assert [work["state"] for work in until(lambda: planned_work(fleet, offline))] == ["offline"]
            assert "offline" in sender.submit(offline, end)["waiting"]
        with listening(tmp_path, broker) as (fleet, sender), client(broker, "box-1") as box:
            assert sender.notices([offline]) == ["simulated / box-1 has not answered yet: Bo asked to end planned work"]
            assert parse_command(until(lambda: box.payloads("operator"))[0]) == end
            answer(end, 2)
            answer(end, 1, "rebuilt")
            until(lambda: len(fleet.query("SELECT * FROM actions")) == 3)
            assert not (
                sender.notices([offline]) or planned_work(fleet, offline) or fleet.query("SELECT * FROM commands")
            )
            assert len(stored_actions(fleet, "simulated")) == 2
            assert sum("Bo ended" in line["text"] for line in stored_log(fleet)) == 1


def test_the_kind_of_a_motion_and_a_light_that_may_be_too_low_are_alarmed_once_each(tmp_path):
    sent = []
    with closing(Fleet(tmp_path)) as fleet:
        audit_log = AuditLog(fleet)
        alarms = Alarms(fleet, audit_log, lambda _, alarm: sent.append((alarm["last_reason"], alarm["may_be_too_low"])))

        def see(light, reason, **more):
            """Each time as a control room that has just started."""
            BoxMonitor(fleet, audit_log, alarms).see([shown(light=light, reason=reason, **more)])

        see("unknown", "examined")
        for motion_id, kind in enumerate(("electrical", "electrical", "earthquake", "electrical")):
            see("unknown", kind, motion_id=str(motion_id))
        for is_low in (False, True, True, False, True):
            see("amber", "too low" if is_low else "amber", event_id="a", may_be_too_low=is_low)
    assert sent == [
        *((reason, False) for reason in ("examined", "electrical", "earthquake", "amber")),
        *[("too low", True)] * 2,
    ]
