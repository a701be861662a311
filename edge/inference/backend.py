"""The seam between the pipeline and whatever runs a graph."""

import os
from abc import ABC, abstractmethod
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import onnxruntime

from edge.cpu import features
from firmware_bridge.errors import ModelError

BACKENDS = ("auto", "cpu", "cuda", "tensorrt")
Shapes = dict[str, tuple[tuple[int, ...], ...]]  # each input's least, usual and largest
_PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider"}
_JETSON = Path("/etc/nv_tegra_release")
_DOT_PRODUCTS = {"avx2", "asimddp"}  # of 8-bit numbers, on x86 and on Arm

if os.environ["ORT_DISABLE_TELEMETRY"] == "1":  # for a program that imported onnxruntime before fracbox could set it
    onnxruntime.disable_telemetry_events()


def int8_pays() -> bool:
    """Whether this processor has dot products of whole numbers. Without them such a graph is slow.

    It is asked and not timed, so that a busy moment at the start cannot change the picks. AVX2 without VNNI sums
    pairs of products in 16 bits, which may saturate; the check against the known outputs shows whether that matters.
    """
    return not _DOT_PRODUCTS.isdisjoint(features())


class Graph(ABC):
    """One loaded network. It may be run from several threads."""

    int8 = False  # whether it works in whole numbers

    @abstractmethod
    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """The graph's `probability` output."""

    def pin(self, array: np.ndarray) -> None:  # noqa: B027
        """A hint that slices of this array, which never changes, will be given as inputs again and again."""


class OnnxGraph(Graph):
    """A graph on one of onnxruntime's providers. Raises ModelError rather than run on another.

    With `arena` it keeps its working memory between calls. That is quicker, but for every graph it would double the
    process's memory.
    """

    def __init__(self, path: Path, backend: str, int8: bool = False, arena: bool = False) -> None:
        provider, self._path, self.int8 = _PROVIDERS[backend], path, int8
        if provider not in onnxruntime.get_available_providers():
            raise ModelError(
                f"back end {backend}: this onnxruntime has no {provider}; install onnxruntime-gpu, or use --backend cpu"
            )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the graphs are small, so cores are better spent on several at once
        options.enable_cpu_mem_arena = arena
        options.log_severity_level = 4
        try:
            self._session = onnxruntime.InferenceSession(str(path), options, providers=[provider])
        except Exception as error:  # onnxruntime's errors share no base class
            raise ModelError(f"{path}: back end {backend} cannot load it: {error}") from error
        self._session.disable_fallback()
        if self._session.get_providers()[0] != provider:
            raise ModelError(
                f"back end {backend}: {provider} did not start; check the GPU's drivers, or use --backend cpu"
            )

    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        try:
            return self._session.run(["probability"], inputs)[0]
        except Exception as error:
            raise ModelError(f"{self._path}: it cannot be run: {error}") from error


def candidates(backend: str) -> list[str]:
    """The back ends to try, best first. One that is asked for by name stands alone."""
    if backend not in BACKENDS:
        raise ModelError(f"no back end is called {backend!r}; choose from {', '.join(BACKENDS)}")
    if backend != "auto":
        return [backend]
    expected = {
        "tensorrt": _JETSON.exists() or find_spec("tensorrt"),
        "cuda": _PROVIDERS["cuda"] in onnxruntime.get_available_providers(),
        "cpu": True,
    }
    return [name for name, there in expected.items() if there]
