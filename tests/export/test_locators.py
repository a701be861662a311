import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch

from calibration.sitefile.save import save_site
from calibration.synthetics.sites import PLANS, make_site
from calibration.traveltimes.cache import site_tables
from edge.inference.backend import Graph
from edge.inference.bundle import open_bundle
from edge.processing.location.estimates import NeuralLocators
from edge.processing.location.neural.locators import WaveformLocator
from edge.processing.location.neural.mlreal import transform
from edge.processing.location.neural.outputs import LOCATORS, Space, peaks
from edge.processing.location.neural.view import View
from edge.service.store.catalogue import Catalogue
from edge.service.updates.ledger import Ledger
from export.bundling.graphs import Deployed, round_weights, write_graph
from export.locators.objective import NETWORKS
from export.locators.scenes import SLOTS, Scene, Scenes
from export.locators.sizes import RAW_SHAPES
from export.locators.tasks import Task
from export.locators.train import starting_point, train_locator
from export.locators.waves import solve_site
from export.networks import detr
from export.training.budget import Steps
from export.training.loop import fit
from export.training.request import Request
from firmware_bridge.frames import NS, from_iso
from tests.support.commands import fracbox, in_process, read_csv
from tests.support.half import HalfGraph, assert_tensorrt_accepts, assert_tensorrt_builds
from tests.support.payloads import as_event
from tests.support.scenes import HERE, pipeline_of, quake, run, simulate, small_site, write_mseed

SITE = small_site()


def view_of(site, raw_shape=None):
    return View.of_site(site, site_tables(site), raw_shape)


def scene_of(*points_m):
    points = np.full((1, SLOTS, 3), np.nan)
    points[0, : len(points_m)] = points_m
    return Scene(np.zeros(0), points, np.ones(1, bool))


def ideal_output(task, scene):
    labels = task.labels(scene)[0].numpy()
    return np.pad(labels, ((0, 2), (0, 0))) if task.name == "detr" else labels


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    """All three, after a moment's training."""
    folder, bundle = tmp_path_factory.mktemp("locators"), open_bundle()
    for name in LOCATORS:
        bundle = train_locator(Request(name, folder, Steps(10), 0, bundle, False, "test"), SITE, lambda *_: None)
    return bundle


@pytest.mark.parametrize("name", ["melnet", pytest.param("detr", marks=pytest.mark.slow)])
def test_the_published_sizes_see_raw_traces_and_export(tmp_path, name):
    torch.manual_seed(0)
    view, rng = view_of(SITE, RAW_SHAPES[name]), np.random.default_rng(0)
    task, scene = Task(name, view), Scenes(SITE, view, [site_tables(SITE)], rng).draw(np.ones(1, int), rng)
    network, gather = NETWORKS[name](**task.settings), task.inputs(scene, rng)
    assert gather.shape[1:3] == (1, RAW_SHAPES[name][0]) and gather.abs().max() == 1
    assert sum(weight.numel() for weight in network.parameters()) > 20e6
    for norm in (module for module in network.modules() if isinstance(module, torch.nn.BatchNorm2d)):
        norm.momentum = 1.0  # so that one pass sets their scales, and the input reaches the output
    round_weights(network)
    with torch.no_grad():
        assert task.loss(network, gather, task.labels(scene)) > 0
        (expected,) = Deployed(network)(gather)
    write_graph(Deployed(network), (gather,), tmp_path / "big.onnx")
    assert (tmp_path / "big.weights").stat().st_size < 100e6  # the most that a release may hold in one file
    (found,) = onnxruntime.InferenceSession(tmp_path / "big.onnx").run(None, {"gather": gather.numpy()})
    assert np.abs(found - expected.numpy()).max() < 1e-3 < found.std()


def test_a_published_locator_is_trained_by_the_command_and_run_by_the_box(stage, tmp_path):
    in_process("train", "qnet", "--size", "published", "--site", stage.site, "--out", tmp_path / "big", "--steps", 1)
    arrays = open_bundle(tmp_path / "big").arrays("qnet")
    assert arrays["in.gather"].shape == (1, 1, 96, 1024) and arrays["out.probability"].shape == (1, 64, 96, 128)
    fracbox("process", stage.site, stage.recording, "--out", tmp_path, "--models", tmp_path / "big")
    assert [e["locator"] for e in read_csv(tmp_path / "estimates.csv")] == ["grid", "qnet"] * len(stage.rows)
    assert (
        "choose from small, published" in fracbox("train", "mdnet", "--size", "x", "--out", tmp_path, status=2).stderr
    )


@pytest.mark.parametrize("raw_shape", [None, RAW_SHAPES["melnet"]])
def test_every_branch_of_aspp_reaches_into_its_map(raw_shape):
    task = Task("melnet", view_of(SITE, raw_shape))
    with torch.device("meta"):
        network, reaches = NETWORKS["melnet"](**task.settings), []
        for conv in (module for module in network.bridge.modules() if isinstance(module, torch.nn.Conv2d)):
            conv.register_forward_hook(lambda conv, _, out: reaches.append(np.divide(conv.dilation, out.shape[2:])))
        network(torch.zeros(2, 1 if raw_shape else 6, *task.view.shape))
    dilated = [reach for reach in reaches if reach.max() < 1]  # the branch of the whole map has a single cell
    assert len(dilated) == len(reaches) - 1 and 0.5 < np.max(dilated) < 0.7


