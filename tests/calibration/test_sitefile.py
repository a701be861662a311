from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.checks import warn_of_implausible
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.sitefile.survey import read_survey
from calibration.sitefile.text import read_text
from calibration.sitefile.times import parse_time
from edge.site.geography import to_globe, to_site
from edge.site.settings import Anchor, Sensor
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import iso
from tests.support.scenes import REFERENCE, assert_same_places, locate, needs_reference, with_settings

SITE = (
    'name = "a"\nreceivers = "r.csv"\nvelocity = "v.csv"\n[volume]\neast_m = [100, 500]\nnorth_m = [-200, 200]\ndepth_m'
    " = [1500, 1900]\n"
)
RECEIVERS = "station,east_m,north_m,depth_m\nA,0,1.5,1524\nB,0,1.5,1554.48\nC,0,1.5,1584.96\n"
VELOCITY = "top_m,vp_m_s,vs_m_s\n0,3048,1524\n1524,6096,3048\n"


@pytest.fixture
def load(tmp_path):
    def write_and_load(site=SITE, receivers=RECEIVERS, velocity=VELOCITY, **others):
        for name, content in ({"site.toml": site, "r.csv": receivers, "v.csv": velocity} | others).items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_site(tmp_path / "site.toml")

    return write_and_load


@pytest.mark.parametrize(
    "receivers",
    [
        RECEIVERS.encode("utf-8-sig"),
        RECEIVERS.encode("utf-16"),
        RECEIVERS.encode("utf-16-le"),
        RECEIVERS.replace("\n", "\r"),
        RECEIVERS.replace(",", ";").replace(".", ","),
        RECEIVERS.replace(",", "\t"),
        RECEIVERS.replace(",", "   "),
        ("Tool tally, bohrloch süd\n\n" + RECEIVERS + ",,,\n").encode("cp1252"),
        RECEIVERS.replace("station,east_m,north_m,depth_m", "Name, Easting (m), Northing [m], TVD"),
        RECEIVERS.replace("station,east_m,north_m,depth_m", "LEVEL,X,Y,Z\n,m,m,m"),
        RECEIVERS.replace("1554.48", '"1,554.48"'),
        "sta,x,y,Depth (ft)\nA,0,1.5,5000\nB,0,1.5,5100\nC,0,1.5,5200\n",
        RECEIVERS.replace("station,east_m,north_m,depth_m", 'Level,X,Y,"Depth\n(m)"'),
        RECEIVERS.replace("station,east_m,north_m,depth_m", "Level X (m) Y (m) Depth (m)").replace(",", " "),
        RECEIVERS.replace("depth_m", "depth,Azimuth\n-,[m],[m],m KB,°").encode("cp1252"),
        RECEIVERS + "Total,0,4.5,4663.44\n",
        'sta,x_ft,y_ft,depth_ft\nA,0,4.92126,"5,000"\nB,0,4.92126,"5,100"\nC,0,4.92126,"5,200"\n',
        RECEIVERS.replace("depth_m", "elevation_m").replace(",15", ",-15"),
    ],
)
def test_tables_as_people_save_them(load, receivers):
    read = load(receivers=receivers).receivers
    assert read.names == ("A", "B", "C")
    assert read.position_m == pytest.approx(np.array([[0, 1.5, 1524], [0, 1.5, 1554.48], [0, 1.5, 1584.96]]))


