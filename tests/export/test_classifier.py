"""Training the classifier."""

from dataclasses import replace

import lightgbm
import numpy as np
import pytest

import fracbox as api
from calibration.synthetics.large import large_record
from edge.inference.bundle import open_bundle
from edge.inference.classifier import DEPTH, REGIONAL_MARK, as_vector, load_classifier
from edge.numerics import expit
from export.bundling.writer import write_classifier
from export.classifier.candidates import LabelledCandidate, scene_candidates, scene_pipeline
from export.classifier.fit import fit_classifier, fit_shale_trees
from export.classifier.gaps import add_gaps
from export.classifier.machines import add_machines
from export.classifier.regional.candidates import _Labeller
from export.classifier.regional.scenes import burst_scene, large_scene
from export.classifier.scenes import Scene
from export.classifier.semi_synthetics import semi_synthetic_scene
from export.classifier.tables import as_trees
from export.training.stations import Record
from firmware_bridge.errors import ModelError
from firmware_bridge.frames import NS
from fracbox.retrain_regional import main as train_regional
from tests.support.commands import in_process
from tests.support.scenes import PLACES, quake, simulate, small_site

DEFAULT = load_classifier(open_bundle())


def test_the_trees_learn_true_probabilities_and_keep_to_a_features_sense(monkeypatch):
    monkeypatch.setattr("export.classifier.fit._TREES", 500)
    rng = np.random.default_rng(0)
    share, spike = rng.random((2, 4000))
    real = rng.random(4000) < np.where(spike > 0.8, 0.02, share)
    cases = [
        LabelledCandidate(
            scene=i % 40, features={"P.share": share[i], "P.spike": spike[i]}, real=real[i], misplaced=i % 4 == 0
        )
        for i in range(4000)
    ]
    classifier, _ = fit_classifier(cases, 0, DEFAULT)
    said = [classifier.real.probability({"P.share": x, "P.spike": 0.4}) for x in np.linspace(0.1, 0.9, 9)]
    assert said == pytest.approx(np.linspace(0.1, 0.9, 9), abs=0.1) and said == sorted(said)
    assert classifier.real.probability({"P.share": 0.9, "P.spike": 0.9}) < 0.12
    assert classifier.misplaced.probability({}) == pytest.approx(0.25, abs=0.1)
    assert len(classifier.misplaced.roots) < len(classifier.real.roots)  # its labels follow from no feature


def test_a_few_real_recordings_still_count_among_many_simulated_sites(monkeypatch):
    monkeypatch.setattr("export.classifier.fit._TREES", 200)
    rng = np.random.default_rng(0)

    def cases(count, scenes, tail, real):
        return [
            LabelledCandidate(scene=rng.choice(scenes), features={"tail": tail}, real=real, misplaced=real)
            for _ in range(count)
        ]

    plain = cases(4000, range(40), 0.0, True) + cases(4000, range(40), 1.0, False)
    disputed = cases(100, range(40), 2.0, True) + cases(30, range(-10, 0), 2.0, False)
    classifier, _ = fit_classifier(plain + disputed, 0, DEFAULT)
    assert classifier.real.probability({"tail": 2.0}) < 0.5


def test_the_shale_trees_change_only_their_own_candidates_and_come_with_a_screen(monkeypatch, tmp_path):
    monkeypatch.setattr("export.classifier.fit._TREES", 240)
    monkeypatch.setattr("export.classifier.fit._TREES_OF_SCREEN", 240)
    rng = np.random.default_rng(0)
    cases = []
    for number, ratio in enumerate(rng.uniform(0, 4, 3000)):
        features = {"other_s.share": 0.0, "candidate.score": 1.0, "candidate.S.coda_ratio": ratio}
        is_real = bool(ratio < 2)
        cases.append(LabelledCandidate(scene=number % 40, features=features, real=is_real, misplaced=number % 4 == 0))
        cases[-1]["has_new_wave"] = is_real
    fitted, figures = fit_shale_trees(cases, 0, DEFAULT)
    classifier = load_classifier(write_classifier(tmp_path, fitted, [], open_bundle()))

    weak, strong = ({"candidate.score": 1.0, "candidate.S.coda_ratio": ratio} for ratio in (3.0, 1.0))
    in_shale = {"other_s.share": 0.0}
    assert classifier.confidence(weak | in_shale) < 0.1 < 0.9 < classifier.confidence(strong | in_shale)
    assert classifier.confidence(weak) == DEFAULT.real.probability(weak)
    assert classifier.screen.probability(weak) < 0.04 < 0.9 < classifier.screen.probability(strong)
    assert classifier.confidence(weak | {REGIONAL_MARK: 0}) == DEFAULT.confidence(weak | {REGIONAL_MARK: 0})
    assert figures["held_out_loss"] < figures["loss_without_them"]


