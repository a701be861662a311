"""An event whose waves were partly lost has a lower bound at best."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.large_gaps import faults_of, process, without
from calibration.synthetics.large import large_record
from calibration.synthetics.sites import PLANS, make_site
from calibration.traveltimes.cache import site_tables
from edge.processing.context import ProcessingContext
from edge.processing.waveforms.ground import demeaned_between_gaps
from edge.processing.waveforms.samples import recall_stretches
from edge.site.settings import Sensor, TrafficLight
from firmware_bridge.frames import NS, Channel, Frame
from tests.support.scenes import quake, simulate, small_site, with_settings

SITE = with_settings(
    small_site(),
    sensor=Sensor(counts_per_m_s=1e8, natural_frequency_hz=15),
    traffic_light=TrafficLight(amber_mw=1.1, red_mw=2.0),
)


class Scene:
    def __init__(self, simulation, pickers):
        self.site, picks = simulation.site, simulation.truth[0].picks
        self.onsets_ns = {phase: min(p.time_ns for p in picks if p.phase == phase) for phase in "PS"}
        self.frames = [f for f in simulation.frames(500) if abs(f.start_ns - self.onsets_ns["S"]) < 3 * NS]
        self.context = ProcessingContext.at_site(self.site, site_tables(self.site), pickers)
        self.whole = process(self.context, self.frames)

    def cut(self, phase, after_ms, length_ms, receivers=None):
        start_ns, stations = self.onsets_ns[phase] + after_ms * 10**6, set(self.site.receivers.names[:receivers])
        return process(self.context, without(self.frames, start_ns, start_ns + length_ms * 10**6, stations))


@pytest.fixture(scope="module")
def large(pickers):
    scene = Scene(large_record(SITE, 2000.0, "inside", 1.5, seed=11), pickers)
    assert scene.whole.light == "amber"
    return scene


@pytest.mark.parametrize(
    ("phase", "after_ms", "length_ms"),
    [("S", -10, 70), ("S", -10, 150), ("S", 15, 30), ("S", -30, 600), ("P", -10, 40), ("P", 25, 20), ("P", -20, 200)],
)
def test_a_large_event_that_a_gap_cuts_is_never_green_and_never_overstated(large, phase, after_ms, length_ms):
    cut = large.cut(phase, after_ms, length_ms)
    assert list(faults_of(cut, large.whole.largest)) == []
    assert [motion["state"] for motion in cut.motions] == ["unexplained"]
    for row in cut.events:
        assert {"gap", "lower_bound", "review"} <= set(row["flags"]) and row["ml"] is row["sigma_mw"] is None


@pytest.mark.parametrize(
    ("phase", "after_ms", "receivers"), [("S", -10, 3), ("P", 25, 3), ("S", 1200, 8), ("P", -900, 8)]
)
def test_a_gap_on_few_receivers_or_far_from_the_waves_costs_nothing(large, phase, after_ms, receivers):
    cut, whole = large.cut(phase, after_ms, 70, receivers), large.whole.largest
    assert (cut.light, list(faults_of(cut, whole))) == ("amber", [])
    assert "gap" not in cut.largest["flags"] and cut.largest["ml"] == pytest.approx(whole["ml"], abs=0.2)


def test_the_few_receivers_that_kept_the_waves_give_the_bound(large):
    cut = large.cut("P", -50, 600, receivers=5)
    assert list(faults_of(cut, large.whole.largest)) == []
    assert "gap" in cut.largest["flags"] and cut.largest["mw"] > large.whole.largest["mw"] - 1.5


@pytest.mark.parametrize(("above_mw", "light"), [(0.5, "unknown"), (3.0, "green")])
def test_a_weak_event_that_a_gap_cuts_holds_the_light_only_near_a_threshold(pickers, above_mw, light):
    mw = simulate([quake(3.5, snr=15)], 7).truth[0].mw
    site = with_settings(small_site(), traffic_light=TrafficLight(red_mw=mw + above_mw))
    cut = Scene(simulate([quake(3.5, snr=15)], 7, site), pickers).cut("S", 25, 40)
    (row,) = cut.events
    assert cut.light == light and "gap" in row["flags"]
    assert row["mw"] is None if light == "green" else mw - 1 < row["mw"] < mw + 0.1


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_levelled_stretches_hold_no_more_energy_than_was_recorded(seed, share):
    rng = np.random.default_rng(seed)
    waves, missing = rng.normal(size=(2, 3, 50)), rng.random((2, 3, 50)) < share
    offsets = 1e6 * np.cumsum(missing, axis=-1)  # the digitizer comes back with another offset
    levelled = demeaned_between_gaps(np.where(missing, np.nan, waves + offsets))
    assert not levelled[missing].any()
    assert (np.square(levelled).sum(axis=-1) <= np.square(waves).sum(axis=-1) + 1e-6).all()


def test_stretches_end_at_missing_frames_and_at_filling_and_keep_their_times():
    counts = np.arange(1.0, 301)
    counts[40:60], counts[80] = 0, np.nan
    frame = Frame(Channel("", "A", "", "Z"), 0, 100.0, counts)
    stretches = recall_stretches(
        lambda *_: [frame.part(0, 70), frame.part(70, 100), frame.part(200, 300)], 0, 0, 3 * NS
    )
    assert [(its.start_ns / NS, len(its.counts)) for its in stretches] == [(0, 40), (0.6, 40), (2, 100)]
    assert np.array_equal(stretches[1].counts, np.arange(61, 101))


@pytest.mark.parametrize(("receivers", "flagged"), [(12, True), (5, False)])
def test_a_conversion_does_not_pass_for_an_s_wave_that_a_gap_hides(pickers, receivers, flagged):
    site = with_settings(
        make_site(PLANS["one well"], 9),
        sensor=Sensor(counts_per_m_s=1e8, natural_frequency_hz=15),
        traffic_light=TrafficLight(amber_mw=1.3, red_mw=2.2),
    )
    cut = Scene(large_record(site, 2000.0, "beside", 1.5, seed=9004), pickers).cut("S", -60, 440, receivers)
    assert cut.light in ("unknown", "amber") and ("gap" in cut.largest["flags"]) == flagged
