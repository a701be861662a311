"""From blocks of counts to three-component traces: filters, noise levels and the tools' orientations."""

import numpy as np

from edge.numerics import TINY
from edge.processing.waveforms.channel_monitor import ChannelMonitor, ChannelStates
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import Traces, push
from edge.site import band
from edge.site.array import Array
from edge.site.channel_map import ChannelMap
from edge.site.channel_table import COMPONENTS, ChannelTable
from edge.site.instruments import SensorLog
from edge.site.orientation import tool_axes
from edge.site.sensors import Sensors
from edge.site.subarray import Subarray
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS

STEP = 256  # network samples in a block
BLOCK = STEP * band.DECIMATION  # grid samples in a block
_NOISE_WINDOW = 32  # network samples in one measurement of the noise
_NOISE_WINDOWS = 256  # measurements that are remembered
_WINDOWS_WHILE_SILENT = 64  # fewer, so that the noise level soon follows when the string is plugged in again
NOISE_MEMORY = _NOISE_WINDOW * _NOISE_WINDOWS  # network samples that a noise level depends on
_NOISE_QUANTILE = 0.2  # of the windows' RMS; events and their codas leave it alone
_QUANTILE_BIAS = 0.8  # that quantile over the RMS, in steady noise
_SETTLING = 8  # grid samples that are blanked after a gap, while the filters ring


class _History:
    """The last samples of some traces. Samples are only ever appended, so a view that was handed out never changes.

    Args:
        shape: of the traces, without their axis of time.
        length: the samples that are kept.
        blank: the value before the first sample.
        dtype: of the samples.
    """

    def __init__(self, shape: tuple[int, ...], length: int, blank: float, dtype: type) -> None:
        self._length = length
        self._end = length
        self._samples: np.ndarray = np.full((*shape, length), blank, dtype)

    def append(self, new: np.ndarray) -> np.ndarray:
        """Add samples, and return a read-only view of the last `length`."""
        count = new.shape[-1]
        if self._end + count > self._samples.shape[-1]:
            self._reallocate(count)
        self._samples[..., self._end : self._end + count] = new
        self._end += count
        return self._last()

    def _last(self) -> np.ndarray:
        view = self._samples[..., self._end - self._length : self._end]
        view.flags.writeable = False
        return view

    def _reallocate(self, count: int) -> None:
        kept = self._last()
        capacity = self._length + max(self._length, count) + count
        self._samples = np.empty((*kept.shape[:-1], capacity), kept.dtype)
        self._samples[..., : self._length] = kept
        self._end = self._length


class _ComponentHistory:
    """A history that takes channels by row, and gives three-component traces (receivers, 3, samples).

    Args:
        table: the rows.
        length: the samples that are kept.
        blank: the value before the first sample, and of a component that a receiver lacks.
        dtype: of the samples.
    """

    def __init__(self, table: ChannelTable, length: int, blank: float, dtype: type) -> None:
        self._table = table
        self._blank = blank
        self._history = _History((len(table.receiver_names), len(COMPONENTS)), length, blank, dtype)

    def append(self, by_row: np.ndarray) -> np.ndarray:
        """Add samples (rows, samples), and return a read-only view of the last `length`."""
        return self._history.append(self._table.to_three_components(by_row, self._blank))


