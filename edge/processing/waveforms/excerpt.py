"""A few seconds of frames, conditioned all at once."""

from collections.abc import Sequence

from edge.processing.waveforms.clipping import with_least_crests
from edge.processing.waveforms.conditioner import BLOCK, STEP, Conditioner
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.array import Array
from firmware_bridge.alignment.aligner import Aligner, Block
from firmware_bridge.alignment.render import render
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS, Frame

_MOST_BLOCKS = 512


def condition(frames: Sequence[Frame], array: Array) -> Traces:
    """Traces whose history is the whole excerpt. Raises RecordError if no frame is of these receivers."""
    channels = array.channel_map()
    aligner = Aligner(3 * len(array.receivers.names), band.grid_rate_hz(array.band_hz), BLOCK)
    for frame in sorted(frames, key=lambda f: f.start_ns):
        if (row := channels.take(frame)) is not None:
            aligner.add(row, frame)
    blocks = {block.first: block for block in aligner.blocks(last=True)}
    if not blocks:
        raise RecordError("the recording has no samples of these receivers at that time")
    firsts = range(min(blocks), max(blocks) + 1, BLOCK)[:_MOST_BLOCKS]
    conditioner = Conditioner(array, channels, STEP * (len(firsts) + 2))
    shape = blocks[firsts[0]].samples.shape
    for first in firsts:
        traces = conditioner.add(blocks.get(first) or Block.blank(first, shape))
    return traces


def recalled_block(recall: Recall, rows: int, first: int, length: int, grid_hz: int, arched: bool) -> Block:
    """Any stretch that is remembered, on any grid. If `arched`, what clipped gets the least crests it can have had."""
    block = Block.blank(first, (rows, length))
    start_ns, end_ns = first * NS // grid_hz, (first + length) * NS // grid_hz
    for row in range(rows):
        parts = (frame.between(start_ns, end_ns) for frame in recall(row, start_ns, end_ns))
        if not (frames := [part for part in parts if len(part.samples)]):
            continue
        block.samples[row], rails = render(frames, first, length, grid_hz, with_least_crests if arched else None)
        if rails is not None:
            block.clipped[row] = rails
    return block
