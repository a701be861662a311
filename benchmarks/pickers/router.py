"""What SeisFormer's router chooses, and what its choice is worth."""

from copy import deepcopy

import numpy as np
import torch

from benchmarks.pickers.contenders import of_network
from benchmarks.pickers.trials import Trial, f1, misses
from edge.site.band import compress
from export.networks.seisformer import HOP, ROUTES, SeisFormer

_SLOW_PERIOD = 14  # samples
_THRESHOLD = 0.15


def _period(after_onset: np.ndarray) -> float:
    return float(2 * np.pi * np.sqrt(np.square(after_onset).sum() / np.square(np.diff(after_onset)).sum()))


def shares(network: SeisFormer, trials: list[Trial]) -> dict[str, np.ndarray]:
    """For each kind of hop, how often each window is chosen."""
    chosen: dict[str, list[np.ndarray]] = {}
    for gather, onsets in trials:
        with torch.no_grad():
            routes = network(torch.from_numpy(compress(gather)))[1].numpy()
        for traces, its, (p, s) in zip(gather, routes, onsets.T.astype(int), strict=True):
            pace = "slow" if _period(traces[:, s : s + 2 * HOP]) > _SLOW_PERIOD else "sharp"
            hops = {"noise": 2, f"{pace} P": p // HOP, f"{pace} S": s // HOP, "coda": s // HOP + 4}
            for kind, hop in hops.items():
                chosen.setdefault(kind, []).append(its[hop])
    return {kind: np.mean(chosen[kind], axis=0) for kind in ("noise", "sharp P", "slow P", "sharp S", "slow S", "coda")}


def forced_f1(network: SeisFormer, trials: list[Trial]) -> list[float]:
    """With the router left alone, and then with every hop sent to each window in turn."""
    networks = [network]
    for route in range(len(ROUTES)):
        networks.append(deepcopy(network))
        networks[-1].router.score.bias.data[route] += 1000
    picks = [of_network(one) for one in networks]
    return [f1(misses(lambda gather, pick=pick: pick(gather, _THRESHOLD), trials)[0]) for pick in picks]