def test_a_classifier_with_no_shale_trees_borrows_none(tmp_path):
    bundle = write_classifier(tmp_path, DEFAULT, [], open_bundle())
    older = {name: its for name, its in DEFAULT.arrays().items() if not name.startswith(("shale.", "screen."))}
    np.savez(tmp_path / "judge.npz", **older)
    classifier = load_classifier(bundle)
    features = {"other_s.share": 0.0, "candidate.S.coda_ratio": 5.0}
    assert classifier.confidence(features) == DEFAULT.real.probability(features)
    assert classifier.screen.probability(features) == 0.5


@pytest.mark.parametrize("trees", [3, 600])
def test_the_small_table_answers_as_lightgbm_does(trees, tmp_path):
    rng, names = np.random.default_rng(0), ["smooth", "sign", "count", "huge", "often absent"]
    values = rng.normal(size=(3000, 5))
    values[:, 1], values[:, 2], values[:, 3] = rng.integers(-1, 2, 3000), rng.integers(0, 40, 3000), 1e4 * values[:, 3]
    values[::2, 4] = np.nan
    log_odds = values[:, 0] + 2 * (values[:, 1] == 0) + values[:, 2] % 2 + np.isnan(values[:, 4]) - 2
    features = [dict(zip(names, row, strict=True)) for row in values]
    vectors = np.array([as_vector(its, names) for its in features])
    data = lightgbm.Dataset(vectors, rng.random(3000) < expit(log_odds))
    booster = lightgbm.train(
        {"objective": "binary", "max_depth": DEPTH, "verbosity": -1, "num_threads": 1}, data, trees
    )

    table = as_trees(booster, names, slope=0.8, offset=0.3)
    table.check()
    miss = np.abs(
        [table.probability(its) for its in features] - expit(0.8 * booster.predict(vectors, raw_score=True) + 0.3)
    )
    assert np.quantile(miss, 0.9) < 0.005  # the others lie within a rounding of some threshold
    np.savez_compressed(tmp_path / "trees.npz", **vars(table))
    assert (tmp_path / "trees.npz").stat().st_size < 2000 + 50 * trees


def test_candidates_are_labelled_from_the_truth(pickers):
    simulation = simulate([quake(1 + i, place) for i, place in enumerate(PLACES[:3])], 4.5)
    del simulation.truth[1]
    east_m, north_m, depth_m = simulation.truth[1].position_m
    simulation.truth[1] = replace(simulation.truth[1], position_m=(east_m + 300, north_m, depth_m))
    cases = [case for case in scene_candidates(Scene(simulation, simulation.site, True), pickers) if case["real"]]
    assert [case["misplaced"] for case in cases] == [False, True]


def test_machines_step_on_all_working_channels_at_once(monkeypatch):
    monkeypatch.setattr("export.classifier.machines._HAS_MACHINES", lambda rng: True)
    monkeypatch.setattr("export.classifier.machines._RUNNING", lambda rng: False)
    simulation = simulate([], 6)
    simulation.counts[2, 1] = 0
    before = simulation.counts.copy()
    add_machines(Scene(simulation, simulation.site, True))
    stepping = (np.abs(np.diff(simulation.counts - before)) > 1e-3).sum(axis=(0, 1))
    assert set(stepping) == {0, 23} and 4 <= np.count_nonzero(stepping) <= 18


def test_the_classifier_learns_from_events_behind_gaps(pickers, monkeypatch):
    monkeypatch.setattr("export.classifier.gaps._HAS_GAPS", lambda rng: True)
    simulation = simulate([quake(1 + i, PLACES[i % 6]) for i in range(10)], 11.5)
    scene = Scene(simulation, simulation.site, True)
    assert not any("main.since_gap" in case["features"] for case in scene_candidates(scene, pickers))
    add_gaps(scene)
    behind_gaps = ["main.since_gap" in case["features"] for case in scene_candidates(scene, pickers) if case["real"]]
    assert 0 < sum(behind_gaps) < len(behind_gaps)


def test_a_semi_synthetic_record_arrives_when_the_truth_says():
    time, rng = np.arange(2400), np.random.default_rng(0)

    def record(lag):
        p_wave, s_wave = (
            (time >= at) * np.exp(-np.abs(time - at) / 8) * np.sin((time - at) / 1.6) for at in (1200, 1200 + lag)
        )
        return Record(
            np.stack([0 * time, 9e4 * s_wave, 9e4 * p_wave]) + rng.normal(size=(3, 2400)),
            np.array([1200.0, 1200 + lag]),
        )

    simulation = semi_synthetic_scene(3, [record(lag) for lag in (40, 80, 160)]).simulation
    late, names = [], simulation.site.receivers.names
    for pick in (pick for event in simulation.truth for pick in event.picks):
        at = round((pick.time_ns - simulation.start_ns) / NS * simulation.rate_hz)
        components = slice(2, 3) if pick.phase == "P" else slice(0, 2)
        motion = np.abs(np.diff(simulation.counts[names.index(pick.station), components, at - 30 : at + 30])).max(
            axis=0
        )
        late.append((motion > motion.max() / 2).argmax() - 30)
    assert len(late) == 18 * len(names) and abs(np.median(late)) <= 2


