import csv
import re
from html import unescape

import numpy as np
import pytest

from firmware_bridge.errors import FracboxError
from reporting.job_files import read_job_data
from reporting.report.page import render_report
from reporting.stages.analysis import StageAnalysis
from reporting.units import Style
from tests.support.commands import fracbox
from tests.support.job import AZIMUTH_DEG, NASTY, write, write_job
from tests.support.room import Room, page_of
from tests.support.scenes import REFERENCE, needs_reference


def words(html):
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", html, flags=re.DOTALL)).split())


def stage_table(html):
    rows = re.findall(r"<tr>(.*?)</tr>", html.split('id="stages"')[1].split("</table>")[0], re.DOTALL)
    header, *cells = ([words(cell) for cell in re.findall(r"<t[dh].*?>(.*?)</t[dh]>", row, re.DOTALL)] for row in rows)
    return [dict(zip(header, row, strict=True)) for row in cells]


def number(text):
    return float(re.match(r"[−\d,.]+", text)[0].replace(",", "").replace("−", "-"))


def test_a_report_in_feet_and_local_time_prints_a_page_for_each_stage(tmp_path):
    options = (*write_job(tmp_path), "--units", "ft", "--zone", "America/Denver", "--title", NASTY)
    fracbox("report", tmp_path, "--out", tmp_path / "out", *options)
    html = (tmp_path / "out" / "report.html").read_text()
    first, second = stage_table(html)
    assert [(row["Stage"], row["Start"], row["Events"]) for row in (first, second)] == [
        ("1", "2026-03-03 23:00", "150"),
        ("2", "2026-03-04 02:00", "150"),
    ]
    assert number(second["Azimuth"]) == pytest.approx(AZIMUTH_DEG, abs=1) and number(first["Largest Mw"]) == 1.2
    assert number(first["Length (ft)"]) == pytest.approx(270 / 0.3048, rel=0.08)
    assert number(first["Slurry (bbl)"]) == 2492 and "Events outside the volume: 1" in words(html)
    with page_of(Room(url=(tmp_path / "out" / "report.html").as_uri())) as page:
        assert page.inner_text("h1") == NASTY
        assert page.evaluate("[...document.images].map((image) => image.naturalWidth > 0)") == [True] * 3
        for paper in ("A4", "Letter"):
            assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 4


def test_a_results_folder_gives_its_coverage_model_and_thresholds(stage, tmp_path):
    fracbox("process", stage.site, stage.recording, "--out", tmp_path)
    site = stage.site.with_name("lit.toml")
    site.write_text(stage.site.read_text() + "\n[traffic_light]\namber_mw = -9\n")
    fracbox("report", tmp_path, "--out", tmp_path, "--site", site)
    text = words((tmp_path / "report.html").read_text())
    assert f"Model version: {stage.rows[0]['model_version']} (6 events)" in text and "6 amber (Mw -9)" in text
    assert "No light is on record" in text and float(re.search(r"record for ([\d.]+)%", text)[1]) > 90


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([["time", "east_m"]], "Events 0"),
        ([["event_id", "time"], [1, "2026-01-01 00:00"]], "No event has a magnitude"),
        (
            [["Origin Time", "X (ft)", "Y (ft)", "TVD (ft)", "Mag"], ["2026-01-01 00:00", 0, 0, 1000, -1]],
            "M standing in for Mw",
        ),
    ],
)
def test_the_least_that_another_program_may_give(tmp_path, rows, said):
    job = read_job_data(write(tmp_path / "theirs.csv", *rows))
    assert said in words(render_report(StageAnalysis(job), Style()))


def test_an_event_with_a_mistyped_year_is_named(tmp_path):
    job = read_job_data(write(tmp_path / "theirs.csv", ["event_id", "time"], ["a7", "3026-01-01 00:00"]))
    with pytest.raises(FracboxError, match="event a7 is dated 3026"):
        StageAnalysis(job)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--zone", "Mars"), "no time zone"),
        (("--only", "7"), "no stage is called '7'"),
        (("--perforations", "p"), "--well"),
    ],
)
def test_bad_options_are_named(tmp_path, options, said):
    write_job(tmp_path, 6)
    assert said in fracbox("report", tmp_path, "--out", tmp_path, *options, status=2).stderr


@needs_reference
def test_mseel_from_its_files_against_a_calculation_of_its_own(tmp_path):
    """An event's id names its stage. The long axis is found by trying every direction."""
    folder = REFERENCE / "mseel"
    files = ("--well", folder / "survey.csv", "--perforations", folder / "perforations.csv")
    fracbox("report", folder / "events.csv", "--out", tmp_path, *files, "--pumps", *folder.glob("pumping*"))
    table, events = (
        stage_table((tmp_path / "report.html").read_text()),
        list(csv.DictReader((folder / "events.csv").open())),
    )
    assert [row["Stage"] for row in table] == ["9", "10", "11"]
    for row in table:
        its = [event for event in events if event["event_id"].startswith(row["Stage"] + "-")]
        places = np.array([complex(float(event["north_m"]), float(event["east_m"])) for event in its])
        core = sorted(places, key=lambda place: abs(place - places.mean()))[: round(0.95 * len(places))]
        azimuth = max(range(180), key=lambda turn: (core / np.exp(1j * np.radians(turn))).real.std())
        along = np.sort((places / np.exp(1j * np.radians(azimuth))).real)
        assert number(row["Events"]) == len(its) and abs(number(row["Azimuth"]) - azimuth) <= 3
        assert number(row["Length (m)"]) == pytest.approx(along[-1 - len(its) // 20] - along[len(its) // 20], rel=0.03)
