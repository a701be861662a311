import json
import shutil

import h5py
import numpy as np
import pytest
import torch

import fracbox as api
from edge.catalogue.csv_files import write_catalogue
from edge.inference.bundle import DEFAULT, open_bundle
from edge.inference.pickers import load_pickers
from edge.processing.detection.picking.ensemble import Ensemble
from edge.processing.waveforms.excerpt import condition
from edge.site.array import Array
from export.bundling.error_model import calibrate_errors
from export.bundling.writer import Trained, write_bundle, write_manifest
from export.networks.seisformer import SMALL, SeisFormer
from export.training.budget import Steps
from export.training.distil import Imitation, inherit
from export.training.labelled import LabelledWindows, collect, recorded_examples
from export.training.optimiser import SingleMuon
from export.training.pickers import train_picker
from export.training.request import Request
from export.training.seisbench_format import seisbench_examples
from export.training.stations import Record, make_real_event
from export.training.windows import SyntheticWindows
from firmware_bridge.errors import FracboxError, ModelError, StateError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import NS
from tests.support.commands import fracbox, in_process
from tests.support.half import assert_tensorrt_accepts
from tests.support.scenes import simulate, small_site


@pytest.fixture
def labelled(stage, tmp_path):
    write_catalogue(tmp_path / "labelled", stage.simulation.truth)
    shutil.copy(stage.recording, tmp_path / "labelled")
    return tmp_path / "labelled"


@pytest.fixture
def seisbench(stage, tmp_path):
    folder, lines = (
        tmp_path / "set",
        ["trace_name,source_id,station_code,split,trace_p_arrival_sample,trace_S_arrival_sample"],
    )
    folder.mkdir()
    with h5py.File(folder / "waveforms.hdf5", "w") as file:
        for key, value in {"component_order": "12Z", "dimension_order": "CW", "sampling_rate": 2000}.items():
            file[f"data_format/{key}"] = value
        for i, event in enumerate(stage.simulation.truth):
            file[f"data/bucket{i}"] = stage.simulation.counts[..., 2000 * i + 1000 : 2000 * i + 3000]
            at = np.array(
                [(p.time_ns - stage.simulation.start_ns) / NS * 2000 - 2000 * i - 1000 for p in event.picks]
            ).reshape(-1, 2)
            lines += [
                f'"bucket{i}${r},:3,:2000",e{i},L{r},{"test" if i == 5 else "train"},{p},{s if r else ""}'
                for r, (p, s) in enumerate(at)
            ]
    (folder / "metadata.csv").write_text("\n".join(lines))
    return folder


class Nothing:
    def draw(self, length, gather, rng):
        return np.zeros((12, 3, length), np.float32), np.zeros((12, 2, length), np.float32)


@pytest.mark.parametrize("kind", ["recorded", "seisbench", "synthetic"])
def test_labels_lie_on_the_onsets(stage, labelled, seisbench, kind):
    if kind == "synthetic":
        windows = SyntheticWindows(stage.simulation.site)
    else:
        found = (
            seisbench_examples(seisbench, None)
            if kind == "seisbench"
            else recorded_examples(labelled, Recording([labelled]), Array.of_site(stage.simulation.site))
        )
        examples = collect(labelled, found)
        assert len(examples) == (5 if kind == "seisbench" else 6)
        windows = LabelledWindows(examples, Nothing())
    rng, around = np.random.default_rng(0), []
    for _ in range(80):
        traces, labels = windows.draw(400, True, rng)
        assert traces.dtype == labels.dtype == np.float32 and np.isfinite(traces).all()
        around += [
            np.square(t[:, at - 20 : at + 20]).sum(axis=0)
            for t, p in zip(traces, labels[:, 0], strict=True)
            if p.max() > 0.9 and 20 < (at := p.argmax()) < 380
        ]
    assert abs(np.diff(np.mean(around, axis=0)).argmax() - 20) <= 1


