"""Ports that are links: a plain socket, and RFC 2217."""

import socket
import threading
from contextlib import suppress
from types import SimpleNamespace

import serial
from serial.rfc2217 import PortManager

from firmware_bridge import ports
from tests.support.network import PATIENCE_S, until
from tests.support.ports import reading


def test_a_silent_socket_is_opened_again(stopped_clock):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_S)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        with reading(lambda deliver: ports.SerialPort(url, 9600, deliver)) as (port, got), server.accept()[0]:
            until(lambda: port.reopened == 0)
            stopped_clock.advance(ports.SILENT_LINK_S + 1)
            with server.accept()[0] as second:
                until(lambda: port.reopened == 1)
                second.sendall(b"again")
                until(lambda: got == b"again")


def test_rfc2217_reads_and_replies(stopped_clock):
    def serve(server):
        with server.accept()[0] as line, suppress(OSError):
            manager = PortManager(serial.serial_for_url("loop://"), SimpleNamespace(write=line.sendall))
            while data := line.recv(1024):
                line.sendall(b"".join(manager.escape(b"".join(manager.filter(data)))))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        url = f"rfc2217://127.0.0.1:{server.getsockname()[1]}"
        with reading(lambda deliver: ports.SerialPort(url, 115200, deliver)) as (port, got):
            until(lambda: port.error is None)
            port.reply(b"echo\xff")
            until(lambda: got == b"echo\xff")
