"""Training SeisFormer or the MD-Net ensemble, from a request to a whole bundle."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from edge.inference.bundle import MEMBERS, SCANNER, Bundle
from export.bundling.graphs import load_weights
from export.bundling.writer import Trained, write_bundle
from export.networks import mdnet, seisformer
from export.training.budget import Budget
from export.training.distil import Imitation, inherit
from export.training.loader import Batch
from export.training.loop import Progress, fit
from export.training.request import Request, claim_checkpoints
from export.training.tasks import batch_loss, draw_batch
from export.training.windows import Windows

PICKERS = {SCANNER: (SCANNER,), "mdnet": tuple(MEMBERS)} | {name: (name,) for name in MEMBERS}
_RATE = 3e-3
_GENTLE_RATE = 6e-4
_MEMBER_CHANNELS = [16, 32, 40, 48, 64]  # of a small MD-Net
_HELD_OUT_BATCHES = 24
_HELD_OUT_SEED = 2**40  # one that no training run has
BatchLoss = Callable[[nn.Module, Batch], torch.Tensor]


def build(name: str, settings: dict[str, Any]) -> nn.Module:
    """The untrained network that a bundle calls `name`."""
    return seisformer.SeisFormer(**settings) if name == SCANNER else mdnet.MDNet(**settings)


def fresh_settings(name: str, published: bool) -> dict[str, Any]:
    """Those of a network that starts from nothing."""
    if name == SCANNER:
        return seisformer.PUBLISHED if published else seisformer.SMALL
    size = mdnet.PUBLISHED if published else {"channels": _MEMBER_CHANNELS}
    return {"dropout": MEMBERS[name], **size}


def stored_picker(bundle: Bundle, name: str) -> Trained:
    """With the bundle's weights."""
    entry = bundle.network(name)
    network = build(name, entry.settings)
    load_weights(network, bundle.folder / entry.graph)
    return Trained(network, entry.settings, entry.training)


def _starting_point(request: Request, name: str) -> tuple[Trained, BatchLoss]:
    """The base bundle's weights, unless the request is for fresh ones, for another size, or for a pupil of them."""
    settings = fresh_settings(name, bool(request.published))
    if request.fresh or request.base is None:
        return Trained(build(name, settings), settings, []), batch_loss
    if request.distil:
        teacher = stored_picker(request.base, name)
        pupil = build(name, settings)
        inherit(pupil, teacher.network)
        return Trained(pupil, settings, teacher.training), Imitation(teacher.network)
    is_published = request.base.network(name).settings == fresh_settings(name, published=True)
    if request.published not in (None, is_published):
        return Trained(build(name, settings), settings, []), batch_loss
    return stored_picker(request.base, name), batch_loss


def _held_out_loss(loss_of: BatchLoss, network: nn.Module, batches: list[Batch]) -> float:
    device = next(network.parameters()).device
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(0)  # the same dropout masks at every trial
        losses = [loss_of(network, (inputs.to(device), labels.to(device))).item() for inputs, labels in batches]
    return float(np.mean(losses))


def member_seed(seed: int, name: str) -> int:
    """Each MD-Net has its own, so that they can disagree."""
    return seed + (list(MEMBERS).index(name) if name in MEMBERS else 0)


def fit_picker(
    network: nn.Module,
    loss_of: BatchLoss,
    windows: Windows,
    held_out: Windows | None,
    budget: Budget,
    checkpoint: Path,
    seed: int,
    report: Callable[[float, str], None],
    rate: float = _RATE,
    deadline: float = math.inf,
) -> Progress:
    """`fit` on batches of `windows`, keeping the weights that do best on `held_out`."""
    trial = None
    if held_out:
        rng = np.random.default_rng(_HELD_OUT_SEED)
        count = min(_HELD_OUT_BATCHES, math.ceil(2 * budget.minutes))
        trial = partial(_held_out_loss, loss_of, network, [draw_batch(network, held_out, rng) for _ in range(count)])

    def follow(progress: Progress) -> None:
        if isinstance(loss_of, Imitation):
            loss_of.done = progress.spent(budget)
        report(progress.spent(budget), f"{checkpoint.stem}, {progress}")

    draw = partial(draw_batch, network, windows)
    loss = partial(loss_of, network)
    return fit(network, draw, loss, budget, checkpoint, seed, rate, follow, trial, deadline)


def train_picker(
    request: Request, windows: Windows, report: Callable[[float, str], None], held_out: Windows | None = None
) -> Bundle:
    """Train, resuming from `folder/checkpoints`. `report` gets the share that is done, and a remark.

    Each network goes on from its own weights or starts from its own seed.
    Of its weights along the way, those that do best on `held_out` are kept.
    """
    checkpoints = claim_checkpoints(request)
    names = PICKERS[request.network]
    budget = request.budget.part(1 / len(names))
    rate = _GENTLE_RATE if request.gentle else _RATE
    done: dict[str, Trained] = {}

    def tell(share: float, remark: str) -> None:
        report((len(done) + share) / len(names), remark)

    for name in names:
        seed = member_seed(request.seed, name)
        checkpoint = checkpoints / f"{name}.pt"
        torch.manual_seed(seed)
        start, loss_of = _starting_point(request, name)
        progress = fit_picker(start.network, loss_of, windows, held_out, budget, checkpoint, seed, tell, rate)
        done[name] = replace(start, training=[*start.training, request.record(name, seed, progress)])
    return write_bundle(request.folder, done, request.base)
