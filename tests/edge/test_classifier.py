"""The classifier: what it rejects, what it lets through, and when it asks for review."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from calibration.synthetics.large import large_record
from calibration.synthetics.wavetrains import Scattering
from edge.inference.bundle import DEFAULT, open_bundle
from edge.inference.classifier import REGIONAL_MARK, load_classifier
from edge.processing.context import ProcessingContext
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.scanning import LOOKAHEAD
from edge.site.array import Array
from edge.site.settings import Classification
from edge.site.site import Receivers
from edge.streaming.scheduler import StreamingPipeline
from export.bundling.writer import write_manifest
from firmware_bridge.errors import ModelError
from firmware_bridge.frames import NS
from tests.support.payloads import compare
from tests.support.scenes import (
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


def test_clear_events_are_confident_and_need_no_review(stage):
    assert min(row["confidence"] for row in stage.rows) > 0.95
    assert [row["flags"] for row in stage.rows] == [[]] * 6


def test_spikes_as_far_apart_as_p_and_s_are_no_event(pickers):
    simulation = simulate([], 14, small_site(levels=12, spacing_m=12), hum=4.0)
    for i in range(12):
        simulation.add_decoy(1 + i, "spike", 20 * 1.4**i)
        simulation.add_decoy(1.04 + 1.005 * i, "spike", 40 * 1.3**i)
    assert locate(simulation, pickers) == []


@pytest.mark.parametrize(("lag_s", "levels"), [(0.04, 8), (0.2, 8), (0.1, 48)])
def test_a_weaker_event_just_behind_a_stronger_is_kept(pickers, lag_s, levels):
    site = small_site() if levels == 8 else small_site(levels=levels, spacing_m=6)
    simulation = simulate([quake(1, snr=100), quake(1 + lag_s, PLACES[3], 80)], 2.5, site)
    assert_all_found(simulation, locate(simulation, pickers), 40)


def test_a_candidate_waits_while_a_stronger_one_that_is_incomplete_has_its_wave(pickers, monkeypatch):
    simulation, scans, rival_in, classified_in = simulate([quake(1)], 3), [], [], []

    def classify(features, *_):
        classified_in.append(len(scans))
        return pickers.classifier.confidence(features)

    pipeline = pipeline_of(simulation.site, pickers, classify=classify)
    associator = pipeline.context.associator
    best, features = associator.best_candidate, associator.characteristic_function

    def with_a_rival(features, since, least):
        """Once, the event's P is first offered with an S that is yet to come."""
        found, length = best(features, since, least), features.shape[-1]
        if found is None or rival_in or found.arrivals.max() > length - LOOKAHEAD:
            return found
        rival_in.append(len(scans))
        return Candidate(found.arrivals + np.array([[0], [length]]), found.score + 1)

    monkeypatch.setattr(associator, "best_candidate", with_a_rival)
    monkeypatch.setattr(associator, "characteristic_function", lambda *given: scans.append(1) or features(*given))
    (row,) = run(pipeline, simulation.frames())
    assert classified_in[0] == rival_in[0] + 1 and len(row["picks"]) == 16


def test_the_classifier_is_shown_a_gap_before_a_wave_but_not_the_start_of_a_recording(pickers):
    simulation, shown = simulate([quake(0.35), quake(2)], 3), []
    simulation.counts[..., round(1.8 * simulation.rate_hz) : round(1.9 * simulation.rate_hz)] = 0

    def classify(features, *_):
        shown.append(features)
        return float(features["both_share"] > 0.9)

    pipeline = pipeline_of(simulation.site, pickers, classify=classify)
    run(pipeline, simulation.frames())
    first, second = (features for features in shown if features["both_share"] > 0.9)
    rate_hz = pipeline.array.rate_hz
    p_s = np.median([(p.time_ns - simulation.start_ns) / NS for p in simulation.truth[1].picks if p.phase == "P"])
    assert "P.since_gap" not in first
    assert (second["P.since_gap"], second["P.gap_length"]) == pytest.approx(
        ((p_s - 1.9) * rate_hz, 0.1 * rate_hz), abs=25
    )


def test_the_site_sets_the_threshold(pickers):
    simulation = simulate([quake(1 + 0.8 * i, PLACES[i % 6], 2.2 + 0.2 * i) for i in range(14)], 13)
    few, many = (
        locate(simulation, pickers, site=with_settings(simulation.site, judge=Classification(least_confidence=least)))
        for least in (0.995, 0.05)
    )
    assert len(few) < len(many)
    assert min([1, *(row["confidence"] for row in few)]) >= 0.995


