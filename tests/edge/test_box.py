"""The box as a real process, between a pseudo-terminal and Mosquitto."""

import json
import os
import resource
import signal
import socket
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import fracbox as api
from calibration.sitefile.save import save_site
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.layout import Layout
from firmware_bridge.wire.miniseed import MiniSeed
from tests.support.commands import fracbox
from tests.support.network import Mosquitto, Subscriber, until, validate
from tests.support.rig import Rig
from tests.support.scenes import PLACES, quake, simulate, with_settings, write_mseed


@pytest.fixture
def rig(stage, mosquitto, tmp_path):
    return Rig(tmp_path, stage.site, mosquitto.url)


@pytest.fixture
def subscriber(mosquitto):
    with Subscriber(mosquitto) as listening:
        yield listening


@pytest.mark.parametrize("wire", ["miniseed", "miniseed2", "gcf", "fixed"])
def test_the_wire_gives_the_events_of_process(stage, rig, subscriber, wire):
    rig.site = save_site(with_settings(stage.simulation.site, frame=Layout(rate_hz=2000, samples=20)), rig.folder)
    faults = ("--fault", "garbage=0.02", "--fault", "repeat=0.02") if wire != "fixed" else ("--fault", "garbage=0.02")
    with rig.box("--wire", wire.rstrip("2")) as box:
        rig.play(stage.recording, "--wire", wire, "--site", rig.site, *faults)
        until(lambda: subscriber.ids() == stage.ids)
    assert box.returncode == 0
    events = subscriber.payloads("event")
    assert [{key: event[key] for key in stage.rows[0]} for event in events] == stage.rows
    assert [event["sequence"] for event in events] == [1, 2, 3, 4, 5, 6]
    assert {message.topic for message in subscriber.messages} >= {f"{rig.topic}/event", f"{rig.topic}/status"}
    for kind in ("event", "status", "alert", "site"):
        for payload in subscriber.payloads(kind):
            validate(payload, kind)
    assert [event.event_id for event in api.process(rig.site, rig.state / "archive")] == stage.ids
    assert len(list(api.process(rig.site, rig.state / "events" / f"{stage.ids[2]}.mseed"))) == 1


def test_gcf_recovers_dropped_blocks(stage, rig, subscriber):
    with rig.box("--wire", "gcf"):
        rig.play(stage.recording, "--wire", "gcf", "--fault", "drop=0.01", speed=1.5)
        until(lambda: len(subscriber.ids()) == 6)
    status = rig.status()
    assert status["ports"][0]["missed_frames"] > 5 and status["frames"]["repeated"] > 5
    assert subscriber.ids() == stage.ids


def test_two_ports_merge_by_time_and_one_is_a_url(stage, rig, subscriber):
    frames = list(stage.simulation.frames(200))
    upper = write_mseed(rig.folder / "a.mseed", (f for f in frames if f.channel.station < "R05"))
    lower = write_mseed(rig.folder / "b.mseed", (f for f in frames if f.channel.station >= "R05"))
    rig.site = save_site(
        with_settings(
            stage.simulation.site, link=stage.simulation.site.settings.link.model_copy(update={"patience_s": 30})
        ),
        rig.folder,
    )
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        rig.box(ports=[rig.link, f"socket://127.0.0.1:{server.getsockname()[1]}"]),
    ):
        server.settimeout(60)
        with server.accept()[0] as line, rig.playing(upper, speed=2):
            rig.status(lambda s: s["ports"][0]["open"])
            line.sendall(lower.read_bytes())
            until(lambda: len(subscriber.ids()) == 6)
    assert {event["n_s"] for event in subscriber.payloads("event")} == {8}


def test_broker_down_at_the_start_and_in_mid_run(stage, rig, mosquitto, subscriber):
    frames = list(stage.simulation.frames(1000))
    halves = [
        write_mseed(rig.folder / f"{i}.mseed", part) for i, part in enumerate((frames[: 24 * 7], frames[24 * 7 :]))
    ]
    mosquitto.stop()
    with rig.box():
        for half, count in zip(halves, (3, 6), strict=True):
            rig.play(half)  # between the halves the port is unplugged, too
            rig.status(
                lambda s, count=count: (
                    s["last_sequence"] == count and s["outbox"] >= 3 and any("broker" in p for p in s["problems"])
                )
            )
            mosquitto.start()
            until(lambda count=count: subscriber.ids() == stage.ids[:count])
            mosquitto.stop()
    assert rig.status()["ports"][0]["reopened"] == 1


def test_kill_9_at_random_moments_loses_no_stored_event(rig, subscriber, pickers):
    simulation, rng = simulate([quake(0.6 + 0.7 * i, PLACES[i % 6]) for i in range(40)], 30), np.random.default_rng(0)
    with rig.playing(write_mseed(rig.folder / "long.mseed", simulation.frames())) as digitizer:
        for _ in range(4):
            heard = len(subscriber.ids())
            with rig.box() as box:
                until(lambda heard=heard: len(subscriber.ids()) > heard or digitizer.poll() is not None)
                time.sleep(rng.uniform(0, 1.2))
                box.kill()
            until(lambda: subscriber.payloads("status")[-1]["state"] == "offline")  # the last will
        archived = list(api.process(rig.site, rig.state / "archive"))
    with rig.box():
        subscriber.status(
            lambda s: (
                s["state"] == "blind" and s["outbox"] == 0 and s["lag_s"] == 0 and s["last_sequence"] >= len(archived)
            )
        )
    until(lambda: subscriber.ids() == rig.stored())
    assert len(rig.stored()) >= len(archived) >= 4
    assert len({event["sequence"] for event in subscriber.payloads("event") if not event["revision"]}) == len(
        rig.stored()
    )
    assert len({event_id[:-2] for event_id in rig.stored()}) == len(rig.stored())


