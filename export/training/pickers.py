"""Training SeisFormer or the MD-Net ensemble, from a request to a whole bundle."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from edge.inference.bundle import MEMBERS, SCANNER, Bundle
from export.bundling.graphs import load_weights
from export.bundling.writer import Trained, write_bundle
from export.networks.mdnet import MDNet
from export.networks.seisformer import SeisFormer
from export.training.loop import Progress, fit
from export.training.request import Request, claim_checkpoints
from export.training.tasks import batch_loss, draw_batch
from export.training.windows import Windows

# The second and third members start from the first, so they need less time and a gentler rate.
_SHARES = {"seisformer": {SCANNER: 1.0}, "mdnet": dict(zip(MEMBERS, (0.7, 0.15, 0.15), strict=True))}
_RATE, _FOLLOWER_RATE, _GENTLE_RATE = 3e-3, 1e-3, 6e-4


def build(name: str, settings: dict[str, Any]) -> nn.Module:
    """The untrained network that a bundle calls `name`."""
    return SeisFormer(**settings) if name == SCANNER else MDNet(**settings)


def _starting_point(request: Request, name: str) -> Trained:
    if request.fresh or request.base is None:
        return Trained(build(name, {}), {}, [])
    entry = request.base.network(name)
    network = build(name, entry.settings)
    load_weights(network, request.base.folder / entry.graph)
    return Trained(network, entry.settings, entry.training)


def _loss(network: nn.Module, windows: Windows, rng: np.random.Generator) -> torch.Tensor:
    return batch_loss(network, draw_batch(network, windows, rng))


def _tell(report: Callable[[float, str], None], name: str, spent: float, minutes: float, progress: Progress) -> None:
    report(spent + progress.seconds / 60 / minutes, f"{name}, step {progress.steps}, loss {progress.loss:.4f}")


def train_picker(request: Request, windows: Windows, report: Callable[[float, str], None]) -> Bundle:
    """Train, resuming from `folder/checkpoints`. `report` gets the share that is done, and a remark."""
    checkpoints = claim_checkpoints(request)
    torch.manual_seed(request.seed)
    shares = _SHARES[request.network]
    start = _starting_point(request, next(iter(shares)))
    done: dict[str, Trained] = {}
    for name, share in shares.items():
        if request.gentle:
            start, share = _starting_point(request, name), 1 / len(shares)
        settings = start.settings | ({"dropout": MEMBERS[name]} if name in MEMBERS else {})
        network = build(name, settings)
        network.load_state_dict(start.network.state_dict())
        minutes, seed = share * request.minutes, request.seed + len(done)
        rate = _GENTLE_RATE if request.gentle else _FOLLOWER_RATE if done else _RATE
        spent = len(done) * share if request.gentle else sum(shares[earlier] for earlier in done)
        loss, tell = partial(_loss, network, windows), partial(_tell, report, name, spent, request.minutes)
        progress = fit(network, loss, minutes, checkpoints / f"{name}.pt", seed, rate, tell)
        done[name] = Trained(network, settings, [*start.training, request.record(name, seed, progress)])
        start = next(iter(done.values()))
    return write_bundle(request.folder, done, request.base)
