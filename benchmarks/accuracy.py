"""The pickers on held-out synthetic gathers: by noise level, by ablation, and beside other pickers.

python -m benchmarks.accuracy DIR [MINUTES]    # needs the extra `train`, ObsPy and SeisBench
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from obspy.signal.trigger import aic_simple, classic_sta_lta
from seisbench.models import VariableLengthPhaseNet

from calibration.synthetics.noise import at_event_snr, composite
from edge.inference.bundle import open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.site.band import compress
from export.networks.mdnet import MDNet
from export.networks.seisformer import ABLATIONS, SeisFormer
from export.training.kinds import RECEIVERS
from export.training.loop import fit
from export.training.stock import band_pass, make_event
from export.training.tasks import batch_loss, draw_batch
from export.training.windows import SyntheticWindows, add_signal

GATHERS, LENGTH, HIT = 60, 1024, 10  # a pick within HIT samples of the truth is right
LEVELS = {"clean": 30, "10 dB": 10, "5 dB": 5, "2 dB": 2}
Picker = Callable[[np.ndarray], np.ndarray]  # a gather in units of the noise, to picks (2, receivers) or NaN


def gathers(snr_db: float, seed: int = 77_000) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same events at every level, cut roughly along their arrivals, with their onsets."""
    rng, out = np.random.default_rng(seed), []
    while len(out) < GATHERS:
        event = make_event(rng)
        if np.ptp(event.onset, axis=0).max() > 400:
            continue
        starts = np.rint(event.onset.mean(axis=0) - rng.uniform(500, 650) + rng.normal(0, 1, RECEIVERS)).astype(int)
        clean, onset, time = np.zeros((RECEIVERS, 3, LENGTH), np.float32), event.onset - starts, np.arange(LENGTH)
        add_signal(clean, event, starts, np.ones((RECEIVERS, 1, 1), np.float32))
        noise = band_pass(composite(RECEIVERS, 2 * LENGTH + 512, 0.025, rng), rng)[..., -LENGTH:]
        noisy = np.array(
            [
                at_event_snr(c, n, (time > p - 100) & (time < s + 100), snr_db)
                for c, n, p, s in zip(clean, noise, *onset, strict=True)
            ]
        )
        out.append((noisy / noisy[..., :190].std(axis=-1, keepdims=True), onset))
    return out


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


def figures(pick: Picker, tests: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, ...]:
    """Precision, recall, F1, and the mean P and S error of the right picks."""
    miss = np.abs(np.hstack([pick(gather) - onset for gather, onset in tests]))
    right, made = miss < HIT, np.isfinite(miss).sum()
    errors = [float(m[r].mean()) if r.any() else np.nan for m, r in zip(miss, right, strict=True)]
    return right.sum() / max(made, 1), right.mean(), 2 * right.sum() / (made + miss.size), *errors


def trained(network: torch.nn.Module, path: Path, minutes: float) -> torch.nn.Module:
    """From random weights, on the training synthetics."""
    windows, stand_in = SyntheticWindows(), SeisFormer()

    def loss(rng: np.random.Generator) -> torch.Tensor:
        if isinstance(network, SeisFormer | MDNet):
            return batch_loss(network, draw_batch(network, windows, rng))
        inputs, labels = draw_batch(stand_in, windows, rng)
        target = torch.cat([labels, 1 - labels.sum(dim=1, keepdim=True)], dim=1)
        return torch.nn.functional.cross_entropy(network(inputs, logits=True).float(), target)

    fit(network, loss, minutes, path.with_suffix(".pt"), seed=0)
    return network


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


def contenders(folder: Path, minutes: float) -> dict[str, Callable[[np.ndarray, float], np.ndarray]]:
    """The default bundle, and networks trained here for `minutes` each."""
    torch.manual_seed(0)
    probabilities: dict[str, Callable] = {}
    for ablation in (None, *ABLATIONS):
        network = trained(SeisFormer(ablation=ablation), folder / str(ablation), minutes)
        probabilities[f"SeisFormer{f', {ablation}' if ablation else ''}"] = lambda g, n=network: n(torch.from_numpy(g))[
            0
        ].softmax(dim=1)[:, :2]
    phasenet = trained(VariableLengthPhaseNet(in_samples=LENGTH, phases="PSN"), folder / "phasenet", minutes)
    probabilities["PhaseNet"] = lambda g: phasenet(torch.from_numpy(g))[:, :2]
    plain, dropped = (trained(MDNet(rate), folder / f"mdnet-{round(10 * rate)}", minutes) for rate in (0.0, 0.2))
    for name, network, passes in (
        ("no dropout", plain, 0),
        ("dropout 0.2", dropped, 0),
        ("Monte Carlo dropout 0.2", dropped, 8),
    ):
        probabilities[f"MD-Net, {name}"] = partial(mdnet, network, passes)
    pickers = load_pickers(open_bundle(), "cpu")
    scan, members = (lambda g: pickers.scanner.run({"traces": g})), partial(ensemble, pickers)
    shipped = {
        "Default SeisFormer": scan,
        "Default MD-Nets": members,
        "Default, fused": lambda g: 0.75 * members(g) + 0.25 * np.sqrt(scan(g)[..., :1000]),
    }
    return {name: by_peak(p) for name, p in (shipped | probabilities).items()} | {"STA/LTA with AIC": sta_lta_aic}


def main(folder: Path, minutes: float) -> None:
    """Print one table. Each picker's threshold is the best on other gathers at 5 dB."""
    folder.mkdir(parents=True, exist_ok=True)
    pickers = contenders(folder, minutes)
    tests, tuning = [gathers(snr_db) for snr_db in LEVELS.values()], gathers(5, seed=78_000)[:15]
    print("| Picker | " + " | ".join(LEVELS) + " |\n|---" + "|---" * len(LEVELS) + "|")
    for name, pick in pickers.items():
        threshold = max((0.05, 0.15, 0.3, 0.5), key=lambda t, pick=pick: figures(partial(pick, threshold=t), tuning)[2])
        rows = [figures(partial(pick, threshold=threshold), test) for test in tests]
        print(
            f"| {name} | "
            + " | ".join("{2:.2f} ({0:.2f}, {1:.2f}); {3:.1f}, {4:.1f}".format(*row) for row in rows)
            + " |",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 1.5)
