"""The device and the cores that training runs on, and worker processes for those cores."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from threadpoolctl import threadpool_limits

from edge.cpu import features
from edge.inference.lifetime import end_with_parent


def training_device() -> torch.device:
    """The GPU, if PyTorch has one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def device_name(device: torch.device) -> str:
    """For the training record."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu"


def fast_bfloat16(device: torch.device) -> bool:
    """Whether the device has instructions for it."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return "avx512_bf16" in features()


def cores() -> int:
    """As many as OMP_NUM_THREADS says, or else all that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdigit() and int(wanted):
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_worker(parent_pid: int, own_cores: int) -> None:
    """Make a new process keep to so many cores, and end when its parent does."""
    end_with_parent(parent_pid)
    os.environ["OMP_NUM_THREADS"] = str(own_cores)
    torch.set_num_threads(own_cores)
    threadpool_limits(1, "blas")


def worker_pool(workers: int, cores_each: int = 1) -> ProcessPoolExecutor:
    """They are not forked, since a fork can use neither CUDA nor its parent's threads."""
    return ProcessPoolExecutor(workers, get_context("spawn"), start_worker, (os.getpid(), cores_each))
