"""The simulator of surface jobs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from calibration.sitefile.load import load_site
from calibration.synthetics.surface_arrays import SurfaceJob, SurfaceSource, shot
from calibration.synthetics.surface_files import north_east_down, save_job
from calibration.synthetics.surface_noise import band_pass
from calibration.synthetics.surface_sites import LAYOUTS, SurfacePlan, surface_site
from firmware_bridge.files.recording import Recording

PLAN = SurfacePlan(receivers=64, vehicles_per_hour=0)
MIDDLE_M = (0, 0, 2000)


def counts_of(job):
    return np.hstack(list(job.pieces()))


def p_windows(job, traces, samples):
    (event,) = job.events
    onset_s = (event.time_ns - job.start_ns) / 1e9 + event.traveltime_s[0]
    first = np.rint(onset_s * job.plan.rate_hz).astype(int)
    return np.take_along_axis(traces, first[:, None] + np.arange(samples), axis=1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_has_its_share_of_horizontals_and_co_located_receivers(layout):
    site = surface_site(SurfacePlan(layout, 1000, three_component=0.1, co_located=0.05, relief_m=80))
    position_m = site.receivers.position_m
    assert len(site.vertical_only) == 900
    assert len(np.unique(position_m, axis=0)) == 950
    assert np.ptp(position_m[:, 2]) == pytest.approx(80, abs=0.2)
    assert site.on_surface.all()


@pytest.mark.parametrize("snr_db", [-20, 10])
def test_an_event_has_the_snr_that_was_asked_for(snr_db):
    job = SurfaceJob(replace(PLAN, coda=0), 20)
    noise = counts_of(job)
    job.add(SurfaceSource(7.5, MIDDLE_M, snr_db))  # its waves span two pieces
    noise, waves = signal.sosfilt(band_pass(PLAN.band_hz, PLAN.rate_hz), [noise, counts_of(job) - noise])
    ratio = np.sqrt(np.mean(p_windows(job, waves, 12) ** 2, axis=1)) / noise.std(axis=1)
    assert 20 * np.log10(np.median(ratio)) == pytest.approx(snr_db, abs=1)
    assert job.events[0].grade == ("clear" if snr_db > 0 else "buried")


def test_first_motions_follow_the_moment_tensor():
    def first_motions(source):
        job = SurfaceJob(replace(PLAN, noise_m_s=1e-10, coda=0), 5)
        job.add(source)
        return job.site.receivers.position_m, np.sign(p_windows(job, counts_of(job), 2).sum(axis=1))

    assert (first_motions(shot(1, MIDDLE_M, 60))[1] > 0).all()
    strike_slip = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0.0]])
    position_m, signs = first_motions(SurfaceSource(1, MIDDLE_M, 60, tensor=strike_slip))
    assert (signs == np.sign(position_m[:, 0] * position_m[:, 1])).all()
    east_up = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    assert north_east_down(east_up)[1, 2] == -1


def test_a_saved_job_reads_back_as_it_was_simulated(tmp_path):
    job = SurfaceJob(replace(PLAN, three_component=0.25, known_statics=False, vehicles_per_hour=200), 12)
    job.add_stage(2)
    job.add_shots(1)
    save_job(job, tmp_path)
    assert not load_site(tmp_path).receivers.static_s.any()
    assert load_site(tmp_path / "truth").receivers.static_s == pytest.approx(job.true_site.receivers.static_s)
    frames = list(Recording([tmp_path / "recording.mseed"]).frames())
    for channel, row in zip(job.channels, counts_of(job), strict=True):
        assert np.array_equal(np.concatenate([frame.samples for frame in frames if frame.channel == channel]), row)
    assert len((tmp_path / "truth" / "picks.csv").read_text().splitlines()) == 1 + 3 * 2 * 64
