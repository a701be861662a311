"""The two sizes of each locator: one that learns in minutes on a CPU, and its paper's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from edge.processing.location.neural.view import View
from export.networks import detr, melnet, qnet

# Rows and columns of raw traces. MEL-Net's 200 columns are rounded up, and the transformer's paper states none.
RAW_SHAPES = {"qnet": (96, 1024), "melnet": (256, 224), "detr": (128, 256)}
_PUBLISHED = {"qnet": qnet.PUBLISHED, "melnet": melnet.PUBLISHED, "detr": detr.PUBLISHED}
_SMALL_MELNET = {"levels": 4, "widest": 48, "poolings": 1}
_SMALL_DEPTHS = 12  # cells of QNet's volume
_SMALL_SIGMA = 1.2  # cells
_PUBLISHED_SIGMA = {"qnet": 7.0, "melnet": 4.0}  # QNet's paper has 200 m, in cells of 23 to 34 m


@dataclass(frozen=True)
class Windows:
    """How many windows go into each part of a training."""

    batch: int
    validation: int  # that choose the epoch
    held_out: int  # that measure the errors


_SMALL_WINDOWS = Windows(32, 256, 768)
_GPU_BATCH = 20  # at a published size
_CPU_BATCH = 2  # the first is QNet's paper's
_MIN_VALIDATION = 4  # windows
_VALIDATION_PER_MINUTE = 2  # windows; a published size takes up to a second for one on a CPU


def windows(view: View, minutes: float) -> Windows:
    """For a training of so many minutes."""
    if view.raw_shape is None:
        return _SMALL_WINDOWS
    on_gpu = torch.cuda.is_available()
    affordable = _VALIDATION_PER_MINUTE * minutes * (_GPU_BATCH if on_gpu else 1)
    validation = int(np.clip(affordable, _MIN_VALIDATION, _SMALL_WINDOWS.validation))
    return Windows(_GPU_BATCH if on_gpu else _CPU_BATCH, validation, 3 * validation)


def label_shape(name: str, view: View) -> tuple[int, ...]:
    """The cells of QNet's volume, or of one of MEL-Net's planes."""
    rows, columns = view.shape
    if view.raw_shape is None:
        return (_SMALL_DEPTHS, rows, columns // 4) if name == "qnet" else (rows, columns // 2)
    if name == "qnet":
        return qnet.PUBLISHED["depths"], rows, columns // 2 ** qnet.PUBLISHED["time_steps"]
    return rows, columns


def label_sigma(name: str, view: View) -> float:
    """The standard deviation of a label's Gaussian, in cells."""
    return _SMALL_SIGMA if view.raw_shape is None else _PUBLISHED_SIGMA[name]


def settings(name: str, view: View, radial: bool) -> dict[str, Any]:
    """The arguments that build a network for this view: its paper's if the view is of raw traces."""
    published = view.raw_shape is not None
    chosen = dict(_PUBLISHED[name]) if published else {}
    if name == "detr" and published:
        chosen["shape"] = view.shape
    if name == "melnet":
        chosen |= {"planes": 1 if radial else 2} | ({} if published else _SMALL_MELNET)
        rows, columns = label_shape(name, view)
        shrunk = 2 ** chosen["poolings"]
        chosen["rates"] = melnet.rates_for(rows // shrunk, columns // shrunk)
    return chosen
