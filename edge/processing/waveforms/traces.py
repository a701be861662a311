"""The last few seconds of every channel, as the three-component traces that the later steps take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.kernels import calls
from edge.processing.waveforms.channel_monitor import ChannelStates
from edge.site import band
from edge.site.sensors import Sensors
from firmware_bridge.frames import NS

_LARGEST_SQUARABLE = 1e9  # times the noise; single precision holds its square
_LONG_AGO = 1 << 30  # samples; further back than any history reaches
_NS_PER_US = 1000
BESIDE_GAP = 64  # network samples on either side of a gap, in which a wave does not look as it would have
FIRST_WAVE_LEAD = 32  # network samples that must be recorded ahead of a P pick, or it may be the coda of a hidden wave


def push(buffer: np.ndarray, new: np.ndarray) -> None:
    """Shift a buffer along its last axis, in place, and put new values at its end."""
    count = min(new.shape[-1], buffer.shape[-1])
    buffer[..., :-count] = buffer[..., count:]
    buffer[..., -count:] = new[..., -count:]


def cut(buffer: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """A window of each receiver's samples, with zeros where it reaches outside the buffer.

    Args:
        buffer: shape (receivers, samples) or (receivers, rows, samples).
        starts: the first sample of each receiver's window.
        length: the samples in a window.
    """
    shape = (*buffer.shape[:-1], length)
    if kernels := calls.compiled():
        with_rows = buffer if buffer.ndim == 3 else buffer[:, None]
        return kernels.cut(with_rows, starts, length).reshape(shape)

    windows = np.zeros(shape, buffer.dtype)
    for receiver, start in enumerate(starts.tolist()):
        first = max(start, 0)
        last = min(start + length, buffer.shape[-1])
        if first < last:
            windows[receiver, ..., first - start : last - start] = buffer[receiver, ..., first:last]
    return windows


def values_at(buffer: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A buffer's values at some positions. A position outside it gets the value of the nearest end.

    Args:
        buffer: shape (receivers, samples).
        positions: shape (2, receivers).
    """
    index = np.clip(positions.astype(int), 0, buffer.shape[1] - 1)
    return np.take_along_axis(buffer.T, index, 0)


def _since_gap(present: np.ndarray) -> np.ndarray:
    """Along the last axis, the samples since the last that is missing. Ahead of the first, that is long ago."""
    time = np.arange(present.shape[-1], dtype=np.int32)
    last_missing = np.maximum.accumulate(np.where(present, -_LONG_AGO, time), axis=-1)
    return time - last_missing


@dataclass(frozen=True)
class Traces:
    """The recent waveforms of an array, which never change. Traces are (receivers, 3, samples), in the tools' own axes.

    A component that a receiver lacks looks like a dead channel. The *grid* is the common sampling onto which all
    channels are resampled, and a *network sample* is every second sample of it. A *position* is an index into
    `filtered`, and may have a fraction.
    """

    grid_hz: int
    end: int  # the network sample, counted from 1970, that follows the last held
    raw: np.ndarray  # counts on the grid, with NaN for gaps
    clipped: np.ndarray  # which of them are at the digitizer's clip level
    broad: np.ndarray  # on the grid, high-passed only
    filtered: np.ndarray  # band-passed, at the networks' rate
    present: np.ndarray  # (receivers, samples): whether any component has a sample, at the networks' rate
    noise: np.ndarray  # (receivers, 3): the RMS of `filtered`; zero for a dead channel
    axes: np.ndarray  # (receivers, 3, 3): from the tool's axes to east, north, up
    oriented: np.ndarray  # (receivers,): all three components are alive, and in known directions
    sensors: Sensors  # as of the last block
    channel_states: ChannelStates | None  # as of the last block; None unless the channels are monitored

    @property
    def rate_hz(self) -> float:
        """The sampling rate of `filtered`, which the networks see."""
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
        time_ns = self.start_ns + round(position / self.rate_hz * NS)
        return (time_ns + _NS_PER_US // 2) // _NS_PER_US * _NS_PER_US

    def position(self, time_ns: int) -> float:
        """The position of a time: the inverse of `time_ns`."""
        scale = band.DECIMATION * NS  # whole numbers are exact, where a float cannot hold a time to the nanosecond
        return (time_ns * self.grid_hz - self.start * scale) / scale

    def on_grid(self, positions: np.ndarray) -> np.ndarray:
        """Where positions lie in `raw` and `broad`."""
        return positions * band.DECIMATION - band.LOWPASS_DELAY

    @cached_property
    def alive(self) -> np.ndarray:
        """Which receivers have at least one working channel."""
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
        since = _since_gap(self.present)
        until = _since_gap(self.present[:, ::-1])[:, ::-1]
        return since, until

    def near_gaps(self, after: int, before: int = 0) -> np.ndarray:
        """A mask (receivers, samples) of the gaps and their surroundings.

        Args:
            after: the network samples that are included after each gap.
            before: those that are included before it.
        """
        if self._from_gaps is None:
            return ~self.present
        since, until = self._from_gaps
        return (since <= after) | (until <= before)

    @cached_property
    def gain(self) -> np.ndarray:
        """The factor (receivers, 3, 1) that brings each channel to unit noise; zero for a dead one."""
        inverse = np.divide(1, self.noise, out=np.zeros_like(self.noise), where=self.noise > 0)
        return inverse[..., None]

    def window(self, starts: np.ndarray, length: int) -> np.ndarray:
        """The networks' input (receivers, 3, length): scaled to the noise, rotated if it can be, and compressed.

        Args:
            starts: the position at which each receiver's window begins.
            length: the network samples in a window.
        """
        has_all_components = self.noise.min(axis=1) > 0
        rotation = np.where(has_all_components[:, None, None], self.axes, np.eye(3, dtype=np.float32))
        whitened = cut(self.filtered, starts, length) * self.gain
        traces = rotation @ whitened
        return band.compress(np.clip(traces, -_LARGEST_SQUARABLE, _LARGEST_SQUARABLE))
