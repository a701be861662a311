"""A few seconds of frames, conditioned all at once."""

from collections.abc import Sequence

from edge.site import band
from edge.site.array import Array
from edge.stages.conditioning.conditioner import STEP, Conditioner
from firmware_bridge.alignment.aligner import Aligner, Block
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import Frame

_BLOCK = STEP * band.DECIMATION
_MOST_BLOCKS = 256


def condition(frames: Sequence[Frame], array: Array) -> Conditioner:
    """A conditioner whose history is the whole excerpt. Raises RecordError if no frame is of these receivers."""
    channels = array.channel_map()
    aligner = Aligner(3 * len(array.receivers.names), band.grid_rate_hz(array.band_hz), _BLOCK)
    for frame in sorted(frames, key=lambda f: f.start_ns):
        if (row := channels.take(frame)) is not None:
            aligner.add(row, frame)
    blocks = {block.first: block for block in aligner.blocks(last=True)}
    if not blocks:
        raise RecordError("the recording has no samples of these receivers at that time")
    firsts = range(min(blocks), max(blocks) + 1, _BLOCK)[:_MOST_BLOCKS]
    traces = Conditioner(array, channels, STEP * (len(firsts) + 1))
    shape = blocks[firsts[0]].samples.shape
    for first in firsts:
        traces.add(blocks.get(first) or Block.blank(first, shape))
    return traces
