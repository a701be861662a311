"""GCF files: blocks of 1024 bytes, each with the samples of one channel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from firmware_bridge.files.base import ALL_TIME, Contents, Reading, contents_of, scaled
from firmware_bridge.files.spans import read_spans
from firmware_bridge.frames import Channel, Frame
from firmware_bridge.wire.base import BadFrameError
from firmware_bridge.wire.gcf_block import BLOCK_BYTES, decode_block

_INDEX = np.dtype([(name, np.int64) for name in ("start_ns", "number", "end_ns")])  # of the blocks with samples
_EXTENDED_ID = 0x80  # the bit of a block's first byte which says that its system id has room for a gain


def _decode(block: bytes) -> Frame | bool:
    """The block's frame; True if it is intact but holds none, False if it is damaged."""
    try:
        return decode_block(block, padded=True) or True
    except BadFrameError:
        return False


def recognises(head: bytes) -> bool:
    """GCF has no magic number, but a block's last sample is a good check."""
    blocks = (head[at : at + BLOCK_BYTES] for at in range(0, len(head), BLOCK_BYTES))
    return any(isinstance(_decode(block), Frame) for block in blocks)


def _gain(block: bytes) -> int:
    """The gain of the digitizer's amplifier; 1 where the block does not give it."""
    if not block[0] & _EXTENDED_ID:
        return 1
    code = (block[0] >> 3) & 7
    return 1 << max(code - 1, 0)


def _frames(
    path: Path, index: np.ndarray, gains: dict[Channel, int], span_ns: tuple[int, int] = ALL_TIME
) -> Iterator[Frame]:
    """The frames that overlap a span of time, each scaled to the first gain of its channel."""
    is_wanted = (index["end_ns"] > span_ns[0]) & (index["start_ns"] < span_ns[1])
    offsets = index["number"][is_wanted] * BLOCK_BYTES
    for _, block in read_spans(path, offsets, np.full(len(offsets), BLOCK_BYTES)):
        frame = _decode(block)
        if isinstance(frame, Frame):
            yield scaled(frame, gains[frame.channel] / _gain(block))


def read(path: Path, _reading: Reading) -> list[Contents]:
    """The file's one record. Raises RecordError if it holds no waveforms."""
    entries = []
    gains: dict[Channel, int] = {}
    damaged = 0
    with path.open("rb") as file:
        blocks = iter(partial(file.read, BLOCK_BYTES), b"")
        for number, block in enumerate(blocks):
            frame = _decode(block)
            if isinstance(frame, Frame):
                entries.append((frame.start_ns, number, frame.end_ns))
                gains.setdefault(frame.channel, _gain(block))
            elif not frame:
                damaged += 1

    frames = partial(_frames, path, np.array(sorted(entries), _INDEX), gains)
    warnings = (f"{path}: {damaged} damaged blocks are left as gaps",) if damaged else ()
    scales = {channel: 1 / gain for channel, gain in gains.items()}
    return [replace(contents_of(frames, path), warnings=warnings, scales=scales, within=frames)]
