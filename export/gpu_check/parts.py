"""The parts of the check. Each imports its own libraries, so that a missing one costs only the parts that need it."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from export.gpu_check.outcome import Failed, Figures, Skipped

_NETWORKS = {"seisformer": "seisformer", "mdnet": "mdnet-2", "qnet": "qnet", "melnet": "melnet", "detr": "detr"}


@dataclass(frozen=True)
class Settings:
    """Of one check."""

    steps: int  # of each training
    events: int  # in the simulated stage
    allow_cpu: bool  # whether PyTorch's parts run with no GPU


def _need_gpu(allow_cpu: bool) -> None:
    import torch

    if not (allow_cpu or torch.cuda.is_available()):
        raise Skipped(f"PyTorch {torch.__version__} has no CUDA device")


def _memory(_settings: Settings, _folder: Path) -> Figures:
    from export.gpu_check.memory import check_memory

    if find_spec("cuda") is None:
        raise Skipped("cuda-bindings is not installed")
    _need_gpu(allow_cpu=False)
    return check_memory()


def _half(settings: Settings, _folder: Path) -> Figures:
    from export.gpu_check.half import check_half

    _need_gpu(settings.allow_cpu)
    return check_half(settings.events)


def _backend(backend: str, _settings: Settings, _folder: Path) -> Figures:
    from export.gpu_check.backends import check_backend

    return check_backend(backend)


def _recipe(settings: Settings, folder: Path) -> Figures:
    from export.gpu_check.training import check_recipe

    _need_gpu(settings.allow_cpu)
    return check_recipe(settings.steps, folder)


def _training(network: str, published: bool, settings: Settings, folder: Path) -> Figures:
    from export.gpu_check.training import check_training

    _need_gpu(settings.allow_cpu)
    return check_training(network, published, settings.steps, folder)


# What the box itself runs comes first, in case time runs out.
PARTS: dict[str, Callable[[Settings, Path], Figures]] = {
    "memory": _memory,
    "half": _half,
    "backend-tensorrt": partial(_backend, "tensorrt"),
    "backend-cuda": partial(_backend, "cuda"),
    "recipe": _recipe,
    **{
        f"{size}-{name}": partial(_training, network, size == "published")
        for size in ("small", "published")
        for name, network in _NETWORKS.items()
    },
}


def run_part(name: str, settings: Settings, folder: Path) -> Figures:
    """Its `status`, with any `reason` and its figures. `folder` is empty, and is the part's to write in."""
    try:
        return {"status": "passed", **PARTS[name](settings, folder)}
    except Skipped as reason:
        return {"status": "skipped", "reason": str(reason)}
    except ModuleNotFoundError as error:
        return {"status": "skipped", "reason": f"{error.name} is not installed"}
    except Failed as failure:
        return {"status": "failed", "reason": str(failure), **failure.figures}
    except Exception as error:  # whatever goes wrong on a GPU is a result
        return {"status": "failed", "reason": repr(error), "traceback": traceback.format_exc().splitlines()}
