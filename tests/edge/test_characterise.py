"""Location and magnitude from pick records, with no stream and no network."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.sitefile.save import save_site
from calibration.synthetics.sites import PLANS, make_site
from calibration.traveltimes.cache import site_tables
from calibration.traveltimes.layered import traveltimes
from edge.catalogue.records import Pick
from edge.processing.characterise import characterise
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS
from tests.support.scenes import HERE, quake, simulate, write_mseed

ORIGIN_NS = 1_780_000_000 * NS
# It imports no test helper, since those import the pipeline.
FRESH_PROCESS = """
import json, sys
from calibration.sitefile.load import load_site
from calibration.traveltimes.cache import site_tables
from edge.catalogue.records import Pick
from edge.processing.characterise import characterise
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array
from firmware_bridge.files.recording import Recording
from pathlib import Path

site = load_site(Path(sys.argv[1]))
traces = condition(list(Recording([Path(sys.argv[2])]).frames()), Array.of_site(site))
event = characterise(site, site_tables(site), [Pick(*fields) for fields in json.load(sys.stdin)], traces)
networks = [name for name in sys.modules if name.startswith(("onnx", "edge.inference", "edge.processing.detection"))]
print(json.dumps([event.position_m, event.time_ns, event.size.mw, event.flags, networks]))
"""


def true_picks(simulation):
    return [Pick(one.station, one.phase, one.time_ns, 0.001) for one in simulation.truth[0].picks]


def computed_picks(site, source_m):
    time_s = traveltimes(site.model, np.array([source_m]), site.receivers.position_m)[0]
    return [
        Pick(name, phase, ORIGIN_NS + round(time_s[row, column] * NS))
        for row, phase in enumerate("PS")
        for column, name in enumerate(site.receivers.names)
    ]


@pytest.fixture(scope="module")
def simulation():
    return simulate([quake(1.5)], 3)


def recorded(simulation, picks):
    site = simulation.site
    return characterise(site, site_tables(site), picks, condition(list(simulation.frames()), Array.of_site(site)))


def test_an_event_is_located_and_sized_from_picks_with_no_network_loaded(simulation, tmp_path):
    site_path = save_site(simulation.site, tmp_path)
    recording = write_mseed(tmp_path / "recording.mseed", simulation.frames())
    picks = [[pick.station, pick.phase, pick.time_ns, pick.sigma_s] for pick in true_picks(simulation)]
    command = [sys.executable, "-c", FRESH_PROCESS, site_path, recording]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, input=json.dumps(picks), stdout=subprocess.PIPE, text=True, check=True, cwd=root)

    position_m, time_ns, mw, flags, networks = json.loads(done.stdout)
    (truth,) = simulation.truth
    assert networks == []
    assert np.linalg.norm(np.subtract(position_m, HERE)) < 20
    assert abs(time_ns - truth.time_ns) < 0.002 * NS
    assert mw == pytest.approx(truth.mw, abs=0.3)
    assert flags == []


def test_picks_alone_locate_an_event_under_a_surface_array():
    site = make_site(PLANS["surface"])
    source_m = site.volume_m.mean(axis=0) + np.array([70, -40, 30])
    picks = computed_picks(site, source_m)
    event = characterise(site, site_tables(site), [*picks, Pick("elsewhere", "P", 0)])

    assert np.linalg.norm(event.position_m - source_m) < 10
    assert abs(event.time_ns - ORIGIN_NS) < 0.003 * NS
    assert event.size is None
    assert event.flags == ()
    assert {replace(pick, residual_s=None) for pick in event.picks} == set(picks)
    assert max(abs(pick.residual_s) for pick in event.picks) < 0.002


def test_picks_alone_leave_the_azimuth_around_a_vertical_well_open(simulation):
    site = simulation.site
    event = characterise(site, site_tables(site), true_picks(simulation))
    with_waveforms = recorded(simulation, true_picks(simulation))

    well_m = site.receivers.position_m[0, :2]
    offset_m = np.linalg.norm(event.position_m[:2] - well_m)
    assert offset_m == pytest.approx(np.linalg.norm(HERE[:2] - well_m), abs=15)
    assert event.position_m[2] == pytest.approx(HERE[2], abs=10)
    assert event.covariance_m2[1][1] > 25 * with_waveforms.covariance_m2[1][1]


def test_s_picks_with_waveforms_are_located_by_the_energy_of_the_unpicked_p_wave(simulation):
    event = recorded(simulation, [pick for pick in true_picks(simulation) if pick.phase == "S"])
    assert "single_phase" in event.flags
    assert np.linalg.norm(np.subtract(event.position_m, HERE)) < 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"station": "elsewhere"}, "needs four picks at the site's receivers, and there are 3"),
        ({"phase": "PmP"}, "only P and S"),
        ({"sigma_s": float("nan")}, "has an error of nan s"),
        ({"sigma_s": -0.001}, "has an error of -0.001 s"),
        ({"time_ns": 0}, "lies outside the event's waveforms"),
    ],
)
def test_picks_that_cannot_be_located_are_refused(simulation, change, message):
    first, *others = true_picks(simulation)[:4]
    with pytest.raises(RecordError, match=message):
        recorded(simulation, [replace(first, **change), *others])
