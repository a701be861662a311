"""Wire formats by name."""

from collections.abc import Sequence

from firmware_bridge.errors import LinkError, SiteError
from firmware_bridge.wire.base import WireFormat
from firmware_bridge.wire.fixed import Fixed
from firmware_bridge.wire.gcf import Gcf
from firmware_bridge.wire.layout import Layout
from firmware_bridge.wire.miniseed import MiniSeed

WIRES = ("miniseed", "miniseed2", "gcf", "fixed")


def wire_formats(
    name: str, ports: int = 1, layout: Layout | None = None, receivers: Sequence[str] = ()
) -> list[WireFormat]:
    """One codec for each port. Raises LinkError or SiteError."""
    if name not in WIRES:
        raise LinkError(f"no wire format is called {name!r}; choose from {', '.join(WIRES)}")
    if name != "fixed":
        return [Gcf() if name == "gcf" else MiniSeed(2 if name == "miniseed2" else 3) for _ in range(ports)]
    if layout is None:
        raise SiteError("the fixed wire format needs a site file with a [frame] section")
    names = layout.channels or [f"{receiver}.{component}" for receiver in receivers for component in "12Z"]
    counts = layout.port_channels or (len(names),)
    if len(counts) != ports or sum(counts) != len(names) or min(counts) < 1:
        raise SiteError(
            f"[frame] port_channels must give each of the {ports} ports its share of the {len(names)} channels"
        )
    return [Fixed(layout, names[sum(counts[:port]) :][: counts[port]]) for port in range(ports)]
