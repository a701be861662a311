"""Awkward events and awkward geometry."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.sites import PLANS, make_stage
from calibration.synthetics.wavetrains import Scattering
from calibration.traveltimes.cache import site_tables
from calibration.traveltimes.layered import traveltimes
from edge.processing.context import ProcessingContext
from edge.processing.detection.scanning import LOOKAHEAD, STRIDE, Scan
from edge.processing.location.locator import Locator
from edge.processing.location.observations import Observations
from edge.processing.waveforms.conditioner import STEP
from edge.site.array import Array
from edge.site.settings import Sensor
from edge.site.site import Receivers
from edge.streaming.results import events_in
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import NS, from_iso
from reporting.exchange.quakeml import quakeml
from reporting.trials import trial
from tests.support.payloads import as_event, compare, covariance, position
from tests.support.scenes import (
    HERE,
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


def solve(site, source, noise_s=0.0, rng=None, spoil=None, polarized=True):
    """The locator alone, on computed arrivals."""
    times = traveltimes(site.model, np.array([source]), site.receivers.position_m)[0]
    times += rng.normal(0, noise_s, times.shape) if rng else 0
    if spoil:
        times[spoil] += 0.03
    ray = (site.receivers.position_m - source) * [1, 1, -1]
    axis = np.stack([ray / np.linalg.norm(ray, axis=1, keepdims=True)] * 2)
    spread = np.full(times.shape, np.inf)
    spread[0] = 0.02 if polarized else np.inf
    seen = Observations(np.ones(times.shape, bool), times, np.full(times.shape, 3e-4), 1e-4, axis, spread)
    locator = Locator(site, site_tables(site))
    return locator.locate(seen, locator.quick_fit(seen))


def test_fifty_events_half_a_second_apart_with_one_pair_interleaved(pickers):
    quakes = [quake(0.5 + 0.5 * i, PLACES[i % 6]) for i in range(49)]
    simulation = simulate([*quakes, quake(12.5 + 0.035, PLACES[0])], 26)
    rows = locate(simulation, pickers)
    sure = [row for row in rows if "review" not in row["flags"]]
    assert_all_found(simulation, sure, 40)
    assert len(rows) <= len(sure) + 1  # an echo may be a close call, but it must neither pass as sure nor oust an event
    for station in simulation.site.receivers.names:
        assert (
            np.diff(sorted(from_iso(p["time"]) for row in rows for p in row["picks"] if p["station"] == station)).min()
            > 3_000_000
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_very_strong_event_with_a_long_coda_is_one_event(pickers, seed):
    simulation = simulate([quake(1.0, snr=20_000)], 3.5, seed=seed, ground=Scattering(0.25, 0.2, 4, 0.5, 0.0, 0.05))
    assert_all_found(simulation, locate(simulation, pickers))


def test_depths_above_beside_and_below_the_string(pickers):
    site = small_site()
    site = with_settings(site, volume=site.settings.volume.model_copy(update={"depth_m": (1400, 2050)}))
    assert (site.receivers.position_m[[0, -1], 2] == [1605, 1815]).all()
    simulation = simulate([quake(1 + i, (300, 30, depth)) for i, depth in enumerate((1470, 1710, 1990))], 4, site)
    assert [row["depth_m"] for row in locate(simulation, pickers)] == pytest.approx([1470, 1710, 1990], abs=12)


@pytest.mark.parametrize("place", [(680, 0, 1860), (330, 0, 2080), (250, 380, 1860)], ids=["far", "deep", "aside"])
def test_a_source_outside_the_volume(pickers, place):
    (row,) = locate(simulate([quake(1.0, place)], 2.5), pickers)
    assert "edge" in row["flags"]
    assert np.linalg.norm(position(row) - place) < 50
    assert (np.abs(position(row) - place) < 2 * np.sqrt(np.diag(covariance(row)))).all()


@pytest.mark.parametrize("place", PLACES)
def test_a_source_beside_the_array_is_found_though_the_volume_lies_far_off(place):
    site = small_site(levels=15, spacing_m=15)
    far_off = site.settings.volume.model_copy(update={"east_m": (1100, 1500)})
    origin = solve(with_settings(site, volume=far_off), np.array(place, float))
    assert origin.is_edge and np.linalg.norm(origin.position_m - place) < 25


def test_sources_across_a_layer_boundary_do_not_pile_up():
    site, rng = small_site(), np.random.default_rng(0)
    true = site.model.top_m[3] + np.linspace(-25, 25, 200)
    found = np.array(
        [solve(site, np.array([*rng.uniform([250, -50], [350, 50]), z]), 1e-4, rng).position_m[2] for z in true]
    )
    assert np.median(np.abs(found - true)) < 1.5
    assert max(Counter(found.round(1)).values()) <= 4
    assert np.histogram(found, 10, (true[0], true[-1]))[0].max() < 36


def test_one_well_with_no_azimuths_gives_an_arc(pickers):
    simulation = simulate([quake(1.0)], 2)
    site = replace(simulation.site, receivers=replace(simulation.site.receivers, azimuth_deg=np.full(8, np.nan)))
    (row,) = locate(simulation, pickers, site=site)
    assert "unconstrained" in row["flags"]
    assert row["sigma_north_m"] > 100 > 10 > row["sigma_depth_m"]
    assert np.hypot(row["east_m"], row["north_m"]) == pytest.approx(np.hypot(*HERE[:2]), abs=12)


def test_three_receivers_and_a_bad_s_pick():
    site, source = small_site(levels=3, spacing_m=60), np.array(HERE)
    good, bad = solve(site, source), solve(site, source, spoil=(1, 1))
    assert np.trace(bad.covariance_m2) > 1.1 * np.trace(good.covariance_m2)
    assert (np.abs(bad.position_m - source) < 3 * np.sqrt(np.diag(bad.covariance_m2))).all()


def test_an_event_just_before_a_gap_has_no_magnitude(pickers):
    simulation = simulate([quake(1.0, (330, 0, 1715))], 3)
    gap_ns = max(pick.time_ns for pick in simulation.truth[0].picks) + 12_000_000
    parts = [part for f in simulation.frames(6000) for part in (f.between(0, gap_ns), f.between(gap_ns + NS, 2**62))]
    (row,) = locate(simulation, pickers, sorted(parts, key=lambda f: f.start_ns))
    assert json.loads(json.dumps(row, allow_nan=False))["mw"] is None
    document = "".join(quakeml([as_event(row)], simulation.site.settings.anchor))
    assert "<origin " in document and "<magnitude" not in document


@pytest.mark.parametrize(("mw", "corner_hz"), [(-1.8, 250), (-0.8, 110), (0.3, 35)])
def test_magnitude_corner_and_ground_velocity(pickers, mw, corner_hz):
    simulation = simulate([quake(1.0, mw=mw, corner_hz=corner_hz)], 2.5, ringing=0.0)
    (row,) = locate(simulation, pickers)
    assert row["mw"] == pytest.approx(mw, abs=0.2)
    assert row["corner_hz"] is None or 0.5 < row["corner_hz"] / corner_hz < 2
    assert abs(row["mw"] - mw) < 2 * row["sigma_mw"] < 0.6
    flat = with_settings(simulation.site, sensor=Sensor(counts_per_m_s=1e9))
    ground = (
        simulate([quake(1.0, mw=mw, corner_hz=corner_hz)], 2.5, flat, ringing=0.0).counts
        - simulate([], 2.5, flat).counts
    )
    assert row["pgv_m_s"] == pytest.approx(np.linalg.norm(ground, axis=1).max() / 1e9, rel=0.1)


def test_no_sensitivity_means_no_magnitude(stage, pickers):
    rows = locate(stage.simulation, pickers, site=with_settings(stage.simulation.site, sensor=Sensor()))
    assert [(row["mw"], row["pgv_m_s"]) for row in rows] == [(None, None)] * 6


def test_a_lone_s_wave_is_flagged_and_placed_by_its_strong_neighbour(pickers):
    nodal = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])  # no P leaves due west
    simulation = simulate(
        [quake(1.0, (330, 0, 1860), 900, tensor=nodal + np.eye(3) / 4), quake(3.0, (335, 0, 1862), 9, tensor=nodal)], 4
    )
    _, helped = locate(simulation, pickers)
    (alone,) = locate(
        simulation, pickers, [f for f in simulation.frames() if f.start_ns >= simulation.start_ns + 2 * NS]
    )
    assert {"single_phase", "neighbour"} <= set(helped["flags"])
    assert "single_phase" in alone["flags"] and "neighbour" not in alone["flags"]
    assert np.trace(covariance(helped)) < np.trace(covariance(alone))
    assert np.linalg.norm(position(helped) - (335, 0, 1862)) < 50


@pytest.mark.parametrize("name", [name for name, plan in PLANS.items() if not plan.swarm])
def test_any_layout_is_just_a_receiver_table(pickers, name):
    scores = trial(make_stage(PLANS[name], 5, seed=3, snr=(30, 100)), pickers).scores()
    assert (scores["recall"], scores["unmatched"]) == (1, 0)
    assert scores["median_m"] < 0.04 * PLANS[name].distance_m


@pytest.mark.parametrize("receivers", [1, 3, 9])
def test_picking_20_hz_arrivals_on_scattered_receivers_with_no_site(pickers, receivers):
    site = small_site(layout="surface", levels=receivers, spacing_m=700, distance_m=1500, band_hz=(5, 100))
    quakes = [quake(4 + 7 * i, (1400 + 150 * i, 100, 1500), corner_hz=22) for i in range(3)]
    simulation = simulate(quakes, 24, site, 500.0, ground=Scattering(0.15, 0.25, 2, 0.3, 0.0, 0.1))
    rows = run(
        StreamingPipeline(ProcessingContext(Array(Receivers.vertical(site.receivers.names), (5, 100)), pickers)),
        simulation.frames(),
    )
    scores = compare(simulation.truth, rows).scores()
    assert len(rows) == 3
    assert min(scores["p_found"], scores["s_found"]) > 0.85


def test_an_event_waits_for_no_more_than_the_look_ahead_and_one_block(pickers):
    """Wherever it falls in a stride, and though the scan before it saw nothing of it."""
    site = small_site()
    stride_s = STRIDE / Array.of_site(site).rate_hz
    simulation = simulate([quake(1 + (2 + 1 / 12) * stride_s * i, (180, 20, 1800)) for i in range(12)], 14, site)
    pipeline, waits_s = pipeline_of(site, pickers, patience_s=1.0), []
    for frame in simulation.frames(20):
        waits_s += [
            (frame.end_ns - max(p.time_ns for p in event.picks)) / NS for event in events_in(pipeline.feed([frame]))
        ]
    frame_and_margin_s = 0.04
    assert len(waits_s) == 12
    assert max(waits_s) < (LOOKAHEAD + STEP) / pipeline.array.rate_hz + frame_and_margin_s


def test_noise_is_scanned_only_once_in_a_stride(pickers, monkeypatch):
    begun, begin = [], Scan.begin
    monkeypatch.setattr(Scan, "begin", lambda _, traces, **more: begun.append(traces.end) or begin(_, traces, **more))
    assert not locate(simulate([], 12), pickers)
    assert set(np.diff(begun[2:])) == {STRIDE}
