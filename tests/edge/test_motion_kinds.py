"""A motion's kind and bearing: in its payload, its table and the box's store."""

from dataclasses import replace

import pytest

from edge.catalogue.causes import likely_cause
from edge.catalogue.csv_files import write_motions
from edge.catalogue.records import DISTANT_EARTHQUAKE, ELECTRICAL, SHOT, Motion
from edge.catalogue.rows import motion_row
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import KEY, Motions
from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import NS
from reporting.exchange.reading import read_motions

START_NS = 1_780_000_000 * NS
MOTION = Motion("m1", START_NS, START_NS + 2 * NS, "unexplained", 0.002, "R1", 8, False)


@pytest.fixture
def motions(tmp_path):
    store = Motions(Catalogue(tmp_path / "motions.sqlite", KEY), Waveforms(tmp_path / "events", 10, 1), {})
    yield store
    store.catalogue.close()


def test_kind_and_bearing_come_back_from_the_table(tmp_path):
    distant = replace(MOTION, kind=DISTANT_EARTHQUAKE, back_azimuth_deg=231.5)
    written = [distant, replace(MOTION, motion_id="m2", kind="meteorite"), replace(MOTION, motion_id="m3")]
    write_motions(tmp_path, map(motion_row, written))
    assert read_motions(tmp_path) == written


def test_a_table_with_no_kinds_still_opens(tmp_path):
    (tmp_path / "motions.csv").write_text(
        "motion_id,time,end,state,pgv_m_s,station,receivers,clipped,event_id\n"
        "m1,2026-05-28T20:26:40.000000Z,2026-05-28T20:26:42.000000Z,unexplained,0.002,R1,8,False,\n"
    )
    assert read_motions(tmp_path) == [MOTION]


@pytest.mark.parametrize(
    ("kind", "back_azimuth_deg", "words"),
    [
        (None, None, ""),
        (ELECTRICAL, None, ", probably electrical"),
        (DISTANT_EARTHQUAKE, -0.01, ", probably a distant earthquake at a bearing of 0 degrees"),
        ("rock_fall", None, ", probably rock fall"),
    ],
)
def test_the_cause_is_put_in_words(kind, back_azimuth_deg, words):
    assert likely_cause(motion_row(replace(MOTION, kind=kind, back_azimuth_deg=back_azimuth_deg))) == words


def test_a_new_kind_is_a_new_version(motions):
    for kind in (None, SHOT, SHOT):
        motions.add(replace(MOTION, kind=kind))
    assert [row["kind"] for row in motions.catalogue.versions("m1")] == [None, SHOT]


def test_a_motion_that_turns_out_electrical_loses_its_velocity_also_when_it_is_met_again(motions):
    still_open = replace(MOTION, state="open", end_ns=START_NS + NS)
    electrical = replace(MOTION, kind=ELECTRICAL, pgv_m_s=None)
    for version in (still_open, electrical, still_open, electrical):
        motions.add(version)
    assert [row["pgv_m_s"] for row in motions.catalogue.versions("m1")] == [0.002, None]

    motions.add(replace(still_open, end_ns=START_NS + 3 * NS))  # samples that were never classified
    assert motions.catalogue.versions("m1")[-1]["pgv_m_s"] == 0.002
