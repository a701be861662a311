"""Filters, noise levels and the last few seconds of every channel."""

from dataclasses import replace

import numpy as np
from scipy import signal

from edge.site import band
from edge.site.array import Array
from edge.site.channels import ChannelMap
from edge.site.instruments import SensorLog, Sensors
from firmware_bridge.alignment.aligner import Block
from firmware_bridge.frames import NS

STEP = 512  # network samples in a block
_SLICE = 32  # network samples in one measurement of the noise
_SLICES = 256  # measurements that are remembered
NOISE_MEMORY = _SLICE * _SLICES
_QUIET_SHARE, _QUIET_BIAS = 0.2, 0.8  # that quantile of the slices' RMS, over the RMS of steady noise
_SETTLING = 8  # grid samples that are blanked after a gap


def push(buffer: np.ndarray, new: np.ndarray) -> None:
    """Move `buffer` on by `new`, along the last axis."""
    count = new.shape[-1]
    buffer[..., :-count] = buffer[..., count:]
    buffer[..., -count:] = new


def cut(buffer: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """(receivers, ..., length) from a start of each receiver's own; zero outside the buffer."""
    out = np.zeros((*buffer.shape[:-1], length), buffer.dtype)
    for receiver, start in enumerate(starts.tolist()):
        first, last = max(start, 0), min(start + length, buffer.shape[-1])
        if first < last:
            out[receiver, ..., first - start : last - start] = buffer[receiver, ..., first:last]
    return out


class Conditioner:
    """Holds `length` network samples of history. Traces are (receivers, 3, samples) in the tools' own axes."""

    def __init__(self, array: Array, channels: ChannelMap, length: int) -> None:
        self._receivers, self._sensor, self._channels, band_hz = array.receivers, array.sensor, channels, array.band_hz
        shape, fine = (len(array.receivers.names), 3), band.DECIMATION * length
        self.grid_hz = band.grid_rate_hz(band_hz)
        self.rate_hz = array.rate_hz
        self.end = 0  # the network sample, counted from 1970, that follows the last held
        self.raw = np.full((*shape, fine), np.nan)  # on the grid
        self.clipped = np.zeros((*shape, fine), bool)
        self.broad = np.zeros((*shape, fine), np.float32)  # high-passed only, on the grid
        self.filtered = np.zeros((*shape, length), np.float32)  # band-passed, at the networks' rate
        self.present = np.zeros((shape[0], length), bool)
        self.noise = np.zeros(shape, np.float32)  # RMS of `filtered`; zero for a dead channel
        self.axes = np.zeros((*shape, 3), np.float32)  # to east, north, up
        self.oriented = np.zeros(shape[0], bool)  # all three components alive, in known directions
        self._sensor_log = SensorLog(array.instruments, channels, array.sensor)
        self.sensors = self._sensor_log.at(0)  # as of the last block
        self._known = np.zeros(shape[0], bool)  # in known directions
        self._oriented_by: Sensors | None = None
        self._slices = np.full((*shape, _SLICES), np.inf, np.float32)
        self.highpass = band.highpass(band_hz)
        # The high-pass is fed differences, with one of its zeros taken out. A gap is then a run of
        # zero differences, and no offset or drift across it can make a step.
        self._highpass, self._lowpass = self.highpass.copy(), band.lowpass()
        self._highpass[0, 1:3] = -self._highpass[0, 0], 0
        self._high_state, self._low_state = np.zeros((1, *shape, 2)), np.zeros((2, *shape, 2))

    @property
    def start(self) -> int:
        """The network sample, counted from 1970, that is the first held."""
        return self.end - self.filtered.shape[-1]

    def time_ns(self, position: float) -> int:
        """The time, to the microsecond, of a position in the history."""
        return (
            (self.start * band.DECIMATION * NS // self.grid_hz + round(position / self.rate_hz * NS) + 500)
            // 1000
            * 1000
        )

    def position(self, time_ns: int) -> float:
        """The inverse of `time_ns`."""
        return (time_ns * self.grid_hz - self.start * band.DECIMATION * NS) / (band.DECIMATION * NS)

    def add(self, block: Block) -> None:
        """Take the next block."""
        samples = block.samples.reshape(*self.noise.shape, -1)
        joined = np.concatenate([self.raw[..., -_SETTLING:], samples], axis=-1)
        finite = np.isfinite(joined)
        valid = finite[..., _SETTLING:] & finite[..., :-_SETTLING]
        steps = np.diff(joined[..., _SETTLING - 1 :])
        steps[np.isnan(steps)] = 0
        # The tiny constant keeps the filters of dead channels clear of slow denormal numbers.
        broad, self._high_state = signal.sosfilt(self._highpass, steps, zi=self._high_state + 1e-100)
        passed, self._low_state = signal.sosfilt(self._lowpass, broad, zi=self._low_state + 1e-100)
        seen = valid[..., :: band.DECIMATION]
        filtered = passed[..., :: band.DECIMATION] * seen
        push(self.raw, samples)
        push(self.clipped, block.clipped.reshape(samples.shape))
        push(self.broad, broad * valid)
        push(self.filtered, filtered)
        push(self.present, seen.any(axis=1))
        # Labelling the output as earlier than the input takes out the low-pass filter's delay.
        self.end = (block.first + samples.shape[-1] - band.LOWPASS_DELAY) // band.DECIMATION
        self._measure_noise(filtered, seen)
        self.sensors = self._sensor_log.at(block.first * NS // self.grid_hz)
        self._orient()

    def _measure_noise(self, filtered: np.ndarray, seen: np.ndarray) -> None:
        """A low quantile of short slices, which events and their codas leave alone."""
        shape = (*self.noise.shape, -1, _SLICE)
        rms = np.sqrt(np.square(filtered).reshape(shape).mean(axis=-1))
        push(self._slices, np.where(seen.reshape(shape).all(axis=-1), rms, np.inf))
        ranked, usable = np.sort(self._slices, axis=-1), np.isfinite(self._slices).sum(axis=-1, keepdims=True)
        quiet = np.take_along_axis(ranked, (_QUIET_SHARE * usable).astype(int), axis=-1)[..., 0] / _QUIET_BIAS
        self.noise = np.where(np.isfinite(quiet) & (quiet > 1e-30), quiet, 0).astype(np.float32)

    def _orient(self) -> None:
        if self._oriented_by is not self.sensors:
            self._oriented_by = self.sensors
            azimuth = self._receivers.azimuth_deg.copy()
            azimuth[[r for r in self._channels.geographic if np.isnan(azimuth[r])]] = 0
            self._known = np.isfinite(azimuth)
            wired = replace(self._receivers, wiring=self.sensors.wiring)
            self.axes = wired.axes(np.nan_to_num(azimuth), self._sensor).astype(np.float32)
        self.oriented = self._known & (self.noise > 0).all(axis=1)

    @property
    def alive(self) -> np.ndarray:
        """Receivers with at least one working channel."""
        return self.noise.max(axis=1) > 0

    @property
    def gain(self) -> np.ndarray:
        """What brings each channel (receivers, 3, 1) to unit noise; zero for a dead one."""
        return np.divide(1, self.noise, out=np.zeros_like(self.noise), where=self.noise > 0)[..., None]

    def window(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Network input (receivers, 3, length); `starts` index the history."""
        traces = cut(self.filtered, starts, length) * self.gain
        whole = (self.noise > 0).all(axis=1)
        traces[whole] = self.axes[whole] @ traces[whole]
        return band.compress(np.clip(traces, -1e9, 1e9))

    def on_grid(self, samples: np.ndarray) -> np.ndarray:
        """Positions in `raw` and `broad` of positions in `filtered`."""
        return samples * band.DECIMATION - band.LOWPASS_DELAY
