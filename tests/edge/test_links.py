"""A real box whose broker, name, network or GPU is against it."""

import os
import socket
import threading
from contextlib import closing

import pytest

from calibration.sitefile.save import save_site
from control_room.fleet.listener import Listener
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import Fleet
from edge.service.mqtt.broker import parse_broker
from edge.service.mqtt.connection import Connection
from edge.service.store.catalogue import stored_events
from edge.site.settings import TrafficLight
from tests.support.inside import threads
from tests.support.network import PATIENCE_S, ROOT, Mosquitto, Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.scenes import simulate, with_settings, write_mseed
from tests.support.seedlink import seedlink_server

OPEN = "listener {port} 127.0.0.1\nallow_anonymous true\n"


def watched(stage, folder):
    return save_site(with_settings(stage.simulation.site, traffic_light=TrafficLight(red_mw=0.5)), folder)


@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])
def test_events_too_large_for_the_broker_go_trimmed(stage, tmp_path, limit):
    with Mosquitto(tmp_path / "m", f"{OPEN}{limit} 1800\n") as broker, Subscriber(broker) as subscriber:
        rig = PatientRig(tmp_path, stage.site, broker.url)
        with rig.box() as box:
            rig.play(stage.recording)
            until(lambda: subscriber.ids() == stage.ids)
            subscriber.status(lambda s: s["outbox"] == 0 and any("some of their picks" in p for p in s["problems"]))
    assert box.returncode == 0
    for event, stored in zip(subscriber.payloads("event"), stored_events(rig.state / "catalogue.sqlite"), strict=True):
        validate(event, "event")
        assert "trimmed" in event["flags"] and len(event["picks"]) + event["picks_left_out"] == len(stored["picks"])


def test_a_broker_that_only_hangs_up_teaches_its_limit(tmp_path):
    with Mosquitto(tmp_path / "m", f"{OPEN}max_packet_size 2000\n") as broker:
        connection, answers = Connection(parse_broker(broker.url), {}), []
        connection._uses_version_5, connection._lost = (
            False,
            lambda error, _: Connection._lost(connection, error, False),
        )

        def sent():
            connection.work(0.02)
            if not connection.in_flight:
                connection.publish("t", bytes(int(min(connection.most_payload_bytes("t"), 5000))), answers.append)
            return None in answers

        until(sent)
        assert (connection.protocol, connection.name_conflict) == (
            "3.1.1",
            None,
        ) and 1000 < connection.most_payload_bytes("t") < 2000
        connection.close()


def test_a_denied_alert_is_logged_and_in_the_status(stage, tmp_path):
    (acl := tmp_path / "acl").write_text("topic read #\ntopic write fracbox/v1/+/+/status\n")
    with Mosquitto(tmp_path / "m", f"{OPEN}acl_file {acl}\n") as broker, Subscriber(broker) as subscriber:
        rig = PatientRig(tmp_path, stage.site, broker.url)
        with rig.box():
            subscriber.status(lambda s: "the broker refuses the light: Not authorized" in s["problems"])
    assert "refuses the traffic light" in rig.log.read_text()


def is_shown_as_two(box):
    return box["alert"] and box["status"] and "two boxes have this name" in "".join(box["status"]["problems"][:1])


def test_two_boxes_of_one_name_are_named_at_both_ends_and_never_green(stage, mosquitto, tmp_path):
    site, quiet = watched(stage, tmp_path), write_mseed(tmp_path / "a.mseed", simulate([], 9).frames())
    rigs = [PatientRig(tmp_path / name, site, mosquitto.url) for name in "ab"]
    for rig in rigs:
        rig.folder.mkdir()
    with Subscriber(mosquitto) as subscriber, closing(Fleet(tmp_path / "room")) as fleet, rigs[0].box(), rigs[1].box():
        listener = Listener(parse_broker(mosquitto.url), fleet, PumpStore(fleet), lambda _: None)
        for rig in rigs:
            rig.status(lambda s: any("two boxes have one name" in problem for problem in s["problems"]))
        until(lambda: len({a["instance"] for a in subscriber.payloads("alert") if "one name" in a["reason"]}) == 2)
        with threads(listener.listen_until), rigs[1].playing(quiet):
            rigs[0].play(quiet, speed=1)
            (shown,) = until(lambda: [box for box in listener.boxes() if is_shown_as_two(box)])
    assert shown["alert"]["light"] == "unknown"
    assert {alert["light"] for alert in subscriber.payloads("alert")} == {"unknown"}


def test_a_slow_name_lookup_holds_nothing_up(mosquitto, monkeypatch, stopped_clock):
    answered, look_up = threading.Event(), socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda *args, **more: answered.wait(PATIENCE_S) and look_up(*args, **more)
    )
    connection = Connection(parse_broker(mosquitto.url), {})
    connection.work(0.02)
    stopped_clock.advance(5)
    connection.work(0.02)
    assert "slow to look up" in connection.error
    answered.set()
    until(lambda: connection.work(0.02) or connection.connected)
    connection.close()


@pytest.mark.parametrize("dialect", ["seiscomp", "ringserver-4"])
def test_seedlink_gives_the_events_of_process_across_a_stop(stage, mosquitto, tmp_path, dialect):
    frames, rig = list(stage.simulation.frames(200)), PatientRig(tmp_path, stage.site, mosquitto.url)
    stations = sorted({f"{frame.channel.network}_{frame.channel.station}" for frame in frames})
    with seedlink_server(dialect, stations) as server, Subscriber(mosquitto) as subscriber:
        with rig.box(ports=[server.url]):
            until(lambda: server.listeners)
            server.add(frames[: len(frames) // 2])
            until(lambda: any("R08" in path.read_text() for path in rig.state.glob("seedlink-*.json")))
        server.add(frames[len(frames) // 2 :])
        with rig.box(ports=[server.url]):
            until(lambda: subscriber.ids() == stage.ids)


@pytest.mark.parametrize("backend", ["auto", "tensorrt"])
def test_a_gpu_that_breaks_down_costs_no_event(stage, mosquitto, tmp_path, backend):
    rig, broken = PatientRig(tmp_path, stage.site, mosquitto.url), tmp_path / "broken"
    standin = {"STANDIN_VERSION": "10.3.0", "STANDIN_LOG": str(tmp_path / "log"), "STANDIN_BROKEN": str(broken)}
    env = os.environ | standin | {"PYTHONPATH": str(ROOT / "tests/support/standins")}
    with Subscriber(mosquitto) as subscriber, rig.box("--backend", backend, env=env) as box:
        assert subscriber.status()["backend"] == "tensorrt"
        broken.touch()
        if backend == "tensorrt":
            assert box.wait(PATIENCE_S) == 2 and "start the box again" in rig.log.read_text()
            return
        rig.play(stage.recording)
        until(lambda: len(subscriber.ids()) == 6)
        status = subscriber.status(lambda s: s["backend"] == "cpu")
    assert any(problem.startswith("falling back from tensorrt") for problem in status["problems"])
