"""Each picker as a function from a gather and a threshold to picks."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from obspy.signal.trigger import aic_simple, classic_sta_lta
from torch import nn

from benchmarks.pickers.trials import LENGTH
from edge.inference.backend import OnnxGraph
from edge.inference.bundle import SCANNER, open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.site.band import compress
from export.networks.mdnet import MDNet
from export.networks.seisformer import SeisFormer

Contender = Callable[[np.ndarray, float], np.ndarray]
_PASSES = 8


def by_peak(probability: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray, float], np.ndarray]:
    """From a function that gives (receivers, 2, samples), a picker with a threshold."""

    def pick(gather: np.ndarray, threshold: float) -> np.ndarray:
        with torch.no_grad():
            p = np.asarray(probability(compress(gather)))
        crown = (
            np.maximum(p - 0.6 * p.max(axis=-1, keepdims=True), 0)
            * (np.abs(np.arange(p.shape[-1]) - p.argmax(axis=-1)[..., None]) < 10)
            + 1e-12
        )
        return np.where(p.max(axis=-1) > threshold, crown @ np.arange(p.shape[-1]) / crown.sum(axis=-1), np.nan).T

    return pick


def sta_lta_aic(gather: np.ndarray, threshold: float) -> np.ndarray:
    """P by AIC around the first trigger, and S by AIC ahead of the largest swing after it."""
    picks = np.full((2, len(gather)), np.nan)
    for receiver, traces in enumerate(gather):
        length = np.linalg.norm(traces, axis=0).astype(float)
        if (triggered := classic_sta_lta(length, 8, 150) > 12 * threshold).any():
            first = int(triggered.argmax()) - 60
            picks[0, receiver] = p = first + 5 + int(aic_simple(length[first : first + 75])[5:-5].argmin())
            if p + 40 < LENGTH:
                peak = p + 30 + int(length[p + 30 :].argmax())
                first = max(p + 12, peak - 80)
                picks[1, receiver] = first + 5 + aic_simple(length[first : peak + 6])[5:-5].argmin()
    return picks


def ensemble(pickers: Pickers, gather: np.ndarray) -> np.ndarray:
    """Four passes of each member."""
    inputs = np.ascontiguousarray(gather[..., :1000].transpose(1, 0, 2)[None])
    passes = [
        graph.run({"gather": inputs, "masks": masks[:4]})
        for graph, masks in zip(pickers.members, pickers.masks, strict=True)
    ]
    return np.concatenate(passes).mean(axis=0).transpose(1, 0, 2)


def mdnet(network: MDNet, passes: int, gather: np.ndarray) -> torch.Tensor:
    """With no passes, dropout is off."""
    masks = (
        network.draw_masks(passes, torch.Generator().manual_seed(0))
        if passes
        else torch.ones(1, sum(network.mask_sizes))
    )
    return (
        network(torch.from_numpy(gather[..., :1000]).transpose(0, 1)[None], masks)
        .softmax(dim=1)
        .mean(dim=0)[:2]
        .transpose(0, 1)
    )


def of_network(network: nn.Module) -> Contender:
    """An MD-Net runs with its dropout off."""
    if isinstance(network, MDNet):
        return by_peak(partial(mdnet, network, 0))
    if isinstance(network, SeisFormer):
        return by_peak(lambda gather: network(torch.from_numpy(gather))[0].softmax(dim=1)[:, :2])
    return by_peak(lambda gather: network(torch.from_numpy(gather))[:, :2])


def of_networks(networks: dict[str, nn.Module]) -> dict[str, Contender]:
    """Those that `training.trained` gives."""
    contenders = {name: of_network(network) for name, network in networks.items()}
    dropped = networks["MD-Net, dropout"]
    assert isinstance(dropped, MDNet)
    return contenders | {"MD-Net, Monte Carlo dropout": by_peak(partial(mdnet, dropped, _PASSES))}


def shipped() -> dict[str, Contender]:
    """The default bundle's networks, and the classical picker."""
    bundle = open_bundle()
    pickers = load_pickers(bundle, "cpu")
    whole = OnnxGraph(bundle.folder / bundle.network(SCANNER).graph, "cpu")
    return {
        "Default SeisFormer": by_peak(lambda gather: whole.run({"traces": gather})),
        "Default MD-Nets": by_peak(partial(ensemble, pickers)),
        "STA/LTA with AIC": sta_lta_aic,
    }