@pytest.mark.parametrize(
    "velocity",
    [
        "top_ft,Vp (ft/s),Vs (ft/s)\n0,10000,5000\n5000,20000,10000",
        "top_km,vp_km_s,vs_km_s\n0,3.048,1.524\n1.524,6.096,3.048",
        "Depth,DT (µs/ft),DTS (us/ft)\n0,100,200\n1524,50,100",
        "Depth,vp_km_s,vs_km_s\n0,3.048,1.524\n1.524,6.096,3.048",
        'top_m,vp_m_s,vs_m_s\n0,"3,048","1,524"\n"1,524","6,096","3,048"',
        "top_m;vp_m_s;vs_m_s\n0;3.048;1.524\n1.524;6.096;3.048",
        "top_km;vp_km_s;vs_km_s\n0;3,048;1,524\n1,524;6,096;3,048",
        "Top\tVp\tVs\n(m)\t(m/s)\t(m/s)\n0\t3,048\t1,524\n1,524\t6,096\t3,048",
    ],
)
def test_velocity_units(load, velocity):
    model = load(velocity=velocity).model
    assert np.vstack([model.top_m, model.speed_m_s]) == pytest.approx(np.array([[0, 1524], [3048, 6096], [1524, 3048]]))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"velocity": "top_m,vp_m_s,vs_m_s\n0,3.9,2.2"},
            r"v\.csv, line 2: no rock has a P velocity of 3.9 m/s.*vp_km_s",
        ),
        ({"velocity": "top_m,vp,vs\n0,13000,7000"}, "no rock has a P velocity of 13000"),
        ({"velocity": "top_m,vp_m_s,vs_m_s\n0,2200,3900"}, "does not fit the P velocity"),
        ({"velocity": "top_m,vp_m_s\n0,3900"}, "vp_vs"),
        ({"velocity": "top_m,vp_m_s,vs_m_s\n1600,3900,2200"}, "above the velocity model"),
        ({"receivers": "name;x;y;z\nA;0;0;1.524\nB;0;0;1.554"}, "could be a decimal or have a thousands mark"),
        ({"receivers": "name,x,y,z_m\n,m,m,ft\nA,0,0,5000"}, "'z_m' has the unit 'ft' under it"),
        ({"receivers": "name,x,y,z\n,m,m,fathom\nA,0,0,800"}, "'fathom' is no unit of depth"),
        ({"receivers": RECEIVERS.replace(",15", ",-15")}, "depth is positive down"),
        ({"velocity": "top_m,vp_m_s,vs_m_s\n#DIV/0!,3900,2200\n9,4000,2300"}, "line 2: top '#DIV/0!' is not"),
        ({"receivers": RECEIVERS.replace("B,", "A,")}, "line 3: station 'A' is also on line 2"),
        ({"receivers": RECEIVERS.replace("1554.48", "deep")}, "line 3: depth 'deep' is not a number"),
        ({"receivers": RECEIVERS.replace("1.5,", "1,5,")}, "decimal commas"),
        ({"receivers": RECEIVERS.replace(",0,", ",337000,")}, "same coordinates"),
        ({"receivers": RECEIVERS + "".join(f"X{i},0,0,1\n" for i in range(4100))}, "limit is 4096"),
        ({"receivers": b"PK\x03\x04"}, "save the sheet as CSV"),
        ({"site": SITE + "[signal]\nband_hs = [1, 9]"}, "signal.band_hs is no setting; is it band_hz"),
        ({"site": SITE.replace("[100, 500]", "[500, 100]")}, "volume.east_m: give the smaller value first"),
        ({"site": SITE.replace('"a"', "a")}, "line 1"),
        ({"site": "format = 2\n" + SITE}, "needs a newer fracbox"),
        ({"site": SITE.replace("r.csv", "none.csv")}, r"none\.csv: No such file"),
    ],
)
def test_what_cannot_be_right_is_refused_with_its_cause(load, files, message):
    with pytest.raises(SiteError, match=message):
        load(**files)


def test_a_site_in_feet(load):
    site = load(
        'length_unit = "ft"\n' + SITE.replace("depth_m = [1500, 1900]", "depth_ft = [5000, 6000]"),
        "name,x,y,z\nA,0,0,5000\nB,0,0,5100\nC,0,0,5200",
    )
    assert (site.volume_m[1, 2], site.receivers.position_m[2, 2]) == pytest.approx((1828.8, 1584.96))


def test_national_grid_coordinates_give_the_same_locations(stage, pickers, tmp_path):
    site, shift = stage.simulation.site, np.array([537_019.0, 6_432_915.0, 0])
    volume = site.settings.volume.model_copy(
        update=dict(zip(("east_m", "north_m", "depth_m"), map(tuple, (site.volume_m + shift).T.tolist()), strict=True))
    )
    moved = replace(
        with_settings(site, volume=volume),
        receivers=replace(site.receivers, position_m=site.receivers.position_m + shift),
    )
    rows = locate(stage.simulation, pickers, site=load_site(save_site(moved, tmp_path)))
    assert_same_places(
        [row | {"east_m": row["east_m"] - shift[0], "north_m": row["north_m"] - shift[1]} for row in rows], stage.rows
    )


