"""Running the control room."""

import logging
import socket
import threading
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import uvicorn

from control_room.fleet.fetcher import Fetcher
from control_room.fleet.listener import Listener
from control_room.fleet.store import Fleet
from control_room.web.access import Gate, is_loopback, read_users
from control_room.web.routes import Room, make_app
from edge.inference.pickers import Pickers
from edge.service.mqtt.broker import Broker
from edge.service.state import locked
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


def serve(broker: Broker, state: Path, front: Front, pickers: Pickers, quorum: int) -> None:
    """Until Ctrl-C or SIGTERM. Raises FracboxError."""
    gate = Gate(read_users(front.users) if front.users else None)
    with _bind(front) as listening, locked(state), closing(Fleet(state)) as fleet:
        listener, stop = Listener(broker, fleet), threading.Event()
        fetcher = Fetcher(broker, fleet)
        app = make_app(Room(fleet, listener, fetcher, pickers, gate, quorum))
        config = uvicorn.Config(app, log_level="warning", ssl_certfile=front.https, timeout_graceful_shutdown=3)
        try:
            config.load()
        except OSError as error:
            raise LinkError(f"{front.https}: {error}; give one PEM file with the certificate and its key") from error
        server = uvicorn.Server(config)

        def listen() -> None:
            try:
                listener.listen_until(stop)
            finally:  # a page that hears nothing must not look alive
                server.should_exit = True

        thread = threading.Thread(target=listen)
        thread.start()
        threading.Thread(target=fetcher.sample_until, args=[stop], daemon=True).start()
        log.info("the page is at %s://%s/", "https" if front.https else "http", front.listen)
        try:
            server.run([listening])
        finally:
            stop.set()
            thread.join()
