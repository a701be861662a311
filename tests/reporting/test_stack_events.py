"""Events with no picks, and with thousands, in files and reports."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
import pytest
from lxml import etree
from obspy.imaging.beachball import MomentTensor, aux_plane, mt2plane

from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.mechanisms import auxiliary_plane, p_radiation, source_type
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import FocalMechanism
from edge.catalogue.rounding import rounded
from edge.catalogue.rows import event_row, summary
from edge.site.settings import Anchor
from reporting.exchange.quakeml import quakeml
from reporting.exchange.reading import read_catalogue
from reporting.scoring import Comparison
from tests.support.commands import fracbox
from tests.support.stacked import MECHANISM, stack_event

EVENTS = [stack_event(), stack_event(4096, after_s=5), stack_event(after_s=9, mechanism=None, size=None)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")
    write_catalogue(folder, map(rounded, EVENTS))
    return folder


def read_back(event, tmp_path, grid_north_deg=0.0):
    path = tmp_path / "events.xml"
    path.write_text("".join(quakeml([event], Anchor(latitude=50, longitude=10, grid_north_deg=grid_north_deg))))
    schema = Path(obspy.__file__).parent / "io/quakeml/data/QuakeML-1.2.rng"
    etree.RelaxNG(etree.parse(schema)).assertValid(etree.parse(path))
    return obspy.read_events(path)[0]


def test_they_come_back_whole_from_csv_and_from_their_payloads(folder):
    published = list(map(rounded, EVENTS))
    assert read_catalogue(folder) == published
    assert [event_of_row(json.loads(json.dumps(event_row(event)))) for event in EVENTS] == published
    assert published[0].mechanism.uncertainty_deg == 7.0


def test_rounding_keeps_a_tensor_of_any_scale_and_drops_a_mechanism_with_no_plane():
    tiny = replace(MECHANISM, moment_tensor=tuple(1e-9 * value for value in MECHANISM.moment_tensor))
    assert rounded(stack_event(mechanism=tiny)).mechanism.moment_tensor == pytest.approx(tiny.moment_tensor, abs=1e-13)
    assert "mechanism" not in event_row(stack_event(mechanism=replace(MECHANISM, dip_deg=np.nan)))


def test_the_summary_counts_the_picks_that_a_message_left_out():
    assert summary(event_row(EVENTS[0])).endswith(" 0 P  0 S  stack")
    assert "4096 P 4096 S" in summary(event_row(EVENTS[1]) | {"picks": []})


@pytest.mark.parametrize("angles", [(40, 70, -30), (200, 15, 100), (310, 88, 170), (5, 45, -90)])
def test_the_auxiliary_plane_is_obspys(angles):
    assert auxiliary_plane(FocalMechanism(*angles)) == pytest.approx(aux_plane(*angles), abs=0.06)


def test_a_thrust_sends_compressions_straight_up_and_an_opening_crack_has_no_double_couple():
    straight_up_and_across = p_radiation(FocalMechanism(0, 45, 90), np.array([0, 90]), np.array([180, 90]))
    assert straight_up_and_across == pytest.approx([1, -1])
    assert source_type(FocalMechanism(0, 90, 0, (1, 3, 1, 0, 0, 0))) == (0.556, 0.444, 0)


@pytest.mark.parametrize("grid_north_deg", [0.0, 12.0])
def test_quakeml_has_the_planes_and_the_tensor_on_its_own_axes(tmp_path, grid_north_deg):
    event = read_back(stack_event(3), tmp_path, grid_north_deg)
    assert [pick.polarity for pick in event.picks[::2]] == ["positive", "negative", None]
    mechanism = event.preferred_focal_mechanism()
    planes = [
        (its.strike, its.dip, its.rake) for its in map(mechanism.nodal_planes.get, ("nodal_plane_1", "nodal_plane_2"))
    ]
    assert planes[0] == (40 + grid_north_deg, 70, -30)

    moment = mechanism.moment_tensor
    assert moment.scalar_moment == pytest.approx(1e7, rel=1e-3)
    assert moment.derived_origin_id == event.preferred_origin_id
    components = [moment.tensor[f"m_{axes}"] for axes in ("rr", "tt", "pp", "rt", "rp", "tp")]
    tensor = MomentTensor(components, 0)
    assert np.linalg.norm(tensor.mt) / np.sqrt(2) == pytest.approx(1e7, rel=1e-3)
    fitted = mt2plane(tensor)
    misfits_deg = (np.subtract(planes, (fitted.strike, fitted.dip, fitted.rake)) + 180) % 360 - 180
    assert np.abs(misfits_deg).max(axis=1).min() < 0.5


def test_quakeml_of_an_event_with_no_picks_and_no_magnitude(tmp_path):
    event = read_back(stack_event(size=None), tmp_path)
    assert (event.picks, event.preferred_origin().quality.used_phase_count) == ([], 0)
    assert event.preferred_focal_mechanism().moment_tensor.scalar_moment is None


def test_a_phase_file_has_first_motions_and_says_which_events_it_lacks(folder, tmp_path):
    result = fracbox("export", folder, "--out", tmp_path, "--format", "nonlinloc")
    assert "2 events have no picks" in result.stderr
    assert "1 events in" in result.stderr
    heading, *lines, _ = (tmp_path / "events.obs").read_text().splitlines()
    assert heading == f"PUBLIC_ID {EVENTS[1].event_id}"
    assert [line.split()[5] for line in lines[:6:2]] == ["U", "D", "?"]


def test_they_are_scored_and_reported(folder, tmp_path):
    scores = json.loads(fracbox("evaluate", folder, "--reference", folder, "--out", tmp_path / "scores").stdout)
    assert (scores["recall"], scores["unmatched"], scores["tensor_median_deg"]) == (1, 0, 0)
    fracbox("report", folder, "--out", tmp_path / "report")
    text = (tmp_path / "report" / "report.html").read_text()
    assert "found 3 of the events by stacking" in text
    assert "SeisFormer" not in text


def test_a_few_picks_in_common_among_thousands_make_no_match():
    true = stack_event(500)
    other = stack_event(500, after_s=0.2)
    other = replace(other, picks=true.picks[:20] + other.picks[20:])
    assert Comparison([true], [other]).pairs == []
