import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from edge.catalogue.parsing import event_of_row
from edge.service.store.history import History, read_history
from edge.site.outline import outline
from edge.site.treatment import Stage
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import NS, iso
from reporting.pumps.curves import Pumps
from reporting.stages import history
from reporting.stages.analysis import StageAnalysis
from reporting.stages.job_data import JobData
from reporting.stages.layout import Layout, heading_at
from reporting.stages.magnitudes import fit_gutenberg_richter
from reporting.stages.shape import shape_of
from tests.support.job import write
from tests.support.network import validate
from tests.support.scenes import small_site

HOUR_NS = 3600 * NS


@given(st.floats(0, 179))
def test_a_fractures_azimuth_and_extents(azimuth_deg):
    rng, turn = np.random.default_rng(0), np.radians(azimuth_deg)
    axes = [[np.sin(turn), np.cos(turn), 0], [np.cos(turn), -np.sin(turn), 0], [0, 0, 1]]
    places = rng.uniform(-1, 1, (3000, 3)) * (150, 20, 50) @ np.array(axes) + (5e5, 4e6, 2000)
    places[:20, 0] += 3000  # outliers
    shape = shape_of(places)
    assert abs((shape.azimuth_deg - azimuth_deg + 90) % 180 - 90) < min(3 * shape.azimuth_error_deg, 1)
    assert [shape.length_m, shape.width_m, shape.height_m] == pytest.approx([270, 36, 90], rel=0.03)


def test_a_round_cloud_has_no_certain_azimuth_and_a_few_events_none():
    assert shape_of(np.random.default_rng(1).normal(size=(300, 3))).azimuth_error_deg > 10
    assert shape_of(np.ones((9, 3))).azimuth_error_deg == 90 and shape_of(np.eye(3)) is None


@pytest.mark.parametrize("decimals", [1, 2, 5])
def test_the_b_value_however_the_magnitudes_are_rounded(decimals):
    magnitude = (-2.55 + np.random.default_rng(0).exponential(np.log10(np.e) / 1.5, 40_000)).round(decimals)
    fit = fit_gutenberg_richter(magnitude)
    assert (fit.b_value, fit.complete) == (pytest.approx(1.5, abs=0.03), -2.3) and fit_gutenberg_richter(
        magnitude[:40]
    ) is None


def events_at(*hours, **more):
    place = {"east_m": 0, "north_m": 0, "depth_m": 0, "mw": -1, "flags": []}
    return [event_of_row(place | {"event_id": "", "time": iso(round(hour * HOUR_NS))} | more) for hour in hours]


def counts(events, *stages, pumps=None):
    analysis = StageAnalysis(JobData("", events, Layout(stages=stages), pumps or Pumps()))
    return {group.name: len(group.cloud) for group in analysis.groups}


def test_stages_from_a_table_from_the_pumps_and_from_the_events():
    events = events_at(0.1, 1.5, 2.5, 5.5, 9) + events_at(1.6, flags=["rejected"])
    rate = np.isin(np.arange(600) // 60, (1, 5)) * 10.0
    pumps = Pumps(60 * NS * np.arange(600), np.column_stack([rate] * 3))
    first, second = Stage(name="A", start=iso(HOUR_NS), end=iso(2 * HOUR_NS)), Stage(name="B", start=iso(5 * HOUR_NS))
    assert counts(events) == {"All events": 5}
    assert (
        counts(events, second, first)
        == {"A": 1, "B": 2, "In no stage": 2}
        == counts(events, first, second, pumps=pumps)
    )
    assert counts(events, pumps=pumps) == {"run 1": 2, "run 2": 2, "In no stage": 1}
    assert counts(events, Stage(name="10"), Stage(name="9"), pumps=pumps) == {"9": 2, "10": 2, "In no stage": 1}
    assert counts(events_at(1, 2, stage="7") + events_at(3, stage="8")) == {"7": 2, "8": 1}


@pytest.fixture
def treated(tmp_path):
    def load(perforations, more=""):
        path = save_site(small_site(), tmp_path)
        write(
            tmp_path / "s.csv",
            ["md_m", "inc", "azi"],
            [0, 0, 0],
            [1000, 0, 0],
            [1000 + 50 * np.pi, 90, 90],
            [2000, 90, 90],
        )
        write(tmp_path / "p.csv", *perforations)
        write(
            tmp_path / "t.csv",
            ["Stage", "Start Time", "End Time"],
            ["Stage 02", "2026-03-04 06:00", "2026-03-04 08:00"],
        )
        well = '[wells.w]\nsurvey = "s.csv"\nperforations = "p.csv"\nstages = "t.csv"\nnorth_m = 7\n'
        path.write_text(f"{path.read_text()}\n{well}{more}")
        return load_site(path)

    return load


def test_a_sites_treatment_well_reaches_the_topic_and_survives_saving(treated, tmp_path):
    md_ft = (1200 + 50 * np.pi) / 0.3048
    site = treated([["Stage No.", "Top Perf (ft)", "Bottom Perf (ft)"], [2, md_ft, md_ft + 100], ["", md_ft + 200, ""]])
    (stage,) = site.stages
    assert np.array(stage.perforations) == pytest.approx(np.array([[300, 7, 1100], [330.5, 7, 1100], [361, 7, 1100]]))
    assert (stage.name, stage.end) == ("2", "2026-03-04T08:00:00.000000Z")
    validate(payload := outline(site).model_dump(mode="json"), "site")
    heading = heading_at(Layout.of_outline(payload), np.array([300, 50, 1100]))
    assert heading.project(np.array([[320.0, 17, 5]]))[0] == pytest.approx([20, 10, 5], abs=0.1)
    assert load_site(save_site(site, tmp_path / "saved")).stages == site.stages


def test_two_treated_wells_keep_their_stages_apart_and_feet_are_not_taken_for_metres(treated):
    site = treated([["stage", "md"], [2, 1500]], '[wells.v]\nperforations = "p.csv"\n')
    assert [stage.name for stage in site.stages] == ["w 2", "v 2"] and site.wells_m["v"][-1].tolist() == [0, 0, 1500]
    with pytest.raises(SiteError, match=r"p\.csv, line 2: .* outside the survey .*md_ft"):
        treated([["stage", "md"], [2, 5000]])


def test_a_boxs_history_covers_only_the_time_that_it_ran(tmp_path):
    path = tmp_path / "history"
    for start_s, lights in ((0, {10: "green", 70: "amber"}), (130, {140: "green"})):
        notes = History(path)
        for second in range(start_s, start_s + 101):
            if second in lights:
                notes.note_light(second * NS, lights[second], "")
            notes.note_monitoring(second * NS, 0.5, -2.0, last=second == start_s + 100)
        path.write_text(path.read_text() + '{"format": 1, "ru')  # a power cut
    periods = history.periods_of(read_history(path))
    shown = [(period.light, period.start_ns // NS, period.end_ns // NS) for period in history.lights(periods)]
    assert shown == [
        ("unknown", 0, 10),
        ("green", 10, 70),
        ("amber", 70, 100),
        ("unknown", 130, 140),
        ("green", 140, 230),
    ]
    assert history.coverage(periods, 0, 250 * NS) == pytest.approx(0.4)
