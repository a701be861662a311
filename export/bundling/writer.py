"""Writing a bundle."""

import hashlib
import itertools
import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from edge.inference.bundle import MANIFEST, PASSES, Bundle, ClassifierEntry, Manifest, Network, file_hash, open_bundle
from edge.inference.classifier import Classifier
from edge.inference.pickers import SCAN_TAIL
from export.bundling.graphs import Deployed, round_weights, write_graph, write_tail
from export.bundling.int8 import write_int8
from export.networks.mdnet import STEADY_LAYERS, MDNet
from export.networks.seisformer import SeisFormer
from export.training.tasks import draw_batch
from export.training.windows import SyntheticWindows


@dataclass(frozen=True)
class Trained:
    """A network with the arguments that built it and the runs that trained it."""

    network: nn.Module
    settings: dict[str, Any]
    training: list[dict[str, Any]]
    example: torch.Tensor | None = None  # a locator's input; a picker's is drawn
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # what else the runtime needs


def _picker_examples(network: nn.Module, seed: int) -> tuple[list[tuple[torch.Tensor, ...]], dict[str, np.ndarray]]:
    """Inputs, the first for the known pair and the rest for the ranges in whole numbers; and an MD-Net's masks."""
    windows, labels = draw_batch(network, SyntheticWindows(), np.random.default_rng(seed))
    checked = labels if isinstance(network, MDNet) else labels[..., -SCAN_TAIL:]
    busiest = checked.flatten(1).sum(dim=1).argsort(descending=True)
    if not isinstance(network, MDNet):
        return [(windows[busiest[:2]],)], {}
    masks = network.draw_masks(PASSES, torch.Generator().manual_seed(seed))
    masks[:, -sum(network.mask_sizes[-STEADY_LAYERS:]) :] = 1
    gathers = [windows[busiest[:1], :, :4], *windows.split(1)]
    pairs = itertools.cycle(masks.split(2))
    return [(gather.contiguous(), next(pairs)) for gather in gathers], {"masks": masks.numpy()}


def _write_network(folder: Path, name: str, trained: Trained) -> Network:
    round_weights(network := trained.network.cpu())
    arrays: dict[str, Any]
    if trained.example is None:
        examples, arrays = _picker_examples(network, sum(name.encode()))
    else:
        examples = [(trained.example,)]
        arrays = dict(trained.arrays)
    deployed = Deployed(network)
    with torch.no_grad():
        arrays["out.probability"] = deployed(*examples[0])[0].numpy()
    inputs = [{key: value.numpy() for key, value in zip(deployed.inputs, its, strict=True)} for its in examples]
    arrays |= {f"in.{key}": value for key, value in inputs[0].items()}
    entry = Network(
        graph=f"{name}.onnx",
        half_graph=f"{name}.fp16.onnx",
        int8_graph=f"{name}.int8.onnx" if isinstance(network, MDNet) else None,
        tail_graph=f"{name}.tail.onnx" if isinstance(network, SeisFormer) else None,
        weights=f"{name}.weights",
        arrays=f"{name}.npz",
        settings=trained.settings,
        training=trained.training,
    )
    write_graph(deployed, examples[0], folder / entry.graph)
    if entry.int8_graph:
        write_int8(folder / entry.graph, folder / entry.int8_graph, inputs)
    if entry.tail_graph:
        write_tail(network, examples[0], folder / entry.graph, folder / entry.tail_graph)
    np.savez_compressed(folder / entry.arrays, **arrays)
    return entry


def write_manifest(
    folder: Path, networks: dict[str, Network], errors: dict[str, float], judge: ClassifierEntry | None = None
) -> Bundle:
    """Bind the files in `folder`. The version is a hash of all that decides the results."""
    hashes = {name: file_hash(folder / name) for n in networks.values() for name in n.files}
    if judge:
        hashes[judge.arrays] = file_hash(folder / judge.arrays)
    version = hashlib.sha256(json.dumps([hashes, errors], sort_keys=True).encode()).hexdigest()[:12]
    manifest = Manifest(version=version, networks=networks, sha256=hashes, errors=errors, judge=judge)
    (folder / MANIFEST).write_text(manifest.model_dump_json(indent=1) + "\n")
    return open_bundle(folder)


def write_bundle(folder: Path, trained: dict[str, Trained], base: Bundle | None) -> Bundle:
    """Write the `trained` networks to `folder`, with the other networks of `base`."""
    folder.mkdir(parents=True, exist_ok=True)
    networks = dict(base.manifest.networks) if base else {}
    if base and base.folder.resolve() != folder.resolve():
        for name in base.manifest.sha256:
            shutil.copyfile(base.folder / name, folder / name)
    networks |= {name: _write_network(folder, name, one) for name, one in trained.items()}
    if base is None:
        return write_manifest(folder, networks, {})
    return write_manifest(folder, networks, base.manifest.errors, base.manifest.judge)


def write_classifier(folder: Path, classifier: Classifier, training: list[dict[str, Any]], base: Bundle) -> Bundle:
    """Write a classifier and its training records to `folder`, with the networks of `base`."""
    manifest = write_bundle(folder, {}, base).manifest
    entry = ClassifierEntry(arrays="judge.npz", training=training)
    np.savez_compressed(folder / entry.arrays, **classifier.arrays())
    return write_manifest(folder, manifest.networks, manifest.errors, entry)
