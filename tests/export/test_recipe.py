"""The recipe of the default bundle."""

import json
import shutil
import zipfile

import numpy as np
import pytest
from typer.testing import CliRunner

import fracbox as api
from edge.catalogue.csv_files import write_catalogue
from edge.inference.bundle import DEFAULT, MEMBERS, SCANNER, open_bundle
from export.classifier.candidates import LabelledCandidate
from export.recipe.candidates import read_sites, write_sites
from export.recipe.checkpoint import MOST_BYTES, Checkpoint
from export.recipe.networks import plan_runs
from export.training.budget import Steps
from export.training.machine import worker_pool
from export.training.pickers import build
from export.training.request import Request
from firmware_bridge.errors import StateError
from fracbox.retrain import app
from tests.support.scenes import quake, simulate, write_mseed


def retrain(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_recipe_makes_a_whole_bundle_in_pieces(stage, tmp_path, monkeypatch):
    """It starts from the default's weights, since a few steps from nothing would find no events to classify."""
    monkeypatch.setattr("export.classifier.fit._TREES", 100)
    monkeypatch.setattr("export.recipe.networks.worker_pool", lambda *_: worker_pool(1))  # each takes seconds to start
    real = simulate([quake(0.7)], 1.5)
    write_catalogue(tmp_path / "real", real.truth)
    write_mseed(tmp_path / "real/a.mseed", real.frames())
    words = "--steps", 2, "--sites", 6, "--seed", 7, "--models", DEFAULT, "--data", tmp_path / "real", "--credit", "Us"

    assert "not finished" in retrain("--out", tmp_path / "first", *words, "--piece-minutes", 0)
    (checkpoint,) = (tmp_path / "first").iterdir()
    assert checkpoint.stat().st_size < MOST_BYTES / 3

    (out := tmp_path / "second").mkdir()  # as on another machine, to which only the checkpoint is taken
    shutil.copy(checkpoint, out)
    with pytest.raises(StateError, match="it is of a run with"):
        retrain("--out", out, *words, "--seed", 8)
    assert "unzip" in retrain("--out", out, *words, "--piece-minutes", 600)
    assert sorted(path.name for path in out.iterdir()) == ["bundle.zip", "checkpoint.zip"]

    shutil.unpack_archive(out / "bundle.zip", tmp_path / "bundle")
    old, new = open_bundle().manifest, open_bundle(tmp_path / "bundle").manifest
    assert new.sha256.keys() == old.sha256.keys()
    assert all(new.sha256[name] != old.sha256[name] for name in new.sha256 if name.endswith((".weights", ".npz")))
    assert [its.settings for its in new.networks.values()] == [its.settings for its in old.networks.values()]
    runs = [run for name, its in new.networks.items() for run in its.training[len(old.networks[name].training) :]]
    assert [(run["network"], run["steps"], run["seed"], run["credit"]) for run in runs] == [
        ("teacher", 1, 10, "Us"),
        (SCANNER, 1, 7, "Us"),
        *((name, 2, 7 + number, "Us") for number, name in enumerate(MEMBERS)),
    ]
    assert new.errors.keys() == old.errors.keys() and new.errors != old.errors
    assert new.judge.training[0]["sites"] == 6 and new.judge.training[0]["real_candidates"] > 0
    assert len(list(api.process(stage.site, stage.recording, models=tmp_path / "bundle"))) >= 6


@pytest.mark.parametrize("published", [False, True])
def test_the_weights_of_either_size_leave_half_of_a_checkpoint_to_the_classifier(tmp_path, published):
    runs = plan_runs(Request("all", tmp_path, Steps(9), 0, None, True, "", published=published), tmp_path)
    networks = [build(run.name, run.settings) for last in runs for run in last.with_teacher]
    assert len(networks) == (4 if published else 5)
    assert 2 * sum(weight.numel() for network in networks for weight in network.parameters()) < MOST_BYTES / 2


def sites_of(count, cases_each):
    rng = np.random.default_rng(0)

    def case(scene):
        features = {f"measure {number}": value for number, value in enumerate(rng.normal(size=20))}
        return LabelledCandidate(
            scene=scene,
            features=features,
            real=rng.random() < 0.5,
            misplaced=[None, False, True][scene % 3],
            has_new_wave=scene % 2 == 0,
        )

    return {
        n: {"version": "v", "seconds": n / 7, "candidates": [case(n) for _ in range(cases_each)]} for n in range(count)
    }


def test_candidates_come_back_from_their_table(tmp_path):
    sites = sites_of(4, 3)
    sites[1]["candidates"].clear()
    del sites[2]["candidates"][0]["features"]["measure 0"]
    sites[3]["candidates"][0]["features"]["measure 0"] = 1e9
    write_sites(tmp_path / "sites.npz", sites)
    found = read_sites(tmp_path / "sites.npz")
    sites[2]["candidates"][0]["features"]["measure 0"], sites[3]["candidates"][0]["features"]["measure 0"] = (
        np.nan,
        65504,
    )
    for case in (case for site in sites.values() for case in site["candidates"]):
        case["features"] = pytest.approx(case["features"], rel=1e-3, nan_ok=True)
    assert found == sites

    for empty in ({}, sites_of(2, 0)):
        write_sites(tmp_path / "sites.npz", empty)
        assert read_sites(tmp_path / "sites.npz") == empty


@pytest.fixture
def opened(tmp_path_factory, tmp_path):
    return lambda: Checkpoint(tmp_path / "checkpoint.zip", tmp_path_factory.mktemp("work"), {"seed": 0})


def test_a_checkpoint_keeps_only_the_sites_that_fit(opened, tmp_path, monkeypatch):
    monkeypatch.setattr("export.recipe.checkpoint.MOST_BYTES", 30_000)
    checkpoint = opened()
    write_sites(checkpoint.sites_path, sites_of(100, 15))
    checkpoint.save()
    again = opened()
    kept = list(read_sites(again.sites_path))
    assert 25_000 < (tmp_path / "checkpoint.zip").stat().st_size < 30_000
    assert again.state.is_full and kept == list(range(len(kept)))

    again.forget_results()
    assert not again.state.is_full and not read_sites(again.sites_path)


def test_a_checkpoint_that_is_cut_short_or_too_new_is_refused(opened, tmp_path):
    opened().save()
    path = tmp_path / "checkpoint.zip"
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(StateError, match="not a whole checkpoint"):
        opened()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("state.json", json.dumps({"format": 2}))
    with pytest.raises(StateError, match="needs a newer fracbox"):
        opened()
