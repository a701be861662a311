"""Keeping a second process out of a folder. A lock ends with its process, however that ends."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_bridge.errors import StateError


@contextmanager
def locked_folder(folder: Path, if_busy: str, lock_file: str | None = None) -> Iterator[None]:
    """Make a folder if need be, and hold an exclusive lock on it.

    Args:
        folder: the one to lock.
        if_busy: the message if another process holds the lock.
        lock_file: the name of a file in the folder that carries the lock. Without one the folder itself carries it,
            which leaves no file, and is skipped on a network file system that cannot lock a folder.

    Raises:
        StateError: if the folder cannot be written, or is locked already.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if lock_file:
            descriptor = os.open(folder / lock_file, os.O_WRONLY | os.O_CREAT, 0o666)
        else:
            descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise StateError(f"{folder}: {error.strerror}; choose a folder that can be written") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(f"{folder}: {if_busy}") from None
        except OSError:
            if lock_file:
                raise
        yield
    finally:
        os.close(descriptor)
