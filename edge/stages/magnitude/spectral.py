"""Moment magnitude from Brune's fit to the displacement spectrum, and peak ground velocity."""

import numpy as np
from scipy import fft, signal

from edge.events import Size
from edge.site.settings import Sensor
from edge.site.site import Site
from edge.site.velocity import P, S
from edge.stages.conditioning.conditioner import Conditioner, cut

_RADIATION = (0.52, 0.63)  # RMS over the focal sphere, P and S
_BANDS = 14
_LEAD = 12  # grid samples of window before the onset
_LEAST_SNR = 2.0  # in power


def _sensor_gain(sensor: Sensor, frequency_hz: np.ndarray) -> np.ndarray:
    if sensor.natural_frequency_hz is None:
        return np.ones_like(frequency_hz)
    s = 1j * frequency_hz / sensor.natural_frequency_hz
    return np.abs(s**2 / (s**2 + 2 * sensor.damping * s + 1))


def _power(windows: np.ndarray, padded: int) -> np.ndarray:
    """Power spectra (receivers, frequencies) of all components, flat-topped from the onset on."""
    length = windows.shape[-1]
    taper = np.minimum(np.minimum(np.arange(length) / (_LEAD - 4), 4 * np.arange(length)[::-1] / length), 1)
    return np.square(np.abs(fft.rfft(windows * np.sin(np.pi / 2 * taper) ** 2, padded))).sum(axis=1)


class Sizer:
    """Sizes events at one site. The site must state a sensitivity."""

    def __init__(self, site: Site, counts_per_m_s: float) -> None:
        self._site, self._counts_per_m_s = site, counts_per_m_s

    def __deepcopy__(self, memo: object) -> "Sizer":
        return self

    def size(
        self, traces: Conditioner, position_m: np.ndarray, travel_s: np.ndarray, at: np.ndarray, picked: np.ndarray
    ) -> Size | None:
        """None where the waves fall in a gap or in the noise. `travel_s`, `at` and `picked` are (2, receivers)."""
        phase = S if 2 * picked[S].sum() >= picked[P].sum() else P
        starts = np.rint(traces.on_grid(at)).astype(int) - _LEAD
        room = int(traces.raw.shape[-1] - starts[phase].max() if phase == S else np.median(starts[S] - starts[P]))
        fit, length = None, int(min(1.5 * traces.grid_hz / self._site.settings.signal.band_hz[0] + _LEAD, room))
        while length >= 3 * _LEAD:
            fit = self._fit(traces, position_m, travel_s[phase], starts, phase, length) or fit
            # A large event's pulse outlasts the window, which would cap its magnitude.
            if fit is None or fit[1] * length / traces.grid_hz > 3 or length >= room:
                break
            length = int(min(3 * length, room))
        if fit is None:
            return None
        moment, corner_hz, resolved = fit
        return Size(
            2 / 3 * (np.log10(moment) - 9.1), corner_hz if resolved else None, self._peak(traces, starts, length)
        )

    def _peak(self, traces: Conditioner, starts: np.ndarray, length: int) -> float:
        """The largest ground velocity at any receiver, on the unfiltered traces."""
        peaks = [0.0]
        for receiver, (first, last) in enumerate(np.maximum(starts.T, 0)):
            window = traces.raw[receiver, traces.noise[receiver] > 0, first : last + length]
            window = window[:, np.isfinite(window).all(axis=0)]
            if window.size:
                peaks.append(np.linalg.norm(window - window.mean(axis=1, keepdims=True), axis=0).max())
        return float(max(peaks) / self._counts_per_m_s)

    def _fit(
        self,
        traces: Conditioner,
        position_m: np.ndarray,
        travel_s: np.ndarray,
        starts: np.ndarray,
        phase: int,
        length: int,
    ) -> tuple[float, float, bool] | None:
        """Moment, corner frequency, and whether the corner lies in the band that was measured."""
        site, model, alive = self._site, self._site.model, traces.noise > 0
        whole = np.where(alive[..., None], np.isfinite(cut(traces.raw, starts[phase], length)), True).all(axis=(1, 2))
        usable = whole & alive.any(axis=1) & (starts[phase] >= 0)
        if usable.sum() < max(1, traces.alive.sum() / 3):
            return None
        padded = 4 * length
        frequency = fft.rfftfreq(padded, 1 / traces.grid_hz)[1:]
        loud, quiet = (
            _power(cut(traces.broad, first, length).astype(float), padded)[usable, 1:]
            for first in (starts[phase], starts[P] - length)
        )
        here, there = model.layer_at(position_m[2]), model.layer_at(site.receivers.position_m[usable, 2])
        distance = np.linalg.norm(site.receivers.position_m[usable] - position_m, axis=1)
        density, speed = model.density_kg_m3, model.speed_m_s[phase]
        path = model.thickness_between(position_m[2], site.receivers.position_m[usable, 2]) / speed
        path[:, here] += 1e-9
        t_star = travel_s[usable] * (path / model.q[phase]).sum(axis=1) / path.sum(axis=1)
        spreading = 4 * np.pi * np.sqrt(density[here] * density[there] * speed[here] ** 5 * speed[there]) * distance
        site_gain = _RADIATION[phase] * np.where(site.on_surface[usable], 2, 1) * np.sqrt(alive[usable].sum(axis=1) / 3)
        response = np.abs(signal.sosfreqz(traces.highpass, frequency, fs=traces.grid_hz)[1]) * _sensor_gain(
            site.settings.sensor, frequency
        )
        response = response * self._counts_per_m_s * 2 * np.pi * frequency * traces.grid_hz
        to_moment = (
            (spreading / site_gain)[:, None] * np.exp(np.minimum(np.pi * frequency * t_star[:, None], 20)) / response
        ) ** 2
        edges = np.geomspace(1.5 * traces.grid_hz / length, site.settings.signal.band_hz[1], _BANDS + 1)
        bands = (frequency >= edges[:-1, None]) & (frequency < edges[1:, None])
        bands = bands[bands.any(axis=1)]
        bands = bands / bands.sum(axis=1, keepdims=True)
        # A receiver noisier than most counts for less, so that it cannot set the size.
        weight = np.minimum(np.median(quiet.sum(axis=1)) / (quiet.sum(axis=1) + 1e-30), 1) + 1e-6
        total, noise = (bands @ (weight @ (power * to_moment)) / weight.sum() for power in (loud, quiet))
        clear = total > _LEAST_SNR * noise
        if clear.sum() < 3:
            return None
        centre, level = (bands @ frequency)[clear], 0.5 * np.log(total[clear] - noise[clear])
        corners = np.geomspace(centre[0] / 4, 3 * centre[-1], 60)
        plateaus = level + np.log1p((centre / corners[:, None]) ** 2)
        best = int(plateaus.var(axis=1).argmin())
        return float(np.exp(plateaus[best].mean())), float(corners[best]), bool(centre[0] < corners[best] < centre[-1])
