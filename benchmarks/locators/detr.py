"""The detection transformer on a region of 1.4 by 0.8 km under a line of 4.2 km, with and without MLReal.

python -m benchmarks.locators.detr DIR [MINUTES]    # needs the extra `waves`
"""

import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

from edge.processing.location.neural.mlreal import transform
from edge.processing.location.neural.outputs import THRESHOLDS
from export.locators.waves import ricker, solve
from export.networks.detr import Detr, hungarian_loss
from export.training.budget import Minutes
from export.training.loader import Batch
from export.training.loop import fit

CELL_M = 12.5
STEP_S = 0.016
SEGMENT = 512
RECEIVERS = 64
CORNER = np.array([112, 80])
REGION = np.array([112, 64])  # cells: 1.4 km along the line, and 1 to 1.8 km deep
LAGS = np.arange(-14, 50)
HZ = fft.rfftfreq(SEGMENT, STEP_S)
SMALL = {"shape": (RECEIVERS, len(LAGS)), "inputs": 1, "dimensions": 2, "stride": (4, 2)}
Power = Callable[[int, np.random.Generator], np.ndarray | float]


def folded_rock() -> np.ndarray:
    """Speeds (along, down): faulted, folded beds on a gradient."""
    x, z = np.indices((337, 160)) * CELL_M
    bed = z + 160 * np.exp(-(((x - 2300) / 900) ** 2)) + 70 * (x + 0.5 * z > 2200)
    return 1900 + 0.6 * bed + np.random.default_rng(0).normal(0, 130, 40)[(bed // 70).astype(int)]


class Side:
    """Segments of one earth, wavelet and noise. By reciprocity, one run from each receiver serves every source."""

    def __init__(self, speed_m_s: np.ndarray, cells: np.ndarray) -> None:
        line = np.column_stack([np.linspace(0, 336, RECEIVERS).round(), np.zeros(RECEIVERS)]).astype(int)
        runs = [
            solve(speed_m_s, CELL_M, STEP_S / 2, ricker(10 * STEP_S / 2, 256), one[None], CORNER + cells)
            for one in line
        ]
        waves = np.concatenate([run[..., ::2] for run in runs]).transpose(1, 0, 2)
        self.positions = cells / REGION
        self.spectra = fft.rfft(waves / np.abs(waves).max(axis=(1, 2), keepdims=True), SEGMENT)
        self.noise = fft.rfft(0.1 * np.random.default_rng(len(cells)).standard_normal((8192, SEGMENT), np.float32))

    def changed(self) -> "Side":
        """With a lower, ringing wavelet of another phase, and noise that is strongest at 7 Hz."""
        other = deepcopy(self)
        wavelet = 1j * (0.25 + 1 / (1 + 6j * (HZ / 7 - 7 / np.maximum(HZ, 0.01)) / 2))
        other.spectra *= (2 * wavelet).astype(np.complex64)
        other.noise *= (0.4 + 2 * np.exp(-(((HZ - 7) / 3) ** 2))).astype(np.float32)
        return other

    def segments(self, counts: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Spectra (segments, receivers, frequencies) and the events in them, at any origin times."""
        spectra = self.noise[rng.integers(len(self.noise), size=(len(counts), RECEIVERS))]
        true = np.zeros((len(counts), 3, 3), np.float32)
        for segment, count in enumerate(counts):
            for slot, source in enumerate(rng.integers(len(self.positions), size=count)):
                late = rng.uniform(0.7, 1) * np.exp(-2j * np.pi * HZ * STEP_S * rng.uniform(0, SEGMENT))
                spectra[segment] += self.spectra[source] * late.astype(np.complex64)
                true[segment, slot] = 1, *self.positions[source]
        return spectra, true

    def powers(self, rng: np.random.Generator) -> np.ndarray:
        """The autocorrelations, as spectra, of 200 unlabelled segments."""
        return np.square(np.abs(self.segments(rng.integers(1, 4, 200), rng)[0])).mean(axis=1, keepdims=True)

    def batch(self, counts: np.ndarray, power: Power, rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        """Network inputs and labels."""
        spectra, true = self.segments(counts, rng)
        lags = transform(spectra, spectra[:, RECEIVERS // 2, None], power(len(counts), rng))[..., LAGS]
        lags[:, RECEIVERS // 2] = 0  # the reference's own noise correlates there
        lags /= lags.std(axis=(1, 2), keepdims=True)
        return torch.from_numpy(lags[:, None]).contiguous(memory_format=torch.channels_last), torch.from_numpy(true)


def train(network: Detr, side: Side, power: Power, minutes: float, path: Path, rate: float) -> None:
    """On the paper's mix: one window in thirteen is empty."""

    def draw(rng: np.random.Generator) -> Batch:
        return side.batch(rng.choice(4, 64, p=np.array([1, 4, 4, 4]) / 13), power, rng)

    def loss(batch: Batch) -> torch.Tensor:
        inputs, true = batch
        return hungarian_loss(network(inputs), true)

    fit(network, draw, loss, Minutes(minutes), path, seed=0, rate=rate)


def score(name: str, network: Detr, side: Side, power: Power) -> None:
    """On 500 windows of each count. As in the paper, errors are of the windows that are counted rightly."""
    rng = np.random.default_rng(1)
    cells = []
    for count in range(4):
        inputs, true = side.batch(np.full(500, count), power, rng)
        with torch.no_grad():
            found = [one[one[:, 0] > THRESHOLDS["detr"], 1:] for one in network(inputs).sigmoid().numpy()]
        apart = [
            np.linalg.norm((one[:, None] - its[:count, 1:]) * REGION * CELL_M, axis=-1)
            for one, its in zip(found, true.numpy(), strict=True)
            if len(one) == count
        ]
        errors = [each[linear_sum_assignment(each)].mean() for each in apart if count]
        cells.append(f"{len(apart) / len(found):.1%}" + (f", {np.mean(errors):.0f} m" if errors else ""))
    print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def main(folder: Path, minutes: float) -> None:
    """Trained in the smoothed earth and tested in the true one. MLReal gets a further quarter of the minutes."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    rock = folded_rock()
    cells = np.indices((REGION + 1).tolist()).reshape(2, -1).T
    cells = rng.permutation(cells)
    synthetic = Side(1 / gaussian_filter(1 / rock, 4), cells[1000:])
    true = Side(rock, cells[:1000])
    torch.manual_seed(0)
    network = Detr(**SMALL)
    field = true.changed()
    train(network, synthetic, lambda *_: 1.0, minutes, folder / "plain.pt", 3e-3)
    print("| Test | No event | One | Two | Three |\n|---|---|---|---|---|")
    score("Same wavelet and noise", network, true, lambda *_: 1.0)
    score("Both changed, without MLReal", network, field, lambda *_: 1.0)
    of_field = field.powers(rng)
    of_synthetics = synthetic.powers(rng).mean(axis=0)
    train(
        network, synthetic, lambda n, rng: of_field[rng.integers(200, size=n)], minutes / 4, folder / "mlreal.pt", 1e-3
    )
    score("Both changed, with MLReal", network, field, lambda *_: of_synthetics)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 60.0)
