"""A light that may be too low, since an event or a motion has only a lower bound."""

import json
from contextlib import closing

import pytest

from edge.catalogue.parsing import event_of_row
from edge.service.light.holds import Holds
from edge.service.light.rules import alert, light_for_event
from edge.service.steady_clock import SteadyClock
from edge.service.store.catalogue import Catalogue
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS, iso
from fracbox.job_summary import LightSummary
from reporting.report.page import render_report
from reporting.stages.analysis import StageAnalysis
from reporting.stages.job_data import JobData
from reporting.units import Style
from tests.support.network import validate
from tests.support.scenes import small_site, with_settings

START_NS = 1_780_000_000 * NS
BY_MW = {"amber_mw": 0.5, "red_mw": 1.0}
BY_VELOCITY = {"amber_pgv_m_s": 0.01, "red_pgv_m_s": 0.02}
CLIPPED = {"mw": 0.94, "flags": ["clipped", "lower_bound"]}
WORDS = "at least Mw 0.94 reached the threshold of 0.5; the light may be too low: a clipped event may have reached red"


def site_with(rules):
    return with_settings(small_site(), traffic_light=TrafficLight(hold_s=100, **rules))


def event(after_s=0, **changes):
    row = {"event_id": f"at {after_s}", "time": iso(START_NS + after_s * NS), "revision": 0, "flags": []}
    row |= {"east_m": 0.0, "north_m": 0.0, "depth_m": 2000.0, "sigma_east_m": 1.0, "sigma_north_m": 1.0}
    pick = {"station": "R01", "phase": "P", "time": row["time"], "snr_db": 40}
    return row | {"mw": 0.6, "ml": None, "pgv_m_s": 0.001, "picks": [pick]} | changes


def motion(**changes):
    row = {"motion_id": "m", "time": iso(START_NS), "state": "unexplained", "pgv_m_s": 0.001, "event_id": None}
    return row | {"clipped": False, "kind": "shot"} | changes


@pytest.mark.parametrize(
    ("rules", "events", "motions", "light", "is_low"),
    [
        (BY_MW, [event()], [], "amber", False),
        (BY_MW, [event(**CLIPPED)], [], "amber", True),
        (BY_MW, [event(flags=["clipped"])], [], "amber", True),
        (BY_MW, [event(flags=["lower_bound"])], [], "amber", True),
        (BY_MW, [event(flags=["gap", "lower_bound"])], [], "amber", True),
        (BY_MW, [event(**CLIPPED | {"mw": 0.1})], [], "unknown", True),
        (BY_MW, [event(**CLIPPED | {"mw": 1.0})], [], "red", False),
        (BY_MW, [event(flags=["clipped", "rejected"]), event(1)], [], "amber", False),
        ({"amber_mw": 0.5}, [event(**CLIPPED)], [], "amber", False),  # there is no red to reach
        ({"amber_mw": 0.5, "red_ml": 2.0}, [event(**CLIPPED)], [], "amber", True),
        ({"amber_mw": 0.5, "red_pgv_m_s": 0.02}, [event(**CLIPPED)], [], "amber", True),
        ({"amber_mw": 0.5, "red_pgv_m_s": 0.02}, [event(flags=["lower_bound"])], [], "amber", False),
        (BY_MW | {"radius_m": 900}, [event(**CLIPPED, east_m=9000.0), event(1)], [], "amber", False),
        (BY_MW | BY_VELOCITY, [event(mw=None, pgv_m_s=0.01)], [], "amber", True),
        # Another row than the one that gives the light.
        (BY_MW, [event(**CLIPPED), event(1)], [], "amber", True),
        (BY_MW, [event(mw=0.1, flags=["lower_bound"]), event(1)], [], "amber", True),
        (BY_MW, [event(-100, **CLIPPED), event(1)], [], "amber", False),
        (BY_MW, [event(1)], [motion(kind="earthquake")], "amber", True),
        (BY_MW, [event(1)], [motion(kind=None)], "amber", False),
        (BY_MW, [event(1)], [motion(kind="earthquake", dismissal={"by": "Ann"})], "amber", False),
        (BY_MW, [event(1)], [motion(clipped=True)], "amber", False),
        (BY_VELOCITY, [], [motion(pgv_m_s=0.015)], "amber", False),
        (BY_VELOCITY, [], [motion(pgv_m_s=0.015, clipped=True, state="explained")], "amber", True),
        (BY_VELOCITY, [], [motion(clipped=True, state="explained")], "unknown", True),
        (BY_VELOCITY, [], [motion(clipped=True, kind="electrical", pgv_m_s=None)], "unknown", False),
    ],
)
def test_when_the_light_may_be_too_low(rules, events, motions, light, is_low):
    said = alert(events, site_with(rules), START_NS + 2 * NS, None, motions)
    assert (said["light"], said["may_be_too_low"], "may be too low" in said["reason"]) == (light, is_low, is_low)
    validate(json.loads(json.dumps(said)) | {"site": "a", "box": "b"}, "alert")


def test_a_later_amber_does_not_hide_a_clipped_event_until_its_hold_has_ended(tmp_path):
    site = site_with(BY_MW)

    def shown(holds, after_s):
        now_ns = START_NS + after_s * NS
        said = alert(holds.rows(site, SteadyClock(now_ns, now_ns, 1)), site, now_ns, holds.fault)
        return said["light"], said["event_id"], said["may_be_too_low"]

    with closing(Catalogue(tmp_path / "catalogue")) as catalogue:
        holds = Holds(catalogue, "event_id", light_for_event)
        catalogue.append(event(**CLIPPED))
        for index in range(60):  # more than are read at once after a start
            catalogue.append(event(30, event_id=f"later {index}"))
        assert shown(holds, 31) == ("amber", "later 59", True)
        restarted = Holds(catalogue, "event_id", light_for_event)
        assert shown(restarted, 99) == ("amber", "later 59", True)
        assert shown(restarted, 101) == ("amber", "later 59", False)


def test_the_summary_of_a_job_gives_its_most_severe_light_and_never_green():
    summary = LightSummary(site_with(BY_MW))
    summary.add_event(event(mw=-1))
    assert summary.lines([]) == []
    assert summary.lines([motion()]) == [
        "traffic light: UNKNOWN, as no event explains a strong motion, probably a shot"
    ]
    summary.add_event(event(**CLIPPED))
    summary.add_event(event(mw=-1))
    assert summary.lines([motion()]) == [f"traffic light: AMBER, as {WORDS}"]


def test_the_report_lists_the_events_that_may_have_reached_a_threshold():
    events = [event_of_row(row) for row in (event(**CLIPPED), event(1), event(2, **CLIPPED | {"mw": 1.2}))]
    report = render_report(StageAnalysis(JobData("pad", events, thresholds=BY_MW | {"of_a_later_release": 1})), Style())
    listed = report.partition('id="in-doubt"')[2].partition("</table>")[0]
    assert "The light may have been too low: 1 event has" in report
    assert "≥ 0.94" in listed and listed.count('class="when red"') == 1
