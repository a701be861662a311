"""MEL-Net on its paper's gradient model of 256 by 200 nodes, and its ablations.

python -m benchmarks.locators.melnet DIR [STEPS]    # needs the extra `waves`
"""

import sys
from pathlib import Path

import numpy as np
import torch

from edge.processing.location.neural.outputs import gaussians, peaks
from export.locators.waves import ricker, solve
from export.networks.melnet import ABLATIONS, MelNet, rates_for, squared_error
from export.training.budget import Steps
from export.training.loader import Batch
from export.training.loop import fit

NODES = np.array([256, 200])
CELL_M = 5.0
STEP_S = 0.009
PEAK_HZ = 20.0
SAMPLES = 96  # the paper's 200 samples span 1.8 s; after the first 96 there is only noise
AREA = np.array([[60, 30], [200, 170]])  # nodes that hold sources
TESTS = np.stack(np.meshgrid(np.arange(70, 191, 11)[:12], np.arange(40, 161, 13)), axis=-1).reshape(-1, 2)[:120]
SMALL = {"inputs": 1, "stride": (8, 3), "levels": 4, "widest": 48}  # which leaves a map of 32 by 32
# The whole network on maps of three sizes, and on the last of them without ASPP.
MAPS: dict[str, dict] = {
    "and ASPP, on 4 by 4 cells": {},
    "and ASPP, on 8 by 8 cells": {"poolings": 2, "rates": rates_for(8, 8)},
    "and ASPP, on 16 by 16 cells": {"poolings": 1, "rates": rates_for(16, 16)},
    "no ASPP, on 16 by 16 cells": {"poolings": 1, "aspp": False},
}


class Gathers:
    """The model does not change sideways, so one run from a surface point gives every source and receiver."""

    def __init__(self) -> None:
        speed = np.repeat(np.linspace(2000, 3000, NODES[1])[None], NODES[0], axis=0)
        cells = np.indices(NODES.tolist()).reshape(2, -1).T
        wavelet = ricker(PEAK_HZ * STEP_S / 3, 3 * SAMPLES)
        waves = solve(speed, CELL_M, STEP_S / 3, wavelet, np.array([[0, 0]]), cells)[0, :, ::3]
        self._waves = waves.reshape(*NODES, SAMPLES).transpose(1, 0, 2).copy()
        self._noise = np.random.default_rng(0).standard_normal(20_000_000, np.float32)

    def of(self, sources: np.ndarray, noise: float, rng: np.random.Generator) -> np.ndarray:
        """One gather (1, receivers, samples), with Gaussian noise of a share of its largest amplitude."""
        gather = sum(self._waves[z, np.abs(np.arange(NODES[0]) - x)] for x, z in sources)
        first = rng.integers(len(self._noise) - gather.size)
        return (gather / np.abs(gather).max() + noise * self._noise[first : first + gather.size].reshape(gather.shape))[
            None
        ]


def fracture(rng: np.random.Generator) -> np.ndarray:
    """Three or four sources along a line."""
    angle = rng.uniform(0, np.pi)
    count = rng.integers(3, 5)
    line = (np.arange(count) - (count - 1) / 2)[:, None] * 30 * np.array([np.cos(angle), np.sin(angle)])
    return np.rint(line + rng.uniform(AREA[0] + 45, AREA[1] - 45)).astype(int)


def trained(gathers: Gathers, path: Path, steps: int, changes: dict) -> MelNet:
    """In 20 to 60% noise, and never on a test node."""
    torch.manual_seed(0)
    network = MelNet(**SMALL, **changes)
    tested = set(map(tuple, TESTS.tolist()))

    def draw(rng: np.random.Generator) -> Batch:
        drawn = [fracture(rng) if rng.random() < 0.15 else rng.integers(*AREA, (1, 2)) for _ in range(48)]
        drawn = [sources for sources in drawn if tested.isdisjoint(map(tuple, sources.tolist()))][:32]
        inputs = np.stack([gathers.of(sources, rng.uniform(0.2, 0.6), rng) for sources in drawn])
        labels = np.stack([gaussians(sources / NODES, (32, 32), 1.1).max(axis=0)[None] for sources in drawn])
        return torch.from_numpy(inputs).contiguous(memory_format=torch.channels_last), torch.from_numpy(labels)

    def loss(batch: Batch) -> torch.Tensor:
        inputs, labels = batch
        return squared_error(network(inputs), labels)

    fit(network, draw, loss, Steps(steps), path.with_suffix(".pt"), seed=0)
    return network


def errors_m(
    network: MelNet, gathers: Gathers, sources: np.ndarray, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """From each source to the nearest of as many peaks as there are sources."""
    with torch.no_grad():
        image = network(torch.from_numpy(gathers.of(sources, noise, rng))[None]).sigmoid()[0, 0].numpy()
    found = peaks(image, 0.3)[0][: len(sources)] * NODES
    return CELL_M * np.linalg.norm(sources[:, None] - found, axis=-1).min(axis=1)


def main(folder: Path, steps: int) -> None:
    """Print one table. All networks learn from the same batches."""
    folder.mkdir(parents=True, exist_ok=True)
    gathers = Gathers()
    print("| Network | 20 to 40% noise | 50 to 60% noise | 3 or 4 sources, 20% |\n|---|---|---|---|")
    for name, changes in (ABLATIONS | MAPS).items():
        network = trained(gathers, folder / name, steps, changes)
        rng = np.random.default_rng(1)
        groups = [
            np.concatenate([errors_m(network, gathers, node[None], level, rng) for level in levels for node in TESTS])
            for levels in ((0.2, 0.3, 0.4), (0.5, 0.6))
        ]
        groups.append(np.concatenate([errors_m(network, gathers, fracture(rng), 0.2, rng) for _ in range(60)]))
        print(
            f"| {name} | " + " | ".join(f"{e.mean():.1f}, {e.max():.1f}" for e in groups) + " |",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 600)
