"""Stands in for cuda-python. Results reach the host only when the stream is synchronised."""

import ctypes
import os
from enum import IntEnum
from pathlib import Path
from types import SimpleNamespace

import numpy as np

cudaError_t = IntEnum("cudaError_t", ["cudaSuccess", "cudaErrorNoDevice"], start=0)
cudaMemcpyKind = IntEnum(
    "cudaMemcpyKind", ["cudaMemcpyHostToDevice", "cudaMemcpyDeviceToHost", "cudaMemcpyDeviceToDevice"]
)
_OK, _blocks, _pending = cudaError_t.cudaSuccess, [], {}


def note(line):
    with Path(os.environ["STANDIN_LOG"]).open("a") as file:
        print(line, file=file)


def memory(address, size):
    block, offset = divmod(address, 1 << 32)
    assert offset + size <= len(_blocks[block - 1]), "past the end of a device buffer"
    return _blocks[block - 1][offset : offset + size]


def cudaGetDeviceProperties(index):
    if os.environ.get("STANDIN_FAULT") == "device":
        return cudaError_t.cudaErrorNoDevice, None
    return _OK, SimpleNamespace(name=os.environ.get("STANDIN_DEVICE", "Orin").encode(), major=8, minor=7)


def cudaStreamCreate():
    _pending[len(_pending) + 1] = []
    return _OK, len(_pending)


def cudaMalloc(size):
    note("malloc")
    _blocks.append(np.zeros(size, np.uint8))
    return _OK, len(_blocks) << 32


def cudaMemcpyAsync(target, source, size, kind, stream):
    if kind == cudaMemcpyKind.cudaMemcpyDeviceToHost:
        _pending[stream].append((target, memory(source, size).tobytes()))
    elif kind == cudaMemcpyKind.cudaMemcpyDeviceToDevice:
        memory(target, size)[:] = memory(source, size)
    else:
        note(f"upload {size}")
        memory(target, size)[:] = np.frombuffer(ctypes.string_at(source, size), np.uint8)
    return (_OK,)


def cudaStreamSynchronize(stream):
    while _pending[stream]:
        target, data = _pending[stream].pop()
        ctypes.memmove(target, data, len(data))
    return (_OK,)


def cudaFree(address):
    return (_OK,)


def cudaStreamDestroy(stream):
    return (_OK,)
