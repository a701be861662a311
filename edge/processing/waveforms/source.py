"""The interface through which any time window of recorded waveforms is read."""

from typing import Protocol

from firmware_bridge.frames import Frame


class WaveformSource(Protocol):
    """Waveforms by time window. `Recording` gives them from files, and `ArchiveSource` from a box's archive."""

    def window(self, start_ns: int, end_ns: int) -> list[Frame]:
        """The samples of every channel from one time up to another, as frames in order of their start.

        Windows may be asked for in any order. Where there are no samples, the list is empty.

        Args:
            start_ns: the window's start, from 1970 UTC.
            end_ns: its end, which is not included.

        Raises:
            RecordError: if a file cannot be read.
        """
