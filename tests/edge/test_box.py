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
from edge.service.box import Box, Setup
from edge.service.mqtt.broker import parse_broker
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.updates.agent import Agent
from edge.service.updates.ledger import Ledger
from firmware_bridge.frames import NS
from firmware_bridge.simulator.faults import Faults
from firmware_bridge.simulator.player import play
from firmware_bridge.simulator.terminal import linked_terminal
from firmware_bridge.wire.gcf import Gcf
from firmware_bridge.wire.layout import Layout
from firmware_bridge.wire.miniseed import MiniSeed
from fracbox.lines import open_lines
from tests.support.commands import fracbox
from tests.support.inside import threads
from tests.support.network import PATIENCE_S, Mosquitto, Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.scenes import PLACES, pipeline_of, quake, simulate, with_settings, write_mseed


@pytest.fixture
def rig(stage, mosquitto, tmp_path):
    return PatientRig(tmp_path, stage.site, mosquitto.url)


@pytest.fixture
def subscriber(mosquitto):
    with Subscriber(mosquitto) as listening:
        yield listening


def is_idle(status):
    return status["outbox"] == 0 and status["lag_s"] == 0


def has_problem(status, words):
    return any(words in problem for problem in status["problems"])


@pytest.mark.parametrize("wire", ["miniseed", "miniseed2", "gcf", "fixed"])
def test_the_wire_gives_the_events_of_process(stage, rig, subscriber, wire):
    rig.site = save_site(with_settings(stage.simulation.site, frame=Layout(rate_hz=2000, samples=20)), rig.folder)
    faults = ("--fault", "garbage=0.02", "--fault", "repeat=0.02") if wire != "fixed" else ("--fault", "garbage=0.02")
    with rig.box("--wire", wire.rstrip("2")) as box:
        rig.play(stage.recording, "--wire", wire, "--site", rig.site, *faults)
        until(lambda: subscriber.ids() == stage.ids and subscriber.payloads("alert") and subscriber.payloads("site"))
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


class Acknowledged:
    """A terminal whose `write` returns when the box has answered every GCF block in it."""

    def __init__(self, terminal):
        self._terminal, self._reader = terminal, Gcf()
        self._heard, self._given = bytearray(), 0
        self.wait_for_reader, self.wait_until_read = terminal.wait_for_reader, terminal.wait_until_read

    def write(self, data):
        self._terminal.write(data)
        self._reader.feed(data)
        until(lambda: self._heard.extend(self._terminal.replies()) or len(self._heard) == len(self._reader.replies))

    def replies(self):
        given, self._given = self._given, len(self._heard)
        return bytes(self._heard[given:])


def test_gcf_recovers_dropped_blocks(stage, rig, subscriber):
    with rig.box("--wire", "gcf"):
        with linked_terminal(rig.link) as terminal:
            play(stage.simulation.frames(), Acknowledged(terminal), Gcf(), 0, Faults(["drop=0.01"]))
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
        server.settimeout(PATIENCE_S)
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
                lambda s, count=count: s["last_sequence"] == count and s["outbox"] >= 3 and has_problem(s, "broker")
            )
            mosquitto.start()
            until(lambda count=count: subscriber.ids() == stage.ids[:count])
            mosquitto.stop()
    assert rig.status()["ports"][0]["reopened"] == 1


def test_kill_9_at_random_moments_loses_no_stored_event(rig, subscriber, pickers):
    simulation, rng = simulate([quake(0.6 + 0.7 * i, PLACES[i % 6]) for i in range(40)], 30), np.random.default_rng(0)
    frames = list(simulation.frames())
    for first in range(0, 24 * 28, 24 * 7):  # each box gets seven seconds of its own, however long it takes to start
        heard = len(subscriber.ids())
        with rig.playing(write_mseed(rig.folder / "part.mseed", frames[first : first + 24 * 7])), rig.box() as box:
            until(lambda heard=heard: len(subscriber.ids()) > heard)
            time.sleep(rng.uniform(0, 1.2))
            box.kill()
        until(lambda: subscriber.payloads("status")[-1]["state"] == "offline")  # the last will
    archived = list(api.process(rig.site, rig.state / "archive"))
    with rig.box():
        subscriber.status(lambda s: s["state"] == "blind" and is_idle(s) and s["last_sequence"] >= len(archived))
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
            subscriber.status(
                lambda s: s["state"] != "offline" and s["last_sequence"] == 6 and s["data_time"] and is_idle(s)
            )
        subscriber.status(lambda s: s["state"] == "offline")
    assert [event["event_id"] for event in subscriber.payloads("event")] == stage.ids


def test_a_full_disk_stops_no_event(stage, rig, subscriber):
    with rig.box() as box:
        subscriber.status()
        resource.prlimit(box.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))  # every write now fails
        rig.play(stage.recording)
        until(lambda: subscriber.ids() == stage.ids)
        subscriber.status(
            lambda s: s["last_sequence"] == 6 and {"archive", "catalogue"} <= {p.split(":")[0] for p in s["problems"]}
        )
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
        subscriber.status(lambda s: has_problem(s, "catalogue was damaged"))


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
        rig = PatientRig(tmp_path, stage.site, broker.url)
        with rig.box():
            rig.play(stage.recording)
            subscriber.status(
                lambda s: s["outbox"] == 6 and "the broker refuses events: Not authorized" in s["problems"]
            )
            assert not subscriber.ids()
            acl.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            until(lambda: subscriber.ids() == stage.ids)


def test_the_status_says_blind_for_silence_and_for_dead_channels(stage, rig, subscriber):
    dead = write_mseed(
        rig.folder / "dead.mseed", (replace(f, samples=f.samples * 0) for f in stage.simulation.frames())
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0fracbox-test-{os.getpid()}")
        systemd.settimeout(PATIENCE_S)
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
                until(lambda: "BLIND" in fracbox("status", "--state", rig.state, status=1).stdout)
    assert "0 receivers are working" in fracbox("process", rig.site, dead, "--out", rig.folder / "out").stderr
    assert {status["state"] for status in subscriber.payloads("status")} == {"blind", "offline"}


def test_a_healthy_box_says_ok(stage, rig, subscriber, pickers, stopped_clock):
    """The clock moves on by a frame when the box has processed one, so the box always keeps up."""
    site, wire = stage.simulation.site, MiniSeed()
    frames = list(simulate([quake(1.0)], 12, start_ns=time.time_ns() // NS * NS).frames(500))
    rig.state.mkdir()
    with linked_terminal(rig.link) as terminal:
        lines = open_lines([str(rig.link)], None, site, rig.state)
        pipeline = pipeline_of(site, pickers, patience_s=2.0)
        box = Box(Setup("simulated", "box-1", *lines, parse_broker(rig.url), rig.state, 10**9), pipeline)
        with threads(lambda stop: box.run(stop, Agent(Ledger(rig.state), None, None, box.processor))):
            until(lambda: box.intake.ports[0].error is None and box.messaging.connection.connected)
            for sent in range(24, len(frames) + 1, 24):
                stopped_clock.advance(0.25)
                terminal.write(b"".join(wire.encode(frames[sent - 24 : sent])))
                until(lambda sent=sent: pipeline.aligner.counts.frames == sent)
            status = until(lambda: next((s for s in subscriber.payloads("status") if s["state"] == "ok"), None))
    assert (status["backend"], status["mqtt"], status["model_version"]) == ("cpu", "5", pickers.version)
