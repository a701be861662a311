"""Each channel's matched filter for a P pulse, in the noise that it has had lately.

The filter is the conjugate of the expected spectrum over the noise's power spectrum (Turin 1960). So it takes out
pumps and mains hum on the channels that have them, and brings different sensors into phase. Its output peaks at a
pulse's onset, with the sign of the displacement.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy import fft

from edge.numerics import TINY, running_mean
from edge.processing.waveforms.conditioner import BLOCK
from edge.site.sensors import Sensors

REACH = 128  # grid samples of the filter on either side, and in one measurement of the noise's spectrum
POWER_WINDOW = 64  # grid samples in one measurement of the noise's power
MEMORY_BLOCKS = 16  # over which the noise is measured
_LENGTH = BLOCK + 2 * REACH  # of a transform
_PULSE_POLES = 4  # at the corner: two for the source (Brune 1970), and two for the attenuation and the recorder
_ONSET_CYCLES = 7.5  # over t*: the frequency that travels with an attenuated pulse's onset
_LOW_CUT_ORDER = 4  # of the zero-phase Butterworth taper at the bottom of the band
_HIGH_CUT = (1.0, 1.25)  # times the corner: the cosine taper at the top
_PRIOR_SEGMENTS = 8  # a channel's spectrum starts as the array's mean, which counts as so many of its own measurements
_MAX_STEADY_POWER = 2.5  # times the median power; a window with more holds an event or a burst, and is no measure
_LOUDNESS_WINDOWS = 2  # on either side, over which the power is averaged for the running weight
_POWER_SCATTER = 0.4  # over the steady power, that such an average reaches by chance
_LEAKAGE = 1e-5  # of the highest power in a transform; what it leaks to other times is far less
_LARGEST = 1e7  # times the noise; single precision then holds the sums of squares


def pulse_spectrum(frequency_hz: np.ndarray, corner_hz: float) -> np.ndarray:
    """The ground velocity of a minimum-phase displacement pulse of unit area that begins at time zero."""
    return 2j * np.pi * frequency_hz / (1 + 1j * frequency_hz / corner_hz) ** _PULSE_POLES


def causal_attenuation(frequency_hz: np.ndarray, t_star_s: float) -> np.ndarray:
    """The complex gain of a constant Q (Aki and Richards 2002, section 5.5). The pulse begins at about time zero."""
    cycles = np.maximum(frequency_hz * t_star_s, TINY)
    return np.exp(-np.pi * cycles + 2j * cycles * np.log(cycles / _ONSET_CYCLES))


@dataclass(frozen=True)
class Filters:
    """The matched filters of all rows of ground motion at one time."""

    frequency_hz: np.ndarray  # (frequencies,): those of a transform that are used, from the first above zero
    pulse: np.ndarray  # (frequencies,): the `pulse_spectrum` that is expected
    response: np.ndarray  # (rows, frequencies): from differences of counts to units of the noise; zero if it is dead
    velocity_gain: np.ndarray  # (rows, frequencies): its size, from ground velocity in m/s
    sensitivity: np.ndarray  # (rows,): its peak for the expected pulse with an area of 1 m s
    is_calibrated: np.ndarray  # (rows,): whether the last two are in those units, and not only like the others'

    def apply(self, counts: np.ndarray) -> np.ndarray:
        """Filter samples (rows, samples) with NaN for gaps. The output is zero there, and unsettled at both ends."""
        length = counts.shape[1]
        blocks = -(-length // BLOCK)
        differences = np.zeros((len(counts), blocks * BLOCK + 2 * REACH), np.float32)
        differences[:, REACH + 1 : REACH + length] = _differences(counts)
        windows = [differences[:, first : first + _LENGTH] for first in range(0, blocks * BLOCK, BLOCK)]
        output = np.hstack([_filtered(window, self.response)[:, REACH:-REACH] for window in windows])
        return np.clip(output[:, :length], -_LARGEST, _LARGEST) * np.isfinite(counts)


def _differences(counts: np.ndarray) -> np.ndarray:
    """A gap becomes a run of zeros, so that no offset across it can make a step."""
    differences = np.diff(counts).astype(np.float32)
    differences[~np.isfinite(differences)] = 0
    return differences


def _filtered(window: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The circular convolution of a window (rows, `_LENGTH`)."""
    spectra = fft.rfft(window)
    used = slice(1, response.shape[1] + 1)
    spectra[:, used] *= response
    spectra[:, 0] = 0
    spectra[:, used.stop :] = 0
    return fft.irfft(spectra).astype(np.float32, copy=False)


