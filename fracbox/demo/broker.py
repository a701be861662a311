"""A broker on loopback: Mosquitto if it is installed, else amqtt."""

import asyncio
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from firmware_bridge.errors import LinkError, need_extra

START_S = 600.0  # for a program that neither comes up nor ends; long enough for a very busy machine
# The shell waits for the end of its input, which comes when this process dies, and then ends the process $0.
_END_ORPHAN = ("sh", "-c", 'read -r _; kill "$0"')


def free_port() -> int:
    """A loopback port that nothing listens on just now."""
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return int(sock.getsockname()[1])


def find_mosquitto() -> str | None:
    """Debian keeps it in /usr/sbin, which is not on a user's path."""
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


@contextmanager
def child(command: list[str], log: Path, grace_s: float = 15.0, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A process that ends with the block, or with this process if that is killed.

    Args:
        command: the program and its arguments.
        log: takes its output.
        grace_s: how long it may take to end when asked, before it is killed.
        options: for `subprocess.Popen`.
    """
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options)
    guard = subprocess.Popen([*_END_ORPHAN, str(process.pid)], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        with guard:
            guard.kill()
        process.terminate()
        try:
            process.wait(grace_s)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for_port(port: int, process: "subprocess.Popen[bytes]", log: Path) -> None:
    """Raises LinkError if the process ends, or never listens."""
    deadline = time.monotonic() + START_S
    while time.monotonic() < deadline:
        with socket.socket() as sock:
            if sock.connect_ex(("127.0.0.1", port)) == 0:
                return
        if process.poll() is not None:
            break
        time.sleep(0.05)
    raise LinkError(f"nothing came to listen on port {port}: {log.read_text()[-500:]}")


@contextmanager
def local_broker(folder: Path, embedded: bool = False) -> Iterator[tuple[str, str]]:
    """Yields its URL and its name."""
    port = free_port()
    mosquitto = None if embedded else find_mosquitto()
    log = folder / "broker.log"
    if mosquitto:
        (folder / "mosquitto.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
        command = [mosquitto, "-c", str(folder / "mosquitto.conf")]
    else:
        need_extra("demo", "amqtt", purpose="without Mosquitto, the demo")
        command = [sys.executable, "-m", __name__, str(port)]
    with child(command, log) as process:
        wait_for_port(port, process, log)
        yield f"mqtt://127.0.0.1:{port}", "Mosquitto" if mosquitto else "amqtt"


async def _serve(port: str) -> None:
    from amqtt.broker import Broker

    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(sys.argv[1]))
