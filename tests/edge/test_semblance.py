"""The semblance search, which finds a swarm's events under the waves of others."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from calibration.synthetics.flood import Flood
from calibration.synthetics.recordings import Simulation
from calibration.synthetics.wavetrains import simple_scattering
from edge.catalogue.arrays import position
from edge.catalogue.parsing import event_of_row
from edge.catalogue.rows import event_row
from edge.processing.detection.semblance.neighbours import Neighbours
from edge.processing.detection.semblance.residual import Residual
from edge.processing.detection.semblance.waves import fit_wave
from edge.site.settings import TrafficLight
from edge.streaming.results import events_in
from reporting.scoring import Comparison
from tests.support.scenes import pipeline_of, run, small_site, with_settings

SITE = small_site(levels=14, spacing_m=15)
WELL_M = SITE.receivers.position_m
NEIGHBOURS = Neighbours.seen_from(SITE.volume_m.mean(axis=0), WELL_M, np.ones(14, bool))


def flood(ground, events_per_s, seconds=7.0, seed=3):
    simulation = Simulation(SITE, 2000.0, seconds, seed, ground, ringing=0.0)
    Flood(events_per_s, least_mw=-1.5, most_mw=-0.5).add_to(simulation, 0.5, seconds - 0.7)
    return simulation


def by_semblance(events):
    return [event for event in events if "semblance" in event.flags]


def residual_of(motion):
    traces = SimpleNamespace(start=0, axes=np.tile(np.eye(3), (14, 1, 1)), filtered=motion.astype(np.float32))
    return Residual(traces, 0, NEIGHBOURS)


def pulses(arrivals, direction, length=400):
    after = np.arange(length) - arrivals[:, None]
    return direction[:, None] * (np.sin(2 * np.pi * after / 7) * np.exp(-np.square((after - 4) / 3)))[:, None]


@pytest.fixture(scope="module")
def dense(pickers):
    simulation = flood(simple_scattering(0.08, 0.05, echoes=0), events_per_s=11)
    return simulation, pipeline_of(SITE, pickers).events(simulation.frames())


def test_it_finds_many_of_the_events_that_the_networks_miss_and_no_other(dense):
    simulation, events = dense
    comparison = Comparison(simulation.truth, events)
    found = by_semblance(event for _, event in comparison.pairs)
    missed_by_networks = len(simulation.truth) - len(comparison.pairs) + len(found)
    assert len(found) == len(by_semblance(events)) > missed_by_networks / 3


def test_its_events_lie_within_their_errors_and_have_their_own_magnitudes(dense):
    simulation, events = dense
    pairs = [pair for pair in Comparison(simulation.truth, events).pairs if "semblance" in pair[1].flags]
    offsets_m = [(position(found) - position(true), found.covariance_m2) for true, found in pairs]
    assert np.mean([offset @ np.linalg.solve(covariance, offset) < 6.25 for offset, covariance in offsets_m]) > 0.8
    assert max(abs(found.mw - true.mw) for true, found in pairs) < 0.4


def test_its_picks_keep_their_method_through_a_payload(dense):
    event = by_semblance(dense[1])[0]
    assert {pick.method for pick in (*event.picks, *event_of_row(event_row(event)).picks)} == {"semblance"}


def test_its_events_are_the_same_however_the_samples_are_framed(dense, pickers):
    simulation, events = dense
    assert run(pipeline_of(SITE, pickers), simulation.frames(samples=333)) == [event_row(event) for event in events]


def test_a_box_that_is_behind_sheds_it_first(dense, pickers):
    pipeline = pipeline_of(SITE, pickers)
    pipeline.steps.shed_share = 0.01
    events = pipeline.events(dense[0].frames())
    assert len(events) > 20 and not by_semblance(events)


def test_it_gives_no_magnitude_near_a_threshold(dense, pickers):
    site = with_settings(SITE, traffic_light=TrafficLight(amber_mw=-1.0, red_mw=1.0))
    found = by_semblance(events_in(pipeline_of(site, pickers).process([dense[0].frames()])))
    assert max(event.mw for event in by_semblance(dense[1])) > -1.3 > max([event.mw for event in found], default=-9)


@pytest.mark.parametrize(
    "ground",
    [simple_scattering(0.05, 0.05, echoes=3), replace(simple_scattering(0.05, 0.05, echoes=0), splitting_s=0.02)],
    ids=["reflections", "split S waves"],
)
def test_coherent_later_arrivals_are_seldom_taken_for_events(pickers, ground):
    simulation = flood(ground, events_per_s=4)
    tried = []

    def classify(features, *_):
        tried.append(features)
        return pickers.classifier.semblance.probability(features), pickers.classifier.paired.probability(features)

    events = pipeline_of(SITE, pickers, classify_waves=classify).events(simulation.frames())
    true = by_semblance(found for _, found in Comparison(simulation.truth, events).pairs)
    assert len(tried) >= 10 and len(by_semblance(events)) - len(true) <= len(tried) / 10


@pytest.mark.parametrize("seed", range(5))
def test_a_wave_is_timed_to_a_fraction_of_a_sample_and_subtracted(seed):
    rng = np.random.default_rng(seed)
    moveout = 150 + rng.uniform(0, 3) * np.arange(14)
    arrivals = moveout + rng.uniform(-0.8, 0.8, 14)
    wave_motion = pulses(arrivals, 30 * rng.normal(size=3))
    residual = residual_of(wave_motion + rng.normal(0, 0.2, wave_motion.shape))
    before = residual.peak(arrivals)

    wave = fit_wave(residual, moveout)
    residual.subtract(wave.starts, wave.pulses)
    assert np.std(wave.at - arrivals) < 0.1
    assert residual.peak(arrivals) < before / 15


def test_a_wave_as_weak_as_the_noise_stands_out_of_it_along_its_moveout_alone():
    rng = np.random.default_rng(0)
    moveout = 2.3 * np.arange(14)
    noise = np.apply_along_axis(np.convolve, -1, rng.normal(size=(14, 3, 4000)), [0.5, 0.7, 0.5], "same")
    residual = residual_of(noise + pulses(200 + moveout, np.array([3.0, 1.0, 0.0]), 4000))
    along, across = residual.scores(np.array([100 + moveout, 130 - moveout]), 3700)
    assert abs(along.argmax() - 102) <= 2 and along.max() > 2 * across.max()
    assert across.std() == pytest.approx(1, abs=0.25)


def test_neighbours_are_in_one_well_and_have_known_directions():
    receivers_m = np.vstack([WELL_M[:5], WELL_M[:5] + np.array([700, 0, 0])])
    is_usable = np.arange(10) != 2
    is_pair = Neighbours.seen_from(SITE.volume_m.mean(axis=0), receivers_m, is_usable).is_pair
    assert is_pair[0, 1] and is_pair[5, 9] and not is_pair[:5, 5:].any() and not is_pair[2].any()


def test_an_event_with_s_alone_gains_the_p_wave_that_the_search_finds(dense, pickers):
    simulation, events = dense
    refusing = pipeline_of(SITE, pickers, classify_waves=lambda *_: (0.0, 0.0))
    without = {event.event_id: event for event in refusing.events(simulation.frames())}
    assert without.keys() <= {event.event_id for event in events}
    gained = [event for event in by_semblance(events) if event.event_id in without]
    assert gained and all("single_phase" in without[event.event_id].flags for event in gained)
    assert not any("single_phase" in event.flags for event in gained)