def window_power(traces: np.ndarray) -> np.ndarray:
    """The mean square (rows, windows) in each `POWER_WINDOW`."""
    windows = traces.reshape(len(traces), -1, POWER_WINDOW)
    return np.einsum("rwi,rwi->rw", windows, windows) / POWER_WINDOW


def loudness(power: np.ndarray) -> np.ndarray:
    """The running variance of traces (rows, windows) over their steady noise. It is one unless they are clearly louder.

    Args:
        power: from `window_power`, in units of the steady noise.
    """
    reach = _LOUDNESS_WINDOWS
    counted = running_mean(np.ones(power.shape[1], np.float32), reach, reach)
    running = running_mean(power, reach, reach) / counted - np.float32(_POWER_SCATTER)
    return np.maximum(running, np.maximum(_LEAKAGE * power.max(axis=1, keepdims=True), 1))


class _NoiseSpectra:
    """The shape of each row's noise spectrum. Every segment counts alike, so that no event can outweigh the rest."""

    def __init__(self, bins: int) -> None:
        self._bins = bins
        self._taper = np.hanning(REACH + 2)[1:-1].astype(np.float32)
        self._recent: deque[np.ndarray] = deque(maxlen=MEMORY_BLOCKS)  # each block's sum of shapes

    def update(self, differences: np.ndarray, is_present: np.ndarray) -> np.ndarray:
        """The shapes (rows, bins), each with a sum of about one, after the next block (rows, samples)."""
        shape = (len(differences), -1, REACH)
        spectra = fft.rfft(differences.reshape(shape) * self._taper)[..., : self._bins]
        power = np.square(np.abs(spectra), dtype=float)
        is_whole = is_present.reshape(shape).all(axis=-1)
        weight = is_whole / (power.sum(axis=-1) + TINY)
        self._recent.append(np.einsum("rsf,rs->rf", power, weight).astype(np.float32))

        total = np.sum(self._recent, axis=0)
        of_array = total.sum(axis=0) + np.float32(TINY)
        shapes = total + _PRIOR_SEGMENTS * of_array / of_array.sum()
        return shapes / shapes.sum(axis=1, keepdims=True)


