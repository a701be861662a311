"""A graph as a cached FP16 engine."""

import hashlib
import json
import logging
import math
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from edge.inference.backend import Graph, Shapes
from edge.inference.bundle import Bundle, file_hash
from edge.inference.tensorrt.device import Device
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
_BUILD_S = 1200
_OUTPUT = "probability"


def _build(graph: Path, engine: Path, shapes: Shapes) -> None:
    log.info("building a TensorRT engine for %s; this takes minutes, once", graph.name)
    partial = engine.with_suffix(f".{os.getpid()}.partial")
    try:
        engine.parent.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-m", "edge.inference.tensorrt.build", str(graph), str(partial), json.dumps(shapes)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_BUILD_S)
        if done.returncode:
            raise ModelError(
                f"{graph}: TensorRT could not build it (exit {done.returncode}): {done.stderr.strip()[-400:]}"
            )
        engine.with_suffix(".sha256").write_text(file_hash(partial))
        partial.replace(engine)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ModelError(f"{engine}: no engine was built: {error}") from error


def _stored(engine: Path) -> bytes | None:
    """An engine is executable code, and TensorRT may accept a damaged one, so its hash is checked first."""
    try:
        data = engine.read_bytes()
        return data if hashlib.sha256(data).hexdigest().encode() == engine.with_suffix(".sha256").read_bytes() else None
    except OSError:
        return None


class TensorRtGraph(Graph):
    """Device buffers are made once, for the largest of `shapes`. Raises ModelError."""

    def __init__(self, bundle: Bundle, name: str, shapes: Shapes, cache: Path) -> None:
        try:
            import tensorrt as trt
        except (ImportError, OSError) as error:
            raise ModelError(
                f"back end tensorrt: {error}; on a Jetson, install python3-libnvinfer and use the system's site"
                " packages"
            ) from error
        self._device, self._lock, network = Device(), threading.Lock(), bundle.network(name)
        made_from = [
            bundle.manifest.sha256[network.half_graph],
            bundle.manifest.sha256[network.weights],
            trt.__version__,
            self._device.name,
            "fp16",
            shapes,
        ]
        path = cache / "engines" / f"{name}-{hashlib.sha256(json.dumps(made_from).encode()).hexdigest()[:24]}.engine"
        self._logger = trt.Logger(trt.Logger.WARNING)
        self._runtime = trt.Runtime(self._logger)
        if (engine := self._deserialise(path)) is None:
            _build(bundle.folder / network.half_graph, path, shapes)
            engine = self._deserialise(path)
        if engine is None or (context := engine.create_execution_context()) is None:
            raise ModelError(f"{path}: TensorRT {trt.__version__} cannot run the engine that it has just built")
        self._engine, self._context = engine, context
        self._shape_inputs({key: sizes[-1] for key, sizes in shapes.items()})
        self._buffers: dict[str, int] = {}
        for tensor in map(engine.get_tensor_name, range(engine.num_io_tensors)):  # all are float32
            self._buffers[tensor] = self._device.allocate(4 * math.prod(context.get_tensor_shape(tensor)))
            context.set_tensor_address(tensor, self._buffers[tensor])
        self._pinned: list[tuple[np.ndarray, int]] = []

    def _deserialise(self, path: Path) -> Any:
        data = _stored(path)
        return self._runtime.deserialize_cuda_engine(data) if data else None

    def _shape_inputs(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if not self._context.set_input_shape(name, shape):
                raise ModelError(f"back end tensorrt: the engine was not built for {name} of shape {shape}")

    def pin(self, array: np.ndarray) -> None:
        self._pinned.append((array, self._device.allocate(array.nbytes)))
        self._device.upload(self._pinned[-1][1], array)
        self._device.wait()

    def _send(self, name: str, array: np.ndarray) -> None:
        for pinned, address in self._pinned:
            if 0 <= (offset := array.ctypes.data - pinned.ctypes.data) <= pinned.nbytes - array.nbytes:
                # Copied rather than pointed at, since a tensor's address must be aligned to 256 bytes.
                return self._device.move(self._buffers[name], address + offset, array.nbytes)
        return self._device.upload(self._buffers[name], array)

    def run(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        inputs = {name: np.ascontiguousarray(array, np.float32) for name, array in inputs.items()}
        with self._lock:
            self._shape_inputs({name: array.shape for name, array in inputs.items()})
            for name, array in inputs.items():
                self._send(name, array)
            if not self._context.execute_async_v3(stream_handle=int(self._device.stream)):
                raise ModelError("back end tensorrt: the engine failed to run")
            answer = np.empty(tuple(self._context.get_tensor_shape(_OUTPUT)), np.float32)
            self._device.download(answer, self._buffers[_OUTPUT])
            self._device.wait()
        return answer