def test_what_was_archived_but_not_processed_is_done_at_the_next_start(stage, rig, subscriber):
    archive = Archive(rig.state / "archive", 10**9)
    archive.append(list(stage.simulation.frames(200)))
    archive.close()
    for _ in range(2):
        with rig.box():
            subscriber.status(lambda s: s["state"] != "offline" and s["data_time"] and s["last_sequence"] == 6)
        subscriber.status(lambda s: s["state"] == "offline")
    assert [event["event_id"] for event in subscriber.payloads("event")] == stage.ids


def test_a_full_disk_stops_no_event(stage, rig, subscriber):
    with rig.box() as box:
        subscriber.status()
        resource.prlimit(box.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))  # every write now fails
        rig.play(stage.recording)
        until(lambda: subscriber.ids() == stage.ids)
        problems = subscriber.status(lambda s: s["last_sequence"] == 6)["problems"]
        assert any(p.startswith("archive") for p in problems) and any(p.startswith("catalogue") for p in problems)
        resource.prlimit(box.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        until(lambda: rig.stored() == stage.ids)


def test_corrupt_state_is_survived_and_reported(stage, rig, subscriber):
    with rig.box():
        subscriber.status()
    (rig.state / "archive" / "0000000000000000-x.mseed").touch()
    for path in (p for p in rig.state.rglob("*") if p.is_file()):
        path.write_bytes(np.random.default_rng(0).bytes(20_000))
    with rig.box():
        rig.play(stage.recording)
        until(lambda: subscriber.ids() == stage.ids)
        assert any("catalogue was damaged" in problem for problem in subscriber.status()["problems"])


def test_replay_and_bad_commands(stage, rig, subscriber):
    rig.state.mkdir()
    with closing(Catalogue(rig.state / "catalogue.sqlite")) as catalogue:
        catalogue.delivered([catalogue.add(row)["sequence"] for row in stage.rows])
    with rig.box():
        subscriber.status()
        for bad, reason in (
            (b"\xff{", "replay"),
            (b'{"from_sequence": "1"}', "whole numbers"),
            (b" " * 2000, "limit is 1024"),
        ):
            subscriber.client.publish(f"{rig.topic}/replay", bad, 1)
            subscriber.status(lambda s, reason=reason: reason in (s["refused_command"] or ""))
        subscriber.client.publish(f"{rig.topic}/replay", json.dumps({"from_sequence": 3}), 1)
        until(lambda: subscriber.ids() == stage.ids[2:])


def test_a_denied_publish_is_kept_and_reported(stage, tmp_path):
    (acl := tmp_path / "acl").write_text("topic read #\ntopic write fracbox/v1/+/+/status\n")
    with (
        Mosquitto(tmp_path / "m", f"listener {{port}} 127.0.0.1\nallow_anonymous true\nacl_file {acl}\n") as broker,
        Subscriber(broker) as subscriber,
    ):
        rig = Rig(tmp_path, stage.site, broker.url)
        with rig.box():
            rig.play(stage.recording)
            status = subscriber.status(lambda s: s["outbox"] == 6)
            assert "the broker refuses events: Not authorized" in status["problems"] and not subscriber.ids()
            acl.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            until(lambda: subscriber.ids() == stage.ids)


def test_the_status_says_blind_for_silence_and_for_dead_channels(stage, rig, subscriber):
    dead = write_mseed(
        rig.folder / "dead.mseed", (replace(f, samples=f.samples * 0) for f in stage.simulation.frames())
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0fracbox-test-{os.getpid()}")
        systemd.settimeout(60)
        with rig.box(env=os.environ | {"NOTIFY_SOCKET": f"@fracbox-test-{os.getpid()}"}):
            assert {systemd.recv(99) for _ in range(3)} == {b"READY=1", b"WATCHDOG=1"}
            assert subscriber.status()["problems"][0] == "no frames are arriving"
            assert (
                "another fracbox"
                in fracbox(
                    "run", rig.site, "--port", "loop://", "--broker", rig.url, "--state", rig.state, status=2
                ).stderr
            )
            with rig.playing(dead):
                status = subscriber.status(lambda s: s["data_time"])
                assert (status["state"], status["receivers"], len(status["channels"]["dead"])) == ("blind", 0, 24)
                assert "BLIND" in fracbox("status", "--state", rig.state, status=1).stdout
    assert "blind" in fracbox("process", rig.site, dead, "--out", rig.folder / "out").stderr
    assert {status["state"] for status in subscriber.payloads("status")} == {"blind", "offline"}


def test_a_healthy_box_says_ok(rig, subscriber, pickers):
    with rig.box(), linked_terminal(rig.link) as terminal:
        terminal.wait_for_reader()
        frames = simulate([quake(1.0)], 12, start_ns=time.time_ns()).frames()
        play(frames, terminal, MiniSeed(), 1.5)
        status = until(lambda: next((s for s in subscriber.payloads("status") if s["state"] == "ok"), None))
    assert (status["backend"], status["mqtt"], status["model_version"]) == ("cpu", "5", pickers.version)
