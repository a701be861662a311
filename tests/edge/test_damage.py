"""Damage to what a box has stored: it is set aside and reported, the box goes on, and the light does not turn green."""

import json
import os
import shutil
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from edge.service.light import holds
from edge.service.light.holds import Holds
from edge.service.light.rules import alert, light_for_event, light_for_motion
from edge.service.state import CATALOGUE, HISTORY, MOTIONS
from edge.service.steady_clock import SteadyClock
from edge.service.store import catalogue as store
from edge.service.store.catalogue import Catalogue, stored_events, stored_versions
from edge.service.store.history import History, read_history
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, from_iso, iso
from reporting.stages.history import periods_of
from tests.support.commands import FRACBOX, fracbox, read_csv
from tests.support.inside import threads
from tests.support.network import PATIENCE_S, Subscriber, until
from tests.support.rig import PatientRig
from tests.support.scenes import small_site, with_settings

RELEASED = Path(__file__).parent / "released" / "0f48a78"  # three events, of which the second and its motion are amber
RULES = TrafficLight(amber_mw=0.0, red_mw=2.0, amber_pgv_m_s=1e-4, hold_s=100)
SITE = with_settings(small_site(), traffic_light=RULES)
STOPPED_NS = 1_780_000_011_776_000_000
PAGE_BYTES, FORMAT_BYTES = 4096, range(60, 64)  # a newer format is refused
KINDS = {CATALOGUE: ("event_id", light_for_event), MOTIONS: ("motion_id", light_for_motion)}


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "state")


@pytest.fixture
def event(released):
    return stored_events(released / CATALOGUE)[0]


def sized(event, seconds, mw):
    return event | {"event_id": f"at {seconds}", "time": iso(STOPPED_NS + round(seconds * NS)), "mw": mw}


class Light:
    def __init__(self, path, site=SITE):
        key, call = KINDS[path.name]
        self.catalogue, self.site, self.of_events = Catalogue(path, key), site, call is light_for_event
        self.holds = Holds(self.catalogue, key, call)

    def at(self, seconds):
        now_ns = STOPPED_NS + seconds * NS
        rows = self.holds.rows(self.site, SteadyClock(now_ns, now_ns, time.time_ns()))
        events, motions = (rows, []) if self.of_events else ([], rows)
        return alert(events, self.site, now_ns, self.holds.fault, motions)["light"]

    def close(self):
        self.catalogue.close()


def lights(path, *seconds, site=SITE):
    """Of one run of a box."""
    with closing(Light(path, site)) as light:
        return [light.at(its) for its in seconds]


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement, values).fetchall()


