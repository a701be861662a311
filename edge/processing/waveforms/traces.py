"""The last few seconds of every channel, as the later stages see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.kernels import calls
from edge.processing.waveforms.channel_monitor import ChannelStates
from edge.site import band
from edge.site.sensors import Sensors
from firmware_bridge.frames import NS

_SQUARABLE = 1e9  # single precision holds its square
_LONG_AGO = 1 << 30  # samples
BESIDE_GAP = 64  # network samples on either side of a gap, in which a wave does not look as it would have
FIRST_WAVE_LEAD = 32  # network samples that must be recorded ahead of a P pick, or it may be the coda of a hidden wave


def push(buffer: np.ndarray, new: np.ndarray) -> None:
    """Move `buffer` on by `new`, along the last axis."""
    count = min(new.shape[-1], buffer.shape[-1])
    buffer[..., :-count] = buffer[..., count:]
    buffer[..., -count:] = new[..., -count:]


def cut(buffer: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """So many samples of a buffer (receivers, [rows,] samples), from each receiver's own start; zero outside it."""
    held, shape = buffer.shape[-1], (*buffer.shape[:-1], length)
    if kernels := calls.compiled():
        return kernels.cut(buffer if buffer.ndim == 3 else buffer[:, None], starts, length).reshape(shape)
    out = np.zeros(shape, buffer.dtype)
    for receiver, start in enumerate(starts.tolist()):
        if (first := max(start, 0)) < (last := min(start + length, held)):
            out[receiver, ..., first - start : last - start] = buffer[receiver, ..., first:last]
    return out


def values_at(buffer: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Of a buffer (receivers, samples), at positions (2, receivers); the nearest end's for those outside it."""
    index = np.clip(positions.astype(int), 0, buffer.shape[1] - 1)
    return np.take_along_axis(buffer.T, index, 0)


def _since_gap(present: np.ndarray) -> np.ndarray:
    """Along the last axis, the samples since the last that is missing. Ahead of the first, that is long ago."""
    time = np.arange(present.shape[-1], dtype=np.int32)
    last_missing = np.maximum.accumulate(np.where(present, -_LONG_AGO, time), axis=-1)
    return time - last_missing


@dataclass(frozen=True)
class Traces:
    """A history that never changes. Traces are (receivers, 3, samples), in the tools' own axes.

    A *position* is an index into `filtered`, and may have a fraction.
    """

    grid_hz: int
    end: int  # the network sample, counted from 1970, that follows the last held
    raw: np.ndarray  # on the grid, with NaN for gaps
    clipped: np.ndarray  # on the grid
    broad: np.ndarray  # on the grid, high-passed only
    filtered: np.ndarray  # band-passed, at the networks' rate
    present: np.ndarray  # (receivers, samples), at the networks' rate
    noise: np.ndarray  # (receivers, 3): the RMS of `filtered`; zero for a dead channel
    axes: np.ndarray  # (receivers, 3, 3): from the tool's axes to east, north, up
    oriented: np.ndarray  # (receivers,): all three components are alive, and in known directions
    sensors: Sensors  # as of the last block
    channel_states: ChannelStates | None  # as of the last block; None unless the channels are monitored

    @property
    def rate_hz(self) -> float:
        """The networks' rate."""
        return self.grid_hz / band.DECIMATION

    @property
    def start(self) -> int:
        """The network sample, counted from 1970, that is the first held."""
        return self.end - self.filtered.shape[-1]

    @property
    def start_ns(self) -> int:
        """The time of the first sample, from 1970 UTC."""
        return self.start * band.DECIMATION * NS // self.grid_hz

    def time_ns(self, position: float) -> int:
        """The time of a position, to the microsecond."""
        return (self.start_ns + round(position / self.rate_hz * NS) + 500) // 1000 * 1000

    def position(self, time_ns: int) -> float:
        """The inverse of `time_ns`."""
        return (time_ns * self.grid_hz - self.start * band.DECIMATION * NS) / (band.DECIMATION * NS)

    def on_grid(self, positions: np.ndarray) -> np.ndarray:
        """Where positions lie in `raw` and `broad`."""
        return positions * band.DECIMATION - band.LOWPASS_DELAY

    @cached_property
    def alive(self) -> np.ndarray:
        """Receivers with at least one working channel."""
        return self.noise.max(axis=1) > 0

    @cached_property
    def is_measuring(self) -> np.ndarray:
        """Which components (receivers, 3) are alive and have a known response, and so give true amplitudes."""
        return (self.noise > 0) & self.sensors.calibrated

    @cached_property
    def _from_gaps(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The network samples (receivers, samples) since the last gap, and until the next. None if there is none."""
        if self.present.all():
            return None
        return _since_gap(self.present), _since_gap(self.present[:, ::-1])[:, ::-1]

    def near_gaps(self, after: int, before: int = 0) -> np.ndarray:
        """A mask (receivers, samples) of the gaps, and of so many network samples after each and before it."""
        if self._from_gaps is None:
            return ~self.present
        since, until = self._from_gaps
        return (since <= after) | (until <= before)

    @cached_property
    def gain(self) -> np.ndarray:
        """What brings each channel (receivers, 3, 1) to unit noise; zero for a dead one."""
        return np.divide(1, self.noise, out=np.zeros_like(self.noise), where=self.noise > 0)[..., None]

    def window(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Network input (receivers, 3, length), from a position of each receiver's own."""
        whole = self.noise.min(axis=1) > 0
        turning = np.where(whole[:, None, None], self.axes, np.eye(3, dtype=np.float32))
        traces = turning @ (cut(self.filtered, starts, length) * self.gain)
        return band.compress(np.clip(traces, -_SQUARABLE, _SQUARABLE))