@pytest.mark.parametrize("layout", ["one well", "two wells", "surface"])
@pytest.mark.parametrize("name", LOCATORS)
@pytest.mark.parametrize("published", [False, True])
def test_a_label_reads_back_as_its_position(name, layout, published):
    task = Task(name, view := view_of(make_site(PLANS[layout]), RAW_SHAPES[name] if published else None))
    assert task.space.is_radial == ((name, layout) == ("melnet", "one well"))
    for point in np.random.default_rng(0).uniform(*view.volume_m, (8, 3)):
        (position,), _ = task.space.read(ideal_output(task, scene_of(point)))
        assert np.linalg.norm(task.space.points_m(position) - point, axis=1).min() < 0.02 * np.ptp(view.volume_m[:, 0])


def test_several_sources_give_several_peaks():
    task, points = Task("melnet", view_of(SITE)), np.array([HERE, (520, 90, 1780)])
    positions, heights = peaks(ideal_output(task, scene_of(*points))[0], 0.5)
    assert heights.min() > 0.8 and np.allclose(
        sorted(positions.tolist()), sorted(task.space.scaled(points).tolist()), atol=0.01
    )


def test_the_hungarian_loss_ignores_order_and_counts_ghosts():
    true = torch.tensor([[[1, 0.2, 0.3], [1, 0.8, 0.6], [0, 0, 0]]])
    right = torch.logit(torch.cat([true[:, [2, 1]], true[:, [2, 2, 0]]], dim=1), eps=1e-4)
    ghost = right.clone()
    ghost[0, 0, 0] = 3
    assert detr.hungarian_loss(right, true) == pytest.approx(detr.hungarian_loss(right.flip(1), true))
    assert detr.hungarian_loss(right, true) < 0.03
    assert detr.hungarian_loss(ghost, true) > 3


def test_mlreal_gives_both_sides_one_wavelet_and_drops_the_origin_time():
    rng, frequency = np.random.default_rng(0), np.fft.rfftfreq(128)
    ours, theirs = np.fft.rfft(rng.normal(size=(2, 9)), 128)
    moveout = np.exp(-2j * np.pi * frequency * np.array([0, 3, 8])[:, None])
    synthetic, field = ours * moveout, theirs * moveout * np.exp(-2j * np.pi * frequency * 40)
    made = transform(synthetic, synthetic[0], np.abs(theirs) ** 2)
    assert np.allclose(made, transform(field, field[0], np.abs(ours) ** 2)) and made.argmax(axis=1).tolist() == [
        0,
        3,
        8,
    ]


def test_solved_waves_arrive_when_the_tables_say():
    site = small_site(distance_m=150)
    view, tables, rng = view_of(site), site_tables(site), np.random.default_rng(0)
    waves = solve_site(site, tables, view.rows(site), Steps(1), rng)
    assert np.abs(np.median((np.abs(waves.trains) > 0.15).argmax(axis=1)) - 35) <= 4  # trains begin 32 ahead
    assert np.isfinite(Scenes(site, view, [tables], rng, waves).draw(np.arange(4), rng).motion).all()


@pytest.mark.slow
def test_a_few_hundred_steps_teach_qnet_something(tmp_path):
    task, rng = Task("qnet", view := view_of(SITE)), np.random.default_rng(0)
    scenes, network = (
        Scenes(SITE, view, [site_tables(SITE)], rng),
        starting_point(Request("qnet", None, None, 0, None, True, ""), task, False).network,
    )

    def draw(rng):
        scene = scenes.draw(np.ones(12, int), rng)
        return task.inputs(scene, rng), task.labels(scene)

    fit(network, draw, lambda batch: task.loss(network, *batch), Steps(400), tmp_path / "qnet.pt", 0)
    scene = scenes.draw(np.ones(200, int), rng)
    guess = np.linalg.norm(scene.points_m[:, 0] - view.volume_m.mean(axis=0), axis=1)
    assert np.median(
        np.linalg.norm(task.offsets_m(network, task.inputs(scene, rng), scene), axis=1)
    ) < 0.75 * np.median(guess)


class Says(Graph):
    def __init__(self, output):
        self.output = output

    def run(self, inputs):
        return self.output[None]


