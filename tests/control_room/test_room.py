import base64
import io
import json
from contextlib import closing

import obspy
import pytest

from control_room.review.consensus import consensus
from edge.service.store.catalogue import Catalogue
from firmware_bridge.frames import from_iso, iso
from tests.support.commands import background, fracbox
from tests.support.network import Subscriber, until
from tests.support.rig import PatientRig
from tests.support.room import control_room


def test_a_late_start_is_made_good_by_replay_and_duplicates_are_dropped(stage, mosquitto, tmp_path):
    rig = PatientRig(tmp_path, stage.site, mosquitto.url)
    rig.state.mkdir()
    with closing(Catalogue(rig.state / "catalogue.sqlite")) as catalogue:
        stored = [catalogue.add(row | {"site": "simulated", "box": "box-1"}) for row in stage.rows]
        catalogue.delivered([row["sequence"] for row in stored])
    with closing(Catalogue(rig.state / "motions.sqlite", "motion_id")) as motions:
        motion = {"motion_id": "m", "time": iso(10**18), "end": iso(10**18), "state": "unexplained", "revision": 0}
        motions.delivered([motions.append(motion | {"pgv_m_s": None, "event_id": None})["sequence"]])
    with Subscriber(mosquitto) as subscriber, rig.box(), control_room(tmp_path, mosquitto.url) as room:
        until(lambda: [row["event_id"] for row in room.get("/api/events")] == stage.ids)
        until(lambda: room.get("/page/study?site=simulated")["motions"])
        for payload in (
            b"\xff",
            b"[]",
            b" " * 600_000,
            json.dumps(stored[0] | {"sequence": 9, "east_m": float("nan")}),
            json.dumps(stored[0]),
        ):
            subscriber.client.publish(f"{rig.topic}/event", payload, 1)
        subscriber.client.publish("fracbox/v1/other/box-2/event", json.dumps(stored[0]), 1)
        until(lambda: room.get("/api/events?site=other"))
        assert len(room.get("/api/events")) == 7
        assert len(obspy.read_events(io.BytesIO(room.request("/api/events.xml?site=simulated")[1].encode()))) == 6
        assert "[anchor]" in room.request("/api/events.xml?site=other")[1]
        mosquitto.stop()
        until(
            lambda: (
                {box["alert"]["reason"] for box in room.get("/api/boxes")} == {"the control room has lost the broker"}
            )
        )
    with control_room(tmp_path, mosquitto.url) as room:
        assert len(room.get("/api/events")) == 7


def test_three_analysts_settle_an_event_while_the_box_is_away(stage, mosquitto, tmp_path):
    rig = PatientRig(tmp_path, stage.site, mosquitto.url)

    def review(analyst, row, accepted, late_ns=0):
        picks = [pick | {"time": iso(from_iso(pick["time"]) + late_ns)} for pick in row["picks"]]
        body = {
            "site": "simulated",
            "box": "box-1",
            "event_id": row["event_id"],
            "analyst": analyst,
            "accepted": accepted,
            "picks": picks,
        }
        return json.loads(room.request("/page/review", body)[1])["settled"]

    with (
        control_room(tmp_path, mosquitto.url, "--analysts", 3) as room,
        background(tmp_path / "watch", "watch", "--broker", mosquitto.url),
    ):
        with rig.box():
            rig.play(stage.recording)
            until(lambda: len(room.get("/api/events")) == 6)
        assert [
            review(name, stage.rows[0], True, late)
            for name, late in (("a", 0), ("a", 10**6), ("b", 2 * 10**6), ("c", 9 * 10**6))
        ] == [False] * 3 + [True]
        assert [review(name, stage.rows[1], name == "a") for name in "abc"][-1]
        with rig.box():
            until(lambda: sum(row["revision"] for row in room.get("/api/events")) == 2)
            until(lambda: "rejected" in (tmp_path / "watch").read_text())
        moved, rejected = sorted(
            (row for row in room.get("/api/events") if row["revision"]), key=lambda row: row["time"]
        )
    assert from_iso(moved["time"]) - from_iso(stage.rows[0]["time"]) == pytest.approx(2e6, abs=5e5)
    assert (rejected["flags"], rejected["review"]["analysts"]) == (["rejected", "reviewed"], 3)


def test_logins_hosts_and_origins(mosquitto, tmp_path):
    stage_mark, start = (
        {"site": "s", "name": "1", "start": "2026-01-01T00:00:00Z"},
        (
            "control-room",
            "--broker",
            mosquitto.url,
            "--state",
            tmp_path,
        ),
    )
    assert "needs a login" in fracbox(*start, "--listen", "0.0.0.0:8050", status=2).stderr
    with control_room(tmp_path, mosquitto.url) as room:
        assert room.request("/api/events", Host="elsewhere.example")[0] == 403
        assert room.request("/page/stage", stage_mark, Origin="http://elsewhere.example")[0] == 403
        assert room.request("/page/stage", stage_mark, Content_Type="text/plain")[0] == 403
        assert room.request("/page/stage", stage_mark, Content_Length="999999")[0] == 413
        assert room.request("/page/stage", stage_mark, Origin=room.url)[0] == 200
    fracbox("add-user", tmp_path / "users", "analyst", input="correct horse\n", start_new_session=True)
    assert "horse" not in (tmp_path / "users").read_text()
    with control_room(tmp_path, mosquitto.url, "--users", tmp_path / "users") as room:
        logins = ("", "analyst:wrong", "nobody:", "analyst:correct horse")
        for path in ("/", "/api/events"):
            assert [
                room.request(path, Authorization="Basic " + base64.b64encode(x.encode()).decode())[0] for x in logins
            ] == [401, 401, 401, 200]


def test_consensus_needs_a_majority_for_the_event_and_for_each_pick():
    def review(accepted, **times_ms):
        return {
            "accepted": accepted,
            "picks": [
                {"station": s, "phase": "P", "time": iso(ms * 10**6), "sigma_s": 1e-3} for s, ms in times_ms.items()
            ],
        }

    assert consensus([review(True), review(False)], 2) is None
    (pick,) = consensus([review(True, A=10, B=5), review(True, A=14), review(True, A=90), review(False, B=5)], 2)[
        "picks"
    ]
    assert (pick["station"], from_iso(pick["time"]), pick["sigma_s"]) == ("A", 14 * 10**6, pytest.approx(0.00592))
