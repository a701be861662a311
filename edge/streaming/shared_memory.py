"""Shared memory, in which one process leaves a value for another."""

import math
import mmap
import pickle
from typing import Any

import numpy as np

_LARGE_BYTES = 1 << 14  # a smaller array is quicker to pickle than to place
_ALIGNMENT = 64
_Place = tuple[tuple[int, ...], np.dtype, int]  # an array's shape and type, and its first byte in the memory


class _Lender(pickle.Pickler):
    """Copies each large array to the end of the memory, and pickles only where it lies."""

    def __init__(self, memory: mmap.mmap) -> None:
        super().__init__(memory, pickle.HIGHEST_PROTOCOL)
        self._memory, self.first_taken = memory, len(memory)

    def persistent_id(self, value: object) -> _Place | None:
        if type(value) is not np.ndarray or value.nbytes < _LARGE_BYTES or value.dtype.hasobject:
            return None
        self.first_taken = (self.first_taken - value.nbytes) // _ALIGNMENT * _ALIGNMENT
        place = value.shape, value.dtype, self.first_taken
        _array_at(self._memory, place)[...] = value
        return place


class _Reader(pickle.Unpickler):
    def __init__(self, memory: mmap.mmap) -> None:
        super().__init__(memory)
        self._memory = memory

    def persistent_load(self, place: _Place) -> np.ndarray:
        return _array_at(self._memory, place)


def _array_at(memory: mmap.mmap, place: _Place) -> np.ndarray:
    """Raises ValueError if it would begin ahead of the memory."""
    shape, kind, offset = place
    return np.frombuffer(memory, kind, math.prod(shape), offset).reshape(shape)


class Slot:
    """Holds one value. Only the pages that are used take memory."""

    def __init__(self, size: int) -> None:
        self._memory = mmap.mmap(-1, size)

    def write(self, value: object) -> None:
        """If it does not fit, the slot holds None."""
        self._memory.seek(0)
        try:
            pickle.dump(value, self._memory, pickle.HIGHEST_PROTOCOL)
        except ValueError:
            self.write(None)

    def lend(self, value: object) -> bool:
        """Whether it fitted. Its large arrays are copied once and read in place, so the next value spoils them."""
        self._memory.seek(0)
        lender = _Lender(self._memory)
        try:
            lender.dump(value)
        except ValueError:
            return False
        return self._memory.tell() <= lender.first_taken

    def read(self) -> Any:
        """The value."""
        self._memory.seek(0)
        return _Reader(self._memory).load()
