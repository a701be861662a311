"""Records written to a results folder and read back."""

import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.catalogue.columns import PICK_COLUMNS
from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.records import ANALYST, NETWORKS, Estimate, Event, FocalMechanism, Origin, OriginQuality, Pick, Size
from edge.catalogue.rounding import rounded
from edge.catalogue.rows import event_row
from edge.service.store.catalogue import Catalogue
from firmware_bridge.errors import SiteError
from firmware_bridge.frames import NS
from reporting.exchange.reading import read_catalogue
from tests.support.commands import read_csv
from tests.support.job import write

START_NS = 1_780_000_000 * NS


def maybe(strategy):
    return st.none() | strategy


@st.composite
def covariances(draw):
    east, north, depth = (draw(st.floats(0.01, 500)) for _ in range(3))
    east_north, east_depth, north_depth = (draw(NUMBERS) for _ in range(3))
    return (
        (east * east, east_north, east_depth),
        (east_north, north * north, north_depth),
        (east_depth, north_depth, depth * depth),
    )


NUMBERS = st.floats(-1e4, 1e4)
NAMES = st.text('ab1,"=-+@ü', min_size=1, max_size=5)
TIMES = st.integers(0, 10**9).map(lambda microseconds: START_NS + 1000 * microseconds)
POSITIONS = st.tuples(NUMBERS, NUMBERS, NUMBERS)
QUALITIES = st.builds(OriginQuality, st.integers(0, 99), st.integers(0, 99), maybe(NUMBERS))
PICKS = st.builds(
    Pick,
    NAMES,
    st.sampled_from("PS"),
    TIMES,
    *[maybe(NUMBERS)] * 5,
    channel=maybe(NAMES),
    method=st.sampled_from([NETWORKS, ANALYST]) | NAMES,
    polarity=st.sampled_from([None, 1, -1]),
)
ORIGINS = st.builds(Origin, maybe(NAMES), TIMES, POSITIONS, maybe(covariances()), QUALITIES)
MECHANISMS = st.builds(FocalMechanism, NUMBERS, NUMBERS, NUMBERS, maybe(st.tuples(*[NUMBERS] * 6)), maybe(NUMBERS))
EVENTS = st.builds(
    Event,
    event_id=NAMES,
    time_ns=TIMES,
    picks=st.lists(PICKS, max_size=3).map(tuple),
    flags=st.lists(st.sampled_from(["edge", "reviewed", "rejected"]), unique=True).map(tuple),
    model_version=st.sampled_from(["", "v1"]),
    position_m=maybe(POSITIONS),
    covariance_m2=maybe(covariances()),
    size=maybe(st.builds(Size, NUMBERS, maybe(NUMBERS), NUMBERS, maybe(NUMBERS), maybe(NUMBERS))),
    locator=maybe(NAMES),
    estimates=st.lists(st.builds(Estimate, NAMES, POSITIONS, maybe(NUMBERS)), max_size=2).map(tuple),
    confidence=maybe(NUMBERS),
    quality=QUALITIES,
    other_origins=st.lists(ORIGINS, max_size=2).map(tuple),
    mechanism=maybe(MECHANISMS),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(EVENTS, max_size=4, unique_by=lambda event: event.event_id))
def test_any_events_are_read_back_the_same_in_time_order(events):
    with tempfile.TemporaryDirectory() as folder:
        write_catalogue(Path(folder), events)
        assert read_catalogue(Path(folder)) == sorted(events, key=lambda event: event.time_ns)


def automatic_event(number=0):
    time_ns = START_NS + 10 * number * NS
    picks = tuple(Pick("R01", phase, time_ns + NS, 0.001, 0.9, 0.01, 12.0, 0.002, method=NETWORKS) for phase in "PS")
    covariance_m2 = ((4.0, 1.0, 0.0), (1.0, 9.0, 0.0), (0.0, 0.0, 16.0))
    size = Size(-1.5, None, 1e-6)
    return rounded(Event(f"e{number}", time_ns, picks, (), "v1", (10.0, 20.0, 1800.0), covariance_m2, size, "grid"))


