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
    """SeedLink always carries miniSEED. Raises FracboxError."""
    link, serial = site.settings.link, [name for name in names if not name.lower().startswith(SCHEME)]
    codecs = wire_formats(wire or link.wire, len(serial), site.settings.frame, site.receivers.names) if serial else []
    openers: list[Opener] = []
    wires: list[WireFormat] = []
    for name in names:
        if name in serial:
            openers.append(partial(SerialPort, name, link.baud))
            wires.append(codecs.pop(0))
        else:
            memory = state / f"seedlink-{hashlib.sha256(name.encode()).hexdigest()[:12]}.json"
            openers.append(partial(SeedLinkPort, name, memory))
            wires.append(MiniSeed())
    return openers, wires
