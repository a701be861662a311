"""Stages that are missing, files of another job, and tables of stages on a local clock."""

from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np
import pytest

from calibration.sitefile.treatment import read_stages, stage_key
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Annotations
from edge.site.treatment import Stage
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import NS, iso, to_ns
from reporting.job_files import JobFiles, complete_job_data, read_job_data
from reporting.pumps.clock import Clock, read_stage_times
from reporting.pumps.curves import Pumps
from reporting.report.page import render_report
from reporting.stages.analysis import StageAnalysis
from reporting.stages.job_data import JobData
from reporting.stages.layout import Layout
from reporting.units import Style
from tests.support.job import NASTY, PUMP_HEADER, START, pump_rows, write, write_job
from tests.support.scenes import REFERENCE, needs_reference

HOUR_NS = 3600 * NS
PUMPED = Pumps(60 * NS * np.arange(120), np.full((120, 3), 10.0), (("1", 0, 2 * HOUR_NS),))
DURING = np.linspace(0.1, 2, 200)


def counts(analysis):
    return {group.name: len(group.cloud) for group in analysis.groups}


def analysis_of(hours, pumps=PUMPED, stages=()):
    row = {"east_m": 0, "north_m": 0, "depth_m": 0, "mw": -1, "flags": []}
    events = [event_of_row(row | {"event_id": "", "time": iso(round(hour * HOUR_NS))}) for hour in hours]
    return StageAnalysis(complete_job_data(JobData("", events, Layout(stages=stages), pumps), JobFiles()))


@pytest.mark.parametrize(
    ("later", "expected", "warning"),
    [
        ([2.1, 2.5, 4, 9, 30], {"1": 205}, None),
        ([2.5, 9, *np.linspace(26, 28, 50)], {"1": 202, "In no stage": 50}, "50 events that begin 24.0 h after"),
        (np.linspace(2.1, 8, 60), {"1": 260}, "Stage 1 includes 51 events from over an hour after"),
    ],
    ids=["aftershocks", "the next day", "no pause"],
)
def test_events_long_after_a_stages_pump_data(later, expected, warning):
    analysis = analysis_of([*DURING, *later])
    assert counts(analysis) == expected
    assert [warning in warning for warning in analysis.warnings()] == [True] * bool(warning)


def test_a_stated_end_holds_and_a_stage_with_no_pump_data_is_only_warned_of():
    hours, stage = [*DURING, *np.linspace(26, 28, 50)], Stage(name="1", start=iso(0))
    ended = analysis_of(hours, stages=(stage.model_copy(update={"end": iso(30 * HOUR_NS)}),))
    assert (counts(ended), ended.warnings()) == ({"1": 250}, [])
    unpumped = analysis_of(hours, Pumps(), (stage,))
    assert counts(unpumped) == {"1": 250} and "50 events that follow a pause of 24 h" in unpumped.warnings()[0]


@needs_reference
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([10], {"10": 381, "In no stage": 1290}),
        ([9, 11], {"9": 271, "11": 1019, "In no stage": 381}),
        ([9, 10, 11], {"9": 271, "10": 381, "11": 1019}),
    ],
)
def test_mseel_with_pump_files_missing(given, expected):
    files = JobFiles(pumps=[REFERENCE / "mseel" / f"pumping_stage{stage}.csv" for stage in given])
    analysis = StageAnalysis(complete_job_data(read_job_data(REFERENCE / "mseel" / "events.csv"), files))
    assert counts(analysis) == expected and len(analysis.warnings()) == ("In no stage" in expected)


def test_the_report_says_what_was_left_out_of_the_files_and_who_rejected_an_event(tmp_path):
    write_job(tmp_path, 8)
    files = [
        write(tmp_path / "stage 1.csv", PUMP_HEADER, *pump_rows(START), ["Total", 1, 1, 1]),
        write(tmp_path / "stage 3.csv", PUMP_HEADER, *pump_rows(START - timedelta(days=365), stamp="%F %T")),
    ]
    job = read_job_data(tmp_path)
    job.events[0] = replace(job.events[0], flags=("rejected",), annotations=Annotations(reviewers=(NASTY,)))
    analysis = StageAnalysis(complete_job_data(job, JobFiles(pumps=files)))
    top, rest = render_report(analysis, Style()).split("</header>")
    assert counts(analysis) == {"1": 15} and "&lt;img" in rest.split('id="rejected"')[1].split("</table>")[0]
    assert "stage 3.csv is left out: it begins on 2025-03-04, and lies 364 days before the first event." in top
    assert ">stage 1.csv, line 362: a row of sums is left out." in top


@pytest.mark.parametrize(
    "names", [("10", "Stage 10", "STG_010", "stg. 10", "10.0"), ("9a", "Stage 9A"), ("3H 9", "3H Stage 09")]
)
def test_names_of_one_stage(names):
    assert {stage_key(name) for name in names} == {names[0]}


def test_two_spellings_in_the_pump_data_are_one_stage():
    labelled = [Pumps(labels=(label,)) for label in (("10", 0, 5), ("Stage 10", 6, 9))]
    assert Pumps.joined(labelled).labels == (("10", 0, 9),)


def stages_on(clock, folder, *rows):
    times = partial(read_stage_times, clock=clock, events_ns=np.array([to_ns(START)]))
    return read_stages(write(folder / "t.csv", ["stage", "start", "end"], *rows), None, read_times=times)


@pytest.mark.parametrize(
    ("clock", "start"),
    [
        (Clock(None, -5), "2026-03-04 01:00"),
        (Clock(None, -5), "2026-03-04 01:00 EST"),
        (Clock(None, -5), "2026-03-04T06:00:00Z"),
        (Clock("day first", 5.5), "04/03/2026 11:30"),
        (Clock("month first"), "3/4/26 6:00 AM"),
        (Clock(), "04.03.2026 06:00 GMT"),
    ],
)
def test_a_table_of_stages_is_read_on_the_clock_that_is_given(tmp_path, clock, start):
    stages = stages_on(clock, tmp_path, [1, start, "2026-03-04T08:00Z"], [2, "", ""])
    assert [(stage.start, stage.end) for stage in stages] == [
        ("2026-03-04T06:00:00.000000Z", "2026-03-04T08:00:00.000000Z"),
        (None, None),
    ]


@pytest.mark.parametrize(
    ("start", "said"),
    [("2026-03-04 01:00 EST", "line 2: .* hours its zone"), ("01/02/2026 06:00", "could be"), ("", "no stage has")],
)
def test_a_stages_time_that_cannot_be_known_is_asked_for(tmp_path, start, said):
    with pytest.raises(SiteError, match=said):
        stages_on(Clock(), tmp_path, [1, start, ""])
