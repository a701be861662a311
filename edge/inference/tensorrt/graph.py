"""A graph as a cached engine."""

import hashlib
import json
import logging
import math
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edge.inference.backend import PROBABILITY, Graph, Shapes
from edge.inference.bundle import Bundle, file_hash
from edge.inference.tensorrt.device import Device
from firmware_bridge.errors import ModelError

log = logging.getLogger("fracbox")
_BUILD_S = 1200  # the longest that building an engine may take
_ERROR_LENGTH = 400  # characters at the end of the builder's output that go into an error
_FLOAT_BYTES = 4  # all inputs and outputs are in single precision


class EngineSource(NamedTuple):
    """What an engine is built from."""

    name: str
    graph: Path
    hashes: tuple[str, ...]  # of that file, and of its weights
    output: str = PROBABILITY
    is_half: bool = True  # whether it may compute in half precision

    @classmethod
    def of_network(cls, bundle: Bundle, name: str) -> "EngineSource":
        """One of a bundle's networks, in half precision."""
        network = bundle.network(name)
        hashes = bundle.manifest.sha256[network.half_graph], bundle.manifest.sha256[network.weights]
        return cls(name, bundle.folder / network.half_graph, hashes)


def _build(source: EngineSource, engine: Path, shapes: Shapes) -> None:
    graph = source.graph
    log.info("building a TensorRT engine for %s; this takes minutes, once", graph.name)
    partial = engine.with_suffix(f".{os.getpid()}.partial")
    try:
        engine.parent.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-m", "edge.inference.tensorrt.build", str(graph), str(partial), json.dumps(shapes)]
        if not source.is_half:
            command.append("--single")
        done = subprocess.run(command, capture_output=True, text=True, timeout=_BUILD_S)
        if done.returncode:
            reason = done.stderr.strip()[-_ERROR_LENGTH:]
            raise ModelError(f"{graph}: TensorRT could not build it (exit {done.returncode}): {reason}")
        engine.with_suffix(".sha256").write_text(file_hash(partial))
        partial.replace(engine)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ModelError(f"{engine}: no engine was built: {error}") from error


def _stored(engine: Path) -> bytes | None:
    """An engine is executable code, and TensorRT may accept a damaged one, so its hash is checked first."""
    try:
        data = engine.read_bytes()
        stored_hash = engine.with_suffix(".sha256").read_bytes()
    except OSError:
        return None
    is_intact = hashlib.sha256(data).hexdigest().encode() == stored_hash
    return data if is_intact else None


class TensorRtGraph(Graph):
    """A network on the GPU. Its engine is built if the cache does not hold it.

    Args:
        source: the graph.
        shapes: of its inputs. The device's buffers are made once, for the largest.
        cache: the folder under which engines are kept.

    Raises:
        ModelError: if TensorRT is missing, or cannot build or run the engine.
    """

    def __init__(self, source: EngineSource, shapes: Shapes, cache: Path) -> None:
        try:
            import tensorrt as trt
        except (ImportError, OSError) as error:
            raise ModelError(
                f"back end tensorrt: {error}; on a Jetson, install python3-libnvinfer and use the system's site"
                " packages"
            ) from error
        self._device = Device()
        self._lock = threading.Lock()
        self._output = source.output
        precision = "fp16" if source.is_half else "fp32"
        made_from = [*source.hashes, trt.__version__, self._device.name, precision, shapes]
        digest = hashlib.sha256(json.dumps(made_from).encode()).hexdigest()[:24]
        path = cache / "engines" / f"{source.name}-{digest}.engine"

        self._logger = trt.Logger(trt.Logger.WARNING)
        self._runtime = trt.Runtime(self._logger)
        engine = self._deserialise(path)
        if engine is None:
            _build(source, path, shapes)
            engine = self._deserialise(path)
        context = None if engine is None else engine.create_execution_context()
        if context is None:
            raise ModelError(f"{path}: TensorRT {trt.__version__} cannot run the engine that it has just built")
        self._engine = engine  # the context needs it to stay alive
        self._context = context

        self._shape_inputs({key: sizes[-1] for key, sizes in shapes.items()})
        self._buffers: dict[str, int] = {}
        for tensor in map(engine.get_tensor_name, range(engine.num_io_tensors)):
            values = math.prod(context.get_tensor_shape(tensor))
            self._buffers[tensor] = self._device.allocate(_FLOAT_BYTES * values)
            context.set_tensor_address(tensor, self._buffers[tensor])
        self._pinned: list[tuple[np.ndarray, int]] = []  # each with its address on the device

    def _deserialise(self, path: Path) -> Any:
        data = _stored(path)
        return self._runtime.deserialize_cuda_engine(data) if data else None

    def _shape_inputs(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if not self._context.set_input_shape(name, shape):
                raise ModelError(f"back end tensorrt: the engine was not built for {name} of shape {shape}")

    def pin(self, array: np.ndarray) -> None:
        address = self._device.allocate(array.nbytes)
        self._pinned.append((array, address))
        self._device.upload(address, array)
        self._device.wait()

    def _send(self, name: str, array: np.ndarray) -> None:
        for pinned, address in self._pinned:
            offset = array.ctypes.data - pinned.ctypes.data
            if 0 <= offset <= pinned.nbytes - array.nbytes:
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
            output = np.empty(tuple(self._context.get_tensor_shape(self._output)), np.float32)
            self._device.download(output, self._buffers[self._output])
            self._device.wait()
        return output