@pytest.mark.parametrize("name", LOCATORS)
@pytest.mark.parametrize(("off_m", "height", "flags"), [(0, 1, []), (150, 1, ["disputed", "review"]), (150, 0.3, [])])
def test_only_a_confident_disagreement_goes_to_review(pickers, name, off_m, height, flags):
    task = Task(name, view := view_of(SITE))
    output = ideal_output(task, scene_of(np.add(HERE, (off_m, 0, 0))))
    output[..., : 1 if name == "detr" else None] *= height
    member = WaveformLocator(name, view, SITE, Says(output), {"sigma_m": np.full((2, 3), 10.0)})
    (row,) = run(
        pipeline_of(SITE, pickers, neural_locators=NeuralLocators((member,))), simulate([quake(0.5)], 1.2).frames()
    )
    assert (row["flags"], row["locator"], [e["locator"] for e in row["estimates"]]) == (flags, "grid", ["grid", name])
    assert np.linalg.norm(as_event(row).estimates[1].position_m - np.array(HERE)) == pytest.approx(off_m, abs=12)


def test_the_chosen_locator_gives_the_position(bundle, stage, tmp_path):
    fracbox("process", stage.site, stage.recording, "--out", tmp_path, "--models", bundle.folder, "--locator", "qnet")
    events, estimates = read_csv(tmp_path / "events.csv"), read_csv(tmp_path / "estimates.csv")
    assert [e["locator"] for e in estimates] == ["grid", *LOCATORS] * len(stage.rows)
    assert [(e["locator"], e["east_m"]) for e in events] == [("qnet", e["east_m"]) for e in estimates[1::4]]
    assert [float(e["east_m"]) for e in estimates[::4]] == pytest.approx([row["east_m"] for row in stage.rows], abs=0.5)
    assert all("review" in event["flags"] for event in events)  # so little training leaves it unsure


def test_a_locator_of_another_geometry_is_refused(bundle, stage, tmp_path):
    moved = replace(
        SITE, receivers=replace(SITE.receivers, position_m=SITE.receivers.position_m + np.array([0, 0, 15]))
    )
    command = ("process", save_site(moved, tmp_path), stage.recording, "--out", tmp_path / "out")
    said = fracbox(*command, "--models", bundle.folder, "--locator", "detr", status=2).stderr
    assert "another geometry" in said and "15 m from where it was" in said
    assert fracbox(*command, "--models", bundle.folder).stderr.count("It is left out") == 3
    assert not (tmp_path / "out/estimates.csv").exists()
    assert "fracbox train melnet --site" in fracbox(*command, "--locator", "melnet", status=2).stderr
    assert "give --site" in fracbox("train", "qnet", "--out", tmp_path, status=2).stderr


@pytest.mark.parametrize("name", LOCATORS)
def test_locators_pass_the_tensorrt_and_half_precision_checks(bundle, name, tmp_path):
    assert_tensorrt_builds(bundle, name, tmp_path)
    for graph in (f"{name}.onnx", f"{name}.fp16.onnx"):
        assert_tensorrt_accepts(bundle.folder / graph)
    view, single = view_of(SITE), onnxruntime.InferenceSession(bundle.folder / f"{name}.onnx")
    strong = np.random.default_rng(0).normal(0, 1e5, (1, 8, 3, int(view.length))).astype(np.float32)
    for gather in (bundle.arrays(name)["in.gather"], view.features(strong), view.features(0 * strong)):
        half = HalfGraph(bundle.folder / f"{name}.fp16.onnx").run({"gather": gather})
        assert np.abs(half - single.run(None, {"gather": gather})[0]).max() < 0.02
    assert Space(view, name).read(half[0])[0].size


def test_locators_travel_over_the_air(bundle, stage, tmp_path):
    repo, keys = tmp_path / "repo", ("--keys", tmp_path / "keys")
    fracbox("release", "init", repo, *keys)
    fracbox("release", "publish", repo, bundle.folder, *keys)
    fracbox("update", "--from", repo, "--root", repo / "root.json", "--state", tmp_path / "box", "--site", stage.site)
    ledger = Ledger(tmp_path / "box")
    assert open_bundle(ledger.parts(ledger.read().active)[0]).manifest == bundle.manifest


@pytest.mark.parametrize("name", ["qnet", pytest.param("detr", marks=pytest.mark.slow)])
def test_transfer_learning_from_a_boxs_events(bundle, stage, tmp_path, name):
    (tmp_path / "events").mkdir()
    row, whole = stage.rows[0], list(stage.simulation.frames(10**6))
    start = from_iso(row["time"]) - NS // 2
    excerpt = write_mseed(tmp_path / "one.mseed", [frame.between(start, start + NS) for frame in whole])
    command = "finetune", stage.site, "--state", tmp_path, "--network", name, "--steps", 100, "--out", tmp_path / "new"
    with closing(Catalogue(tmp_path / "catalogue.sqlite")) as catalogue:
        for i in range(25):
            catalogue.append(row | {"event_id": str(i), "revision": 0})
            shutil.copyfile(excerpt, tmp_path / f"events/{i}.mseed")
    assert "is better" in in_process(*command, "--models", bundle.folder).stdout
    new = open_bundle(tmp_path / "new")
    assert len(new.network(name).training) == 2 and ("synthetic_power" in new.arrays(name)) == (name == "detr")
