"""Playing a recording as a digitizer would send it."""

import math
import time
from collections.abc import Callable, Iterable, Iterator

from firmware_bridge.frames import NS, Frame
from firmware_bridge.simulator.faults import Faults
from firmware_bridge.simulator.terminal import Terminal
from firmware_bridge.wire.base import WireFormat

SLICE_NS = NS // 10
_LONGEST_PAUSE_S = 2.0  # triggered files can be hours apart


def slices(frames: Iterable[Frame]) -> Iterator[tuple[int, list[Frame]]]:
    """Frames that come in order of their start, cut into tenths of a second: each slice's end, and its frames."""
    waiting = iter(frames)
    end_ns = 0
    upcoming = next(waiting, None)
    playing = list[tuple[Frame, int]]()
    while upcoming or playing:
        end_ns = end_ns + SLICE_NS if playing or not upcoming else (upcoming.start_ns // SLICE_NS + 1) * SLICE_NS
        while upcoming and upcoming.start_ns < end_ns:
            playing.append((upcoming, 0))
            upcoming = next(waiting, None)
        cuts = [(f, sent, math.ceil((end_ns - f.start_ns) * f.rate_hz / NS - 1e-6)) for f, sent in playing]
        yield end_ns, [frame.part(sent, due) for frame, sent, due in cuts if due > sent]
        playing = [(frame, due) for frame, _, due in cuts if due < len(frame.samples)]


def play(
    frames: Iterable[Frame],
    terminal: Terminal,
    wire: WireFormat,
    speed: float = 1.0,
    faults: Faults | None = None,
    report: Callable[[int], None] = lambda _: None,
) -> None:
    """Wait for a reader, then send at `speed` times real time, or at 0 as fast as it reads. Raises RecordError."""
    line = faults or Faults()

    def send(encoded: Iterable[bytes]) -> None:
        terminal.write(b"".join(line.apply([*wire.answer(terminal.replies()), *encoded])))

    terminal.wait_for_reader()
    due = time.monotonic()
    previous_ns = None
    for end_ns, part in slices(frames):
        if speed:
            due += min((end_ns - (previous_ns or end_ns)) / NS, _LONGEST_PAUSE_S) / speed
            time.sleep(max(due - time.monotonic(), 0))
        send(wire.encode(part))
        report(end_ns)
        previous_ns = end_ns
    send(wire.drain())
    for _ in range(2):  # what was overtaken or is asked for again
        terminal.wait_until_read()
        send(())
