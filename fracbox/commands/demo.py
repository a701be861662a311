"""`demo`."""

import logging
import signal
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.errors import need_extra
from fracbox.commands.common import say


def demo(
    events: Annotated[
        int | None, typer.Option(min=1, max=1000, help="How many to simulate: 24, or 120 with --page.")
    ] = None,
    speed: Annotated[float, typer.Option(min=0, help="Times real time.")] = 1.0,
    page: Annotated[
        bool, typer.Option("--page", help="Also open the control room's page, and stay until Ctrl-C.")
    ] = False,
    embedded: Annotated[
        bool, typer.Option("--embedded-broker", help="Use amqtt even if Mosquitto is installed.")
    ] = False,
) -> None:
    """Show the whole chain on this machine, with no hardware. It ends by itself."""
    if page:
        need_extra("control-room", "fastapi", "jinja2", "matplotlib", "plotly", "uvicorn")
    from fracbox.demo.chain import run_demo

    logging.getLogger("fracbox").setLevel(logging.ERROR)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the children are stopped too
    with tempfile.TemporaryDirectory(prefix="fracbox-") as folder:
        if not run_demo(Path(folder), events or (120 if page else 24), speed, embedded, page, say).pairs:
            raise typer.Exit(1)