def test_receivers_along_a_quarter_circle(load):
    radius = 1000 / (np.pi / 2)
    wells = '[wells.w]\nsurvey = "s.csv"\neast_m = 10\n'
    site = load(
        SITE + wells, "station,md_m\nA,500\nB,1500\nC,2000\n", **{"s.csv": "MD,INC,AZI\r1000,0,0\r2000,90,90\r"}
    )
    half = np.sqrt(0.5)
    expected = [[10, 0, 500], [10 + radius * (1 - half), 0, 1000 + radius * half], [10 + radius, 0, 1000 + radius]]
    assert site.receivers.position_m == pytest.approx(np.array(expected), abs=1e-6)
    up_the_hole = site.receivers.axes(np.array([10.0, 20, 30]), Sensor())[:, :, 2]
    assert up_the_hole == pytest.approx(np.array([[0, 0, 1], [-half, 0, half], [-1, 0, 0]]), abs=1e-9)
    with pytest.raises(SiteError, match="line 4: measured depth 2500 m is outside the survey"):
        load(SITE + wells, "station,md_m\nA,500\nB,1500\nC,2500\n")


def test_receivers_by_latitude_and_longitude(load):
    site = load(
        SITE + "[anchor]\nlatitude = 45\nlongitude = 7\nelevation_m = 300\n",
        "name,lat,lon,elev\nA,45,7,290\nB,45.01,7,300\nC,45,7.01,300\n",
    )
    assert site.receivers.position_m == pytest.approx(
        np.array([[0, 0, 10], [0, 1111.32, 0], [788.47, 0.05, 0]]), abs=0.02
    )


@given(st.floats(-85, 85), st.floats(-180, 180), st.floats(-2e4, 2e4), st.floats(-2e4, 2e4), st.floats(-5, 5))
def test_the_globe_and_back(latitude, longitude, east, north, turn):
    anchor = Anchor(latitude=latitude, longitude=longitude, east_m=5e5, grid_north_deg=turn)
    assert to_site(anchor, *map(np.array, to_globe(anchor, 5e5 + east, north))) == pytest.approx(
        [5e5 + east, north], abs=1e-3
    )


@pytest.mark.parametrize(
    "text",
    ["2026-03-14T23:59:01.5Z", "2026/03/15 01:59:01,500+02:00", "14.03.2026 23:59:01.5", "3/14/2026 11:59:01.5 PM"],
)
def test_times(text):
    assert iso(parse_time(text)) == "2026-03-14T23:59:01.500000Z"


def test_an_ambiguous_date_is_not_guessed():
    with pytest.raises(ValueError, match="day or month first"):
        parse_time("01/02/2026 10:00")


def las(rows, curves="DT.US/F :\nDTS.US/F :"):
    return f"~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -999.25 :\n~C\nDEPT.FT :\n{curves}\n~A\n" + "\n".join(
        " ".join(map(str, row)) for row in rows
    )


def test_a_log_is_blocked_and_keeps_its_vertical_time(load):
    depth = np.arange(4000, 7000, 0.5)
    slowness = np.where(depth < 5500, 80, 60) + np.random.default_rng(0).normal(0, 3, len(depth))
    rows = np.stack([depth, slowness, np.where(depth < 4500, -9999, 1.7 * slowness)], axis=1)[::-1]
    model = load(SITE.replace("v.csv", "v.las"), **{"v.las": las(rows)}).model
    assert model.top_m == pytest.approx([4000 * 0.3048, 5500 * 0.3048], abs=0.5)
    assert model.speed_m_s == pytest.approx(304_800 / np.outer([1, 1.7], [80, 60]), rel=2e-3)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (las([(4000, 80), (7000, 80)], "DT.US/F :"), "no shear log; give the ratio"),
        (las([(4000, 80, 140), (7000, 80, 140)], "DT. :\nDTS. :"), "write US/F"),
        (las([(4000, 262, 460), (7000, 262, 460)]), "check its unit"),
        (las([(4000, 1, 80, 140), (7000, 1, 80, 140)]), "4 columns but ~Curve lists 3"),
        (las([(100, 80, 140), (900, 80, 140)]), "the log ends at a depth of 274 m"),
        ("not a log", r"v\.las"),
    ],
)
def test_a_log_that_is_ambiguous_is_refused(load, log, message):
    with pytest.raises(SiteError, match=message):
        load(SITE.replace("v.csv", "v.las"), **{"v.las": log})


