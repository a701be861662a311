"""Shared memory, in which one process leaves a value for another."""

import math
import mmap
import pickle
from typing import Any, NamedTuple

import numpy as np

_LARGE_BYTES = 1 << 14  # a smaller array is quicker to pickle than to share
_ALIGNMENT_BYTES = 64  # a cache line


class _SharedArray(NamedTuple):
    """Where an array lies in the shared memory."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int  # of its first byte

    def view(self, memory: mmap.mmap) -> np.ndarray:
        """The array itself, with no copy.

        Raises:
            ValueError: if it would begin before the start of the memory.
        """
        values = np.frombuffer(memory, self.dtype, math.prod(self.shape), self.offset)
        return values.reshape(self.shape)


class _SharingPickler(pickle.Pickler):
    """Pickles to the start of the memory. Large arrays are copied to its end, and only their places are pickled."""

    def __init__(self, memory: mmap.mmap) -> None:
        super().__init__(memory, pickle.HIGHEST_PROTOCOL)
        self._memory = memory
        self.arrays_offset = len(memory)  # the first byte that holds an array

    def persistent_id(self, value: object) -> _SharedArray | None:
        if type(value) is not np.ndarray or value.nbytes < _LARGE_BYTES or value.dtype.hasobject:
            return None
        offset = self.arrays_offset - value.nbytes
        self.arrays_offset = offset - offset % _ALIGNMENT_BYTES
        shared = _SharedArray(value.shape, value.dtype, self.arrays_offset)
        shared.view(self._memory)[...] = value
        return shared


class _SharingUnpickler(pickle.Unpickler):
    """Reads what `_SharingPickler` or plain pickling has written."""

    def __init__(self, memory: mmap.mmap) -> None:
        super().__init__(memory)
        self._memory = memory

    def persistent_load(self, shared: _SharedArray) -> np.ndarray:
        return shared.view(self._memory)


class Slot:
    """Holds one value of up to `size` bytes. Only the pages that are written take memory."""

    def __init__(self, size: int) -> None:
        self._memory = mmap.mmap(-1, size)

    def write(self, value: object) -> None:
        """Store a value, of which the reader gets a copy. If it does not fit, the slot holds None."""
        self._memory.seek(0)
        try:
            pickle.dump(value, self._memory, pickle.HIGHEST_PROTOCOL)
        except ValueError:
            self.write(None)

    def write_shared(self, value: object) -> bool:
        """Store a value whose large arrays the reader uses in place, so that the next write overwrites them.

        Returns:
            Whether it fitted.
        """
        self._memory.seek(0)
        pickler = _SharingPickler(self._memory)
        try:
            pickler.dump(value)
        except ValueError:
            return False
        return self._memory.tell() <= pickler.arrays_offset

    def read(self) -> Any:
        """The value that was last stored."""
        self._memory.seek(0)
        return _SharingUnpickler(self._memory).load()
