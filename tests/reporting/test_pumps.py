from datetime import timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.errors import SiteError
from firmware_bridge.frames import NS, to_ns
from reporting.pumps.clock import Clock
from reporting.pumps.curves import Pumps
from reporting.pumps.files import clock_warnings, read_pumps
from tests.support.job import PUMP_HEADER, START, pump_rows, write

EVENTS_NS = to_ns(START) + NS * np.arange(700, 3500, 20)
IN_METRIC = [55.158, 7.949, 179.74]


def rows(stamp):
    return list(pump_rows(START, stamp=stamp))


@pytest.mark.parametrize(
    "table",
    [
        [PUMP_HEADER, *rows("%m/%d/%Y %H:%M:%S")],
        [PUMP_HEADER, *rows("%d.%m.%Y %H:%M:%S")],
        [PUMP_HEADER, *rows("%y/%m/%d %H:%M:%S")],
        [PUMP_HEADER, *rows("%d-%b-%y %I:%M:%S %p")],
        [PUMP_HEADER, *rows("%Y-%m-%dT%H:%M:%SZ")[::-1]],
        [PUMP_HEADER, *rows("%m/%d/%Y %H:%M")],
        [PUMP_HEADER, *pump_rows(START - timedelta(hours=6), stamp="%Y-%m-%d %H:%M:%S-06:00")],
        [
            ["Pad 7"],
            [],
            ["JobTime", "TR_PRESS", "SLUR_RATE", "PROP_CON"],
            ["#NULL", "PSI", "B/M", "PPAC"],
            *rows("%d:%m:%y:%H:%M:%S"),
        ],
        [["Date", *PUMP_HEADER], *([*row[0].split(), *row[1:]] for row in rows("%Y-%m-%d %H:%M:%S"))],
        [["Pressure (bar)", *PUMP_HEADER], *([3, *row] for row in rows("%Y-%m-%d %H:%M:%S"))],
        [
            ["Timestamp", "WHP", "Flow rate", "Sand"],
            ["", "MPa", "m³/min", "kg/m³"],
            *([row[0], *np.multiply(IN_METRIC, row[1] > 0)] for row in rows("%Y-%m-%d %H:%M:%S")),
        ],
    ],
    ids=range(11),
)
def test_pump_files_as_they_are_delivered(tmp_path, table):
    pumps, _ = read_pumps(write(tmp_path / "p.csv", *table), Clock(), EVENTS_NS)
    assert (pumps.time_ns == to_ns(START) + 10 * NS * np.arange(360)).all()
    assert pumps.values[-1] == pytest.approx(IN_METRIC, rel=1e-4) and not pumps.values[0].any()
    assert pumps.volume_m3()[-1] == pytest.approx(7.949 * (50 - 1 / 6), rel=1e-4)


def test_a_workbook_with_nulls_and_a_stages_name(tmp_path):
    book = openpyxl.Workbook()
    for row in (PUMP_HEADER, [START, -999.25, 50, None], [START + timedelta(seconds=1), 100, "#NULL", 1]):
        book.active.append(row)
    book.save(path := tmp_path / "Pad 7 Stg_09 final.xlsx")
    pumps, _ = read_pumps(path, Clock(), EVENTS_NS)
    assert np.isnan(pumps.values).tolist() == [[True, False, True], [False, True, False]]
    assert [run.name for run in pumps.runs()] == ["9"]


@pytest.mark.parametrize(
    ("table", "events_ns", "said"),
    [
        ([PUMP_HEADER, *rows("%m/%d/%Y %H:%M:%S")], EVENTS_NS[:0], '"day first" or "month first".*--dates'),
        ([PUMP_HEADER, *rows("%H:%M:%S")], EVENTS_NS, "line 2: '06:00:00' is no date with a time"),
        ([["time", "pressure", "rate_bpm", "x"], *rows("%Y-%m-%d %H:%M")], EVENTS_NS, "'pressure' names no unit"),
        ([PUMP_HEADER, ["2026-02-30 06:00", 1, 1, 1]], EVENTS_NS, "not all in the calendar"),
        ([["date", "time"], ["2026-02-03", "06:00"]], EVENTS_NS, "no pressure, rate or proppant"),
    ],
    ids=range(5),
)
def test_what_cannot_be_known_is_asked_for(tmp_path, table, events_ns, said):
    with pytest.raises(SiteError, match=said):
        read_pumps(write(tmp_path / "p.csv", *table), Clock(), events_ns)


def test_pumps_on_a_local_clock_are_doubted_and_can_be_mended(tmp_path):
    path = write(tmp_path / "p.csv", PUMP_HEADER, *pump_rows(START - timedelta(hours=5)))
    (warning,) = clock_warnings(read_pumps(path, Clock(), EVENTS_NS)[0], Clock(), EVENTS_NS)
    assert "-5 h" in warning and "--pump-utc-offset" in warning
    mended = Clock("month first", -5)
    assert clock_warnings(read_pumps(path, mended, EVENTS_NS)[0], mended, EVENTS_NS) == []


@given(st.text(alphabet="0123456789:/-. TZAPM+mar,", max_size=24))
def test_any_time_is_read_or_refused_with_a_reason(tmp_path_factory, text):
    path = write(tmp_path_factory.getbasetemp() / "any.csv", PUMP_HEADER, [f"3{text}", 1, 1, 1])
    try:
        assert len(read_pumps(path, Clock("day first"), EVENTS_NS)[0]) == 1
    except SiteError as error:
        assert "any.csv" in str(error)


def curves(*periods):
    """A day at one sample a minute. Each spell is its first minute, its minutes and its rate."""
    values = np.zeros((1440, 3))
    for first, minutes, rate in periods:
        values[first : first + minutes, 1] = rate
    return Pumps(60 * NS * np.arange(1440), values)


def test_stages_are_the_long_spells_of_pumping():
    pumps = curves((100, 50, 10), (170, 40, 10), (400, 10, 2), (600, 90, 10))  # a pause, and a plug pumped down
    assert [(run.start_ns // (60 * NS), run.pumped_until_ns // (60 * NS)) for run in pumps.runs()] == [
        (71, 209),
        (571, 689),
    ]


def test_a_gap_holds_no_volume_and_is_not_drawn_across():
    whole = curves((0, 1440, 2))
    pumps = Pumps.joined([whole.between(0, 6000 * NS), whole.between(60_000 * NS, 66_000 * NS)])
    assert pumps.volume_m3()[-1] == pytest.approx(2 * 198)
    assert np.isnan(pumps.thinned(20).values[:, 1]).sum() == 1 and len(pumps.thinned(20)) < 25