@pytest.mark.parametrize(
    ("network", "trained"), [("seisformer", {"seisformer"}), ("mdnet", {"mdnet-1", "mdnet-2", "mdnet-3"})]
)
def test_train_writes_a_whole_bundle(stage, labelled, seisbench, tmp_path, network, trained):
    data = labelled if network == "mdnet" else seisbench
    command = "train", network, "--out", tmp_path / "new"
    run = in_process if network == "mdnet" else fracbox
    run(*command, "--steps", 3, "--site", stage.site, "--data", data, "--seed", 5)
    old, new = open_bundle().manifest, open_bundle(tmp_path / "new").manifest
    assert {
        name for name, entry in new.networks.items() if new.sha256[entry.weights] != old.sha256[entry.weights]
    } == trained
    record = new.networks[min(trained)].training
    assert (
        record[:-1] == old.networks[min(trained)].training
        and record[-1]["seed"] == 5
        and "/" not in record[-1]["command"]
    )
    assert [event.model_version for event in api.process(stage.site, stage.recording, models=tmp_path / "new")] == [
        new.version
    ] * 6
    with pytest.raises(StateError, match="checkpoints are of a run"):
        in_process(*command, "--seed", 6)


@pytest.mark.parametrize("shape", [(16, 48), (48, 16)])
def test_muon_in_single_precision_steps_as_pytorchs_does(shape):
    gradients, weights = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0)), []
    for kind in (torch.optim.Muon, SingleMuon):
        weights.append(torch.ones(shape))
        optimiser = kind([weights[-1]], lr=0.1, weight_decay=0.5, adjust_lr_fn="match_rms_adamw")
        for gradient in gradients:
            weights[-1].grad = gradient.clone()
            optimiser.step()
    assert (weights[0] - weights[1]).abs().max() < 0.1 * weights[0].std()


@pytest.fixture
def whole_spectra(tmp_path):
    """A bundle whose SeisFormer has the settings of the first release."""
    earlier = Trained(SeisFormer(), {}, [{"command": "earlier"}])
    return write_bundle(tmp_path / "earlier", {"seisformer": earlier}, open_bundle())


def test_a_pupil_comes_to_answer_as_its_teacher_does():
    torch.manual_seed(0)
    teacher, pupil = SeisFormer(), SeisFormer(**SMALL)
    teacher.label[-1].weight.data *= 30  # or its answers would be all alike
    inherit(pupil, teacher)
    assert torch.equal(pupil.layers[1].qkv.weight, teacher.layers[1].qkv.weight)
    batch, optimiser, losses = (torch.randn(2, 3, 1024), None), torch.optim.Adam(pupil.parameters(), 3e-3), []
    for _ in range(25):
        optimiser.zero_grad()
        losses.append(Imitation(teacher)(pupil, batch))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 10
    assert all(weight.grad is None for weight in teacher.parameters())


@pytest.mark.parametrize(("flags", "settings"), [(["--distil"], SMALL), (["--size", "small"], {})])
def test_an_earlier_seisformer_is_distilled_or_trained_on(whole_spectra, tmp_path, flags, settings):
    out = tmp_path / "new"
    in_process("train", "seisformer", *flags, "--models", whole_spectra.folder, "--out", out, "--steps", 2)
    scanner = open_bundle(out).network("seisformer")
    assert (scanner.settings, len(scanner.training)) == (settings, 2)


@pytest.mark.parametrize("words", [["mdnet"], ["seisformer", "--fresh"], ["seisformer", "--size", "published"]])
def test_only_a_trained_seisformer_is_distilled(tmp_path, words):
    with pytest.raises(FracboxError, match="--distil makes a small seisformer"):
        in_process("train", *words, "--distil", "--out", tmp_path)


