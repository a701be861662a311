"""Collecting the warnings of tables as they are read, to show them in the report or on the page."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger("fracbox")


@contextmanager
def table_warnings() -> Iterator[list[str]]:
    """Yield a list that takes this thread's warnings in place of the log. They name files without their folders."""
    warnings: list[str] = []
    thread = threading.get_ident()

    def is_left_for_the_log(record: logging.LogRecord) -> bool:
        is_own_warning = record.thread == thread and record.levelno == logging.WARNING
        if not is_own_warning or not isinstance(record.args, tuple):
            return True
        arguments = tuple(value.name if isinstance(value, Path) else value for value in record.args)
        warnings.append(f"{record.msg % arguments}.")
        return False

    log.addFilter(is_left_for_the_log)
    try:
        yield warnings
    finally:
        log.removeFilter(is_left_for_the_log)
