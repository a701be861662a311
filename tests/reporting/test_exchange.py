from pathlib import Path

import obspy
import pytest
from lxml import etree

from edge.catalogue.csv_files import write_catalogue
from edge.site.geography import to_globe
from reporting.exchange import tables
from reporting.exchange.reading import read_catalogue
from tests.support.commands import fracbox, read_csv
from tests.support.payloads import as_events, compare

LATE = "2026-12-31T23:59:59.999500Z"


@pytest.fixture
def rows(stage):
    """With a pick just before midnight, hostile names, and an event with no magnitude."""
    first, second = stage.rows[:2]
    picks = [first["picks"][0] | {"time": LATE}, first["picks"][1] | {"station": '=1+1,"<&> ü'}, *first["picks"][2:]]
    estimates = [{"locator": "qnet", "east_m": 350.5, "north_m": -20.0, "depth_m": 1850.25, "confidence": 0.9}]
    return [
        first | {"picks": picks, "estimates": estimates},
        second | {"mw": None, "ml": None, "flags": ["edge", "review"]},
    ]


def test_csv_round_trip(rows, tmp_path):
    write_catalogue(tmp_path, as_events(rows))
    assert read_catalogue(tmp_path) == as_events(rows)
    assert read_csv(tmp_path / "picks.csv")[1]["station"].startswith("'=")
    assert list(read_csv(tmp_path / "events.csv")[1].values())[8:10] == ["", "edge review"]


def test_an_export_of_our_own_tables_changes_nothing(rows, tmp_path):
    write_catalogue(tmp_path / "in", as_events(rows))
    write_catalogue(tmp_path / "out", read_catalogue(tmp_path / "in"))
    for path in (tmp_path / "in").iterdir():
        assert (tmp_path / "out" / path.name).read_text() == path.read_text()


def test_our_own_tables_are_streamed_whatever_their_size_and_order(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_LIMIT", 0)  # on a table that is held in memory
    write_catalogue(tmp_path, as_events(rows[::-1]))
    header, *picks = (tmp_path / "picks.csv").read_text().splitlines(keepends=True)
    picks.insert(0, picks.pop(len(rows[1]["picks"])))  # one event's picks now lie apart
    (tmp_path / "picks.csv").write_text("".join([header, *picks]))
    assert read_catalogue(tmp_path) == as_events(rows)


@pytest.mark.parametrize(
    ("old", "new"),
    [(",S,", ",s,"), (",S,", ", S ,"), ("Z,", "+00:00,"), ("\n2", "\n\n2"), ("\n2", "\n# note\n2"), (",R", ", R")],
)
def test_a_table_that_was_edited_near_its_end_is_read_the_same(rows, tmp_path, old, new):
    write_catalogue(tmp_path, as_events(rows))
    (tmp_path / "picks.csv").write_text(new.join((tmp_path / "picks.csv").read_text().rsplit(old, 1)))
    assert read_catalogue(tmp_path) == as_events(rows)


def test_a_bad_pick_stops_an_export_before_it_writes_but_not_a_report(rows, tmp_path):
    write_catalogue(tmp_path, as_events(rows))
    (tmp_path / "picks.csv").write_text(",X,".join((text := (tmp_path / "picks.csv").read_text()).rsplit(",S,", 1)))
    line = text[: text.rindex(",S,")].count("\n") + 1
    assert f"line {line}: phase 'X'" in fracbox("export", tmp_path, "--out", tmp_path / "out", status=2).stderr
    assert not (tmp_path / "out").exists()
    fracbox("report", tmp_path, "--out", tmp_path / "out")


def test_quakeml_is_valid_and_obspy_reads_it(stage, rows, tmp_path):
    write_catalogue(tmp_path / "in", as_events(rows))
    fracbox("export", tmp_path / "in", "--format", "quakeml", "--site", stage.site, "--out", tmp_path)
    schema = Path(obspy.__file__).parent / "io" / "quakeml" / "data" / "QuakeML-1.2.xsd"
    etree.XMLSchema(etree.parse(schema)).assertValid(etree.parse(tmp_path / "events.xml"))
    first, second = obspy.read_events(str(tmp_path / "events.xml"))
    origin = first.preferred_origin()
    assert (origin.latitude, origin.longitude) == pytest.approx(
        to_globe(stage.simulation.site.settings.anchor, rows[0]["east_m"], rows[0]["north_m"]), abs=1e-8
    )
    assert (str(origin.time), origin.depth) == (rows[0]["time"], pytest.approx(rows[0]["depth_m"] - 20))
    assert (str(first.picks[0].time), first.preferred_magnitude().mag, second.magnitudes) == (LATE, rows[0]["mw"], [])
    assert [(m.magnitude_type, m.mag, m.mag_errors.uncertainty) for m in first.magnitudes] == [
        ("Mw", rows[0]["mw"], rows[0]["sigma_mw"]),
        ("ML", rows[0]["ml"], None),
    ]


def test_the_phase_file_keeps_microseconds(rows, tmp_path):
    pick = rows[0]["picks"][0]
    write_catalogue(tmp_path / "in", as_events(rows))
    fracbox("export", tmp_path / "in", "--format", "nonlinloc", "--out", tmp_path)
    blocks = (tmp_path / "events.obs").read_text().strip().split("\n\n")
    station, _, _, _, phase, _, day, minute, second, _, error, *_ = blocks[0].split("\n")[1].split()
    assert (len(blocks), station, phase, float(error)) == (
        2,
        pick["station"],
        "P",
        pytest.approx(pick["sigma_s"], rel=0.01),
    )
    assert str(obspy.UTCDateTime(day + minute) + float(second)) == LATE
    assert {len(line.split()) for line in blocks[0].split("\n")[1:]} == {14}


def test_scores_count_misses_extras_and_errors(stage):
    moved = stage.rows[0] | {"east_m": stage.rows[0]["east_m"] + 500, "mw": stage.rows[0]["mw"] + 0.4}
    scores = compare(stage.rows[:3], [moved, stage.rows[1], stage.rows[1], stage.rows[5]]).scores()
    assert [scores[key] for key in ("recall", "unmatched", "median_m", "mw_mean_error", "inside_90")] == [
        0.667,
        2,
        250,
        0.2,
        0.833,
    ]


def test_an_event_within_the_error_of_each_axis_may_lie_outside_a_thin_ellipsoid(stage):
    thin = {"sigma_east_m": 10, "sigma_north_m": 10, "sigma_depth_m": 10, "cov_east_north_m2": 99}
    thin |= {"cov_east_depth_m2": 0, "cov_north_depth_m2": 0}
    along, across = (
        row | thin | {"east_m": row["east_m"] + 12, "north_m": row["north_m"] + north_m}
        for row, north_m in zip(stage.rows, (12, -12), strict=False)
    )
    no_errors = stage.rows[2] | dict.fromkeys(thin)
    scores = compare(stage.rows[:3], [along, across, no_errors]).scores()
    assert (scores["inside_90"], scores["inside_90_ellipsoid"]) == (1, 0.5)
    assert compare(stage.rows[2:3], [no_errors]).scores()["inside_90_ellipsoid"] is None