class _NoiseLevels:
    """The running RMS noise of so many channels."""

    def __init__(self, rows: int) -> None:
        self._window_rms = np.full((rows, _NOISE_WINDOWS), np.inf, np.float32)  # infinite where there is none

    def update(self, filtered: np.ndarray, is_valid: np.ndarray) -> np.ndarray:
        """Each channel's noise after its next samples (rows, samples); zero for a dead channel."""
        rows, length = filtered.shape
        shape = (rows, length // _NOISE_WINDOW, _NOISE_WINDOW)
        windows = filtered.reshape(shape).astype(float)
        rms = np.sqrt(np.einsum("...i,...i", windows, windows) / _NOISE_WINDOW)
        is_whole = is_valid.reshape(shape).all(axis=-1)
        push(self._window_rms, np.where(is_whole, rms, np.inf))

        measured = np.isfinite(self._window_rms).sum(axis=-1, keepdims=True)
        rank = (_NOISE_QUANTILE * measured).astype(int)
        ordered = np.sort(self._window_rms, axis=-1)
        noise = np.take_along_axis(ordered, rank, axis=-1)[:, 0] / _QUANTILE_BIAS
        is_alive = np.isfinite(noise) & (noise > TINY)
        return np.where(is_alive, noise, 0).astype(np.float32)

    def keep_only_recent(self, is_chosen: np.ndarray) -> None:
        """Drop all but the last measurements of some channels."""
        self._window_rms[is_chosen, :-_WINDOWS_WHILE_SILENT] = np.inf


def _highpass_of_differences(band_hz: tuple[float, float]) -> Filter:
    """The band's high-pass with one of its zeros taken out, to be fed the differences between samples.

    A gap is then a run of zero differences, and no offset or drift across it can make a step.
    """
    sections = band.highpass(band_hz)
    sections[0, 1] = -sections[0, 0]
    sections[0, 2] = 0
    return Filter(sections)


class Conditioner:
    """Filters consecutive blocks by row, measures their noise, and keeps their history as three-component traces.

    Args:
        array: the receivers and their band.
        channels: which channel fills each row of a block.
        length: the network samples of history.
        monitor: tells which channels work. Without one, the traces have no `channel_states`.
        is_live: whether the blocks come from a string that may be unplugged and plugged in again.
        subarray: if given, the traces are of its receivers alone. Their `channel_states` are still of every row.
    """

    def __init__(
        self,
        array: Array,
        channels: ChannelMap,
        length: int,
        monitor: ChannelMonitor | None = None,
        is_live: bool = False,
        subarray: Subarray | None = None,
    ) -> None:
        rows = channels.table.motion_count
        self._kept = subarray.rows if subarray else slice(None)
        if subarray:
            array, channels = subarray.array, subarray.channels
        table = channels.table
        self._array = array
        self._channels = channels
        self._monitor = monitor
        self._is_live = is_live
        self._grid_hz = band.grid_rate_hz(array.band_hz)
        self._sensor_log = SensorLog(array.instruments, channels, array.sensor)
        self._oriented_by: Sensors | None = None

        self._highpass = _highpass_of_differences(array.band_hz)
        self._lowpass = Filter(band.lowpass())
        self._noise = _NoiseLevels(rows)
        self._previous = np.full((rows, _SETTLING), np.nan)  # the end of the last block

        grid_length = band.DECIMATION * length
        self._raw = _ComponentHistory(table, grid_length, np.nan, float)
        self._clipped = _ComponentHistory(table, grid_length, False, bool)
        self._broad = _ComponentHistory(table, grid_length, 0, np.float32)
        self._filtered = _ComponentHistory(table, length, 0, np.float32)
        self._present = _History((len(table.receiver_names),), length, False, bool)

    def add(self, block: Block) -> Traces:
        """Condition the next block, and return the history that ends with it."""
        table = self._channels.table
        broad, is_valid = self._high_passed(block.samples)
        is_present = is_valid[:, :: band.DECIMATION]
        low_passed = self._lowpass.apply(broad)
        filtered = low_passed[:, :: band.DECIMATION].astype(np.float32) * is_present

        noise_by_row = self._noise.update(filtered, is_present)
        states = self._channel_states(block, noise_by_row)
        kept = self._kept
        noise = table.to_three_components(noise_by_row[kept])
        sensors = self._sensor_log.at(block.first * NS // self._grid_hz)
        self._orient(sensors)

        # Labelling the output as earlier than the input takes out the low-pass filter's delay.
        grid_end = block.first + block.samples.shape[-1] - band.LOWPASS_DELAY
        return Traces(
            grid_hz=self._grid_hz,
            end=grid_end // band.DECIMATION,
            raw=self._raw.append(block.samples[kept]),
            clipped=self._clipped.append(block.clipped[kept]),
            broad=self._broad.append(broad[kept].astype(np.float32) * is_valid[kept]),
            filtered=self._filtered.append(filtered[kept]),
            present=self._present.append(table.receiver_maximum(is_present[kept])),
            noise=noise,
            axes=self._axes,
            oriented=self._has_azimuth & (noise > 0).all(axis=1),
            sensors=sensors,
            channel_states=states,
        )

    def _high_passed(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next samples (rows, samples) after the high-pass, and which of them are clear of any gap."""
        joined = np.concatenate([self._previous, samples], axis=-1)
        self._previous = joined[:, -_SETTLING:].copy()
        is_finite = np.isfinite(joined)
        is_valid = is_finite[:, _SETTLING:] & is_finite[:, :-_SETTLING]

        differences = np.diff(joined[:, _SETTLING - 1 :])
        differences[np.isnan(differences)] = 0
        return self._highpass.apply(differences), is_valid

    def _channel_states(self, block: Block, noise: np.ndarray) -> ChannelStates | None:
        """Which channels work. While a whole string is unplugged, its noise level is given a short memory."""
        if self._monitor is None:
            return None
        states = self._monitor.update(block, noise, self._grid_hz)
        if self._is_live and not states.is_working.any():
            # Otherwise, once it is plugged in again, the ground's noise would pass for one event after another.
            self._noise.keep_only_recent(states.is_silent)
        return states

    def _orient(self, sensors: Sensors) -> None:
        """Work out each tool's axes, if the sensors have changed."""
        if self._oriented_by is sensors:
            return
        self._oriented_by = sensors
        self._axes, self._has_azimuth = tool_axes(self._array, self._channels, sensors)
