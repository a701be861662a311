import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from edge.inference.bundle import MEMBERS, PASSES, SCANNER, open_bundle
from edge.inference.pickers import SCAN_TAIL
from export.bundling.graphs import Deployed, load_weights, round_weights, write_graph
from export.networks.mdnet import MDNet, weighted_cross_entropy
from export.networks.seisformer import ABLATIONS, SeisFormer, routed_cross_entropy, tikhonov_inverse
from export.training.pickers import build
from export.training.windows import SyntheticWindows


@pytest.fixture(scope="module")
def window():
    windows, rng = SyntheticWindows(), np.random.default_rng(0)
    return np.concatenate([windows.draw(1024, True, rng)[0][:2] for _ in range(12)])


def shipped(name):
    bundle = open_bundle()
    network, path = build(name, bundle.network(name).settings), bundle.folder / bundle.network(name).graph
    load_weights(network, path)
    return network.eval(), path, bundle.arrays(name)


def both(network, path, **inputs):
    with torch.no_grad():
        expected = Deployed(network)(*(torch.from_numpy(np.ascontiguousarray(v)) for v in inputs.values()))
    return [e.numpy() for e in expected], onnxruntime.InferenceSession(path).run(None, inputs)


@pytest.mark.parametrize("route", [0, 1, 2, None])
def test_seisformer_matches_pytorch_on_every_route(window, tmp_path, route):
    network, path, _ = shipped(SCANNER)
    if route is not None:
        network.router.score.bias.data[route] = 1000
        write_graph(Deployed(network), (torch.zeros(2, 3, 1024),), path := tmp_path / "forced.onnx")
    (probability, routes), (onnx_probability, onnx_routes) = both(network, path, traces=window)
    assert np.abs(probability - onnx_probability).max() < 1e-4 < 0.3 < probability.max()
    assert (routes == onnx_routes).all()
    assert set(routes.argmax(axis=2).ravel()) == ({0, 1, 2} if route is None else {route})
    assert onnx.load(path).opset_import[0].version == 17


def test_the_tail_graph_gives_the_end_of_the_whole_one_and_is_checked_on_arrivals(window):
    _, path, arrays = shipped(SCANNER)
    whole, tail = (
        onnxruntime.InferenceSession(its).run(["probability"], {"traces": window})[0]
        for its in (path, path.with_suffix(".tail.onnx"))
    )
    assert np.abs(whole[..., -SCAN_TAIL:] - tail).max() < 1e-5 < 0.3 < tail.max()
    assert arrays["out.probability"][..., -SCAN_TAIL:].max(axis=(0, 2)).min() > 0.3


@pytest.mark.parametrize("components", [1, 3])
def test_seisformer_labels_from_any_hop_as_it_does_the_whole(components):
    torch.manual_seed(0)
    network, traces = SeisFormer(layers=2, components=components).eval(), torch.randn(2, 3, 1024)
    for first in (32, 384, 992):
        assert torch.allclose(network(traces, first)[0], network(traces)[0][..., first:], atol=1e-5)


@pytest.mark.parametrize("name", MEMBERS)
def test_mdnet_matches_pytorch_for_every_mask(window, name):
    network, path, arrays = shipped(name)
    masks = arrays["masks"]
    assert (len(np.unique(masks, axis=0)), (masks[:, :-96] == 0).mean()) == (
        PASSES,
        pytest.approx(MEMBERS[name], abs=0.01),
    )
    (expected,), (found,) = both(network, path, gather=arrays["in.gather"], masks=masks)
    assert np.abs(expected - found).max() < 1e-4 < 0.02 < found.std(axis=0).max()


@pytest.mark.parametrize(("receivers", "samples"), [(1, 200), (15, 1200), (40, 400)])
def test_mdnet_takes_any_number_of_receivers(receivers, samples):
    network, path, arrays = shipped("mdnet-1")
    gather = np.random.default_rng(0).normal(size=(1, 3, receivers, samples)).astype(np.float32)
    (expected,), (found,) = both(network, path, gather=gather, masks=arrays["masks"][:2])
    assert found.shape == (2, 2, receivers, samples) and np.abs(expected - found).max() < 1e-4


def test_the_papers_seisformer_builds_and_exports(window, tmp_path):
    network = SeisFormer(layers=8, heads=8, hidden=256).eval()
    round_weights(network)
    write_graph(Deployed(network), (torch.zeros(2, 3, 1024),), tmp_path / "big.onnx")
    (expected, _), (found, _) = both(network, tmp_path / "big.onnx", traces=window[:3])
    assert np.abs(expected - found).max() < 1e-4


@pytest.mark.parametrize("sharpness", [0.01, 1, 30])
def test_the_iterated_inverse_is_tikhonovs(sharpness):
    a = (sharpness * torch.randn(200, 8, 8, generator=torch.Generator().manual_seed(0))).softmax(dim=-1)
    exact = torch.linalg.solve(a.mT @ a + 0.02 * torch.eye(8), a.mT)
    assert (tikhonov_inverse(a) - exact).abs().max() < 1e-2


@pytest.mark.parametrize("ablation", [None, *ABLATIONS])
def test_the_router_learns_through_its_hard_choice(window, ablation):
    network = SeisFormer(ablation=ablation)
    logits, routes = network(torch.from_numpy(window[:2].copy()))
    routed_cross_entropy(logits, routes.detach(), torch.zeros(2, 2, 1024)).backward()
    gradient = network.router.score.weight.grad
    assert (gradient is not None and bool(gradient.any())) == (ablation not in ("time only", "fixed window"))


def test_mdnets_loss_is_equation_9():
    q, p = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.1, 0.3])
    first, second = np.array([6.7, 6.7, 1.2]), np.array([1.2, 1.2, 6.7])
    expected = -(first * p * np.log(q) + second * (1 - p) * np.log(1 - q)).sum()
    assert weighted_cross_entropy(
        torch.tensor(np.log(q)).view(1, 3, 1, 1), torch.tensor(p[:2]).view(1, 2, 1, 1)
    ).item() == pytest.approx(expected)
    assert len(MDNet().mask_sizes) == 10
