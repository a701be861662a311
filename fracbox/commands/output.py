"""The `--out` folder, which only one command at a time may write."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import typer

from edge.service.locks import locked_folder

_IF_BUSY = "another fracbox is writing to this folder; wait for it, or choose another --out"


@contextmanager
def _output_folder(folder: Path) -> Iterator[None]:
    """Make a folder and lock it. A command that writes nothing leaves no empty folders.

    Raises:
        StateError: if it cannot be written, or is in use.
    """
    # Path.exists would raise in a folder that cannot be read, which `locked_folder` reports better.
    new_folders = [path for path in (folder, *folder.parents) if not os.path.exists(path)]  # noqa: PTH110
    with locked_folder(folder, _IF_BUSY):
        try:
            yield
        finally:
            with suppress(OSError):
                for path in new_folders:
                    path.rmdir()


def _lock_for_command(context: typer.Context, folder: Path | None) -> Path | None:
    if folder is not None:
        context.with_resource(_output_folder(folder))
    return folder


def out_option(description: str) -> Any:
    """The option `--out`. Its folder is locked until the command ends."""
    return typer.Option("--out", metavar="DIR", help=description, callback=_lock_for_command)
