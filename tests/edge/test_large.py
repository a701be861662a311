"""Large, distant and clipped events, and the strong-motion trigger, which needs none of them to be found."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.decoys import DECOYS
from calibration.synthetics.large import ORIGIN_S, large_quake, large_record
from calibration.synthetics.sites import PLANS, as_surveyed, make_site, make_stage
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import event_row, motion_row
from edge.inference.backend import Graph
from edge.service.light.rules import alert
from edge.site.settings import Region, Sensor, TrafficLight, Volume
from firmware_bridge.errors import ModelError
from firmware_bridge.frames import NS, cut_frames, from_iso
from fracbox.demo.job import Job
from tests.support.payloads import covariance, position
from tests.support.scenes import (
    PLACES,
    assert_all_found,
    locate,
    pipeline_of,
    quake,
    run,
    simulate,
    small_site,
    with_settings,
)

SITE = with_settings(small_site(), traffic_light=TrafficLight(amber_mw=0.0, red_mw=1.0))
SURFACE = with_settings(
    small_site(layout="surface", levels=9, spacing_m=900, distance_m=1800, band_hz=(8, 100), q=150),
    traffic_light=SITE.settings.traffic_light,
    sensor=Sensor(counts_per_m_s=2e9, natural_frequency_hz=4),
)


class Silent(Graph):
    def run(self, inputs):
        return np.zeros((len(inputs["traces"]), 2, 1024), np.float32)


class Broken(Graph):
    def run(self, inputs):
        raise ModelError("the GPU has gone")


class Recorded:
    """A pipeline's events and motions, each with the data's time at which it came."""

    def __init__(self, simulation, pickers, site=None, samples=None, frames=None):
        self.site, self.events, self.motions, self.now_ns = site or simulation.site, [], [], 0
        pipeline = pipeline_of(self.site, pickers, patience_s=2.0)
        for frame in frames or simulation.frames(samples or round(simulation.rate_hz / 10)):
            self.now_ns = frame.end_ns
            try:
                self._collect(pipeline.feed([frame]))
            except ModelError:
                pipeline.restart()  # as the box does
        if not isinstance(pickers.scanner, Broken):
            self._collect(pipeline.finish())

    def _collect(self, results):
        for result in results:
            if isinstance(result, Event):
                self.events.append(event_row(result) | {"came_ns": self.now_ns})
            elif isinstance(result, Motion):
                self.motions.append(motion_row(result) | {"came_ns": self.now_ns})

    @property
    def light(self):
        newest = {row["motion_id"]: row for row in self.motions}
        return alert(self.events, self.site, self.now_ns, None, newest.values())["light"]


def test_where_both_waves_clip_the_weaker_proves_the_larger_size(pickers):
    """The S wave alone proves only Mw 0.98 here."""
    site = with_settings(SITE, sensor=Sensor(counts_per_m_s=5e10, natural_frequency_hz=15))
    (row,) = locate(large_record(site, 2000.0, "inside", 1.5, seed=3), pickers)
    assert "lower_bound" in row["flags"] and 1.02 < row["mw"] <= 1.5


def last_s_ns(simulation):
    return max(pick.time_ns for pick in simulation.truth[0].picks)


@pytest.mark.parametrize(
    ("site", "rate_hz", "kind", "mw", "seed", "within_s"),
    [
        (SITE, 2000.0, "inside", 2.5, 7, 1.5),
        (SITE, 2000.0, "below", 1.5, 7, 1.5),
        (SITE, 2000.0, "beside", 0.5, 8, 1.5),
        (SITE, 2000.0, "beside", 0.5, 7, 2.5),  # its S is only 3 dB over the P coda, so a clearer one is waited for
        (SURFACE, 500.0, "below", 2.5, 7, 1.5),
        (SURFACE, 500.0, "beside", 1.5, 7, 1.5),
    ],
    ids=lambda value: "" if hasattr(value, "settings") else str(value),
)
def test_one_event_at_its_place_and_size_and_in_time(pickers, site, rate_hz, kind, mw, seed, within_s):
    simulation = large_record(site, rate_hz, kind, mw, seed)
    recorded = Recorded(simulation, pickers)
    ((row,), (true,)) = recorded.events, simulation.truth
    miss_m = position(row) - position(true)
    assert np.linalg.norm(miss_m) < 400 and (np.abs(miss_m) < 3 * np.sqrt(np.diag(covariance(row)))).all()
    assert ("edge" in row["flags"]) == (kind != "inside")
    if "lower_bound" in row["flags"]:
        assert "clipped" in row["flags"] and 1.0 <= row["mw"] <= mw + 0.1
    else:
        assert row["mw"] == pytest.approx(mw, abs=0.4)
    assert recorded.light == ("red" if mw > 1 else "amber")
    assert row["came_ns"] - last_s_ns(simulation) < within_s * NS
    assert "unexplained" not in [motion["state"] for motion in recorded.motions]


def test_where_the_p_coda_hides_the_s_wave_the_errors_cover_it_and_the_light_is_red(pickers):
    simulation = large_record(SITE, 2000.0, "beside", 2.5, seed=7)  # the string lies near a node of S
    recorded = Recorded(simulation, pickers)
    ((row,), (true,)) = recorded.events, simulation.truth
    assert (np.abs(position(row) - position(true)) < 3 * np.sqrt(np.diag(covariance(row)))).all()
    assert {"edge", "review"} <= set(row["flags"]) and recorded.light == "red"


@pytest.mark.parametrize(("seed", "mw", "number"), [(4, 1.5, 9), (5, 3.5, 11)])
def test_a_conversion_ahead_of_a_far_larger_s_wave_is_not_taken_for_it(pickers, seed, mw, number):
    site = with_settings(
        make_site(PLANS["one well"], seed), sensor=Sensor(counts_per_m_s=1e10, natural_frequency_hz=15)
    )
    simulation = large_record(site, 2000.0, "beside", mw, 100 * seed + number)
    (row,) = locate(simulation, pickers, site=as_surveyed(site, seed))
    assert np.linalg.norm(position(row) - position(simulation.truth[0])) < 600


def test_the_framing_does_not_change_a_regional_search(pickers):
    simulation = large_record(SITE, 2000.0, "below", 2.5, seed=3)
    few, many = (locate(simulation, pickers, simulation.frames(size)) for size in (137, 9000))
    assert few == many != []


def test_with_a_fifth_of_its_samples_a_strong_event_is_still_only_one(pickers):
    """These losses leave so few picks that the same waves can be associated in several ways."""
    site = small_site(levels=6, spacing_m=45, rate_hz=1000.0, band_hz=(15.0, 175.0))
    site = with_settings(site, traffic_light=TrafficLight(amber_mw=-0.8, red_mw=-0.5))
    waves = simulate([quake(0.1, mw=0.0, corner_hz=80)], 3, site, 1000.0).counts - simulate([], 3, site, 1000.0).counts
    rng, simulation = np.random.default_rng(57), simulate([], 13, site, 1000.0)
    counts = rng.normal(0, 180, simulation.counts.shape)
    counts[..., 7000 + 250 * rng.integers(0, 3) :][..., :3000] += waves
    simulation.counts[:], simulation.start_ns = np.trunc(counts), 1_800_000_000 * NS
    whole_until_ns = simulation.start_ns + 6 * NS
    kept = [frame for frame in simulation.frames(250) if frame.start_ns < whole_until_ns or rng.random() < 0.21]
    assert len(run(pipeline_of(site, pickers, patience_s=1.0), kept)) == 1


def test_waves_that_no_hypothesis_explains_give_one_event_and_not_one_for_each_hypothesis(pickers, monkeypatch):
    simulation = large_record(SITE, 2000.0, "inside", 0.5, seed=2)
    (true,) = pipeline_of(SITE, pickers).events(simulation.frames())

    def hypothesis(late_ns):
        picks = tuple(replace(pick, time_ns=pick.time_ns + late_ns) for pick in true.picks)
        return replace(true, time_ns=true.time_ns + late_ns, picks=picks, size=None)

    hypotheses = iter([hypothesis(0), hypothesis(20_000_000)])
    monkeypatch.setattr("edge.pipeline.Pipeline._search_region", lambda *_: next(hypotheses, None))
    recorded = Recorded(simulation, replace(pickers, scanner=Silent()))
    assert (len(recorded.events), recorded.light) == (1, "unknown")


def test_the_waves_of_two_small_events_do_not_make_a_doubtful_distant_one(pickers):
    simulation = Job(18, 1_800_000_000 * NS).simulation
    site = with_settings(simulation.site, traffic_light=TrafficLight(amber_mw=-0.8))
    start_ns = simulation.start_ns
    frames = cut_frames(simulation.frames(200), start_ns + 6 * NS, start_ns + 16 * NS)
    recorded = Recorded(simulation, pickers, site, frames=frames)
    times_s = [(from_iso(row["time"]) - start_ns) / NS for row in recorded.events]
    assert [time_s for time_s in times_s if 11.5 < time_s < 14] == pytest.approx([12.0, 12.75, 13.5], abs=0.02)
    assert recorded.light != "amber"


def test_an_aftershock_in_the_coda_is_another_event(pickers):
    simulation = large_record(SITE, 2000.0, "beside", 1.0, seed=5)
    place = position(simulation.truth[0]) + np.array([60, -40, 30])
    simulation.add(large_quake(SITE, ORIGIN_S + 3.2, place, 1.0, np.random.default_rng(1)))
    rows = locate(simulation, pickers)
    assert [from_iso(row["time"]) for row in rows] == pytest.approx(
        [true.time_ns for true in simulation.truth], abs=0.06 * NS
    )


@pytest.mark.parametrize("scanner", [Silent(), Broken()], ids=["silent", "failing"])
@pytest.mark.parametrize(("site", "rate_hz"), [(SITE, 2000.0), (SURFACE, 500.0)], ids=["well", "surface"])
def test_never_green_when_the_networks_find_nothing(pickers, site, rate_hz, scanner):
    simulation = large_record(site, rate_hz, "beside", 1.5, seed=2)
    recorded = Recorded(simulation, replace(pickers, scanner=scanner))
    assert (recorded.events, recorded.light) == ([], "unknown")
    assert recorded.motions[0]["came_ns"] - last_s_ns(simulation) < 2.6 * NS
    assert recorded.motions[-1]["state"] == "unexplained"


def test_an_event_that_is_sized_far_too_small_explains_nothing(pickers, monkeypatch):
    monkeypatch.setattr("edge.processing.magnitude.estimate.moment_magnitude", lambda _: -2.7)
    recorded = Recorded(large_record(SITE, 2000.0, "below", 0.5, seed=2), pickers)
    assert {row["mw"] for row in recorded.events} == {-2.7}
    assert recorded.light == "unknown"


@pytest.mark.parametrize(("site", "rate_hz"), [(SITE, 2000.0), (SURFACE, 500.0)], ids=["well", "surface"])
def test_a_ground_velocity_turns_the_light_within_a_second_with_no_network(pickers, site, rate_hz):
    site = with_settings(site, sensor=site.settings.sensor.model_copy(update={"counts_per_m_s": 1e8}))
    simulation = large_record(site, rate_hz, "below", 2.5, seed=4)
    flat = large_record(with_settings(site, sensor=Sensor(counts_per_m_s=1e8)), rate_hz, "below", 2.5, seed=4)
    speed = np.linalg.norm(flat.counts, axis=1).max(axis=0) / 1e8
    site = with_settings(site, traffic_light=TrafficLight(red_pgv_m_s=0.7 * speed.max()))
    recorded = Recorded(simulation, replace(pickers, scanner=Silent()), site)
    reached_ns = simulation.start_ns + np.argmax(speed > 0.7 * speed.max()) / rate_hz * NS
    first = next(motion for motion in recorded.motions if motion["pgv_m_s"] >= 0.7 * speed.max())
    assert recorded.light == "red" and first["came_ns"] - reached_ns < 0.6 * NS
    assert recorded.motions[-1]["pgv_m_s"] == pytest.approx(speed.max(), rel=0.15)


@pytest.mark.parametrize("amber_pgv_m_s", [None, 1e-5])
def test_strong_decoys_steps_and_filled_gaps_are_no_strong_motion(pickers, amber_pgv_m_s):
    site = with_settings(SITE, traffic_light=TrafficLight(amber_mw=-1.0, amber_pgv_m_s=amber_pgv_m_s))
    simulation = simulate([], 30, site, hum=3.0)
    for i in range(16):  # a tube wave does move the tools, so it stays under any threshold of ground velocity
        simulation.add_decoy(2 + 1.37 * i, DECOYS[i % 4], 300 if amber_pgv_m_s and i % 4 == 3 else 300 * 5 ** (i // 4))
    simulation.counts += 4e5
    simulation.counts[..., 50_000:] += 2e6
    simulation.counts[..., 54_100:54_900] = 0
    recorded = Recorded(simulation, replace(pickers, scanner=Silent()))
    assert (recorded.motions, recorded.light) == ([], "green")


@pytest.mark.parametrize("late_ms", [226, 242, 244, 248])
def test_samples_that_begin_just_before_a_tick_are_no_strong_motion(pickers, late_ms):
    stage = make_stage(PLANS["one well"], 4, seed=7, snr=(6, 300), start_ns=1_800_000_000 * NS + late_ms * 1_000_000)
    site = with_settings(stage.site, traffic_light=TrafficLight(amber_mw=-1.0, red_mw=0.5))
    recorded = Recorded(stage, pickers, site)
    assert (len(recorded.events), recorded.motions) == (4, [])


def test_a_slipping_tool_does_not_raise_a_small_event_to_a_threshold(pickers):
    site = with_settings(SITE, traffic_light=TrafficLight(red_pgv_m_s=2e-4))
    simulation = simulate([quake(2.0, snr=200)], 5, site)
    simulation.add_decoy(2.12, "tool slip", 50_000)
    assert all(motion["pgv_m_s"] < 2e-4 for motion in Recorded(simulation, pickers).motions)


def test_no_event_passes_for_one_inside_a_volume_far_smaller_than_the_cloud(pickers):
    simulation = simulate([quake(1 + 1.5 * i, place) for i, place in enumerate(PLACES)], 11)
    volume = Volume(east_m=(310, 350), north_m=(20, 60), depth_m=(1840, 1880))
    rows = locate(simulation, pickers, site=with_settings(simulation.site, volume=volume))
    assert ["edge" in row["flags"] for row in rows] == [False] + [True] * 5
    for row, place in zip(rows, PLACES, strict=True):
        assert (np.abs(position(row) - place) < 3 * np.sqrt(np.diag(covariance(row)))).all()
        assert np.linalg.norm(position(row) - place) < 40


def test_clear_events_beside_the_volume_are_found_though_each_wave_alone_is_rejected(pickers):
    site = small_site(levels=15, spacing_m=15)
    simulation = simulate([quake(0.8 + 1.2 * i, place, 40) for i, place in enumerate(PLACES)], 9, site)
    beside = site.settings.volume.model_copy(update={"east_m": (750, 1200)})
    rows = locate(simulation, pickers, site=with_settings(site, volume=beside))
    assert_all_found(simulation, rows)
    assert all("edge" in row["flags"] for row in rows)


def test_an_event_beyond_the_region_never_leaves_the_light_green(pickers):
    simulation = large_record(SITE, 2000.0, "beside", 1.5, seed=7)
    recorded = Recorded(simulation, pickers, with_settings(SITE, region=Region(outer_m=500)))
    assert recorded.light != "green"
    assert all("edge" in row["flags"] for row in recorded.events)
