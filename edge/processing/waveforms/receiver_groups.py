"""A time window of a large array, conditioned some receivers at a time so that it takes little memory."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edge.processing.waveforms.excerpt import condition
from edge.processing.waveforms.traces import Traces
from edge.site.array import Array
from edge.site.channel_table import COMPONENTS
from firmware_bridge.errors import RecordError
from firmware_bridge.frames import NUMBERED, Frame

_GROUP_RECEIVERS = 128


class ReceiverFrames:
    """The frames of a time window, sorted by receiver.

    Args:
        frames: of a few seconds, in any order.
        array: the receivers and their band.

    Raises:
        RecordError: if no frame is of these receivers.
    """

    def __init__(self, frames: Sequence[Frame], array: Array) -> None:
        channels = array.channel_map()
        channels.assign({frame.channel for frame in frames})
        table = channels.table
        self._frames: dict[int, list[Frame]] = defaultdict(list)
        for frame in frames:
            if (row := channels.take(frame)) is not None:
                self._frames[int(table.receiver[row])].append(frame)
        if not self._frames:
            raise RecordError("the recording has no samples of these receivers at that time")

        # A numbered trace is known by its place among all the receivers, which a group does not keep.
        aliases = {
            str(channel): f"{table.receiver_names[table.receiver[row]]}.{COMPONENTS[table.component[row]]}"
            for row, channel in channels.owners.items()
            if channel.network == NUMBERED
        }
        self._array = replace(array, aliases=aliases | array.aliases)

    @property
    def recorded(self) -> np.ndarray:
        """The indices, in order, of the receivers that have samples."""
        return np.array(sorted(self._frames))

    def traces(self, chosen: np.ndarray) -> Traces:
        """The conditioned traces of the receivers at some indices. Raises RecordError if none has samples."""
        frames = [frame for receiver in chosen.tolist() for frame in self._frames.get(receiver, ())]
        recorded_channels = tuple({frame.channel for frame in frames})
        group = replace(
            self._array, receivers=self._array.receivers.subset(chosen), recorded_channels=recorded_channels
        )
        return condition(frames, group)

    def groups(self) -> Iterator[tuple[np.ndarray, Traces]]:
        """The indices and the traces of all the receivers that have samples, a group at a time."""
        recorded = self.recorded
        for first in range(0, len(recorded), _GROUP_RECEIVERS):
            chosen = recorded[first : first + _GROUP_RECEIVERS]
            yield chosen, self.traces(chosen)
