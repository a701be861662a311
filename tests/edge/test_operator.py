"""Dismissals and planned work on a box's own stores and light, with clocks that the test moves."""

import shutil
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from edge.catalogue.records import EARTHQUAKE, ELECTRICAL, SHOT, Motion
from edge.service import state
from edge.service.light.holds import Holds
from edge.service.light.rules import alert, light_for_motion
from edge.service.operator.commands import ACTION_KEY, parse_command
from edge.service.operator.handler import CommandHandler
from edge.service.operator.planned_work import MOST_ANNOUNCED, PlannedWork
from edge.service.recency import Recency
from edge.service.steady_clock import SteadyClock
from edge.service.store.catalogue import Catalogue
from edge.service.store.history import History, read_history
from edge.service.store.motions import KEY, Motions
from edge.service.store.waveforms import Waveforms
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, Channel, Frame, iso
from reporting.job_files import read_job_data
from reporting.report.page import render_report
from reporting.stages.analysis import StageAnalysis
from reporting.units import Style
from tests.support.inside import SetClock
from tests.support.network import validate
from tests.support.scenes import small_site, with_settings

RULES = TrafficLight(amber_mw=0.5, red_mw=1.0, amber_pgv_m_s=0.01, red_pgv_m_s=0.02, hold_s=100)
SITE = with_settings(small_site(), traffic_light=RULES)
START_S = 1_780_000_003
YEAR_S = 365 * 86400
CHANNEL = Channel("XX", "R01", "", "GPZ")


class OperatedBox:
    """`now_s` is the true time. Either of the two clocks may be ahead of it."""

    def __init__(self, folder):
        self.folder, self.stack, self.numbers = folder, ExitStack(), count()
        self.now_s, self.box_ahead_s, self.digitizer_ahead_s, self.booted_s = START_S, 0, 0, START_S - 1000

    def start(self):
        self.stack.close()
        self.clock = SetClock()
        self.recency = Recency(None, self.clock)
        self.wait(4)
        self.actions = self.stack.enter_context(closing(Catalogue(self.folder / state.ACTIONS, ACTION_KEY)))
        stored = self.stack.enter_context(closing(Catalogue(self.folder / state.MOTIONS, KEY)))
        self.work = PlannedWork(self.actions, self.recency, lambda: RULES, self.clock)
        labels = {"site": "pad", "box": "box"}
        self.motions = Motions(stored, Waveforms(self.folder / state.EVENTS, 10, 1), labels, self.work.covering)
        self.holds, self.history = Holds(stored, KEY, light_for_motion), History(self.folder / state.HISTORY)
        processor = SimpleNamespace(motions=self.motions, site=SITE, clock=SteadyClock())
        self.handler = CommandHandler(processor, self.actions, self.work, self.history, labels)
        self.alert()
        return self

    @property
    def stamp_ns(self):
        return (self.now_s + self.digitizer_ahead_s) * NS

    def wait(self, seconds):
        """Prompt frames arrive in the last few of them."""
        self.now_s += max(seconds - 8, 0)
        for _ in range(min(seconds, 8)):
            self.now_s += 1
            self.clock.now_s = self.now_s + self.box_ahead_s
            self.clock.started_s = self.booted_s + self.box_ahead_s
            self.recency.add_frames([Frame(CHANNEL, self.stamp_ns - NS, 100, np.zeros(100))], 0)
            self.recency.update([CHANNEL])

    def shake(self, ago_s=2, **changes):
        start_ns = self.stamp_ns - ago_s * NS
        motion = Motion(f"m{next(self.numbers)}", start_ns, start_ns + NS, "unexplained", 0.002, "R01", 8, False)
        self.motions.add(motion := replace(motion, **changes))
        self.alert()
        return motion

    def tell(self, action, **keys):
        """Returns the refusal, or None."""
        command = {"command_id": f"c{next(self.numbers)}", "action": action, "by": "Ann", "reason": "a storm"} | keys
        self.handler.carry_out(parse_command(command))
        validate(answer := self.actions.versions(command["command_id"])[-1], "action")
        return answer["refusal"]

    def dismiss(self, *motions):
        newest = [self.motions.catalogue.versions(motion.motion_id)[-1] for motion in motions]
        return self.tell("dismiss", motions={row["motion_id"]: row["revision"] for row in newest})

    def announce(self, in_s=None, duration_s=60, **keys):
        start = None if in_s is None else iso((self.now_s + in_s) * NS)
        return self.tell("announce", **{"time": iso(self.now_s * NS), "start": start, "duration_s": duration_s} | keys)

    def alert(self):
        rows = self.holds.rows(SITE, SteadyClock(self.now_s * NS, self.stamp_ns, 1))
        return alert([], SITE, self.stamp_ns, self.holds.fault, rows)

    @property
    def light(self):
        return self.alert()["light"]

    @property
    def states(self):
        return [work["state"] for work in self.work.announced()]


