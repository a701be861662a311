"""From blocks of counts to traces: filters, noise levels and the tools' directions."""

from dataclasses import replace

import numpy as np

from edge.numerics import TINY
from edge.processing.waveforms.filters import Filter
from edge.processing.waveforms.traces import Traces, push
from edge.site import band
from edge.site.array import Array
from edge.site.channels import ChannelMap
from edge.site.instruments import SensorLog, Sensors
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS

STEP = 256  # network samples in a block
BLOCK = STEP * band.DECIMATION  # and grid samples
_SLICE = 32  # network samples in one measurement of the noise
_SLICES = 256  # measurements that are remembered
_FRESH_SLICES = 64  # and that `forget_noise` leaves
NOISE_MEMORY = _SLICE * _SLICES
_QUIET_SHARE, _QUIET_BIAS = 0.2, 0.8  # that quantile of the slices' RMS, over the RMS of steady noise
_SETTLING = 8  # grid samples that are blanked after a gap


class _Tape:
    """Samples are only ever added, so a view that has been handed out stays as it was."""

    def __init__(self, shape: tuple[int, ...], length: int, blank: float, kind: type) -> None:
        self._length = self._end = length
        self._samples: np.ndarray = np.full((*shape, length), blank, kind)

    @property
    def last(self) -> np.ndarray:
        """A read-only view of the last `length` samples."""
        view = self._samples[..., self._end - self._length : self._end]
        view.flags.writeable = False
        return view

    def add(self, new: np.ndarray) -> np.ndarray:
        """Returns `last`."""
        count = new.shape[-1]
        if self._end + count > self._samples.shape[-1]:
            kept = self.last
            self._samples = np.empty((*kept.shape[:-1], self._length + max(self._length, count) + count), kept.dtype)
            self._samples[..., : self._length], self._end = kept, self._length
        self._samples[..., self._end : self._end + count] = new
        self._end += count
        return self.last


class Conditioner:
    """Keeps `length` network samples of history."""

    def __init__(self, array: Array, channels: ChannelMap, length: int) -> None:
        self._array, self._channels, self._grid_hz = array, channels, band.grid_rate_hz(array.band_hz)
        self._shape = shape = len(array.receivers.names), 3
        self._raw = _Tape(shape, band.DECIMATION * length, np.nan, float)
        self._clipped = _Tape(shape, band.DECIMATION * length, False, bool)
        self._broad = _Tape(shape, band.DECIMATION * length, 0, np.float32)
        self._filtered = _Tape(shape, length, 0, np.float32)
        self._present = _Tape(shape[:1], length, False, bool)
        self._slices = np.full((*shape, _SLICES), np.inf, np.float32)
        self._sensor_log = SensorLog(array.instruments, channels, array.sensor)
        self._oriented_by: Sensors | None = None
        # The high-pass is fed differences, with one of its zeros taken out. A gap is then a run of
        # zero differences, and no offset or drift across it can make a step.
        of_differences = band.highpass(array.band_hz)
        of_differences[0, 1:3] = -of_differences[0, 0], 0
        self._highpass, self._lowpass = Filter(of_differences), Filter(band.lowpass())

    def add(self, block: Block) -> Traces:
        """The history that ends with the next block."""
        samples = block.samples.reshape(*self._shape, -1)
        joined = np.concatenate([self._raw.last[..., -_SETTLING:], samples], axis=-1)
        finite = np.isfinite(joined)
        valid = finite[..., _SETTLING:] & finite[..., :-_SETTLING]
        steps = np.diff(joined[..., _SETTLING - 1 :])
        steps[np.isnan(steps)] = 0
        broad = self._highpass.apply(steps)
        seen = valid[..., :: band.DECIMATION]
        filtered = self._lowpass.apply(broad)[..., :: band.DECIMATION].astype(np.float32) * seen
        noise = self._noise(filtered, seen)
        sensors = self._sensor_log.at(block.first * NS // self._grid_hz)
        self._orient(sensors)
        return Traces(
            grid_hz=self._grid_hz,
            # Labelling the output as earlier than the input takes out the low-pass filter's delay.
            end=(block.first + samples.shape[-1] - band.LOWPASS_DELAY) // band.DECIMATION,
            raw=self._raw.add(samples),
            clipped=self._clipped.add(block.clipped.reshape(samples.shape)),
            broad=self._broad.add(broad.astype(np.float32) * valid),
            filtered=self._filtered.add(filtered),
            present=self._present.add(seen.any(axis=1)),
            noise=noise,
            axes=self._axes,
            oriented=self._known & (noise > 0).all(axis=1),
            sensors=sensors,
        )

    def forget_noise(self, rows: np.ndarray) -> None:
        """Keep only the last measurements of some channels (a mask by row), so that a rise is soon followed."""
        self._slices[rows.reshape(self._shape), :-_FRESH_SLICES] = np.inf

    def _noise(self, filtered: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """A low quantile of short slices, which events and their codas leave alone."""
        shape = (*self._shape, -1, _SLICE)
        sliced = filtered.reshape(shape).astype(float)
        rms = np.sqrt(np.einsum("...i,...i", sliced, sliced) / _SLICE)
        push(self._slices, np.where(seen.reshape(shape).all(axis=-1), rms, np.inf))
        usable = np.isfinite(self._slices).sum(axis=-1, keepdims=True)
        rank = (_QUIET_SHARE * usable).astype(int)
        quiet = np.take_along_axis(np.sort(self._slices, axis=-1), rank, axis=-1)[..., 0] / _QUIET_BIAS
        return np.where(np.isfinite(quiet) & (quiet > TINY), quiet, 0).astype(np.float32)

    def _orient(self, sensors: Sensors) -> None:
        if self._oriented_by is sensors:
            return
        self._oriented_by, receivers = sensors, self._array.receivers
        azimuth = receivers.azimuth_deg.copy()
        azimuth[[r for r in self._channels.geographic if np.isnan(azimuth[r])]] = 0
        self._known = np.isfinite(azimuth)
        wired = replace(receivers, wiring=sensors.wiring)
        self._axes = wired.axes(np.nan_to_num(azimuth), self._array.sensor).astype(np.float32)
