"""The interface between the pipeline and whatever runs a graph, and its onnxruntime back ends."""

import os
from abc import ABC, abstractmethod
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import onnxruntime

from edge.cpu import features
from firmware_bridge.errors import ModelError

BACKENDS = ("auto", "cpu", "cuda", "tensorrt")
PROBABILITY = "probability"  # the name of a network's output
Shapes = dict[str, tuple[tuple[int, ...], ...]]  # each input's least, usual and largest shape
_PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider"}
_JETSON = Path("/etc/nv_tegra_release")  # exists only on a Jetson
_FATAL_ONLY = 4  # onnxruntime's log level; its errors are raised anyway
_DOT_PRODUCTS = {"avx2", "asimddp"}  # of 8-bit numbers, on x86 and on Arm

if os.environ["ORT_DISABLE_TELEMETRY"] == "1":  # for a program that imported onnxruntime before fracbox could set it
    onnxruntime.disable_telemetry_events()


def is_int8_faster() -> bool:
    """Whether this processor has dot products of 8-bit integers. Without them an 8-bit graph is slow.

    This is looked up and not timed, so that a busy moment at the start cannot change the picks. AVX2 without VNNI sums
    pairs of products in 16 bits, which may saturate; the check against the known outputs shows whether that matters.
    """
    return not _DOT_PRODUCTS.isdisjoint(features())


class Graph(ABC):
    """One loaded network. It may be run from several threads."""

    int8 = False  # whether it computes in 8-bit integers

    @abstractmethod
    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """The graph's output, which for a network is `PROBABILITY`.

        Raises:
            ModelError: if it cannot be run.
        """

    def pin(self, array: np.ndarray) -> None:  # noqa: B027
        """A hint that slices of this array, which never changes, will be given as inputs again and again."""


class OnnxGraph(Graph):
    """A graph on one of onnxruntime's providers.

    Args:
        path: the ONNX file.
        backend: "cpu" or "cuda".
        int8: whether the graph computes in 8-bit integers.
        arena: whether it keeps its working memory between calls. That is quicker, but for every graph it would double
            the process's memory.
        output: the name of the output that it gives.

    Raises:
        ModelError: if that provider cannot load it. It never falls back to another.
    """

    def __init__(
        self, path: Path, backend: str, int8: bool = False, arena: bool = False, output: str = PROBABILITY
    ) -> None:
        self.int8 = int8
        self._output = output
        self._path = path
        provider = _PROVIDERS[backend]
        if provider not in onnxruntime.get_available_providers():
            raise ModelError(
                f"back end {backend}: this onnxruntime has no {provider}; install onnxruntime-gpu, or use --backend cpu"
            )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the graphs are small, so cores are better spent on several at once
        options.enable_cpu_mem_arena = arena
        options.log_severity_level = _FATAL_ONLY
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
            return self._session.run([self._output], inputs)[0]
        except Exception as error:
            raise ModelError(f"{self._path}: it cannot be run: {error}") from error


def candidates(backend: str) -> list[str]:
    """The back ends to try, best first. One that is asked for by name stands alone.

    Raises:
        ModelError: if there is none of that name.
    """
    if backend not in BACKENDS:
        raise ModelError(f"no back end is called {backend!r}; choose from {', '.join(BACKENDS)}")
    if backend != "auto":
        return [backend]
    is_expected = {
        "tensorrt": _JETSON.exists() or find_spec("tensorrt"),
        "cuda": _PROVIDERS["cuda"] in onnxruntime.get_available_providers(),
        "cpu": True,
    }
    return [name for name in is_expected if is_expected[name]]