@pytest.fixture
def box(tmp_path):
    box = OperatedBox(tmp_path)
    with box.stack:
        yield box.start()


def test_the_light_is_green_when_every_motion_of_a_storm_is_dismissed_also_after_a_restart(box):
    first, *others = [box.shake(kind=ELECTRICAL, pgv_m_s=None) for _ in range(4)]
    assert box.alert()["reason"] == "no event explains a strong motion, probably electrical"
    assert box.dismiss(*others) is None
    assert (box.light, box.alert()["motion_id"]) == ("unknown", first.motion_id)
    box.dismiss(first)
    box.motions.add(first)  # it is met again
    assert (box.light, box.start().light) == ("green", "green")
    validate(box.motions.catalogue.versions(first.motion_id)[-1], "motion")


def test_a_restored_motion_holds_for_what_is_left_of_its_hold(box):
    motion = box.shake()
    box.dismiss(motion)
    box.wait(80)
    box.tell("restore", motions=[motion.motion_id])
    assert box.light == "unknown"
    box.wait(20)
    assert box.light == "green"
    box.tell("restore", motions=[motion.motion_id])
    assert box.light == "green"


@pytest.mark.parametrize(
    ("changes", "refusal", "light"),
    [
        ({"state": "open"}, "has not ended", "unknown"),
        ({"pgv_m_s": 0.01}, "gives amber", "amber"),
        ({"pgv_m_s": 0.03}, "gives red", "red"),
        ({"state": "explained"}, "an event explains", "unknown"),
    ],
)
def test_a_dismissal_that_names_one_wrong_motion_is_refused_whole(box, changes, refusal, light):
    plain = box.shake()
    assert refusal in box.dismiss(plain, box.shake(**changes))
    assert box.light == light and len(box.motions.catalogue.versions(plain.motion_id)) == 1


@pytest.mark.parametrize(
    "growth",
    [
        {"pgv_m_s": 0.003},
        {"receivers": 9},
        {"clipped": True},
        {"kind": EARTHQUAKE},
        {"end_ns": (START_S + 9) * NS},
        {"state": "open", "pgv_m_s": 0.003},
        {"state": "open", "end_ns": (START_S + 9) * NS},
    ],
)
def test_a_dismissal_does_not_cover_a_motion_that_has_grown(box, growth):
    motion = box.shake()
    box.dismiss(motion)
    box.motions.add(replace(motion, **growth))
    assert box.light == "unknown"
    assert "has changed" in box.tell("dismiss", motions={motion.motion_id: 0})
    assert box.light == "unknown"


@pytest.mark.parametrize("key", ["dismissal", "planned_work"])
def test_neither_hides_a_threshold_that_is_lowered_afterwards(box, key):
    row = box.motions.catalogue.versions(box.shake().motion_id)[-1] | {key: {"by": "Ann", "reason": "shots"}}
    strict = with_settings(SITE, traffic_light=TrafficLight(red_pgv_m_s=0.001))
    assert [light_for_motion(row, site).light for site in (SITE, strict)] == ["green", "red"]


@pytest.mark.parametrize(
    ("changes", "light"),
    [
        ({"kind": SHOT}, "green"),
        ({}, "green"),
        ({"kind": ELECTRICAL, "pgv_m_s": None, "clipped": True}, "green"),
        ({"kind": EARTHQUAKE}, "unknown"),
        ({"kind": SHOT, "state": "open"}, "unknown"),
        ({"kind": SHOT, "clipped": True}, "unknown"),  # it may have reached a threshold of velocity
        ({"kind": SHOT, "ago_s": 11}, "unknown"),  # it began before the work, and was processed late
        ({"kind": SHOT, "pgv_m_s": 0.01}, "amber"),
        ({"kind": SHOT, "pgv_m_s": 0.02}, "red"),
    ],
)
def test_what_planned_work_covers(box, changes, light):
    assert box.announce() is None
    box.wait(10)
    motion = box.shake(**changes)
    is_marked = bool(box.motions.catalogue.versions(motion.motion_id)[-1]["planned_work"])
    assert (box.light, is_marked) == (light, light == "green")
    box.wait(60)
    assert (box.states, box.start().light) == ([], light)


def test_an_earthquake_in_planned_work_can_be_dismissed_by_name(box):
    box.announce()
    box.wait(10)
    assert (box.dismiss(box.shake(kind=EARTHQUAKE)), box.light) == (None, "green")


def test_planned_work_covers_only_its_span_and_lifts_no_earlier_hold(box):
    def is_covered():
        return bool(box.motions.catalogue.versions(box.shake().motion_id)[-1]["planned_work"])

    box.announce(in_s=20, duration_s=20)
    seen = []
    for _ in range(3):
        box.wait(15)
        seen.append((box.states, is_covered(), box.light))
    assert seen == [(["waiting"], False, "unknown"), (["active"], True, "unknown"), ([], False, "unknown")]


