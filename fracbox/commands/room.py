"""`control-room`, `watch` and `add-user`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from firmware_bridge.errors import FracboxError, need_extra
from fracbox.commands import common, job_options
from fracbox.commands.common import say

_REMEMBERED_LINES = 10_000  # of `watch`, which are not printed again if the broker repeats them


def control_room(
    broker_url: Annotated[
        str | None, typer.Option("--broker", metavar="URL", help="mqtt://HOST:PORT, or mqtts:// for TLS.")
    ] = None,
    state: Annotated[Path | None, typer.Option(metavar="DIR", help="Holds what is kept between runs.")] = None,
    catalogue: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A finished catalogue, in place of --broker and --state.")
    ] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where the page is served.")] = "127.0.0.1:8050",
    users: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Logins, from `fracbox add-user`; needed beyond loopback.")
    ] = None,
    https: Annotated[
        Path | None, typer.Option(metavar="PEM", help="The page's certificate and its key, in one file.")
    ] = None,
    analysts: Annotated[
        int, typer.Option(min=1, max=20, help="How many must review an event before it is revised.")
    ] = 1,
    webhook: Annotated[
        str | None, typer.Option(metavar="URL", envvar="FRACBOX_WEBHOOK", help="Each alarm is posted to it, as JSON.")
    ] = None,
    site: job_options.Site = None,
    well: job_options.Well = None,
    wellhead: job_options.Wellhead = (0.0, 0.0, 0.0),
    perforations: job_options.Perforations = None,
    stages: job_options.Stages = None,
    pumps: job_options.PumpFiles = None,
    pump_offset: job_options.PumpOffset = 0.0,
    dates: job_options.Dates = None,
    models: common.Models = None,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    password_file: common.PasswordFile = None,
) -> None:
    """Keep the catalogue of every box on a broker, and serve the page. With no broker, show a finished catalogue."""
    need_extra("control-room", "fastapi", "jinja2", "matplotlib", "plotly", "uvicorn")
    from control_room.alarming.webhook import checked_address
    from control_room.opening import Order
    from control_room.service import Front, serve
    from edge.inference.bundle import open_bundle
    from edge.inference.pickers import load_pickers
    from edge.service.mqtt.broker import parse_broker

    if not (folder := catalogue or state) or (catalogue and (broker_url or state)):
        raise FracboxError(
            "give --broker with --state to follow the boxes, or --catalogue alone to open a finished one"
        )
    broker = parse_broker(broker_url, ca, cert, key, password_file) if broker_url else None
    given = job_options.job_files_of(site, well, wellhead, perforations, stages, pumps, pump_offset, dates)
    order = Order(folder, broker, given, webhook and checked_address(webhook), analysts)
    common.stop_signal()  # the server passes the signal on when it has shut down
    serve(order, Front(listen, users, https), load_pickers(open_bundle(models), "cpu"))


def watch(
    broker_url: common.BrokerUrl,
    ca: common.Ca = None,
    cert: common.Cert = None,
    key: common.Key = None,
    password_file: common.PasswordFile = None,
) -> None:
    """Print every box's events as they come, and each change of its state or light."""
    from control_room.fleet.listener import subscribe
    from edge.catalogue.rows import summary
    from edge.service.mqtt.broker import parse_broker
    from edge.service.operator.commands import action_in_words

    stop = common.stop_signal()
    printed: dict[tuple[object, ...], str] = {}  # the last text of each event, status and light; the oldest first

    def on_message(site: str, box: str, kind: str, row: dict[str, Any], _retained: bool) -> None:
        subject: tuple[object, ...] = site, box, kind
        if kind == "event":
            subject += row["event_id"], row["revision"]
            text = summary(row)
        elif kind == "status":
            text = "; ".join([f"state {row['state']}", *row["problems"][:1]])
        elif kind == "alert":
            text = f"light {row['light'].upper()}: {row['reason']}"
        elif kind == "action":
            subject += (row["command_id"],)
            text = action_in_words(row)
        else:
            return
        if printed.pop(subject, None) != text:
            say(" ".join(f"{site}/{box}  {text}".splitlines()))
        printed[subject] = text
        if len(printed) > _REMEMBERED_LINES:
            del printed[next(iter(printed))]

    broker = parse_broker(broker_url, ca, cert, key, password_file)
    connection = subscribe(broker, on_message)
    while not stop.is_set():
        connection.work(0.2)
    connection.close()


def add_user(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The logins; it is made if absent.")],
    name: Annotated[str, typer.Argument(help="The user's name.")],
) -> None:
    """Add a login for the control room, or set its password anew. The password is asked for."""
    from control_room.web import access

    access.add_user(path, name, typer.prompt("Password", hide_input=True))
    say(f"{name} can log in once the control room is started with --users {path}")
