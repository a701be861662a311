"""A site's instruments, and what they record of ground motion or of a voltage. Vectors are east, north and up."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from calibration.synthetics import instruments
from calibration.synthetics.draws import Chance, LogUniform, Uniform
from edge.site.site import Site

OVERSAMPLING = 4  # of a voltage at the digitizer's input, over the sample rate
_LEAST_COUNTS = 6e3  # a peak that just triggers, in noise of 100 counts
_MOST_COUNTS = 5 * 2.0**23  # hard clipping
_TRIGGERING_QUANTILE = 0.6  # of the shaken receivers' peaks, which must reach the least counts
_RINGING_S = 0.3  # for which the instruments ring after a signal
_RESONANCE = Uniform(0.5, 1.3)  # a tool's coupling resonance, over the band's upper corner
_RESONANCE_QUALITY = Uniform(2, 8)
_RESONANCE_GAIN = Uniform(0, 0.7)
_IS_LINEAR_PHASE = Chance(0.4)  # the digitizer's filter, which then rings ahead of a sharp transient
_BAND_POLES = 3  # at either corner of band-limited noise
_RISE_CYCLES = LogUniform(0.05, 0.6)  # in which a damped sine builds up
_DECAYS = 7  # time constants, after which a damped sine has ended


@dataclass(frozen=True)
class Nuisance:
    """One signal, with no noise and not yet clipped."""

    counts: np.ndarray  # (receivers, 3, samples), in the tools' own axes
    pgv_m_s: float  # the true peak ground velocity at any receiver; NaN if that is not known
    back_azimuth_deg: float | None = None


@dataclass(frozen=True)
class Scene:
    """What every kind of nuisance is made from."""

    site: Site
    rate_hz: float
    size: float  # 0 for a nuisance that just triggers, and 1 for the largest of its kind
    rng: np.random.Generator

    @property
    def position_m(self) -> np.ndarray:
        """The receivers' east, north and depth (receivers, 3)."""
        return self.site.receivers.position_m

    @property
    def receivers(self) -> int:
        """How many there are."""
        return len(self.position_m)

    def times_s(self, seconds: float) -> np.ndarray:
        """The times of the samples in a span."""
        return np.arange(round(seconds * self.rate_hz)) / self.rate_hz

    def band_noise(self, shape: tuple[int, ...], seconds: float, band_hz: tuple[float, float]) -> np.ndarray:
        """Independent Gaussian noise (*shape, samples) of unit RMS.

        Args:
            shape: of the array of traces.
            seconds: their length.
            band_hz: their band, which is cut short of the Nyquist frequency.
        """
        low_hz, high_hz = band_hz
        corners_hz = low_hz, min(high_hz, 0.45 * self.rate_hz)
        sections = signal.butter(_BAND_POLES, corners_hz, "bandpass", fs=self.rate_hz, output="sos")
        noise = signal.sosfilt(sections, self.rng.normal(size=(*shape, len(self.times_s(seconds)))))
        return noise / noise.std()

    def damped_sine(self, frequency_hz: float, cycles: float) -> np.ndarray:
        """The ringing after a blow, which decays by 1/e in so many cycles."""
        lapse_cycles = frequency_hz * self.times_s(_DECAYS * cycles / frequency_hz)
        rise = 1 - np.exp(-lapse_cycles / _RISE_CYCLES(self.rng))
        return rise * np.exp(-lapse_cycles / cycles) * np.sin(2 * np.pi * lapse_cycles)

    def blows(self, seconds: float, times_s: np.ndarray, strengths: np.ndarray, ringing: np.ndarray) -> np.ndarray:
        """One ringing, repeated.

        Args:
            seconds: the length of the trace.
            times_s: of the blows. Those past its end are left out.
            strengths: of each.
            ringing: the response to one of unit strength.
        """
        impulses = np.zeros(len(self.times_s(seconds)))
        index = (times_s * self.rate_hz).astype(int)
        is_inside = index < len(impulses)
        np.add.at(impulses, index[is_inside], strengths[is_inside])
        return signal.fftconvolve(impulses, ringing)[: len(impulses)]

    def delayed(self, traces: np.ndarray, delay_s: np.ndarray) -> np.ndarray:
        """Traces (..., samples), each later by its delay (...). They are lengthened by the longest delay."""
        length = traces.shape[-1] + int(np.ceil(delay_s.max() * self.rate_hz))
        padded = fft.next_fast_len(length, real=True)
        frequency_hz = fft.rfftfreq(padded, 1 / self.rate_hz)
        shift = np.exp(-2j * np.pi * frequency_hz * delay_s[..., None])
        return fft.irfft(fft.rfft(traces, padded) * shift, padded)[..., :length]

    def recorded(self, velocity_m_s: np.ndarray) -> Nuisance:
        """Ground velocity (receivers, 3, samples), through the clamps, the geophones and the digitizer."""
        sensor = self.site.settings.sensor
        receivers = self.site.receivers
        samples = velocity_m_s.shape[-1] + round(_RINGING_S * self.rate_hz)
        length = 2 * fft.next_fast_len(samples // 2 + 1, real=True)
        channels = (self.receivers, 3)
        coupling = instruments.resonance(
            centre=self.site.settings.signal.band_hz[1] * _RESONANCE.many(self.rng, channels) / self.rate_hz,
            quality=_RESONANCE_QUALITY.many(self.rng, channels),
            gain=_RESONANCE_GAIN.many(self.rng, channels),
            length=length,
        )
        geophone = instruments.geophone(sensor.natural_frequency_hz / self.rate_hz, sensor.damping, length)
        response = sensor.counts_per_m_s * coupling * geophone * instruments.causal_anti_alias(0.5, length)

        in_tool_axes = np.einsum("rji,rjt->rit", receivers.axes(receivers.azimuth_deg, sensor), velocity_m_s)
        counts = fft.irfft(fft.rfft(in_tool_axes, length) * response)[..., :samples]
        return Nuisance(counts, float(np.linalg.norm(velocity_m_s, axis=1).max()))

    def shaken(self, velocity: np.ndarray, most_m_s: float) -> Nuisance:
        """Ground velocity (receivers, 3, samples) in any unit, brought to the scene's size.

        Args:
            velocity: its shape.
            most_m_s: the most that its source can physically cause at any receiver.
        """
        unscaled = self.recorded(velocity)
        gain = self._gain(unscaled.counts, most_m_s / unscaled.pgv_m_s)
        return Nuisance(gain * unscaled.counts, gain * unscaled.pgv_m_s)

    def induced(self, voltage: np.ndarray) -> Nuisance:
        """An oversampled voltage (receivers, 3, samples) in any unit, which only the digitizer filters."""
        margin = round(_RINGING_S * self.rate_hz) * OVERSAMPLING
        voltage = np.pad(voltage, [(0, 0), (0, 0), (margin // 4, margin)])
        length = 2 * fft.next_fast_len(voltage.shape[-1] // 2 + 1, real=True)
        anti_alias = instruments.anti_alias if _IS_LINEAR_PHASE(self.rng) else instruments.causal_anti_alias
        filtered = fft.irfft(fft.rfft(voltage, length) * anti_alias(0.5 / OVERSAMPLING, length))
        return self.miscounted(filtered[..., : voltage.shape[-1] : OVERSAMPLING])

    def miscounted(self, errors: np.ndarray) -> Nuisance:
        """Errors (receivers, 3, samples) in any unit, that are added to the digitizer's output."""
        return Nuisance(self._gain(errors, np.inf) * errors, pgv_m_s=0.0)

    def _gain(self, counts: np.ndarray, most: float) -> float:
        """The factor that brings counts to the scene's size, on a logarithmic scale. It never exceeds `most`."""
        peaks = np.abs(counts).max(axis=(1, 2))
        triggering = np.quantile(peaks[peaks > 0], _TRIGGERING_QUANTILE)
        most = min(most, _MOST_COUNTS / triggering)
        least = min(most, _LEAST_COUNTS / triggering)
        return float(least * (most / least) ** self.size)


def envelope(time_s: np.ndarray, rise_s: float, fall_s: float) -> np.ndarray:
    """One, but for linear ramps from the first of some times and to the last.

    Args:
        time_s: from zero.
        rise_s: the length of the first ramp.
        fall_s: the length of the last.
    """
    return np.clip(np.minimum(time_s / rise_s, (time_s[-1] - time_s) / fall_s), 0, 1)


def summed(waves: list[np.ndarray]) -> np.ndarray:
    """The sum of traces (receivers, 3, samples) that start together and differ in length."""
    total = np.zeros(max((wave.shape for wave in waves), key=lambda shape: shape[-1]))
    for wave in waves:
        total[..., : wave.shape[-1]] += wave
    return total