def test_work_that_is_ended_stays_ended_after_a_restart(box):
    box.announce(duration_s=3600, command_id="shots")
    assert box.start().states == ["active"]
    assert box.tell("end", work_id="shots") is None
    box.start().shake()
    assert (box.states, box.light) == ([], "unknown")
    assert "has ended already" in box.tell("end", work_id="shots")


def test_work_cannot_be_dated_back(box):
    box.announce(in_s=-30)
    box.shake()
    assert (box.states, box.light) == (["active"], "unknown")


@pytest.mark.parametrize("ahead_s", [-YEAR_S, 7200])
def test_the_digitizers_clock_may_be_wrong_or_step(box, ahead_s):
    box.announce()
    box.digitizer_ahead_s = ahead_s
    box.wait(10)
    box.shake()
    assert box.light == "green"
    box.wait(60)
    box.shake()
    assert box.light == "unknown"


@pytest.mark.parametrize(("box_ahead_s", "states"), [(0, ["active"]), (-1800, ["suspended"])])
def test_after_a_power_cut_work_goes_on_only_if_the_digitizer_confirms_the_boxs_clock(box, box_ahead_s, states):
    box.announce(duration_s=3600)
    box.now_s += 2000
    box.booted_s, box.box_ahead_s = box.now_s, box_ahead_s  # one with no battery starts where its clock was saved
    box.start().wait(8)
    box.shake()
    assert (box.states, box.light) == (states, "green" if states == ["active"] else "unknown")


@pytest.mark.parametrize(("in_s", "step_s"), [(None, -600), (600, 600)])
def test_a_step_of_the_boxs_clock_neither_prolongs_work_nor_starts_it(box, in_s, step_s):
    box.announce(in_s, duration_s=300)
    box.wait(0 if in_s else 600)
    box.box_ahead_s = step_s
    box.wait(20)
    box.shake()
    assert (box.states, box.light) == (["suspended"], "unknown")


def test_announcements_that_the_box_refuses(box):
    assert "it came late" in box.announce(time=iso((box.now_s - 120) * NS))
    assert "is over" in box.announce(in_s=-61)
    assert "24 hours" in box.announce(in_s=25 * 3600)
    assert "24 hours" in box.announce(start="9999-12-31T23:59:59-12:00")
    assert [box.announce() for _ in range(MOST_ANNOUNCED)] == [None] * MOST_ANNOUNCED
    assert "announced already" in box.announce()


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"by": " "}, "by"),
        ({"reason": " "}, "reason"),
        ({"reason": "\ud800"}, "reason"),
        ({"duration_s": 13 * 3600}, "duration_s"),
        ({"duration_s": float("nan")}, "duration_s"),
        ({"start": "2026-03-14T12:00:00"}, "start"),
        ({"strat": "2026-03-14T12:00:00Z"}, "strat"),
        ({"action": "silence"}, "action"),
    ],
)
def test_a_malformed_command_names_its_fault(box, changes, key):
    command = {"command_id": "a", "action": "announce", "by": "Ann", "reason": "shots", "time": iso(0), "duration_s": 9}
    parse_command(command)
    with pytest.raises(ValueError, match=f"^{key}: "):
        parse_command(command | changes)


def test_a_motion_that_the_last_release_stored_and_held_can_be_dismissed(tmp_path):
    shutil.copy(Path(__file__).parent / "released" / "be5f8a5" / state.MOTIONS, tmp_path)
    box = OperatedBox(tmp_path)
    with box.stack:
        assert box.start().alert()["motion_id"] == "old"
        assert (box.tell("dismiss", motions={"old": 0}), box.light) == (None, "green")


def test_both_reach_the_history_and_the_report_of_a_state_folder(box):
    box.dismiss(box.shake(kind=ELECTRICAL, pgv_m_s=None))
    box.announce(reason="<b>shots</b>\nof stage 9", by="Bo")
    box.wait(10)
    box.shake(kind=SHOT)
    box.history.note_monitoring(0, 1.0, None)
    logged = [note["action"] for note in read_history(box.folder / state.HISTORY) if "action" in note]
    assert logged == [
        "Ann dismissed motion m0: a storm",
        "Bo announced planned work from 2026-05-28 20:26 to 2026-05-28 20:27 UTC: <b>shots</b> of stage 9",
    ]

    Catalogue(box.folder / state.CATALOGUE).close()
    report = render_report(StageAnalysis(read_job_data(box.folder)), Style())
    assert "<b>shots" not in report
    for words in ("probably electrical", "dismissed by Ann: a storm", "in work announced by Bo", logged[0]):
        assert words in report