@needs_reference
def test_real_logs_and_surveys(load):
    logs = REFERENCE / "logs"

    def with_log(name, more=""):
        return load(SITE.replace("v.csv", str(logs / name)).replace("[1500, 1900]", "[600, 900]") + more).model

    assert 3000 < with_log("P-135_out.LAS").speed_m_s[0].min() < 7000
    upward = with_log("F03-02.las", "[model]\nvp_vs = 2\n")
    assert (np.diff(upward.top_m) > 0).all() and 1700 < upward.speed_m_s[0, 0] < 2200 < 4000 < upward.speed_m_s[
        0, -1
    ] < 4800
    with pytest.raises(SiteError, match="26 columns but ~Curve lists 25"):
        with_log("out_P129.las")
    assert read_survey(logs / "P-130_deviation_survey.csv").at(np.array([2579.3]))[0][0, 2] == pytest.approx(
        2577.33, abs=0.1
    )  # by average angles
    assert read_survey(logs / "P-129_deviation_survey.csv").md_m[-1] == 1872
    grid = SITE.replace("[100, 500]", "[336000, 337000]").replace("[-200, 200]", "[432500, 433200]")
    assert load(grid, (logs / "deviated_string.csv").read_bytes()).receivers.position_m[0].tolist() == [
        337019,
        432915,
        1561,
    ]


def test_a_name_in_the_code_page_of_windows(load):
    assert load(receivers=RECEIVERS.replace("A,", "Süd,").encode("cp1252")).receivers.names[0] == "Süd"


UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("title", ["", "Höhe, ° und µs\n", "," * 40 + "\n", "ÄÖÜ ÉÈÀ\n"])
@pytest.mark.parametrize("rows", [1, 400])
def test_accented_names_among_numbers_are_read_in_every_encoding(tmp_path, encoding, title, rows):
    text = title + "name,east_m,north_m,depth_m\n" + "".join(f"Ö1{i},{1.5 * i},0,{15 * i}\n" for i in range(rows))
    for ending in ("", "\n", "\0" * 8):  # of odd and even length, and padded
        (tmp_path / "a.csv").write_bytes((text + ending).replace("\n", "\r\n").encode(encoding))
        assert read_text(tmp_path / "a.csv") == text + ending.strip("\0")


@pytest.mark.parametrize(("words", "encoding"), [("süd", "cp1252"), ("ЃЌ скважина", "cp1251"), ("阳泉 亍", "gbk")])
def test_a_code_page_stops_a_site_file_only_in_a_value(load, words, encoding):
    assert load(site=f"# {words}\n{SITE}".encode(encoding)).settings == load().settings
    with pytest.raises(SiteError, match="a value is in an unknown code page"):
        load(site=SITE.replace('"a"', f'"{words}"').encode(encoding))


def test_a_name_in_no_known_encoding_is_refused(load):
    with pytest.raises(SiteError, match="is in an unknown code page"):
        load(receivers=RECEIVERS.replace("A,", "Ѓ1,").encode("cp1251"))


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("name", ["Ѓ1", "井1", "Łódź"])
def test_names_in_any_script_are_read_in_every_form_of_unicode(load, encoding, name):
    site = load(SITE.replace('"a"', f'"{name}"').encode(encoding), RECEIVERS.replace("A,", f"{name},").encode(encoding))
    assert site.settings.name == site.receivers.names[0] == name


def test_a_site_file_in_utf_8_may_have_a_comment_in_a_code_page(load):
    mixed = "# 5°\n".encode("cp1252") + SITE.replace('"a"', '"Süd"').encode()
    assert load(mixed).settings.name == "Süd"


def test_both_tables_from_one_workbook(load, tmp_path):
    book, expected = openpyxl.Workbook(), load()
    book.active.append(["Job 17", "notes"])
    for title, text in (("velocity", VELOCITY), ("tools", RECEIVERS)):
        sheet, (header, *rows) = book.create_sheet(title), [line.split(",") for line in text.split()]
        for row in ([title], [], header, *([cell if cell.isalpha() else float(cell) for cell in row] for row in rows)):
            sheet.append([None, *row])
    book.save(tmp_path / "job.xlsx")
    site = load(SITE.replace("r.csv", "job.xlsx").replace("v.csv", "job.xlsx"))
    assert site.receivers.names == expected.receivers.names
    assert (site.receivers.position_m == expected.receivers.position_m).all()
    assert (site.model.speed_m_s == expected.model.speed_m_s).all()