def test_train_judge_writes_a_whole_bundle_and_resumes(stage, tmp_path, monkeypatch):
    monkeypatch.setattr("export.classifier.fit._TREES", 100)
    command = ("train", "judge", "--out", tmp_path, "--seed", 7, "--steps")
    with pytest.raises(ModelError, match="too few"):
        in_process(*command, 1)
    first = (tmp_path / "checkpoints" / "judge-site-00000.json").read_bytes()
    in_process(*command, 8)
    old, new = open_bundle().manifest, open_bundle(tmp_path).manifest
    assert (tmp_path / "checkpoints" / "judge-site-00000.json").read_bytes() == first
    assert [name for name in new.sha256 if new.sha256[name] != old.sha256[name]] == ["judge.npz"]
    assert (new.judge.training[0]["seed"], new.judge.training[0]["sites"]) == (7, 8)
    assert np.array_equal(load_classifier(open_bundle(tmp_path)).regional.log_odds, DEFAULT.regional.log_odds)
    assert len(list(api.process(stage.site, stage.recording, models=tmp_path))) >= 6


def regional_hypotheses(count, scene, rng):
    """The share of real ones falls with `later_over_s`, of which the other trees know nothing."""
    later = rng.random(count)
    return [
        LabelledCandidate(
            scene=scene, features={REGIONAL_MARK: 0, "later_over_s": x, "main.deviation": 0}, real=real, misplaced=None
        )
        for x, real in zip(later.tolist(), (rng.random(count) > later).tolist(), strict=True)
    ]


def test_the_regional_trees_go_on_from_the_others_and_change_only_regional_candidates(tmp_path, monkeypatch):
    monkeypatch.setattr("export.classifier.fit._TREES", 600)
    rng = np.random.default_rng(0)
    sites = [(n, {"version": "", "seconds": 1, "candidates": regional_hypotheses(150, n, rng)}) for n in range(10)]
    for _, site in sites:  # each real one is picked again with more passes, which must not count
        more_passes = {"main.deviation": 0.1, "misfit": 1.0}
        site["candidates"] += [
            one | {"features": one["features"] | more_passes} for one in site["candidates"] if one["real"]
        ]
    monkeypatch.setattr("export.classifier.train.simulate_sites", lambda *_: sites)
    train_regional(tmp_path, sites=10, emergent_sites=10, seed=4)

    bundle = open_bundle(tmp_path)
    classifier = load_classifier(bundle)
    confidences = [classifier.confidence({REGIONAL_MARK: 0, "later_over_s": x}) for x in (0.2, 0.5, 0.8)]
    assert not any("deviation" in name or name == "misfit" for name in classifier.regional.names)
    assert confidences == pytest.approx([0.8, 0.5, 0.2], abs=0.1)
    assert classifier.confidence({"later_over_s": 0.8}) == DEFAULT.confidence({})
    assert [(record["seed"], record.get("trees")) for record in bundle.manifest.judge.training] == [
        (3, None),
        (1, "motions"),
        (1, "semblance"),
        (9, "shale"),
        (4, "regional"),
    ]


@pytest.mark.parametrize(("late_s", "is_real"), [(0.0, True), (0.1, False)])
def test_a_hypothesis_is_real_only_with_the_direct_s_wave(pickers, late_s, is_real):
    simulation = large_record(small_site(), 2000.0, "below", 1.5, seed=7)
    simulation.counts = simulation.counts[..., :20_000]
    late_ns = {"P": 0, "S": round(late_s * NS)}
    picks = tuple(replace(pick, time_ns=pick.time_ns + late_ns[pick.phase]) for pick in simulation.truth[0].picks)
    simulation.truth[0] = replace(simulation.truth[0], picks=picks)
    scene = Scene(simulation, simulation.site, True)
    labeller = _Labeller(scene, pickers.classifier)
    scene_pipeline(scene, pickers, labeller, regional_search=True).events(simulation.frames())
    pairs = [candidate for candidate in labeller.candidates if candidate["features"]["both_share"] > 0.5]
    assert pairs and any(candidate["real"] for candidate in pairs) == is_real


@pytest.mark.parametrize(("make", "events"), [(large_scene, 2), (burst_scene, 0)])
def test_a_regional_scene_has_strong_motion_and_holds_all_arrivals(make, events):
    simulation = make(5).simulation
    arrivals_ns = [pick.time_ns for event in simulation.truth[:2] for pick in event.picks]
    assert len(simulation.truth[:2]) == events
    assert all(0 < arrival_ns - simulation.start_ns < simulation.seconds * NS for arrival_ns in arrivals_ns)
    assert np.abs(simulation.counts).max() > 30 * simulation.counts[..., :500].std()