def detailed_event():
    event = automatic_event(1)
    pick = replace(event.picks[0], channel="GPZ", method=ANALYST, polarity=-1)
    origin = Origin("double difference", event.time_ns + 1000, (11.0, 21.0, 1801.0), None, OriginQuality(1, 0))
    mechanism = FocalMechanism(25.5, 88.0, 178.0, (0.1, 0.2, -0.3, 0.4, 0.5, 0.6), 5.5)
    return replace(event.with_origin(origin), picks=(pick,), mechanism=mechanism)


def test_events_with_nothing_new_give_the_released_files_and_columns(tmp_path):
    write_catalogue(tmp_path, [automatic_event()])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.csv", "picks.csv"]
    assert tuple(read_csv(tmp_path / "picks.csv")[0]) == PICK_COLUMNS
    assert read_catalogue(tmp_path) == [automatic_event()]


def test_the_new_files_have_their_columns_and_survive_a_spreadsheet(tmp_path):
    events = [automatic_event(), detailed_event()]
    write_catalogue(tmp_path, events)
    assert (tmp_path / "mechanisms.csv").read_text().splitlines() == [
        "event_id,strike_deg,dip_deg,rake_deg,m_nn,m_ee,m_dd,m_ne,m_nd,m_ed,uncertainty_deg",
        "e1,25.5,88.0,178.0,0.1,0.2,-0.3,0.4,0.5,0.6,5.5",
    ]
    assert [row["polarity"] for row in read_csv(tmp_path / "picks.csv")] == ["", "", "-1"]
    for name in ("picks.csv", "other_origins.csv", "mechanisms.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(",", ";"))
    first, second = read_catalogue(tmp_path)
    assert (first.picks, second.picks, second.mechanism) == (events[0].picks, events[1].picks, events[1].mechanism)
    assert second.other_origins == events[1].other_origins


def test_a_later_run_leaves_no_origin_or_mechanism_of_an_earlier_one(tmp_path):
    write_catalogue(tmp_path, [detailed_event()])
    write_catalogue(tmp_path, [automatic_event(1)])
    assert read_catalogue(tmp_path) == [automatic_event(1)]


def test_a_mechanism_with_no_dip_is_refused_with_its_line(tmp_path):
    write_catalogue(tmp_path, [automatic_event()])
    write(tmp_path / "mechanisms.csv", ["event_id", "strike_deg", "dip_deg", "rake_deg"], ["e0", 10, "", 90])
    with pytest.raises(SiteError, match=r"mechanisms\.csv, line 2"):
        read_catalogue(tmp_path)


def test_another_programs_table_keeps_the_little_that_it_states(tmp_path):
    write(
        tmp_path / "theirs.csv", ["time", "east_m", "north_m", "ML", "stage"], ["2026-01-01 00:00", 1.23456, 2, -1, 7]
    )
    (event,) = read_catalogue(tmp_path / "theirs.csv")
    assert (event.mw, event.magnitudes[0].magnitude_type, event.annotations.stage) == (None, "ML", "7")
    write_catalogue(tmp_path / "out", [event])
    (row,) = read_csv(tmp_path / "out" / "events.csv")
    stated = {name: cell for name, cell in row.items() if cell and name != "time"}
    assert stated == {"event_id": "1", "east_m": "1.23456", "north_m": "2.0", "ml": "-1.0"}


def test_a_boxs_revisions_are_the_events_earlier_origins(tmp_path):
    automatic = automatic_event()
    picks = tuple(replace(pick, method=ANALYST) for pick in automatic.picks)
    revised = replace(automatic, picks=picks, position_m=(30.0, 20.0, 1790.0), flags=("reviewed",))
    rejected = replace(revised, flags=("rejected", "reviewed"))
    with closing(Catalogue(tmp_path / "catalogue.sqlite")) as catalogue:
        for revision, version in enumerate([automatic, revised, rejected, revised]):
            catalogue.append(event_row(version) | {"revision": revision})
    (event,) = read_catalogue(tmp_path)
    assert event.origins == (revised.preferred_origin, automatic.preferred_origin)
    assert {pick.method for pick in event.picks} == {ANALYST}
