"""SH and SV as two waves of one event, from the recording to the catalogue's files."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.rays import with_p_node
from calibration.synthetics.scatterers import random_scatterers
from calibration.synthetics.wavetrains import Scattering
from calibration.traveltimes.cache import site_tables
from control_room.fleet.messages import _Pick
from edge.catalogue.arrays import position
from edge.catalogue.csv_files import write_catalogue
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Pick
from edge.catalogue.rounding import rounded
from edge.catalogue.rows import event_row
from edge.processing.characterise import Characteriser, characterise
from edge.processing.detection.association.stacking import GridAssociator
from edge.processing.detection.picking.peaks import receiver_delays
from edge.processing.detection.picking.station_qc import StationCheck, StationQC
from edge.processing.location.locator import Locator
from edge.service.revisions import _with_second_s
from edge.site.velocity import SH, SV, P
from firmware_bridge.frames import NS
from reporting.exchange.quakeml import quakeml
from reporting.exchange.reading import read_catalogue
from tests.support.scenes import pipeline_of, quake, simulate, small_site

LEVELS = 14
SOURCE_M = np.array([380.0, 30, 1830])
CLEAN = Scattering(0.02, 0.04, 0, 0.0, 0.0, 0.03)
# For rays that run west. The axes are east, north and up.
ONLY_SH = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
ONLY_SV = np.array([[0.0, 0, 1], [0, 0, 0], [1, 0, 0]])


def with_thomsen(site, *thomsen):
    return replace(site, model=replace(site.model, thomsen=np.outer(thomsen, np.ones(len(site.model.top_m)))))


@pytest.fixture(scope="module")
def shale():
    return with_thomsen(small_site(layout="deviated", levels=LEVELS, spacing_m=16), 0.2, 0.12, 0.25)


def events_of(simulation, pickers):
    return list(pipeline_of(simulation.site, pickers).events(simulation.frames()))


def s_picks(event):
    return {pick.station: pick for pick in event.picks if pick.phase == "S"}


@pytest.fixture(scope="module")
def both_waves(shale, pickers):
    simulation = simulate([quake(1.5, SOURCE_M, 25, tensor=0.6 * ONLY_SH + 0.8 * ONLY_SV)], 3, shale, ground=CLEAN)
    (event,) = events_of(simulation, pickers)
    return simulation.truth[0], event


def test_the_synthetics_bring_each_wave_at_its_traced_time_and_in_its_own_direction(shale):
    traced_s = [site_tables(shale).trace(SOURCE_M[None], wave).time_s[0] for wave in (SH, SV)]
    for tensor, time_s, is_vertical in (ONLY_SH, traced_s[0], False), (ONLY_SV, traced_s[1], True):
        simulation = simulate([quake(0.5, SOURCE_M, 3000, tensor=tensor)], 1.2, shale, ground=CLEAN, ringing=0)
        ground = simulation._axes @ simulation.counts
        peak = np.abs(ground).max(axis=1).argmax(axis=1)
        assert np.median(peak / simulation.rate_hz - 0.5 - time_s) == pytest.approx(0.002, abs=0.002)
        main_component = np.abs(ground[np.arange(LEVELS), :, peak]).argmax(axis=1)
        assert np.median(main_component == 2) == is_vertical


def test_no_p_wave_leaves_along_a_nodal_plane():
    rng = np.random.default_rng(0)
    for direction in rng.normal(size=(20, 3)):
        tensor = with_p_node(direction, rng)
        assert direction @ tensor @ direction == pytest.approx(0, abs=1e-9)
        assert np.linalg.eigvalsh(tensor) == pytest.approx([-1, 0, 1])


def test_a_fixed_point_scatters_two_events_of_one_place_alike(shale):
    scatterers = random_scatterers(SOURCE_M[None], shale.receivers.position_m, np.random.default_rng(1))
    quakes = [quake(time_s, SOURCE_M, 1e5) for time_s in (0.5, 2.0)]

    def likeness_of_codas(ground):
        counts = simulate(quakes, 3.5, shale, ground=ground).counts
        first, second = (counts[..., start + 420 : start + 640].ravel() for start in (1000, 4000))
        return np.corrcoef(first, second)[0, 1]

    faint = replace(CLEAN, coda_level=0.005)
    assert likeness_of_codas(replace(faint, scatterers=scatterers)) > 0.8 > 0.5 > likeness_of_codas(faint)


@pytest.mark.parametrize("shown", [(P, SH, SV), (SH, SV), (P, SV)])
def test_association_stacks_whichever_waves_show(shale, shown):
    tables = site_tables(shale)
    at = {wave: 300 + 1000 * tables.trace(SOURCE_M[None], wave).time_s[0] for wave in (P, SH, SV)}
    cf = np.zeros((LEVELS, 2, 900), np.float32)
    for wave in shown:
        cf[:, min(wave, 1)] += np.exp(-0.5 * ((np.arange(900) - at[wave][:, None]) / 2) ** 2)
    candidate = GridAssociator(tables, shale.reach_m, 1000.0, np.array([2.0, 2.0])).best_candidate(cf, 0, 1.0)
    for wave in shown:
        assert np.median(np.abs(candidate.all_arrivals - at[wave]), axis=1).min() < 2
    assert np.median(np.abs(candidate.arrivals[P] - at[P])) < 8


def test_both_s_waves_are_picked_and_named(both_waves):
    true, event = both_waves
    pairs = [(pick, s_picks(true)[station]) for station, pick in s_picks(event).items() if pick.second]
    assert len(pairs) >= LEVELS - 2
    for pick, wanted in pairs:
        assert (pick.wave, pick.second.wave) == ("SH", "SV")
        assert abs(pick.time_ns - wanted.time_ns) < 0.002 * NS
        assert abs(pick.second_time_ns - wanted.second_time_ns) < 0.002 * NS
        assert abs(pick.second_residual_s) < 0.002


def test_the_time_between_them_gives_the_distance_of_an_event_with_no_p(shale, both_waves):
    _, event = both_waves
    split = list(s_picks(event).values())
    first_alone = [replace(pick, second_time_ns=None) for pick in split]
    located = [characterise(shale, site_tables(shale), picks) for picks in (split, first_alone)]
    with_second_m, without_m = (np.sqrt(np.trace(one.covariance_m2)) for one in located)
    assert np.linalg.norm(position(located[0]) - SOURCE_M) < 40
    assert with_second_m < without_m / 2


@pytest.mark.parametrize(("tensor", "wave"), [(ONLY_SH, "SH"), (ONLY_SV, "SV")], ids=["SH", "SV"])
def test_one_s_wave_alone_is_named_by_its_polarization(shale, pickers, tensor, wave):
    simulation = simulate([quake(1.5, SOURCE_M, 6, tensor=tensor)], 3, shale, ground=CLEAN)
    (event,) = events_of(simulation, pickers)
    strong = [pick.second.wave if pick.second and wave == "SV" else pick.wave for pick in s_picks(event).values()]
    assert strong.count(wave) >= LEVELS - 2
    assert np.linalg.norm(position(event) - SOURCE_M) < 3 * np.sqrt(np.trace(event.covariance_m2))


def test_sv_may_come_first(pickers):
    site = with_thomsen(small_site(levels=LEVELS, spacing_m=12), 0.35, 0.0, 0.02)
    source_m = np.array([500.0, 0, 1985])
    simulation = simulate([quake(1.5, source_m, 40)], 3, site, ground=CLEAN)
    (event,) = events_of(simulation, pickers)
    split = [pick for pick in s_picks(event).values() if pick.second]
    assert len(split) >= LEVELS / 2 and {pick.wave for pick in split} == {"SV"}
    assert np.linalg.norm(position(event) - source_m) < 30


def test_a_strong_event_among_scatterers_is_one_event(shale, pickers):
    counts = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        ground = replace(CLEAN, scatterers=random_scatterers(SOURCE_M[None], shale.receivers.position_m, rng))
        counts.append(
            len(events_of(simulate([quake(1.5, SOURCE_M, 300)], 3, shale, seed=seed, ground=ground), pickers))
        )
    assert counts == [1] * 6


def test_isotropic_rock_names_no_wave(stage):
    assert not any("wave" in pick for row in stage.rows for pick in row["picks"])


@pytest.mark.parametrize("delimiter", [",", ";"], ids=["as written", "saved by a spreadsheet"])
def test_the_second_wave_comes_back_from_picks_csv(both_waves, tmp_path, delimiter):
    event = rounded(both_waves[1])
    write_catalogue(tmp_path, [event])
    with (tmp_path / "picks.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert {row[2] for row in rows[1:]} <= {"P", "S"}
    with (tmp_path / "picks.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    (read,) = read_catalogue(tmp_path)
    assert read.picks == event.picks


def test_the_second_wave_reaches_the_payload_and_quakeml(shale, both_waves):
    event = rounded(both_waves[1])
    assert event_of_row(event_row(event)).picks == event.picks
    seconds = sum(pick.second is not None for pick in event.picks)
    assert "".join(quakeml([event], shale.settings.anchor)).count("<phaseHint>SV<") == seconds


def test_the_control_room_keeps_the_second_wave_and_adds_no_empty_keys(both_waves):
    rows = event_row(both_waves[1])["picks"]
    assert [json.loads(_Pick(**row).model_dump_json()) for row in rows] == rows


def test_an_analyst_who_moves_an_s_pick_drops_its_second_wave(both_waves):
    _, event = both_waves
    pick = next(pick for pick in event.picks if pick.second)
    reviewed = Pick(pick.station, "S", pick.time_ns, 1e-3)
    assert _with_second_s(reviewed, event).second_time_ns == pick.second_time_ns
    assert _with_second_s(replace(reviewed, time_ns=pick.time_ns + 500_000), event).second is None


def test_a_lone_s_wave_is_located_neither_too_far_nor_too_near(shale):
    tables = site_tables(shale)
    arrivals_s = tables.trace(SOURCE_M[None], SH).time_s[0]
    distance_m = shale.receivers.mean_distance_m
    characteriser = Characteriser(Locator(shale, tables))
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(40):
        times_ns = ((100 + arrivals_s + rng.normal(0, 4e-4, LEVELS)) * NS).astype(int).tolist()
        picks = [Pick(name, "S", time_ns, 4e-4) for name, time_ns in zip(shale.receivers.names, times_ns, strict=True)]
        ratios.append(distance_m(position(characteriser.from_picks(picks))) / distance_m(SOURCE_M))
    assert np.median(ratios) == pytest.approx(1, abs=0.08)


def test_correlation_lines_up_the_picks_of_a_lone_s_wave(shale, pickers):
    quakes = [quake(1.5 + number, SOURCE_M, 5, tensor=ONLY_SH) for number in range(5)]
    simulation = simulate(quakes, 7, shale, ground=CLEAN, ringing=0)
    scatters_s = []
    for true, event in zip(simulation.truth, events_of(simulation, pickers), strict=True):
        late_s = [(pick.time_ns - s_picks(true)[station].time_ns) / NS for station, pick in s_picks(event).items()]
        scatters_s.append(np.median(np.abs(late_s - np.median(late_s))))
    assert np.median(scatters_s) < 2e-4


def test_a_receiver_whose_lone_s_waves_are_on_time_is_not_called_late():
    def faults(lone_s_events):
        qc = StationQC(6)
        check = StationCheck(np.ones(6, bool), np.zeros(6, bool))
        for first in [(25.0, 25.0)] * 3 + [(np.nan, 0.3)] * lone_s_events:
            qc.add_event(0, check, np.column_stack([first, np.full((2, 5), 0.2)]))
        return qc.faults("ABCDEF", 1000.0)

    assert list(faults(0)) == ["A"] and not faults(5)


@pytest.mark.parametrize(("has_s_on_time", "delay"), [(False, 20), (True, 0)])
def test_a_scattered_pair_behind_a_node_of_p_is_no_clock_error(has_s_on_time, delay):
    predicted = np.array([[100.0] * 8, [200.0] * 8])
    scanned = np.zeros((8, 2, 400), np.float32)
    scanned[1:, 0, 100] = scanned[1:, 1, 200] = scanned[0, 0, 120] = scanned[0, 1, 220] = 0.9
    scanned[0, 1, 200] = 0.9 * has_s_on_time
    assert receiver_delays(scanned, np.ones((8, 400), bool), predicted, np.array([3.0, 3.0]))[0] == delay
