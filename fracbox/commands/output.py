"""The `--out` folder, which only one command at a time may write."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import typer

from firmware_bridge.errors import StateError


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """The lock is on the folder itself, so it leaves no file and ends with the process. Raises StateError."""
    with ExitStack() as stack:
        try:
            made = [its for its in (folder, *folder.parents) if not its.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise StateError(f"{folder}: {error.strerror}; choose a folder that can be written") from error
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(
                f"{folder}: another fracbox is writing to this folder; wait for it, or choose another --out"
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        try:
            yield
        finally:
            with suppress(OSError):  # a command that wrote nothing leaves no empty folders
                for its in made:
                    its.rmdir()


def _claim(context: typer.Context, folder: Path | None) -> Path | None:
    if folder is not None:
        context.with_resource(_held(folder))
    return folder


def out_option(description: str) -> Any:
    """The option `--out`. Its folder is held until the command ends."""
    return typer.Option("--out", metavar="DIR", help=description, callback=_claim)