def store_rows(path, rows):
    """As a box does, whose light sees each."""
    with closing(Light(path)) as light:
        stored = []
        for row in rows:
            stored.append(light.catalogue.append(row))
            light.at((from_iso(row["time"]) - STOPPED_NS) // NS)
    return stored


@pytest.mark.parametrize("name", KINDS)
def test_a_released_file_is_migrated_whole_with_its_hold(released, name):
    before = [json.loads(text) for (text,) in sql(released / name, "SELECT payload FROM events")]
    notes = dict(sql(released / name, "SELECT * FROM meta"))
    with closing(Light(released / name)) as light:
        assert (light.catalogue.since(1, 9), light.catalogue.recovery) == (before, None)
        assert {key: light.catalogue.note(key) for key in notes} == notes
        assert [light.at(0), light.at(90), light.at(95)] == ["amber", "amber", "green"]
    assert sql(released / name, "PRAGMA user_version") == [(2,)]


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("checksummed", [False, True])
def test_no_flipped_bit_stops_the_box_or_ends_an_amber(released, tmp_path, name, checksummed):
    path, key = released / name, KINDS[name][0]
    if checksummed:
        rows = [json.loads(text) for (text,) in sql(path, "SELECT payload FROM events")]
        path.unlink()
        store_rows(path, rows)
    sound = np.frombuffer(path.read_bytes(), np.uint8)
    rng, versions = np.random.default_rng(0), [row | {"catalogue": 0, "sequence": 0} for row in rows_of(path, key)]
    in_use = np.setdiff1d(np.flatnonzero(sound), FORMAT_BYTES)
    chances = 1 / np.bincount(in_use // PAGE_BYTES)[in_use // PAGE_BYTES]  # so that the indexes get their share
    for at in rng.choice(in_use, int(os.environ.get("FRACBOX_TEST_FLIPS", 80)), p=chances / chances.sum()):
        with ExitStack() as stack:
            (folder := tmp_path / "flipped").mkdir()
            stack.callback(shutil.rmtree, folder)
            flipped = sound.copy()
            flipped[at] ^= 1 << int(rng.integers(8))
            (folder / name).write_bytes(flipped.tobytes())
            light = stack.enter_context(closing(Light(folder / name)))
            shown, rows = light.at(0), light.catalogue.since(1, 99)
            if checksummed:  # without one, a changed digit cannot be told
                assert shown != "green", at
                assert all(row | {"catalogue": 0, "sequence": 0} in versions for row in rows), at
            assert len(rows) == len(versions) or light.catalogue.recovery, at
            added = light.catalogue.append(versions[0])
            if light.catalogue.broken:
                with threads(light.catalogue.check_until):
                    until(lambda: not light.catalogue.broken)  # noqa: B023
                added |= {"catalogue": light.catalogue.name, "sequence": light.catalogue.last_sequence}
            assert light.catalogue.waiting(added["sequence"] - 1, 9) == [added] and light.catalogue.error is None, at


def rows_of(path, key):
    with closing(Catalogue(shutil.copy(path, path.with_name("copy")), key)) as catalogue:
        return catalogue.since(1, 99)


@pytest.mark.parametrize(
    "damage",
    [
        "payload = replace(payload, '\"mw\": 0.5', '\"mw\": -1')",
        "payload = substr(payload, 2)",
        "payload = CAST(x'ff' AS TEXT) || payload",
        "payload = 7",
        "time_ns = 5",
        "time_ns = 'soon'",
        "event_id = 'another'",
        "checksum = 0",
    ],
)
@pytest.mark.parametrize("at_once", [True, False])
def test_a_damaged_row_is_set_aside_and_the_light_is_unknown_for_a_hold(event, tmp_path, monkeypatch, damage, at_once):
    monkeypatch.setattr(store, "_CHECKED_AT_ONCE_BYTES", 10**9 * at_once)
    path = tmp_path / CATALOGUE
    first, _ = store_rows(path, [sized(event, 0, -1), sized(event, 1, 0.5)])
    sql(path, f"UPDATE events SET {damage} WHERE sequence = 2")
    content = sql(path, "SELECT CAST(payload AS BLOB) FROM events WHERE sequence = 2")
    with closing(Catalogue(path)) as catalogue:  # it stops before the light has looked
        assert "damaged rows were set aside (1)" in catalogue.recovery
        assert (catalogue.waiting(0, 9), catalogue.backlog()) == ([first], 1)
    assert sql(path, "SELECT CAST(content AS BLOB) FROM damaged") == content
    assert lights(path, 10, 50) == ["unknown", "unknown"]
    assert lights(path, 109, 111) == ["unknown", "green"]
    (added,) = store_rows(path, [sized(event, 120, -1)])
    assert (added["sequence"], added["catalogue"]) == (3, first["catalogue"])


def test_damage_to_a_row_from_long_ago_is_found_and_leaves_the_light_alone(event, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_CHECKED_AT_ONCE_BYTES", 0)
    monkeypatch.setattr(store, "_FIRST_CHECK_S", 0)
    path = tmp_path / CATALOGUE
    store_rows(path, [sized(event, -500, 0.5), sized(event, 0, -1)])
    sql(path, "UPDATE events SET payload = payload || ' ' WHERE sequence = 1")
    with closing(Light(path)) as light:
        assert (light.at(1), light.catalogue.recovery) == ("green", None)
        with threads(light.catalogue.check_until):
            until(lambda: light.catalogue.recovery)
        assert light.at(2) == "green"


@pytest.mark.parametrize("note", ["held", "catalogue", "last_sequence"])
def test_a_damaged_note_is_set_aside(event, tmp_path, note):
    path = tmp_path / CATALOGUE
    (row,) = store_rows(path, [sized(event, 0, -1)])
    sql(path, "UPDATE meta SET value = '1' || value WHERE key = ?", note)
    with closing(Light(path)) as light:
        assert "set aside" in light.catalogue.recovery
        assert (light.catalogue.name, light.catalogue.last_sequence) == (row["catalogue"], 1)
        assert [light.at(1), light.at(100), light.at(102)] == ["unknown", "unknown", "green"]


def test_a_hold_for_a_loss_waits_for_the_clock(event, tmp_path):
    path = tmp_path / CATALOGUE
    store_rows(path, [sized(event, 0, 0.5)])
    path.write_bytes(b"\xff" * 9000)
    with closing(Light(path)) as light:
        light.holds.rows(SITE, SteadyClock())
        assert [light.at(0), light.at(99), light.at(101)] == ["unknown", "unknown", "green"]


def test_many_events_are_judged_a_few_at_a_time_and_never_show_green_meanwhile(event, tmp_path, monkeypatch):
    monkeypatch.setattr(holds, "_ROWS_AT_ONCE", 4)
    path = tmp_path / CATALOGUE
    store_rows(path, [sized(event, second, -0.5 if second == 0 else -1) for second in range(10)])
    assert lights(path, 10) == ["green"]
    stricter = with_settings(SITE, traffic_light=RULES.model_copy(update={"amber_mw": -0.6}))
    assert lights(path, 10, 10, 10, site=stricter) == ["unknown", "unknown", "amber"]
    assert lights(path, 10, 101, site=stricter) == ["amber", "green"]


def test_an_undone_rejection_holds_again_though_the_stamps_have_jumped(event, tmp_path):
    path, amber = tmp_path / CATALOGUE, sized(event, 0, 0.5)
    store_rows(path, [amber])
    assert lights(path, 10) == ["amber"]
    store_rows(path, [amber | {"flags": ["rejected"], "review": {"id": "a"}}])
    assert lights(path, 20) == ["green"]
    store_rows(path, [amber | {"review": {"id": "b"}}])
    with closing(Light(path)) as light:
        jumped = SteadyClock(STOPPED_NS + 30 * NS, STOPPED_NS + 7230 * NS, time.time_ns())
        assert alert(light.holds.rows(SITE, jumped), SITE, jumped.data_ns, None)["light"] == "amber"


def test_when_the_gravest_hold_ends_the_next_takes_over(event, tmp_path):
    path, red = tmp_path / CATALOGUE, sized(event, 5, 2.5)
    store_rows(path, [sized(event, 0, 2.5), sized(event, 2, 0.5), red, sized(event, 6, -1)])
    assert lights(path, 10) == ["red"]
    store_rows(path, [red | {"flags": ["rejected"]}])
    assert lights(path, 99, 101, 103) == ["red", "amber", "green"]


def test_a_box_starts_on_damaged_rows_and_notes_and_says_so(stage, released, mosquitto):
    for name in KINDS:
        sql(released / name, "UPDATE events SET payload = replace(payload, 'pgv_m_s', 'pgw_m_s') WHERE sequence > 1")
    sql(released / CATALOGUE, "UPDATE meta SET value = 'x' || value WHERE key IN ('clock', 'position', 'holds')")
    rules = RULES.model_copy(update={"amber_pgv_m_s": None})
    rig = PatientRig(
        released.parent, save_site(with_settings(SITE, traffic_light=rules), released.parent), mosquitto.url
    )
    with Subscriber(mosquitto) as subscriber, rig.box():
        subscriber.status()
        rig.play(stage.recording)
        until(lambda: set(subscriber.ids()) >= set(stage.ids[1:]))
        status = subscriber.status(lambda s: any("may have held" in p for p in s["problems"]))
        until(lambda: subscriber.payloads("alert"))
    assert "catalogue.sqlite: damaged rows were set aside (5): see the log" in status["problems"]
    assert "motions.sqlite: damaged rows were set aside (1): see the log" in status["problems"]
    assert "a damaged row of the catalogue may have held amber or red" in status["problems"]
    assert {payload["light"] for payload in subscriber.payloads("alert")} == {"unknown"}


def test_a_large_catalogue_with_a_bad_page_is_rebuilt_while_the_box_runs(stage, event, tmp_path, mosquitto):
    rig, path = PatientRig(tmp_path, stage.site, mosquitto.url), tmp_path / "large" / CATALOGUE
    rig.state = path.parent
    rig.state.mkdir()
    with closing(Catalogue(path)) as old:
        large = [sized(event, -1000 - number, -1) | {"padding": " " * 100_000} for number in range(50)]
        old.delivered([old.append(row)["sequence"] for row in large])
    with path.open("r+b") as file:
        file.seek(300 * PAGE_BYTES)
        file.write(b"\xff" * PAGE_BYTES)
    assert path.stat().st_size > store._CHECKED_AT_ONCE_BYTES
    with Subscriber(mosquitto) as subscriber, rig.box():
        subscriber.status()
        rig.play(stage.recording)
        status = subscriber.status(
            lambda s: (s["last_sequence"], s["outbox"]) == (49 + 6, 0) and s["catalogue"] != old.name
        )
        until(lambda: len(subscriber.ids()) == 49 + 6)
    assert any("the catalogue was damaged" in problem for problem in status["problems"])
    assert [row["sequence"] for row in stored_versions(path)] == list(range(1, 56))


def test_export_and_the_report_leave_a_damaged_row_out_and_say_so(released, tmp_path):
    sql(released / CATALOGUE, "UPDATE events SET payload = substr(payload, 2) WHERE sequence = 3")
    assert "row 3 is damaged, and is left out" in fracbox("export", released, "--out", tmp_path).stderr
    assert [row["mw"] for row in read_csv(tmp_path / "events.csv")] == ["-1.93", "0.61"]
    Catalogue(released / CATALOGUE).close()
    fracbox("report", released, "--out", tmp_path)
    assert "the box has set aside 1 damaged rows" in (tmp_path / "report.html").read_text()


def test_a_damaged_line_of_the_history_is_left_out(released, caplog):
    path = released / HISTORY
    history = History(path)
    history.note_light(STOPPED_NS, "red", "")
    history.note_monitoring(STOPPED_NS, 0.5, -2.0)
    assert len(read_history(path)) == 8 and not caplog.text
    text = path.read_text().replace('"coverage": 0.5', '"coverage": 0.7').replace('"green"', '"grean"')
    path.write_text(text.replace('"run"', '"ruo"', 1))
    assert len(periods_of(notes := read_history(path))) == 3 and len(notes) == 5
    assert "3 damaged lines are left out" in caplog.text


@pytest.mark.parametrize("copied", [(), ("-wal",), ("-wal", "-shm")], ids=["stopped", "running", "running with index"])
def test_a_read_only_copy_of_a_state_folder_is_read_whole(stage, released, event, tmp_path, copied):
    copy = tmp_path / "copy"
    with closing(Catalogue(released / CATALOGUE)) as catalogue:
        catalogue.append(sized(event, 0, 1.25))
        if copied:
            shutil.copytree(released, copy, ignore=None if "-shm" in copied else shutil.ignore_patterns("*-shm"))
    if not copied:
        shutil.copytree(released, copy)
    for path in (*copy.iterdir(), copy):
        path.chmod(0o555 if path.is_dir() else 0o444)
    before = sorted(copy.iterdir())
    assert obeying_permissions("export", copy, "--out", tmp_path).returncode == 0
    assert [row["mw"] for row in read_csv(tmp_path / "events.csv")] == ["-1.93", "0.61", "-2.09", "1.25"]
    assert obeying_permissions("report", copy, "--out", tmp_path).returncode == 0
    refusal = obeying_permissions(
        "run", stage.site, "--port", "loop://", "--broker", "mqtt://127.0.0.1:1", "--state", copy
    )
    assert refusal.returncode == 2 and "choose a folder that can be written" in refusal.stderr
    assert sorted(copy.iterdir()) == before


def obeying_permissions(*arguments):
    """As root does not, unless it gives up the capability to override them."""
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    return subprocess.run(
        [*prefix, *FRACBOX, *map(str, arguments)], capture_output=True, text=True, timeout=4 * PATIENCE_S
    )
