"""The pickers beside their ablations and PhaseNet: on synthetics, on real records, and the router's choices.

python -m benchmarks.pickers DIR [--steps N] [--seeds N] [--real NAME RECORDS TRUTH LOW HIGH]...

It needs the extra `train`, ObsPy and SeisBench. DIR keeps the trained networks.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pickers import parts, router
from benchmarks.pickers.contenders import Contender, of_networks, shipped
from benchmarks.pickers.training import SEEDS, STEPS, trained
from benchmarks.pickers.trials import HIT, LEVELS, Trial, f1, gathers, misses, real_gathers
from edge.inference.bundle import SCANNER, open_bundle
from export.bundling.graphs import load_weights
from export.networks.seisformer import ROUTES, SeisFormer

_THRESHOLDS = (0.05, 0.15, 0.3, 0.5)


def _row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _head(*cells: str) -> None:
    print()
    _row(*cells)
    print("|---" * len(cells) + "|")


def _spread(by_seed: Sequence[float], places: int = 2) -> str:
    """The mean, and half of the range."""
    mean = f"{np.mean(by_seed):.{places}f}"
    return f"{mean} ± {np.ptp(by_seed) / 2:.{places}f}" if len(by_seed) > 1 else mean


def _synthetic(pick: Contender, tuning: list[Trial], levels: list[list[Trial]]) -> list[float]:
    """F1 at each level, and the mean error of the right picks at all."""
    threshold = max(_THRESHOLDS, key=lambda least: f1(misses(partial(pick, threshold=least), tuning)[0]))
    by_level = [misses(partial(pick, threshold=threshold), trials)[0] for trials in levels]
    every = np.hstack(by_level)
    return [*map(f1, by_level), every[every < HIT].mean()]


def _real(pick: Contender, trials: list[Trial]) -> np.ndarray:
    """The percentages of the true P and S onsets at which the highest peak lies."""
    miss, picked = misses(partial(pick, threshold=0), trials)
    return 100 * (miss < HIT).sum(axis=1) / picked.sum(axis=1)


def main(folder: Path, steps: int, seeds: int, real: dict[str, list[Trial]]) -> None:
    """Print the tables."""
    networks = [trained(folder, steps, seed) for seed in range(seeds)]
    by_seed = [of_networks(its) for its in networks]
    contenders = {name: [its[name] for its in by_seed] for name in by_seed[0]}
    levels = [gathers(snr_db) for snr_db in LEVELS.values()]
    tuning = gathers(5, seed=78_000)[:15]

    _head("Picker", *LEVELS, "Error")
    for name, picks in (contenders | {name: [pick] for name, pick in shipped().items()}).items():
        figures = np.array([_synthetic(pick, tuning, levels) for pick in picks])
        _row(name, *map(_spread, figures.T))

    _head("Picker", *(f"{name}: P, S" for name in real))
    for name, picks in contenders.items():
        by_set = [np.array([_real(pick, trials) for pick in picks]) for trials in real.values()]
        _row(name, *(", ".join(_spread(phase, 0) for phase in shares.T) for shares in by_set))

    bundle = open_bundle()
    default = SeisFormer(**bundle.network(SCANNER).settings).eval()
    load_weights(default, bundle.folder / bundle.network(SCANNER).graph)
    scanners = {"Default": default} | {f"Seed {seed}": its["SeisFormer"] for seed, its in enumerate(networks)}
    windows = ", ".join(str(window) for window, _ in ROUTES)
    _head("SeisFormer", *router.shares(default, levels[0]), f"F1: routed; forced to {windows}")
    for name, scanner in scanners.items():
        assert isinstance(scanner, SeisFormer)
        chosen = [
            ", ".join(f"{100 * share:.0f}" for share in its) for its in router.shares(scanner, levels[0]).values()
        ]
        _row(name, *chosen, ", ".join(f"{value:.2f}" for value in router.forced_f1(scanner, levels[1])))

    changed = {name: parts.ablated(scanner, levels[1]) for name, scanner in scanners.items()}
    _head("SeisFormer at 10 dB", *changed["Default"])
    for name, by_part in changed.items():
        _row(name, *(f"{value:.2f}" for value in by_part.values()))

    _head("One layer (ms)", *(f"{tokens} tokens" for tokens in parts.TOKENS))
    for name, ablation in (("Nystrom", None), ("Exact", "exact attention")):
        _row(name, *(f"{parts.layer_ms(tokens, ablation):.1f}" for tokens in parts.TOKENS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--real", nargs=5, action="append", default=[])
    given = parser.parse_args()
    sets = {
        name: real_gathers(Path(records), Path(truth), (float(low), float(high)))
        for name, records, truth, low, high in given.real
    }
    main(given.folder, given.steps, given.seeds, sets)