def test_an_event_that_could_lie_anywhere_on_an_arc_goes_to_review(stage, pickers):
    site = stage.simulation.site
    unoriented = replace(site, receivers=replace(site.receivers, azimuth_deg=np.full(8, np.nan)))
    rows = locate(stage.simulation, pickers, site=unoriented)
    assert [("review" in row["flags"], row["confidence"] > 0.9) for row in rows] == [(True, True)] * 6


def test_with_no_site_p_and_s_keep_their_names_where_their_times_overlap(pickers):
    """The S wave reaches the near stations before the P wave reaches the far ones."""
    site = small_site(layout="surface", levels=16, spacing_m=500, distance_m=500, band_hz=(10, 120))
    quakes = [quake(3 + 6 * i, (300 + 150 * i, 200 - 150 * i, 500), 80, corner_hz=50) for i in range(4)]
    simulation = simulate(quakes, 26, site, 1000.0, ground=Scattering(0.2, 0.1, 2, 0.3, 0.0, 0.15))
    array = Array(Receivers.vertical(site.receivers.names), (10, 120))
    rows = run(StreamingPipeline(ProcessingContext(array, pickers)), simulation.frames())
    scores = compare(simulation.truth, rows).scores()
    assert len(rows) == 4 and min(scores["p_found"], scores["s_found"]) > 0.9


def test_a_bundle_with_no_classifier_gets_the_defaults_and_a_broken_one_is_refused(tmp_path):
    folder, manifest = shutil.copytree(DEFAULT, tmp_path / "copy"), open_bundle().manifest
    default, arrays = load_classifier(open_bundle()), load_classifier(open_bundle()).arrays()
    assert np.array_equal(
        load_classifier(write_manifest(folder, manifest.networks, {})).real.log_odds, default.real.log_odds
    )
    for damage in (
        {"real.children": arrays["real.children"].astype(int) + 10**6},
        {"real.log_odds": arrays["real.log_odds"] * np.nan},
    ):
        np.savez(folder / "judge.npz", **arrays | damage)
        with pytest.raises(ModelError, match="not a classifier"):
            load_classifier(write_manifest(folder, manifest.networks, {}, manifest.judge))


def test_a_classifier_with_only_the_first_released_trees_gets_the_others_from_the_default(tmp_path):
    folder, manifest = shutil.copytree(DEFAULT, tmp_path / "copy"), open_bundle().manifest
    default = load_classifier(open_bundle())
    with np.load(DEFAULT / "judge.npz") as stored:
        released = {name: stored[name] for name in stored if name.startswith(("real.", "misplaced."))}
    np.savez(folder / "judge.npz", **released | {"real.log_odds": released["real.log_odds"] / 2})
    older = load_classifier(write_manifest(folder, manifest.networks, {}, manifest.judge))
    assert np.array_equal(older.regional.log_odds, default.regional.log_odds)
    assert np.array_equal(older.motions["seismic"].log_odds, default.motions["seismic"].log_odds)
    assert np.array_equal(older.semblance.log_odds, default.semblance.log_odds)
    assert np.array_equal(older.real.log_odds, default.real.log_odds / 2)


def test_both_searches_give_the_one_classifier_every_feature_that_it_was_trained_on(pickers):
    simulation, shown = large_record(small_site(), 2000.0, "below", 1.5, seed=7), []
    for time_s in (2.0, 2.3):
        simulation.add(quake(time_s))
    simulation.counts[..., 3500:3600] = 0
    simulation.counts = simulation.counts[..., :20_000]

    def classify(features, *_):
        shown.append(features)
        return pickers.classifier.confidence(features)

    *_, large = run(pipeline_of(simulation.site, pickers, classify=classify), simulation.frames())
    regional = [pickers.classifier.confidence(features) for features in shown if REGIONAL_MARK in features]
    assert 0 < len(regional) < len(shown) and large["confidence"] == round(max(regional), 3)
    trained_on = {*pickers.classifier.real.names, *pickers.classifier.regional.names}
    assert trained_on <= set().union(*shown)


def test_features_are_stored_under_their_released_names():
    arrays = load_classifier(open_bundle()).arrays()
    assert {"P.askew", "main.abreast", "slack", "lag"} <= set(arrays["real.names"])
