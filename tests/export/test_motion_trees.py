"""The training of the trees that tell the kinds of strong motion."""

import numpy as np

from edge.inference.bundle import open_bundle
from edge.inference.classifier import SEISMIC, load_classifier
from export.classifier.motions.examples import MotionExamples
from fracbox.retrain_motions import main as train_motions

DEFAULT = load_classifier(open_bundle())


def test_the_default_trees_tell_new_sites_earthquakes_from_their_nuisances_by_features_that_are_measured():
    motions = [motion for number in (1, 2, 3) for motion in MotionExamples([])(number, 40 + number, None)]
    is_seismic = np.array([DEFAULT.motions[SEISMIC].total(motion["features"]) > 0 for motion in motions])
    assert len({motion["kind"] for motion in motions}) >= 6
    assert np.mean(is_seismic == [motion["real"] for motion in motions]) > 0.9
    assert set(DEFAULT.motions[SEISMIC].names) <= set().union(*(motion["features"] for motion in motions))


def test_retraining_changes_only_the_trees_of_motions(tmp_path, monkeypatch):
    kinds = ["earthquake", "shot", "electrical", "tube_wave"]
    rng = np.random.default_rng(0)

    def site(number):
        motions = [
            {"scene": number, "features": {"x": index + rng.random()}, "real": index < 2, "kind": kinds[index]}
            for index in list(range(4)) * 15
        ]
        return number, {"version": "", "seconds": 1, "candidates": motions}

    monkeypatch.setattr("export.classifier.fit._TREES", 120)
    monkeypatch.setattr("export.classifier.train.simulate_sites", lambda *_: map(site, range(10)))
    train_motions(tmp_path, sites=10, seed=4)

    bundle = open_bundle(tmp_path)
    classifier = load_classifier(bundle)
    likely = {
        kind: [trees.probability({"x": x}) > 0.5 for x in (0.5, 1.5, 2.5, 3.5)]
        for kind, trees in classifier.motions.items()
    }
    assert likely[SEISMIC] == [True, True, False, False] and likely["shot"][:2] == [False, True]
    assert likely["electrical"][2:] == [True, False] and likely["tube_wave"][2:] == [False, True]
    assert np.array_equal(classifier.regional.log_odds, DEFAULT.regional.log_odds)
    assert [(one["seed"], one.get("trees")) for one in bundle.manifest.judge.training] == [
        (3, None),
        (1, "regional"),
        (1, "semblance"),
        (9, "shale"),
        (4, "motions"),
    ]
