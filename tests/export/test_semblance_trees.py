"""Training the trees of the semblance search."""

import numpy as np

from edge.inference.bundle import open_bundle
from edge.inference.classifier import load_classifier
from export.classifier.semblance.candidates import flood_candidates
from fracbox.retrain_semblance import main as train_semblance


def test_a_swarm_gives_real_and_false_candidates_from_which_only_its_own_trees_are_trained(
    pickers, tmp_path, monkeypatch
):
    candidates = flood_candidates(0, 200_001, pickers)
    real = [one for one in candidates if one["real"]]
    assert 5 < len(real) < len(candidates) - 5 and {one.get("paired") for one in real} >= {True, False}

    def site(number):
        return number, {"version": "", "seconds": 1, "candidates": [one | {"scene": number} for one in candidates]}

    monkeypatch.setattr("export.classifier.fit._TREES_OF_SEMBLANCE", 60)
    monkeypatch.setattr("export.classifier.train.simulate_sites", lambda *_: map(site, range(10)))
    train_semblance(tmp_path, sites=10, seed=4)

    bundle = open_bundle(tmp_path)
    classifier = load_classifier(bundle)
    is_right = [(classifier.semblance.probability(one["features"]) > 0.5) == one["real"] for one in candidates]
    assert np.mean(is_right) > 0.95 and len(classifier.semblance.roots) <= 61
    assert np.array_equal(classifier.real.log_odds, pickers.classifier.real.log_odds)
    assert [one["seed"] for one in bundle.manifest.judge.training if one.get("trees") == "semblance"] == [4]
