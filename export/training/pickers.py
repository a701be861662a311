"""Training SeisFormer or the MD-Net ensemble, from a request to a whole bundle."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
from export.training.loop import Progress, fit
from export.training.request import Request, claim_checkpoints
from export.training.tasks import Batch, batch_loss, draw_batch
from export.training.windows import Windows

PICKERS = {SCANNER: (SCANNER,), "mdnet": tuple(MEMBERS)} | {name: (name,) for name in MEMBERS}
_RATE, _GENTLE_RATE = 3e-3, 6e-4
_MEMBER_CHANNELS = [16, 32, 40, 48, 64]  # of a small MD-Net
_HELD_OUT_BATCHES, _HELD_OUT_SEED = 24, 2**40  # a seed that no training run has
BatchLoss = Callable[[nn.Module, Batch], torch.Tensor]


def build(name: str, settings: dict[str, Any]) -> nn.Module:
    """The untrained network that a bundle calls `name`."""
    return seisformer.SeisFormer(**settings) if name == SCANNER else mdnet.MDNet(**settings)


def _settings(name: str, published: bool) -> dict[str, Any]:
    """Those of a network that starts from nothing."""
    if name == SCANNER:
        return seisformer.PUBLISHED if published else seisformer.SMALL
    size = mdnet.PUBLISHED if published else {"channels": _MEMBER_CHANNELS}
    return {"dropout": MEMBERS[name], **size}


def _stored(bundle: Bundle, name: str) -> Trained:
    entry = bundle.network(name)
    network = build(name, entry.settings)
    load_weights(network, bundle.folder / entry.graph)
    return Trained(network, entry.settings, entry.training)


def _starting_point(request: Request, name: str) -> tuple[Trained, BatchLoss]:
    """The base bundle's weights, unless the request is for fresh ones, for another size, or for a pupil of them."""
    settings = _settings(name, bool(request.published))
    if request.fresh or request.base is None:
        return Trained(build(name, settings), settings, []), batch_loss
    if request.distil:
        teacher, pupil = _stored(request.base, name), build(name, settings)
        inherit(pupil, teacher.network)
        return Trained(pupil, settings, teacher.training), Imitation(teacher.network)
    is_published = request.base.network(name).settings == _settings(name, published=True)
    if request.published not in (None, is_published):
        return Trained(build(name, settings), settings, []), batch_loss
    return _stored(request.base, name), batch_loss


def _loss(loss_of: BatchLoss, network: nn.Module, windows: Windows, rng: np.random.Generator) -> torch.Tensor:
    return loss_of(network, draw_batch(network, windows, rng))


def _held_out_loss(loss_of: BatchLoss, network: nn.Module, batches: list[Batch]) -> float:
    with torch.random.fork_rng():
        torch.manual_seed(0)  # the same dropout masks at every trial
        return float(np.mean([loss_of(network, batch).item() for batch in batches]))


def _follow(loss_of: BatchLoss, budget: Budget, tell: Callable[[Progress], None], progress: Progress) -> None:
    if isinstance(loss_of, Imitation):
        loss_of.done = progress.spent(budget)
    tell(progress)


def _tell(report: Callable[[float, str], None], name: str, spent: float, budget: Budget, progress: Progress) -> None:
    report(spent + progress.spent(budget), f"{name}, step {progress.steps}, loss {progress.loss:.4f}")


def train_picker(
    request: Request, windows: Windows, report: Callable[[float, str], None], held_out: Windows | None = None
) -> Bundle:
    """Train, resuming from `folder/checkpoints`. `report` gets the share that is done, and a remark.

    Each network goes on from its own weights or starts from its own seed, so that the members can disagree.
    Of its weights along the way, those that do best on `held_out` are kept.
    """
    checkpoints, names = claim_checkpoints(request), PICKERS[request.network]
    budget, rate = request.budget.part(1 / len(names)), _GENTLE_RATE if request.gentle else _RATE
    done: dict[str, Trained] = {}
    for name in names:
        seed = request.seed + (list(MEMBERS).index(name) if name in MEMBERS else 0)
        torch.manual_seed(seed)
        start, loss_of = _starting_point(request, name)
        trial = None
        if held_out:
            rng = np.random.default_rng(_HELD_OUT_SEED)
            count = min(_HELD_OUT_BATCHES, math.ceil(2 * budget.minutes))
            batches = [draw_batch(start.network, held_out, rng) for _ in range(count)]
            trial = partial(_held_out_loss, loss_of, start.network, batches)
        loss = partial(_loss, loss_of, start.network, windows)
        tell = partial(_tell, report, name, len(done) / len(names), request.budget)
        follow = partial(_follow, loss_of, budget, tell)
        progress = fit(start.network, loss, budget, checkpoints / f"{name}.pt", seed, rate, follow, trial)
        done[name] = replace(start, training=[*start.training, request.record(name, seed, progress)])
    return write_bundle(request.folder, done, request.base)