@pytest.mark.parametrize(
    ("columns", "rows", "depths_m", "said"),
    [
        ("elevation_m,depth_m", ["30,1", "35,1", "40,2"], [-29, -34, -38], "'elevation_m' is taken for the ground's"),
        ("elevation_m,burial_m", ["30,1", "35,", "40,2"], [-29, -35, -38], ""),
        (
            "elevation_m,depth_m",
            ["-1200,1500", "-1230,1530", "-1260,1560"],
            [1500, 1530, 1560],
            "not used: elevation_m",
        ),
        ("elevation_m,depth_m", ["300,1500", "300,1530", "300,1560"], [1500, 1530, 1560], "not used: elevation_m"),
        ("tvd,md", ["1500,1600", "1530,1640", "1560,1680"], [1500, 1530, 1560], "not used: md"),
    ],
)
def test_every_column_of_a_position_is_used_or_named(load, caplog, columns, rows, depths_m, said):
    table = f"name,x,y,{columns}\n" + "".join(f"{name},0,0,{row}\n" for name, row in zip("ABC", rows, strict=True))
    assert load(receivers=table).receivers.position_m[:, 2].tolist() == depths_m
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({}, ""),
        ({"velocity": "top_m,vp_m_s,vs_m_s\n0,3048,1524\n1.524,6096,3048"}, "in the same unit"),
        ({"velocity": "top,vp,vs\n0,3048,1524\n5000,4000,2000\n6000,6096,3048"}, "tops in feet"),
        ({"receivers": "name,x,y,z\nA,0,0,1.524\nB,0,0,1.554\nC,0,0,1.584"}, "kilometres or degrees"),
        ({"receivers": "name,x,y,elev\nA,0,0,300\nB,0,900,300\nC,900,0,300"}, "the same datum"),
    ],
)
def test_a_site_as_a_whole_must_make_sense(load, caplog, files, said):
    warn_of_implausible(load(**files))
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize("layout", ["same name", "numbered", "two files in one"])
def test_the_runs_of_a_log_are_spliced(load, caplog, layout):
    rows = [(depth, *((80, 140) if depth < 5500 else (60, 100))) for depth in np.arange(4000.0, 7000, 2)]
    upper, lower, site = rows[:600], rows[600:], SITE.replace("v.csv", "v.las")
    side_by_side = [(*row, -999.25, -999.25) for row in upper] + [(d, -999.25, -999.25, p, s) for d, p, s in lower]
    again = {"same name": "DT.US/F :\nDTS.US/F :", "numbered": "DT_2.US/F :\nDTSM2.US/F :"}
    text = (
        las(side_by_side, f"DT.US/F :\nDTS.US/F :\n{again[layout]}")
        if layout in again
        else f"{las(upper)}\n{las(lower)}"
    )
    whole, spliced = (load(site, **{"v.las": its}).model for its in (las(rows), text))
    assert (spliced.top_m == whole.top_m).all() and (spliced.speed_m_s == whole.speed_m_s).all()
    assert "no value for" not in caplog.text
    load(site, **{"v.las": las(upper)})
    assert "no value for" in caplog.text


PETREL = """# DEPTH (Z, tvd_z) GIVEN IN ft-UNITS
#====
  MD X Y AZIM_TN INCL AZIM_GN
#====
 0 1 1 0 0 0
 1000 1 1 90 90 88
"""


@pytest.mark.parametrize(
    ("text", "more", "azimuth_deg"),
    [
        (PETREL, 'north = "true"', 90),
        (PETREL, 'north = "grid"', 88),
        (PETREL, "[anchor]\nlatitude = 1\nlongitude = 1\ngrid_north_deg = 2", 88),
        ("MD (ft),Inc,Azi True\n0,0,0\n1000,90,90", "[anchor]\nlatitude = 1\nlongitude = 1\ngrid_north_deg = 2", 88),
        (
            "Measured,Incl.,Drift\nDepth,,Direction\n(ft),(°),(°)\n-----\n0,0,\nKOP\n1000,90,S 80.5 E\nBy: crew 2",
            "",
            99.5,
        ),
        ("Depth units: feet\nMD INC AZM TVD\n0 0 0 0 tie-in\n0 0 0 0\n1000 90 45 636.6", "", 45),
    ],
)
def test_surveys_as_drillers_write_them(load, caplog, text, more, azimuth_deg):
    site = load(f'{SITE}[wells.w]\nsurvey = "s.dev"\n{more}\n', **{"s.dev": text})
    radius_m, turn = 304.8 / (np.pi / 2), np.radians(azimuth_deg)
    assert site.wells_m["w"][-1] == pytest.approx(radius_m * np.array([np.sin(turn), np.cos(turn), 1]))
    assert not caplog.text


def test_true_or_grid_north_is_asked_for_where_it_matters(load):
    with pytest.raises(SiteError, match='north = "true" or "grid"'):
        load(f'{SITE}[wells.w]\nsurvey = "s.dev"\n', **{"s.dev": PETREL})


def test_a_length_with_no_unit_among_feet_is_named(load, caplog):
    load(receivers="sta,x_ft,y_ft,depth\nA,0,5,1524\nB,0,5,1554\nC,0,5,1584\n")
    assert "'depth' name no unit and are taken as metres" in caplog.text
