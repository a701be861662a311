"""Floods of small events, and what must not hide among them."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.flood import Flood
from calibration.synthetics.large import large_record
from calibration.synthetics.sites import PLANS, as_surveyed, make_site
from edge.catalogue.records import Motion
from edge.catalogue.rows import event_row, motion_row
from edge.pipeline import Pipeline
from edge.service.light.rules import alert
from edge.site.settings import TrafficLight
from edge.streaming.results import events_in
from firmware_bridge.frames import NS
from tests.support.payloads import compare
from tests.support.scenes import PLACES, pipeline_of, quake, run, simulate, small_site, with_settings

SITE = with_settings(small_site(), traffic_light=TrafficLight(amber_mw=0.0, red_mw=1.0))
FAR = (2800.0, 900.0, 2000.0)


def swarm(end_s):
    """Five events a second. Every fourth is three times as strong as the others."""
    times_s = np.arange(0.6, end_s, 0.2)
    return [quake(t, PLACES[i % 6], mw=-1.3 + 0.3 * (i % 4 == 3)) for i, t in enumerate(times_s)]


def light_of(results, simulation):
    motions = {result.motion_id: motion_row(result) for result in results if isinstance(result, Motion)}
    return alert(map(event_row, events_in(results)), SITE, simulation.start_ns, None, motions.values())["light"]


@pytest.fixture
def searches(monkeypatch):
    """The requests of all regional searches."""
    requests, search = [], Pipeline._search_region
    monkeypatch.setattr(Pipeline, "_search_region", lambda self, one: requests.append(one) or search(self, one))
    return requests


def test_small_events_of_a_swarm_start_no_search_even_if_they_are_not_found(pickers, searches):
    simulation = simulate([*swarm(3.2), quake(3.9, mw=-1.0)], 7, SITE)
    last_ns = simulation.start_ns + 3.7e9

    def misses_the_last(features, picks, traces):
        return pickers.classifier.confidence(features) * (traces.time_ns(picks.arrivals.min()) < last_ns)

    results = list(pipeline_of(SITE, pickers, classify=misses_the_last).process([simulation.frames()]))
    assert 6 < len(list(events_in(results))) < len(simulation.truth)
    assert not [search for search in searches if search.end_ns > last_ns]
    assert light_of(results, simulation) == "green"


def test_a_distant_event_that_shakes_less_than_the_swarm_does_not_leave_the_light_green(pickers):
    distant = quake(2.6, FAR, mw=0.6, corner_hz=50)
    simulation = simulate([*swarm(5.5), distant], 6.5, SITE, train_length=4096, causal=True)
    results = list(pipeline_of(SITE, pickers).process([simulation.frames()]))
    assert light_of(results, simulation) in ("amber", "unknown")


def test_a_small_event_that_is_put_far_away_gives_unknown_and_not_its_magnitude(pickers, monkeypatch):
    simulation = simulate(swarm(4.5), 6, SITE)
    finish = Pipeline.finish_characterisation

    def mislocates_one(*arguments):
        event = finish(*arguments)
        if not (event and abs(event.time_ns - simulation.start_ns - 3.4e9) < 0.05e9):
            return event
        flags = ("edge", "review", "unconstrained")
        return replace(event, position_m=FAR, size=replace(event.size, mw=1.1), flags=flags)

    monkeypatch.setattr(Pipeline, "finish_characterisation", mislocates_one)
    monkeypatch.setattr(Pipeline, "_search_region", lambda *_: None)
    results = list(pipeline_of(SITE, pickers).process([simulation.frames()]))
    assert light_of(results, simulation) == "unknown"


def test_a_large_event_in_a_swarm_is_sized_and_its_coda_soon_ends(pickers):
    simulation = simulate([*swarm(6), quake(3.05, mw=1.3, corner_hz=30)], 7, SITE, causal=True)
    results = list(pipeline_of(SITE, pickers).process([simulation.frames()]))
    comparison = compare(simulation.truth, [event_row(event) for event in events_in(results)])
    later = [event.event_id for event in simulation.truth if event.time_ns > simulation.start_ns + 4.1e9]
    assert light_of(results, simulation) == "red"
    assert set(later) <= {true.event_id for true, _ in comparison.pairs}
    assert not comparison.scores()["unmatched"]


def test_the_waves_of_a_rejected_pair_are_tried_with_other_partners(pickers):
    """The highest stack joins one event's P to another's S."""
    triples = ((0, 60), (0.02, 200), (0.06, 600))  # delay and SNR
    quakes = [quake(1 + i + s, PLACES[(i + j) % 6], snr) for i in range(6) for j, (s, snr) in enumerate(triples)]
    simulation = simulate(quakes, 7.5, small_site(levels=12, spacing_m=20))
    true_ns = np.array([[pick.time_ns for pick in event.picks] for event in simulation.truth]).reshape(-1, 12, 2)

    def knows_the_truth(_features, picks, traces):
        at_ns = traces.time_ns(0) + picks.at.T / traces.rate_hz * 1e9
        return float((np.abs(true_ns - at_ns) < 3e6)[:, picks.used.T].mean(axis=1).max() > 0.8)

    pipeline = pipeline_of(simulation.site, pickers, classify=knows_the_truth, regional_search=False)
    assert len(run(pipeline, simulation.frames())) >= 10


def test_an_event_in_the_coda_of_a_larger_has_a_magnitude_and_leaves_the_light_green(pickers):
    simulation = simulate([quake(1.0, PLACES[0], mw=-0.9), quake(1.13, PLACES[3], mw=-1.0)], 3, SITE)
    results = list(pipeline_of(SITE, pickers).process([simulation.frames()]))
    _, second = events_in(results)
    assert "relative_mw" in second.flags and second.mw == pytest.approx(-1.0, abs=0.25)
    assert light_of(results, simulation) == "green"


@pytest.mark.parametrize("seed", [1, 3], ids=["paired with a small P", "with a small S at its time"])
def test_a_distant_event_that_a_small_one_seems_to_explain_does_not_leave_the_light_green(pickers, seed):
    site = with_settings(make_site(PLANS["one well"], seed), traffic_light=SITE.settings.traffic_light)
    large = large_record(site, 2000.0, "beside", 0.5, seed=100 * seed + 8)
    site = as_surveyed(site, seed)
    frames = Flood().over(list(large.frames()), site, (1.0, 15.0), seed=8)
    shown = [frame for frame in frames if 3 * NS <= frame.start_ns - large.start_ns < 11 * NS]
    assert light_of(list(pipeline_of(site, pickers).process([shown])), large) in ("unknown", "amber")