@pytest.mark.parametrize("words", [["mdnet", "--fresh"], ["seisformer", "--distil"]])
def test_only_what_is_trained_already_goes_on_gently(tmp_path, words):
    with pytest.raises(FracboxError, match="--gentle goes on from"):
        in_process("train", *words, "--gentle", "--out", tmp_path)


def test_pickers_of_the_published_size_are_trained_and_run(tmp_path):
    bundle, windows = open_bundle(), SyntheticWindows()
    for name in ("seisformer", "mdnet"):
        request = Request(name, tmp_path, Steps(1), 0, bundle, False, "test", published=True)
        bundle = train_picker(request, windows, lambda *_: None)
    scanner, member = bundle.network("seisformer"), bundle.network("mdnet-2")
    assert (scanner.settings["layers"], scanner.settings["components"], member.settings["channels"][-1]) == (8, 1, 128)
    assert len(scanner.training) == 1  # it did not go on from the small one

    pickers = load_pickers(bundle, "cpu")
    assert pickers.scanner.run({"traces": np.zeros((5, 3, 1024), np.float32)}).shape == (5, 2, 640)
    assert_tensorrt_accepts(tmp_path / scanner.half_graph)
    traces = condition(list(simulate([], 2).frames()), Array.of_site(small_site()))
    ensemble = Ensemble(pickers, traces, np.repeat([[600.0], [1400.0]], 8, axis=1))
    ensemble.run(2)
    assert ensemble.mean().shape == (2, 8, 1200)


def test_the_error_model_is_fitted_and_stored(tmp_path):
    folder = shutil.copytree(DEFAULT, tmp_path / "copy")
    bare = write_manifest(folder, open_bundle(folder).manifest.networks, {})
    errors = calibrate_errors(bare, 1, lambda *_: None).manifest.errors
    assert errors["P.sigma.snr"] + 2 * errors["P.sigma.snr2"] < 0 and 0.5 <= errors["location_scale"] < 3
    assert open_bundle(folder).manifest.version != bare.manifest.version


def test_a_bundle_that_is_altered_wrong_or_too_new_is_refused(tmp_path):
    folder = shutil.copytree(DEFAULT, tmp_path / "copy")
    manifest = open_bundle(folder).manifest
    for ending in ("weights", "int8.onnx"):
        shutil.copy(folder / f"mdnet-3.{ending}", folder / f"mdnet-1.{ending}")
    with pytest.raises(ModelError, match=r"mdnet-1\.\S+: missing, or not the file"):
        open_bundle(folder)
    with pytest.raises(ModelError, match="known outputs"):
        load_pickers(write_manifest(folder, manifest.networks, {}), "cpu")
    (folder / "manifest.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ModelError, match="needs a newer fracbox"):
        open_bundle(folder)


def test_a_real_record_keeps_its_labels_however_it_is_stretched():
    time, rng = np.arange(3000), np.random.default_rng(0)
    waves = [(time >= at) * np.exp(-np.abs(time - at) / 25) * np.sin((time - at) / 1.6) for at in (1500, 1650)]
    record = Record(
        np.stack([0 * time, 300 * waves[1], 200 * waves[0]]) + rng.normal(size=(3, 3000)), np.array([1500.0, 1650])
    )
    lags = []
    for _ in range(12):
        event = make_real_event(rng, [record])
        vertical = np.abs(event.traces[0, :, 2])
        late = (vertical > 0.15 * vertical.max(axis=1, keepdims=True)).argmax(axis=1) - event.onset[0]
        assert np.abs(np.median(late)) < 4
        lags.append(np.median(event.onset[1] - event.onset[0]))
    assert max(lags) > 2 * min(lags)


def test_the_default_members_are_no_copies_and_credit_their_data():
    runs = [open_bundle().manifest.networks[name].training for name in ("mdnet-1", "mdnet-2", "mdnet-3")]
    assert len({its[0]["seed"] for its in runs}) == 3
    assert all("--fresh" in its[0]["command"] and "Northern California" in its[-1]["credit"] for its in runs)
