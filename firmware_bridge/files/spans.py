"""Reading records from a file that is never left open, so that a recording may have any number of files."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError

_BYTES_AT_ONCE = 16_384  # that are read from a file each time that it is opened, or one record if that is longer


def read_spans(path: Path, offsets: np.ndarray, lengths: np.ndarray) -> Iterator[tuple[int, bytes]]:
    """Each offset, with so many bytes from there. Raises RecordError if the file can no longer be read."""
    ends = np.cumsum(lengths)
    first = 0
    while first < len(offsets):
        end = int(ends.searchsorted(ends[first] + _BYTES_AT_ONCE))
        spans = zip(offsets[first:end].tolist(), lengths[first:end].tolist(), strict=True)
        try:
            with path.open("rb", buffering=0) as file:
                found = [(offset, os.pread(file.fileno(), length, offset)) for offset, length in spans]
        except OSError as error:
            raise RecordError(f"{path}: {error.strerror}; leave it in place while it is read") from error
        yield from found
        first = end
