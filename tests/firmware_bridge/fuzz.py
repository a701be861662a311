"""Coverage-guided fuzzing of one frame parser: python -m tests.firmware_bridge.fuzz gcf -max_total_time=60

The name is that of a wire format, or `seedlink`.
"""

import inspect
import sys
from contextlib import suppress
from functools import partial

from firmware_bridge.seedlink.packets import Packets
from firmware_bridge.wire.base import MAX_FRAME_BYTES
from tests.firmware_bridge.test_wire import codec, encoded, source


def exercise(name, sound, data):
    """Overwrite sound frames with `data`. The parser must not raise, hoard or invent samples."""
    at = int.from_bytes(data[:2], "big") % len(sound)
    stream, receiver = sound[:at] + data[2:] + sound[at + len(data[2:]) :], codec(name)
    frames = receiver.feed(stream[: at + 5]) + receiver.feed(stream[at + 5 :], last=True)
    assert all(frame.rate_hz > 0 and 0 < len(frame.samples) <= 8 * MAX_FRAME_BYTES for frame in frames)
    assert receiver.skipped_bytes <= len(stream)


def exercise_seedlink(data):
    """The parser may only refuse, and gives no more than it got."""
    parser = Packets()
    with suppress(ValueError):
        found = parser.feed(data[:9]) + parser.feed(data[9:] + bytes(520))
        assert sum(len(packet.record) for packet in found) <= len(data) + 520


def functions(module):
    own = [thing for thing in vars(module).values() if getattr(thing, "__module__", None) == module.__name__]
    methods = [thing for owner in filter(inspect.isclass, own) for thing in vars(owner).values()]
    return filter(inspect.isfunction, own + methods)


def sound_stream(name):
    return b"".join(encoded(name, source(samples=250)))


if __name__ == "__main__":
    import atheris

    wire = sys.argv.pop(1)
    target = exercise_seedlink if wire == "seedlink" else partial(exercise, wire, sound_stream(wire))
    for name, module in list(sys.modules.items()):
        if name.startswith(("firmware_bridge.wire", "firmware_bridge.seedlink")):
            for function in functions(module):
                atheris.instrument_func(function)
    atheris.Setup(sys.argv, target)
    atheris.Fuzz()
