"""A time window of waveforms, conditioned all at once."""

from collections.abc import Sequence

from edge.processing.waveforms.clipping import with_restored_peaks
from edge.processing.waveforms.conditioner import BLOCK, STEP, Conditioner
from edge.processing.waveforms.samples import Recall
from edge.processing.waveforms.source import WaveformSource
from edge.processing.waveforms.traces import Traces
from edge.site import band
from edge.site.array import Array
from firmware_bridge.alignment.aligner import Aligner, Block
from firmware_bridge.alignment.render import render_all
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NS, Frame

_MOST_BLOCKS = 512  # of one window; a frame with a wrong time stamp would otherwise take all the memory
_SPARE_BLOCKS = 2  # of history, ahead of the first sample


def condition(frames: Sequence[Frame], array: Array) -> Traces:
    """Traces whose history holds all of these frames.

    Args:
        frames: of a few seconds, in any order.
        array: the receivers and their band.

    Raises:
        RecordError: if no frame is of these receivers.
    """
    channels = array.channel_map()
    rows = channels.table.motion_count
    aligner = Aligner(rows, band.grid_rate_hz(array.band_hz), BLOCK)
    for frame in sorted(frames, key=lambda frame: frame.start_ns):
        row = channels.take(frame)
        if row is not None:
            aligner.add(row, frame)
    blocks = {block.first: block for block in aligner.blocks(last=True)}
    if not blocks:
        raise RecordError("the recording has no samples of these receivers at that time")

    firsts = range(min(blocks), max(blocks) + 1, BLOCK)[:_MOST_BLOCKS]
    conditioner = Conditioner(array, channels, STEP * (len(firsts) + _SPARE_BLOCKS))
    for first in firsts:
        block = blocks.get(first) or Block.blank(first, (rows, BLOCK))
        traces = conditioner.add(block)
    return traces


def read_traces(source: WaveformSource, array: Array, start_ns: int, end_ns: int) -> Traces:
    """The conditioned traces of a time window.

    Args:
        source: the waveforms.
        array: the receivers and their band.
        start_ns: the window's start, which should be early enough to measure the noise.
        end_ns: its end.

    Raises:
        RecordError: if the source cannot be read, or has no samples of these receivers in the window.
    """
    return condition(source.window(start_ns, end_ns), array)


def recalled_block(recall: Recall, rows: int, first: int, length: int, grid_hz: int, restore_peaks: bool) -> Block:
    """Any time window of the remembered frames, resampled onto any grid.

    Args:
        recall: gives the raw frames.
        rows: the number of channels of ground motion.
        first: the first grid sample, counted from 1970.
        length: the number of grid samples.
        grid_hz: the grid's sampling rate.
        restore_peaks: whether clipped peaks get the least height that they can have had.
    """
    span_ns = first * NS // grid_hz, (first + length) * NS // grid_hz
    frames = [recall(row, *span_ns) for row in range(rows)]
    restore = with_restored_peaks if restore_peaks else None
    return Block(first, *render_all(frames, first, length, grid_hz, span_ns, restore))
