"""What earlier releases stored. Each folder of `tests/released` was written by the commit that it is named after."""

import base64
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

import fracbox as api
from control_room.fleet.store import Fleet
from edge.inference.bundle import open_bundle
from edge.service.store.catalogue import stored_events
from tests.support.commands import fracbox, read_csv
from tests.support.network import Subscriber, until, validate
from tests.support.rig import PatientRig
from tests.support.room import control_room

TOP = Path(__file__).parents[2]
COMMITS = sorted(path.name for path in (TOP / "tests" / "released").iterdir())
IDS = ["20260528T202641.498", "20260528T202643.200"]


@pytest.fixture(params=COMMITS)
def stored(request, tmp_path):
    return shutil.copytree(TOP / "tests" / "released" / request.param, tmp_path / "stored")


def test_a_box_goes_on_from_its_state(stored, mosquitto):
    rig, before = (
        PatientRig(stored, stored / "site.toml", mosquitto.url),
        stored_events(stored / "state" / "catalogue.sqlite"),
    )
    with Subscriber(mosquitto) as subscriber, rig.box():
        subscriber.status(lambda s: s["update"]["release"] == 1 and s["data_time"] and s["lag_s"] == 0)
        subscriber.client.publish(f"{rig.topic}/replay", '{"from_sequence": 1}', 1)
        until(lambda: subscriber.ids() == IDS)
        until(lambda: [alert["light"] for alert in subscriber.payloads("alert")[-1:]] == ["amber"])
    assert stored_events(rig.state / "catalogue.sqlite") == before
    for event in subscriber.payloads("event"):
        validate(event, "event")


def test_the_control_room_opens_its_catalogue_and_users(stored, mosquitto):
    login = "Basic " + base64.b64encode(b"analyst:an old password").decode()
    with control_room(stored, mosquitto.url, "--users", stored / "users.json") as room:
        for path in ("/api/events", "/api/events.csv", "/api/events.xml?site=simulated"):
            status, text = room.request(path, Authorization=login)
            assert status == 200 and all(name in text for name in IDS)


def test_the_rooms_catalogue_is_migrated_whole_and_a_report_leaves_it_as_it_was(stored):
    path, tables = stored / "room" / "fleet.sqlite", ("versions", "sites", "reviews", "verdicts")
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("INSERT OR REPLACE INTO stages VALUES ('simulated', 'first', '2026-05-28T20:00:00.000000Z')")
        before = [db.execute(f"SELECT * FROM {table}").fetchall() for table in tables]
    for state in ("room", "state"):
        fracbox("report", stored / state, "--out", stored / state / "out")
        assert "(2 events)" in (stored / state / "out" / "report.html").read_text()
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
    with closing(Fleet(stored / "room")) as fleet:
        for table, rows in zip(tables, before, strict=True):  # a later format may add columns
            kept = fleet.query(f"SELECT * FROM {table}")
            assert [new[: len(old)] for new, old in zip(kept, rows, strict=True)] == rows
        assert "first" in [stage.name for stage in fleet.marks("simulated")]
        assert fleet.query("PRAGMA user_version") == [(4,)]


def test_a_boxs_state_opens_on_the_page_with_its_waveforms(stored):
    with control_room(stored, None, "--catalogue", stored / "state", "--site", stored / "site.toml") as room:
        assert len(room.get(f"/page/gather?site=simulated&box=catalogue&event_id={IDS[0]}")["traces"]) == 4


def test_the_commands_read_the_archive_the_catalogue_and_the_releases(stored, tmp_path):
    old = stored_events(stored / "state" / "catalogue.sqlite")
    new = list(api.process(stored / "site.toml", stored / "state" / "archive"))
    assert [event.position_m[0] for event in new] == pytest.approx([row["east_m"] for row in old], abs=25)
    fracbox("export", stored / "state", "--out", tmp_path / "csv", "--format", "csv")
    assert [(row["event_id"], row["ml"]) for row in read_csv(tmp_path / "csv" / "events.csv")] == [(i, "") for i in IDS]
    repo = stored / "repo"
    update = ("update", "--from", repo, "--root", repo / "root.json", "--site", stored / "site.toml")
    assert "release 1 is installed" in fracbox(*update, "--state", tmp_path / "another").stdout


@pytest.mark.parametrize("commit", COMMITS)
def test_its_bundle_runs(commit, stage, tmp_path):
    packed = subprocess.run(["git", "archive", f"{commit}:edge/models/default"], cwd=TOP, capture_output=True)
    if packed.returncode:
        pytest.skip("the bundle is read from git's history, which this copy lacks")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=packed.stdout, check=True)
    events = list(api.process(stage.site, stage.recording, models=tmp_path))
    assert [event.model_version for event in events] == [open_bundle(tmp_path).manifest.version] * 6
    assert min(event.confidence for event in events) > 0.5
