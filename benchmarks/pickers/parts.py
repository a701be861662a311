"""Why SeisFormer's parts pay or do not: each taken out of a trained network, and the cost of attention."""

import timeit
from copy import deepcopy
from functools import partial

import torch

from benchmarks.pickers.contenders import of_network
from benchmarks.pickers.trials import Trial, f1, misses
from export.networks.seisformer import SeisFormer

TOKENS = (32, 128, 512)
_THRESHOLD = 0.15
_RECEIVERS = 8
_REPEATS = 20


def ablated(network: SeisFormer, trials: list[Trial]) -> dict[str, float]:
    """The F1 of the whole network, and with one part changed after training."""
    no_spectra, exact, no_attention = (deepcopy(network) for _ in range(3))
    no_spectra.ablation = "time only"
    for layer in exact.layers:
        layer.landmarks = None
    for layer in no_attention.layers:
        layer.merge.weight.data.zero_()
    networks = {"Whole": network, "No spectra": no_spectra, "Exact attention": exact, "No attention": no_attention}
    return {
        name: f1(misses(partial(of_network(its), threshold=_THRESHOLD), trials)[0]) for name, its in networks.items()
    }


def layer_ms(tokens: int, ablation: str | None) -> float:
    """One transformer layer, for a batch of receivers, in eager PyTorch."""
    layer = SeisFormer(ablation=ablation).eval().layers[0]
    inputs = torch.randn(_RECEIVERS, tokens, layer.merge.in_features)
    with torch.no_grad():
        return 1e3 * min(timeit.repeat(partial(layer, inputs), number=1, repeat=_REPEATS))
