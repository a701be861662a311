"""The `fracbox` command."""

import gc
import io
import os
import sys
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from firmware_bridge.errors import FracboxError
from fracbox import __version__
from fracbox.commands import box, catalogues, demo, files, report, room, sites, speed, training, updates
from fracbox.commands.common import console, printable, say, show_log
from fracbox.shadowing import ShadowedError, naming_shadows

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_LIST_OPTIONS = ("--port", "--pumps")  # each may be followed by several values
_GC_THRESHOLD = (
    20_000  # objects between collections; with the usual 700, a tenth of the start goes on looking for cycles
)
_FIELD_COMMANDS = (
    demo.demo,
    sites.init,
    sites.check,
    sites.calibrate,
    box.run,
    box.status,
    box.simulate,
    speed.selftest,
    speed.bench,
)
_OFFICE_COMMANDS = (
    files.process,
    files.pick,
    catalogues.evaluate,
    catalogues.plot,
    catalogues.export,
    report.report,
    training.train,
)
_CONTROL_ROOM_COMMANDS = (room.control_room, room.watch, room.add_user, training.finetune)
for command in (*_FIELD_COMMANDS, updates.update, *_OFFICE_COMMANDS, *_CONTROL_ROOM_COMMANDS):
    app.command()(command)
app.add_typer(updates.models, name="models")
app.add_typer(updates.release, name="release")


def _version(wanted: bool) -> None:
    if wanted:
        say(f"fracbox {__version__}")
        raise typer.Exit


@app.callback()
def _fracbox(
    _: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Microseismic monitoring at the wellsite. To see it work, run `fracbox demo`."""


def spread_lists(arguments: list[str]) -> list[str]:
    """`--port A B` as `--port A --port B`, which is all that the parser knows. A site file may follow."""
    spread: list[str] = []
    for word in arguments:
        follows_list_value = len(spread) > 1 and spread[-2] in _LIST_OPTIONS
        if follows_list_value and not word.startswith("-") and not word.endswith(".toml"):
            spread.append(spread[-2])
        spread.append(word)
    return spread


def _limit_blas() -> None:
    """The matrices here are tiny, so BLAS threads would only spin and take cores from the networks."""
    if "OPENBLAS_NUM_THREADS" not in os.environ:
        threadpool_limits(1, "blas")  # numpy's, which is loaded already
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # scipy's, and that of any further process


def main(commands: typer.Typer = app, program: str = "fracbox") -> None:
    """Run a command. Bad input exits 2 with a message and no traceback."""
    _limit_blas()
    gc.set_threshold(_GC_THRESHOLD)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a service's locale may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    show_log()
    try:
        with naming_shadows():
            commands(spread_lists(sys.argv[1:]), prog_name=program)
    except (FracboxError, ShadowedError) as error:
        console.print(f"error: {printable(str(error))}", style="red")
        sys.exit(2)
    finally:
        gc.freeze()  # or the interpreter would search every module for cycles as it ends
