"""GCF files: blocks of 1024 bytes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from firmware_bridge.files.base import Contents, Reading, contents_of, scaled
from firmware_bridge.frames import Channel, Frame
from firmware_bridge.wire.base import BadFrameError
from firmware_bridge.wire.gcf_block import BLOCK_BYTES, decode_block


def _decode(block: bytes) -> Frame | bool:
    """The block's frame; True if it is sound but holds none, False if it is damaged."""
    try:
        return decode_block(block, padded=True) or True
    except BadFrameError:
        return False


def recognises(head: bytes) -> bool:
    """GCF has no magic number, but a block's last sample is a good check."""
    frames = (_decode(head[at : at + BLOCK_BYTES]) for at in range(0, len(head), BLOCK_BYTES))
    return any(isinstance(frame, Frame) for frame in frames)


def _gain(block: bytes) -> int:
    """Of the digitizer's amplifier, where the system's id has room for it."""
    code = block[0] >> 3 & 7 if block[0] & 0x80 else 0
    return 1 << max(code - 1, 0)


def _frames(path: Path, order: list[int], gains: dict[Channel, int]) -> Iterator[Frame]:
    with path.open("rb") as file:
        for number in order:
            file.seek(number * BLOCK_BYTES)
            if isinstance(frame := _decode(block := file.read(BLOCK_BYTES)), Frame):
                yield scaled(frame, gains[frame.channel] / _gain(block))


def read(path: Path, _reading: Reading) -> list[Contents]:
    """Raises RecordError."""
    starts, gains, damaged = [], dict[Channel, int](), 0
    with path.open("rb") as file:
        for number, block in enumerate(iter(partial(file.read, BLOCK_BYTES), b"")):
            damaged += (frame := _decode(block)) is False
            if isinstance(frame, Frame):
                starts.append((frame.start_ns, number))
                gains.setdefault(frame.channel, _gain(block))
    contents = contents_of(partial(_frames, path, [number for _, number in sorted(starts)], gains), path)
    warnings = (f"{path}: {damaged} damaged blocks are left as gaps",) if damaged else ()
    return [replace(contents, warnings=warnings, scales={channel: 1 / gain for channel, gain in gains.items()})]
