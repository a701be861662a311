"""The few CUDA calls that an engine needs."""

import importlib
import weakref
from typing import Any

import numpy as np

from firmware_bridge.errors import ModelError


def _runtime() -> Any:
    reasons = []
    for name in ("cuda.bindings.runtime", "cuda.cudart"):
        try:
            return importlib.import_module(name)
        except (ImportError, OSError) as error:
            reasons.append(str(error))
    raise ModelError(f"back end tensorrt: {reasons[0]}; install cuda-python (below 13 on JetPack 6)")


def _release(cuda: Any, pointers: list[int], stream: Any) -> None:
    for pointer in pointers:
        cuda.cudaFree(pointer)
    cuda.cudaStreamDestroy(stream)


class Device:
    """One stream, and memory that lives as long as this does. Every failure raises ModelError."""

    def __init__(self) -> None:
        self._cuda = _runtime()
        self._pointers: list[int] = []
        properties = self._call("cudaGetDeviceProperties", 0)
        model, _, _ = bytes(properties.name).partition(b"\0")
        self.name = f"{model.decode()} {properties.major}.{properties.minor}"
        self.stream = self._call("cudaStreamCreate")
        weakref.finalize(self, _release, self._cuda, self._pointers, self.stream)

    def _call(self, function: str, *arguments: object) -> Any:
        try:
            status, *results = getattr(self._cuda, function)(*arguments)
        except RuntimeError as error:  # the bindings are there, but not the library
            raise ModelError(f"back end tensorrt: {function}: {error}") from error
        if status != self._cuda.cudaError_t.cudaSuccess:
            raise ModelError(f"back end tensorrt: {function} failed with {status!r}")
        return results[0] if results else None

    def allocate(self, size: int) -> int:
        """The address of `size` bytes on the device."""
        address = int(self._call("cudaMalloc", size))
        self._pointers.append(address)
        return address

    def _copy(self, target: int, source: int, size: int, kind: str) -> None:
        direction = getattr(self._cuda.cudaMemcpyKind, f"cudaMemcpy{kind}")
        self._call("cudaMemcpyAsync", target, source, size, direction, self.stream)

    def upload(self, target: int, array: np.ndarray) -> None:
        """Copy an array to an address on the device. It must be contiguous, and left alone until `wait`."""
        self._copy(target, array.ctypes.data, array.nbytes, "HostToDevice")

    def move(self, target: int, source: int, size: int) -> None:
        """Copy within the device."""
        self._copy(target, source, size, "DeviceToDevice")

    def download(self, array: np.ndarray, source: int) -> None:
        """Copy from an address on the device. The array is filled by the time that `wait` returns."""
        self._copy(array.ctypes.data, source, array.nbytes, "DeviceToHost")

    def wait(self) -> None:
        """Wait until the stream has done all that it was given."""
        self._call("cudaStreamSynchronize", self.stream)
