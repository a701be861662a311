"""Learning with no analyst: statics, and labels from fitted sources."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.sitefile.load import load_site
from calibration.sitefile.save import save_site
from calibration.statics import estimate_statics, fit_events
from edge.site.array import Array
from export.training.own_events import COMPUTED, model_labelled
from tests.support.commands import fracbox, in_process
from tests.support.scenes import quake, simulate, small_site, write_mseed

SITE = small_site(layout="surface", levels=9, spacing_m=500, distance_m=900, band_hz=(10, 120))
LATE_S = np.zeros((2, 9))
LATE_S[:, 4], LATE_S[:, 7] = (0.006, 0.011), (-0.005, -0.008)


@pytest.fixture(scope="module")
def simulation():
    rng, true = np.random.default_rng(0), replace(SITE, receivers=replace(SITE.receivers, static_s=LATE_S))
    positions_m = SITE.volume_m.mean(axis=0) + rng.uniform(-1, 1, (20, 3)) * [350, 350, 150]
    return simulate(
        [quake(2 + 2.2 * i, position_m, corner_hz=70) for i, position_m in enumerate(positions_m)], 47, true, 500.0
    )


def test_statics_take_up_a_receivers_delay(simulation):
    statics_s = estimate_statics(SITE, simulation.truth[:15])
    before, after = (fit_events(SITE, simulation.truth[15:], its).scatter_s for its in (0 * statics_s, statics_s))
    assert after < 0.5 * before
    assert statics_s[1].argmax() == 4 and statics_s[1].argmin() == 7


def test_an_outlying_or_missing_pick_gives_way_to_the_computed_arrival(simulation):
    true = simulation.truth[0]
    outlier = replace(true.picks[2], time_ns=true.picks[2].time_ns + 60_000_000)
    events = [replace(true, picks=(true.picks[0], outlier, *true.picks[3:])), *simulation.truth[1:6]]
    (event, _), *_ = model_labelled(
        [(event, None) for event in events], fit_events(SITE, events, LATE_S), Array.of_site(SITE)
    )
    assert [pick.method == COMPUTED for pick in event.picks] == [False, True, True] + [False] * 15
    assert [pick.time_ns for pick in event.picks] == pytest.approx([pick.time_ns for pick in true.picks], abs=3e6)


def test_finetune_learns_from_a_recording_with_no_labels(simulation, tmp_path, short_recall_trial):
    site, recording = save_site(SITE, tmp_path), write_mseed(tmp_path / "a.mseed", simulation.frames())
    assert "either recordings or" in fracbox("finetune", site, "--out", tmp_path / "out", status=2).stderr
    said = in_process("finetune", site, recording, "--out", tmp_path / "out", "--steps", 4).stdout
    calibration = tmp_path / "out" / "calibration" / "site.toml"
    assert "pick misfit on 5 held-out events" in said and f"--calibration {calibration}" in said
    assert np.corrcoef(load_site(calibration).receivers.static_s.ravel(), LATE_S.ravel())[0, 1] > 0.7
