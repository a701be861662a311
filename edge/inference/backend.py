"""The seam between the pipeline and whatever runs a graph."""

import os
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
import onnxruntime

from firmware_bridge.errors import ModelError

BACKENDS = ("auto", "cpu", "cuda", "tensorrt")
_PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider", "tensorrt": "TensorrtExecutionProvider"}


class Graph(ABC):
    """One loaded network."""

    @abstractmethod
    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """The graph's `probability` output."""

    def __deepcopy__(self, memo: object) -> "Graph":
        return self


class OnnxGraph(Graph):
    """A graph on one of onnxruntime's providers. Raises ModelError rather than run on another."""

    def __init__(self, path: Path, backend: str) -> None:
        provider = _PROVIDERS[backend]
        if provider not in onnxruntime.get_available_providers():
            raise ModelError(
                f"back end {backend}: this onnxruntime has no {provider}; install onnxruntime-gpu, or use --backend cpu"
            )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = int(os.environ.get("OMP_NUM_THREADS") or min(os.cpu_count() or 1, 4))
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 3
        try:
            self._session = onnxruntime.InferenceSession(path.read_bytes(), options, providers=[provider])
        except Exception as error:  # onnxruntime's errors share no base class
            raise ModelError(f"{path}: back end {backend} cannot load it: {error}") from error
        self._session.disable_fallback()
        if self._session.get_providers()[0] != provider:
            raise ModelError(
                f"back end {backend}: {provider} did not start; check the GPU's drivers, or use --backend cpu"
            )

    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        return self._session.run(["probability"], inputs)[0]


def candidates(backend: str) -> list[str]:
    """The back ends to try, best first. One that is asked for by name stands alone."""
    if backend not in BACKENDS:
        raise ModelError(f"no back end is called {backend!r}; choose from {', '.join(BACKENDS)}")
    if backend != "auto":
        return [backend]
    return [name for name in ("tensorrt", "cuda", "cpu") if _PROVIDERS[name] in onnxruntime.get_available_providers()]
