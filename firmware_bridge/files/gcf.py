"""GCF files: blocks of 1024 bytes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from firmware_bridge.files.base import Contents, contents_of
from firmware_bridge.frames import Frame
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


def _frames(path: Path, order: list[int]) -> Iterator[Frame]:
    with path.open("rb") as file:
        for block in order:
            file.seek(block * BLOCK_BYTES)
            if isinstance(frame := _decode(file.read(BLOCK_BYTES)), Frame):
                yield frame


def read(path: Path, _receivers: int | None = None) -> Contents:
    """Raises RecordError."""
    starts, damaged = [], 0
    with path.open("rb") as file:
        for block, frame in enumerate(map(_decode, iter(partial(file.read, BLOCK_BYTES), b""))):
            damaged += frame is False
            if isinstance(frame, Frame):
                starts.append((frame.start_ns, block))
    contents = contents_of(partial(_frames, path, [block for _, block in sorted(starts)]), path)
    return replace(contents, warnings=(f"{path}: {damaged} damaged blocks are left as gaps",) if damaged else ())