class MatchedFilter:
    """Filters consecutive blocks. Its output lags them by `REACH`.

    Args:
        rows: the channels of ground motion.
        grid_hz: their sampling rate.
        band_hz: the bottom of the band, and the corner of the expected pulse.
    """

    def __init__(self, rows: int, grid_hz: int, band_hz: tuple[float, float]) -> None:
        low_hz, corner_hz = band_hz
        all_hz = fft.rfftfreq(_LENGTH, 1 / grid_hz)[1:]
        taper_start_hz, taper_end_hz = np.multiply(_HIGH_CUT, corner_hz)
        frequency_hz = all_hz[all_hz < taper_end_hz]
        beyond = np.clip((frequency_hz - taper_start_hz) / (taper_end_hz - taper_start_hz), 0, 1)
        self._taper = np.cos(np.pi / 2 * beyond) ** 2 / (1 + (low_hz / frequency_hz) ** (2 * _LOW_CUT_ORDER))
        self._frequency_hz = frequency_hz
        self._pulse = pulse_spectrum(frequency_hz, corner_hz)
        self._differencing = 1 - np.exp(-2j * np.pi * frequency_hz / grid_hz)
        self._step_hz = grid_hz / _LENGTH

        lag = fft.fftfreq(_LENGTH, 1 / _LENGTH)
        lag_window = np.cos(np.pi / 2 * np.clip(2 * np.abs(lag) / REACH - 1, 0, 1)) ** 2
        bins_apart = np.subtract.outer(np.arange(len(frequency_hz)), np.arange(len(frequency_hz)))
        # A product with this tapers a filter's lags to `REACH`, so that no strong wave wraps around a transform.
        self._shortening = (fft.fft(lag_window).real[bins_apart] / _LENGTH).astype(np.complex64)

        in_segment = frequency_hz * REACH / grid_hz
        bins = int(in_segment[-1]) + 2
        self._interpolation = np.maximum(1 - np.abs(in_segment - np.arange(bins)[:, None]), 0).astype(np.float32)
        self._spectra = _NoiseSpectra(bins)
        self._powers: deque[np.ndarray] = deque(maxlen=MEMORY_BLOCKS)  # infinite where a window has a gap
        self._counts = np.full((rows, 2 * REACH + 1), np.nan)  # the end of the last block
        self._sensors: Sensors | None = None

    def add(self, counts: np.ndarray, sensors: Sensors, polarity: np.ndarray) -> tuple[np.ndarray, Filters]:
        """Filter the next block.

        Args:
            counts: its samples (rows, `BLOCK`), with NaN for gaps.
            sensors: the channels' responses.
            polarity: by which each row is multiplied: 1 or -1, or 0 if it does not work.

        Returns:
            The output (rows, `REACH` + `BLOCK`) in units of the steady noise, up to the block's end, with NaN for gaps.
            Its last `REACH` samples are unsettled, and come again with the next block. And the filters that gave it.
        """
        joined = np.hstack([self._counts, counts])
        self._counts = joined[:, BLOCK:].copy()
        differences = _differences(joined)
        is_present = np.isfinite(joined[:, 1:])
        noise = self._spectra.update(differences[:, -BLOCK:], is_present[:, -BLOCK:]) @ self._interpolation

        self._learn(sensors)
        weight = self._taper.astype(np.float32) / noise
        weight /= np.sqrt((np.square(weight) * self._expected_power * noise).sum(axis=1, keepdims=True))
        response = (weight * self._conjugate) @ self._shortening
        output = _filtered(differences, response)[:, REACH:]
        is_present = is_present[:, REACH:]

        gain = polarity.astype(np.float32) / self._steady_rms(output[:, :BLOCK], is_present[:, :BLOCK])
        output = np.clip(output * gain[:, None], -_LARGEST, _LARGEST)
        output[~is_present] = np.nan
        velocity_gain = weight * np.abs(gain)[:, None] * self._velocity_gain
        sensitivity = 2 * self._step_hz * velocity_gain @ np.abs(self._pulse)
        response *= gain[:, None]
        return output, Filters(
            self._frequency_hz, self._pulse, response, velocity_gain, sensitivity, self._is_calibrated
        )

    def _learn(self, sensors: Sensors) -> None:
        """Work out each row's expected pulse, if the sensors have changed. One with no response is taken as typical."""
        if sensors is self._sensors:
            return
        self._sensors = sensors
        gain = sensors.gain_by_row(self._frequency_hz)
        self._is_calibrated = np.isfinite(gain).any(axis=1)
        gain[~np.isfinite(gain)] = 0
        calibrated = gain[self._is_calibrated]
        by_size = np.argsort(np.abs(calibrated).sum(axis=1))
        gain[~self._is_calibrated] = calibrated[by_size[len(by_size) // 2]] if len(calibrated) else 1

        to_differences = gain * self._differencing
        expected = to_differences * self._pulse
        expected /= np.abs(expected).max(axis=1, keepdims=True)
        self._conjugate = expected.conj().astype(np.complex64)
        self._expected_power = np.square(np.abs(self._conjugate))
        self._velocity_gain = np.abs(expected * to_differences)

    def _steady_rms(self, output: np.ndarray, is_present: np.ndarray) -> np.ndarray:
        """Each row's RMS (rows,) between events and bursts; infinite for a dead one."""
        is_whole = is_present.reshape(len(output), -1, POWER_WINDOW).all(axis=-1)
        self._powers.append(np.where(is_whole, window_power(output.astype(float)), np.inf))
        power = np.sort(np.hstack(self._powers))
        measured = np.isfinite(power).sum(axis=1, keepdims=True)
        typical = np.take_along_axis(power, np.maximum(measured - 1, 0) // 2, axis=1)
        is_steady = power < _MAX_STEADY_POWER * typical
        mean = power.sum(axis=1, where=is_steady) / np.maximum(is_steady.sum(axis=1), 1)
        return np.where(mean > TINY, np.sqrt(mean), np.inf).astype(np.float32)
