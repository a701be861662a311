"""What a file format offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from firmware_bridge.frames import Channel, Frame


@dataclass(frozen=True)
class Contents:
    """A file as seen from its headers. It holds no samples until `frames` is called."""

    rates_hz: dict[Channel, float]
    start_ns: int
    end_ns: int
    frames: Callable[[], Iterator[Frame]]  # in order of their start
    warnings: tuple[str, ...] = ()
