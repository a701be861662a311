"""The control room's catalogue in other formats. The commit in its name wrote each file."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from control_room.alarming.alarms import Alarms
from control_room.alarming.monitor import BoxMonitor
from control_room.fleet.audit_log import AuditLog, stored_alarms, stored_log
from control_room.fleet.job_data import stored_job_data
from control_room.fleet.store import FILE, Fleet, Key
from control_room.review.decisions import is_rejected, open_reviews
from firmware_bridge.errors import FracboxError
from reporting.report.page import render_report
from reporting.stages.analysis import StageAnalysis
from reporting.units import Style


@pytest.fixture
def released(tmp_path):
    shutil.copy(Path(__file__).with_name("fleet-0f48a78.sqlite"), tmp_path / FILE)
    return tmp_path


def test_format_2_is_migrated_whole(released):
    with closing(sqlite3.connect(released / FILE)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
        tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        before = {table: db.execute(f"SELECT * FROM {table}").fetchall() for table in tables if table != "alarms"}
    with closing(Fleet(released)) as fleet:
        assert fleet.query("PRAGMA user_version") == [(4,)]
        for table, rows in before.items():
            kept = fleet.query(f"SELECT * FROM {table}")
            assert [new[: len(old)] for new, old in zip(kept, rows, strict=True)] == rows
        red, amber = stored_alarms(fleet)
        assert [red[key] for key in ("reason", "event_id", "last_reason", "last_event_id", "times", "by")] == [
            *("so red", "answered", "red again", "pending", 2, "crew")
        ]
        assert (amber["reason"], amber["last_reason"], amber["by"]) == ("so amber", "so amber", None)
        assert [line["text"] for line in stored_log(fleet)] == [
            *("so green", "so red", "alarm 1 raised: so red", "red again", "alarm 1 acknowledged by crew: red again"),
            *("so amber", "alarm 2 raised: so amber"),
        ]


def test_the_work_goes_on_from_format_2(released):
    with closing(Fleet(released)) as fleet:
        keys = [Key("pad", "box", name) for name in ("answered", "pending", "half")]
        assert [(is_rejected(fleet, key), list(open_reviews(fleet, key))) for key in keys] == [
            *((True, []), (True, []), (False, ["first"]))
        ]
        alarms = Alarms(fleet, audit_log := AuditLog(fleet), lambda *_: None)
        alert = {"light": "amber", "reason": "so amber", "event_id": "half"}
        BoxMonitor(fleet, audit_log, alarms).see(
            [{"site": "pad", "box": "box", "status": {"state": "ok"}, "alert": alert}]
        )
        assert [(alarm["number"], alarm["times"]) for alarm in alarms.standing()] == [(2, 1)]


def test_a_report_of_format_2_takes_the_last_correction_of_a_stage(released):
    analysis = StageAnalysis(stored_job_data(released, None))
    assert [stage.start for stage in analysis.stages] == ["2026-03-04T06:05:00.000000Z"]
    assert "so red <small>(raised 2 times)" in render_report(analysis, Style())


def test_format_3_keeps_its_motion_and_its_alarm(tmp_path):
    shutil.copy(Path(__file__).with_name("fleet-be5f8a5.sqlite"), tmp_path / FILE)
    with closing(Fleet(tmp_path)) as fleet:
        alarms = Alarms(fleet, audit_log := AuditLog(fleet), lambda *_: None)
        alert = {"light": "amber", "reason": "so amber", "event_id": "a"}
        shown = {"site": "pad", "box": "box", "status": {"state": "ok"}, "alert": alert}
        BoxMonitor(fleet, audit_log, alarms).see([shown])
        assert [(alarm["kind"], alarm["times"]) for alarm in alarms.standing()] == [("amber", 1)]
    job = stored_job_data(tmp_path, None)
    assert [(motion.motion_id, motion.kind, motion.dismissal) for motion in job.motions] == [("old", None, None)]
    assert "not known" in render_report(StageAnalysis(job), Style())


def test_a_newer_catalogue_is_left_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(FracboxError, match="needs a newer fracbox"):
        Fleet(tmp_path)
