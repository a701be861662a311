"""Running the control room."""

import logging
import socket
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import uvicorn

from control_room.opening import Order, Work, open_room
from control_room.web.access import AccessControl, is_loopback, read_users
from control_room.web.app import make_app
from edge.inference.pickers import Pickers
from firmware_bridge.errors import LinkError

log = logging.getLogger("fracbox")


@dataclass(frozen=True)
class Front:
    """How the page is reached."""

    listen: str
    users: Path | None
    https: Path | None  # a certificate and its key, in one PEM file


def _bind(front: Front) -> socket.socket:
    try:
        address = urlsplit(f"//{front.listen}")
        if not address.hostname or address.port is None:
            raise ValueError
    except ValueError:
        raise LinkError(f"--listen {front.listen}: write HOST:PORT") from None
    if not is_loopback(address.hostname):
        if front.users is None:
            raise LinkError(
                f"--listen {front.listen}: beyond loopback the page needs a login; give --users, made by `fracbox"
                " add-user`"
            )
        if front.https is None:
            log.warning("passwords will cross the network unencrypted; give --https, or put a proxy with TLS in front")
    try:
        return socket.create_server(
            (address.hostname, address.port), family=socket.AF_INET6 if ":" in address.hostname else socket.AF_INET
        )
    except OSError as error:
        raise LinkError(f"--listen {front.listen}: {error.strerror}; choose another port") from error


def _vital(work: Work, stop: threading.Event, server: uvicorn.Server) -> None:
    """A page that receives nothing, or posts no alarms, must not look alive."""
    try:
        work(stop)
    finally:
        server.should_exit = True


def serve(order: Order, front: Front, pickers: Pickers) -> None:
    """Until Ctrl-C or SIGTERM. Raises FracboxError."""
    access = AccessControl(read_users(front.users) if front.users else None)
    stop = threading.Event()
    with _bind(front) as listening, ExitStack() as stack:
        room, works = open_room(stack, order, pickers)
        for warning in room.given.warnings:
            log.warning("%s", warning)
        app = make_app(room, access)
        config = uvicorn.Config(app, log_level="warning", ssl_certfile=front.https, timeout_graceful_shutdown=3)
        try:
            config.load()
        except OSError as error:
            raise LinkError(f"{front.https}: {error}; give one PEM file with the certificate and its key") from error
        server = uvicorn.Server(config)
        threads = [threading.Thread(target=_vital, args=[work, stop, server], daemon=True) for work in works]
        for thread in threads:
            thread.start()
        log.info("the page is at %s://%s/", "https" if front.https else "http", front.listen)
        try:
            server.run([listening])
        finally:
            stop.set()
            for listener in threads[:1]:  # the others may be waiting on a link, and lose nothing
                listener.join()
