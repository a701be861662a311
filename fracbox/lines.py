"""From the names given to --port, to ports and their wire formats."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from edge.service.intake import Opener
from edge.site.site import Site
from firmware_bridge.ports import SerialPort
from firmware_bridge.seedlink.port import SCHEME, SeedLinkPort
from firmware_bridge.wire.base import WireFormat
from firmware_bridge.wire.choose import wire_formats
from firmware_bridge.wire.miniseed import MiniSeed


def open_lines(
    names: Sequence[str], wire: str | None, site: Site, state: Path
) -> tuple[list[Opener], list[WireFormat]]:
    """An opener and a wire format for each port.

    Args:
        names: serial devices, pyserial URLs or SeedLink addresses.
        wire: the format of the serial ports; None for the site file's. SeedLink always carries miniSEED.
        site: gives the baud rate and the layout of a fixed frame.
        state: the folder in which a SeedLink port keeps its place in the server's buffer.

    Raises:
        FracboxError: if the format is unknown, or does not fit the site.
    """
    link = site.settings.link
    serial_names = [name for name in names if not name.lower().startswith(SCHEME)]
    serial_wires = []
    if serial_names:
        serial_wires = wire_formats(wire or link.wire, len(serial_names), site.settings.frame, site.receivers.names)

    openers: list[Opener] = []
    wires: list[WireFormat] = []
    for name in names:
        if name in serial_names:
            openers.append(partial(SerialPort, name, link.baud))
            wires.append(serial_wires.pop(0))
        else:
            digest = hashlib.sha256(name.encode()).hexdigest()[:12]
            openers.append(partial(SeedLinkPort, name, state / f"seedlink-{digest}.json"))
            wires.append(MiniSeed())
    return openers, wires
