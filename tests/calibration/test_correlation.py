"""Statics of a surface array by correlation, from shots and from events."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.correlation.events import statics_from_events
from calibration.shots.report import report_text
from calibration.shots.stacked import calibrate_stacked
from calibration.shots.table import Shot
from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource
from calibration.synthetics.surface_files import save_job
from calibration.synthetics.surface_sites import SurfacePlan
from calibration.traveltimes.cache import site_tables
from edge.catalogue.csv_files import write_catalogue
from firmware_bridge.errors import RecordError
from firmware_bridge.files.recording import Recording
from tests.support.commands import fracbox, read_csv

PLAN = SurfacePlan("star", 160, aperture_m=2400, depth_m=1200, static_s=0.008, known_statics=False)


def recorded(job, folder):
    save_job(job, folder)
    return Recording([folder / "recording.mseed"])


def moveout_error_s(job, site, position_m):
    """The scatter of a site's P times about the true ones, less what a move of the source would explain."""
    points_m = position_m + np.vstack([np.zeros(3), 10 * np.eye(3)])
    true_s, own_s = (site_tables(one).times(points_m)[:, 0].astype(float) for one in (job.true_site, site))
    terms = np.column_stack([np.ones(true_s.shape[1]), (true_s[1:] - true_s[0]).T])
    miss_s = own_s[0] - true_s[0]
    return np.std(miss_s - terms @ np.linalg.lstsq(terms, miss_s, rcond=None)[0])


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    job = SurfaceJob(PLAN, seconds=28, seed=2)
    job.add_shots(4, p_snr_db=14)
    folder = tmp_path_factory.mktemp("shots")
    return job, recorded(job, folder), folder


def calibrated(job, recording, listed):
    slow = replace(job.site, model=replace(job.site.model, speed_m_s=0.95 * job.site.model.speed_m_s))
    return calibrate_stacked(slow, listed, recording, 1.0, lambda *_: None)


def test_shots_give_every_receiver_a_static_to_a_fraction_of_a_period_and_the_site_then_stacks(shots, tmp_path):
    job, _, folder = shots
    said = fracbox(
        "calibrate",
        folder / "site.toml",
        folder / "recording.mseed",
        "--shots",
        folder / "shots.csv",
        "--out",
        tmp_path,
    )
    assert "good enough to use." in said.stdout and "NOT good" not in said.stdout and "no azimuth" not in said.stdout
    middle_m = job.site.volume_m.mean(axis=0)
    assert moveout_error_s(job, job.site, middle_m) > 0.005
    assert moveout_error_s(job, load_site(tmp_path / "site.toml"), middle_m) < 0.001

    stage = SurfaceJob(PLAN, seconds=12, seed=3, site_seed=2)
    stage.add(SurfaceSource(8.0, np.add(middle_m, (50, 80, -30)), p_snr_db=-8))
    save_job(stage, tmp_path / "stage")
    fracbox("process", tmp_path / "site.toml", tmp_path / "stage/recording.mseed", "--out", tmp_path / "out")
    (row,) = read_csv(tmp_path / "out/events.csv")
    assert (
        np.linalg.norm([float(row[key]) for key in ("east_m", "north_m", "depth_m")] - stage.events[0].position_m) < 15
    )


def test_shots_with_no_times_are_taken_in_order_though_the_velocities_are_slow(shots):
    job, recording, _ = shots
    result = calibrated(job, recording, [Shot(event.event_id, event.position_m, None) for event in job.events])
    assert len(result.shots) == 4 and not result.problems
    assert np.nanmax(np.linalg.norm(result.left_out_m, axis=1)) < 20


def test_a_misfire_is_named(shots):
    job, recording, _ = shots
    listed = [Shot(event.event_id, event.position_m, event.time_ns) for event in job.events]
    result = calibrated(job, recording, [Shot("dud", listed[0].position_m, job.start_ns + 2_000_000_000), *listed])
    assert len(result.shots) == 4 and "shot dud was not found" in report_text(result)


def test_a_recording_with_no_shot_is_refused(tmp_path):
    job = SurfaceJob(PLAN, seconds=12, seed=4)
    with pytest.raises(RecordError, match="shots were not found"):
        calibrated(job, recorded(job, tmp_path), [Shot("1", job.site.volume_m.mean(axis=0), None)])


def test_three_component_receivers_get_their_azimuths_too(tmp_path):
    job = SurfaceJob(replace(PLAN, three_component=0.3), seconds=24, seed=5)
    job.add_shots(3, p_snr_db=30)
    true_deg = job.true_site.receivers.azimuth_deg
    job.site = replace(job.site, receivers=replace(job.site.receivers, azimuth_deg=np.full(PLAN.receivers, np.nan)))
    listed = [Shot(event.event_id, event.position_m, event.time_ns) for event in job.events]
    found_deg = calibrated(job, recorded(job, tmp_path), listed).site.receivers.azimuth_deg
    miss_deg = np.abs((found_deg - np.nan_to_num(true_deg) + 180) % 360 - 180)
    assert np.isfinite(miss_deg).sum() > 35 and np.nanmedian(miss_deg) < 5


def roughly_located(job):
    rng = np.random.default_rng(0)
    truth = [replace(event.as_event(()), picks=()) for event in job.events]
    return [replace(event, position_m=tuple(event.position_m + rng.normal(0, 25, 3))) for event in truth]


def test_strong_events_of_either_polarity_give_the_statics_and_an_error_for_the_velocities(tmp_path):
    job = SurfaceJob(PLAN, seconds=32, seed=6)
    job.add_stage(6, (12, 22))
    save_job(job, tmp_path)
    write_catalogue(tmp_path / "rough", roughly_located(job))
    inputs = tmp_path / "site.toml", tmp_path / "recording.mseed"
    said = fracbox("calibrate", *inputs, "--events", tmp_path / "rough", "--out", tmp_path / "new")
    site = load_site(tmp_path / "new/site.toml")
    assert moveout_error_s(job, site, job.site.volume_m.mean(axis=0)) < 0.0015
    assert site.settings.model.error_percent == 3 and said.stdout.startswith("6 events")


def test_events_that_show_on_no_trace_are_refused(tmp_path):
    job = SurfaceJob(PLAN, seconds=20, seed=7)
    job.add_stage(3, (-20, -15))
    with pytest.raises(RecordError, match="statics need 3 events"):
        statics_from_events(job.site, roughly_located(job), recorded(job, tmp_path), lambda _: None)


def test_calibrate_needs_one_source_of_arrivals_and_a_stacked_site_for_events(shots, tmp_path):
    _, _, folder = shots
    record = folder / "recording.mseed"
    assert (
        "either --shots, or --events"
        in fracbox("calibrate", folder / "site.toml", record, "--out", tmp_path, status=2).stderr
    )
    small = save_site(SurfaceJob(replace(PLAN, receivers=16), 1).site, tmp_path / "small")
    said = fracbox("calibrate", small, record, "--events", folder / "truth", "--out", tmp_path, status=2)
    assert "needs a stacked site" in said.stderr
