"""Making batches in worker processes, so that the device need not wait for them."""

import gc
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from export.training.machine import cores, start_worker

Batch = tuple[Tensor, Tensor]  # inputs and labels
Draw = Callable[[np.random.Generator], Batch]  # it runs in a fork, and so must not use CUDA


def data_workers(device: torch.device) -> int:
    """A GPU needs one core to drive it, and the rest make its data. A CPU keeps half of its cores to train on."""
    return cores() - 1 if device.type == "cuda" else cores() // 2


class _Synthetics(IterableDataset[tuple[Batch, float]]):
    def __init__(self, draw: Draw, seed: Sequence[int]) -> None:
        self._draw = draw
        self._seed = seed

    def __iter__(self) -> Iterator[tuple[Batch, float]]:
        worker = get_worker_info()
        rng = np.random.default_rng([*self._seed, worker.id if worker else 0])
        while True:
            began = time.process_time()
            batch = self._draw(rng)
            yield batch, (time.process_time() - began if worker else 0.0)


def batches(
    draw: Draw, seed: Sequence[int], workers: int, device: torch.device
) -> Generator[tuple[Batch, float], None, None]:
    """Endless batches, each with the seconds of a core that a worker spent on it. Closing this ends the workers.

    Args:
        draw: makes one batch. Each worker has its own copy of whatever that remembers.
        seed: to which each worker adds its number. The workers take turns, so with as many a seed repeats a run.
        workers: how many processes; with none, the batches are made in this one.
        device: that the batches are for.
    """
    parent_pid = os.getpid()
    gc.collect()  # or a fork would collect its parent's CUDA tensors, which crashes it
    yield from DataLoader(
        _Synthetics(draw, seed),
        batch_size=None,
        num_workers=workers,
        pin_memory=device.type == "cuda",
        worker_init_fn=lambda _: start_worker(parent_pid, 1),
        multiprocessing_context="fork" if workers else None,  # so that they share the labelled events
    )
