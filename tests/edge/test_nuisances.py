"""Strong motion that no local seismic source explains gets no magnitude, and never leaves the light green."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks import large
from benchmarks.nuisances import cases
from calibration.synthetics.large import large_record
from calibration.synthetics.recordings import Simulation
from calibration.synthetics.sites import as_surveyed
from edge.pipeline import Pipeline
from edge.processing.detection.regional.search import RegionalSearch
from edge.processing.strong_motion.kinds.identification import Identification, MotionIdentifier
from edge.processing.strong_motion.kinds.moveout import TrialSources, fit_plane, fit_source
from edge.processing.strong_motion.search_budget import Priority, SearchBudget
from edge.processing.strong_motion.source_check import SourceCheck
from edge.processing.strong_motion.trigger import StrongMotionTrigger, TriggerResult
from edge.site.settings import TrafficLight
from firmware_bridge.frames import NS
from tests.edge.test_large import SITE, SURFACE, Recorded, last_s_ns
from tests.support.scenes import PLACES, pipeline_of, quake, simulate, with_settings


def noise_in(low_hz, high_hz, shape, rate_hz, seed=0):
    sections = signal.butter(3, [low_hz, high_hz], "band", fs=rate_hz, output="sos")
    noise = signal.sosfilt(sections, np.random.default_rng(seed).normal(size=shape))
    return noise / noise.std()


def time_s(simulation):
    return np.arange(simulation.counts.shape[-1]) / simulation.rate_hz


def rattling_tools(counts=2e7, seconds=7):
    simulation = Simulation(SITE, 2000.0, seconds, seed=1)
    delay_s = SITE.receivers.position_m[:, 2, None, None] / 4000
    after_s = time_s(simulation) - 3 - (delay_s - delay_s.min())
    envelope = np.clip(after_s / 0.05, 0, 1) * np.clip((3 - after_s) / 0.3, 0, 1)
    simulation.counts += counts * envelope * noise_in(15, 400, simulation.counts.shape, 2000)
    return simulation


def lightning():
    simulation = Simulation(SITE, 2000.0, 6.5, seed=2)
    gains = simulation.rng.uniform(0.3, 1.5, (*simulation.counts.shape[:2], 1))
    for at_s, height in (3, 2e7), (3.09, 1e7), (3.2, 1.5e7):
        after_s = np.maximum(time_s(simulation) - at_s, 0)
        simulation.counts += height * gains * np.sin(2 * np.pi * 90 * after_s) * np.exp(-after_s / 0.006)
    return simulation


def distant_earthquake(site, rate_hz, back_azimuth_deg):
    """Plane P and S waves from 40 km, each with a coda that is less polarized."""
    simulation = Simulation(site, rate_hz, 14, seed=3, train_length=round(14 * rate_hz))
    azimuth = np.radians(back_azimuth_deg)
    travel = np.array([-0.7 * np.sin(azimuth), -0.7 * np.cos(azimuth), 0.71])
    along_m = site.receivers.position_m * [1, 1, -1] @ travel
    now_s = time_s(simulation)
    velocity = np.zeros(simulation.counts.shape)
    for phase, at_s, motion in (0, 3, travel), (1, 8, 5 * np.cross(travel, [0, 0, 1])):
        waves = noise_in(1.5, 10, (4, len(now_s)), rate_hz, seed=phase)
        envelope = np.clip((now_s - at_s) / 0.15, 0, 1) * np.exp(-np.maximum(now_s - at_s, 0) / 1.5)
        envelope *= np.clip(13 - now_s, 0, 1)
        waves = envelope * (motion[:, None] * waves[0] + 0.2 * np.linalg.norm(motion) * waves[1:])
        for receiver, delay_s in enumerate((along_m - along_m.min()) / site.model.speed_m_s[phase, 0]):
            velocity[receiver] += [np.interp(now_s - delay_s, now_s, wave) for wave in waves]
    simulation.counts += simulation.record(np.fft.rfft(3e-5 * velocity))
    return simulation


@pytest.fixture
def searches(monkeypatch):
    """The requests for regional searches."""
    requests, search = [], Pipeline._search_region
    monkeypatch.setattr(Pipeline, "_search_region", lambda self, one: requests.append(one) or search(self, one))
    return requests


@pytest.mark.parametrize(("make", "kind"), [(rattling_tools, "tool_noise"), (lightning, "electrical")])
def test_a_nuisance_that_clips_is_named_and_starts_no_search(pickers, searches, make, kind):
    recorded = Recorded(make(), pickers)
    assert (recorded.events, searches, recorded.light) == ([], [], "unknown")
    assert {row["kind"] for row in recorded.motions if row["state"] == "unexplained"} == {kind}


@pytest.mark.parametrize(
    ("site", "rate_hz", "bearing_deg"), [(SITE, 1000.0, 250), (SURFACE, 500.0, 40)], ids=["well", "net"]
)
def test_a_distant_earthquake_has_a_bearing_and_no_magnitude(pickers, site, rate_hz, bearing_deg):
    recorded = Recorded(distant_earthquake(site, rate_hz, bearing_deg), pickers)
    closed = [row for row in recorded.motions if row["state"] != "open"]
    assert (recorded.events, recorded.light) == ([], "unknown")
    assert {row["kind"] for row in closed} == {"distant_earthquake"}
    assert [row["back_azimuth_deg"] for row in closed] == pytest.approx([bearing_deg] * len(closed), abs=15)


def test_a_second_distant_earthquake_does_not_get_the_bearing_of_the_first(pickers):
    simulation, second = (distant_earthquake(SITE, 2000.0, bearing_deg) for bearing_deg in (40, 160))
    simulation.counts = np.concatenate([simulation.counts, second.counts], axis=-1)
    closed = [row["back_azimuth_deg"] for row in Recorded(simulation, pickers).motions if row["state"] != "open"]
    assert closed[0] == pytest.approx(40, abs=15) and closed[-1] is None


def test_a_drift_that_all_channels_share_does_not_make_an_earthquake_electrical(pickers):
    site = with_settings(SITE, traffic_light=TrafficLight(amber_mw=-2.0))
    simulation = Simulation(site, 2000.0, 3.5, seed=1)
    simulation.add(quake(2.0, mw=-1.7))
    simulation.counts += 3e6 + 6e4 * time_s(simulation)
    recorded = Recorded(simulation, pickers)
    assert (len(recorded.events), recorded.light) == (1, "amber")


def test_an_earthquake_just_after_a_nuisance_turns_the_light(pickers):
    simulation = large_record(SITE, 2000.0, "below", 1.5, seed=7)
    simulation.counts = simulation.counts[..., :20_000] + rattling_tools(2e5, seconds=10).counts
    recorded = Recorded(simulation, pickers)
    assert [row["mw"] for row in recorded.events] == pytest.approx([1.5], abs=0.4)
    assert recorded.light == "red" and "tool_noise" in [row["kind"] for row in recorded.motions]


@pytest.mark.parametrize("does_trigger", [True, False])
def test_an_earthquake_that_is_taken_for_a_nuisance_leaves_a_motion(pickers, monkeypatch, does_trigger):
    monkeypatch.setattr(MotionIdentifier, "identify", lambda *_: Identification(-9.0, "machinery"))
    if not does_trigger:
        monkeypatch.setattr(StrongMotionTrigger, "look", lambda *_: TriggerResult([], True, []))
    simulation = large_record(SITE, 2000.0, "inside", 0.5, seed=7)
    simulation.counts = simulation.counts[..., :20_000]
    recorded = Recorded(simulation, pickers)
    (motion,) = [row for row in recorded.motions if row["state"] != "open"]
    assert (recorded.events, recorded.light, motion["kind"]) == ([], "unknown", "machinery")
    assert motion["pgv_m_s"] > 1e-5


def test_a_motion_that_first_looks_like_a_nuisance_still_gets_its_event(pickers, monkeypatch):
    verdicts = iter([Identification(-5.0, "machinery")])
    monkeypatch.setattr(MotionIdentifier, "identify", lambda *_: next(verdicts, Identification(2.0)))
    monkeypatch.setattr(Pipeline, "reconcile", lambda *_: iter(()))
    simulation = large_record(SITE, 2000.0, "below", 1.5, seed=7)
    simulation.counts = simulation.counts[..., 10_000:21_000]
    assert Recorded(simulation, pickers).light == "red"


def test_an_earthquake_whose_events_are_all_refused_stays_one_that_planned_work_cannot_cover(pickers, monkeypatch):
    monkeypatch.setattr(Pipeline, "_search_region", lambda *_: None)
    monkeypatch.setattr(SourceCheck, "of_event", lambda *_: Identification(-9.0, "machinery"))
    simulation = large_record(SITE, 2000.0, "inside", 0.5, seed=7)
    simulation.counts = simulation.counts[..., 10_000:21_000]
    recorded = Recorded(simulation, pickers)
    assert recorded.events == []
    assert [row["kind"] for row in recorded.motions if row["state"] != "open"] == ["earthquake"]


@pytest.mark.parametrize("fault", ["one phase", "at the surface", "no confidence"])
def test_picks_that_a_nuisance_could_give_need_conclusive_waveforms(pickers, monkeypatch, fault):
    faults = {
        "one phase": lambda event: replace(event, picks=tuple(pick for pick in event.picks if pick.phase == "P")),
        "at the surface": lambda event: replace(
            event, position_m=(*event.position_m[:2], 500.0), covariance_m2=tuple(map(tuple, np.eye(3) * 450**2))
        ),
        "no confidence": lambda event: replace(event, confidence=0.3),
    }
    search = Pipeline._search_region
    monkeypatch.setattr(Pipeline, "_search_region", lambda *call: (found := search(*call)) and faults[fault](found))
    monkeypatch.setattr(Pipeline, "reconcile", lambda *_: iter(()))
    simulation = large_record(SITE, 2000.0, "below", 0.5, seed=7)
    simulation.counts = simulation.counts[..., 10_000:21_000]
    counts = []
    for log_odds in 2.0, 5.0:
        monkeypatch.setattr(MotionIdentifier, "identify", lambda *_, odds=log_odds: Identification(odds))
        recorded = Recorded(simulation, pickers)
        counts.append(len(recorded.events))
        assert recorded.light != "green"
    assert counts == [0, 1]


@pytest.mark.parametrize("is_found", [False, True], ids=["no event", "a refused event"])
def test_motions_that_all_look_like_earthquakes_get_only_the_budget_of_searches(pickers, monkeypatch, is_found):
    requests = []
    event = replace(simulate([quake(0.5)], 1, SITE).truth[0], confidence=1.0) if is_found else None
    monkeypatch.setattr(Pipeline, "_search_region", lambda _, request: requests.append(request) or event)
    monkeypatch.setattr(SourceCheck, "admits", lambda *_: False)
    monkeypatch.setattr(Pipeline, "reconcile", lambda *_: iter(()))
    monkeypatch.setattr(MotionIdentifier, "identify", lambda *_: Identification(5.0))
    simulation = Simulation(SITE, 1000.0, 20, seed=1)
    is_on = (time_s(simulation) > 2) & (time_s(simulation) % 1.25 < 0.1)
    simulation.counts += 1e6 * is_on * noise_in(40, 200, simulation.counts.shape, 1000)
    recorded = Recorded(simulation, pickers)
    assert 7 <= len(requests) <= 7 + 18 / 2.5 and recorded.light == "unknown"


def recorded_case(pickers, *case):
    case = cases.Case(*case)
    return Recorded(None, pickers, cases.known_site(case.setting), frames=cases.record([case])[0])


def test_a_shot_needs_one_search_although_its_s_wave_is_weak(pickers, searches):
    recorded = recorded_case(pickers, "perforation-shot", "deviated", 189002)
    assert (len(searches), len(recorded.events), recorded.light) == (1, 1, "green")


def test_a_blow_that_looks_like_an_earthquake_is_not_searched_for_again_once_refused(pickers, searches, monkeypatch):
    refined, refine = [], RegionalSearch._refinements
    monkeypatch.setattr(RegionalSearch, "_refinements", lambda *call: refined.append(searches[-1]) or refine(*call))
    recorded = recorded_case(pickers, "dropped-pipe", "surface", 164002)
    assert (recorded.events, recorded.light) == ([], "unknown")
    assert [request.is_final for request in searches] == [False, True]
    assert [request.is_final for request in refined] == [True]


def test_an_air_wave_is_told_by_its_moveout_and_starts_no_search(pickers, searches):
    recorded = recorded_case(pickers, "air-wave", "surface", 146003)
    assert (recorded.events, searches, recorded.light) == ([], [], "unknown")
    assert {row["kind"] for row in recorded.motions} == {"surface_noise"}


def test_a_clipped_p_wave_that_proves_red_waits_for_no_s_wave(pickers, searches):
    site = large.site_with_light("one well", 1e10, seed=1)
    simulation = large_record(site, 2000.0, "below", 3.5, seed=107)
    simulation.counts = simulation.counts[..., 8_000:20_000]
    simulation.start_ns += 4 * NS
    recorded = Recorded(simulation, pickers, as_surveyed(site, 1))
    (row,) = recorded.events
    assert recorded.light == "red" and "single_phase" in row["flags"]
    assert row["came_ns"] - last_s_ns(simulation) < 0.6 * NS
    assert [request.is_final for request in searches] == [False, True]


def test_noise_that_gives_endless_candidates_gets_only_the_budget_of_rejections(pickers):
    simulation = Simulation(SITE, 2000.0, 4.5, seed=1)
    for at_s in np.arange(0.5, 4, 0.04):
        simulation.add(quake(at_s, PLACES[round(25 * at_s) % 6]))
    shown = []
    pipeline = pipeline_of(SITE, pickers, classify=lambda *_: shown.append(1) or 0.0, regional_search=False)
    pipeline.events(simulation.frames())
    assert 30 < len(shown) < 120  # the budget is 75, and each scan finishes the candidate in hand


def test_an_empty_budget_sheds_the_least_urgent_first_and_never_a_far_stronger_earthquake():
    budget = SearchBudget(receivers=12)
    allowed = []
    for _ in range(8):
        allowed.append([budget.allows(priority, 1e-5, NS) for priority in Priority])
        budget.spend(1e-5)
    assert np.sum(allowed, axis=0).tolist() == [7, 6, 3]
    assert budget.allows(Priority.EARLY_FOR_EARTHQUAKE, 1e-4, NS) and not budget.allows(Priority.OTHER, 1e-4, NS)
    assert budget.allows(Priority.OTHER, 0, 14 * NS)


@pytest.mark.parametrize("seed", range(10))
def test_the_fits_of_a_plane_and_of_a_source_find_them_despite_a_bad_onset(seed):
    rng = np.random.default_rng(seed)
    position_m = SURFACE.receivers.position_m
    bad = np.eye(len(position_m))[rng.integers(len(position_m))]
    slowness = np.append(rng.normal(0, 2e-4, 2), 0)
    assert fit_plane(position_m, position_m @ slowness + 0.3 * bad)[0] == pytest.approx(slowness, abs=2e-5)

    sources = TrialSources.around(SURFACE)
    onset_s = sources.time_s(np.arange(len(position_m)))[rng.integers(2), rng.integers(len(sources.position_m))]
    assert fit_source(sources, np.arange(len(position_m)), 5 + onset_s + 0.3 * bad).misfit_s < 0.005


def test_searches_for_weak_waves_are_few_unless_they_find_events_and_leave_those_of_strong_motion_alone():
    budget = SearchBudget(receivers=12)
    allowed = []
    for second in range(121):
        allowed.append(budget.allows_weak((1000 + second) * NS))
        if allowed[-1]:
            budget.spend_weak(has_found=second < 60)
    assert all(allowed[:63]) and sum(allowed[63:]) in (1, 2)
    assert all(budget.allows(priority, 0, 1121 * NS) for priority in Priority)
