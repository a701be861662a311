"""Training the contenders from nothing, on the synthetics alone.

The networks of one family learn side by side from the very same batches, so their differences are paired by seed.
"""

from functools import partial
from pathlib import Path

import torch
from seisbench.models import VariableLengthPhaseNet
from torch import nn

from edge.inference.pickers import SCAN_LENGTH
from export.networks.mdnet import MDNet
from export.networks.seisformer import ABLATIONS, SeisFormer
from export.training.budget import Steps
from export.training.loader import Batch
from export.training.loop import fit
from export.training.tasks import batch_loss, draw_batch
from export.training.windows import SyntheticWindows

STEPS = 900
SEEDS = 3
# With its batch, a step of SeisFormer takes 0.34 s of one core, and one of PhaseNet 0.24 s.
EQUAL_TIME = 1.4
_CHANNELS = (16, 32, 40, 48, 64)  # the default bundle's


def _phasenet() -> nn.Module:
    return VariableLengthPhaseNet(in_samples=SCAN_LENGTH, phases="PSN")


def families(seed: int) -> dict[str, nn.ModuleDict]:
    """Untrained. The ablations of one seed start from the same weights."""

    def seeded(kind: type[nn.Module], *arguments: object, **settings: object) -> nn.Module:
        torch.manual_seed(seed)
        return kind(*arguments, **settings)

    scanners = {"SeisFormer": seeded(SeisFormer)}
    scanners |= {f"SeisFormer, {name}": seeded(SeisFormer, ablation=name) for name in ABLATIONS}
    members = {"MD-Net, no dropout": seeded(MDNet, 0.0, _CHANNELS), "MD-Net, dropout": seeded(MDNet, 0.2, _CHANNELS)}
    return {
        "scanners": nn.ModuleDict(scanners | {"PhaseNet, equal steps": _phasenet()}),
        "members": nn.ModuleDict(members),
        "longer": nn.ModuleDict({"PhaseNet, equal time": _phasenet()}),
    }


def _loss(network: nn.Module, batch: Batch) -> torch.Tensor:
    if isinstance(network, SeisFormer | MDNet):
        return batch_loss(network, batch)
    inputs, labels = batch
    with_noise = torch.cat([labels, 1 - labels.sum(dim=1, keepdim=True)], dim=1)
    return nn.functional.cross_entropy(network(inputs, logits=True).float(), with_noise)


def _train(family: nn.ModuleDict, steps: float, checkpoint: Path, seed: int) -> None:
    windows = SyntheticWindows()
    fed = next((network for network in family.values() if isinstance(network, MDNet)), SeisFormer())

    def loss(batch: Batch) -> torch.Tensor:
        return torch.stack([_loss(network, batch) for network in family.values()]).sum()

    fit(family, partial(draw_batch, fed, windows), loss, Steps(round(steps)), checkpoint, seed)


def trained(folder: Path, steps: int, seed: int) -> dict[str, nn.Module]:
    """All contenders of one seed. Checkpoints in `folder` spare what has been done."""
    folder.mkdir(parents=True, exist_ok=True)
    networks: dict[str, nn.Module] = {}
    for name, family in families(seed).items():
        _train(family, steps * (EQUAL_TIME if name == "longer" else 1), folder / f"{name}-{seed}.pt", seed)
        networks |= dict(family.items())
    return networks
