"""Calibration in anisotropic rock, shots that do not fit, and the verdict."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.shots.anisotropy import anisotropy_of
from calibration.shots.calibrate import calibrate
from calibration.shots.finding import find_shots
from calibration.shots.fitting import fit_model, oriented
from calibration.shots.inversion import invert
from calibration.shots.report import report_text
from calibration.shots.screening import rejected_shots
from calibration.shots.verdict import fit_problems, table_problems
from calibration.traveltimes.derivatives import layer_parameters, times_and_derivatives
from edge.site.velocity import SH, SV, P, S
from firmware_bridge.files.recording import Recording
from tests.calibration.test_traveltimes import LAYERS
from tests.support.scenes import small_site, write_mseed
from tests.support.shale import exact_arrivals, fire_shots, from_sonic_log, in_shale

SHOTS_M = np.array([(300.0 + 0.3 * north_m, north_m, 1850) for north_m in (-90, -45, 0, 45, 90)])


class Job:
    """Five shots beside a deviated well in shale."""

    def __init__(self, folder, pickers):
        rng = np.random.default_rng(4)
        self.true = in_shale(small_site(layout="deviated", levels=12), rng)
        self.start = from_sonic_log(self.true)
        simulation, self.shots = fire_shots(self.true, 2000.0, SHOTS_M, rng)
        self.recording = Recording([write_mseed(folder / "shots.mseed", simulation.frames())])
        self.records = list(find_shots(self.start, self.shots, self.recording, pickers, 0.3, lambda _: None).values())

    def fitted(self, records):
        start, _ = oriented(self.start, SHOTS_M, records)
        return anisotropy_of(start, *fit_model(start, SHOTS_M, records))


@pytest.fixture(scope="module")
def job(tmp_path_factory, pickers):
    return Job(tmp_path_factory.mktemp("shale"), pickers)


@pytest.mark.parametrize("phase", [P, SH, SV])
def test_the_derivatives_are_those_of_the_traced_times(phase):
    """Of direct rays, of level ones, and of head waves from below and from above."""
    sources_m = np.array([(300.0, 0, 100), (900, 0, 180), (900, 0, 350), (1500, 0, 560), (200, 0, 700)])
    receivers_m = np.array([(0.0, 0, depth_m) for depth_m in (100, 250, 380, 550)])
    times_s, derivatives_s = times_and_derivatives(LAYERS, phase, sources_m, receivers_m)
    change = np.random.default_rng(0).normal(0, 1e-3, derivatives_s.shape[2:])
    log_vp, log_vs, *thomsen = layer_parameters(LAYERS) + change
    changed = replace(LAYERS, speed_m_s=np.exp([log_vp, log_vs]), thomsen=np.array(thomsen))
    expected_s = times_and_derivatives(changed, phase, sources_m, receivers_m)[0] - times_s
    assert np.tensordot(derivatives_s, change) == pytest.approx(expected_s, abs=0.03 * np.abs(expected_s).max())


def test_shots_give_thomsens_parameters_and_a_shot_at_a_wrong_position_is_named(job, pickers):
    shots = [*job.shots[:3], replace(job.shots[3], position_m=SHOTS_M[3] + [45, 0, 0]), job.shots[4]]
    result = calibrate(job.start, shots, job.recording, pickers, 0.3, lambda *_: None)
    estimate = result.anisotropy.along_rays
    assert estimate.after == pytest.approx(job.true.model.thomsen @ result.anisotropy.layer_weights, abs=0.05)
    assert result.after.model.speed_m_s == pytest.approx(job.true.model.speed_m_s, rel=0.04)
    (rejected,) = result.rejected
    assert rejected.error_m == pytest.approx([-45, 0, 0], abs=10)
    assert len(result.after.posterior.shots_m) == 4
    text = report_text(result)
    assert "The shots show anisotropy" in text and "shot perf-4 is rejected" in text
    assert "This calibration is good enough to use" in text


def test_one_shot_is_not_good_enough(job, pickers):
    text = report_text(calibrate(job.start, job.shots[:1], job.recording, pickers, 0.3, lambda *_: None))
    assert "NOT good enough to use:\n- one shot cannot be tested. Add two or more" in text


def test_shots_with_no_s_do_not_resolve_gamma(job):
    with_p_alone = [replace(record, time_s=record.time_s * [[1], [np.nan]]) for record in job.records]
    epsilon, _, gamma = job.fitted(with_p_alone).along_rays.is_resolved
    assert (epsilon, gamma) == (True, False)


def test_sound_shots_are_kept(job):
    assert rejected_shots(job.start, SHOTS_M, job.records) == {}


def test_another_event_that_is_taken_for_a_shot_is_rejected(job):
    assert list(rejected_shots(job.start, SHOTS_M, [job.records[4], *job.records[1:]])) == [0]


def test_a_shot_on_the_wrong_side_of_a_vertical_well_is_rejected(pickers, tmp_path):
    """Its times are all as they should be."""
    true = small_site()
    simulation, shots = fire_shots(true, 2000.0, SHOTS_M[:4], np.random.default_rng(0))
    recording = Recording([write_mseed(tmp_path / "shots.mseed", simulation.frames())])
    records = list(find_shots(true, shots, recording, pickers, 0.3, lambda _: None).values())
    listed_m = SHOTS_M[:4] * [(1, -1, 1), (1, 1, 1), (1, 1, 1), (1, 1, 1)]
    ((shot, fault),) = rejected_shots(from_sonic_log(true), listed_m, records).items()
    assert shot == 0 and "degrees aside of its position" in fault
    start, _ = oriented(from_sonic_log(true), SHOTS_M[:4], records)
    inversion, fits_anisotropy = fit_model(start, SHOTS_M[:4], records)
    assert not fits_anisotropy and not inversion.site.model.thomsen.any()


def test_a_misfire_among_shots_with_no_times_is_left_out(job, pickers):
    untimed = [replace(shot, time_ns=None) for shot in job.shots]
    misfire = replace(untimed[0], position_m=np.array([520.0, -200, 1950]))
    shots = [*untimed[:2], misfire, *untimed[2:]]
    found = find_shots(job.start, shots, job.recording, pickers, 0.3, lambda _: None)
    assert list(found) == [0, 1, 3, 4, 5]
    assert "may have been taken for its neighbour" in table_problems(shots, missing=1, rejected=0)[0]
    assert not table_problems(job.shots, missing=1, rejected=1)


@pytest.mark.parametrize("seed", range(3))
def test_s_picks_of_either_wave_give_the_rock_within_the_posterior(seed):
    rng = np.random.default_rng(seed)
    true = in_shale(small_site(layout="deviated", levels=12), rng)
    is_sv = rng.random((len(SHOTS_M), 12)) < 0.4
    inversion = invert(from_sonic_log(true), exact_arrivals(true, SHOTS_M, is_sv, rng), fits_anisotropy=True)
    assert ((inversion.waves[:, S] == SV) == is_sv).mean() > 0.9
    anisotropy = anisotropy_of(from_sonic_log(true), inversion, is_fitted=True)
    miss = anisotropy.along_rays.after - true.model.thomsen @ anisotropy.layer_weights
    assert (np.abs(miss) < 3 * anisotropy.along_rays.sigma).all() and anisotropy.along_rays.is_resolved.all()


def test_shots_that_all_have_the_wrong_depth_datum_are_not_good_enough(job):
    problems = []
    for too_deep_m in 0, 120:
        positions_m = SHOTS_M + np.array([0, 0, too_deep_m])
        start, _ = oriented(job.start, positions_m, job.records)
        inversion, _ = fit_model(start, positions_m, job.records)
        problems.append(" ".join(fit_problems(start, inversion, job.records, np.ones(SHOTS_M.shape))))
    assert not problems[0] and "same origin and depth datum" in problems[1]
