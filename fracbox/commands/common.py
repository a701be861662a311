"""Arguments and terminal output that commands share."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from fracbox.commands.output import out_option

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
Records = Annotated[list[Path], typer.Argument(metavar="RECORD...", help="Recorded files, or folders of them.")]
Out = Annotated[Path, out_option("Where the results go.")]
State = Annotated[Path, typer.Option("--state", metavar="DIR", help="The folder that holds what is kept between runs.")]
Models = Annotated[Path | None, typer.Option(metavar="DIR", help="A model bundle in place of the default.")]
Backend = Annotated[str, typer.Option(metavar="auto|cpu|cuda|tensorrt", help="What runs the networks.")]
LocatorName = Annotated[
    str,
    typer.Option(
        "--locator", metavar="grid|qnet|melnet|detr", help="Which gives the position; a network must be in --models."
    ),
]
DetectorName = Annotated[
    str,
    typer.Option(
        "--detector",
        metavar="stack|qnet|detr",
        help="Which scans a large surface array; a network must be in --models.",
    ),
]
Passes = Annotated[
    int | None,
    typer.Option(
        "--mc-passes",
        min=2,
        max=75,
        help="Monte Carlo passes per MD-Net; by default only as many as settle the result.",
    ),
]
BrokerUrl = Annotated[
    str,
    typer.Option("--broker", metavar="URL", help="mqtt://HOST:PORT, or mqtts:// for TLS; USER@ may precede the host."),
]
Ca = Annotated[Path | None, typer.Option(metavar="PEM", help="The authority that signed the broker's certificate.")]
Cert = Annotated[Path | None, typer.Option(metavar="PEM", help="A client certificate.")]
Key = Annotated[Path | None, typer.Option(metavar="PEM", help="Its private key.")]
PasswordFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Holds the broker password; or set FRACBOX_MQTT_PASSWORD.")
]

_BAR_STEP = 0.001  # of the work, between updates of a progress bar
_LOG_STEP = 0.1  # and between lines in a log
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """Text with its control characters escaped. Names come from files, wires and brokers."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """One line of results, on standard output."""
    print(printable(text), flush=True)


def show_event(row: dict[str, Any]) -> None:
    """One line for an event. The work goes on even if it cannot be written."""
    from edge.catalogue.rows import summary

    with suppress(OSError):
        say(summary(row))


class _LogHandler(logging.Handler):
    """Prints to standard error, with the level only for warnings and errors."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # a log on a full disk must not stop the work
            print(prefix + printable(self.format(record)), file=sys.stderr, flush=True)


def show_log() -> None:
    """Send the log to standard error."""
    log = logging.getLogger("fracbox")
    log.handlers = [_LogHandler()]
    log.setLevel(logging.INFO)


class _TimeLeft:
    """The speed is taken from the first report on, since a run that is resumed begins with much already done."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None  # a share, and the monotonic time

    def text(self, share: float) -> str:
        """As ", 0:01:30 left"; empty until the work has moved."""
        self._first = self._first or (share, time.monotonic())
        first_share, began = self._first
        if share <= first_share:
            return ""
        seconds = (time.monotonic() - began) * max(1 - share, 0) / (share - first_share)
        return f", {timedelta(seconds=round(seconds))} left"


@contextmanager
def progress(label: str) -> Iterator[Callable[[float, str], None]]:
    """Yields a function of the share done and a remark. A terminal gets a bar, a log a line for every tenth."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    has_bar = console.is_terminal
    bar = Progress(
        *columns, console=console, transient=True, disable=not has_bar, redirect_stdout=Console().is_terminal
    )
    time_left = _TimeLeft()
    shown_share = 0.0

    def advance(share: float, remark: str) -> None:
        nonlocal shown_share
        left = time_left.text(share)
        if share - shown_share < (_BAR_STEP if has_bar else _LOG_STEP):
            return
        shown_share = share
        bar.update(task, completed=share, description=f"{label} {remark}")
        if not has_bar:
            console.print(f"{label} {min(share, 1):.0%}{left} {remark}".rstrip())

    with bar:
        task = bar.add_task(label, total=1)
        yield advance


def stop_signal() -> threading.Event:
    """An event that Ctrl-C and SIGTERM set."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop
