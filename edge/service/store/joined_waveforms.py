"""The frames that are held for events' waveforms, joined so that short ones take little memory."""

from collections import defaultdict
from pathlib import Path

from edge.service.store.waveforms import Waveforms
from firmware_bridge.frames import Channel, Frame, join_frames

_JOINED_SAMPLES = 1000  # in a frame, beside which its own overhead is small
_MOST_JOINED_FRAMES = 32


class JoinedWaveforms(Waveforms):
    """Writes the same files as `Waveforms`, and takes the same arguments."""

    def __init__(self, folder: Path, memory_s: float, margin_s: float) -> None:
        super().__init__(folder, memory_s, margin_s)
        self._unjoined: dict[Channel, list[Frame]] = defaultdict(list)

    def remember(self, frame: Frame) -> None:
        frames = self._unjoined[frame.channel]
        frames.append(frame)
        if len(frames) >= _MOST_JOINED_FRAMES or len(frames) * len(frame.samples) >= _JOINED_SAMPLES:
            self._join(frames)

    def keep_span(self, name: str, first_ns: int, last_ns: int) -> None:
        for frames in self._unjoined.values():
            self._join(frames)
        super().keep_span(name, first_ns, last_ns)

    def _join(self, frames: list[Frame]) -> None:
        for frame in join_frames(frames):
            super().remember(frame)
        frames.clear()
