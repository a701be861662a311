"""The stack in the pipeline, on simulated surface arrays."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_sites import SurfacePlan
from calibration.traveltimes.cache import site_tables
from edge.catalogue.mechanisms import unit_tensor
from edge.catalogue.records import BY_STACK, Event, Motion
from edge.catalogue.rows import event_row, motion_row
from edge.processing.context import ProcessingContext
from edge.processing.detection.picking.station_qc import SILENT
from edge.service.light.rules import Assessment, light_for_event, light_for_motion, most_severe
from edge.site.settings import Stack, TrafficLight
from edge.site.stacking import SUBARRAY_RECEIVERS
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS

PLAN = SurfacePlan("grid", 144, aperture_m=2400, depth_m=1200)
PLACE_M = (60.0, -90.0, 1230.0)
SHEAR = np.array([[0, 0.6, 0.8], [0.6, 0, 0], [0.8, 0, 0]])  # east, north, up; its P has both polarities on the array
TO_NORTH_EAST_DOWN = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])


def job_with(*sources, seconds=14, plan=PLAN, seed=1):
    job = SurfaceJob(plan, seconds, seed)
    for source in sources:
        job.add(source)
    return job


def source(time_s=8.0, p_snr_db=-12.0, position_m=PLACE_M, **more):
    return SurfaceSource(time_s, position_m, p_snr_db, **{"tensor": SHEAR} | more)


def pipeline_of(job, pickers, patience_s=None, **sections):
    site = replace(job.site, settings=job.site.settings.model_copy(update=sections), recorded_channels=job.channels)
    return StreamingPipeline(ProcessingContext.at_site(site, site_tables(site), pickers), patience_s)


def error_m(event, position_m=PLACE_M):
    return np.linalg.norm(np.subtract(event.position_m, position_m))


def light_of(pipeline, frames):
    results = list(pipeline.process([frames]))
    site = pipeline.locator.site
    lights = [light_for_event(event_row(result), site) for result in results if isinstance(result, Event)]
    lights += [light_for_motion(motion_row(result), site) for result in results if isinstance(result, Motion)]
    return most_severe([Assessment(), *lights]).light, list(events_in(results))


def changed(frames, station, change):
    return [change(frame) if frame.channel.station == station else frame for frame in frames]


@pytest.fixture(scope="module")
def stage(pickers):
    job = job_with(source(8.0, -13), source(11.0, 25), source(13.5, -3), seconds=18)
    return job, pipeline_of(job, pickers).events(job.frames())


def test_an_event_that_no_trace_shows_gets_an_origin_a_magnitude_and_a_tensor_but_no_picks(stage, pickers):
    job, (buried, *_) = stage
    true = job.events[0]
    assert (buried.locator, buried.flags, buried.picks) == (BY_STACK, (BY_STACK,), ())
    assert abs(buried.time_ns - true.time_ns) < 0.01 * NS and error_m(buried) < 30
    miss_m = np.subtract(buried.position_m, PLACE_M)
    assert miss_m @ np.linalg.solve(buried.covariance_m2, miss_m) < 6.25
    assert abs(buried.mw - true.mw) < 0.25 and buried.confidence > 0.99
    assert np.sum(unit_tensor(buried.mechanism) * (TO_NORTH_EAST_DOWN @ SHEAR @ TO_NORTH_EAST_DOWN.T)) / 2 > 0.9

    unstacked = pipeline_of(job_with(source(8.0, -13)), pickers, stack=Stack(enabled=False))
    assert unstacked.events(job_with(source(8.0, -13)).frames()) == []


def test_a_clear_event_is_found_once_and_is_picked_beyond_the_networks_subarray(stage):
    job, events = stage
    assert [round((event.time_ns - job.start_ns) / NS, 1) for event in events] == [8.0, 11.0, 13.5]
    true = {(pick.station, pick.phase): pick.time_ns for pick in job.events[1].as_event(job.site.receivers.names).picks}
    late_s = [(pick.time_ns - true[pick.station, "P"]) / NS for pick in events[1].picks if pick.phase == "P"]
    assert len(late_s) > 120 and np.abs(late_s).max() < 0.006
    assert sum(pick.phase == "S" for pick in events[1].picks) > SUBARRAY_RECEIVERS
    assert {pick.method for pick in events[1].picks} == {BY_STACK} and abs(events[1].mw - job.events[1].mw) < 0.25
    offsets_m = job.site.receivers.position_m - PLACE_M
    rays = dict(zip(job.site.receivers.names, offsets_m * [1, 1, -1], strict=True))
    is_right = [p.polarity == np.sign(rays[p.station] @ SHEAR @ rays[p.station]) for p in events[1].picks if p.polarity]
    assert len(is_right) > 120 and np.mean(is_right) > 0.95
    assert 0 < len(events[2].picks) < len(events[1].picks) / 2


def test_a_live_line_gives_the_same_events_and_may_be_peeked_at(stage, pickers):
    job, events = stage
    pipeline = pipeline_of(job, pickers, patience_s=1.0)
    frames = list(job.frames(samples=93))
    fed = [event for frame in frames for event in events_in(pipeline.feed([frame]))]
    assert fed + list(events_in(pipeline.peek())) == events
    assert fed + list(events_in(pipeline.finish())) == events


def test_geophones_that_are_positive_downward_give_the_same_tensor(stage, pickers):
    job, events = stage
    pipeline = pipeline_of(job, pickers, sensor=job.site.settings.sensor.model_copy(update={"z": "down"}))
    found = pipeline.events(replace(frame, samples=-frame.samples) for frame in job.frames())
    np.testing.assert_allclose(found[0].mechanism.moment_tensor, events[0].mechanism.moment_tensor, atol=1e-3)


def test_mixed_and_co_located_receivers_on_hills_at_another_rate(pickers):
    plan = replace(
        PLAN, layout="lines", rate_hz=500, band_hz=(12, 100), three_component=0.3, co_located=0.2, relief_m=50
    )
    job = job_with(source(6.0, -8), seconds=9, plan=plan)
    (event,) = pipeline_of(job, pickers).events(job.frames())
    assert event.locator == BY_STACK and error_m(event) < 30


def test_loud_pumps_hum_and_traffic_give_no_event_and_hide_none(pickers):
    plan = replace(PLAN, layout="star", pumps=8, hum=3, vehicles_per_hour=600)
    job = job_with(source(50.0, -8), seconds=60, plan=plan)
    (event,) = pipeline_of(job, pickers).events(job.frames())
    assert error_m(event) < 40


def test_a_gap_on_half_of_the_array_and_dead_channels_cost_only_their_share(pickers):
    job = job_with(source(8.0, -6))
    names = job.site.receivers.names
    kept = [
        f for f in job.frames() if not (f.channel.station in names[::2] and 7 <= (f.start_ns - job.start_ns) / NS < 10)
    ]
    for name in names[1:20:2]:
        kept = changed(kept, name, lambda frame: replace(frame, samples=0 * frame.samples))
    (event,) = pipeline_of(job, pickers).events(kept)
    assert error_m(event) < 30


@pytest.mark.parametrize("position_m", [(200, 100, 2600), (2400, -900, 1400), (300, 0, 350)])
def test_a_wave_from_outside_the_volume_gives_no_event_inside(pickers, position_m):
    job = job_with(source(8.0, 14, position_m), seconds=16)
    events = pipeline_of(job, pickers).events(job.frames())
    assert [event.flags for event in events if "edge" not in event.flags] == []
    assert any(error_m(event, position_m) < 400 for event in events)


@pytest.mark.parametrize(("mw", "position_m"), [(1.6, PLACE_M), (3.0, PLACE_M), (1.8, (2500, 800, 2000))])
def test_a_large_event_gives_red_and_one_event(pickers, mw, position_m):
    job = job_with(source(position_m=position_m, mw=mw), seconds=20)
    pipeline = pipeline_of(job, pickers, traffic_light=TrafficLight(amber_mw=0.3, red_mw=1.2))
    light, (event,) = light_of(pipeline, job.frames())
    assert light == "red" and error_m(event, position_m) < 300


def test_an_events_ground_velocity_is_that_of_receivers_outside_the_subarray_too(pickers):
    job = job_with(source(mw=0.8), seconds=16)
    pipeline = pipeline_of(job, pickers)
    (plain,) = pipeline.events(job.frames())
    unseen = np.setdiff1d(np.arange(PLAN.receivers), pipeline.context.subarray)
    frames = list(job.frames())
    for receiver in unseen[np.argsort(-job.events[0].snr_db[0, unseen])[:6]]:  # soft ground
        frames = changed(frames, job.site.receivers.names[receiver], lambda f: replace(f, samples=6 * f.samples))
    light = TrafficLight(red_pgv_m_s=2 * plain.size.pgv_m_s)
    shown, (event,) = light_of(pipeline_of(job, pickers, traffic_light=light), frames)
    assert shown == "red" and event.size.pgv_m_s > 2 * plain.size.pgv_m_s


def test_a_late_or_reversed_receiver_is_named_and_moves_no_event_and_a_noisy_one_is_not_named(pickers):
    explosion = np.eye(3) * np.sqrt(2 / 3)
    job = job_with(
        *(source(8.0 + 3 * i, 25, tensor=explosion) for i in range(4)), seconds=21, plan=replace(PLAN, pumps=20)
    )
    late, reversed_ = job.site.receivers.names[30], job.site.receivers.names[110]
    frames = changed(job.frames(), late, lambda frame: replace(frame, start_ns=frame.start_ns + 700_000_000))
    frames = changed(frames, reversed_, lambda frame: replace(frame, samples=-frame.samples))
    pipeline = pipeline_of(job, pickers)
    events = []
    for event in events_in(pipeline.process([sorted(frames, key=lambda frame: frame.start_ns)])):
        events.append(event)
        faults = pipeline.steps.station_faults()
    assert len(events) == 4 and max(map(error_m, events)) < 30
    assert faults.keys() == {late, reversed_} and faults[late] == SILENT and "opposite polarity" in faults[reversed_]


def test_the_networks_do_not_blame_a_receiver_that_is_only_near_the_pumps(pickers):
    plan = replace(PLAN, receivers=36, pumps=0)
    job = job_with(*(source(8.0 + 3 * i, 22) for i in range(3)), seconds=18, plan=plan)
    rng = np.random.default_rng(0)
    noisy = job.site.receivers.names[14]
    frames = changed(
        job.frames(), noisy, lambda f: replace(f, samples=f.samples + rng.integers(-9e4, 9e4, len(f.samples)))
    )
    pipeline = pipeline_of(job, pickers)
    faults = [pipeline.steps.station_faults() for _ in events_in(pipeline.process([frames]))]
    assert faults == [{}] * 3


def test_with_no_statics_the_networks_find_the_clear_events_and_take_no_p_for_s(pickers):
    plan = replace(PLAN, static_s=0.010, known_statics=False)
    job = job_with(source(8.0, 20), source(11.0, 6), source(14.0, 3), seconds=18, plan=plan)
    events = pipeline_of(job, pickers).events(job.frames())
    assert len(events) >= 2 and events[0].locator == "grid"
    assert max(map(error_m, events)) < 150


def test_too_few_verticals_for_a_tensor_leave_the_networks_to_it(pickers, caplog):
    job = job_with(source(8.0, 25), plan=replace(PLAN, receivers=9))
    (event,) = pipeline_of(job, pickers, stack=Stack(enabled=True)).events(job.frames())
    assert event.locator == "grid" and "no stack: it needs 10 verticals" in caplog.text
