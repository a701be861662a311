"""The TensorRT back end's memory and stream code against the CUDA driver, with PyTorch as a second check."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import torch

from edge.inference.tensorrt.device import Device
from export.gpu_check.outcome import Figures, verified
from firmware_bridge.errors import ModelError

_COUNT = 1 << 22  # float32 values
_OFFSET = 1001  # the second is not aligned, as a slice of the masks is not
_ALIGNMENT = 256  # bytes, which TensorRT asks of a tensor's address
_TOO_MANY_BYTES = 1 << 50
_LARGE_BYTES = 1 << 28
_BUSY_CYCLES = 200_000_000  # about a tenth of a second


def _downloaded(device: Device, address: int, count: int) -> np.ndarray:
    values = np.full(count, np.nan, np.float32)
    device.download(values, address)
    device.wait()
    return values


def check_copies(device: Device) -> dict[str, bool]:
    """Whether data go to the device, move within it and come back, as the back end has them do."""
    values = np.random.default_rng(0).standard_normal(_COUNT, np.float32)
    part = values[_OFFSET:]
    first = device.allocate(values.nbytes)
    second = device.allocate(part.nbytes)
    device.upload(first, values)
    device.move(second, first + _OFFSET * values.itemsize, part.nbytes)
    with ThreadPoolExecutor(1) as pool:  # the pipeline runs graphs from several threads
        moved = pool.submit(_downloaded, device, second, len(part)).result()
    return {
        "buffers are aligned": first % _ALIGNMENT == second % _ALIGNMENT == 0,
        "an upload comes back whole": np.array_equal(_downloaded(device, first, _COUNT), values),
        "a moved slice comes back to another thread": np.array_equal(moved, part),
    }


def _orders_other_work(device: Device) -> bool:
    """A kernel that another library puts on the stream, as TensorRT does, runs between the upload and the download."""
    values = np.arange(_COUNT, dtype=np.float32)
    address = device.allocate(values.nbytes)
    interface = {"shape": values.shape, "typestr": "<f4", "data": (address, False), "version": 2}
    tensor = torch.as_tensor(SimpleNamespace(__cuda_array_interface__=interface), device="cuda")
    device.upload(address, values)
    with torch.cuda.stream(torch.cuda.ExternalStream(int(device.stream))):
        torch.cuda._sleep(_BUSY_CYCLES)
        tensor.mul_(2)
    return np.array_equal(_downloaded(device, address, _COUNT), 2 * values)


def _frees_its_memory() -> bool:
    device = Device()
    device.allocate(_LARGE_BYTES)
    free_bytes, _ = torch.cuda.mem_get_info()
    del device
    return torch.cuda.mem_get_info()[0] - free_bytes > _LARGE_BYTES / 2


def _refuses_too_much(device: Device) -> bool:
    try:
        device.allocate(_TOO_MANY_BYTES)
    except ModelError:
        return True
    return False


def check_memory() -> Figures:
    """Raises ModelError if a CUDA call fails."""
    device = Device()
    major, minor = torch.cuda.get_device_capability(0)
    conditions = check_copies(device)
    conditions["the device has the name that PyTorch gives"] = (
        device.name == f"{torch.cuda.get_device_name(0)} {major}.{minor}"
    )
    conditions["another library's kernel keeps its place in the stream"] = _orders_other_work(device)
    conditions["memory is freed with its owner"] = _frees_its_memory()
    # This comes after PyTorch's kernels, which might take the error that it leaves behind for their own.
    conditions["an allocation that is too large is refused"] = _refuses_too_much(device)
    conditions["copies still work after that"] = all(check_copies(device).values())
    return verified({"device": device.name, "conditions": conditions}, conditions)
